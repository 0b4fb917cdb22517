from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from triqs_liouvillian import InputError, LiouvillianWarning, Poles

SITES = [("up", 0), ("up", 1)]
ETA = 0.1
Z = np.linspace(-8, 8, 81) + 1j * ETA


def solved(t, u, pairing=None):
    """A model with hopping `t` for each spin, and the interaction `u` on its first orbitals."""
    from triqs.atom_diag import AtomDiag
    from triqs.operators import c, c_dag, dagger, n

    size = len(t)
    h = sum(value * n("up", i) * n("dn", i) for i, value in enumerate(u))
    for (i, j), value in np.ndenumerate(t):
        h += sum(value.item() * c_dag(s, i) * c(s, j) for s in ("up", "dn"))
    for i, value in (pairing or {}).items():
        pair = value * c_dag("up", i) * c_dag("dn", i)
        h += pair + dagger(pair)
    # Not the sorted order, so that a mistake in numbering the operators shows.
    return AtomDiag(h, [(s, i) for i in reversed(range(size)) for s in ("up", "dn")])


@cache
def dimer(n_bath, phase=1.0, u=4.0):
    h = np.array([[-1.7, -phase], [-np.conj(phase), -2.1]])
    levels = np.array([-0.8, 0.9, 0.4, -0.3])[:n_bath]
    v = np.array([[0.5, 0.3, 0.4, 0.1], [0.2, -0.6, 0.3 * phase, 0.5]])[:, :n_bath]
    return solved(np.block([[h, v], [v.conj().T, np.diag(levels)]]), [u, u]), h, levels, v


def triqs_green(atom_diag, beta, size):
    from triqs.atom_diag import atomic_g_w

    return atomic_g_w(atom_diag, beta, [("up", size)], (-8, 8), len(Z), ETA)["up"].data


def rebuilt_green(sigma, h, levels, v):
    return np.linalg.inv(Z[:, None, None] * np.eye(len(h)) - Poles(levels, v, h)(Z) - sigma(Z))


@pytest.mark.triqs
@pytest.mark.parametrize("phase", [1.0, np.exp(0.7j)])
@pytest.mark.parametrize(("n_bath", "beta"), [(0, 0.5), (1, 2), (2, 20), (2, np.inf), (3, 100)])
def test_green_function_matches_triqs(n_bath, beta, phase):
    atom_diag, *one_body = dimer(n_bath, phase)
    sigma = Poles.from_atom_diag(atom_diag, beta, SITES, *one_body)
    expected = triqs_green(atom_diag, min(beta, 1e5), 2)
    assert_allclose(rebuilt_green(sigma, *one_body), expected, atol=1e-6)
    assert sigma.error < 1e-5


@pytest.mark.triqs
def test_indices_set_the_order():
    atom_diag, h, levels, v = dimer(2, np.exp(0.7j))
    sigma = Poles.from_atom_diag(atom_diag, 50, SITES, h, levels, v)
    swapped = Poles.from_atom_diag(atom_diag, 50, SITES[::-1], h[::-1, ::-1], levels, v[::-1])
    assert_allclose(swapped(Z)[:, ::-1, ::-1], sigma(Z), atol=1e-8)


@pytest.mark.triqs
@pytest.mark.parametrize("beta", [0, 1.5, np.inf])
def test_the_atom_with_its_degenerate_ground_state(beta):
    u, mu = 4.0, 1.0
    p = (
        np.array([0, 1, 1, 0])
        if beta == np.inf
        else np.exp(beta * np.array([0, mu, mu, 2 * mu - u]))
    )
    n = (p[2] + p[3]) / p.sum()
    sigma = Poles.from_atom_diag(solved(np.array([[-mu]]), [u]), beta, [("up", 0)], -mu)
    assert_allclose(sigma(Z).ravel(), u * n + u**2 * n * (1 - n) / (Z + mu - u * (1 - n)))


