"""The Fermi and Luttinger surfaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._base.checks import one_of
from .._geometry.zone import Plane
from .._observables.fermi_surface import Contour, count_positive
from .._observables.spectra import MAP_SIZE
from .._result import Result
from . import _canvas as canvas
from ._colors import NONCAUSAL, Colors, add_colorbar, plain_scale
from ._curves import scale_curves
from ._keys import ink, legend_below, legend_on_top, tint
from ._labels import Units

_FILLED = (0.35, 0.6, 0.85)
_TINT, _DEEPEST_TINT = 0.2, 0.6  # the share of that colour for one band, and for all


def _lines() -> dict[str, dict[str, Any]]:
    """The style of each kind of arc."""
    return {
        "Fermi": {"color": "#21918c", "linewidth": 2.6},
        "Fermi, $Z > 1$": {"color": ink(), "linewidth": 1.0},
        "Luttinger": {"color": "#d62728", "linewidth": 1.6, "linestyle": (0, (2.5, 1.2))},
        "jump": {"color": ink(), "linewidth": 1.2, "linestyle": ":"},
        "not causal": {"color": NONCAUSAL, "linewidth": 2.6},
    }


def contour(
    result: Any,
    *,
    quantity: str = "Z",
    center: Any = "G",
    normal: Sequence[int] | None = None,
    quadrant: bool = False,
    kmesh: Any = None,
    step: float | None = None,
    scale: str = "linear",
    limits: Sequence[float] | None = None,
    cmap: str | None = None,
    colorbar: bool = True,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fermi arcs in colour and Luttinger arcs dashed, round the shaded part where Re G(k, 0) > 0.

    Where a Fermi arc has Z > 1, and so no quasiparticle, it is a thin line. With several orbitals,
    the shade deepens with the number of positive eigenvalues of Re G. In 1D the figure is
    Re G(k, 0), with its Fermi and Luttinger points marked.

    Parameters
    ----------
    quantity : {"Z", "scattering"}
        What colours the Fermi arcs.
    center, normal, kmesh, step
        As for `Result.contour`.
    quadrant, scale, limits, cmap, colorbar, energy_unit, length_unit
        As for `zone_map`.
    """
    result = canvas.one_block(result, block)
    units = Units.of(result.cluster, energy_unit, length_unit)
    quantity = one_of(quantity, "quantity", ["Z", "scattering"])
    found = result.contour(kmesh, center=center, normal=normal, step=step)
    label = "$Z$" if quantity == "Z" else units.quantity("self_energy", 0)
    if result.lattice.ndim == 1:
        return _points_on_line(result, found, quantity, label, canvas.is_log(scale), units, ax)
    coloured = getattr(found, quantity)[_styles(found.kind, found.Z, found.causal) == "Fermi"]
    if limits is None and coloured.size and not canvas.is_log(scale):
        # Z grows without bound towards the end of an arc, which must not set the scale.
        limits = (0, max(min(coloured.max(), 2 * np.median(coloured)), 0) or 1)
    colors = plain_scale(coloured, scale, limits, cmap)
    plane = result._block.zone.plane(center, normal)
    ax = canvas.zone_axes(ax, plane, quadrant, extra=0.55)
    outline = canvas.frame_zone(ax, plane, quadrant, units)
    shaded, shades = _shade(ax, result, plane, quadrant, units)
    used = _draw_arcs(ax, found, plane, quantity, colors, units)
    for artist in (shaded, *(artist for artists in used.values() for artist in artists)):
        artist.set_clip_path(outline)

    handles = [Line2D([], [], label=s, **style) for s, style in _lines().items() if s in used]
    legend_below(ax, handles=handles + shades, ncols=2)
    if colorbar and coloured.size:
        add_colorbar(ax, colors, label)
    return ax


