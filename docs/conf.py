"""Sphinx's settings. `sphinx-build -W docs build/site` makes the site, with no network."""

import re

import koopnet

project = "koopnet"
release = koopnet.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: x' and x'' are derivatives

default_role = "code"
add_module_names = False  # the classes of results live in modules that are not public
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"koopnet {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]


def escape_formulas(app, what, name, obj, options, lines):
    """Outside backticks, the stars and bars of a docstring are mathematics and not markup."""
    lines[:] = [re.sub(r"(`[^`]*`)|([*|]|_\b)", lambda found: found[1] or "\\" + found[2], line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)  # before napoleon adds its markup