@pytest.mark.triqs
def test_no_interaction_gives_no_poles():
    atom_diag, *one_body = dimer(2, u=0.0)
    sigma = Poles.from_atom_diag(atom_diag, 3.0, SITES, *one_body)
    assert sigma.energies.size == 0
    assert_allclose(sigma.static, 0, atol=1e-7)


@pytest.mark.triqs
def test_dropped_weight_enters_the_error():
    atom_diag, *one_body = dimer(2)
    with pytest.warns(LiouvillianWarning, match="lower `tolerance`"):
        sigma = Poles.from_atom_diag(atom_diag, 3, SITES, *one_body, tolerance=1e-3)
    green = rebuilt_green(sigma, *one_body)
    error = np.abs(np.linalg.inv(green) - np.linalg.inv(triqs_green(atom_diag, 3, 2))).max()
    assert 0.1 < sigma.error / error < 10


@pytest.mark.triqs
@pytest.mark.parametrize("kept", [0, 1])
def test_a_forgotten_bath_gets_a_warning(kept):
    atom_diag, h, levels, v = dimer(2)
    with pytest.warns(LiouvillianWarning, match="pass the whole bath"):
        Poles.from_atom_diag(atom_diag, np.inf, SITES, h, levels[:kept], v[:, :kept])


@pytest.mark.triqs
def test_a_small_problem_loses_no_pole():
    atom_diag, *one_body = dimer(3)
    exact = Poles.from_atom_diag(atom_diag, np.inf, SITES, *one_body, tolerance=0)
    sigma = Poles.from_atom_diag(atom_diag, np.inf, SITES, *one_body, tolerance=1e-4)
    assert_allclose(sigma.energies, exact.energies)


@pytest.mark.triqs
@pytest.mark.parametrize("u", [0.0, 3.0])
def test_a_superconducting_bath(u):
    e, level, v, gap = -1.2, 0.4, 0.7, 0.5 * np.exp(0.4j)
    atom_diag = solved(np.array([[e, v], [v, level]]), [u], {1: complex(gap)})
    levels, states = np.linalg.eigh([[level, gap], [np.conj(gap), -level]])
    one_body = np.diag([e, -e]), levels, np.diag([v, -v]) @ states
    spinor = [("up", 0), ("dn", 0)]
    sigma = Poles.from_atom_diag(atom_diag, 4.0, spinor, *one_body, nambu=spinor[1:])
    green = rebuilt_green(sigma, *one_body)
    assert_allclose(green[:, :1, :1], triqs_green(atom_diag, 4.0, 1), atol=1e-6)
    assert_allclose(green[:, 1, 1], -green[::-1, 0, 0].conj(), atol=1e-6)
    assert (np.abs(sigma(Z)[:, 0, 1]).max() > 1e-6) == (u != 0)


@pytest.mark.triqs
def test_too_many_poles_are_refused_with_the_cure():
    atom_diag, *one_body = dimer(3)
    with pytest.raises(InputError, match="lower the temperature"):
        Poles.from_atom_diag(atom_diag, 0.5, SITES, *one_body)


@pytest.mark.triqs
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [("up", 0), ("upp", 1)]}, r"did you mean \"\('up', 1\)"),
        ({"indices": ("up", 0)}, "no operator"),
        ({"indices": 2}, "must be a list"),
        ({"indices": [("up", 0), ("up", 0)]}, "once"),
        ({"nambu": [("dn", 0)]}, "in `indices` as well"),
        ({"beta": -1}, "`beta` is -1"),
        ({"beta": np.nan}, "`beta`"),
        ({"tolerance": 0.5}, "at most 0.01"),
        ({"h_loc": np.eye(3)}, "2x2"),
    ],
)
def test_bad_input_is_named(change, message):
    atom_diag, h, *_ = dimer(0)
    with pytest.raises(InputError, match=message):
        Poles.from_atom_diag(atom_diag, **{"beta": 1, "indices": SITES, "h_loc": h} | change)


def test_something_else_than_an_atom_diag_is_refused():
    with pytest.raises(InputError, match="AtomDiag"):
        Poles.from_atom_diag(np.eye(2), 1.0, SITES, 0.0)