def _styles(kind: Any, z: np.ndarray, causal: np.ndarray) -> np.ndarray:
    """The entry of `_lines` for each point."""
    cases = [~causal, kind == "jump", kind == "luttinger", z > 1 + 1e-6]
    return np.select(cases, ["not causal", "jump", "Luttinger", "Fermi, $Z > 1$"], "Fermi")


def _shade(
    ax: Axes, result: Result, plane: Plane, quadrant: bool, units: Units
) -> tuple[Any, list[Any]]:
    """Tint the zone by the positive eigenvalues of Re G. Returns the image and its key."""
    count = plane.sampled(lambda k: count_positive(result._block, k), MAP_SIZE, quadrant)
    top = max(1, count.max())
    shades = tint(_FILLED, np.linspace(0, min(_TINT * top, _DEEPEST_TINT), top + 1))
    extent = tuple(plane.bounds(quadrant).T.ravel() / units.k_unit)
    options: dict[str, Any] = {"origin": "lower", "extent": extent, "vmin": -0.5, "vmax": top + 0.5}
    image = ax.imshow(count, cmap=ListedColormap(shades), interpolation="nearest", **options)
    size = result.lattice.n_orbitals
    return image, [
        Patch(color=shades[n], label=r"$\mathrm{Re}\,G > 0$" + f" ({n} of {size})" * (size > 1))
        for n in np.unique(count[count > 0])
    ]


def _draw_arcs(
    ax: Axes, found: Contour, plane: Plane, quantity: str, colors: Colors, units: Units
) -> dict[str, list[Any]]:
    """Draw every periodic image that reaches into the zone. Returns the artists by style."""
    used: dict[str, list[Any]] = {}
    for arc in found.arcs:
        styles = _styles(np.full(len(arc.k), arc.kind), arc.Z, arc.causal)
        for run in np.split(np.arange(len(styles)), np.flatnonzero(styles[1:] != styles[:-1]) + 1):
            style, index = str(styles[run[0]]), np.r_[run, min(run[-1] + 1, len(styles) - 1)]
            images = plane.images(plane.xy(arc.k[index])) / units.k_unit
            if style == "Fermi":
                segments = np.stack([images[:, :-1], images[:, 1:]], axis=2).reshape(-1, 2, 2)
                lines = LineCollection(
                    list(segments), cmap=colors.cmap, norm=colors.norm, capstyle="round", zorder=2.5
                )
                lines.set_array(np.tile(getattr(arc, quantity)[run], len(images)))
                lines.set_linewidth(_lines()[style]["linewidth"])
            else:
                lines = LineCollection(list(images), **_lines()[style])
            used.setdefault(style, []).append(ax.add_collection(lines, autolim=False))
    return used


def _points_on_line(
    result: Result, found: Contour, quantity: str, label: str, log: bool, units: Units, ax: Any
) -> Axes:
    cut = result.mdc([-0.5, 0.5], quantity="re_green")
    zone = 2 * np.pi / result.lattice.units.item() / units.k_unit
    ax = canvas.one_axes(ax)
    ax.plot(cut.k[:, 0] * zone, cut.values, color=ink(), linewidth=1.3)
    styles = _styles(found.kind, found.Z, found.causal)
    for style in (style for style in _lines() if style in styles):
        chosen, fermi = styles == style, style == "Fermi"
        values = dict.fromkeys(f"{x:.3g}" for x in getattr(found, quantity)[chosen])
        ax.plot(
            found.k[chosen, 0] * zone,
            np.zeros(chosen.sum()),
            "o",
            color=_lines()[style]["color"],
            fillstyle="full" if fermi else "none",
            label=f"{style}, {label} = {', '.join(values)}" if fermi else style,
        )
    ax.margins(x=0)
    scale_curves(ax, cut.values, log, signed=True)
    legend_on_top(ax)
    ax.locator_params("x", nbins=4)
    ax.set(xlabel=units.momentum(), ylabel=units.quantity("re_green", 0))
    return ax
