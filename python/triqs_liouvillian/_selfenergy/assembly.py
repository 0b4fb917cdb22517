"""From what a solver returned to the sectors of a geometry: basis, orbitals and site order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import finite_array, same_grid
from .._base.errors import InputError, Message
from .._base.limits import EPS, TYPED
from .._base.linalg import dagger
from .._geometry.cluster import INDICES, Geometry, row_order
from .fraction import ContinuedFraction
from .matsubara import Matsubara
from .ordering import index_doubts, order_doubts, position_doubts
from .poles import Poles, as_static
from .sampled import Continuum, Sampled

#: The forms in which a result stores its self-energy.
FORMS = {form._kind: form for form in (Continuum, Matsubara, Poles, ContinuedFraction)}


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
    embedding, halved = _embedding(orbitals, geometry)
    n, m = geometry._n_places, embedding.shape[1]
    taken_off = 0 if double_counting is None else double_counting
    shift = -_on_site(taken_off, embedding, halved, geometry, "double_counting")

    sizes = {part.size for part in parts}
    if basis is None and geometry._n_sectors == len(parts) > 1 and sizes in ({m}, {halved}):
        if m == n and not geometry._nambu and geometry._index == INDICES[0]:
            doubts.append(
                f"with as many orbitals as {geometry._site_words[1]}, the blocks were read as one "
                f"a {geometry._site_words[0]}; if they are one an orbital, pass "
                f"`basis=numpy.eye({m * n})`"
            )
        if sizes == {halved}:
            parts = [_with_holes(part, doubts) for part in parts]
        parts = [part._plus(shift) for part in parts] if shift.any() else parts
        return parts if orbitals is None else [part._rotated(embedding) for part in parts]

    whole = parts[0] if len(parts) == 1 else parts[0]._joined(parts)
    if basis is not None:
        whole = whole._rotated(_checked_basis(basis, whole.size))
    if whole.size not in (n * m, n * halved):
        raise _size_mismatch(whole.size, n, m, geometry)
    lift = np.kron(embedding, np.eye(n))
    if 1 < n < whole.size:
        doubts += index_doubts(whole._probes([whole])[0], lift[:, : whole.size], geometry)
    if geometry._index != INDICES[0]:
        whole = whole._rotated(np.eye(whole.size)[row_order(geometry._index, n, whole.size)])
    if whole.size < n * m:
        whole = _with_holes(whole, doubts)
    if shift.any():
        whole = whole._plus(np.kron(shift, np.eye(n)))
    if orbitals is not None:
        whole = whole._rotated(lift)
    bases = geometry._sector_bases(whole._samples(), doubts)
    return [whole if np.array_equal(u, np.eye(whole.size)) else whole._rotated(u) for u in bases]


def static_parts(static: np.ndarray, geometry: Geometry, orbitals: ArrayLike | None) -> list[Any]:
    """The static part of each sector, from one that is given like the self-energy."""
    embedding, halved = _embedding(orbitals, geometry)
    n, m = geometry._n_places, embedding.shape[1]
    if static.size == 1:
        local = _on_site(static.reshape(()), embedding, halved, geometry, "static")
        static = np.kron(embedding @ local @ embedding.T, np.eye(n))
    elif static.ndim == 3 and static.shape[1:] in ((m, m), (halved, halved)):
        static = np.array([_completed(one, m) for one in static])
        static = embedding @ static @ embedding.T
    elif static.ndim == 3 and len(static) == 1 == geometry._n_sectors:
        return static_parts(static[0], geometry, orbitals)
    elif static.shape in [(n * size,) * 2 for size in (m, halved, len(embedding))]:
        rows = row_order(geometry._index, n, len(static))
        static = static[rows[:, None], rows]
        if len(static) <= n * m:
            lift = np.kron(embedding, np.eye(n))
            static = lift @ _completed(static, n * m) @ lift.T
    if static.ndim != 2 and len(static) == geometry._n_sectors:
        return [as_static(one, geometry._sector_size) for one in static]
    whole = as_static(static, geometry._n_sectors * geometry._sector_size)
    return [u @ whole @ dagger(u) for u in geometry._sector_bases(whole[None], [])]


def _embedding(orbitals: ArrayLike | None, geometry: Geometry) -> tuple[np.ndarray, int]:
    """The self-energy's orbitals as columns, and how many were named if their holes were added.

    That number is -1, which fits no size, if none were.
    """
    n_orbitals, particles = geometry._orbitals_per_site, geometry._given_lattice.n_orbitals
    if orbitals is None:
        return np.eye(n_orbitals), -1
    chosen = finite_array(orbitals, "orbitals", int).ravel().tolist()
    if not chosen or len(set(chosen)) < len(chosen) or not set(chosen) <= set(range(n_orbitals)):
        raise InputError(
            f"`orbitals` is {chosen}, but must be distinct numbers from 0 to {n_orbitals - 1}"
        )
    if geometry._nambu and max(chosen) < particles:
        return np.eye(n_orbitals)[:, chosen + [a + particles for a in chosen]], len(chosen)
    return np.eye(n_orbitals)[:, chosen], -1


def _with_holes(normal: Any, doubts: list[str]) -> Any:
    """The Nambu self-energy of a state without pairing, whose holes have ``-Sigma(-z*)*``."""
    known = normal._frequencies
    if known is None:
        holes: Any = Poles(-normal.energies, normal.couplings.conj(), -normal.static.conj())
    elif len(normal.data) != len(known.w):  # moments ride along, and holes change each its own way
        raise InputError(
            "`moments` and `runs` cannot be carried from a normal block to its holes; give the "
            "whole Nambu block"
        )
    elif known.beta is not None:
        holes = normal._with_data(-normal.data.conj())
    else:
        w, data = normal.w, normal.data[::-1]
        if not same_grid(w, -w[::-1]):
            columns = [np.interp(-w, w, column) for column in normal.data.reshape(len(w), -1).T]
            data = np.transpose(columns).reshape(data.shape)
            doubt = (
                "the holes' self-energy was made from the normal block at -w, which this grid does "
                "not hold; use a grid that is symmetric about zero, or give the whole Nambu block"
            )
            doubts += [doubt] * (doubt not in doubts)
        holes = normal._with_data(-data.conj())
    parts = normal._alike([normal, holes])
    return parts[0]._joined(parts)


def _completed(static: np.ndarray, size: int) -> np.ndarray:
    """`static`, with the holes' part added if it has only half the `size`."""
    return static if len(static) == size else scipy.linalg.block_diag(static, -static.conj())


