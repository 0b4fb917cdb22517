"""Sphinx's settings. The manual builds without TRIQS, and runs no tutorial."""

import re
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


def _link_tutorials(app, name, source):
    """In a clone a link leads to a tutorial's script, and in the manual to its page."""
    source[0] = re.sub(
        r"\]\(\.\./\.\./examples/(\w+)\.py\)", r"](/tutorials/generated/\1.md)", source[0]
    )


def setup(app):
    app.connect("source-read", _link_tutorials)
