"""Real functions of k and frequency: at given momenta, along a path, and over a plane."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, finite_array, one_of, suggestion, warn
from .._limits import values_within_memory
from .._linalg import inverse
from .._schemes.model import Model
from .._schemes.solution import Solution
from .._selfenergy.frequencies import Frequencies
from .plane import Plane
from .points import Zone

QUANTITIES = ("spectral", "self_energy", "cumulant", "re_green", "re_self_energy")
UNDAMPED = (
    "part of the spectrum has no width on this grid, because eta and Im Sigma both vanish there, "
    "so A misses or overstates it; give `interpolate` a small `broadening`"
)

#: The default number of points along the side of a map.
MAP_SIZE = 301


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


def chosen_orbitals(model: Model, orbitals: Any) -> np.ndarray:
    """The indices that numbers or names stand for; by default all but Nambu's holes."""
    if orbitals is None:
        return np.flatnonzero(model.charges > 0)
    names, found = model.lattice.orbital_names, []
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


def on_real_axis(solution: Solution) -> Solution:
    """`solution`, unless its frequencies are complex."""
    if not solution.frequencies.real:
        raise InputError(
            "a spectrum needs real frequencies, and this result's are complex; go back with "
            "`result.at(w)`, or continue a Matsubara self-energy analytically first"
        )
    return solution


def at_frequency(solution: Solution, w: Any) -> Solution:
    """`solution` at the one frequency `w`."""
    frequencies = Frequencies.points(w)
    if len(frequencies.w) != 1:
        raise InputError(f"`w` holds {len(frequencies.w)} frequencies; give one")
    return solution.at(frequencies)


def cumulant(model: Model, k: np.ndarray) -> np.ndarray:
    """``M = [z + mu - Sigma_k]^-1``, (n_k, n_z, M, M)."""
    m = model.lattice.n_orbitals
    values = _empty((len(k), len(model.z), m, m), complex)
    for batch in model.batches(len(k)):
        values[batch] = inverse(model.shifted_z(model.charges) - model.self_energy(k[batch]))
    return values


def evaluate(
    model: Model, k: np.ndarray, quantity: str, orbitals: Any, summed: bool = True
) -> np.ndarray:
    """The diagonal of `quantity` at `orbitals`, (n_k, n_z, n_orbitals), or its sum."""
    quantity = one_of(quantity, "quantity", QUANTITIES)
    index = chosen_orbitals(model, orbitals)
    values = _empty((len(k), len(model.z), 1 if summed else len(index)), float)
    for batch in model.batches(len(k)):
        diagonal = _elements(model, k[batch], quantity)[..., index, index]
        values[batch] = diagonal.sum(axis=-1, keepdims=True) if summed else diagonal
    return values[..., 0] if summed else values


def is_causal(model: Model, k: np.ndarray) -> np.ndarray:
    """Whether Im Sigma_k has no eigenvalue of the wrong sign beyond rounding, (n_k, n_z)."""
    causal = np.ones((len(k), len(model.z)), dtype=bool)
    for batch in model.batches(0 if model.causal else len(k)):
        causal[batch] = model.largest_im_sigma(k[batch])[1]
    return causal


def along_path(solution: Solution, points: Any, quantity: str, orbitals: Any, n_k: int) -> Cut:
    """`quantity` along the path through `points`."""
    path, model = Zone.of(solution.problem).path(points, n_k), solution.model
    values = evaluate(model, path.k, quantity, orbitals)
    _check_width(solution, path.k, quantity, values)
    return Cut(*path, solution.frequencies.w, values, is_causal(model, path.k))


def plane_through(solution: Solution, center: Any, normal: Any) -> Plane:
    """The plane through the point `center`."""
    return Zone.of(solution.problem).plane(center, normal)


def over_plane(
    solution: Solution, plane: Plane, quantity: str, orbitals: Any, n_k: int, quadrant: bool
) -> ZoneMap:
    """`quantity` over `plane`, for a solution at one frequency."""
    x, y, k = plane.grid(n_k, quadrant)
    flat, model = k.reshape(-1, k.shape[-1]), solution.model
    values, causal = evaluate(model, flat, quantity, orbitals), is_causal(model, flat)
    _check_width(solution, flat, quantity, values)
    return ZoneMap(x, y, k, plane.outline, *(q.reshape(k.shape[:2]) for q in (values, causal)))


def _check_width(solution: Solution, k: np.ndarray, quantity: str, values: np.ndarray) -> None:
    """Warn if a real G leaps through a pole between neighbours in `k`: A has a delta peak there."""
    model, scale = solution.model, solution.problem.energy_scale
    if model.z.imag.all() or one_of(quantity, "quantity", QUANTITIES) != "spectral":
        return
    w = solution.frequencies.w
    # A peak holds at most one state an orbital, so this height means it is narrower than a step.
    step = np.abs(np.gradient(w.real)) if len(w) > 1 else 0.0
    if (values * step > 0.5 * model.lattice.n_orbitals).any():
        warn(UNDAMPED)
        return
    empty = np.abs(values) * scale < 1e-6
    if empty.any():
        real = evaluate(model, k, "re_green", None) * scale
        sign = np.sign(real) * (empty & (np.abs(real) > 5))
        if (sign[1:] * sign[:-1] < 0).any():
            warn(UNDAMPED)


def _elements(model: Model, k: np.ndarray, quantity: str) -> np.ndarray:
    """Matrices whose diagonal is `quantity`."""
    if quantity == "spectral":
        return -model.green(k).imag / np.pi
    if quantity == "re_green":
        return model.green(k).real
    if quantity == "cumulant":
        return -cumulant(model, k).imag / np.pi
    sigma = model.self_energy(k)
    return -sigma.imag if quantity == "self_energy" else sigma.real


def _empty(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    values_within_memory(shape[0], shape[1], prod(shape[2:]))
    return np.empty(shape, dtype)
