"""Whether a self-energy has its lattice's symmetry, and if not, in which site order it would."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from .._geometry.base import Geometry, SiteSymmetry
from .._linalg import strengths
from .._selfenergy.poles import Poles

_TOLERANCE = 0.03  # of the part of Sigma that is not a constant times the identity
_BINS = 24
_STEPS = 20_000  # of the search for another order


def symmetry_doubts(sectors: Sequence[Any], geometry: Geometry) -> list[str]:
    """A warning if `sectors` change under an operation that keeps the lattice and the cluster."""
    symmetry = geometry._site_symmetry()
    if symmetry is None or len(symmetry.permutations) < 2:
        return []
    values = _pair_values(sectors, geometry)
    if (violation := _violation(values, symmetry.permutations)) <= _TOLERANCE:
        return []
    place, places = geometry._site_words
    found = f"the self-energy lacks the lattice's symmetry by {violation:.0%} in this {place} order"
    order = _better_order(values, symmetry)
    if order is None:
        return [
            f"{found}, and no other order was found to have it; check `blocks` and `basis`, unless "
            f"the state itself breaks the symmetry ({symmetry.if_broken})"
        ]
    listed = [tuple(point) for point in symmetry.points[order].round(6).tolist()]
    return [
        f"{found}, but has it with `{symmetry.argument}={listed}`; check in which order the solver "
        f"numbers its {places}"
    ]


def _pair_values(sectors: Sequence[Any], geometry: Geometry) -> np.ndarray:
    """A short vector for each pair of sites or patches, (n, n, length), of norm 1 in all."""
    m = geometry.lattice.n_orbitals
    samples = np.stack(_shared_samples(sectors))
    if len(samples) > 1:
        pairs = np.einsum("pq,pzab->pqzab", np.eye(len(samples)), samples)
    else:
        n = samples.shape[-1] // m
        pairs = samples[0].reshape(-1, m, n, m, n).transpose(2, 4, 0, 1, 3)
    # An operation may change the sign of an orbital, or of a superconducting gap.
    pairs = np.where(np.eye(m, dtype=bool), pairs, np.abs(pairs))
    on_site = np.einsum("ppzab->ab", pairs) / (len(pairs) * pairs.shape[2])
    varying = pairs - np.einsum("pq,ab->pqab", np.eye(len(pairs)), on_site)[:, :, None]
    size = np.linalg.norm(varying) + 1e-6 * np.linalg.norm(pairs)
    return varying.reshape(len(pairs), len(pairs), -1) / (size or 1)


def _shared_samples(sectors: Sequence[Any]) -> list[np.ndarray]:
    """A few smooth values of each sector, at frequencies that all share."""
    if not isinstance(sectors[0], Poles):
        parts = [np.array_split(sector.data, min(_BINS, len(sector.data))) for sector in sectors]
        return [np.stack([part.mean(axis=0) for part in sector]) for sector in parts]
    energies = np.concatenate([sector.energies for sector in sectors])
    weights = np.concatenate([strengths(sector.couplings) for sector in sectors])
    if not weights.any():
        return [sector.static[None] for sector in sectors]
    center = np.average(energies, weights=weights)
    width = np.sqrt(np.average((energies - center) ** 2, weights=weights) + weights.max())
    return [sector(center + width * (np.linspace(-3, 3, _BINS) + 0.2j)) for sector in sectors]


def _violation(values: np.ndarray, permutations: np.ndarray) -> float:
    return max(float(np.linalg.norm(values[np.ix_(p, p)] - values)) for p in permutations)


def _better_order(values: np.ndarray, symmetry: SiteSymmetry) -> np.ndarray | None:
    """The point of each row in an order with the symmetry, and the shortest strong bonds."""
    n = len(values)
    codes = symmetry.permutations[:, :, None] * n + symmetry.permutations[:, None, :]
    steps = islice(_placements(values, codes.min(axis=0), [], {}), _STEPS)
    whole = (np.array(rows) for rows in steps if len(rows) == n)
    candidates = [
        rows
        for rows in islice(whole, 1000)
        if _violation(values[np.ix_(rows, rows)], symmetry.permutations) <= _TOLERANCE
    ]
    if not candidates:
        return None
    strength = np.linalg.norm(values, axis=-1) ** 2
    best = min(
        candidates,
        key=lambda rows: round((strength[np.ix_(rows, rows)] * symmetry.distances).sum(), 6),
    )
    return np.argsort(best)


def _placements(
    values: np.ndarray, kinds: np.ndarray, rows: list[int], seen: dict[int, np.ndarray]
) -> Iterator[list[int]]:
    """Put rows on the points one by one, such that equivalent pairs of points get equal values."""
    point = len(rows)
    for row in sorted(set(range(len(values))) - set(rows)):
        placed, known = [*rows, row], dict(seen)
        differences = (
            known.setdefault(kinds[other, point], values[at, row]) - values[at, row]
            for other, at in enumerate(placed)
        )
        if all(np.linalg.norm(difference) <= _TOLERANCE / 2 for difference in differences):
            yield placed
            yield from _placements(values, kinds, placed, known)
        else:
            yield rows  # a dead end counts as a step too
