"""The intensity that photoemission measures: A with matrix elements, occupied and smoothed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.checks import Parameters, finite_array, real_number
from .._base.errors import InputError, warn
from .._base.limits import AT_ONCE, EXACT, PRINTED, ROUNDING, TINY, values_within_memory
from .._base.linalg import gaussian_band, slices
from .._geometry.lattice import plane_waves
from .._geometry.positions import SAME_SITE
from .._geometry.symmetry import integer_box
from .._schemes.block import Block
from .panels import THERMAL, Panels, checked_beta, effort, known_window, on_frequencies
from .velocity import Crystal, check_positions

_REACH, _REACH_IN_K = 6, 4.5  # standard deviations
_RESOLVED = 5e-3  # the remainder of a polynomial, which the smoothing reduces much further
_CONVERGED, _DOUBTFUL = 2e-3, 1e-2  # of the highest intensity
_MAX_PANELS = 2**13
_NO_WIDTH = 1e-10  # of |G|: a smaller imaginary part is rounding
_FINER = 1.6  # the ratio of successive steps in k
_FIRST_STEP = 1.4  # standard deviations: such a grid integrates a Gaussian to 1e-4
_TRIALS = 96  # the step in k is tried on so many bright points, and so many others
_MAX_WORK, _MAX_NEIGHBOURS = 6e8, 3e5  # elements of G for a picture, and momenta for one point


@dataclass(frozen=True, eq=False, repr=False)
class Photoemission(Parameters):
    """What an experiment sees of A. Pass it as `quantity` to `path`, `edc`, `mdc` or `zone_map`.

    The intensity is::

        I(k, w) = f(w) sum_ab M_a exp(-i k.r_a) A_ab(k, w) exp(i k.r_b) M_b*

    convolved with Gaussians in w and k, on grids of their own that refine themselves. The orbitals'
    positions r make it differ from zone to zone, so give k as it is measured, and not folded back.
    With one atom in the cell and no arguments it is the spectral function.

    Parameters
    ----------
    beta : float, optional
        The inverse temperature of the Fermi function f, or ``inf``. By default f = 1.
    resolution : float
        The standard deviation in energy: the full width at half maximum over 2.355.
    k_resolution : float
        The standard deviation in Cartesian momentum, in the inverse of the lattice's unit of
        length. In 3D it acts parallel to the surface: in the plane of a map, and otherwise in
        that of the default map.
    amplitudes : (M,) or (n, M) array_like, optional
        The matrix element M_a of each orbital. The intensities of several rows add, as for two
        spins, so the identity turns the interference off. By default the first orbitals of all
        atoms interfere with equal amplitudes, and so do the second, while those of one atom do not.

    Examples
    --------
    >>> Photoemission(beta=50, resolution=0.02)
    Photoemission(beta=50, resolution=0.02, k_resolution=0)
    """

    beta: float | None = None
    resolution: float = 0.0
    k_resolution: float = 0.0
    amplitudes: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.beta is not None:
            cold = np.array_equal(self.beta, np.inf)
            self._set("beta", np.inf if cold else real_number(self.beta, "beta", above=0))
        for name in ("resolution", "k_resolution"):
            self._set(name, real_number(getattr(self, name), name, at_least=0))
        if self.amplitudes is not None:
            rows = np.atleast_2d(finite_array(self.amplitudes, "amplitudes", complex))
            if rows.ndim != 2 or not rows.size:
                raise InputError(
                    f"`amplitudes` has shape {rows.shape}; give one number an orbital, or rows of "
                    "them"
                )
            self._set("amplitudes", rows)


def intensity(
    block: Block, k: np.ndarray, setup: Photoemission, index: np.ndarray, axes: np.ndarray | None
) -> np.ndarray:
    """I(k, w) of the orbitals `index`, (n_k, n_w). The Cartesian `axes` span the surface."""
    known_window(block, "photoemission")
    if not block.frequencies.real:
        raise InputError(
            "photoemission needs real frequencies, and `w` is complex; give a real one"
        )
    spectra = _Spectra(block, setup, index)
    values = spectra(k)
    if setup.k_resolution * spectra.crystal.length > PRINTED:
        if axes is None:
            axes = block.zone.plane("G", None).axes if block.zone.ndim > 1 else np.eye(1)
        values = _smoothed_in_k(spectra, k, values, axes, setup.k_resolution)
    if spectra.unresolved:
        warn(
            "the spectrum has peaks too narrow for the convolution in energy, which misses or "
            "overstates them; give `interpolate` a small `broadening`"
        )
    if (values * spectra.beyond).max(initial=0) > _DOUBTFUL * values.max(initial=0):
        warn(
            "the energy resolution reaches beyond the input's window, where the intensity is not "
            "small but unknown; keep `w` three standard deviations inside the window"
        )
    return values


class _Spectra:
    """The intensity at any k, with the Fermi function and the resolution in energy."""

    def __init__(self, block: Block, setup: Photoemission, index: np.ndarray) -> None:
        self.block, self.crystal, self.w = block, Crystal.of(block), block.frequencies.w
        self._rows = _amplitudes(block, self.crystal, setup, index)
        self._beta = None if setup.beta is None else checked_beta(setup.beta, block)
        self.unresolved, self.beyond = False, np.zeros(len(self.w))
        self._width = setup.resolution * (setup.resolution > ROUNDING * np.abs(self.w).max())
        if not self._width:
            self.propagator = block.propagator
            return
        low, high = known_window(block, "photoemission")
        outside = np.array([low - self.w, self.w - high]) / self._width
        self.beyond = scipy.special.ndtr(outside).sum(axis=0)
        low = max(low, self.w.min() - _REACH * self._width)
        high = min(high, self.w.max() + _REACH * self._width)
        if self._beta is not None and low < THERMAL[-1] / self._beta:
            high = min(high, THERMAL[-1] / self._beta)
        self._take(Panels(np.linspace(low, high, 3)))

    def work(self) -> float:
        """That for one k, in elements of a plain G."""
        elements = len(self.propagator.z) * self.crystal.lattice.n_orbitals**2
        return elements * (1 + effort(self.block))

    def _fermi(self, w: np.ndarray) -> np.ndarray:
        return np.ones_like(w) if self._beta is None else scipy.special.expit(-self._beta * w)

    def _take(self, panels: Panels) -> None:
        self._panels, self.propagator = panels, on_frequencies(self.block, panels.nodes)
        self._smoothing: Any = None

    def _convolution(self) -> Any:
        """The sparse matrix (n_w, n_nodes) that occupies and smooths the panels' polynomials."""
        panels, w, step = self._panels, self.w, 3 * self._width
        around = np.unique(np.rint(w / step)[:, None] + np.arange(-3, 4)) * step
        thermal = THERMAL / self._beta if self._beta else np.zeros(0)
        fine = Panels.between(panels.edges[0], panels.edges[-1], panels.edges, around, thermal)
        holding, x = panels.holding(fine.middles), fine.nodes.ravel()
        blocks = panels.interpolation(holding, fine.nodes)
        blocks *= (fine.weights * self._fermi(fine.nodes))[..., None]
        shape = len(x), panels.nodes.size
        occupied = scipy.sparse.bsr_array((blocks, holding, np.arange(len(fine) + 1)), shape=shape)
        gaussian = gaussian_band(w, x, self._width, _REACH)
        area = np.sqrt(2 * np.pi) * self._width * (1 - self.beyond)
        gaussian.data /= np.repeat(area, np.diff(gaussian.indptr))
        return gaussian @ occupied.tocsr()

    def _green(self, k: np.ndarray) -> np.ndarray:
        """G between the outgoing waves, (n_k, n_z)."""
        waves = self._rows * plane_waves(k, self.crystal.positions).conj()[:, None]
        between = np.einsum("kna,knb->kab", waves, waves.conj())
        return np.asarray(np.einsum("kwab,kab->kw", self.propagator.green(k), between))

    def __call__(self, k: np.ndarray, mean: Any = None) -> np.ndarray:
        """The values at `k`, (n_k, n_w), or their product with the sparse matrix `mean`."""
        if self._width and len(k) > 2 * _TRIALS:
            self._resolved(k[_spread(len(k))], None)
        values = self._resolved(k, mean)
        if not self._width:
            return values * self._fermi(self.w)
        if self._smoothing is None:
            self._smoothing = self._convolution()
        return np.asarray((self._smoothing @ values.T).T)

    def _resolved(self, k: np.ndarray, mean: Any) -> np.ndarray:
        """The same before anything is done along the frequency, on panels that follow every G."""
        while True:
            n_out, n_z = len(k) if mean is None else mean.shape[0], len(self.propagator.z)
            values_within_memory(n_out, n_z, 0.5)
            values, missed, height = np.zeros((n_out, n_z)), np.zeros(1), np.zeros(1)
            for batch in self.propagator.batches(len(k)):
                green = self._green(k[batch])
                if mean is None:
                    values[batch] = -green.imag / np.pi
                else:
                    part = mean[:, batch].tocsr()
                    rows = np.flatnonzero(np.diff(part.indptr))
                    values[rows] -= part[rows] @ green.imag / np.pi
                if self._width:
                    level, size, rest = self._panels.outline(green)
                    missed = np.maximum(missed, rest.max(axis=0))
                    height = np.maximum(height, (np.abs(level.imag) + _NO_WIDTH * size).max(axis=0))
            if not self._width or self.unresolved:
                return values
            # On a panel that is narrow for the Gaussian, only the integral matters.
            narrow = np.sqrt(np.minimum(np.diff(self._panels.edges) / self._width, 1))
            remainder = missed / (height + EXACT * height.max() + TINY)
            coarse = remainder * np.maximum(narrow, 0.2) > _RESOLVED
            if not coarse.any():
                return values
            finer = self._panels.refined(coarse, remainder)
            no_width = remainder.max() * _NO_WIDTH > 0.01
            if no_width or not len(self._panels) < len(finer) <= _MAX_PANELS:
                self.unresolved = True
                return values
            self._take(finer)


