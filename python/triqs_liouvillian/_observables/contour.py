"""Where Re G(k, 0) changes sign: Fermi and Luttinger arcs, and the Luttinger count.

Re stands for the Hermitian part. As ``Re G = G (Re G^-1) G^+``, the two have equally many positive
eigenvalues, and the contour is where that number changes. A determinant would miss a twofold band.

With any broadening, Re G and Re G^-1 pass through zero together at a pole and at a zero of G
alike. Their slope in frequency tells the two apart: they rise through a broadened pole and fall
through a broadened zero. That slope is 1 / Z.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, real_number, warn
from .._geometry.kmesh import mesh_dims
from .._geometry.lattice import Lattice
from .._linalg import eigenvalues, from_eigenvalues, hermitian_part, inverse, norm, read_only
from .._schemes.model import Model
from .._schemes.problem import Problem
from .._schemes.solution import Solution
from .._selfenergy.cauchy import hat_weights
from .._selfenergy.continuum import Continuum
from .._selfenergy.frequencies import Frequencies
from .._selfenergy.sampled import Matsubara
from .level_sets import Region, resolved, sample_points
from .points import Zone
from .spectra import is_causal, plane_through

_MESH = {1: 4096, 2: 256, 3: 48}
_FINEST_MESH = 2048
_SADDLES = 4  # a contour through saddle points is joined differently on every mesh
_HALVINGS, _HALVINGS_FOR_VOLUME = 30, 10
_ROUNDING = 1e-13
#: 1 / Z passes through zero where an arc really ends. A step this much larger is a lost branch.
_ABRUPT = 30
_UNRESOLVED = (
    "two branches of the contour lie closer together than the mesh resolves, so that arcs end "
    "early or are wrongly joined, though each point is right; give a finer `kmesh`, or a larger "
    "eta"
)


class Arc(NamedTuple):
    """A stretch of the contour that is of one `kind`; see `Contour`.

    `k` runs on without a jump, beyond the first zone if need be. An arc that is a whole curve
    ends on its first point, or on a periodic image of it. Along it, the number of positive
    eigenvalues of Re G steps from `band` to ``band + 1``.
    """

    kind: str
    band: int
    k: np.ndarray
    Z: np.ndarray
    scattering: np.ndarray
    causal: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Contour:
    """The momenta at which Re G(k, 0) changes sign, as `arcs` and point by point.

    Attributes
    ----------
    arcs : tuple of Arc
    area : float
        The share of the zone (in 3D, of the plane) where Re G > 0, summed over bands.
    k : (n, dimension) ndarray
        Reduced momenta.
    kind : (n,) ndarray of str
        "fermi" at a pole of G, "luttinger" at a zero, and "jump" on the border of two patches
        in DCA's scheme "none".
    Z : (n,) ndarray
        ``1 / (1 - dRe Sigma / dw)``: positive on Fermi arcs, negative on Luttinger arcs, and NaN
        at jumps. It exceeds 1, and is no weight of a quasiparticle, where one turns into the other.
    scattering : (n,) ndarray
        -Im Sigma(k, 0). With eta and the broadening added, Z times this is a quasiparticle's width.
    causal : (n,) ndarray of bool
    """

    arcs: tuple[Arc, ...]
    area: float
    k: np.ndarray
    kind: np.ndarray
    Z: np.ndarray
    scattering: np.ndarray
    causal: np.ndarray

    def __repr__(self) -> str:
        kinds = [arc.kind for arc in self.arcs]
        listed = [f"{kinds.count(kind)} {kind}" for kind in sorted(set(kinds))] or ["none"]
        return f"<Contour: arcs {', '.join(listed)}; Re G > 0 on {self.area:.4f} of the zone>"


def luttinger_count(solution: Solution, kmesh: Any) -> float:
    """The mean over the zone of the number of positive eigenvalues of Re G(k, 0)."""
    model = _at(solution, [0.0])
    ndim = model.lattice.ndim
    whole = np.zeros(ndim), np.eye(ndim)
    regions = _regions(solution.problem, model, *whole, kmesh, _HALVINGS_FOR_VOLUME)
    return float(sum(region.volume() for region in regions))


def count_positive(solution: Solution, k: np.ndarray) -> np.ndarray:
    """The number of positive eigenvalues of Re G(k, 0), (n_k,)."""
    return (_signs(_at(solution, [0.0]), solution.problem.energy_scale, k) > 0).sum(axis=1)


def contour(solution: Solution, kmesh: Any, center: Any, normal: Any, step: Any) -> Contour:
    """The contour in the zone, or in 3D in the plane through `center`."""
    problem, model = solution.problem, _at(solution, [0.0])
    if model.lattice.ndim == 1 and normal is None:
        origin, periods = Zone.of(problem).point(center, "center")[1], np.eye(1)
    else:
        plane = plane_through(solution, center, normal)
        origin, periods = plane.center, plane.periods
    step = _default_step(problem) if step is None else real_number(step, "step", above=0)
    around, scale = _at(solution, [-step, 0.0, step]), problem.energy_scale

    arcs: list[Arc] = []
    area, lost = 0.0, False
    for band, region in enumerate(_regions(problem, model, origin, periods, kmesh, _HALVINGS)):
        area += region.volume()
        if not len(region.inner):
            continue
        inner, outer = origin + region.inner @ periods, origin + region.outer @ periods
        kind, z, scattering = _on_contour(problem, around, scale, inner, outer)
        causal = is_causal(model, inner)[:, 0]
        for curve in region.curves():
            lost |= _ends_abruptly(z[curve])
            for piece in _pieces(curve, kind, closed=len(periods) > 1):
                x = np.unwrap(region.inner[piece], period=1, axis=0)
                k = origin + (x - np.rint(x.mean(axis=0))) @ periods
                columns = map(read_only, (k, z[piece], scattering[piece], causal[piece]))
                arcs.append(Arc(str(kind[piece[0]]), band, *columns))
    if lost:
        warn(_UNRESOLVED)
    return _collected(arcs, float(area), model.lattice.ndim)


def _at(solution: Solution, w: list[float]) -> Model:
    if isinstance(solution.problem.sectors[0], Matsubara):
        raise InputError(
            "the contour needs G at w = 0, which a Matsubara self-energy does not give; continue "
            "it analytically first, or map 're_green' at the lowest Matsubara frequency"
        )
    return solution.at(Frequencies.points(w)).model


def _inverse_green(model: Model, k: np.ndarray) -> np.ndarray:
    """G^-1, (n_k, n_z, M, M). For Nambu, G is the particles' block, so that pairing enters."""
    m = np.count_nonzero(model.charges > 0)
    parts = [
        model.inverse_bare(k[batch]) - model.self_energy(k[batch])
        if m == len(model.charges)
        else inverse(model.green(k[batch])[..., :m, :m])
        for batch in model.batches(len(k))
    ]
    return np.concatenate(parts)


