"""The integral of a transport tensor over k and frequency, on grids that refine themselves.

At each k mesh, the frequency panels are split until their polynomials follow G at every k. The
integral over frequency is then exact, and the mesh need resolve only the larger of T and the
damping. It is doubled until the tensor settles, but only near poles of G: the other points keep
the weights that they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._base.errors import InputError, warn
from .._base.limits import ROUNDING, TINY
from .._base.linalg import norm, spectrum
from .._base.parallel import Ranks
from .._geometry.kmesh import Mesh, default_dims
from .._geometry.symmetry import point_group, reduced_basis
from .._schemes.block import Block
from .._schemes.propagator import FunctionOfK, Propagator
from .panels import ORDER, THERMAL, Panels, effort, known_window, on_frequencies
from .velocity import Crystal, is_local, probes
from .zone_sum import zone_mean

#: (k, weights, G at these k) -> the weighted sum of some tensors, (n, dimension, dimension).
Summand = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

#: A conductivity below this, in units of e^2 / hbar and the cell, is the rounding of G.
NO_CONDUCTION = 1e-24

#: The change under a doubling is the error of the coarser mesh. If the one before it was large,
#: two meshes may agree by accident, and must do so more closely.
_CONVERGED, _NEARLY, _DOUBTFUL = 5e-3, 8e-2, 1e-2
#: The error of a Gauss rule is below the square of what its polynomial misses. On a mesh that the
#: user gives, that square must be this small; a warning comes at so many times the `tolerance`.
_RESOLVED, _UNRESOLVED = 1e-4, 10
_MAX_POINTS, _MAX_WORK, _MAX_LEVELS = 1_500_000, 3e8, 16  # work: elements of G on one mesh
_MAX_SPLITS = 24
_PILOT = 300  # momenta on which the panels are tried first,
_SETTLED = 1.15  # until a mesh multiplies their number by less than this
_LEAST_POINTS = 12  # along an axis with little dispersion
_NEEDED = 8  # T beyond the photon's energy, where the Fermi function has fallen to 3e-4
_NO_WIDTH = 1e-10  # of |G|: a smaller imaginary part is rounding
_IMPORTANT = 1e-4  # a panel with a smaller share needs no finer k mesh
_NONCAUSAL = 1e-3  # of the spectral weight
_SYMMETRIC = 1e-4  # what a Wannier model or a typed lattice vector leaves of a symmetry
#: A point is far from the poles of G if 1 / |G| is so many times its change from point to point,
#: and so many times its least value.
_FAR, _TAIL = 2, 10


class Integrand(ABC):
    """Tensors that are integrals over a Fermi window, which a photon widens by `reach`."""

    reach = 0.0
    most_panels = 2**14
    #: The squared remainder of a panel. The errors of many peaks cancel as the k mesh converges.
    tolerance = 3e-2
    #: How much smaller than usual the batches of k are. Arrays that fit the cache are faster.
    thrift = 16
    #: How much further from a pole a point counts as far, if Sigma can hide poles of small weight.
    caution = 2

    def __init__(self, block: Block, beta: float) -> None:
        self.block, self.beta, self.crystal = block, beta, Crystal.of(block)

    @abstractmethod
    def on(self, panels: Panels, propagator: Propagator) -> Summand:
        """The integrals over these `panels`, on whose nodes `propagator` lives."""

    def cost(self, panels: Panels) -> float:
        """The time for one k, in units of that for a G that needs only Dyson's equation."""
        return 1 + effort(self.block)

    def scale(self, tensors: np.ndarray) -> np.ndarray:
        """What the error of each element is measured against."""
        diagonal = np.abs(np.einsum("qaa->qa", tensors))
        diagonal = diagonal + 1e-6 * diagonal.max(axis=1, keepdims=True) + NO_CONDUCTION
        return np.sqrt(diagonal[:, :, None] * diagonal[:, None])

    def first_panels(self) -> Panels:
        """The whole window, or as much of it as a sampled input holds."""
        (low, high), t = known_window(self.block, "transport"), 1 / self.beta
        needed = self.reach + _NEEDED * t
        if low > -needed or high < needed:
            raise InputError(
                f"transport at omega = {self.reach:g} and beta = {self.beta:g} needs Sigma from "
                f"{-needed:.4g} to {needed:.4g}, but the input's window is from {low:g} to "
                f"{high:g}; give a wider one, or a lower frequency or temperature"
            )
        edges = THERMAL * t + np.sign(THERMAL) * self.reach
        inner = edges if self.reach < THERMAL[-1] * t else np.array([-0.5, 0, 0.5]) * self.reach
        return Panels.between(max(low, edges[0]), min(high, edges[-1]), inner)


