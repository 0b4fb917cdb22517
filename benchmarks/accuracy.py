"""Prints every figure of the manual's page on accuracy, in about ten minutes.

python benchmarks/accuracy.py                     # all
python benchmarks/accuracy.py cdmft error_bar     # some of the functions in `PARTS`
"""

import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import gmean

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import models
import reference
from exact_models import FALICOV_KIMBALL, Case, all_cases
from models import cluster_of, from_poles, from_samples, largest_im, mesh, spectral
from reference import distance
from triqs_liouvillian import (
    Chain,
    FourierSeries,
    LiouvillianWarning,
    LogChain,
    Poles,
    Sampled,
    interpolate,
)

SAMPLED = ["chain_2", "chain_4", "plaquette_doped", "dca_star_mott", "dca_star_doped"]
LOW = np.linspace(-1, 1, 81)

#: A column's scheme, and the options of its geometry. In CDMFT the site average keeps the
#: traditional schemes causal; in DCA nothing always does, so each kind of form factor is tried.
CDMFT_COLUMNS = {
    "sigma": ("sigma", {}),
    "cumulant": ("cumulant", {}),
    "green": ("green", {}),
    "Liouvillian": ("liouvillian", {}),
    "link": ("liouvillian", {"average": "link"}),
    "consensus": ("consensus", {}),
}
DCA_COLUMNS = {
    "none": ("none", {}),
    **{
        f"{title}, {kind}": (title.lower(), {"form_factors": kind})
        for title in ("sigma", "cumulant", "Liouvillian")
        for kind in ("canonical", "modified", "pointwise")
    },
}
#: The columns whose `uncertainty` is tested, and those whose `estimated_error` is.
RESOLVED = ["link", "consensus", "Liouvillian, canonical", "Liouvillian, pointwise"]
ESTIMATED = [*CDMFT_COLUMNS, "none", "sigma, pointwise", "cumulant, pointwise", *RESOLVED[2:]]
SUMMARY = ["within a factor of two", "true over estimate"]


def table(title, columns, rows):
    print(f"\n{title}\n\n| | {' | '.join(map(str, columns))} |\n|{'---|' * (len(columns) + 1)}")
    for name, values in rows.items():
        print(f"| {name} | {' | '.join(v if isinstance(v, str) else f'{v:.3g}' for v in values)} |")


def zone(result):
    return mesh(96) if result.lattice.ndim == 1 else mesh(24, 24)


def sum_rule(result):
    weight = spectral(result.green(zone(result))).sum(axis=1) * (result.w[1] - result.w[0])
    return f"{weight.min():.3f} to {weight.max():.3f}"


def name_of(case):
    model = case.model.replace("falicov_kimball_", "FK ").replace("hubbard_", "chain ")
    return f"{model.replace('_', ' ')}, {case.cluster}"


def solved(case, column):
    scheme, options = (DCA_COLUMNS if case.is_dca else CDMFT_COLUMNS)[column]
    return case.result(scheme, case.geometry(**options))


@cache
def measured(case, column):
    """The figures of one scheme on one cluster, against the exact spectrum."""
    result, k = solved(case, column), case.read("k")
    spectrum = result.spectral_function(k)
    found = {"distance": case.distance(spectrum), "causal": result.report.causal}
    found["earth mover's distance"] = case.earth_movers(spectrum)
    if column in ESTIMATED:
        found["estimate"] = result.estimated_error(resolution=case.read("smoothing"))
        found["ratio"] = found["distance"] / found["estimate"]
    if column in RESOLVED:
        uncertainty, weight = result.uncertainty(k, case.read("smoothing")), case.read("A")
        missed = np.abs(case.smoothed(spectrum - weight))
        found["correlation"] = case.correlation(spectrum, uncertainty)
        found["covered"] = [weight[missed <= n * uncertainty].sum() / weight.sum() for n in (1, 2)]
    return found


