"""The calculations whose results are recorded, each under a name. See README.md.

The inputs come from formulas and not from a random generator, whose stream may change. They are
small, have no accidental symmetry, and keep the chains shallow, so that rounding is not amplified.
"""

import pickle
from functools import cache, partial
from pathlib import Path

import numpy as np

from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    ContinuedFraction,
    FourierSeries,
    Gaussian,
    InputError,
    Lattice,
    LatticeFraction,
    LogChain,
    Matsubara,
    Poles,
    Sampled,
    compare,
    interpolate,
    scan,
)

PICKLES = Path(__file__).parent / "pickles"

MU, ETA, BETA = 0.3, 0.4, 8.0
W = np.linspace(-6, 6, 25)
GRID = np.linspace(-24, 24, 481)
K = np.array([[0.07, 0.31, 0.23], [0.44, 0.18, -0.37], [-0.29, 0.52, 0.11]])
PLAQUETTE, NEEL = [(2, 0), (0, 2)], [(1, 1), (1, -1)]
STRIPES = [
    [(-0.2, -0.5), (0.2, -0.5), (0.2, 0.5), (-0.2, 0.5)],
    [(0.2, -0.5), (0.8, -0.5), (0.8, 0.5), (0.2, 0.5)],
]
LOG = LogChain(Lambda=1.6, omega_max=5, omega_min=1)


def lattice(units, hoppings, **options):
    back = {tuple(-np.array(r)): np.conj(t).T for r, t in hoppings.items()}
    return Lattice(units, hoppings | back, **options)


LINE = lattice([(1,)], {(1,): -1.0, (2,): 0.15})
SQUARE = lattice(np.eye(2), {(1, 0): -1.0, (0, 1): -1.0, (1, 1): 0.3, (1, -1): 0.3})
CUBIC = lattice(np.eye(3), {(1, 0, 0): -1.0, (0, 1, 0): -0.8, (0, 0, 1): -0.3})
TWO_BANDS = lattice(
    [(1,)],
    {(0,): np.diag([0.4, -0.3]), (1,): np.array([[-1, 0.2 + 0.1j], [0.3, -0.5]])},
    orbital_names=["d", "p"],
)


def irregular(seed, *shape):
    n = np.arange(1, np.prod(shape) + 1).reshape(shape)
    return np.sin(n * n * 0.37 + seed * (n + 0.6))


def hermitian(seed, size):
    a = irregular(seed, size, size) + 1j * irregular(seed + 0.5, size, size)
    return (a + a.conj().T) / 2


def poles(size=1, seed=1):
    """Three poles an orbital, with no symmetry."""
    n = 3 * size
    couplings = irregular(seed, size, n) + 0.5j * irregular(seed + 0.3, size, n)
    couplings = 0.4 * couplings / np.sqrt(size) + np.tile(0.7 * np.eye(size), 3)
    energies = np.linspace(-3, 3, n) + 0.2 * irregular(seed + 0.7, n)
    return Poles(energies, couplings, 0.2 * hermitian(seed, size))


def patch_poles(n, size=1):
    return [poles(size, seed) for seed in range(1, n + 1)]


def symmetric_poles(n_sites, orbitals=1):
    """A dimer or a plaquette, diagonal in the cluster momentum, so with all its mirrors."""
    hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    waves = hadamard if n_sites == 2 else np.kron(hadamard, hadamard)
    parts = [poles(orbitals, seed) for seed in ((1, 2) if n_sites == 2 else (1, 2, 2, 3))]
    pairs = list(zip(parts, waves, strict=True))
    return Poles(
        np.concatenate([part.energies for part in parts]),
        np.hstack([np.kron(part.couplings, wave[:, None]) for part, wave in pairs]),
        sum(np.kron(part.static, np.outer(wave, wave)) for part, wave in pairs),
    )


def sampled(sigma, w=GRID):
    if isinstance(sigma, list):
        return [sampled(part, w) for part in sigma]
    return Sampled(w, sigma(w + 1j * ETA))


def matsubara(sigma):
    return Matsubara(BETA, sigma(1j * np.pi * (2 * np.arange(40) + 1) / BETA))


