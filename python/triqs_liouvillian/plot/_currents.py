"""Figures of transport: the optical conductivity, and the dc coefficients against temperature."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._base.checks import one_of
from .._base.errors import InputError
from .._base.limits import EXACT
from . import _canvas as canvas
from ._curves import scale_curves
from ._keys import curve_label, legend_on_top, line_styles
from ._labels import Units, as_typed
from ._sweep import Sweep, checked_omega, sweeps

#: The symbols of what `transport` draws.
COEFFICIENTS = {"resistivity": r"\rho", "hall_coefficient": r"R_\mathrm{H}", "thermopower": "S"}

_EQUAL = 3e-3  # the accuracy of a sum: elements that differ by less are one curve
_DASHES = [(), (4, 1.5), (1, 1), (5, 1.2, 1, 1.2), (2, 1), (7, 2)]
_MARKERS = "os^vDP"

#: For each name of a result, its sweep and the values of one quantity.
Found = dict[str, tuple[Sweep, np.ndarray]]


def conductivity(
    result: Any,
    omega: ArrayLike,
    beta: ArrayLike,
    *,
    components: str | Sequence[str] | None = None,
    kmesh: Any = None,
    degeneracy: int = 1,
    scale: str = "linear",
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The optical conductivity, `Result.conductivity`. The title says which blocks it sums.

    Parameters
    ----------
    result : Result, BlockResult, Comparison, or a list of results
        A list holds one result for each `beta`.
    omega : (n_omega,) array_like
        The photon's energies.
    beta : float or list of float
        The inverse temperatures, each of which gets its curves.
    components : str or list of str, optional
        Cartesian elements such as "xx" or "xy". The default is the diagonal, on which equal
        elements share one curve, and a direction in which nothing hops has none.
    kmesh
        As for `Result.conductivity`.
    degeneracy : int
        How many times each block counts: 2 makes both spins of one.
    scale, energy_unit, length_unit
        As for `zone_map`.
    block : str, optional
        The only block to count. The default is the sum of all.
    """
    named, omega = sweeps(result, beta, kmesh, degeneracy, block), checked_omega(omega)
    for sweep in named.values():
        check_options(sweep.geometry, components, scale)
        Units.of(sweep.geometry, energy_unit, length_unit)
    found = {name: (sweep, sweep.conductivity(omega)) for name, sweep in named.items()}
    return draw_conductivity(found, omega, components, scale, energy_unit, length_unit, ax)


