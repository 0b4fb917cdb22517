"""The Python examples of the README and the manual run as they are printed."""

import doctest
import importlib.util
import re
import unicodedata
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import constants

from triqs_liouvillian import CDMFT, Lattice, Poles, interpolate

ROOT = Path(__file__).parents[1]
#: A comment before a block may name a module that it needs, or say that it makes the page's input.
BLOCK = re.compile(r"(?:<!-- ([\w ]+) -->\n)?```(python|pycon)\n(.*?)```", re.DOTALL)
MODULES = {"needs TRIQS": "triqs", "needs mpi4py": "mpi4py"}
#: Pages that make no `result` of their own use the first one on this page.
OBSERVABLES = ROOT / "doc/guide/observables.md"
EXPERIMENTS = ROOT / "doc/guide/experiments.md"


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


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_si_factors_give_drudes_values_for_free_electrons(ndim):
    rows = re.findall(r"^\| \w.* \| (\d.*) \| (\d.*) \|$", EXPERIMENTS.read_text("utf-8"), re.M)
    sigma, rho, hall, seebeck = (in_si(row[3 - ndim]) for row in rows[1:])
    # A dilute gas at the bottom of a band, in eV and angstrom.
    a, t, gamma, beta, mu = 2.0, 1.0, 0.002, 25.0, 0.0
    steps = np.vstack([np.eye(ndim, dtype=int), -np.eye(ndim, dtype=int)])
    lattice = Lattice(a * np.eye(ndim), {tuple(step): -t for step in steps})
    site, none = CDMFT(lattice, np.eye(ndim, dtype=int)), Poles([], np.zeros((1, 0)))
    result = interpolate(none, site, mu=mu - 2 * ndim * t, eta=gamma, w=[0.0])

    e, hbar, mesh = constants.e, constants.hbar, 60
    n = result.density(beta, kmesh=mesh) / (a * constants.angstrom) ** ndim
    mass, tau = hbar**2 / (2 * t * e * (a * constants.angstrom) ** 2), hbar / (2 * gamma * e)
    dc = result.conductivity(0, beta)[0, 0, 0]
    assert dc * sigma == pytest.approx(n * e**2 * tau / mass, rel=0.02)
    assert sigma * rho == pytest.approx(1, rel=1e-3)
    assert result.hall_coefficient(beta) * hall * n * e == pytest.approx(-1, rel=0.02)
    assert seebeck == pytest.approx(constants.k / e, rel=1e-3)


def in_si(text):
    """A number such as 2.4 times a power of ten, or so many micro-ohm centimetres."""
    number, power = re.match(r"([\d.]+)(?: . 10(\S+))?", text).groups("0")
    power = unicodedata.normalize("NFKC", power).replace("\N{MINUS SIGN}", "-")
    return float(f"{number}e{power}") * 1e-6 ** ("\N{MICRO SIGN}" in text) * 0.01 ** ("cm" in text)
