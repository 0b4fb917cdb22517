"""From what a solver returned to the sectors of a geometry: blocks, basis and orbitals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, finite_array, suggestion
from .._geometry.base import Geometry
from .._linalg import dagger
from .._selfenergy.fraction import ContinuedFraction
from .._selfenergy.poles import Poles, as_static
from .._selfenergy.sampled import Sampled, Tabulated
from .triqs_objects import blocks_of, from_gf, is_gf

Function = Tabulated | Poles


def grouped(sigma: Any, blocks: Any) -> dict[str, Any] | None:
    """What goes into each block of the result; None if `sigma` is a single self-energy."""
    given = dict(sigma) if isinstance(sigma, Mapping) else blocks_of(sigma)
    if given is None:
        if blocks is not None:
            raise InputError("`blocks` joins blocks by name, but `sigma` has none; leave it out")
        return None
    given = {str(name): block for name, block in given.items()}
    if not given:
        raise InputError("`sigma` has no blocks")
    if blocks is None:
        return given
    if not isinstance(blocks, Mapping) or not blocks:
        raise InputError(
            "`blocks` must map each name in the result to the solver's blocks that make it up, "
            f"such as {{'up': {list(given)[:2]}}}"
        )
    groups = {}
    for name, members in blocks.items():
        members = members if isinstance(members, list | tuple) else [members]
        for member in members:
            if str(member) not in given:
                raise InputError(
                    f"`blocks` names {member!r}, which `sigma` lacks; {suggestion(member, given)}"
                )
        groups[str(name)] = [given[str(member)] for member in members]
    return groups


def sectors_of(
    sigma: Any,
    geometry: Geometry,
    basis: ArrayLike | None,
    orbitals: ArrayLike | None,
    double_counting: ArrayLike | None,
    included_eta: float,
    doubts: list[str],
) -> list[Any]:
    """One function a sector, from one function or from a list to join along the diagonal."""
    parts = _alike(
        [_function(part) for part in (sigma if isinstance(sigma, list | tuple) else [sigma])]
    )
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

    whole = parts[0] if len(parts) == 1 else type(parts[0])._joined(parts)
    if basis is not None:
        whole = whole._rotated(_checked_basis(basis, whole.size))
    if whole.size != n * m:
        raise InputError(_size_mismatch(whole.size, n, m, geometry))
    if shift.any():
        whole = whole._plus(np.kron(shift, np.eye(n)))
    if orbitals is not None:
        whole = whole._rotated(np.kron(embedding, np.eye(n)))
    bases = geometry._sector_bases(whole._samples(), doubts)
    return [whole if np.array_equal(u, np.eye(whole.size)) else whole._rotated(u) for u in bases]


def embedded(static: np.ndarray, geometry: Geometry, orbitals: ArrayLike | None) -> np.ndarray:
    """A static part that is given like the self-energy, over all orbitals of the lattice."""
    embedding = _embedding(orbitals, geometry._orbitals_per_site)
    n, m = geometry._n_places, embedding.shape[1]
    if static.size == 1:
        static = np.kron(_on_site(static.reshape(()), embedding, geometry, "static"), np.eye(n))
    if static.ndim == 3 and static.shape[1:] == (m, m):
        return np.asarray(embedding @ static @ embedding.T)
    if static.shape == (n * m, n * m):
        lift = np.kron(embedding, np.eye(n))
        return np.asarray(lift @ static @ lift.T)
    return static


def _function(value: Any) -> Function:
    if is_gf(value):
        return from_gf(value)
    if not isinstance(value, Function):
        raise InputError(
            f"a self-energy must be a TRIQS Gf or BlockGf, Sampled, Matsubara or Poles, not "
            f"{type(value).__name__}; wrap arrays as `Sampled(w, data)`"
        )
    return value


def _alike(parts: Sequence[Any]) -> list[Any]:
    """`parts` as one class, refused unless they are of one kind and share their frequencies."""
    if not parts:
        raise InputError("the list of blocks to join is empty")
    first = parts[0]
    if all(isinstance(part, Poles) for part in parts):
        depths = {len(part.e) if isinstance(part, ContinuedFraction) else None for part in parts}
        if len(depths) == 1:
            return list(parts)
        return [Poles(p.energies, p.couplings, p.static, error=p.error) for p in parts]
    for part in parts[1:]:
        if type(part) is not type(first):
            raise InputError(f"cannot join {first!r} with {part!r}; bring them to one form")
        step = np.abs(np.diff(first.w, append=2 * first.w[-1] - first.w[0]))
        if len(part.w) != len(first.w) or (np.abs(part.w - first.w) > 1e-6 * step).any():
            raise InputError(
                f"blocks to be joined have different frequencies: {len(first.w)} from "
                f"{first.w[0]:g} to {first.w[-1]:g}, and {len(part.w)} from {part.w[0]:g} to "
                f"{part.w[-1]:g}; put them on one mesh"
            )
    return [first._with_data(part.data) for part in parts]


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
            "check `basis`, or join blocks with `blocks=`"
        )
    error = np.abs(dagger(u) @ u - np.eye(size)).max()
    if error > 1e-3:
        raise InputError(
            f"`basis` is not unitary: U^+ U differs from 1 by {error:.3g}; "
            "its columns must be orthonormal"
        )
    left, _, right = np.linalg.svd(u, full_matrices=False)
    return u if error < 1e-14 else left @ right  # restores digits that a typed matrix lacks


def _size_mismatch(size: int, n: int, m: int, geometry: Geometry) -> str:
    places = geometry._site_words[n != 1]
    cures = ["check `supercell`" if geometry._site_words[0] == "site" else f"check the {places}"]
    if size < n * m:
        cures.append("join blocks with `blocks=`")
    if size < n * m and size % n == 0:
        cures.append("name the correlated orbitals with `orbitals=`")
    if size == 2 * n * m and not geometry._nambu:
        cures.append("pass `nambu=True` for a Nambu block")
    return (
        f"the self-energy is {size}x{size}, but {n} {places} with {m} orbital{'s' * (m != 1)} "
        f"need{'s' * (n == 1)} {n * m}x{n * m}; {', or '.join(cures)}"
    )