def against_exact(title, groups, columns):
    for measure in ("distance", "earth mover's distance"):
        rows = {}
        for group, cases in groups.items():
            found = [[measured(case, column) for column in columns] for case in cases]
            for case, row in zip(cases, found, strict=True):
                rows[name_of(case)] = [f"{f[measure]:.3f}" + "*" * (not f["causal"]) for f in row]
            means = gmean([[f[measure] for f in row] for row in found])
            rows[f"mean, {group}"] = [f"{mean:.3f}" for mean in means]
        table(f"{title}: {measure} (*: not causal)", columns, rows)


def cdmft():
    cases = [case for case in all_cases() if not case.is_dca]
    groups = {
        "2D": [case for case in cases if case.model.startswith("falicov")],
        "chains": [case for case in cases if case.model.startswith("hubbard")],
    }
    against_exact("CDMFT", groups, CDMFT_COLUMNS)
    rows = {}
    for measure in ("distance", "earth mover's distance"):
        found = np.array([[measured(case, c)[measure] for c in CDMFT_COLUMNS] for case in cases])
        ratios = found[:, -1] / found[:, :3].min(axis=1)
        rows[measure] = [f"{(ratios < 1).sum()} of {len(cases)}", 1 - gmean(ratios)]
        rows[measure].append(1 - ratios.max())
    columns = ["closer on", "mean gain", "least gain"]
    table("The consensus against the best traditional scheme of each cluster", columns, rows)


def dca():
    cases = [case for case in all_cases() if case.is_dca]
    groups = {f"{n} patches": [c for c in cases if c.cluster.endswith(n)] for n in "48"}
    against_exact("DCA", groups, DCA_COLUMNS)


def span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def summary(ratios):
    return [f"{sum(0.5 <= ratio <= 2 for ratio in ratios)} of {len(ratios)}", span(ratios)]


def error_bar():
    columns, rows = ["distance", "estimate", "ratio", "correlation"], {}
    for case in all_cases():
        found = measured(case, "Liouvillian, canonical" if case.is_dca else "consensus")
        rows[name_of(case)] = [f"{found[column]:.2f}" for column in columns]
    table("The estimate for the consensus, and for Liouvillian DCA", columns, rows)
    rows = {}
    for column in ESTIMATED:
        dca = column in DCA_COLUMNS
        found = [measured(case, column) for case in all_cases() if case.is_dca == dca]
        row = rows[f"{'DCA' if dca else 'CDMFT'}, {column}"] = summary([f["ratio"] for f in found])
        if column in RESOLVED:
            row.append(span([f["correlation"] for f in found]))
            row += [f"{share:.0%}" for share in np.mean([f["covered"] for f in found], axis=0)]
    columns = [*SUMMARY, "correlation", "weight within u", "within 2u"]
    table("The estimate for every scheme", columns, rows)


def error_bar_from_matsubara():
    def ratio(case, noise, run):
        result = case.result(sigma=case.noisy(noise, run))
        estimate = result.estimated_error(resolution=case.read("smoothing"))
        return case.distance(result.spectral_function(case.read("k"))) / estimate

    rows = {
        f"{cluster}, noise 1e-{n}": summary(
            [
                ratio(Case(m, cluster), f"noise_{n}", run)
                for m in FALICOV_KIMBALL
                for run in range(3)
            ]
        )
        for cluster in ("cdmft4", "star4")
        for n in (4, 5)
    }
    table("The estimate from noisy Matsubara data", SUMMARY, rows)