def fraction():
    e = [hermitian(seed, 2).real for seed in (1, 2, 3)]
    return ContinuedFraction(e, [np.eye(2) + 0.3 * level for level in e[::-1]], 0.2)


def model():
    x, y = [(1, 0), (-1, 0)], [(0, 1), (0, -1)]
    gap = dict.fromkeys(x, 0.3) | dict.fromkeys(y, -0.3)
    return LatticeFraction([dict.fromkeys(x + y, 0.8), 0.5], [gap, 0.4], static=0.1)


def dimer(**options):
    return CDMFT(LINE, [(2,)], **options)


def plaquette(**options):
    return CDMFT(SQUARE, PLAQUETTE, **options)


def series(**options):
    return FourierSeries(LINE, np.arange(6) / 6, 1, **options)


def solved(sigma, cluster, **options):
    return interpolate(sigma, cluster, **{"mu": MU, "eta": ETA, "w": W, **options})


def functions(result):
    """G, Sigma and the report, of a result or of each of its blocks."""
    if hasattr(result, "items"):
        return {name: functions(block) for name, block in result.items()}
    k = K[:, : result.lattice.ndim]
    return {"green": result.green(k), "sigma": result.self_energy(k), "report": result.report}


@cache
def on_square():
    return solved(symmetric_poles(4), plaquette())


@cache
def on_line():
    return solved(symmetric_poles(2), dimer())


@cache
def from_samples():
    return solved(sampled(symmetric_poles(2)), dimer(), expansion=LOG)


@cache
def with_orbitals():
    return solved(symmetric_poles(2, 2), CDMFT(TWO_BANDS, [(2,)]))


@cache
def in_blocks():
    sigma = {"up": symmetric_poles(2), "down": fraction()}
    return solved(sigma, dimer(), mu={"up": MU, "down": 0.1})


def noncausal():
    data = symmetric_poles(2)(GRID + 1j * ETA) - 0.2 * np.eye(2) / (GRID - 7 + 0.4j)[:, None, None]
    return Sampled(GRID, data)


def with_eta():
    return Sampled(GRID, symmetric_poles(2)(GRID + 1j * ETA) - 1j * ETA * np.eye(2))


def from_green():
    h = np.diag([0.1, 0.1, -2.0, -1.0, 1.2, 2.5]) + 0.5 * hermitian(4, 6)
    energies, vectors = np.linalg.eigh(h)
    return Poles.from_green(energies, vectors[:2], -0.5 * (1 - np.eye(2)))


def error():
    try:
        solved(poles(3), dimer())
    except InputError as caught:
        return caught


