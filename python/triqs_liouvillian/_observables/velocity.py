"""Derivatives in k of matrices between orbitals that sit at their own positions.

H(k) has no positions in its phases. A field, a photon and a Berry connection see them, through

    H~_ab(k) = exp(i k.(r_b - r_a)) H_ab(k) = sum_R t_ab(R) exp(i k.(R + r_b - r_a)),

which does not depend on the cell to which an orbital is assigned.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from .._base.errors import warn
from .._base.limits import ROUNDING
from .._base.linalg import norm
from .._geometry.lattice import Lattice, plane_waves
from .._geometry.lattice_sum import LatticeSum
from .._geometry.positions import are_special, balanced_positions, reduced_positions, tidied
from .._schemes.block import Block
from .._schemes.propagator import FunctionOfK, Propagator
from .zone_sum import scattered

_STEP = 5e-5  # in units of 1 / a: rounding then leaves 1e-7 of Sigma in a second difference
_PROBES = 6


@dataclass(frozen=True, eq=False)
class Crystal:
    """A `lattice` with its orbitals at the reduced `positions`, (M, dimension).

    Derivatives are Cartesian, with `length` as the unit of length, so that they are energies.
    """

    lattice: Lattice
    positions: np.ndarray

    @classmethod
    def of(cls, block: Block) -> "Crystal":
        """That on which the block's G lives."""
        geometry, own = block.geometry, _given_positions(block)
        if block.unfold and geometry._enlargement:
            return cls(geometry._enlargement.original, np.tile(own, (1 + geometry._nambu, 1)))
        return cls(geometry.lattice, geometry._places(own) @ np.linalg.inv(geometry.lattice.units))

    @cached_property
    def length(self) -> float:
        """The edge a of a cube with the volume of the unit cell."""
        return float(abs(np.linalg.det(self.lattice.units)) ** (1 / self.lattice.ndim))

    def phases(self, k: np.ndarray) -> np.ndarray:
        """``exp(i k.(r_b - r_a))``, (n_k, M, M)."""
        waves = plane_waves(k, self.positions)
        return waves.conj()[:, :, None] * waves[:, None]

    def velocity(self, k: np.ndarray) -> np.ndarray:
        """``dH~/dk`` without the `phases`, so that it goes with G: (n_k, dimension, M, M)."""
        return self._first(k)

    def inverse_mass(self, k: np.ndarray) -> np.ndarray:
        """The same for the second derivatives, (n_k, dimension, dimension, M, M)."""
        return self._second(k)

    def differences(
        self, function: FunctionOfK, k: np.ndarray, at_k: np.ndarray | None
    ) -> tuple[list[np.ndarray], dict[tuple[int, int], np.ndarray]]:
        """The gradient of `function`; given its values `at_k`, also half of its Hessian."""
        steps = _STEP * self.lattice.units.T / (2 * np.pi * self.length)
        gradient, hessian = [], {}
        for a, step in enumerate(steps):
            ahead, behind = function(k + step), function(k - step)
            gradient.append((ahead - behind) / (2 * _STEP))
            if at_k is not None:
                hessian[a, a] = (ahead + behind - 2 * at_k) / _STEP**2
        if at_k is not None:
            for a, b in combinations(range(len(steps)), 2):
                step = steps[a] + steps[b]
                along = (function(k + step) + function(k - step) - 2 * at_k) / _STEP**2
                hessian[a, b] = (along - hessian[a, a] - hessian[b, b]) / 2
        return gradient, hessian

    @cached_property
    def _first(self) -> FunctionOfK:
        steps, t, bonds = self._bonds
        return LatticeSum(steps, 1j * bonds * t[:, None])

    @cached_property
    def _second(self) -> FunctionOfK:
        steps, t, bonds = self._bonds
        return LatticeSum(steps, -bonds[:, None] * bonds[:, :, None] * t[:, None, None])

    @cached_property
    def _bonds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """R, t(R), and the bonds ``R + r_b - r_a`` as (n_R, dimension, M, M)."""
        lattice, r, m = self.lattice, self.positions, self.lattice.n_orbitals
        hoppings = lattice.hoppings or {(0,) * lattice.ndim: np.zeros((m, m))}
        steps = np.array(list(hoppings))
        bonds = (steps[:, None, None] + r - r[:, None]) @ lattice.units / self.length
        t = np.array(list(hoppings.values()))
        return steps, t, np.moveaxis(bonds, -1, 1)


def _given_positions(block: Block) -> np.ndarray:
    """The cluster's `positions`, or the lattice's. Zeros only choose DCA's form factors."""
    own = block.geometry._positions
    if own is None or not tidied(own).any():
        return reduced_positions(block.geometry._given_lattice)
    return own


def check_positions(block: Block) -> None:
    """Warn if all orbitals share one position, while the hoppings are those of several atoms."""
    own = _given_positions(block)
    if len(own) > 1 and not np.ptp(own, axis=0).any():
        likely = balanced_positions(block.geometry._given_lattice, 0 * own)
        if are_special(likely) and tidied(likely).any():
            warn(
                "all orbitals sit at one point, but the hoppings suggest the reduced positions "
                f"{(tidied(likely).round(4) + 0.0).tolist()}, and this quantity depends on them; "
                "give the lattice its `orbital_positions`"
            )


def probes(propagator: Propagator) -> np.ndarray:
    """A few momenta on no line of symmetry, with one in each patch."""
    generic = scattered(_PROBES, propagator.lattice.ndim)
    return np.vstack([generic, *(momentum + generic[0] / 50 for momentum in propagator.momenta)])


def is_local(propagator: Propagator, crystal: Crystal) -> bool:
    """Whether the self-energy, with the phases of the positions, is the same at every k."""
    k = probes(propagator)
    sigma = propagator.batched(lambda k: propagator.self_energy(k) * crystal.phases(k)[:, None], k)
    size = norm(sigma) + np.abs(propagator.z) + norm(crystal.lattice.fourier(k)).max()
    return bool((norm(sigma - sigma[0]) <= ROUNDING * size).all())