def _signs(model: Model, scale: float, k: np.ndarray) -> np.ndarray:
    """The signs of the eigenvalues of Re G^-1, (n_k, M); 0 for one that is lost in rounding."""
    signs = []
    for batch in model.batches(len(k)):
        real = hermitian_part(_inverse_green(model, k[batch])[:, 0])
        levels, rounding = eigenvalues(real), _ROUNDING * (scale + norm(real))[:, None]
        signs.append(np.sign(levels).astype(np.int8) * (np.abs(levels) > rounding))
    return np.concatenate(signs)


def _regions(
    problem: Problem,
    model: Model,
    origin: np.ndarray,
    periods: np.ndarray,
    kmesh: Any,
    halvings: int,
) -> Iterator[Region]:
    """The x for which at least 1, 2, ... eigenvalues are positive at ``origin + x @ periods``."""
    ndim, scale = len(periods), problem.energy_scale
    spanned = model.lattice if ndim == model.lattice.ndim else Lattice(np.eye(ndim), {})
    dims = mesh_dims(_MESH[ndim] if kmesh is None else kmesh, spanned)
    if min(dims) < 4:
        raise InputError(f"`kmesh` is {list(dims)}, but a contour needs 4 points an axis or more")

    def count(x: np.ndarray) -> np.ndarray:
        return (_signs(model, scale, origin + x @ periods) > 0).sum(axis=1)

    signs = _signs(model, scale, origin + sample_points(dims) @ periods)
    if (undecided := (signs == 0).any(axis=1).mean()) > 0.01:
        warn(
            f"Re G(k, 0) has no sign on {undecided:.0%} of the zone, as for a flat band at the "
            "Fermi level, and is counted as negative there; move mu a little to either side"
        )
    values = (signs > 0).sum(axis=1, dtype=np.int16).reshape(dims)
    # The sharp corners of patches would break into new islands on every mesh.
    if kmesh is None and ndim == 2 and problem.scheme != "none":
        values, change = resolved(count, values, _FINEST_MESH)
        if change > _SADDLES:
            warn(_UNRESOLVED)
    return (Region(count, values, level + 1, halvings) for level in range(values.max()))


