"""Real functions of k and frequency: at given momenta, along paths and rays, over a plane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import finite_array, one_of, suggestion
from .._base.errors import InputError, warn
from .._base.limits import PRINTED
from .._base.linalg import inverse
from .._geometry.zone import Plane
from .._schemes.block import Block
from .._schemes.propagator import Propagator
from .._selfenergy.interface import Frequencies
from .photoemission import Photoemission, intensity
from .zone_sum import UNDAMPED

#: For each quantity that can be drawn, the matrices whose diagonal it is.
QUANTITIES: dict[str, Callable[[Propagator, np.ndarray], np.ndarray]] = {
    "spectral": lambda propagator, k: -propagator.green(k).imag / np.pi,
    "self_energy": lambda propagator, k: -propagator.self_energy(k).imag,
    "cumulant": lambda propagator, k: -cumulant(propagator, k).imag / np.pi,
    "re_green": lambda propagator, k: propagator.green(k).real,
    "re_self_energy": lambda propagator, k: propagator.self_energy(k).real,
}

#: The default number of points along the side of a map.
MAP_SIZE = 301

_SAMPLES = 257  # along each ray
_CANDIDATES = 4  # the highest sample need not belong to the highest peak, if that is narrow
_ZOOMS = 12  # each by a factor of three, which ends at 1e-8 of the ray


class Cut(NamedTuple):
    """A quantity along a path.

    `k` (n_k, dimension) lies at the Cartesian `distance` (n_k,) from the start, and the corners
    `labels` at the distances `ticks`. `values` is (n_k, n_w), or (n_k,) at a single frequency;
    `causal` is False where Im Sigma_k has a positive eigenvalue.
    """

    k: np.ndarray
    distance: np.ndarray
    ticks: np.ndarray
    labels: tuple[str, ...]
    w: np.ndarray
    values: np.ndarray
    causal: np.ndarray


class ZoneMap(NamedTuple):
    """A quantity on a Cartesian grid that covers the Wigner-Seitz cell with corners `outline`.

    `values` and `causal` are (len(y), len(x)), and `k` holds the reduced momentum of each point.
    """

    x: np.ndarray
    y: np.ndarray
    k: np.ndarray
    outline: np.ndarray
    values: np.ndarray
    causal: np.ndarray


def chosen_orbitals(propagator: Propagator, orbitals: Any) -> np.ndarray:
    """The indices that numbers or names stand for; by default all but Nambu's holes."""
    if orbitals is None:
        return np.flatnonzero(propagator.charges > 0)
    names, found = propagator.lattice.orbital_names, []
    several = np.iterable(orbitals) and not isinstance(orbitals, str)
    for orbital in orbitals if several else [orbitals]:
        if isinstance(orbital, str):
            if not orbital or orbital not in names:
                cure = suggestion(orbital, filter(None, names)) if any(names) else "give its index"
                raise InputError(f"`orbitals` names {orbital!r}, which the lattice lacks; {cure}")
            found += [index for index, name in enumerate(names) if name == orbital]
        else:
            found += finite_array(orbital, "orbitals", int).ravel().tolist()
    if not found or len(set(found)) < len(found) or not set(found) <= set(range(len(names))):
        raise InputError(
            f"`orbitals` is {orbitals!r}, but must list distinct ones from 0 to {len(names) - 1}"
        )
    return np.array(found)


def on_real_axis(block: Block) -> Block:
    """`block`, unless its frequencies are complex."""
    if not block.frequencies.real:
        raise InputError(
            "a spectrum needs real frequencies, and this result's are complex; go back with "
            "`result.at(w)`, or give `interpolate` a `continuation` to continue Matsubara data "
            "analytically"
        )
    return block


def at_frequency(block: Block, w: Any) -> Block:
    """`block` at the one frequency `w`."""
    frequencies = Frequencies.points(w)
    if len(frequencies.w) != 1:
        raise InputError(f"`w` holds {len(frequencies.w)} frequencies; give one")
    return block.at(frequencies)


def cumulant(propagator: Propagator, k: np.ndarray) -> np.ndarray:
    """``M = [z + mu - h - Sigma_k]^-1``, (n_k, n_z, M, M)."""
    return propagator.batched(
        lambda k: inverse(propagator.inverse_atom() - propagator.self_energy(k)), k
    )


