"""Sphinx settings. The doctest builder runs the examples; the HTML builder draws the plots."""

import doctest

from docutils import nodes
from latex2mathml.converter import convert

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
napoleon_use_param = napoleon_use_rtype = False
smartquotes_action = "D"  # dashes only, since quoted options are code
plot_formats = [("png", 100)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
SPACING = {  # where a browser's differs from TeX's
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mo>&#x0002F;</mo>": "<mi>/</mi>",
    '<mo stretchy="false">&#x0007C;</mo>': "<mi>|</mi>",
}


def write_mathml(translator, node):
    """Write a formula as MathML, which browsers typeset with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    for plain, spaced in SPACING.items():
        markup = markup.replace(plain, spaced)
    translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
