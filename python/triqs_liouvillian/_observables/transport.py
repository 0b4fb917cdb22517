"""The optical and dc conductivity and the thermopower, from the bubble of two Green's functions."""

from collections.abc import Sequence
from dataclasses import replace
from math import isqrt
from typing import Any

import numpy as np
import scipy

from .._base.checks import finite_array
from .._base.errors import InputError, warn
from .._base.limits import EXACT, TYPED
from .._base.linalg import hermitian_part, spectrum
from .._base.parallel import Ranks
from .._geometry.kmesh import Mesh, mesh_dims
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .panels import ORDER, THERMAL, Panels, checked_beta, known_window
from .refinement import NO_CONDUCTION, Integrand, Summand, integrated
from .velocity import check_positions

_SPAN, _TOGETHER = 8, 256  # frequencies within this ratio, and so many, share their grids
_MAX_PIECES = 150_000  # of the integrals over one grid, each with a matrix of ORDER^2 numbers
_SMALL_THERMOPOWER = 0.02  # k_B / e: a smaller one needs no relative accuracy
_FEW = 6  # orbitals, up to which a linear map of matrices is best applied as a matrix itself
_CUT_OFF = 0.01  # of the conductivity: what may lie beyond the input's window


class Static(Integrand):
    """``L_n = pi integral dw (-df/dw) (beta w)^n tr[v_a A(w) v_b A(w)]`` for n = 0 and 1.

    A third tensor estimates the part of L_0 that lies beyond the panels.
    """

    def __init__(self, block: Block, beta: float, with_heat: bool = False) -> None:
        super().__init__(block, beta)
        self._least = _SMALL_THERMOPOWER if with_heat else 1.0
        if with_heat:  # L_1 is a small difference
            self.tolerance /= 10

    def windows(self, panels: Panels) -> np.ndarray:
        """The weights (3, n_nodes) of the three integrals."""
        x = self.beta * panels.nodes.ravel()
        slope = scipy.special.expit(x) * scipy.special.expit(-x)
        window, beyond = self.beta * slope * panels.weights.ravel(), np.zeros(len(x))
        beyond[[0, -1]] = slope[[0, -1]]
        return np.array([window, x * window, beyond])

    def on(self, panels: Panels, propagator: Propagator) -> Summand:
        windows = np.pi * self.windows(panels)

        def summand(k: np.ndarray, weights: np.ndarray, green: np.ndarray) -> np.ndarray:
            a, v = _packed_spectrum(green), self.crystal.velocity(k)
            if a.shape[-1] == 1:
                moments = windows @ (a * a)[..., 0].T * weights
                return _as_tensors(
                    moments @ _between_velocities(v, np.ones((len(k), 1, 1)))[:, 0, :, 0]
                )
            traces = np.einsum(
                "kwcp,kwp->wc", _between_velocities(v, a), a * weights[:, None, None]
            )
            return _as_tensors(windows @ traces)

        return summand

    def scale(self, tensors: np.ndarray) -> np.ndarray:
        charge, heat, _ = super().scale(tensors)
        return np.array([charge, heat + self._least * charge, np.full_like(charge, np.inf)])


