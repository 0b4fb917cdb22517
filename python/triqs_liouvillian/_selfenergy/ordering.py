"""Signs that a self-energy is numbered, or its orbitals placed, otherwise than its geometry says.

`samples` are a few values of each sector, (n_sectors, n, d, d).
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice

import numpy as np
import scipy

from .._base.errors import InputError, Message
from .._base.limits import PRINTED, ROUNDING, TYPED
from .._base.linalg import dagger, hermitian_part, norm
from .._geometry.cluster import (
    ASYMMETRY,
    INDICES,
    Geometry,
    Harmonics,
    SiteSymmetry,
    interpolant,
    row_order,
)
from .._geometry.positions import GENERIC, SAME_SITE, are_special, balanced_positions, tidied
from .._geometry.symmetry import identity_in, point_group

_STEPS = 20_000  # of the search for another order
#: Another reading must fit so many times better. Chance does not give that, and noise allows it.
_CLEARLY = 8
_VISIBLE = 0.01  # of the hopping: bands that differ by more between equivalent k show it in a plot
_FORMULAS = dict(
    zip(INDICES, ["site + n_sites * orbital", "orbital + n_orbitals * site"], strict=True)
)


def index_doubts(values: np.ndarray, lift: np.ndarray, geometry: Geometry) -> list[str]:
    """A warning if `values` (n, size, size) fit the lattice only with the other `index`.

    `lift` takes the self-energy's orbitals, on all sites, to those of the lattice.
    """
    n, size = geometry._n_places, values.shape[-1]
    if "index" not in geometry._arguments():
        return []

    def misfit(index: str) -> float:
        rows = row_order(index, n, size)
        whole = lift @ values[:, rows[:, None], rows] @ lift.T
        try:
            bases = geometry._sector_bases(whole, [])[:, None]
        except InputError:
            return np.inf
        symmetry, mixing = geometry._site_symmetry(), _mixing(whole, geometry)
        if symmetry is None:
            return mixing
        pairs = _pair_values(bases @ whole @ dagger(bases), geometry)
        return max(mixing, _violation(pairs, symmetry.permutations))

    (other,) = set(INDICES) - {geometry._index}
    if (own := misfit(geometry._index)) <= ASYMMETRY or _CLEARLY * misfit(other) >= min(own, 1):
        return []
    found = f"read with the index {_FORMULAS[geometry._index]}, the self-energy"
    fits = f"but fits as {_FORMULAS[other]}"
    cure = "pass $index if the solver numbers its rows so"
    if np.isinf(own):
        raise InputError(f"{found} couples different patches, {fits}", cure, index=other)
    cause = f"{found} breaks the lattice's symmetry or mixes orbitals that H(k) does not, {fits}"
    return [Message(cause, cure, index=other)]


def _mixing(values: np.ndarray, geometry: Geometry) -> float:
    """The share of `values` (n, size, size) between orbitals that no path of hoppings joins."""
    lattice, n = geometry._given_lattice, geometry._n_places
    hops = sum(map(np.abs, lattice.hoppings.values()), np.zeros((lattice.n_orbitals,) * 2))
    between = hops - np.diag(np.diag(hops))
    _, group = scipy.sparse.csgraph.connected_components(
        between > TYPED * between.max() + PRINTED * hops.max()
    )
    # Pairing may join any particle to any hole.
    apart = np.kron(np.eye(1 + geometry._nambu), np.kron(group[:, None] != group, np.ones((n, n))))
    varying = values - np.eye(len(apart)) * values.mean(axis=0)  # without the Hartree term
    size = np.linalg.norm(varying) + PRINTED * np.linalg.norm(values)
    return float(np.linalg.norm(values * apart) / (size or 1))


def position_doubts(samples: np.ndarray, geometry: Geometry) -> list[str]:
    """A warning if the hoppings put the orbitals elsewhere, and that matters to the result."""
    given, own = geometry._given_lattice, geometry._used_positions
    if own is None or given.n_orbitals == 1:
        return []
    balanced = balanced_positions(given, own)
    if np.abs(balanced - own).max() <= SAME_SITE:
        return []
    lattice, group = geometry.lattice, point_group(geometry.lattice.units)
    k = (GENERIC[:, : lattice.ndim] @ group.swapaxes(1, 2)).reshape(-1, lattice.ndim)
    h = lattice.fourier(k)[:, None]
    # Both parts of Sigma, each as large as the hopping, stand in for its effect on the bands.
    parts = hermitian_part(np.concatenate([samples, 1j * samples], axis=1))
    level = np.einsum("szaa->za", parts).mean(axis=1) / len(parts)
    parts = parts - level[:, None, None] * np.eye(parts.shape[-1])
    hopping = max((np.abs(t).max() for r, t in lattice.hoppings.items() if any(r)), default=0)
    if not hopping or np.abs(parts).max() <= ROUNDING * np.abs(samples).max():
        return []
    parts = parts * hopping / np.abs(parts).max()

    def bands(harmonics: Harmonics) -> np.ndarray:
        levels = np.linalg.eigvalsh(h + interpolant(harmonics, parts)(k))
        return levels.reshape(len(group), -1) / hopping

    def asymmetry(levels: np.ndarray) -> np.ndarray:
        return np.abs(levels - levels[identity_in(group)]).max(axis=1)

    found, missing = bands(geometry._harmonics("smooth")), not tidied(own).any()
    apart = missing and are_special(balanced)
    # Orbitals that turn into each other, as p_x and p_y do, balance only near their atom.
    for trial in (balanced, np.rint((balanced - own[0]) * 6) / 6 + own[0]):
        if not apart and asymmetry(found).max() <= _VISIBLE:
            continue
        if (harmonics := geometry._smooth_with(trial)) is None:
            break
        better = bands(harmonics)
        if (asymmetry(found) > np.maximum(_VISIBLE, _CLEARLY * asymmetry(better))).any():
            fault = "lacks a symmetry of the lattice's bands"
        elif apart and np.abs(better - found).max() > _VISIBLE:
            fault = "depends on the choice of unit cell"
        else:
            continue
        reason = "are missing" if missing else "do not fit the hoppings"
        cause = f"the result {fault}, because the orbitals' positions {reason}"
        cure = "give the lattice its `orbital_positions`, or the cluster $positions"
        return [Message(cause, cure, positions=_as_typed(trial.round(6) + 0.0))]
    return []


def order_doubts(samples: np.ndarray, geometry: Geometry) -> list[str]:
    """A warning if `samples` change under an operation that keeps the lattice and the cluster."""
    symmetry = geometry._site_symmetry()
    if symmetry is None or len(symmetry.permutations) < 2:
        return []
    values = _pair_values(samples, geometry)
    if (violation := _violation(values, symmetry.permutations)) <= ASYMMETRY:
        return []
    place, places = geometry._site_words
    found = f"the self-energy lacks the lattice's symmetry by {violation:.0%} in this {place} order"
    order = _better_order(values, symmetry)
    if order is None:
        return [
            f"{found}, and no other order was found to have it; check `blocks` and `basis`, unless "
            f"the state itself breaks the symmetry ({symmetry.if_broken})"
        ]
    listed = _as_typed(symmetry.points[..., order, :].round(6))
    cure = f"check in which order the solver numbers its {places}"
    cause = f"{found}, but has it with ${symmetry.argument}"
    return [Message(cause, cure, **{symmetry.argument: listed})]


def _as_typed(points: np.ndarray) -> list[object]:
    return [tuple(row.tolist()) if row.ndim == 1 else _as_typed(row) for row in points]


def _pair_values(samples: np.ndarray, geometry: Geometry) -> np.ndarray:
    """A short vector for each pair of sites or patches, (n, n, length), of norm 1 in all.

    A constant times the identity is left out, since it fits any order.
    """
    m = samples.shape[-1] // geometry._n_sites
    if len(samples) > 1:
        pairs = np.einsum("pq,pzab->pqzab", np.eye(len(samples)), samples)
    else:
        n = samples.shape[-1] // m
        pairs = samples[0].reshape(-1, m, n, m, n).transpose(2, 4, 0, 1, 3)
    # An operation may change the sign of an orbital, or of a superconducting gap.
    pairs = np.where(np.eye(m, dtype=bool), pairs, np.abs(pairs))
    on_site = np.einsum("ppzab->ab", pairs) / (len(pairs) * pairs.shape[2])
    varying = pairs - np.einsum("pq,ab->pqab", np.eye(len(pairs)), on_site)[:, :, None]
    size = np.linalg.norm(varying) + PRINTED * np.linalg.norm(pairs)
    return varying.reshape(len(pairs), len(pairs), -1) / (size or 1)


def _violation(values: np.ndarray, permutations: np.ndarray) -> float:
    return max(float(np.linalg.norm(values[np.ix_(p, p)] - values)) for p in permutations)


def _better_order(values: np.ndarray, symmetry: SiteSymmetry) -> np.ndarray | None:
    """The point of each row in an order with the symmetry, and the shortest strong bonds."""
    n = len(values)
    codes = symmetry.permutations[:, :, None] * n + symmetry.permutations[:, None, :]
    by_pair = np.ascontiguousarray(values).reshape(n * n, 1, -1)
    alike = cache(lambda pair: (norm(by_pair - by_pair[pair]) <= ASYMMETRY / 2).tolist())
    steps = islice(_placements(alike, codes.min(axis=0).tolist(), [], {}), _STEPS)
    whole = (np.array(rows) for rows in steps if len(rows) == n)
    candidates = [
        rows
        for rows in islice(whole, 1000)
        if _violation(values[np.ix_(rows, rows)], symmetry.permutations) <= ASYMMETRY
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
    alike: Callable[[int], list[bool]],
    kinds: list[list[int]],
    rows: list[int],
    seen: dict[int, int],
) -> Iterator[list[int]]:
    """Put rows on the points one by one, such that equivalent pairs of points get `alike` values.

    A pair of rows is one number. `seen` holds the first pair that was put on each kind of pair.
    """
    point, n = len(rows), len(kinds)
    for row in sorted(set(range(n)) - set(rows)):
        placed, known = [*rows, row], dict(seen)
        pairs = ((kinds[other][point], at * n + row) for other, at in enumerate(placed))
        if all(alike(known.setdefault(kind, pair))[pair] for kind, pair in pairs):
            yield placed
            yield from _placements(alike, kinds, placed, known)
