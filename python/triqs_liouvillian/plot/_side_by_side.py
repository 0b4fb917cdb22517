"""Several results side by side, on one colour scale."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import numpy as np

from .. import _compare
from .._base.checks import one_of
from .._base.errors import InputError
from .._block_result import BlockResult
from .._observables.photoemission import Photoemission
from .._result import Result
from . import _canvas as canvas
from ._colors import add_colorbar, color_scale, is_signed
from ._curves import dos, draw_edc, edc, mdc, rays
from ._exact import Table
from ._images import draw_map, draw_path, path, zone_map
from ._keys import EXACT
from ._labels import Units

_VIEWS: dict[str, Callable[..., Any]] = {
    view.__name__: view for view in (path, zone_map, edc, mdc, dos, rays)
}
_COMMON = {"result", "scale", "energy_unit", "length_unit", "block", "ax"}


def schemes(
    result: Any,
    view: str = "path",
    *,
    schemes: Sequence[str] | None = None,
    exact: Any = None,
    quantity: str | Photoemission | None = None,
    points: Any = None,
    w: complex | None = None,
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    center: Any = None,
    normal: Sequence[int] | None = None,
    quadrant: bool | None = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    n_k: int | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The schemes side by side, on one colour scale, or as curves in one panel.

    Parameters
    ----------
    result : Result, BlockResult or Comparison
        From a result, the other schemes are made by `compare`.
    view : {"path", "zone_map", "edc", "mdc", "dos", "rays"}
        The kind of figure. It takes those of the further arguments that its own function has.
    schemes : list of str, optional
        By default, all that apply.
    exact : Result or tuple, optional
        A reference, drawn as the first panel or as a thick black curve. Give a result, such as
        that of a `LatticeFraction`, or a table ``(k, w, values)`` of shape (n_k, n_w), at the
        reduced momenta `k` and the frequencies `w`. A table serves the views "path" and "edc".
        It is not interpolated: each of its momenta on the path is one column of the panel.
    quantity, points, w, w_range, orbitals, center, normal, quadrant, scale, limits, cmap, n_k
        As for the function that `view` names.
    energy_unit, length_unit
        As for `zone_map`.
    ax : Axes or array of Axes, optional
        One for each scheme, or a single one for curves.
    """
    view, options = _checked(view, locals())
    if isinstance(result, _compare.Comparison):
        listed = [schemes] if isinstance(schemes, str) else schemes or result
        names = [one_of(name, "schemes", result) for name in listed]
        results = {name: canvas.one_block(result[name], block) for name in names}
    else:
        results = dict(_compare.compare(canvas.one_block(result, block), schemes=schemes))
    last, table = list(results.values())[-1], None
    if exact is not None and EXACT in results:
        raise InputError(f"the comparison has a result {EXACT!r} already; leave out `exact`")
    if isinstance(exact, Result | BlockResult):
        results = {EXACT: _reference(exact, block, last), **results}
    elif exact is not None:
        table = Table.checked(exact, last._block.zone)
        if isinstance(quantity, Photoemission):
            raise InputError(
                "a table of exact values is drawn as it is, without the Fermi function and the "
                "resolution of the other panels; give `exact` as a result, or leave out `quantity`"
            )
        if view not in ("path", "edc"):
            raise InputError(
                f"view {view!r} cannot show a table of exact values; use view 'path' or 'edc', or "
                "give `exact` as a result"
            )
    units = Units.of(last.cluster, energy_unit, length_unit)
    return _panels([results], table, view, options, scale, units, ax)


