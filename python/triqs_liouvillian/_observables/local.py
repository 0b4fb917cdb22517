"""The local Green's function: a sum over the zone that never holds all of G."""

from typing import Any

import numpy as np

from .._errors import warn
from .._geometry.kmesh import Mesh, mesh_dims, mesh_points
from .._linalg import norm, spectrum
from .._schemes.irreducible import zone_mean
from .._schemes.model import Model
from .._team import Team
from .spectra import UNDAMPED

_FIRST_MESH = {1: 96, 2: 24, 3: 12}
#: Refinement ends before the mesh has this many points, or G this many elements in all.
_MAX_POINTS, _MAX_ELEMENTS = 1_000_000, 300_000_000
#: The change under a doubling is the error of the coarser mesh; the finer one's is far smaller.
_CONVERGED, _DOUBTFUL = 0.01, 0.05


def local_green(model: Model, kmesh: Any, team: Team) -> np.ndarray:
    """The mean of G_k over `kmesh`, or over a mesh that is doubled until the mean settles."""
    lattice = model.lattice
    if kmesh is not None:
        return zone_mean(model, Mesh(mesh_dims(kmesh, lattice)), np.asarray, team, "local G")
    n, ndim = _FIRST_MESH[lattice.ndim], lattice.ndim
    most = min(_MAX_POINTS, _MAX_ELEMENTS / (len(model.z) * lattice.n_orbitals**2))
    # Off the symmetric points a mesh meets more distinct energies. These shares of a step stay
    # clear of 1/4 under doubling, where the change would vanish by symmetry and hide the error.
    offset = np.array([1 / 3, 2 / 5, 1 / 3])[:ndim] / n
    green = _mean(model, mesh_points([n] * ndim) + offset, team)
    while True:
        n *= 2
        k = mesh_points([n] * ndim)
        new = k[(np.rint(k * n) % 2).any(axis=1)] + offset
        step = (_mean(model, new, team) - green) * len(new) / len(k)
        green += step
        change = np.abs(spectrum(step)).sum() / (np.abs(spectrum(green)).sum() or 1)
        if change < _CONVERGED or (2 * n) ** ndim > most:
            break
    # A real G that still moves is a sum over poles on the axis.
    if ((norm(spectrum(green)) < 1e-9 * norm(green)) & (norm(step) > 0.1 * norm(green))).any():
        warn(UNDAMPED)
    elif change > _DOUBTFUL:
        warn(
            f"the sum over k has not converged: going to {n} points an axis still moved "
            f"{change:.0%} of the weight; give a finer `kmesh`, or more `broadening`"
        )
    return green


def _mean(model: Model, k: np.ndarray, team: Team) -> np.ndarray:
    total = team.total(lambda b: model.green(k[b]).sum(axis=0), model.batches(len(k)), "local G")
    return np.asarray(total) / len(k)
