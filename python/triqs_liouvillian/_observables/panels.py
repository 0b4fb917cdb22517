"""A grid of real frequencies that refines itself: panels, each with a polynomial through G."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._base.checks import real_number
from .._base.errors import Choice, InputError
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .._selfenergy.interface import Frequencies

#: The Gauss-Legendre nodes in a panel.
ORDER = 12
#: In units of T. Between two of these, the nodes of one panel integrate a Fermi function to 1e-6.
THERMAL = np.array([-40.0, -16.0, -5.0, 5.0, 16.0, 40.0])

_COLD = 1e9  # beta times the band width that stands for T = 0
_UNSEEN = 0.3  # with so large a remainder, the nodes have not begun to follow a peak


@dataclass(frozen=True, eq=False)
class Panels:
    """The intervals between ascending `edges`, each with `ORDER` nodes."""

    edges: np.ndarray

    def __len__(self) -> int:
        return len(self.edges) - 1

    @classmethod
    def between(cls, low: float, high: float, *edges: np.ndarray) -> "Panels":
        """From `low` to `high`, cut at all `edges` that lie between them."""
        return cls(np.unique(np.clip(np.concatenate([[low, high], *edges]), low, high)))

    @cached_property
    def middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def nodes(self) -> np.ndarray:
        """(n_panels, ORDER)."""
        return self.middles[:, None] + np.diff(self.edges)[:, None] / 2 * _rule()[0]

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the `nodes` in an integral."""
        return np.diff(self.edges)[:, None] / 2 * _rule()[1]

    def holding(self, w: np.ndarray) -> np.ndarray:
        """The panel in which each of `w` lies."""
        return np.clip(np.searchsorted(self.edges, w) - 1, 0, len(self) - 1)

    def interpolation(self, panel: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The matrices (n, n_w, ORDER) from the nodes of each `panel` to its points `w`."""
        x = 2 * (w - self.middles[panel, None]) / np.diff(self.edges)[panel, None]
        return np.asarray(np.polynomial.legendre.legvander(x, ORDER - 1) @ _rule()[2])

    def outline(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For complex `values` (..., n_nodes): their mean, their height and their remainder.

        Each is (..., n_panels), and made of Legendre terms: the first, the first two, the last two.
        """
        terms = np.ascontiguousarray(values).reshape(-1, ORDER).view(float)
        terms = np.kron(_rule()[2][[0, 1, -2, -1]], np.eye(2)) @ terms.T
        terms = terms.reshape(4, 2, *values.shape[:-1], len(self))
        sizes = np.sqrt(terms[:, 0] ** 2 + terms[:, 1] ** 2)
        remainder = sizes[2] + sizes[3]
        return terms[0, 0] + 1j * terms[0, 1], sizes[0] + sizes[1] + remainder, remainder

    def refined(self, coarse: np.ndarray, remainder: np.ndarray) -> "Panels":
        """With the `coarse` panels halved, or quartered if their relative `remainder` is large."""
        pieces = np.where(coarse, np.where(remainder > _UNSEEN, 4, 2), 1)
        places = np.r_[0, np.cumsum(pieces)]
        return Panels(np.unique(np.interp(np.arange(places[-1] + 1), places, self.edges)))


@cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [-1, 1], and the matrix from values to Legendre coefficients."""
    x, weights = np.polynomial.legendre.leggauss(ORDER)
    return x, weights, np.linalg.inv(np.polynomial.legendre.legvander(x, ORDER - 1))


def checked_beta(beta: Any, block: Block) -> float:
    """`beta` as a finite number. Infinity becomes a temperature far below any width."""
    if np.array_equal(beta, np.inf):
        return _COLD / block.energy_scale
    return real_number(beta, "beta", above=0)


def known_window(block: Block, what: str) -> tuple[float, float]:
    """The real frequencies at which the self-energy is known. Without any, `what` is refused."""
    if block.beta is not None:
        raise InputError(
            f"{what} needs real frequencies, and this self-energy is on the Matsubara axis",
            "give `interpolate` $continuation",
            continuation=Choice.MAXENT,
        )
    return (-np.inf, np.inf) if block.grid is None else (block.grid[0], block.grid[-1])


def on_frequencies(block: Block, w: np.ndarray) -> Propagator:
    """G at the real frequencies `w`, with the block's eta and broadening."""
    return block.at(Frequencies.points(w.ravel())).propagator


def effort(block: Block) -> float:
    """About the time that Sigma_k takes, over that for Dyson's equation and a sum."""
    levels = block.chain.n_levels if block.chain else 0
    return levels / 8 + block.propagator.gives_green * block.geometry._n_sites**2 / 4