def seconds(function, *arguments, calls=3):
    """The least processor time of several calls."""
    times = []
    for _ in range(calls):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def cost_of_error_bar():
    rows, k = {}, np.random.default_rng(0).random((400, 2))
    for cluster, column in [
        *(("cdmft4", column) for column in ("consensus", "link", "cumulant")),
        *(("cdmft9", column) for column in ("consensus", "link")),
        *((cluster, "Liouvillian, canonical") for cluster in ("star4", "dca8")),
    ]:
        case = Case("falicov_kimball_U4", cluster)
        result, sigma = solved(case, column), case.solution("Sigma_w")
        unit = seconds(result.spectral_function, k)
        row = [seconds(result.uncertainty, k, calls=1) / unit]
        row += [seconds(result.uncertainty, k, width) / unit for width in (0, 0.1)]
        on_site = sigma.diagonal(axis1=1, axis2=2).mean(axis=1)
        local = Sampled(result.w, on_site[:, None, None] * np.eye(sigma.shape[1]))
        row.append(case.result(result.report.scheme, result.cluster, local).estimated_error())
        rows[f"{cluster}, {column}"] = row
    columns = ["first call", "later calls", "with a resolution", "estimate for a local Sigma"]
    table("The cost of `uncertainty` at 400 k, over that of the spectrum", columns, rows)
    case = Case("falicov_kimball_U4", "cdmft4")
    times = [time.process_time()]
    result = case.result(sigma=case.noisy("noise_4", 0))
    for function in (result.spectral_function, result.uncertainty, result.uncertainty):
        function(k)
        times.append(time.process_time())
    unit, *others = np.diff(times)
    print("\nwith a continuation, over the time of `interpolate` and the spectrum together:")
    print("{:.1f} at first, then {:.1f}".format(*(others / unit)))


def identities():
    rows = {}
    for name in SAMPLED:
        result = from_samples(name)
        worst = largest_im(result.self_energy(zone(result)))
        rows[name] = [result.report.rebuild_error, worst, sum_rule(result)]
        rows[name] += [result.stability(), result.stability(1), 2 * result.density()]
        rows[name].append(1 if "chain" in name else reference.read(name, "density"))
    columns = [
        "reconstruction error",
        "largest Im Sigma",
        "integral of A",
        "stability",
        "for |w| <= 1",
    ]
    columns += ["filling", "the input's"]
    table("The default on the reference results", columns, rows)


def expansions():
    rows = {}
    for sites in (2, 4, 8):
        name = f"chain_{sites}"
        link = cluster_of(name, average="link")
        results = [from_poles(name), from_poles(name, link)]
        results += [from_poles(name, c, expansion=LogChain()) for c in (None, link)]
        rows[f"{sites} sites"] = [models.distance_to_ring(result) for result in results]
    columns = ["Chain", "Chain, link", "LogChain", "LogChain, link"]
    table("CDMFT: distance to the exact ring", columns, rows)


def locality():
    k, sigma = models.ring_self_energies()
    options = {"mu": 2.5, "eta": 0.1, "w": np.linspace(-20, 20, 2001)}
    rows = {scheme: [] for scheme in ("sigma", "cumulant", "liouvillian")}
    for scheme, row in rows.items():
        for cutoff in range(5):
            series = FourierSeries(models.CHAIN, k, cutoff, inversion=True)
            result = interpolate(sigma, series, scheme=scheme, **options)
            row.append(f"{models.distance_to_ring(result):.2f}" + "*" * (not result.report.causal))
    table("The ring's own series, cut at R (*: not causal)", range(5), rows)


def dca_variants(name):
    modified = cluster_of(name, form_factors="modified")
    return {
        "none": from_samples(name, scheme="none"),
        "sigma, canonical": from_samples(name, scheme="sigma"),
        "sigma, modified": from_samples(name, modified, scheme="sigma"),
        "cumulant, modified": from_samples(name, modified, scheme="cumulant"),
        "Liouvillian": from_samples(name),
        "Liouvillian, pointwise": from_samples(name, cluster_of(name, form_factors="pointwise")),
        "Liouvillian, the paper's fast weights": from_samples(
            name, cluster_of(name, fast_weights="form_factors")
        ),
    }


