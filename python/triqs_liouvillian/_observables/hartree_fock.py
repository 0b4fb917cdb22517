"""The Hartree-Fock term of a density-density interaction, on the interpolated lattice."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from .._base.checks import whole_number
from .._base.errors import InputError, warn
from .._base.limits import TYPED
from .._base.parallel import ALONE, Ranks
from .._geometry.lattice import Hoppings, Lattice, checked_hoppings, plane_waves
from .._schemes.block import Block
from .density import Occupation, spins_of
from .zone_sum import gathered

_TOLERANCE = 1e-8  # of the energy scale
_MAX_STEPS = 100  # Anderson mixing converges in a few tens, or not at all
_PLAUSIBLE = 0.25  # interpolation moves the filling, and so the Hartree term, by far less


def hartree_fock(
    blocks: Sequence[Block],
    interaction: Any,
    beta: float | None,
    degeneracy: int | None,
    kmesh: Any,
    ranks: Ranks = ALONE,
) -> list[Block]:
    """The blocks with their static parts replaced by the self-consistent term.

    ``Sigma_ab(R) = delta(R) delta_ab sum_cR' V_ac(R') n_c - V_ab(R) <c^+_b(R) c_a(0)>``, where n_c
    counts all blocks, and the expectation value belongs to the block itself.
    """
    _check(blocks)
    lattice = blocks[0].geometry.lattice
    steps, v = _interaction(interaction, lattice)
    if degeneracy is None:
        degeneracy = spins_of(blocks)
    spins = whole_number(degeneracy, "degeneracy", at_least=1)

    fillings = [Occupation(replace(block, static=None), beta) for block in blocks]
    k = fillings[0].mesh(kmesh)[:]
    waves, keys = plane_waves(k, steps), list(map(tuple, steps.tolist()))

    def series(values: Any) -> np.ndarray:
        """The Fourier coefficients (n_blocks, n_R, M, M) of `values` (n_blocks, n_k, M, M)."""
        return np.einsum("kr,skab->srab", waves.conj(), values, optimize=True) / len(k)

    # The double counting stays subtracted from whatever the interaction gives.
    taken_off = np.zeros((len(blocks), *v.shape), dtype=complex)
    for term, block in zip(taken_off, blocks, strict=True):
        term[0] = 0 if block.double_counting is None else block.double_counting

    def statics(terms: np.ndarray) -> list[Hoppings]:
        return [dict(zip(keys, term, strict=True)) for term in terms - taken_off]

    def updated(terms: np.ndarray) -> np.ndarray:
        """One iteration on the Fourier coefficients of the static parts."""
        changed = (f.changed(static=s) for f, s in zip(fillings, statics(terms), strict=True))
        n = series([gathered(f.propagator, f, k, ranks, "Hartree-Fock") for f in changed])
        new = -v * n
        new[:, 0] += np.diag(v.sum(axis=0) @ np.einsum("saa->a", n[:, 0]).real * spins)
        return np.asarray(ranks.leaders(new))

    start = series([block.cluster_static(k) for block in blocks]) + taken_off
    scale = max(blocks[0].energy_scale, np.abs(v).max())
    # At T = 0 the occupation of a mesh moves in steps, and no closer fixed point need exist.
    enough = np.abs(v).max() / len(k) ** 0.75 * (0.2 if fillings[0].beta is None else 0)
    terms = _fixed_point(updated, start, enough, scale)
    _compare_on_site(start[:, 0], terms[:, 0], np.abs(v).max())
    return [
        replace(block, static=checked_hoppings(static, lattice.ndim, "static")).rechecked()
        for block, static in zip(blocks, statics(terms), strict=True)
    ]


def _check(blocks: Sequence[Block]) -> None:
    first = blocks[0].geometry.lattice
    for block in blocks:
        lattice = block.geometry.lattice
        if block.geometry._nambu:
            raise InputError(
                "the Hartree-Fock loop has no pairing channel, and takes no Nambu block"
            )
        if block.unfold:
            raise InputError("run the Hartree-Fock loop on the enlarged cell, before `unfolded()`")
        if block.sectors[0]._static is None:
            raise InputError(
                "the static part of a Matsubara self-energy is not known, and cannot be replaced; "
                "use real frequencies or poles"
            )
        if lattice.n_orbitals != first.n_orbitals or not np.array_equal(lattice.units, first.units):
            raise InputError(
                "the Hartree-Fock loop needs blocks with one unit cell and its orbitals"
            )


def _interaction(interaction: Any, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The displacements, zero first, and V at each."""
    m, origin = lattice.n_orbitals, (0,) * lattice.ndim
    terms = {origin: np.zeros((m, m))} | checked_hoppings(interaction, lattice.ndim, "interaction")
    if any(matrix.shape != (m, m) or matrix.imag.any() for matrix in terms.values()):
        raise InputError(f"`interaction` must hold real {m}x{m} matrices, one row an orbital")
    return np.array(list(terms)), np.array(list(terms.values())).real


def _fixed_point(
    updated: Callable[[np.ndarray], np.ndarray], start: np.ndarray, enough: float, scale: float
) -> np.ndarray:
    """Anderson mixing until the terms move by less than `enough`, and a little further."""

    def residual(x: np.ndarray) -> np.ndarray:
        terms = x.view(complex).reshape(start.shape) * scale
        return (updated(terms) - terms).ravel().view(float) / scale

    def mixed(x: np.ndarray, tolerance: float, steps: int) -> Any:
        mixing = {"alpha": 0.4, "M": 4}
        options = {"fatol": tolerance, "maxiter": steps, "line_search": None, "jac_options": mixing}
        with warnings.catch_warnings():  # old steps become dependent as the mixing converges
            warnings.simplefilter("ignore", RuntimeWarning)
            return scipy.optimize.root(residual, x, method="anderson", options=options)

    found = mixed(start.ravel().view(float) / scale, max(enough / scale, _TOLERANCE), _MAX_STEPS)
    if not found.success:
        warn(
            f"the Hartree-Fock loop did not converge in {_MAX_STEPS} steps: the term still moves "
            f"by {scale * np.abs(found.fun).max():.2g}; give a finite `beta`, or a finer `kmesh`"
        )
    elif (closer := mixed(found.x, _TOLERANCE, 12)).success:
        found = closer
    return found.x.view(complex).reshape(start.shape) * scale


def _compare_on_site(old: np.ndarray, new: np.ndarray, strength: float) -> None:
    """A cluster that had the same interaction has about the same Hartree term."""
    before, after = (np.einsum("saa->sa", term).real for term in (old, new))
    worst = np.unravel_index(np.abs(after - before).argmax(), before.shape)
    if (
        np.abs(before).max() > TYPED * strength
        and abs(after - before)[worst] > _PLAUSIBLE * np.abs(before).max()
    ):
        warn(
            f"the on-site static term went from the cluster's {before[worst]:.3g} to "
            f"{after[worst]:.3g}; `interaction` must be all of it, U at R = 0 included, "
            "`degeneracy` must count the spins, and `mu` must not hold a Hartree shift"
        )