def _spread(count: int) -> np.ndarray:
    """Some of ``range(count)``, at a stride that follows no line of a picture."""
    return np.unique((np.arange(2 * _TRIALS) * np.sqrt(2) % 1 * count).astype(int))


def _amplitudes(
    block: Block, crystal: Crystal, setup: Photoemission, index: np.ndarray
) -> np.ndarray:
    """The rows (n, M) whose intensities add, with zeros for all orbitals but `index`."""
    m = crystal.lattice.n_orbitals
    if setup.amplitudes is None:
        check_positions(block)
        apart = (crystal.positions[:, None] - crystal.positions) @ crystal.lattice.units
        given = np.linalg.inv(block.geometry._given_lattice.units)
        rank = np.tril(np.abs(apart @ given).max(axis=-1) <= SAME_SITE, -1).sum(axis=1)
        rows = rank == np.arange(rank.max() + 1)[:, None]
    elif (rows := np.asarray(setup.amplitudes)).shape[1] != m:
        raise InputError(
            f"`amplitudes` has {rows.shape[1]} number(s) a row, but the result's lattice has {m} "
            "orbital(s); give one for each"
        )
    return np.asarray(rows * np.isin(np.arange(m), index))


def _smoothed_in_k(
    spectra: _Spectra, k: np.ndarray, sharp: np.ndarray, axes: np.ndarray, width: float
) -> np.ndarray:
    """The Gaussian mean round each of `k`, on a grid that is refined until some of them settle."""
    picture = trial = _Neighbourhood(spectra, k, axes, width)
    if len(k) > 2 * _TRIALS:
        chosen = np.union1d(_spread(len(k)), np.argsort(-sharp.max(axis=1))[:_TRIALS])
        trial = _Neighbourhood(spectra, k[chosen], axes, width)
    step = _FIRST_STEP
    values = trial.mean(step)
    while True:
        step /= _FINER
        last, values = values, trial.mean(step)
        change = np.abs(values - last).max() / (np.abs(values).max() or 1)
        if change < _CONVERGED or picture.work(step / _FINER) > _MAX_WORK:
            break
    if change > _DOUBTFUL:
        warn(
            f"the convolution in k has not converged, and still moves by {change:.0%} of the "
            "highest intensity; give `interpolate` more `broadening`, or ask for fewer points"
        )
    return values if trial is picture else picture.mean(step)