@dataclass(frozen=True)
class _Sums:
    """What some k points add up to."""

    #: Of the points that are near a pole of G, and of the others.
    tensors: np.ndarray
    #: (6, M, n_panels): the remainder of G_aa, |G_aa|, |Im G_aa|, its cube, what that may grow to
    #: once the peaks are resolved, and the part of Im G_aa with the wrong sign.
    profile: np.ndarray
    #: The k and the weight of the points that are near, as rows.
    near: tuple[np.ndarray, ...]
    #: The least 1 / |G|.
    least: float

    def __add__(self, other: "_Sums | int") -> "_Sums":
        if not isinstance(other, _Sums):
            return self
        sums = self.tensors + other.tensors, self.profile + other.profile
        return _Sums(*sums, self.near + other.near, min(self.least, other.least))

    __radd__ = __add__


class _FrequencyIntegral:
    """Sums over given k points, with panels that grow finer as these need it."""

    def __init__(self, integrand: Integrand, ranks: Ranks, label: str, tolerance: float) -> None:
        self.integrand, self.ranks, self.label, self._tolerance = integrand, ranks, label, tolerance
        self.error, self.noncausal, self._settled = 0.0, False, False
        self._take(integrand.first_panels())

    def _take(self, panels: Panels) -> None:
        self.panels = panels
        self._summand: Summand | None = None
        found = on_frequencies(self.integrand.block, panels.nodes)
        self.propagator = replace(found, scratch=self.integrand.thrift * found.memory_per_k)
        beyond = np.abs(panels.nodes).min(axis=1) - self.integrand.reach
        self._fermi = np.exp(-self.integrand.beta * np.maximum(beyond, 0))
        self._share = self._fermi

    def work(self) -> float:
        """That for one k. Where Sigma is not causal the sum may have no limit to spend time on."""
        lattice = self.propagator.lattice
        each = ORDER * len(self.panels) * self.integrand.cost(self.panels)
        each += len(lattice.hoppings) / 32
        return each * lattice.n_orbitals**2 * (16 if self.noncausal else 1)

    def __call__(self, k: Mesh | np.ndarray, weights: np.ndarray, far: float, most: float) -> _Sums:
        """The sums over `k`, with at `most` this work. Points with 1 / |G| > `far` are not near."""
        # An irrational stride, since a whole one may follow a line of the mesh.
        picks = np.unique((np.arange(_PILOT) * np.sqrt(2) % 1 * len(k)).astype(int))
        picks = picks if len(k) > _PILOT else np.arange(len(k))
        pilot = k.points(picks) if isinstance(k, Mesh) else k[picks]
        before = len(self.panels)
        for _ in range(0 if self._settled else _MAX_SPLITS):
            sums = self._sums(pilot, weights[picks], None)
            if not self._refine(sums, self._tolerance / 2, most / len(k), slack=2):
                break
        for _ in range(_MAX_SPLITS):
            sums = self._sums(k, weights, far)
            if not self._refine(sums, self._tolerance, most / len(k), slack=_UNRESOLVED):
                break
        self._settled = len(self.panels) < _SETTLED * before
        return sums

    def _sums(self, k: Mesh | np.ndarray, weights: np.ndarray, far: float | None) -> _Sums:
        """Without `far`, only the profile."""
        panels, propagator = self.panels, self.propagator
        if far is not None and self._summand is None:
            self._summand = self.integrand.on(panels, propagator)
        summand, important = self._summand, self._share > _IMPORTANT

        def part(k: np.ndarray, weights: np.ndarray) -> _Sums:
            green = propagator.green(k)
            mean, height, remainder = panels.outline(np.einsum("kwaa->kaw", green))
            im = np.abs(mean.imag)
            resolved = (height * height) ** 2 / (im + _NO_WIDTH * height + TINY)
            terms = remainder, height, im, im * im * im, resolved, im + mean.imag
            profile = np.array([np.tensordot(weights, term, axes=1) for term in terms])
            if far is None or summand is None:
                return _Sums(np.zeros(0), profile, (), np.inf)
            largest = height[..., important].max(axis=(1, 2))
            near, tensors = largest > 1 / far, []
            for chosen in (near, ~near):
                own = slice(None) if chosen.all() else chosen
                tensors.append(summand(k[own], weights[own], green[own]) if chosen.any() else 0.0)
            rows, both = np.column_stack([k, weights])[near], np.broadcast_arrays(*tensors)
            return _Sums(np.array(both), profile, (rows,), 1 / largest.max())

        return zone_mean(propagator, k, part, self.ranks, self.label, weights=weights)

    def _refine(self, sums: _Sums, tolerance: float, most: float, slack: float = 1) -> bool:
        """Split all panels beyond `tolerance`, if one is `slack` times so and the work allows."""
        missed, size, im, cube, resolved, wrong = sums.profile
        remainder = (missed / (im + _NO_WIDTH * size + TINY)).max(axis=0)
        # In an insulator the current flows at the band edges, far out in the Fermi tails.
        window = THERMAL[3] / self.integrand.beta + self.integrand.reach
        typical = (self._fermi * cube.sum(axis=0)) @ np.diff(self.panels.edges) / window
        self._share = np.clip(self._fermi * resolved.sum(axis=0) / (typical + TINY), self._fermi, 1)
        if (remainder * _NO_WIDTH > 0.01)[self._share > _IMPORTANT].any():
            raise InputError(
                "states in the Fermi window have no width, because eta and Im Sigma both vanish "
                "there, so nothing limits their current; give `interpolate` a small `broadening` "
                "as a number"
            )
        self.noncausal |= (self._share * wrong).sum() > _NONCAUSAL * (self._share * im).sum()
        errors = self._share * remainder**2
        self.error = float(errors.max())
        finer = self.panels.refined(errors > tolerance, remainder)
        growth = len(finer) / len(self.panels)
        most_panels = self.integrand.most_panels / (16 if self.noncausal else 1)
        if (
            growth == 1
            or self.error <= slack * tolerance
            or len(finer) > most_panels
            or growth * self.work() > most
        ):
            return False
        self._take(finer)
        return True