#: What each interpolation is given. Its entry holds G, Sigma and the report.
INTERPOLATIONS = {
    "cdmft_cubic": lambda: solved(symmetric_poles(2), CDMFT(CUBIC, np.diag([1, 2, 1]))),
    "cdmft_sites": lambda: solved(poles(3), CDMFT(LINE, [(3,)], sites=[(1,), (0,), (2,)])),
    "cdmft_cell": lambda: solved(poles(4), plaquette(cell=NEEL)),
    "cdmft_cell_unsymmetrized": lambda: solved(poles(4), plaquette(cell=NEEL, symmetrize=False)),
    "cdmft_cell_unfolded": lambda: solved(poles(4), plaquette(cell=NEEL)).unfolded(),
    "cdmft_cell_green": lambda: solved(poles(4), plaquette(cell=NEEL), scheme="green").unfolded(),
    "cdmft_nambu": lambda: solved(symmetric_poles(2, 2), dimer(nambu=True)),
    "cdmft_nambu_sampled": lambda: solved(
        sampled(symmetric_poles(2, 2)), dimer(nambu=True), expansion=LOG
    ),
    "cdmft_orbitals": with_orbitals,
    "cdmft_orbitals_sampled": lambda: solved(
        sampled(symmetric_poles(2, 2)), CDMFT(TWO_BANDS, [(2,)]), expansion=LOG
    ),
    "cdmft_some_orbitals": lambda: solved(
        symmetric_poles(2), CDMFT(TWO_BANDS, [(2,)]), orbitals=[1], double_counting=0.35
    ),
    "cdmft_basis": lambda: solved(
        patch_poles(2), dimer(), basis=np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    ),
    "dca_two": lambda: solved(patch_poles(2), DCA(SQUARE, "two")),
    "dca_supercell": lambda: solved(patch_poles(4), DCA(SQUARE, PLAQUETTE)),
    "dca_real_space": lambda: solved(symmetric_poles(4), DCA(SQUARE, PLAQUETTE)),
    "dca_polygons": lambda: solved(patch_poles(2), DCA(SQUARE, STRIPES)),
    "dca_modified": lambda: solved(patch_poles(4), DCA(SQUARE, "star", form_factors="modified")),
    "dca_pointwise": lambda: solved(patch_poles(4), DCA(SQUARE, "star", form_factors="pointwise")),
    "dca_fast_weights": lambda: solved(
        sampled(patch_poles(4)), DCA(SQUARE, "star", fast_weights="form_factors"), expansion=LOG
    ),
    "dca_orbitals": lambda: solved(
        sampled(patch_poles(2, 2)), DCA(TWO_BANDS, [(2,)]), expansion=LOG
    ),
    "dca_nambu": lambda: solved(patch_poles(2, 2), DCA(LINE, [(2,)], nambu=True)),
    "series_inversion": lambda: solved(
        patch_poles(4), FourierSeries(LINE, np.arange(4) / 6, 2, inversion=True)
    ),
    "lattice_fraction": lambda: solved(model(), SQUARE),
    "continued_fraction": lambda: solved(fraction(), dimer()),
    "poles_from_green": lambda: solved(from_green(), dimer()),
    "poles_from_weights": lambda: solved(
        Poles.from_weights(poles(2).energies, poles(2).weights, 0.3), dimer()
    ),
    "sampled_own_grid": lambda: solved(sampled(symmetric_poles(2)), dimer(), w=None, expansion=LOG),
    "sampled_uneven_grid": lambda: solved(
        sampled(symmetric_poles(2), 3 * np.sinh(np.linspace(-3, 3, 301))), dimer(), expansion=LOG
    ),
    "sampled_includes_eta": lambda: solved(with_eta(), dimer(), includes_eta=True, expansion=LOG),
    "sampled_broadened": lambda: solved(
        sampled(symmetric_poles(2)).broadened(0.2), dimer(), eta=ETA + 0.2, expansion=LOG
    ),
    "chain_depth": lambda: solved(symmetric_poles(2), dimer(), expansion=Chain(2)),
    "chain_sampled": lambda: solved(sampled(symmetric_poles(2)), dimer(), expansion=Chain(2)),
    "log_chain_default": lambda: solved(sampled(symmetric_poles(2)), dimer()),
    "log_chain_poles": lambda: solved(symmetric_poles(2), dimer(), expansion=LOG),
    "log_chain_parameters": lambda: solved(
        sampled(poles(2)), dimer(), expansion=LogChain(Lambda=2, tau=3, static=poles(2).static)
    ),
    "lorentzian": lambda: solved(symmetric_poles(2), dimer(), broadening=0.15),
    "gaussian": lambda: solved(symmetric_poles(2), dimer(), eta=0, broadening=Gaussian(0.5)),
    "gaussian_cumulant": lambda: solved(
        symmetric_poles(2), dimer(), broadening=Gaussian(0.5, levels=2), scheme="cumulant"
    ),
    "blocks": in_blocks,
    "blocks_joined": lambda: solved(
        dict(zip("abc", patch_poles(3), strict=True)),
        DCA(LINE, [(2,)]),
        blocks={"up": ["a", "b"], "down": ["c", "a"]},
    ),
    "at": lambda: on_line().at([-0.7, 0.2 + 0.3j]),
    "at_sampled": lambda: from_samples().at([-0.73, 0.21 + 0.3j]),
    "matsubara": lambda: on_line().matsubara(BETA, 6),
    "matsubara_sampled": lambda: from_samples().matsubara(BETA, 6),
    "with_mu": lambda: on_line().with_mu(-0.4),
    "hartree_fock": lambda: on_line().hartree_fock({(0,): 1, (1,): 0.3, (-1,): 0.3}, 4, kmesh=16),
    "blocks_at": lambda: in_blocks().at([0.1, 0.9]).with_mu(0.5),
    "blocks_matsubara": lambda: in_blocks().matsubara(BETA, 4),
    "blocks_unfolded": lambda: solved({"up": poles(4)}, plaquette(cell=NEEL)).unfolded(),
    "blocks_hartree_fock": lambda: in_blocks().hartree_fock({(0,): 1}, 4, kmesh=16),
    "doubt_noncausal_input": lambda: solved(noncausal(), dimer(), expansion=LOG),
    "doubt_includes_eta": lambda: solved(with_eta(), dimer(), expansion=LOG),
    "doubt_narrow_window": lambda: solved(
        sampled(symmetric_poles(2), np.linspace(-3, 3, 61)), dimer(), w=None, expansion=LOG
    ),
    "doubt_green_ignores_average": lambda: solved(
        symmetric_poles(2), dimer(average="link"), scheme="green"
    ),
}


