"""The points of a k mesh at which a model really differs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._geometry.kmesh import Mesh
from .._geometry.point_group import hopping_symmetries
from .._linalg import norm
from .._team import ALONE, Team
from .model import Model

_TOLERANCE = 1e-10
_LARGEST_MESH = 2**20  # beyond it, the lists of points would take more memory than is allowed
_GENERIC = np.array([[0.1372, 0.3141, 0.0577], [0.4323, -0.2236, 0.2718]])


@dataclass(frozen=True, eq=False)
class Irreducible:
    """Points `k` that stand for a mesh, with the place in it of each one's `images` (n_g, n_k).

    Without `images`, they are the whole mesh.
    """

    k: np.ndarray | Mesh
    images: np.ndarray | None = None

    def places(self, batch: slice) -> Iterable[Any]:
        """Indices into the mesh; the values of `batch` belong at each of them."""
        return [batch] if self.images is None else self.images[:, batch]

    def weights(self) -> np.ndarray:
        """The share of the mesh for which each point stands."""
        if self.images is None:
            return np.broadcast_to(1 / len(self.k), len(self.k))
        counts = 1 + np.count_nonzero(np.diff(np.sort(self.images, axis=0), axis=0), axis=0)
        return counts / counts.sum()


def irreducible(model: Model, mesh: Mesh, team: Team = ALONE) -> Irreducible:
    """`mesh` without the points that a symmetry of both the hoppings and Sigma makes equal.

    The symmetry is tested on the model itself and never assumed, so an input that breaks it, even
    slightly, is evaluated everywhere.
    """
    group = [g for g in hopping_symmetries(model.lattice) if mesh.is_kept_by(g)]
    probes = _GENERIC[:, : model.lattice.ndim]
    if model.geometry._n_sectors > 1:  # a patch may have no weight far from its own momentum
        probes = np.vstack([probes, model.geometry.momenta + probes[0] / 50])  # type: ignore[attr-defined]
    if len(group) < 2 or not 4 * len(group) * len(probes) <= len(mesh) <= _LARGEST_MESH:
        return Irreducible(mesh)
    # Rounding may differ between ranks, and they must not disagree on the points.
    group = team.leaders(_verified(model, group, probes))
    k, first = mesh[:], np.arange(len(mesh))
    for g in group:
        first = np.minimum(first, mesh.number_of(k @ g.T))
    k = k[first == np.arange(len(mesh))]
    images = np.array([mesh.number_of(k @ g.T) for g in group])
    # Operations at the edge of the tolerance need not form a group, nor reach every point.
    if len(k) == len(mesh) or len(np.unique(images)) < len(mesh):
        return Irreducible(mesh)
    return Irreducible(k, images)


def zone_mean(
    model: Model, mesh: Mesh, of_green: Callable[[np.ndarray], np.ndarray], team: Team, label: str
) -> np.ndarray:
    """The mean over `mesh` of ``of_green(G)``, whose first axis is k. G is never held whole."""
    team.check_same(label, mesh.dims, len(model.z), model.mu)
    points = irreducible(model, mesh, team)
    weights = points.weights()

    def part(batch: slice) -> np.ndarray:
        return np.tensordot(weights[batch], of_green(model.green(points.k[batch])), axes=1)

    return np.asarray(team.total(part, model.batches(len(points.k)), label))


def _verified(model: Model, group: list[np.ndarray], probes: np.ndarray) -> list[np.ndarray]:
    for batch in model.batches(len(probes)):
        sigma = model.self_energy(probes[batch])
        allowed = _TOLERANCE * (norm(sigma) + np.abs(model.z))
        group = [
            g
            for g in group
            if (norm(model.self_energy(probes[batch] @ g.T) - sigma) <= allowed).all()
        ]
    return group
