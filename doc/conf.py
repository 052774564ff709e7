"""Sphinx settings."""

import skbattery

project = "skbattery"
release = skbattery.__version__
copyright = "the skbattery developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.extlinks",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "skbattery"
html_theme_options = {"header_links_before_dropdown": 4}

autodoc_typehints = "none"
extlinks = {"doi": ("https://doi.org/%s", "doi:%s")}
myst_heading_anchors = 2
numpydoc_show_class_members = False
