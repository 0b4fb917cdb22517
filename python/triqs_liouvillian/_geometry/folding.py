"""A lattice described with a larger unit cell, and the way back."""

from functools import cached_property

import numpy as np

from .lattice import Lattice
from .supercell import Supercell


class Folding:
    """`original` with `cell` as its unit cell; `sites` (M, n, dimension) places each orbital."""

    def __init__(self, original: Lattice, cell: Supercell, sites: np.ndarray) -> None:
        self.original, self.cell, self.sites = original, cell, sites

    @cached_property
    def lattice(self) -> Lattice:
        """The folded lattice, whose orbital index is ``site + n * orbital``."""
        return self.cell.fold(self.original, self.sites)

    def momenta(self, k: np.ndarray) -> np.ndarray:
        """Reduced momenta of the original lattice, in the folded lattice's coordinates."""
        return k @ self.cell.matrix.T

    def bloch_states(self, k: np.ndarray) -> np.ndarray:
        """V (n_k, n M, M), the original Bloch states at `k`: ``V^+ G V`` unfolds a function."""
        m, n, _ = self.sites.shape
        phases = np.exp(2j * np.pi * np.einsum("asx,kx->kas", self.sites, k)) / np.sqrt(n)
        return np.einsum("kas,ab->kasb", phases, np.eye(m)).reshape(len(k), m * n, m)