def with_scheme(sigma, cluster, scheme, **options):
    return solved(sigma(), cluster(), scheme=scheme, **options)


def with_average(average, scheme):
    return solved(poles(4), CDMFT(LINE, [(4,)], average=average), scheme=scheme)


for name, sigma, cluster, schemes in [
    ("cdmft", partial(symmetric_poles, 4), plaquette, ["green"]),
    ("dca", partial(patch_poles, 4), partial(DCA, SQUARE, "star"), ["none"]),
    ("series", partial(patch_poles, 6), series, []),
]:
    for scheme in ["liouvillian", "sigma", "cumulant", *schemes]:
        INTERPOLATIONS[f"{name}_poles_{scheme}"] = partial(with_scheme, sigma, cluster, scheme)
        INTERPOLATIONS[f"{name}_sampled_{scheme}"] = partial(
            with_scheme, lambda sigma=sigma: sampled(sigma()), cluster, scheme, expansion=LOG
        )
for scheme in ["sigma", "cumulant", "green"]:
    INTERPOLATIONS[f"cdmft_matsubara_{scheme}"] = partial(
        with_scheme, lambda: matsubara(symmetric_poles(2)), dimer, scheme, eta=0, w=None
    )
for average in ["site", "link", "center"]:
    for scheme in ["liouvillian", "cumulant"]:
        INTERPOLATIONS[f"average_{average}_{scheme}"] = partial(with_average, average, scheme)

K1, K2 = K[:, :1], K[:, :2]
QUANTITIES = ["spectral", "self_energy", "cumulant", "re_green", "re_self_energy"]


def metal():
    return solved(model(), SQUARE, eta=0.05, mu=-0.6)


def attributes(value, names):
    return {name: getattr(value, name) for name in names.split()}


