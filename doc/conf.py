"""Sphinx's settings. The manual builds without TRIQS, and runs no tutorial."""

import runpy
from pathlib import Path

from triqs_liouvillian import __version__

TUTORIALS = Path(__file__).parent / "tutorials"
runpy.run_path(str(TUTORIALS / "pages.py"))["generate"](TUTORIALS / "generated")

project = "triqs_liouvillian"
author = "The triqs_liouvillian developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "sphinx_rtd_theme"
html_show_copyright = False
