# %% [markdown]
# # The closest spectrum, and its error bar
#
# In the Falicov-Kimball model, electrons scatter off static particles that sit on half of the
# sites. Those order like a chequerboard at low temperature, and above it their short-range order
# opens a pseudogap. The spectrum of the square lattice follows from classical Monte Carlo, with no
# analytic continuation. So here we can hold every scheme against the truth in two dimensions, and
# see whether the package knows how wrong it is.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

from triqs_liouvillian import CDMFT, Sampled, compare, load, plot

# A notebook has no __file__; it is taken to run in examples/.
HERE = Path(__file__).resolve().parent if "__file__" in globals() else Path.cwd()
FILE = HERE.parent / "test" / "data" / "exact" / "falicov_kimball_U4.h5"
NAMES = {
    "sigma": "self-energy",
    "cumulant": "cumulant",
    "green": "Green's function",
    "liouvillian": "Liouvillian",
    "consensus": "consensus",
}

# %% [markdown]
# ## The schemes beside the exact spectrum
#
# We take $U = 4t$ and $T = 0.2t$, and CDMFT on a 2x2 plaquette. The exact spectrum is that of 12x12
# sites, and is known at 49 momenta. `plot.schemes` takes such a table as `exact`.

# %%
k, w, mu, eta, width = (load(FILE, key) for key in ("k", "w", "mu", "eta", "smoothing"))
solution = load(FILE, "clusters")["cdmft4"]
plaquette = CDMFT(load(FILE, "lattice"), [(2, 0), (0, 2)], sites=solution["sites"], average="link")
results = compare(Sampled(w, solution["Sigma_w"]), plaquette, mu=mu, eta=eta, schemes=list(NAMES))

plot.schemes(results, exact=(k, w, load(FILE, "A")), w_range=(-6, 6), n_k=151, energy_unit="t")
plt.savefig("exact_schemes.png")

# %% [markdown]
# Each column of (a) is one momentum of the Monte Carlo lattice. `compare` gave the three
# traditional schemes the site average, which keeps them causal, and the Liouvillian scheme the link
# average that we asked for. The consensus is the mean of the $G(k, \omega)$ from the Green's
# function scheme and from the Liouvillian one.
#
# Now the distance $\sum |A - A_\mathrm{exact}| / \sum A_\mathrm{exact}$, beside what
# `estimated_error` expects it to be. The estimate knows nothing of the exact spectrum. Since that
# comes from a finite lattice, we first smooth all spectra by a Gaussian of width $0.1t$.


# %%
def smoothed(A):
    return gaussian_filter1d(A, width / (w[1] - w[0]))


exact = smoothed(load(FILE, "A"))
spectra = {name: smoothed(result.spectral_function(k)) for name, result in results.items()}


def distance(A):
    return np.abs(A - exact).sum() / exact.sum()


errors = {name: distance(A) for name, A in spectra.items()}
estimates = {name: result.estimated_error(resolution=width) for name, result in results.items()}

print(f"{'':17}{'true':>6}{'estimated':>11}")
for name in results:
    print(f"{NAMES[name]:17}{errors[name]:6.2f}{estimates[name]:11.2f}")
print(f"\nchange under another expansion: {results['consensus'].stability():.3f} (consensus)")

# %% [markdown]
# The traditional schemes are nearly alike, and alike wrong: **their agreement is no proof.** The
# Liouvillian scheme is the closest here. On the Hubbard chain it is often not, while the consensus
# beats the traditional schemes on [every cluster we have](../../reference/accuracy.md).
#
# Each estimate is right to within a factor of two. The change that `stability` returns is far
# smaller, since it varies only the continued fraction.
#
# ## Where the error is
#
# `uncertainty(k)` is $u$, the expected $|A - A_\mathrm{exact}|$ at each momentum and frequency. It
# is a typical error, like one standard deviation, so we draw it once and twice.

# %%
result, A = results["liouvillian"], spectra["liouvillian"]
u = result.uncertainty(k, resolution=width)

fig, axes = plt.subplots(1, 3, figsize=(7, 2.7), sharey=True, layout="constrained")
for ax, point in zip(axes, [(0.25, 0.08), (0.33, 0.17), (0.5, 0.25)], strict=True):
    i = np.linalg.norm(k - point, axis=1).argmin()
    ax.plot(w, exact[i], "k", linewidth=2, label="exact")
    ax.plot(w, A[i], "C3", linewidth=1.2, label="Liouvillian")
    for n, shade, label in [(1, "#eda9a9", "± expected error"), (2, "#f8dcdc", "± twice that")]:
        ax.fill_between(w, A[i] - n * u[i], A[i] + n * u[i], color=shade, zorder=-n, label=label)
    ax.set(xlim=(-6, 6), xlabel=r"$\omega\,/\,t$")
    ax.set_title(r"$\mathbf{{k}} = ({:.2f}, {:.2f})\,\pi$".format(*2 * k[i]), fontsize="medium")
axes[0].set(ylabel=r"$t\,A(\mathbf{k}, \omega)$", ylim=(0, None))
axes[1].legend(frameon=False, fontsize="small", handlelength=1.2)
plot.label_panels(axes)
plt.savefig("exact_band.png")

covered = {n: exact[np.abs(A - exact) <= n * u].sum() / exact.sum() for n in (1, 2, 3)}
for n, share in covered.items():
    print(f"within {n} u: {share:.0%} of the exact spectrum's weight")

# %% [markdown]
# The band is wide where the error is large, but it is no bound. The exact spectrum has sharp
# peaks at $\omega = \pm 2t$, from order beyond the plaquette, of which no scheme knows.
#
# For your own results, `plot.edc`, `plot.mdc` and `plot.dos` draw the band with
# `uncertainty=True`, and `plot.uncertainty` sets the error beside the spectrum.

# %%
plot.uncertainty(result, w_range=(-6, 6), scale="log", limits=(0.01, 1), energy_unit="t")
plt.savefig("exact_map.png")

# %% [markdown]
# [How far to trust a result](../../guide/trust.md) says how the estimate is made, and what it
# cannot see.
