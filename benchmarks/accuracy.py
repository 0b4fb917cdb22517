"""Prints every figure of the manual's page on accuracy, in about a minute.

python benchmarks/accuracy.py
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import models
import reference
from models import cluster_of, from_poles, from_samples, largest_im, mesh, spectral
from reference import distance
from triqs_liouvillian import (
    Chain,
    FourierSeries,
    LiouvillianWarning,
    LogChain,
    Poles,
    interpolate,
)

SAMPLED = ["chain_2", "chain_4", "plaquette_doped", "dca_star_mott", "dca_star_doped"]
LOW = np.linspace(-1, 1, 81)


def table(title, columns, rows):
    print(f"\n{title}\n\n| | {' | '.join(map(str, columns))} |\n|{'---|' * (len(columns) + 1)}")
    for name, values in rows.items():
        print(f"| {name} | {' | '.join(v if isinstance(v, str) else f'{v:.3g}' for v in values)} |")


def zone(result):
    return mesh(96) if result.lattice.ndim == 1 else mesh(24, 24)


def sum_rule(result):
    weight = spectral(result.green(zone(result))).sum(axis=1) * (result.w[1] - result.w[0])
    return f"{weight.min():.3f} to {weight.max():.3f}"


def identities():
    rows = {}
    for name in SAMPLED:
        result = from_samples(name)
        worst = largest_im(result.self_energy(zone(result)))
        rows[name] = [result.report.rebuild_error, worst, sum_rule(result)]
        rows[name] += [result.stability(), result.stability(1), 2 * result.density()]
        rows[name].append(1 if "chain" in name else reference.read(name, "density"))
    columns = ["rebuilt to", "largest Im Sigma", "integral of A", "stability", "for |w| <= 1"]
    columns += ["filling", "the input's"]
    table("The default on the reference results", columns, rows)


def clusters_against_the_ring():
    rows = {}
    for sites in (2, 4, 8):
        name = f"chain_{sites}"
        link = cluster_of(name, average="link")
        results = [from_poles(name, scheme=scheme) for scheme in ("sigma", "cumulant", "green")]
        results += [from_poles(name), from_poles(name, link)]
        results += [from_poles(name, c, expansion=LogChain()) for c in (None, link)]
        rows[f"{sites} sites"] = [models.distance_to_ring(result) for result in results]
    columns = ["sigma", "cumulant", "green", "Chain", "Chain, link", "LogChain", "LogChain, link"]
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
    columns = ["rough run", "weakest poles dropped", "stability, converged", "stability, rough"]
    table("The plaquette for |w| <= 1: distance to the converged run", columns, rows)
    solver = reference.read(name, "solver_sigma")
    errors = [np.abs(poles(solver["z"]) - solver["sigma"]).max() for poles in (good, rough)]
    print("\nfrom_green against the solver's Sigma: {:.1e} converged, {:.1e} rough".format(*errors))


def ratio_of_scales():
    rows, ratios = {}, (3, 2, 1.5, 1.2, 1.1)
    for name in ("plaquette_doped", "dca_star_doped"):
        results = (from_samples(name, expansion=LogChain(Lambda=x)) for x in (*ratios, 1.05))
        *spectra, finest = (spectral(result.green(mesh(12, 12))) for result in results)
        rows[name] = [distance(spectrum, finest) for spectrum in spectra]
    table("Distance to Lambda = 1.05", ratios, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", LiouvillianWarning)  # the tables show what they would say
    identities()
    clusters_against_the_ring()
    locality()
    weak_coupling()
    mott_insulator()
    arcs()
    unconverged_poles()
    ratio_of_scales()
