"""Several results side by side, on one colour scale."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import numpy as np

from .. import _compare
from .._base.checks import one_of
from .._base.errors import InputError
from . import _canvas as canvas
from ._canvas import add_colorbar, color_scale, is_signed
from ._curves import dos, edc, mdc, rays
from ._images import draw_map, draw_path, path, zone_map

_VIEWS: dict[str, Callable[..., Any]] = {
    view.__name__: view for view in (path, zone_map, edc, mdc, dos, rays)
}


def schemes(
    result: Any,
    view: str = "path",
    *,
    schemes: Sequence[str] | None = None,
    quantity: str | None = None,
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
    quantity, points, w, w_range, orbitals, center, normal, quadrant, scale, limits, cmap, n_k
        As for the function that `view` names.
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
    return _panels([results], view, options, scale, ax)


def scan(
    result: Any,
    view: str | None = None,
    *,
    tau: Sequence[float] = (3, 5, 7, 10),
    Lambda: Sequence[float] = (1.1, 1.2, 1.5, 2),
    omega_max: Sequence[float] = (),
    quantity: str | None = None,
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
    ax : array of Axes, optional
        One for each value, or for curves one for each parameter.
    """
    result = canvas.one_block(result, block)
    view, options = _checked(view or ("zone_map" if result.lattice.ndim > 1 else "path"), locals())
    rows: dict[str, dict[str, Any]] = {}
    for name, one in _compare.scan(result, tau=tau, Lambda=Lambda, omega_max=omega_max).items():
        rows.setdefault(name.partition("=")[0], {})[name] = one
    return _panels(list(rows.values()), view, options, scale, ax)


def _checked(view: str, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The view, and those of the `arguments` that are options of a view and were given."""
    view, given = one_of(view, "view", _VIEWS), {}
    for name in sorted(arguments.keys() - {"result", "scale", "block", "ax"}):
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
    rows: list[dict[str, Any]], view: str, options: dict[str, Any], scale: str, ax: Any
) -> np.ndarray:
    if view in ("path", "zone_map"):
        return _images(rows, view, options, scale, ax)
    width, height = canvas.WIDE
    axes = canvas.many_axes(ax, (1, len(rows)), (width * len(rows) ** 0.8, height)).ravel()
    for one, row in zip(axes, rows, strict=False):
        _VIEWS[view](_compare.Comparison(row), scale=scale, ax=one, **options)
    return axes[: len(rows)]


def _images(
    rows: list[dict[str, Any]], view: str, options: dict[str, Any], scale: str, ax: Any
) -> np.ndarray:
    results = {name: one for row in rows for name, one in row.items()}
    last, quantity = list(results.values())[-1], options.get("quantity", "spectral")
    limits, cmap = options.pop("limits", None), options.pop("cmap", None)
    if view == "path":
        w = canvas.frequencies(last, options.pop("w_range", None))
        found = [one.at(w).path(**options) for one in results.values()]
    else:
        found = [one.zone_map(**options) for one in results.values()]
    colors = color_scale(
        [f.values[f.causal] for f in found], is_signed(quantity), scale, limits, cmap
    )

    height = 2.5 if view == "path" else 2.0 * np.clip(len(found[0].y) / len(found[0].x), 0.4, 1.6)
    axes = canvas.panel_axes(ax, [len(row) for row in rows], height)
    for one, name, data in zip(axes, results, found, strict=True):
        if view == "path":
            draw_path(one, data, colors)
        else:
            plane = last._block.zone.plane(options.get("center", "G"), options.get("normal"))
            values = np.ma.array(data.values, mask=~data.causal)
            draw_map(one, plane, options.get("quadrant", False), values, colors)
        one.set_title(canvas.title(name), fontsize="medium")
        if ax is None:
            one.label_outer()
    frequency = None if view == "path" else options.get("w", 0.0)
    add_colorbar(list(axes), colors, canvas.symbol(quantity, frequency))
    return axes