def weak_coupling():
    exact, rows = reference.read("second_order_square", "exact"), {}
    for label, result in dca_variants("second_order_square").items():
        bare = result.w + 0.05j + result.mu - result.lattice.fourier(exact["k"])[:, 0]
        sigmas = result.self_energy(exact["k"])[..., 0, 0], exact["sigma"]
        rows[label] = [distance(*((1 / (bare - sigma)).imag for sigma in sigmas))]
        rows[label].append(largest_im(result.self_energy(zone(result))))
    table("DCA at second order", ["distance to the exact A", "largest Im Sigma"], rows)


def mott_insulator():
    rows = {}
    for label, result in dca_variants("dca_star_mott").items():
        sigma = result.self_energy(zone(result))
        pole = result.w[sigma[..., 0, 0].imag.argmin(axis=1)]
        at_zero = spectral(result.at(0).green(mesh(96, 96))).max()
        rows[label] = [at_zero, np.ptp(pole), largest_im(sigma), sum_rule(result)]
    columns = ["largest A(k, 0)", "range of Sigma's peak", "largest Im Sigma", "integral of A"]
    table("The DCA Mott insulator", columns, rows)
    least = cluster_of("dca_star_mott", form_factors="modified").form_factors(mesh(96, 96)).min()
    exact = from_poles("dca_star_mott")
    at_zero = spectral(exact.at(0).green(mesh(96, 96))).max()
    print(f"\nfrom poles, with Chain: filling {2 * exact.density():.3f}, A(k, 0) {at_zero:.3f}")
    print(f"smallest modified form factor: {least:.3f}")


def arcs():
    rows = {}
    for label, result in dca_variants("dca_star_doped").items():
        peaks = result.ray_maxima(angles=[0, 45]).values
        kinds = [arc.kind for arc in result.contour().arcs]
        rows[label] = [peaks[1] / peaks[0], kinds.count("fermi"), kinds.count("luttinger")]
    table("Doped DCA at w = 0", ["A, node over antinode", "Fermi arcs", "Luttinger arcs"], rows)


def unconverged_poles():
    name, k, rows = "plaquette_doped", mesh(24, 24), {}
    good, rough = (
        Poles.from_green(**reference.read(name, key)) for key in ("g_poles", "g_poles_rough")
    )
    strong = (np.abs(good.couplings) ** 2).sum(axis=0) > 1e-10
    pruned = Poles(good.energies[strong], good.couplings[:, strong], good.static)
    for expansion in (Chain(), LogChain()):
        results = [
            from_poles(name, None, s, w=LOW, expansion=expansion) for s in (good, rough, pruned)
        ]
        spectra = [spectral(result.green(k)) for result in results]
        row = [distance(other, spectra[0]) for other in spectra[1:]]
        rows[type(expansion).__name__] = row + [result.stability() for result in results[:2]]
    columns = [
        "unconverged run",
        "weakest poles dropped",
        "stability, converged",
        "stability, unconverged",
    ]
    table("The plaquette for |w| <= 1: distance to the converged run", columns, rows)
    solver = reference.read(name, "solver_sigma")
    errors = [np.abs(poles(solver["z"]) - solver["sigma"]).max() for poles in (good, rough)]
    print(
        "\nfrom_green against the solver's Sigma: {:.1e} converged, {:.1e} unconverged".format(
            *errors
        )
    )


def ratio_of_scales():
    rows, ratios = {}, (3, 2, 1.5, 1.2, 1.1)
    for name in ("plaquette_doped", "dca_star_doped"):
        results = (from_samples(name, expansion=LogChain(Lambda=x)) for x in (*ratios, 1.05))
        *spectra, finest = (spectral(result.green(mesh(12, 12))) for result in results)
        rows[name] = [distance(spectrum, finest) for spectrum in spectra]
    table("Distance to Lambda = 1.05", ratios, rows)


PARTS = [cdmft, dca, error_bar, error_bar_from_matsubara, cost_of_error_bar, identities, expansions]
PARTS += [locality, weak_coupling, mott_insulator, arcs, unconverged_poles, ratio_of_scales]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", LiouvillianWarning)  # the tables show what they would say
    for name in sys.argv[1:] or parts:
        parts[name]()
