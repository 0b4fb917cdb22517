import warnings
from functools import cache, reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import reference
from triqs_liouvillian import InputError, LiouvillianWarning, Poles
from triqs_liouvillian._base.limits import MAX_POLES

Z = np.linspace(-6, 6, 121) + 0.2j
seeds = st.integers(0, 10**6)


def quietly(green):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LiouvillianWarning)
        return Poles.from_green(**green)


def largest(matrices):
    return np.linalg.norm(matrices, 2, axis=(1, 2)).max()


def dense_sigma(green, z):
    """z - h_loc - Delta - G^-1, frequency by frequency."""
    g = Poles(green["energies"], green["amplitudes"])(z)
    delta = Poles(green["bath_energies"], green["bath_couplings"], green["h_loc"])(z)
    return z[:, None, None] * np.eye(g.shape[1]) - delta - np.linalg.inv(g)


def arguments(energies, amplitudes, h_loc, levels, v):
    names = "energies", "amplitudes", "h_loc", "bath_energies", "bath_couplings"
    return dict(zip(names, map(np.asarray, (energies, amplitudes, h_loc, levels, v)), strict=True))


def green_of(sigma, h_loc, levels, v):
    """The exact G of a given Sigma, whose poles act as further bath levels."""
    c, d = np.hstack([sigma.couplings, v]), sigma.size
    rest = np.diag(np.concatenate([sigma.energies, levels]))
    e, states = np.linalg.eigh(np.block([[h_loc + sigma.static, c], [c.conj().T, rest]]))
    return arguments(e, states[:d], h_loc, levels, v)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_one_body(seed, d, n_bath):
    rng = np.random.default_rng(seed)
    h = random_complex(rng, d, d) / 2
    return h + h.conj().T, rng.normal(size=n_bath), 0.45 * random_complex(rng, d, n_bath)


@cache
def impurity(name):
    """The one-body terms, and the electron and hole excitations of a half-filled impurity."""
    h, levels, v = random_one_body(1, 2, 4)
    u = {"one free orbital": [5, 0], "free": [0, 0]}.get(name, [5, 5])
    if name == "real":
        h, v = h.real, v.real
    if name == "mirror":
        h, levels = np.array([[0.3, -1], [-1, 0.3]]), np.array([-1.5, -1.5, 2, 2])
        v = np.array([[0.6, 0, 0.7, 0], [0, 0.6, 0, 0.7]])
    h = h - np.diag(u) / 2
    t, n = np.block([[h, v], [v.conj().T, np.diag(levels)]]), 6
    lower, sign, one = np.eye(2, k=1), np.diag([1.0, -1.0]), np.eye(2)
    strings = ([sign] * i + [lower] + [one] * (n - 1 - i) for i in range(n))
    c = [reduce(np.kron, string) for string in strings]
    hopping = sum(t[i, j] * c[i].T @ c[j] for i in range(n) for j in range(n))
    count = np.diag(sum(x.T @ x for x in c))
    down = np.ix_(count == 3, count == 3)

    def solved(n_up):
        up = np.ix_(count == n_up, count == n_up)
        full = np.kron(hopping[up], np.eye(20)) + np.kron(np.eye(len(up[0])), hopping[down])
        for i in range(2):
            full = full + u[i] * np.kron((c[i].T @ c[i])[up], (c[i].T @ c[i])[down])
        return np.linalg.eigh(full)

    (ground, *_), states = solved(3)
    psi, parts = states[:, 0].reshape(20, 20), []
    for step in (1, -1):
        e, states = solved(3 + step)
        block = np.ix_(count == 3 + step, count == 3)
        overlaps = [((x.T if step > 0 else x)[block] @ psi).ravel() @ states.conj() for x in c[:2]]
        parts.append((step * (e - ground), np.conj(overlaps) if step > 0 else np.array(overlaps)))
    return parts, (h, levels, v)


def lanczos(e, a, depth):
    basis = block = np.linalg.qr(a.conj().T)[0]
    for _ in range(depth - 1):
        block = e[:, None] * block
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.conj().T @ block))[0]
        basis = np.hstack([basis, block])
    ritz, vectors = np.linalg.eigh((basis.conj().T * e) @ basis)
    return ritz, a @ basis @ vectors


def solver_green(name, depth=None):
    parts, one_body = impurity(name)
    e, a = zip(*(lanczos(*part, depth) if depth else part for part in parts), strict=True)
    return arguments(np.concatenate(e), np.hstack(a), *one_body)


