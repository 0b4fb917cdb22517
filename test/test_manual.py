"""The Python examples of the README and the guide run as they are printed."""

import doctest
import importlib.util
import re
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest

import reference
from models import FAINT, tolerating

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:<!-- (needs TRIQS|not run) -->\n)?```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in sorted((ROOT / "doc").glob("guide/*.md"))
    if "```python" in page.read_text("utf-8")
]


def blocks_of(page):
    skipped = {"not run"} if importlib.util.find_spec("triqs") else {"not run", "needs TRIQS"}
    return [code for mark, code in BLOCK.findall(page.read_text("utf-8")) if mark not in skipped]


def session_of(page, run=None):
    """Run the first `run` of a page's interactive blocks against their printed output."""
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[:run])
    session = doctest.DocTestParser().get_doctest(text, {}, page.stem, str(page), 0)
    assert doctest.DocTestRunner().run(session, clear_globs=False).failed == 0
    return session.globs


def test_the_observables_are_as_printed():
    assert "result" in session_of(ROOT / "doc/guide/observables.md")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.stem
)
def test_the_examples_of_a_page_run_without_a_warning(page, tmp_path, monkeypatch):
    for file in [*reference.DATA.glob("*.h5"), *reference.BUNDLED.glob("*.h5")]:
        (tmp_path / file.name).symlink_to(file)
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = session_of(ROOT / "doc/guide/observables.md", run=1) if page.stem == "figures" else {}
    # The page on poles says that its example warns.
    with tolerating(FAINT) if page.stem == "poles" else nullcontext():
        for code in blocks_of(page):
            exec(compile(code, str(page), "exec"), names)
    importlib.import_module("matplotlib.pyplot").close("all")
    assert "result" in names


@pytest.mark.triqs
def test_the_example_of_the_readme():
    import triqs.lattice.tight_binding  # noqa: F401  (registers TBLattice with the archive)
    from h5 import HDFArchive
    from triqs.gf import BlockGf, Gf

    with HDFArchive(str(reference.path("plaquette_doped")), "r") as archive:
        tb, mu, mesh = archive["lattice"], archive["mu"], archive["Sigma_w"]["00-up"].mesh
    data = reference.sigma_poles("plaquette_doped")([point.value + 0.1j for point in mesh])
    sigma = BlockGf(name_list=["up"], block_list=[Gf(mesh=mesh, data=data)])
    names = {"tb": tb, "mu": mu, "Sigma": sigma}
    exec(blocks_of(ROOT / "README.md")[0], names)
    assert names["G_wk"]["up"].data.shape == (2001, 1024, 1, 1)
    assert names["G_wk"]["up"].data.imag.max() < 0