class Optical(Integrand):
    """``pi integral dw [f(w) - f(w + O)] / O tr[v_a A(w) v_b A(w + O)]`` for positive `omega`.

    All frequencies share one set of nodes. The trace is summed over k for each pair of nodes, and
    the integrals are taken over its polynomials, with the Fermi functions as they are.
    """

    tolerance, thrift = 5e-3, 2

    def __init__(self, block: Block, beta: float, omega: np.ndarray) -> None:
        super().__init__(block, beta)
        self.omega, self.reach = omega, float(omega.max())
        self.most_panels = min(self.most_panels, _MAX_PIECES // len(omega))

    def cost(self, panels: Panels) -> float:
        partners = min(2 * len(self.omega), len(panels) / 4)
        return super().cost(panels) + partners * self.crystal.lattice.ndim**2 / 200

    def _pieces(self, panels: Panels) -> list[np.ndarray]:
        """For each stretch on which w and w + O stay in one panel: both, O's index, the weights."""
        beta, edges, thermal, found = self.beta, panels.edges, THERMAL / self.beta, []
        for i, omega in enumerate(self.omega):
            low, high = max(edges[0], thermal[0] - omega), min(edges[-1] - omega, thermal[-1])
            own = Panels.between(low, high, edges, edges - omega, thermal, thermal - omega)
            w = own.nodes
            window = scipy.special.expit(-beta * w) * scipy.special.expit(beta * (w + omega))
            window *= -np.expm1(-beta * omega) / omega * np.pi * own.weights
            lower, upper = panels.holding(own.middles), panels.holding(own.middles + omega)
            weights = panels.interpolation(lower, w).swapaxes(1, 2) * window[:, None]
            weights = weights @ panels.interpolation(upper, w + omega)
            found.append((lower, upper, np.full(len(own), i), weights))
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def on(self, panels: Panels, propagator: Propagator) -> Summand:
        lower, upper, index, kernel = self._pieces(panels)
        order = np.lexsort([upper, lower])
        kernel = kernel.swapaxes(1, 2).reshape(-1, 1, ORDER**2)
        # Pieces with one lower panel and a run of upper ones need a single product of matrices.
        breaks = (np.diff(lower[order]) > 0) | (np.diff(upper[order]) > 2)
        runs = [
            (lower[run[0]], upper[run], index[run], kernel[run])
            for run in np.split(order, np.flatnonzero(breaks) + 1)
        ]

        def summand(k: np.ndarray, weights: np.ndarray, green: np.ndarray) -> np.ndarray:
            a = _packed_spectrum(green)
            v = self.crystal.velocity(k) * np.sqrt(weights)[:, None, None, None]
            # Only states below the Fermi level absorb, and only those above it are reached.
            first, last = upper.min(), lower.max()
            vav = _between_velocities(v, a[:, : (last + 1) * ORDER])
            n = vav.shape[2]
            below = vav.transpose(1, 2, 0, 3).reshape(last + 1, ORDER * n, -1)
            above = a[:, first * ORDER :].swapaxes(0, 1).reshape(-1, below.shape[-1])
            total = np.zeros((len(self.omega), n))
            for own, others, place, matrices in runs:
                rows = slice((others[0] - first) * ORDER, (others[-1] + 1 - first) * ORDER)
                traces = (above[rows] @ below[own].T).reshape(-1, ORDER**2, n)
                np.add.at(total, place, (matrices @ traces[others - others[0]])[:, 0])
            return _as_tensors(total)

        return summand


def _packed(hermitian: np.ndarray) -> np.ndarray:
    """Re + Im as real vectors (..., M^2). Their dot product is the trace of the matrices' own."""
    return np.asarray((hermitian.real + hermitian.imag).reshape(*hermitian.shape[:-2], -1))


def _packed_spectrum(green: np.ndarray) -> np.ndarray:
    """A, (n_k, n_w, M^2)."""
    if (m := green.shape[-1]) > _FEW:
        return _packed(spectrum(green))
    # One product with the images of the unit matrices is faster than so many tiny transposes.
    images = _packed(spectrum(np.eye(2 * m * m).view(complex).reshape(-1, m, m)))
    numbers = np.ascontiguousarray(green).view(float).reshape(-1, 2 * m * m)
    return np.asarray((numbers @ images).reshape(*green.shape[:2], -1))


def _between_velocities(v: np.ndarray, a: np.ndarray) -> np.ndarray:
    """``(v_i A v_j + v_j A v_i) / 2`` for i <= j, packed like `a`: (n_k, n_w, n_pairs, M^2)."""
    (n_k, ndim, m, _), n_w = v.shape, a.shape[1]
    if m <= _FEW and n_w > m * m:
        images = _between_velocities(v, np.broadcast_to(np.eye(m * m), (n_k, m * m, m * m)))
        images = images.reshape(n_k, m * m, -1)
        return np.asarray((a @ images if m > 1 else a * images).reshape(n_k, n_w, -1, m * m))
    matrices = hermitian_part((1 + 1j) * a.reshape(n_k, n_w, m, m))
    left = [v[:, i, None] @ matrices for i in range(ndim)]
    products = [left[i] @ v[:, j, None] for i, j in zip(*np.triu_indices(ndim), strict=True)]
    return _packed(hermitian_part(np.stack(products, axis=2)))


def _as_tensors(pairs: np.ndarray) -> np.ndarray:
    """Symmetric tensors from their elements i <= j, (n, n_pairs)."""
    ndim = isqrt(2 * pairs.shape[1])
    tensors, (i, j) = np.empty((len(pairs), ndim, ndim)), np.triu_indices(ndim)
    tensors[:, i, j] = tensors[:, j, i] = pairs
    return tensors


def prepared(
    blocks: Sequence[Block], beta: Any, kmesh: Any
) -> list[tuple[Block, float, Mesh | np.ndarray | None]]:
    """Each block that can carry a current, with the checked `beta` and the points of `kmesh`.

    Unfolding drops the elements of G between k and k + Q, which carry current too. So an unfolded
    block goes back to its enlarged cell.
    """
    if len({block.zone.ndim for block in blocks}) > 1:
        raise InputError("the blocks' lattices differ in dimension; ask each block by itself")
    found, beta = [], checked_beta(beta, blocks[0])
    for block in blocks:
        known_window(block, "transport")
        if block.geometry._nambu:
            raise InputError(
                "the bubble has no condensate and no anomalous vertex, and takes no Nambu block; "
                "interpolate the self-energy of the normal state"
            )
        if block.continuation:
            own = block.continuation.sectors[0].beta
            if abs(beta - own) > TYPED * own:
                warn(
                    f"the self-energy belongs to beta = {own:g}, and keeps the scattering of that "
                    f"temperature at beta = {beta:g}; give its own `beta`"
                )
        check_positions(block)
        k: Any = None
        folding = block.geometry._enlargement if block.unfold else None
        if kmesh is not None:
            k = Mesh(mesh_dims(kmesh, folding.original if folding else block.geometry.lattice))
            k = folding.momenta(k[:]) if folding else k
        found.append((replace(block, unfold=False) if folding else block, beta, k))
    return found


def per_volume(integrand: Integrand, k: Any, ranks: Ranks, label: str) -> np.ndarray:
    """The symmetric tensors over the volume of a cell, in the units of the lattice."""
    tensors, crystal = integrated(integrand, k, ranks, label), integrand.crystal
    if isinstance(integrand, Static):
        whole, _, beyond = np.trace(tensors[:3], axis1=1, axis2=2)
        if beyond > _CUT_OFF * whole + NO_CONDUCTION and integrand.block.grid is not None:
            warn(
                f"the current flows at the edge of the input's window, so the {label} misses "
                f"{beyond / (whole + beyond):.0%} or more of it; give Sigma on a wider one"
            )
    return (tensors + tensors.swapaxes(1, 2)) / 2 * crystal.length ** (2 - crystal.lattice.ndim)


def check_conducts(sigma: np.ndarray, length: float, what: str) -> None:
    """Refuse to divide by a conductivity that is only rounding."""
    if np.trace(sigma) <= NO_CONDUCTION * length ** (2 - len(sigma)):
        raise InputError(
            f"nothing conducts at this temperature, so there is no {what}; if states near the "
            "Fermi level have no width, give `interpolate` a small `broadening`"
        )


def conductivity(
    blocks: Sequence[Block], omega: Any, beta: Any, kmesh: Any, ranks: Ranks
) -> np.ndarray:
    """sigma_ab(omega) of all `blocks` together, (n_omega, dimension, dimension)."""
    given = np.atleast_1d(finite_array(omega, "omega"))
    if given.ndim != 1 or not given.size:
        raise InputError(f"`omega` has shape {given.shape}, but must be a list of frequencies")
    distinct, place = np.unique(np.abs(given), return_inverse=True)
    ranks.check_same("conductivity", distinct.tobytes())
    ndim = blocks[0].zone.ndim
    sigma = np.zeros((len(distinct), ndim, ndim))
    for block, own_beta, k in prepared(blocks, beta, kmesh):
        stop, n_static = len(distinct), int((own_beta * distinct < EXACT).sum())
        # From the top, so that a window that is too short is refused before any work.
        while stop > n_static:
            top = distinct[stop - 1]
            lowest = top / _SPAN if own_beta * top > THERMAL[-1] else 0.0
            start = max(int(np.searchsorted(distinct, lowest)), stop - _TOGETHER, n_static)
            optical = Optical(block, own_beta, distinct[start:stop])
            sigma[start:stop] += per_volume(optical, k, ranks, "conductivity")
            stop = start
        if n_static:
            sigma[:n_static] += per_volume(Static(block, own_beta), k, ranks, "conductivity")[0]
    return sigma[place]


def thermopower(blocks: Sequence[Block], beta: Any, kmesh: Any, ranks: Ranks) -> np.ndarray:
    """``S = -L_0^-1 L_1`` of all `blocks` together, (dimension, dimension)."""
    parts = []
    for block, own_beta, k in prepared(blocks, beta, kmesh):
        integrand = Static(block, own_beta, with_heat=True)
        parts.append(per_volume(integrand, k, ranks, "thermopower"))
    charge, heat, _ = np.sum(parts, axis=0)
    check_conducts(charge, integrand.crystal.length, "thermopower")
    return np.asarray(-np.linalg.pinv(charge, EXACT) @ heat)
