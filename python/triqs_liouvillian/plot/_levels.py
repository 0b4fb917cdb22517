"""Figures of what stands in for the input: its continued fraction, or its continuation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.checks import finite_array
from .._base.errors import Choice, InputError
from .._base.linalg import hermitian_part, norm, trace
from .._continuation.fit import Fit
from .._expansion.log_chain import LogChain, scales
from .._geometry.cluster import row_order
from .._geometry.dca import DCA
from .._result import Result
from .._schemes.liouvillian import input_and_rebuilt
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.poles import spectral_range
from . import _canvas as canvas
from ._colors import color_map
from ._curves import labelled_points, merged, scale_curves
from ._keys import curve_label, ink, legend_beside, legend_on_top, tint
from ._labels import Units

_NEGLIGIBLE = 1e-7  # of a level's t; a log scale leaves out what is smaller, as symmetry's zeros
_LEVELS_SHOWN = 8
_MARKERS = "osD^v<>p"
_SPARSE = 20  # so many Matsubara frequencies lie apart on a logarithmic axis


def coefficients(
    result: Any,
    points: Any = None,
    *,
    scale: str | None = None,
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """e_n and t_n against the level n; with several orbitals, their eigenvalues.

    Parameters
    ----------
    points : str or list, optional
        The momenta at which to take them. The default is a DCA's own patches, and otherwise the
        corners of the lattice's usual path.
    scale : {"linear", "log"}, optional
        By default logarithmic for `LogChain`, whose scales Omega_n are drawn too.
    energy_unit
        As for `path`.
    """
    result = _with_levels(canvas.one_block(result, block))
    units = Units.of(result.cluster, energy_unit)
    expansion, zone = result.report.expansion, result._block.zone
    log = isinstance(expansion, LogChain) if scale is None else canvas.is_log(scale)
    if points is None and isinstance(result.cluster, DCA):
        names = [f"patch {n}: {zone.name_of(k)}" for n, k in enumerate(result.cluster.momenta)]
        e, t = (q.swapaxes(0, 1) for q in result.coefficients()[1:])
    else:
        chosen = labelled_points(zone, points, several=True)
        names = [name for name, _ in chosen]
        e, t = result.coefficients([k for _, k in chosen])[1:]
    levels, floor = np.arange(1, e.shape[1] + 1), _NEGLIGIBLE * norm(t).max(axis=0)[:, None]
    axes = canvas.row_axes(ax, 2)
    for one, q, symbol in zip(axes, (e, t), (r"e_n", "t_n"), strict=True):
        values = np.linalg.eigvalsh(q)
        values = np.ma.array(np.abs(values), mask=np.abs(values) <= floor) if log else values
        for n, name in enumerate(names):
            style = {"color": f"C{n % 10}", "marker": _MARKERS[n % 8], "fillstyle": "none"}
            lines = one.plot(levels, values[n], markersize=3.5, linewidth=0.8, **style)
            lines[0].set_label(curve_label(name))
        if isinstance(expansion, LogChain) and log:
            one.plot(levels, scales(expansion)[: len(levels)], c=ink(), lw=0.6, label=r"$\Omega_n$")
        _scale(one, log, values)
        one.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        one.set(xlabel="level $n$", ylabel=units.label(f"|{symbol}|" if log else symbol))
    legend_beside(axes[1])
    return axes


def coefficients_by_distance(
    result: Any,
    *,
    levels: Sequence[int] | None = None,
    scale: str = "log",
    cmap: str | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The size of the Fourier coefficients of e_n(k) and t_n(k) against distance.

    Of the lattice vectors at one distance, the largest coefficient is shown.

    Parameters
    ----------
    levels : list of int, optional
        Counted from 1. The default is up to eight, from the first to the last.
    scale, cmap, energy_unit, length_unit
        As for `zone_map`.
    """
    result = _with_levels(canvas.one_block(result, block))
    found = result.coefficients_by_distance()
    units = Units.of(result.cluster, energy_unit, length_unit)
    log, n_levels = canvas.is_log(scale), found.e.shape[1]
    starts = np.flatnonzero(np.diff(found.distance, prepend=-1) > 1e-3 * found.distance[-1])
    spread = np.unique(np.rint(np.geomspace(1, n_levels, _LEVELS_SHOWN)))
    default = np.arange(1, n_levels + 1) if n_levels <= _LEVELS_SHOWN else spread
    chosen = finite_array(default if levels is None else levels, "levels", int).ravel()
    if not chosen.size or chosen.min() < 1 or chosen.max() > n_levels:
        raise InputError(f"`levels` is {levels!r}, but must list numbers from 1 to {n_levels}")
    colors = color_map(cmap, "viridis")(np.linspace(0, 0.8, len(chosen)))
    floor = _NEGLIGIBLE * norm(found.t).max(axis=0)[chosen - 1]
    axes = canvas.row_axes(ax, 2)
    for one, q, symbol in zip(axes, (found.e, found.t), (r"e_n", "t_n"), strict=True):
        sizes = np.maximum.reduceat(norm(q), starts)[:, chosen - 1]
        sizes = np.ma.array(sizes, mask=log & (sizes <= floor))
        for n, (level, size) in enumerate(zip(chosen, sizes.T, strict=True)):
            x, y = found.distance[starts][~size.mask], size.compressed()
            style = {"color": colors[n], "marker": _MARKERS[n % 8], "fillstyle": "none"}
            one.plot(x, y, markersize=4.5, linewidth=0.9, label=f"$n = {level}$", **style)
        _scale(one, log, sizes)
        one.set_xlabel(units.distance(r"distance $|\mathbf{r}|$"))
        one.set_ylabel(units.label(rf"|{symbol}(\mathbf{{r}})|"))
    if all(np.isfinite(one.dataLim.get_points()).all() for one in axes):
        for one, other in zip(axes, axes[::-1], strict=True):  # slopes compare only on equal axes
            one.update_datalim(other.dataLim.get_points())
            one.autoscale_view()
    legend_beside(axes[1])
    return axes


