"""Sphinx settings. The doctest builder runs the examples; the HTML builder draws the plots."""

import doctest

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import sklmm

project = "sklmm"
copyright = "2026, the sklmm developers"
release = sklmm.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
html_theme = "furo"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# As fields, attributes lose their last underscore, and a list of names is read as a type.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
plot_formats = [("png", 100)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def write_mathml(translator, node):
    """Write a formula as MathML, which browsers typeset with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), is_block)
    translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
