"""The Python examples of the README and the manual run as they are printed."""

import doctest
import importlib.util
import re
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
#: A comment before a block may name a module that it needs, or say that it makes the page's input.
BLOCK = re.compile(r"(?:<!-- ([\w ]+) -->\n)?```(python|pycon)\n(.*?)```", re.DOTALL)
MODULES = {"needs TRIQS": "triqs", "needs mpi4py": "mpi4py"}
#: Pages that make no `result` of their own use the first one on this page.
OBSERVABLES = ROOT / "doc/guide/observables.md"


def blocks_of(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return sorted(blocks, key=lambda block: block[0] != "runs first")


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "doc").rglob("*.md"))]
    if "generated" not in page.parts and blocks_of(page)
]


def run(page, blocks, names):
    for mark, language, code in blocks:
        if mark == "not run" or (mark in MODULES and not importlib.util.find_spec(MODULES[mark])):
            continue
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        session = doctest.DocTestParser().get_doctest(code, names, page.stem, str(page), 0)
        assert doctest.DocTestRunner().run(session, clear_globs=False).failed == 0
        names.update(session.globs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_without_a_warning(page, tmp_path, monkeypatch):
    for folder in ("python", "test"):  # the examples read their data as from the top of a clone
        (tmp_path / folder).symlink_to(ROOT / folder)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names, blocks = {}, blocks_of(page)
    if page.stem in ("figures", "parallel", "experiments"):
        run(OBSERVABLES, blocks_of(OBSERVABLES)[:1], names)
    try:
        run(page, blocks, names)
    finally:
        importlib.import_module("matplotlib.pyplot").close("all")