@pytest.mark.parametrize("name", ["chain_2", "chain_4", "chain_8", "plaquette_doped"])
def test_converged_runs_give_the_solvers_sigma_and_no_extra_pole(name):
    sigma = Poles.from_green(**reference.read(name, "g_poles"))
    solver = reference.read(name, "solver_sigma")
    assert np.abs(sigma(solver["z"]) - solver["sigma"]).max() < 1e-5
    assert sigma.error < 1e-5
    known = len(reference.sigma_poles(name).energies)
    assert 0.99 * known <= len(sigma.energies) <= known


def test_a_rough_run_gives_the_solvers_sigma_and_says_how_well():
    with pytest.warns(LiouvillianWarning, match="more Lanczos steps"):
        sigma = Poles.from_green(**reference.read("plaquette_doped", "g_poles_rough"))
    solver = reference.read("plaquette_doped", "solver_sigma")
    error = largest(sigma(solver["z"]) - solver["sigma"])
    assert error < 0.01
    assert error / 3 < sigma.error < 3 * error


@given(seeds, st.integers(1, 3), st.integers(0, 6), st.integers(0, 5), st.booleans(), st.booleans())
def test_a_known_sigma_comes_back_pole_by_pole(seed, d, n, n_bath, degenerate, coinciding):
    static, e, c = random_one_body(seed, d, n)
    h, levels, v = random_one_body(seed + 1, d, n_bath)
    if degenerate:
        levels[1:3] = levels[:1]
    if coinciding and n and n_bath:
        e[0] = levels[0]
    known = Poles(e, 3 * c, static)
    sigma = Poles.from_green(**green_of(known, h, levels, v))
    assert_allclose(sigma.energies, np.sort(e), atol=1e-8)
    assert_allclose(sigma(Z), known(Z), atol=1e-8)
    assert sigma.error < 1e-8


@pytest.mark.parametrize("splitting", [0, 1e-13, 1e-10, 1e-7, 1e-4])
def test_a_pole_of_sigma_on_a_bath_level_with_the_same_direction_survives(splitting):
    h, levels, v = random_one_body(3, 2, 3)
    known = Poles([levels[0] + splitting, 3, -2], np.column_stack([v[:, 0] / 10, [1, 2], [2, 1j]]))
    sigma = Poles.from_green(**green_of(known, h, levels, v))
    assert len(sigma.energies) == 3
    assert_allclose(sigma(Z), known(Z), atol=1e-6)


def test_a_weak_sigma_is_not_lost_beside_a_strong_bath():
    known = Poles([0.5, -2.0], [1e-4, 1e-4])
    sigma = Poles.from_green(**green_of(known, np.zeros((1, 1)), [0.5, -1.0], [[1.0, 1.0]]))
    assert_allclose(sigma(Z), known(Z), rtol=1e-5)


@pytest.mark.parametrize("name", ["real", "complex", "mirror", "one free orbital"])
def test_exact_diagonalisation_agrees_with_dense_inversion(name):
    green = solver_green(name)
    assert_allclose(Poles.from_green(**green)(Z), dense_sigma(green, Z), atol=1e-7)


@pytest.mark.parametrize("depth", [2, 5, 10, 20])
@pytest.mark.parametrize("name", ["real", "complex", "mirror", "one free orbital"])
def test_truncated_lanczos_runs(name, depth):
    green, exact = solver_green(name, depth), solver_green(name)
    sigma = quietly(green)
    e, a = green["energies"], green["amplitudes"]
    mean = (a * e) @ a.conj().T
    width = np.linalg.eigvalsh((a * e**2) @ a.conj().T - mean @ mean)[-1] ** 0.5
    z = np.linspace(-10, 10, 801) + 1j * width / 16
    assert_allclose(sigma.error, largest(sigma(z) - dense_sigma(green, z)), rtol=0.2, atol=1e-9)

    # Making Sigma causal costs less than the truncation had cost already.
    truth = dense_sigma(exact, z)
    assert largest(sigma(z) - truth) < 1.5 * largest(dense_sigma(green, z) - truth)
    assert e.min() - width < sigma.energies.min() < sigma.energies.max() < e.max() + width

    # Sigma's total weight is U^2 n (1 - n) on the diagonal, with U n its static part.
    u = np.array([5, 0 if name == "one free orbital" else 5])
    hartree = np.diag(sigma.static).real
    assert_allclose(np.diag(sigma.weights.sum(axis=0)), hartree * (u - hartree), atol=1e-5)
    assert np.linalg.matrix_rank(sigma.couplings, 1e-10) == np.count_nonzero(u)