OBSERVABLES = {
    "properties": lambda: attributes(on_square(), "w mu eta"),
    "spectral_function": lambda: with_orbitals().spectral_function(K1),
    "spectral_function_by_orbital": lambda: with_orbitals().spectral_function(
        K1, orbitals=["p", "d"], summed=False
    ),
    "spectral_function_nambu": lambda: INTERPOLATIONS["cdmft_nambu"]().spectral_function(K1),
    "cumulant": lambda: with_orbitals().cumulant(K1),
    "local_green": lambda: on_square().local_green(6),
    "local_green_default_mesh": lambda: on_line().local_green(),
    "local_green_unfolded": lambda: INTERPOLATIONS["cdmft_cell_unfolded"]().local_green(6),
    "dos": lambda: with_orbitals().dos(12, summed=False),
    "dos_dca": lambda: INTERPOLATIONS["dca_poles_none"]().dos(8),
    "path": lambda: on_square().path(n_k=20),
    "path_points": lambda: on_square().path(["G", ("Q", (0.3, 0.1)), "M"], n_k=9),
    "edc": lambda: {name: on_square().edc("X", quantity=name) for name in QUANTITIES},
    "mdc": lambda: on_square().mdc(w=0.4, n_k=20),
    "zone_map": lambda: on_square().zone_map(0.2, n_k=9),
    "zone_map_quadrant": lambda: on_square().zone_map(quantity="cumulant", quadrant=True, n_k=6),
    "zone_map_cubic": lambda: INTERPOLATIONS["cdmft_cubic"]().zone_map(center=K[0], n_k=7),
    "contour": lambda: metal().contour(24, step=0.01),
    "contour_line": lambda: on_line().contour(64, step=0.01),
    "luttinger_count": lambda: metal().luttinger_count(24),
    "ray_maxima": lambda: metal().ray_maxima(angles=[10, 30, 70]),
    "coefficients": lambda: on_square().coefficients(),
    "coefficients_at_k": lambda: with_orbitals().coefficients(K1),
    "coefficients_log_chain": lambda: from_samples().coefficients(),
    "coefficients_dca": lambda: INTERPOLATIONS["dca_poles_liouvillian"]().coefficients(),
    "coefficients_by_distance": lambda: on_square().coefficients_by_distance(),
    "sigma_poles": lambda: attributes(on_line().sigma_poles(K1[:1]), "energies weights static"),
    "green_poles": lambda: attributes(on_line().green_poles(K1[:1]), "energies weights static"),
    "occupation": lambda: with_orbitals().occupation(K1),
    "occupation_warm": lambda: from_samples().occupation(K1, BETA),
    "density": lambda: on_square().density(BETA, kmesh=6),
    "density_default_mesh": lambda: on_line().density(),
    "density_matsubara": lambda: INTERPOLATIONS["cdmft_matsubara_cumulant"]().density(kmesh=12),
    "chemical_potential": lambda: on_line().chemical_potential(0.4, BETA, kmesh=16),
    "stability": lambda: on_line().stability(),
    "stability_log_chain": lambda: from_samples().stability(3),
    "stability_by_k": lambda: from_samples().stability_by_k(K1),
    "blocks_functions": lambda: {
        name: getattr(in_blocks(), name)(K1)
        for name in ["green", "self_energy", "spectral_function", "cumulant"]
    },
    "blocks_local": lambda: [in_blocks().w, in_blocks().local_green(8), in_blocks().dos(8)],
    "blocks_density": lambda: in_blocks().density(BETA, kmesh=16),
    "blocks_luttinger_count": lambda: in_blocks().luttinger_count(64),
    "blocks_chemical_potential": lambda: in_blocks().chemical_potential(0.9, BETA, kmesh=16),
    "blocks_stability": lambda: in_blocks().stability(),
    "compare": lambda: compare(symmetric_poles(2), dimer(), mu=MU, eta=ETA, w=W, beta=BETA).table,
    "compare_result": lambda: compare(from_samples(), schemes=["sigma", "liouvillian"]).table,
    "compare_blocks": lambda: compare(in_blocks(), schemes=["cumulant", "green"], beta=BETA).table,
    "scan": lambda: scan(from_samples(), tau=[4], Lambda=[2], omega_max=[6], beta=BETA).table,
    "lattice": lambda: [TWO_BANDS.fourier(K1), attributes(TWO_BANDS, "units orbital_names ndim")],
    "cdmft": lambda: attributes(CDMFT(SQUARE, [(2, 1), (-1, 2)]), "sites supercell average"),
    "dca": lambda: [
        DCA(SQUARE, "star").form_factors(K2),
        attributes(DCA(SQUARE, "star"), "momenta harmonics condition n_patches"),
    ],
    "series": lambda: attributes(series(), "momenta harmonics"),
    "sampled_from_green": lambda: Sampled.from_green(W, poles(2)(W + 1j), poles(2, 2)(W + 1j)).data,
}


def on_cluster(sigma):
    return lambda cluster: functions(solved(sigma(), cluster))


def on_dimer(**options):
    return lambda sigma: functions(solved(sigma, dimer(), **options))


def as_option(name):
    return lambda value: functions(solved(symmetric_poles(2), dimer(), **{name: value}))


def shown(value):
    """An object that holds only data: its fields, and that it can be printed."""
    return [value, bool(str(value))]