def evaluate(
    propagator: Propagator, k: np.ndarray, quantity: str, orbitals: Any, summed: bool = True
) -> np.ndarray:
    """The diagonal of `quantity` at `orbitals`, (n_k, n_z, n_orbitals), or its sum."""
    elements = QUANTITIES[one_of(quantity, "quantity", QUANTITIES)]
    index = chosen_orbitals(propagator, orbitals)

    def diagonal(k: np.ndarray) -> np.ndarray:
        values = elements(propagator, k)[..., index, index]
        return values.sum(axis=-1) if summed else values

    return propagator.batched(diagonal, k)


def is_causal(propagator: Propagator, k: np.ndarray) -> np.ndarray:
    """Whether Im Sigma_k has no eigenvalue of the wrong sign beyond rounding, (n_k, n_z)."""
    if propagator.causal:
        return np.ones((len(k), len(propagator.z)), dtype=bool)
    return propagator.batched(lambda k: propagator.largest_im_sigma(k)[1], k)


def measured(
    block: Block, k: np.ndarray, quantity: Any, orbitals: Any, axes: np.ndarray | None = None
) -> np.ndarray:
    """`quantity` at `k`, (n_k, n_w). For photoemission, `axes` span the surface."""
    if isinstance(quantity, Photoemission):
        return intensity(block, k, quantity, chosen_orbitals(block.propagator, orbitals), axes)
    return evaluate(block.propagator, k, quantity, orbitals)


def along_path(block: Block, points: Any, quantity: Any, orbitals: Any, n_k: int) -> Cut:
    """`quantity` along the path through `points`."""
    path, propagator = block.zone.path(points, n_k), block.propagator
    values = measured(block, path.k, quantity, orbitals)
    _check_width(block, path.k, quantity, values)
    return Cut(*path, block.frequencies.w, values, is_causal(propagator, path.k))


def over_plane(
    block: Block, plane: Plane, quantity: Any, orbitals: Any, n_k: int, quadrant: bool
) -> ZoneMap:
    """`quantity` over `plane`, for a solution at one frequency."""
    x, y, k = plane.grid(n_k, quadrant)
    flat, propagator = k.reshape(-1, k.shape[-1]), block.propagator
    values = measured(block, flat, quantity, orbitals, plane.axes)
    causal = is_causal(propagator, flat)
    _check_width(block, flat, quantity, values)
    return ZoneMap(x, y, k, plane.outline, *(q.reshape(k.shape[:2]) for q in (values, causal)))


def _check_width(block: Block, k: np.ndarray, quantity: Any, values: np.ndarray) -> None:
    """Warn if a real G leaps through a pole between neighbours in `k`: A has a delta peak there."""
    propagator, scale = block.propagator, block.energy_scale
    if isinstance(quantity, Photoemission):
        if not (quantity.resolution or propagator.z.imag.all()):
            _check_width(block, k, "spectral", evaluate(propagator, k, "spectral", None))
        return
    if propagator.z.imag.all() or one_of(quantity, "quantity", QUANTITIES) != "spectral":
        return
    w = block.frequencies.w
    # A peak holds at most one state an orbital, so this height means it is narrower than a step.
    step = np.abs(np.gradient(w.real)) if len(w) > 1 else 0.0
    if (values * step > 0.5 * propagator.lattice.n_orbitals).any():
        warn(UNDAMPED)
        return
    empty = np.abs(values) * scale < PRINTED
    if empty.any():
        real = evaluate(propagator, k, "re_green", None) * scale
        sign = np.sign(real) * (empty & (np.abs(real) > 5))
        if (sign[1:] * sign[:-1] < 0).any():
            warn(UNDAMPED)


class RayMaxima(NamedTuple):
    """For each `angle` in degrees, the largest A as `values`, and the reduced `k` where it lies."""

    angle: np.ndarray
    k: np.ndarray
    values: np.ndarray


def default_center(block: Block) -> str:
    """The corner of a square or rectangular zone, round which hole sheets close; else Gamma."""
    return {"square": "M", "rectangular": "S"}.get(block.zone.kind, "Γ")


def ray_maxima(block: Block, center: Any, angles: Any, normal: Any, orbitals: Any) -> RayMaxima:
    """The maxima for a solution at one frequency."""
    plane = block.zone.plane(default_center(block) if center is None else center, normal)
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
        values = evaluate(block.propagator, k.reshape(-1, k.shape[-1]), "spectral", orbitals)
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
