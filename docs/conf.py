"""Sphinx's settings for the manual, which `make docs` builds."""

import frac_dolfinx

project = "frac_dolfinx"
release = frac_dolfinx.__version__
copyright = "2026, the frac_dolfinx developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
# The docstrings give each argument's type in words, which is shorter than its annotation.
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