class _Meshes:
    """Meshes through Gamma, each twice as fine as the last, folded by the symmetry of the bubble.

    They are laid out along the shortest lattice vectors, so that no choice of cell matters.
    """

    def __init__(self, propagator: Propagator, crystal: Crystal) -> None:
        lattice = crystal.lattice
        basis = reduced_basis(lattice.units @ lattice.units.T)
        self._units, self._to_k = basis @ lattice.units, np.rint(np.linalg.inv(basis)).T
        group = point_group(self._units)
        images = (probes(propagator) @ basis.T) @ group.swapaxes(1, 2)
        group = self._symmetries(propagator, crystal, group, images)
        self._speeds = self._slopes(propagator, images.reshape(-1, lattice.ndim))
        slower = (self._speeds.max() + TINY) / (self._speeds + TINY)
        self._lag, self._flat = np.log2(1.01 * slower).astype(int), slower > 1 / ROUNDING
        alike = self._lag == self._lag[:, None]
        self._group = group[~(group * ~alike).any(axis=(1, 2))]

    def _turns(self, group: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._units) @ group @ self._units

    def _symmetries(
        self, propagator: Propagator, crystal: Crystal, group: np.ndarray, images: np.ndarray
    ) -> np.ndarray:
        """The operations under which tr[v A v A] turns as a tensor, whatever the orbitals do."""

        def bubble(k: np.ndarray) -> np.ndarray:
            current = crystal.velocity(k)[:, None] @ spectrum(propagator.green(k))[:, :, None]
            pairs = (np.einsum("kwaij,kwbji->kwab", current, current[:, ::s]) for s in (1, -1))
            return np.concatenate([pair.real for pair in pairs], axis=1)

        own = propagator.batched(bubble, images[np.trace(group, 0, 1, 2).argmax()] @ self._to_k)
        errors = np.zeros(len(group))
        for i, (k, turn) in enumerate(zip(images, self._turns(group), strict=True)):
            turned = turn.T @ propagator.batched(bubble, k @ self._to_k) @ turn
            errors[i] = (norm(turned - own) / (norm(own) + TINY)).max()
        tolerance = _SYMMETRIC
        while True:
            kept = group[errors <= max(tolerance, errors.min())]
            if len(np.unique((kept[:, None] @ kept).reshape(len(kept) ** 2, -1), axis=0)) == len(
                kept
            ):
                return kept
            tolerance /= 2

    def _slopes(self, propagator: Propagator, k: np.ndarray) -> np.ndarray:
        """How fast G^-1 changes along each axis: e_k at most over `k`, and Sigma typically."""
        k, h = k @ self._to_k, 0.02

        def slopes(function: FunctionOfK, k: np.ndarray) -> np.ndarray:
            changes = [norm(function(k + step) - function(k - step)) for step in h * self._to_k]
            return np.stack(changes, axis=-1) / (2 * h)

        of_sigma = propagator.batched(lambda k: slopes(propagator.self_energy, k), k)
        typical = np.quantile(of_sigma, 0.7, axis=(0, 1))
        return np.asarray(slopes(propagator.lattice.fourier, k).max(axis=0) + typical)

    def dims(self, level: int) -> np.ndarray:
        """The points along each axis."""
        finest = default_dims("transport", len(self._units))[0] * 2**level
        return np.where(self._flat, 1, np.maximum(finest >> self._lag.clip(0, 62), _LEAST_POINTS))

    def spacing(self, level: int) -> float:
        """The change of G^-1 across a cell of the mesh."""
        return float((self._speeds / self.dims(level)).sum())

    def first(self) -> tuple[np.ndarray, np.ndarray]:
        """The momenta and weights of the coarsest mesh."""
        dims = self.dims(0)
        return self._folded(np.arange(dims.prod()), np.full(dims.prod(), 1 / dims.prod()), dims)

    def doubled(self, rows: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of `level` among which those of the last, `rows`, share their weights."""
        dims, coarse = self.dims(level), self.dims(level - 1)
        steps = np.array(list(product(*([-1, 0, 1] if d else [0] for d in dims > coarse))))
        shares = np.tile(0.5 ** np.abs(steps).sum(axis=1), len(self._group))
        steps = (steps @ self._group.swapaxes(1, 2)).reshape(len(shares), -1)
        steps, which = np.unique(steps, axis=0, return_inverse=True)
        shares = np.bincount(which.ravel(), shares) / shares.sum()
        index = np.rint(rows[:, :-1] @ np.linalg.inv(self._to_k) * dims).astype(int)
        numbers = [np.ravel_multi_index(tuple((index + s).T), dims, mode="wrap") for s in steps]
        return self._folded(np.ravel(numbers), np.outer(shares, rows[:, -1]).ravel(), dims)

    def _folded(
        self, numbers: np.ndarray, weights: np.ndarray, dims: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        numbers, which = np.unique(numbers, return_inverse=True)
        index = np.array(np.unravel_index(numbers, dims), dtype=float)
        for g in self._group:
            image = tuple((g @ index).astype(int))
            numbers = np.minimum(numbers, np.ravel_multi_index(image, dims, mode="wrap"))
        numbers, first = np.unique(numbers, return_inverse=True)
        k = np.transpose(np.unravel_index(numbers, dims)) / dims @ self._to_k
        return k, np.bincount(first[which], weights)

    def symmetrized(self, tensors: np.ndarray) -> np.ndarray:
        """The sum over the whole zone, from that over the folded points."""
        turns = self._turns(self._group)[:, None]
        return np.asarray((turns.swapaxes(-1, -2) @ tensors @ turns).mean(axis=0))


def integrated(
    integrand: Integrand, k: Mesh | np.ndarray | None, ranks: Ranks, label: str
) -> np.ndarray:
    """The mean of the integrand's tensors over `k`, or over a mesh that refines itself."""
    integral = _FrequencyIntegral(
        integrand, ranks, label, integrand.tolerance if k is None else _RESOLVED
    )
    if k is None:
        tensors = _over_zone(integral)
    else:
        tensors = integral(k, np.broadcast_to(1 / len(k), len(k)), TINY, np.inf).tensors.sum(axis=0)
    if integral.noncausal:
        warn(
            f"the {label} rests on negative spectral weight, where Sigma is not causal",
            integrand.block.scheme.noncausal_cure,
        )
    elif k is not None and not integrand.block.report.causal:
        warn(
            f"Sigma is not causal everywhere, and this `kmesh` may miss the negative weight that "
            f"spoils the {label}; leave it out"
        )
    if integral.error > _UNRESOLVED * integrand.tolerance:
        warn(
            f"the {label} has not converged: G has peaks that {integral.panels.nodes.size} "
            "frequencies do not resolve; give `interpolate` more `broadening`"
        )
    return tensors


def _over_zone(integral: _FrequencyIntegral) -> np.ndarray:
    integrand, ranks = integral.integrand, integral.ranks
    # Rounding may differ between ranks, and they must not disagree on the points.
    meshes = ranks.leaders(_Meshes(integral.propagator, integrand.crystal))
    local = ranks.leaders(is_local(integral.propagator, integrand.crystal))
    (k, weights), least = meshes.first(), np.inf
    settled, total, changes = np.zeros(()), np.zeros(()), [np.inf]
    for level in range(_MAX_LEVELS):
        far = _FAR * (1 if local else integrand.caution) * meshes.spacing(level) + _TAIL * least
        sums = integral(k, weights, far, 2 * _MAX_WORK)
        near, rest = map(meshes.symmetrized, sums.tensors)
        settled, least = settled + rest, sums.least
        last, total = total, settled + near
        changes.append(float((np.abs(total - last) / integrand.scale(total)).max()))
        rows = np.concatenate(sums.near)
        if level > 1 and changes[-1] * max(1, changes[-2] / _NEARLY) ** 2 < _CONVERGED:
            return total
        count = len(rows) * meshes.dims(level + 1).prod() / meshes.dims(level).prod()
        if not count or (level and count > min(_MAX_POINTS, _MAX_WORK / integral.work())):
            break
        k, weights = meshes.doubled(rows, level + 1)
    # After a large change a small one may be luck; the error falls no faster than it squares.
    if (change := max(changes[-1], min(changes[-2], 1) ** 2 / 10)) > _DOUBTFUL:
        warn(
            f"the {integral.label} has not converged in k: at {meshes.dims(level).max()} points an "
            f"axis it is uncertain by about {change:.0%}; give a finer `kmesh`, a higher "
            "temperature, or more `broadening`"
        )
    return total
