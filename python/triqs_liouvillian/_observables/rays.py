"""The largest spectral weight along rays in k, as photoemission studies of Fermi arcs plot it."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, finite_array
from .._schemes.solution import Solution
from .points import Zone
from .spectra import evaluate, plane_through

_SAMPLES = 257  # along each ray
_CANDIDATES = 4  # the highest sample need not belong to the highest peak, if that is narrow
_ZOOMS = 12


class RayMaxima(NamedTuple):
    """For each `angle` in degrees, the largest A as `values`, and the reduced `k` where it lies."""

    angle: np.ndarray
    k: np.ndarray
    values: np.ndarray


def default_center(solution: Solution) -> str:
    """The corner of a square or rectangular zone, round which hole sheets close; else Gamma."""
    return {"square": "M", "rectangular": "S"}.get(Zone.of(solution.problem).kind, "Γ")


def ray_maxima(
    solution: Solution, center: Any, angles: Any, normal: Any, orbitals: Any
) -> RayMaxima:
    """The maxima for a solution at one frequency."""
    plane = plane_through(solution, default_center(solution) if center is None else center, normal)
    if angles is None:
        angles = np.linspace(0, 90, 91) if len(plane.outline) == 4 else np.linspace(0, 360, 181)
    angles = np.atleast_1d(finite_array(angles, "angles"))
    if angles.ndim != 1 or not angles.size:
        raise InputError(f"`angles` has shape {angles.shape}, but must be a list of degrees")
    directions = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    rays = plane.momenta(plane.xy(plane.center) + plane.reach(directions)[:, None] * directions)
    rays -= plane.center

    def spectral(share: np.ndarray) -> np.ndarray:
        """A at these shares (n_angles, ...) of each ray's length."""
        k = plane.center + np.einsum("a...,ax->a...x", share, rays)
        values = evaluate(solution.model, k.reshape(-1, k.shape[-1]), "spectral", orbitals)
        return values.reshape(share.shape)

    values = spectral(np.tile(np.linspace(0, 1, _SAMPLES), (len(angles), 1)))
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    peaks = np.where((values >= padded[:, :-2]) & (values >= padded[:, 2:]), values, -np.inf)
    step = 1 / (_SAMPLES - 1)
    best = np.argsort(-peaks, axis=1)[:, :_CANDIDATES] * step
    for _ in range(_ZOOMS):
        step /= 3
        trials = np.clip(best[..., None] + step * np.arange(-2, 3), 0, 1)
        best = np.take_along_axis(trials, spectral(trials).argmax(axis=-1)[..., None], -1)[..., 0]
    values = spectral(best)
    share = np.take_along_axis(best, values.argmax(axis=1)[:, None], axis=1)
    return RayMaxima(angles, plane.center + share * rays, values.max(axis=1))
