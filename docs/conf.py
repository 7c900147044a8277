"""Sphinx's settings: `sphinx-build docs build/docs`."""

import importlib
from importlib.metadata import version as installed_version

from sphinx.util import logging

project, release = "xpoptim", installed_version("xpoptim")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "xpoptim", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names a line


def check_reference(app, environment):
    """Warn of a public name that the reference lacks."""
    documented = environment.domains["py"].objects
    for module in (
        "",
        ".methods",
        ".searches",
        ".problems",
        ".plot",
        ".xarray",
        ".tables",
        ".dask",
        ".scipy",
    ):
        for name in importlib.import_module(f"xpoptim{module}").__all__:
            if f"xpoptim{module}.{name}" not in documented:
                logging.getLogger(__name__).warning(f"xpoptim{module}.{name} is not documented")


def setup(app):
    app.connect("env-check-consistency", check_reference)
