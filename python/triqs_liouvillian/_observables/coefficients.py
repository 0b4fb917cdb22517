"""The continued fraction's coefficients, and the poles that they give, for the user to see."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._errors import InputError
from .._geometry.kmesh import mesh_points
from .._geometry.lattice import plane_waves
from .._linalg import dagger
from .._schemes.coefficients import ChainTables
from .._schemes.problem import Problem
from .._selfenergy.poles import Poles


class Coefficients(NamedTuple):
    """The `static` part, and the levels `e` and `t`, on the cluster or at k."""

    static: np.ndarray
    e: np.ndarray
    t: np.ndarray


class CoefficientsByDistance(NamedTuple):
    """``Q(k) = sum_R Q[R] exp(2 pi i k.R)`` for each coefficient, in order of `distance`.

    `displacement` is (n_R, dimension) and `distance` its Cartesian length; `static` is
    (n_R, M, M), and `e` and `t` are (n_R, n_levels, M, M).
    """

    displacement: np.ndarray
    distance: np.ndarray
    static: np.ndarray
    e: np.ndarray
    t: np.ndarray


def on_cluster(problem: Problem) -> Coefficients:
    """The coefficients before interpolation."""
    chain = _chain(problem)
    e, t = (chain.space.on_cluster(q) for q in (chain.e, chain.t))
    return Coefficients(*(problem.geometry._as_given(q).copy() for q in (chain.static, e, t)))


def at_momenta(problem: Problem, k: np.ndarray) -> Coefficients:
    """The interpolated coefficients."""
    chain = _chain(problem)
    static, e, t = chain.at(k)
    static = static + problem.static_shift(k)
    return Coefficients(static, chain.space.on_lattice(e), chain.space.on_lattice(t))


def by_distance(problem: Problem) -> CoefficientsByDistance:
    """The Fourier coefficients of the interpolated coefficients."""
    steps = np.unique(
        np.vstack([problem.geometry._displacements(), *(problem.static or ())]), axis=0
    )
    distance = np.linalg.norm(steps @ problem.geometry.lattice.units, axis=1)
    order = np.argsort(distance.round(9), kind="stable")
    k = mesh_points(2 * np.abs(steps).max(axis=0) + 1)
    waves = dagger(plane_waves(k, steps[order])) / len(k)
    series = (np.tensordot(waves, q, axes=1) for q in at_momenta(problem, k))
    return CoefficientsByDistance(steps[order], distance[order], *series)


def sigma_poles(problem: Problem, k: np.ndarray) -> Poles:
    """Sigma at the one point in `k`, before any broadening."""
    _chain(problem)  # refuses a result that has none
    if not problem.has_poles:
        raise InputError(
            "a continuous spectrum has no list of poles; give the self-energy as `Poles`, and "
            "expand it with `Chain`"
        )
    if not problem.geometry._harmonics("causal").positive:
        raise InputError(
            "with `fast_weights='form_factors'` some poles have negative weight; leave that out"
        )
    if len(k) != 1:
        raise InputError(f"the poles differ from k to k; give one point, not {len(k)}")
    return problem.discrete().poles(k[0])._plus(problem.static_shift(k)[0])


def green_poles(problem: Problem, k: np.ndarray) -> Poles:
    """G at the one point in `k`: the electron, hybridised with the poles of Sigma."""
    sigma, geometry = sigma_poles(problem, k), problem.geometry
    level = geometry.lattice.fourier(k)[0] + sigma.static - problem.mu * np.diag(geometry._charges)
    lower = block_diag(level, np.diag(sigma.energies))
    lower[sigma.size :, : sigma.size] = dagger(sigma.couplings)
    energies, vectors = np.linalg.eigh(lower, UPLO="L")
    return Poles(energies, vectors[: sigma.size])


def _chain(problem: Problem) -> ChainTables:
    if problem.tables is None:
        raise InputError(
            f"scheme {problem.scheme!r} makes no continued fraction; use scheme 'liouvillian'"
        )
    if problem.unfold:
        raise InputError(
            "the continued fraction lives on the enlarged cell; ask before `unfolded()`"
        )
    return problem.tables.chain
