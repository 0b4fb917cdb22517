"""From what a solver returned to the sectors of a geometry: basis, orbitals and site order."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError, Message
from .._base.limits import EPS, PRINTED, TYPED
from .._base.linalg import dagger
from .._geometry.cluster import ASYMMETRY, Geometry, SiteSymmetry
from .fraction import ContinuedFraction
from .matsubara import Matsubara
from .poles import Poles, as_static
from .sampled import Continuum, Sampled

#: The forms in which a result stores its self-energy.
FORMS = {form._kind: form for form in (Continuum, Matsubara, Poles, ContinuedFraction)}
_STEPS = 20_000  # of the search for another order


def sectors_of(
    parts: Sequence[Any],
    geometry: Geometry,
    basis: ArrayLike | None,
    orbitals: ArrayLike | None,
    double_counting: ArrayLike | None,
    included_eta: float,
    doubts: list[str],
) -> list[Any]:
    """One function a sector, from `parts` that are joined along the diagonal."""
    if not parts:
        raise InputError("the list of blocks to join is empty")
    parts = parts[0]._alike(parts)
    if included_eta:
        if not isinstance(parts[0], Sampled):
            raise InputError("`includes_eta` is for a self-energy sampled on real frequencies")
        parts = [part._plus(1j * included_eta * np.eye(part.size)) for part in parts]
    embedding = _embedding(orbitals, geometry._orbitals_per_site)
    n, m = geometry._n_places, embedding.shape[1]
    taken_off = 0 if double_counting is None else double_counting
    shift = -_on_site(taken_off, embedding, geometry, "double_counting")

    if basis is None and geometry._n_sectors == len(parts) > 1 and {p.size for p in parts} == {m}:
        if m == n and not geometry._nambu:
            doubts.append(
                f"with as many orbitals as {geometry._site_words[1]}, the blocks were read as one "
                f"a {geometry._site_words[0]}; if they are one an orbital, pass "
                f"`basis=numpy.eye({m * n})`"
            )
        parts = [part._plus(shift) for part in parts] if shift.any() else parts
        return parts if orbitals is None else [part._rotated(embedding) for part in parts]

    whole = parts[0] if len(parts) == 1 else parts[0]._joined(parts)
    if basis is not None:
        whole = whole._rotated(_checked_basis(basis, whole.size))
    if whole.size != n * m:
        raise _size_mismatch(whole.size, n, m, geometry)
    if shift.any():
        whole = whole._plus(np.kron(shift, np.eye(n)))
    if orbitals is not None:
        whole = whole._rotated(np.kron(embedding, np.eye(n)))
    bases = geometry._sector_bases(whole._samples(), doubts)
    return [whole if np.array_equal(u, np.eye(whole.size)) else whole._rotated(u) for u in bases]


def static_parts(static: np.ndarray, geometry: Geometry, orbitals: ArrayLike | None) -> list[Any]:
    """The static part of each sector, from one that is given like the self-energy."""
    embedding = _embedding(orbitals, geometry._orbitals_per_site)
    n, m = geometry._n_places, embedding.shape[1]
    if static.size == 1:
        static = np.kron(_on_site(static.reshape(()), embedding, geometry, "static"), np.eye(n))
    if static.ndim == 3 and static.shape[1:] == (m, m):
        static = embedding @ static @ embedding.T
    elif static.shape == (n * m, n * m):
        lift = np.kron(embedding, np.eye(n))
        static = lift @ static @ lift.T
    if static.ndim != 2 and len(static) == geometry._n_sectors:
        return [as_static(one, geometry._sector_size) for one in static]
    whole = as_static(static, geometry._n_sectors * geometry._sector_size)
    return [u @ whole @ dagger(u) for u in geometry._sector_bases(whole[None], [])]


def _embedding(orbitals: ArrayLike | None, n_orbitals: int) -> np.ndarray:
    if orbitals is None:
        return np.eye(n_orbitals)
    chosen = finite_array(orbitals, "orbitals", int).ravel().tolist()
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(n_orbitals)):
        raise InputError(
            f"`orbitals` is {chosen}, but must be distinct numbers from 0 to {n_orbitals - 1}"
        )
    return np.eye(n_orbitals)[:, chosen]


def _on_site(value: ArrayLike, embedding: np.ndarray, geometry: Geometry, name: str) -> np.ndarray:
    """A matrix over the self-energy's orbitals; holes see a number reversed."""
    given = finite_array(value, name, complex)
    charges = geometry._charges.reshape(len(embedding), -1)[:, 0] @ embedding
    return as_static(given * np.diag(charges) if given.ndim == 0 else given, len(charges), name)


def _checked_basis(basis: ArrayLike, size: int) -> np.ndarray:
    u = np.atleast_2d(finite_array(basis, "basis", complex))
    if u.ndim != 2 or u.shape[1] != size or len(u) < size:
        raise InputError(
            f"`basis` has shape {u.shape}, but the self-energy is {size}x{size}; "
            "check `basis`, or join blocks with $blocks",
            blocks=...,
        )
    error = np.abs(dagger(u) @ u - np.eye(size)).max()
    if error > TYPED:
        raise InputError(
            f"`basis` is not unitary: U^+ U differs from 1 by {error:.3g}; "
            "its columns must be orthonormal"
        )
    left, _, right = np.linalg.svd(u, full_matrices=False)
    return u if error < EPS else left @ right  # restores digits that a typed matrix lacks


def _size_mismatch(size: int, n: int, m: int, geometry: Geometry) -> InputError:
    places = geometry._site_words[n != 1]
    cures = ["check `supercell`" if geometry._site_words[0] == "site" else f"check the {places}"]
    if size < n * m:
        cures.append("join blocks with $blocks")
    if size < n * m and size % n == 0:
        cures.append("name the correlated orbitals with $orbitals")
    if size == 2 * n * m and not geometry._nambu:
        cures.append("pass $nambu for a Nambu block")
    return InputError(
        f"the self-energy is {size}x{size}, but {n} {places} with {m} orbital{'s' * (m != 1)} "
        f"need{'s' * (n == 1)} {n * m}x{n * m}; {', or '.join(cures)}",
        blocks=...,
        orbitals=...,
        nambu=True,
    )


def symmetry_doubts(sectors: Sequence[Any], geometry: Geometry) -> list[str]:
    """A warning if `sectors` change under an operation that keeps the lattice and the cluster."""
    symmetry = geometry._site_symmetry()
    if symmetry is None or len(symmetry.permutations) < 2:
        return []
    values = _pair_values(sectors, geometry)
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
    listed = [tuple(point) for point in symmetry.points[order].round(6).tolist()]
    cure = f"check in which order the solver numbers its {places}"
    cause = f"{found}, but has it with ${symmetry.argument}"
    return [Message(cause, cure, **{symmetry.argument: listed})]


def _pair_values(sectors: Sequence[Any], geometry: Geometry) -> np.ndarray:
    """A short vector for each pair of sites or patches, (n, n, length), of norm 1 in all.

    A constant times the identity is left out, since it fits any order.
    """
    m = geometry.lattice.n_orbitals
    samples = np.stack(sectors[0]._probes(sectors))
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
    steps = islice(_placements(values, codes.min(axis=0), [], {}), _STEPS)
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
        if all(np.linalg.norm(difference) <= ASYMMETRY / 2 for difference in differences):
            yield placed
            yield from _placements(values, kinds, placed, known)
        else:
            yield rows  # a dead end counts as a step too