def rebuilt(
    result: Any,
    *,
    elements: Sequence[Sequence[int]] | None = None,
    w_range: Sequence[float] | None = None,
    scale: str = "linear",
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The cluster self-energy, dashed, over what its continued fraction gives: Re and -Im.

    The input is shown as it was expanded: without any negative spectral weight, and before any
    Gaussian broadening, whose width is added to eta here.

    Parameters
    ----------
    elements : list of (int, int), optional
        In the cluster index. The default is the start of the diagonal, but for CDMFT on a linear
        scale that of the first row.
    scale : {"linear", "log"}
        Of the imaginary part.
    w_range, energy_unit
        As for `path`.
    """
    result, log = _with_levels(canvas.one_block(result, block)), canvas.is_log(scale)
    w, geometry = canvas.frequencies(result, w_range), result.cluster
    state, units = result._block, Units.of(geometry, energy_unit)
    _, given, again, _ = input_and_rebuilt(state, w + 1j * (state.eta + state.gaussian_width))
    n, size = geometry._n_sectors, geometry._n_sectors * given.shape[-1]
    default = [(i, i) if n > 1 or log else (0, i) for i in range(min(size, 4))]
    pairs = np.atleast_2d(finite_array(default if elements is None else elements, "elements", int))
    own = np.argsort(row_order(geometry._index, n, size))
    if (
        pairs.shape[1:] != (2,)
        or pairs.min() < 0
        or pairs.max() >= size
        or np.diff(own[pairs] % n).any()
    ):
        raise InputError(
            f"`elements` is {elements!r}, but must list pairs of indices from 0 to {size - 1}"
            + f" that lie in one {geometry._site_words[0]}" * (n > 1)
        )
    if n == 1:
        given, again = (geometry._as_given(q).reshape(q.shape) for q in (given, again))
    both = np.stack([given, again])
    row, sector = divmod(own, n)
    curves = merged(
        {rf"$\Sigma_{{{i},{j}}}$": both[:, sector[i], :, row[i], row[j]] for i, j in pairs}
    )

    axes = canvas.row_axes(ax, 2)
    for one, factor, symbol in zip(axes, (1, 1j), (r"\mathrm{Re}", r"-\mathrm{Im}"), strict=True):
        inputs, values = (factor * np.stack(list(curves.values()), axis=1)).real
        for name, curve in zip(curves, values, strict=True):
            one.plot(w, curve, linewidth=2, alpha=0.65, label=name)
        one.plot(w, inputs.T, color=ink(), linewidth=0.5, dashes=(4, 3))[0].set_label("input")
        one.set(xlabel=units.label(), xlim=(w[0], w[-1]))
        one.set_ylabel(units.label(rf"{symbol}\,\Sigma(\omega)"))
    scale_curves(axes[1], values, log, signed=values.min() < -1e-9 * np.abs(values).max())
    legend_beside(axes[1])
    return axes


def continuation(
    result: Any,
    *,
    w_range: Sequence[float] | None = None,
    scale: str = "linear",
    energy_unit: str | None = None,
    block: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The Matsubara data with their fit, its residuals in units of the noise, and its spectrum.

    Each colour is one diagonal element of Sigma in its eigenbasis at the lowest frequency, such as
    a cluster momentum of a plaquette; in DCA they are counted patch by patch. Frequencies at
    which the data do not resolve the spectrum have a grey ground.

    Parameters
    ----------
    w_range, scale
        Of the spectrum; as for `path`.
    energy_unit
        As for `path`.
    """
    result, log = canvas.one_block(result, block), canvas.is_log(scale)
    if (found := result._block.continuation) is None:
        raise InputError(
            "this result was not continued from Matsubara data; give $continuation",
            continuation=Choice.MAXENT,
        )
    fit, iw, units = found.fit, 1j * found.fit.w_n, Units.of(result.cluster, energy_unit)
    w = canvas.frequencies(result, w_range) if w_range else _spectrum_range(fit)
    data = np.stack([sector._at(iw) for sector in found.sectors])
    vectors = np.linalg.eigh(hermitian_part((1 + 2j) * (data[:, 0] - fit.static)))[1]
    given, fitted, real = (
        np.einsum("sai,swab,sbi->siw", vectors.conj(), q, vectors).reshape(-1, q.shape[1])
        for q in (data, fit(iw), fit(w + 1j * result.eta))
    )
    axes = canvas.two_over_one(ax)
    distinct = merged({str(n): curve for n, curve in enumerate(fitted)})
    for color, name in enumerate(distinct):
        n, style = int(name.split(",")[0]), {"color": f"C{color % 10}"}
        label = _elements(name) if len(distinct) <= 4 else None  # more fit only beside the spectrum
        axes[0].plot(iw.imag, -given[n].imag, "o", ms=4, mew=0, label=label, **style)
        axes[0].plot(iw.imag, -fitted[n].imag, color=ink(), linewidth=0.7, zorder=3)
        x, off = iw.imag[: fit.n_used], ((given[n] - fitted[n]) / fit.noise)[: fit.n_used]
        for part, marker in ((off.real, "+"), (off.imag, ".")):
            axes[1].plot(x[:_SPARSE], part[:_SPARSE], marker, ms=4, mew=0.8, **style)
            # Small and pale where they crowd, or the last colour would cover the others.
            axes[1].plot(x[_SPARSE:], part[_SPARSE:], marker, ms=2, mew=0.4, alpha=0.5, **style)
        axes[2].plot(w, -real[n].imag, linewidth=1.2, label=_elements(name), **style)
    _key(axes[0], {"data": {"marker": "o", "mew": 0, "ls": ""}, "fit": {}})
    _key(axes[1], {"real": {"marker": "+", "ls": ""}, "imaginary": {"marker": ".", "ls": ""}})
    grey = {"color": tint(ink(), 0.12), "zorder": 0, "linewidth": 0}
    axes[1].axhspan(-1, 1, label="\N{PLUS-MINUS SIGN} noise", **grey)
    scale_curves(axes[2], -real.imag, log, signed=False)
    sides = [side for side in ((w[0], -fit.resolved), (fit.resolved, w[-1])) if side[0] < side[1]]
    for n, side in enumerate(sides):
        axes[2].axvspan(*side, label=None if n else "unresolved", **grey)
    symbol, matsubara = r"-\mathrm{Im}\,\Sigma(%s)", units.label(r"\omega_n")
    axes[0].set(xscale="log", xlabel=matsubara, ylabel=units.label(symbol % r"i\omega_n"))
    axes[1].set(xscale="log", xlabel=matsubara, ylabel="(data $-$ fit) / noise")
    axes[2].set(xlim=(w[0], w[-1]), xlabel=units.label(), ylabel=units.label(symbol % r"\omega"))
    for one in axes:
        legend_on_top(one)
    return axes


def _spectrum_range(fit: Fit) -> np.ndarray:
    weights = hat_weights(fit.w) * trace(fit.spectrum).real.sum(axis=0)
    edge = 1.1 * spectral_range(fit.w, weights, 0.99) if weights.any() else fit.w[-1]
    return np.union1d(np.linspace(-edge, edge, 801), fit.w[np.abs(fit.w) < edge])


def _key(ax: Axes, styles: dict[str, dict[str, Any]]) -> None:
    for label, style in styles.items():
        ax.plot([], [], color=ink(), markersize=4, linewidth=0.7, label=label, **style)


def _elements(numbers: str) -> str:
    """The label of the diagonal elements with these `numbers`, which symmetry makes equal."""
    listed = [rf"$\Sigma_{{{n}}}$" for n in numbers.split(", ")]
    return ", ".join(listed if len(listed) < 4 else [*listed[:2], "..."])


def _with_levels(result: Result) -> Result:
    """`result`, if it has a continued fraction to show."""
    if not result.coefficients().t.size:
        raise InputError("this self-energy's continued fraction has no level, so nothing to draw")
    return result


def _scale(ax: Axes, log: bool, values: np.ndarray) -> None:
    if log and np.ma.count(values):
        ax.set_yscale("log")
    elif log:
        ax.text(0.5, 0.5, "all zero", ha="center", transform=ax.transAxes)
