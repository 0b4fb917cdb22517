"""The orbitals that have a dynamic self-energy. The others stay outside the chain."""

from collections.abc import Sequence

import numpy as np

from .._linalg import dagger, norm
from .._selfenergy.continuum import Continuum
from .._selfenergy.poles import Poles


def active_orbitals(
    sectors: Sequence[Continuum] | Sequence[Poles], n_orbitals: int, may_rotate: bool
) -> np.ndarray:
    """Orthonormal columns (M, m) that span the dynamic part on every site of every sector.

    Unless `may_rotate`, they are a choice among the orbitals as they stand.
    """
    factors, rounding = [], 0.0
    for sector in sectors:
        if isinstance(sector, Poles):
            columns = sector.couplings
            rounding = max(rounding, 1e-7 * np.linalg.norm(columns))
        else:
            columns = (sector.data - sector.static).swapaxes(0, 1)
            rounding = max(rounding, 1e-11 * np.linalg.norm(norm(sector.data)))
        rows = dagger(columns.reshape(n_orbitals, -1))
        factors += [
            np.zeros((n_orbitals, n_orbitals)),
            np.linalg.qr(rows, "r") if len(rows) else rows,
        ]
    factor = np.concatenate(factors)
    chosen = np.eye(n_orbitals)[:, np.linalg.norm(factor, axis=0) > rounding]
    if not may_rotate or not chosen.size:
        return chosen
    _, singular, vh = np.linalg.svd(factor @ chosen, full_matrices=False)
    return chosen if singular[-1] > rounding else chosen @ dagger(vh[singular > rounding])