def _on_contour(
    problem: Problem, around: Model, scale: float, inner: np.ndarray, outer: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kind, Z and -Im Sigma of the state that changes sign between `inner` and `outer`."""
    g_inverse = _inverse_green(around, inner)
    sides = hermitian_part(np.stack([g_inverse[:, 1], _inverse_green(around, outer)[:, 1]]))
    levels, vectors = np.linalg.eigh(sides)
    positive = from_eigenvalues(levels > _ROUNDING * (scale + norm(sides))[..., None], vectors)
    # The projector on the positive space loses this state, whether through zero or infinity.
    state = np.linalg.eigh(positive[0] - positive[1])[1][..., -1]
    below, at, above = np.einsum("ka,kzab,kb->zk", state.conj(), g_inverse, state)

    slope = (above - below).real / (around.z[2] - around.z[0]).real
    kind = np.where(slope > 0, "fermi", "luttinger")
    z = 1 / np.where(slope == 0, -1e-300, slope)
    scattering = at.imag - around.z[1].imag
    if problem.scheme == "none":
        patch = problem.geometry._harmonics("step").weights
        jump = (patch(inner) != patch(outer)).any(axis=1)
        kind[jump], z[jump], scattering[jump] = "jump", np.nan, np.nan
    return kind, z, scattering


def _default_step(problem: Problem) -> float:
    """The finest step in frequency over which Sigma is known to be smooth."""
    first = problem.sectors[0]
    if isinstance(first, Continuum):
        return max(float(hat_weights(first.w)[np.abs(first.w).argmin()]), problem.eta / 20)
    if not problem.has_poles:
        return problem.eta / 4  # the grid on which `LogChain` samples poles
    width = problem.eta + problem.gaussian_width
    return 1e-3 * min(width or np.inf, problem.energy_scale)


def _ends_abruptly(z: np.ndarray) -> bool:
    """Whether a curve with these Z leaps between a pole and a sharp zero."""
    slope = 1 / z
    low, high = np.sort([slope, np.roll(slope, 1)], axis=0)
    return bool(((high > 0) & (low < -_ABRUPT * np.maximum(high, 1))).any())


def _pieces(curve: np.ndarray, kind: np.ndarray, closed: bool) -> list[np.ndarray]:
    """`curve`, cut wherever its kind changes."""
    starts = np.flatnonzero(kind[curve] != kind[np.roll(curve, 1)])
    if not starts.size:
        return [np.r_[curve, curve[0]] if closed else curve]
    return np.split(np.roll(curve, -starts[0]), starts[1:] - starts[0])


def _collected(arcs: list[Arc], area: float, ndim: int) -> Contour:
    none = Arc("", 0, np.empty((0, ndim)), np.empty(0), np.empty(0), np.empty(0, dtype=bool))
    _, _, *fields = zip(none, *arcs, strict=True)
    k, z, scattering, causal = (read_only(np.concatenate(field)) for field in fields)
    kind = read_only(np.array([arc.kind for arc in arcs for _ in arc.k], dtype=str))
    return Contour(tuple(arcs), area, k, kind, z, scattering, causal)