def scan(
    result: Any,
    view: str | None = None,
    *,
    tau: Sequence[float] = (3, 5, 7, 10),
    Lambda: Sequence[float] = (1.1, 1.2, 1.5, 2),
    omega_max: Sequence[float] = (),
    quantity: str | Photoemission | None = None,
    points: Any = None,
    w: complex | None = None,
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    center: Any = None,
    normal: Sequence[int] | None = None,
    quadrant: bool | None = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    n_k: int | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The Liouvillian result for several values of each parameter of `LogChain`, one a row.

    Parameters
    ----------
    view : str, optional
        As for `schemes`. The default is "zone_map", and "path" in 1D.
    tau, Lambda, omega_max
        As for `triqs_liouvillian.scan`.
    quantity, points, w, w_range, orbitals, center, normal, quadrant, scale, limits, cmap, n_k
        As for the function that `view` names.
    energy_unit, length_unit
        As for `zone_map`.
    ax : array of Axes, optional
        One for each value, or for curves one for each parameter.
    """
    result = canvas.one_block(result, block)
    view, options = _checked(view or ("zone_map" if result.lattice.ndim > 1 else "path"), locals())
    units = Units.of(result.cluster, energy_unit, length_unit)
    rows: dict[str, dict[str, Any]] = {}
    for name, one in _compare.scan(result, tau=tau, Lambda=Lambda, omega_max=omega_max).items():
        rows.setdefault(name.partition("=")[0], {})[name] = one
    return _panels(list(rows.values()), None, view, options, scale, units, ax)


def _reference(exact: Result | BlockResult, block: str | None, other: Result) -> Result:
    """The block of `exact` that goes with the result `other`."""
    one = canvas.one_block(exact, block if isinstance(exact, BlockResult) else None)
    ours, theirs = other.lattice.units, one.lattice.units
    if ours.shape != theirs.shape or not np.allclose(ours, theirs):
        raise InputError(
            f"`exact` has the lattice vectors {theirs.tolist()}, and the result {ours.tolist()}; "
            "give both on one lattice"
        )
    return one


def _checked(view: str, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The view, and those of the `arguments` that are options of a view and were given."""
    view, given = one_of(view, "view", _VIEWS), {}
    for name in sorted(arguments.keys() - _COMMON):
        takers = [other for other in _VIEWS if name in signature(_VIEWS[other]).parameters]
        if takers and arguments[name] is not None:
            if view not in takers:
                others = " or ".join(map(repr, takers))
                raise InputError(
                    f"view {view!r} takes no `{name}`; leave it out, or use view {others}"
                )
            given[name] = arguments[name]
    return view, given


def _panels(
    rows: list[dict[str, Any]],
    exact: Table | None,
    view: str,
    options: dict[str, Any],
    scale: str,
    units: Units,
    ax: Any,
) -> np.ndarray:
    if view in ("path", "zone_map"):
        return _images(rows, exact, view, options, scale, units, ax)
    axes = canvas.row_axes(ax, len(rows))
    options |= {"scale": scale, "energy_unit": units.energy}
    try:
        for one, row in zip(axes, rows, strict=True):
            if view == "edc":
                draw_edc(row, exact, one, **options)
            else:
                _VIEWS[view](_compare.Comparison(row), ax=one, **options)
    except InputError:
        if ax is None:
            from matplotlib import pyplot

            pyplot.close(axes[0].figure)
        raise
    return axes


def _images(
    rows: list[dict[str, Any]],
    exact: Table | None,
    view: str,
    options: dict[str, Any],
    scale: str,
    units: Units,
    ax: Any,
) -> np.ndarray:
    results = {name: one for row in rows for name, one in row.items()}
    last, quantity = list(results.values())[-1], options.get("quantity", "spectral")
    limits, cmap = options.pop("limits", None), options.pop("cmap", None)
    plane, quadrant = None, options.get("quadrant", False)
    if view == "path":
        w = canvas.frequencies(last, options.pop("w_range", None), quantity)
        found = {name: one.at(w).path(**options) for name, one in results.items()}
        if exact is not None:
            found = {EXACT: exact.within(w).along(next(iter(found.values()))), **found}
    else:
        found = {name: one.zone_map(**options) for name, one in results.items()}
        plane = last._block.zone.plane(options.get("center", "G"), options.get("normal"))
    causal = [data.values[data.causal] for data in found.values()]
    colors = color_scale(causal, is_signed(quantity), scale, limits, cmap)

    groups = [len(row) for row in rows] if exact is None else [len(found)]
    axes = canvas.panel_axes(ax, groups, canvas.zone_aspect(plane, quadrant) if plane else None)
    for one, data in zip(axes, found.values(), strict=True):
        if plane is None:
            draw_path(one, data, colors, units)
            one.set_ylim(w[0], w[-1])
        else:
            values = np.ma.array(data.values, mask=~data.causal)
            draw_map(one, plane, quadrant, values, colors, units)
    canvas.finish_panels(axes, [units.title(name) for name in found], new=ax is None)
    add_colorbar(axes, colors, units.quantity(quantity, options.get("w", 0.0) if plane else None))
    return axes
