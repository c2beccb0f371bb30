"""Sphinx settings. The doctest builder runs the examples; the HTML builder draws the plots."""

import doctest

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