def _on_site(
    value: ArrayLike, embedding: np.ndarray, halved: int, geometry: Geometry, name: str
) -> np.ndarray:
    """A matrix over the self-energy's orbitals; holes see a number or a normal block reversed."""
    given = finite_array(value, name, complex)
    charges = geometry._charges.reshape(len(embedding), -1)[:, 0] @ embedding
    if given.size == halved**2 and halved > 0 and given.ndim:
        given = _completed(as_static(given, halved, name), len(charges))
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
    if size * size == n * m == geometry._n_sectors:
        cures.append("read a table with a column for each patch with $pattern")
    if size == 2 * n * m and not geometry._nambu:
        cures.append("pass $nambu for a Nambu block")
    return InputError(
        f"the self-energy is {size}x{size}, but {n} {places} with {m} orbital{'s' * (m != 1)} "
        f"need{'s' * (n == 1)} {n * m}x{n * m}; {', or '.join(cures)}",
        blocks=...,
        orbitals=...,
        pattern="diagonal",
        nambu=True,
    )


def symmetry_doubts(
    sectors: Sequence[Any], geometry: Geometry, earlier: Sequence[str] = ()
) -> list[str]:
    """Warnings if `sectors`, or their interpolation, lack a symmetry of the lattice.

    There are none if one of the `earlier` doubts has found the cause in `index`.
    """
    if any("index" in Message(doubt).settings for doubt in earlier):
        return []
    if "index" not in geometry._arguments():  # a Fourier series has no order to get wrong
        return []
    samples = np.stack(sectors[0]._probes(sectors))
    return order_doubts(samples, geometry) + position_doubts(samples, geometry)
