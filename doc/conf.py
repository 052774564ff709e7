"""Sphinx settings."""

import warnings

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
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "skbattery"
html_theme_options = {"header_links_before_dropdown": 5}

autodoc_typehints = "none"
extlinks = {"doi": ("https://doi.org/%s", "doi:%s")}
myst_heading_anchors = 2
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
# An example's warning is shown without the path of the machine that built the page.
warnings.formatwarning = lambda text, kind, *_, **__: f"{kind.__name__}: {text}\n"