@pytest.mark.parametrize("depth", [4, 12])
@pytest.mark.parametrize("name", ["complex", "mirror"])
@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (1e-6, 3), (1e6, -500)])
def test_covariance_under_rotation_shift_and_scaling(name, depth, unit, zero):
    green, u = solver_green(name, depth), unitary_group.rvs(2, random_state=depth)
    e, a, h, levels, v = green.values()
    h = u @ h @ u.conj().T + zero * np.eye(2)
    levels, v = levels[::-1] + zero, u @ v[:, ::-1]
    moved = quietly(arguments(unit * (e + zero), u @ a, unit * h, unit * levels, unit * v))
    sigma = quietly(green)
    assert_allclose(moved(unit * (Z + zero)) / unit, u @ sigma(Z) @ u.conj().T, atol=1e-6)
    assert_allclose(moved.error / unit, sigma.error, rtol=1e-4)


@pytest.mark.parametrize("depth", [3, 6, 12])
def test_a_degenerate_bath_keeps_the_mirror_symmetry(depth):
    values = quietly(solver_green("mirror", depth))(Z)
    assert_allclose(values, values[:, ::-1, ::-1], atol=1e-7)


def test_a_bath_finer_than_the_lanczos_run_resolves():
    known = Poles([-3.0, -0.4, 2.5], [1.5, 0.3, 1.5])
    green = green_of(known, np.zeros((1, 1)), np.linspace(-2, 2, 40), np.full((1, 40), 0.12))
    green["energies"], green["amplitudes"] = lanczos(green["energies"], green["amplitudes"], 20)
    sigma = quietly(green)
    assert_allclose(sigma.weights.sum(), known.weights.sum(), rtol=1e-5)
    assert largest(sigma(Z) - known(Z)) < sigma.error


def test_no_interaction_gives_no_poles():
    h = random_one_body(0, 3, 0)[0]
    isolated = Poles.from_green(*np.linalg.eigh(h), h)
    for sigma in isolated, Poles.from_green(**solver_green("free")):
        assert sigma.energies.size == 0
        assert_allclose(sigma.static, 0, atol=1e-12)
        assert sigma.error < 1e-10


@pytest.mark.parametrize("dropped", [1e-7, 1e-5, 1e-3])
def test_missing_weight_is_renormalised_and_enters_the_error(dropped):
    exact = solver_green("real")
    weights = (np.abs(exact["amplitudes"]) ** 2).sum(axis=0)
    keep = np.argsort(weights)[np.cumsum(np.sort(weights)) > dropped]
    green = exact | {
        "energies": exact["energies"][keep],
        "amplitudes": exact["amplitudes"][:, keep],
    }
    sigma, z = quietly(green), np.linspace(-15, 15, 301) + 0.17j
    assert 0.1 < sigma.error / largest(sigma(z) - dense_sigma(exact, z)) < 10


def test_a_short_sum_rule_and_a_wrong_bath_get_a_warning():
    green = solver_green("real", 30)
    with pytest.warns(LiouvillianWarning, match="misses 1 by 0.002"):
        sigma = Poles.from_green(**green | {"amplitudes": 0.999 * green["amplitudes"]})
    assert_allclose(sigma(Z), quietly(green)(Z), atol=1e-6)
    for wrong in {"bath_energies": green["bath_energies"] + 2.5}, {"bath_energies": [90.0] * 4}:
        with pytest.warns(LiouvillianWarning, match="check the bath"):
            Poles.from_green(**green | wrong)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amplitudes": [0.5, 0.5]}, "electron and its hole part"),
        ({"energies": [], "amplitudes": []}, "total weight"),
        ({"amplitudes": [[0.6], [0.8]]}, "transpose `amplitudes`"),
        ({"h_loc": np.eye(2)}, "`h_loc` has shape"),
        ({"bath_energies": [0.0]}, "one is missing"),
        ({"bath_energies": [0.0], "bath_couplings": [1.0, 1.0]}, "`bath_energies` has shape"),
        ({"bath_energies": [0.0], "bath_couplings": [[1.0], [1.0]]}, "G is 1x1"),
        ({"bath_energies": [0.0], "bath_couplings": [3.0]}, "more weight than G allows"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Poles.from_green(**{"energies": [-2, 2], "amplitudes": [0.6, 0.8], "h_loc": 0} | change)


def test_too_many_poles_are_refused():
    n = MAX_POLES + 1
    with pytest.raises(InputError, match="more than the limit"):
        Poles.from_green(np.arange(n), np.full(n, n**-0.5), 0)