class _Neighbourhood:
    """Gaussian means round the momenta `k`, on square grids along `axes` that all of them share.

    Coordinates and steps are in units of the Gaussian's `width`.
    """

    def __init__(self, spectra: _Spectra, k: np.ndarray, axes: np.ndarray, width: float) -> None:
        self._spectra, self._axes = spectra, axes
        self._to_k = width * spectra.crystal.lattice.units.T / (2 * np.pi)
        scaled = k @ np.linalg.inv(self._to_k)
        self._x = scaled @ axes.T
        # In 3D, the points of a path may lie in many parallel planes.
        rest = (scaled - self._x @ axes).round(6) + 0.0
        self._heights, self._plane = np.unique(rest, axis=0, return_inverse=True)
        self._lines = [np.unique(x.round(6), return_inverse=True) for x in self._x.T]
        counts = [len(line) for line, _ in self._lines]
        self._is_map = len(counts) == 2 and len(self._heights) == 1 and np.prod(counts) == len(k)

    def work(self, step: float) -> float:
        """About how many elements of G a mean takes, with a weight counting as several."""
        side, each = 2 * _REACH_IN_K / step, self._spectra.work()
        if side ** len(self._axes) > _MAX_NEIGHBOURS:
            return np.inf
        if self._is_map:
            spans = (min(np.ptp(x) / step + side, len(x) * side) for x, _ in self._lines)
            return float(np.prod(list(spans)) * (each + 10))
        gaps = np.linalg.norm(np.diff(self._x, axis=0), axis=1) / step
        gaps[np.diff(self._plane.ravel()) != 0] = side
        length = side + np.minimum(gaps, side).sum()
        return float((length * each + 10 * side * len(self._x)) * side ** (len(self._axes) - 1))

    def mean(self, step: float) -> np.ndarray:
        """The means (n_k, n_w) on the grid with this `step`."""
        return self._by_lines(step) if self._is_map else self._by_discs(step)

    def _by_lines(self, step: float) -> np.ndarray:
        """On a map, the Gaussian is a product, and is applied along one axis at a time."""
        reach = np.arange(-int(_REACH_IN_K / step + 1), int(_REACH_IN_K / step + 1) + 1)
        grids, means = [], []
        for line, _ in self._lines:
            near = np.rint(line / step)[:, None] + reach
            grid, mean = _gaussian_rows(near, (near * step - line[:, None]) ** 2)
            grids.append(grid * step)
            means.append(mean)
        (x, y), rows = grids, []
        for part in slices(len(x), max(1, AT_ONCE // (len(y) * len(self._spectra.propagator.z)))):
            points = np.stack(np.meshgrid(x[part], y, indexing="ij"), axis=-1).reshape(-1, 2)
            values = self._spectra((self._heights + points @ self._axes) @ self._to_k)
            rows += [means[1] @ row for row in values.reshape(-1, len(y), values.shape[-1])]
        values = (means[0] @ np.reshape(rows, (len(x), -1))).reshape(-1, *rows[0].shape)
        return np.asarray(values[self._lines[0][1], self._lines[1][1]])

    def _by_discs(self, step: float) -> np.ndarray:
        radius = _REACH_IN_K / step + 0.5
        disc = integer_box([int(radius)] * len(self._axes))
        disc = disc[np.linalg.norm(disc, axis=1) <= radius]
        centres = np.column_stack([self._plane.ravel(), np.rint(self._x / step).astype(int)])
        low = centres.min(axis=0) - int(radius)
        dims = centres.max(axis=0) + int(radius) + 1 - low
        strides, means = np.r_[np.cumprod(dims[:0:-1])[::-1], 1], []
        for part in slices(len(centres), max(1, AT_ONCE // len(disc))):
            numbers = ((centres[part] - low) @ strides)[:, None] + disc @ strides[1:]
            away = (centres[part, None, 1:] + disc) * step - self._x[part, None]
            distinct, mean = _gaussian_rows(numbers, np.einsum("knx,knx->kn", away, away))
            index = np.transpose(np.unravel_index(distinct, dims)) + low
            points = self._heights[index[:, 0]] + step * index[:, 1:] @ self._axes
            means.append(self._spectra(points @ self._to_k, mean))
        return np.concatenate(means)


def _gaussian_rows(points: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, Any]:
    """The distinct `points`, and the sparse mean over each row of them, at these distances^2."""
    distinct, column = np.unique(points.ravel(), return_inverse=True)
    weights = np.exp(-squares / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = np.arange(len(points) + 1) * points.shape[1]
    return distinct, scipy.sparse.csr_array((weights.ravel(), column, starts)).tocsc()
