"""A spectrum beside its expected error."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import one_of
from .._base.errors import InputError
from . import _canvas as canvas
from ._colors import add_colorbar, color_scale
from ._images import draw_map, draw_path
from ._labels import Units

#: The defaults for `n_k`: fewer than in a figure of one panel, since each is half as wide.
_POINTS = {"path": 301, "zone_map": 151}


def uncertainty(
    result: Any,
    view: str | None = None,
    *,
    points: Any = None,
    w: float | None = None,
    w_range: Sequence[float] | None = None,
    orbitals: Any = None,
    center: Any = None,
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    n_k: int | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """A(k, w) and `Result.uncertainty` side by side, on one colour scale.

    A feature that is as bright on the right as on the left is in doubt.

    Parameters
    ----------
    view : {"path", "zone_map"}, optional
        The default is the path, unless an argument that only the map takes is given.
    points, w_range
        As for `path`.
    w, center, normal, quadrant, length_unit
        As for `zone_map`.
    orbitals, scale, limits, cmap, colorbar, n_k, energy_unit
        As for both.
    ax : array of two Axes, optional
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, energy_unit, length_unit)
    view = _view(
        view,
        path={"points": points, "w_range": w_range},
        zone_map={"w": w, "center": center, "normal": normal, "quadrant": quadrant or None},
    )
    options: dict[str, Any] = {"orbitals": orbitals, "n_k": _POINTS[view] if n_k is None else n_k}
    found: Any
    if view == "path":
        shown = result.at(canvas.frequencies(result, w_range))
        found = shown.path(points, **options)
    else:
        w, center = 0.0 if w is None else w, "G" if center is None else center
        found = result.zone_map(w, center=center, normal=normal, quadrant=quadrant, **options)
        shown = result.at(w)
    k = found.k.reshape(-1, result.lattice.ndim)
    error = shown.uncertainty(k, orbitals=orbitals).reshape(found.values.shape)
    colors = color_scale([found.values[found.causal]], False, scale, limits, cmap)
    if error.max() > (colors.norm.vmax or 0):
        colors = colors._replace(extend="both" if colors.extend in ("min", "both") else "max")

    plane = None if view == "path" else result._block.zone.plane(center, normal)
    axes = canvas.panel_axes(ax, [2], canvas.zone_aspect(plane, quadrant) if plane else None)
    panels = found, found._replace(values=error, causal=np.ones_like(found.causal))
    for one, panel in zip(axes, panels, strict=True):
        if plane is None:
            draw_path(one, panel, colors, units)
        else:
            values = np.ma.array(panel.values, mask=~panel.causal)
            draw_map(one, plane, quadrant, values, colors, units)
    canvas.finish_panels(axes, ["spectrum", "expected error"], new=ax is None)
    if colorbar:
        add_colorbar(axes, colors, units.quantity("spectral", w))
    return axes


def _view(view: str | None, **arguments: dict[str, Any]) -> str:
    """`view`, or else the one whose own `arguments` are given. The other's are refused."""
    given = {
        name: other
        for other, own in arguments.items()
        for name, value in own.items()
        if value is not None
    }
    view = next(iter(given.values()), "path") if view is None else one_of(view, "view", arguments)
    for name, other in given.items():
        if other != view:
            raise InputError(
                f"view {view!r} takes no `{name}`; leave it out, or use view {other!r}"
            )
    return view