def transport(
    result: Any,
    beta: ArrayLike,
    *,
    quantity: str | Sequence[str] = "resistivity",
    components: str | Sequence[str] | None = None,
    kmesh: Any = None,
    degeneracy: int = 1,
    scale: str = "linear",
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> Any:
    """The dc resistivity, Hall coefficient or thermopower against the temperature 1 / `beta`.

    With a single result, only the Fermi function changes. The scattering and mu stay as they are,
    which the title says. For the true dependence, give a list with one result for each `beta`.

    Parameters
    ----------
    result, beta
        As for `conductivity`.
    quantity : {"resistivity", "hall_coefficient", "thermopower"}, or a list of these
        A list gives a panel for each. The resistivity is the inverse of the dc conductivity
        tensor.
    components, kmesh, degeneracy, energy_unit, length_unit, block
        As for `conductivity`.
    scale : {"linear", "log"}
        That of the resistivity. The other two may change sign, and stay linear.
    """
    named, quantities = sweeps(result, beta, kmesh, degeneracy, block), coefficients(quantity)
    for sweep in named.values():
        check_options(sweep.geometry, components, scale)
        Units.of(sweep.geometry, energy_unit, length_unit)
    # The Hall coefficient first, since it is the likeliest to be refused.
    found = {
        one: {name: (sweep, getattr(sweep, one)()) for name, sweep in named.items()}
        for one in sorted(quantities)
    }
    panels = {one: found[one] for one in quantities}
    return draw_transport(panels, components, scale, energy_unit, length_unit, ax)


def draw_conductivity(
    found: Found,
    omega: np.ndarray,
    components: Any = None,
    scale: str = "linear",
    energy_unit: str | None = None,
    length_unit: str | None = None,
    ax: Any = None,
) -> Axes:
    """`conductivity` from its values (n_beta, n_omega, dimension, dimension)."""
    first = next(iter(found.values()))[0]
    units, ax = Units.of(first.geometry, energy_unit, length_unit), canvas.one_axes(ax)
    elements, several = _elements(found, components), len(first.beta) > 1
    heats = [units.temperature(1 / beta) for beta in first.beta]
    rows = list(product(found, range(len(heats))))
    styles, drawn = line_styles("" if several else name for name, _ in rows), []
    for (name, n), style in zip(rows, styles, strict=True):
        for number, (pairs, (a, b)) in enumerate(elements.items()):
            words = [units.title(name), heats[n] * several]
            words.append(_symbol(r"\sigma", pairs) * (len(elements) > 1))
            drawn.append(values := found[name][1][n, :, a, b])
            style = _line(ax, omega, values, words, style, number, len(elements), len(rows))
    ax.margins(x=0)
    scale_curves(ax, np.concatenate(drawn), canvas.is_log(scale), signed=False)
    symbol = _symbol(r"\sigma", *elements) if len(elements) == 1 else r"$\sigma$"
    ax.set_xlabel(units.label(r"\Omega"))
    ax.set_ylabel(_label(f"Re {symbol}", _unit("conductivity", first, units)))
    _title(ax, _note(found) + f"; {heats[0]}" * (not several))
    legend_on_top(ax)
    return ax


def draw_transport(
    panels: dict[str, Found],
    components: Any = None,
    scale: str = "linear",
    energy_unit: str | None = None,
    length_unit: str | None = None,
    ax: Any = None,
) -> Any:
    """`transport` from the values of each quantity."""
    axes, new = canvas.row_axes(ax, len(panels)), ax is None
    for one, (quantity, found) in zip(axes, panels.items(), strict=True):
        first = next(iter(found.values()))[0]
        units = Units.of(first.geometry, energy_unit, length_unit)
        _against_temperature(one, quantity, found, components, canvas.is_log(scale), units)
        if new and len(axes) > 1:
            one.figure.suptitle(_note(found), fontsize="small")
        else:
            _title(one, _note(found))
    if new and len(axes) > 1:  # the legends must know how narrow the labels leave the panels
        axes[0].figure.draw_without_rendering()
    for one in axes:
        legend_on_top(one)
    return axes if len(axes) > 1 else axes[0]


def coefficients(quantity: Any) -> list[str]:
    """The distinct `COEFFICIENTS` that one name, or a list of them, stands for."""
    listed = quantity if isinstance(quantity, list | tuple) and quantity else [quantity]
    return list(dict.fromkeys(one_of(one, "quantity", COEFFICIENTS) for one in listed))


def check_options(geometry: Any, components: Any = None, scale: str = "linear") -> None:
    """Refuse before the sums what could not be drawn after them."""
    canvas.is_log(scale)
    _pairs(components, geometry.lattice.ndim)


def _against_temperature(
    ax: Axes, quantity: str, found: Found, components: Any, log: bool, units: Units
) -> None:
    letter, drawn = COEFFICIENTS[quantity], []
    elements: dict[str, tuple[int, ...]] = {"": ()}
    if quantity != "hall_coefficient":
        elements = dict(_elements(found, components))
    for row, (name, style) in enumerate(zip(found, line_styles(found), strict=True)):
        sweep, values = found[name]
        order = np.argsort(-sweep.beta)
        for number, (pairs, index) in enumerate(elements.items()):
            words = [units.title(name), _symbol(letter, pairs) * (len(elements) > 1)]
            style |= {"marker": _MARKERS[(row + number) % len(_MARKERS)], "markersize": 3.5}
            drawn.append(y := values[(order, *index)])
            style = _line(
                ax, 1 / sweep.beta[order], y, words, style, number, len(elements), len(found)
            )
    finite = np.nan_to_num(np.concatenate(drawn), posinf=0, neginf=0)
    scale_curves(ax, finite, log and quantity == "resistivity", signed=False)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlim(left=0)
    ax.locator_params(axis="x", nbins=4)
    symbol = _symbol(letter, *elements) if len(elements) == 1 else f"${letter}$"
    ax.set_xlabel(units.label(r"k_\mathrm{B}T"))
    ax.set_ylabel(_label(symbol, _unit(quantity, sweep, units)))


def _line(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    words: list[str],
    style: dict[str, Any],
    number: int,
    n_elements: int,
    n_rows: int,
) -> dict[str, Any]:
    """Draw element `number` of a tensor, and return the style for the next.

    Dashes tell the elements apart, and colours the results, or the elements of a single one.
    """
    if n_elements > 1:
        style = style | {"dashes": _DASHES[number % len(_DASHES)]}
    (line,) = ax.plot(x, y, label=curve_label(", ".join(filter(None, words))), **style)
    return style | {"color": line.get_color()} if n_rows > 1 else style


def _pairs(components: Any, ndim: int) -> dict[str, tuple[int, int]]:
    known = {"xyz"[a] + "xyz"[b]: (a, b) for a, b in product(range(ndim), repeat=2)}
    if components is None:
        return {name: (a, b) for name, (a, b) in known.items() if a == b}
    listed = components if isinstance(components, list | tuple) and components else [components]
    return {name: known[name] for name in (one_of(one, "components", known) for one in listed)}


def _elements(found: Found, components: Any) -> dict[str, tuple[int, int]]:
    """The elements to draw. Those that are equal in all results are one, such as "xx yy"."""
    tensors = np.concatenate([v.reshape(-1, *v.shape[-2:]) for _, v in found.values()])
    largest = np.abs(tensors[np.isfinite(tensors)]).max(initial=0)
    groups: dict[tuple[int, int], list[str]] = {}
    for name, (a, b) in _pairs(components, tensors.shape[-1]).items():
        own = tensors[:, a, b]
        is_closed = not np.isfinite(own).any()
        if components is None and (is_closed or np.abs(own).max() < EXACT * largest):
            continue
        if is_closed:
            raise InputError(
                f"nothing hops along one direction, so the element {name!r} of the resistivity is "
                "infinite; leave it out of `components`"
            )
        equal = (p for p in groups if np.allclose(own, tensors[:, p[0], p[1]], _EQUAL, 0))
        groups.setdefault(next(equal, (a, b)), []).append(name)
    if not groups:
        raise InputError(
            "the current flows along none of the Cartesian axes alone, so the resistivity is "
            "infinite along each; turn the lattice's vectors, or draw the conductivity"
        )
    return {" ".join(names): pair for pair, names in groups.items()}


def _symbol(letter: str, pairs: str) -> str:
    return "$" + " = ".join(letter + f"_{{{p}}}" * bool(p) for p in pairs.split(" ")) + "$"


def _label(symbol: str, unit: str) -> str:
    """Three equal elements leave no room for the unit on their line."""
    return symbol + ("\n" if symbol.count("=") > 1 else " ") + f"({unit})"


def _unit(quantity: str, sweep: Sweep, units: Units) -> str:
    """The unit that e = hbar = k_B = 1 gives to `quantity`."""
    ndim = sweep.geometry.lattice.ndim
    if quantity == "thermopower":
        return r"$k_\mathrm{B}/e$"
    if quantity == "hall_coefficient":
        return f"{units.length_to(ndim)}$/e$"
    quantum, power = (r"$e^2/\hbar$", 2 - ndim)
    if quantity == "resistivity":
        quantum, power = r"$\hbar/e^2$", -power
    return f"{quantum} {'per' if power < 0 else '·'} {units.length_to(1)}" if power else quantum


def _note(found: Found) -> str:
    """What the curves count, and whether their self-energy ignores the temperature."""
    own = [sweep for sweep, _ in found.values()]
    words = " or ".join(dict.fromkeys(as_typed(sweep.counted) for sweep in own))
    return words + r"; $\Sigma$ and $\mu$ fixed" * any(sweep.is_frozen for sweep in own)


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="right", fontsize="small")
