"""Accuracy, speed and memory of the continuation.

    python benchmarks/continuation.py [--parts large accuracy peer] [--peer-cases N]

The Falicov-Kimball models give exact lattice spectra, and noisy cluster self-energies.
"""

import argparse
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d

from triqs_liouvillian import CDMFT, DCA, Matsubara, MaxEnt, Poles, Sampled, interpolate, load

FOLDER = Path(__file__).resolve().parents[1] / "test" / "data" / "exact"
NOISES = {"noise_4": "1e-4", "noise_5": "1e-5"}
MOMENTA = np.kron(*[[[1, 1], [1, -1]]] * 2) / 2  # makes a plaquette's Sigma diagonal


def cases():
    for path in sorted(FOLDER.glob("falicov_kimball_*.h5")):
        keys = ["w", "beta", "mu", "eta", "k", "A", "smoothing", "lattice"]
        model = {key: load(path, key) for key in keys}
        for name, cluster in load(path, "clusters").items():
            if "Sigma_iw" not in cluster:
                continue
            if cluster["method"] == "cdmft":
                geometry = CDMFT(
                    model["lattice"], cluster["supercell"], sites=cluster["sites"], average="link"
                )
            else:
                geometry = DCA(model["lattice"], cluster["patches"])
            w_n = (2 * np.arange(len(cluster["Sigma_iw"])) + 1) * np.pi / model["beta"]
            label = f"{path.stem.removeprefix('falicov_kimball_')} {name}"
            yield model | cluster | {"geometry": geometry, "w_n": w_n, "label": label}


def interpolated(case, sigma):
    return interpolate(sigma, case["geometry"], mu=case["mu"], eta=case["eta"], w=case["w"])


def distance(case, result):
    w = case["w"]
    spectra = result.spectral_function(case["k"]), case["A"]
    ours, exact = gaussian_filter1d(spectra, case["smoothing"] / (w[1] - w[0]))
    return np.abs(ours - exact).sum() / np.abs(exact).sum()


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def ours(case, data):
    return interpolated(case, Matsubara(case["beta"], data))


def accuracy(every):
    print("distance to the exact spectrum, by run; no error given")
    for key, level in NOISES.items():
        found, seconds, doubts = [], [], 0
        for case in every:
            for data in case[key]["runs"]:
                result, spent = timed(ours, case, data)
                found.append(distance(case, result))
                seconds.append(spent)
                doubts += len(result.report.warnings)
            row = found[-len(case[key]["runs"]) :]
            print(f"  {level} {case['label']:16}", *(f"{value:.3f}" for value in row), flush=True)
        mean = np.exp(np.mean(np.log(found)))
        print(f"  {level} geometric mean {mean:.3f}; {np.mean(seconds):.2f} s; {doubts} warnings")


def peers(case, data, level):
    """triqs_maxent on [z + mu - Sigma]^-1 of each distinct momentum: Bryan, and a line fit."""
    from triqs_maxent import HyperbolicOmegaMesh, LogAlphaMesh, TauMaxEnt, VerbosityFlags

    basis = MOMENTA if case["method"] == "cdmft" else np.eye(4)
    beta, mu, z = case["beta"], case["mu"], 1j * case["w_n"]
    tau, omega = np.linspace(0, beta, 201), HyperbolicOmegaMesh(-20, 20, 200)
    spectra = []
    for sigma in np.einsum("ik,nij,jk->kn", basis, data, basis)[[0, 1, 3]]:
        green = 1 / (z + mu - sigma)
        # Two poles with the first moments of G carry its tail through the Fourier sum.
        tail = slice(len(z) // 4, len(z) // 2)
        spread = np.sqrt(np.abs((sigma * z).real[tail].mean()))
        poles = sigma.real[tail].mean() - mu + spread * np.array([-1, 1])
        rest = green - (1 / (z[:, None] - poles)).mean(axis=1)
        on_tau = 2 / beta * (np.exp(-np.outer(tau, z)) @ rest).real
        on_tau -= np.exp(-np.outer(tau, poles) - np.logaddexp(0, -beta * poles)).mean(axis=1)
        maxent = TauMaxEnt(cost_function="bryan")
        maxent.set_verbosity(VerbosityFlags.Quiet)
        maxent.set_G_tau_data(tau, on_tau)
        maxent.set_error(2 * np.sqrt(len(z)) / beta * level)
        maxent.omega, maxent.alpha_mesh = omega, LogAlphaMesh(1e-2, 1e4, 25)
        spectra.append(maxent.run().get_A_out("LineFitAnalyzer"))

    def continued(z):
        x = np.linspace(-20, 20, 2001)
        weights = [np.interp(x, omega, spectra[i]) for i in (0, 1, 1, 2)]
        green = np.transpose([Poles.from_weights(x, a / a.sum())(z)[:, 0, 0] for a in weights])
        return (basis * (z[:, None] + mu - 1 / green)[:, None]) @ basis.T

    return continued


def peer(every):
    try:
        import triqs_maxent  # noqa: F401
    except ImportError:
        print("SKIPPED: the comparison needs TRIQS and triqs_maxent")
        return
    print("side by side with triqs_maxent, first run: the fit's CPU seconds (distance)")
    for key, level in NOISES.items():
        for case in every:
            data, z = case[key]["runs"][0], case["w"] + 1j * case["eta"]
            here = timed(MaxEnt().fit, Matsubara(case["beta"], data))[1]
            continued, there = timed(peers, case, data, float(level))
            a, b = ours(case, data), interpolated(case, Sampled(case["w"], continued(z)))
            print(
                f"  {level} {case['label']:16} here {here:.2f} ({distance(case, a):.3f}), "
                f"there {there:.1f} ({distance(case, b):.3f}): {there / here:.0f} times",
                flush=True,
            )


def large(d=16):
    """A complex matrix with no symmetry: semicircles on random vectors."""
    rng = np.random.default_rng(0)
    v = rng.normal(size=(3 * d, d, 2)) @ [1, 1j] / np.sqrt(2 * d)
    centers, widths = rng.uniform(-4, 4, 3 * d), rng.uniform(0.5, 3, 3 * d)

    def model(z):
        x = z[:, None] - centers
        bands = 2 / (x + np.sqrt(x - widths) * np.sqrt(x + widths))
        return np.einsum("zp,pi,pj->zij", bands, v, v.conj(), optimize=True)

    w_n, z = (2 * np.arange(500) + 1) * np.pi / 40, np.linspace(-8, 8, 161) + 0.5j
    for level in (1e-5, 0):
        noise = rng.normal(size=(len(w_n), d, d, 2)) @ [1, 1j] * (4 + w_n**2)[:, None, None]
        result, spent = timed(MaxEnt().fit, Matsubara(40, model(1j * w_n) + level * noise))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 2**20 if sys.platform == "darwin" else 2**10
        off = np.linalg.norm(result(z) - model(z)) / np.linalg.norm(model(z))
        print(
            f"full {d}x{d}, noise {level:g}: {spent:.1f} s, {peak:.0f} MB for the process; "
            f"chi2 {result.chi2:.2f}, Sigma(w + 0.5i) off by {off:.3f}",
            *result.warnings,
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["large", "accuracy", "peer"])
    parser.add_argument("--peer-cases", type=int, default=6)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if "large" in arguments.parts:
        large()
    if "accuracy" in arguments.parts:
        accuracy(list(cases()))
    if "peer" in arguments.parts:
        peer(list(cases())[: arguments.peer_cases])