#: For each pickle, how it was made and how it is used once loaded.
PICKLED = {
    "lattice": (
        lambda: TWO_BANDS,
        lambda loaded: functions(solved(symmetric_poles(2, 2), CDMFT(loaded, [(2,)]))),
    ),
    "cdmft": (partial(plaquette, average="link"), on_cluster(partial(symmetric_poles, 4))),
    "cdmft_cell": (
        partial(plaquette, cell=NEEL),
        lambda loaded: functions(solved(poles(4), loaded).unfolded()),
    ),
    "cdmft_nambu": (partial(dimer, nambu=True), on_cluster(partial(symmetric_poles, 2, 2))),
    "dca_star": (partial(DCA, SQUARE, "star"), on_cluster(partial(patch_poles, 4))),
    "dca_supercell": (partial(DCA, SQUARE, PLAQUETTE), on_cluster(partial(symmetric_poles, 4))),
    "dca_polygons": (
        partial(DCA, SQUARE, STRIPES),
        lambda loaded: [
            functions(solved(patch_poles(2), loaded, scheme=s)) for s in ("liouvillian", "none")
        ],
    ),
    "fourier_series": (series, on_cluster(partial(patch_poles, 6))),
    "sampled": (lambda: sampled(symmetric_poles(2), GRID[::2]), on_dimer(expansion=LOG)),
    "matsubara": (
        lambda: matsubara(symmetric_poles(2)),
        on_dimer(scheme="cumulant", eta=0, w=None),
    ),
    "poles": (partial(symmetric_poles, 2), on_dimer()),
    "continued_fraction": (fraction, on_dimer()),
    "lattice_fraction": (model, lambda loaded: functions(solved(loaded, SQUARE))),
    "chain": (partial(Chain, 2), as_option("expansion")),
    "log_chain": (lambda: LOG, as_option("expansion")),
    "gaussian": (partial(Gaussian, 0.5, 2), as_option("broadening")),
    "result": (on_square, lambda loaded: [functions(loaded), functions(loaded.with_mu(0))]),
    "result_sampled": (
        lambda: solved(sampled(patch_poles(2), GRID[::2]), DCA(LINE, [(2,)]), expansion=LOG),
        functions,
    ),
    "block_result": (in_blocks, functions),
    "comparison": (
        lambda: compare(on_line(), schemes=["sigma", "liouvillian"], beta=BETA),
        lambda loaded: [loaded.table, functions(loaded)],
    ),
    "report": (lambda: from_samples().report, shown),
    "block_report": (lambda: in_blocks().report, shown),
    "cut": (OBSERVABLES["mdc"], shown),
    "zone_map": (OBSERVABLES["zone_map"], shown),
    "contour": (OBSERVABLES["contour"], shown),
    "ray_maxima": (OBSERVABLES["ray_maxima"], shown),
    "coefficients": (OBSERVABLES["coefficients"], shown),
    "coefficients_by_distance": (OBSERVABLES["coefficients_by_distance"], shown),
    "input_error": (error, lambda loaded: [isinstance(loaded, InputError), str(loaded)]),
}


def used(name):
    return PICKLED[name][1](pickle.loads((PICKLES / f"{name}.pickle").read_bytes()))


ENTRIES = {
    **{name: lambda make=make: functions(make()) for name, make in INTERPOLATIONS.items()},
    **OBSERVABLES,
    **{f"pickled_{name}": partial(used, name) for name in PICKLED},
}


def returned():
    """One of each kind of object that results return. Their classes have no public names."""
    contour = OBSERVABLES["contour_line"]()
    return {
        "Report": on_line().report,
        "BlockReport": in_blocks().report,
        "Cut": OBSERVABLES["mdc"](),
        "ZoneMap": OBSERVABLES["zone_map"](),
        "Contour": contour,
        "Arc": contour.arcs[0],
        "RayMaxima": OBSERVABLES["ray_maxima"](),
        "Coefficients": on_line().coefficients(),
        "CoefficientsByDistance": on_line().coefficients_by_distance(),
        "Row": compare(on_line(), schemes=["sigma"], beta=BETA).table["sigma"],
    }
