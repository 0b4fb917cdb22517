# %% [markdown]
# # The doped plaquette: artefact or result?
#
# An exact-diagonalisation solver gives poles, and poles can be turned into a continued fraction
# with no broadening and no parameter. The pictures are sharp and full of detail. This tutorial is
# about which of those details to believe.
#
# The input is CDMFT on a $2 \times 2$ plaquette with eight bath orbitals, at $U = 8t$,
# $t' = -0.3t$, $t'' = 0.2t$ and a doping of 0.065. The same impurity problem was solved twice: with
# the solver's default number of Lanczos steps ("rough"), and with many more ("converged").

# %%
from importlib.resources import files
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import CDMFT, Gaussian, LogChain, Poles, interpolate, load, plot

ARCHIVE = files("triqs_liouvillian") / "_data" / "plaquette_doped.h5"  # the demo's input

# %% [markdown]
# ## From the poles of $G$ to those of $\Sigma$
#
# A solver knows $G$. `Poles.from_green` solves Dyson's equation pole by pole, given the cluster's
# one-body terms and its bath, and reports the error that it had to make. **The rough run draws a
# warning**, which is our first hint.

# %%
sigma = {
    "rough": Poles.from_green(**load(ARCHIVE, "g_poles_rough")),
    "converged": Poles.from_green(**load(ARCHIVE, "g_poles")),
}
for run, poles in sigma.items():
    print(f"{run:10} {len(poles.energies):5} poles, error {poles.error:.0e}")

w, eta = np.linspace(-1, 1, 41), 0.1


def sigma_distance(a, b):
    return np.abs(a(w + 1j * eta) - b(w + 1j * eta)).sum() / np.abs(b(w + 1j * eta)).sum()


print(f"for |w| <= 1 they differ by {sigma_distance(*sigma.values()):.1%}")

# %% [markdown]
# On a plot, the two self-energies would lie on top of each other.
#
# ## First test: change the input
#
# We interpolate both in three ways. `Chain`, the default for poles, uses every level of the
# continued fraction. `LogChain` sorts the spectrum by energy scale, and stops at $\eta$. The
# cumulant scheme needs no expansion.

# %%
cluster = CDMFT(load(ARCHIVE, "lattice"), [(2, 0), (0, 2)], sites=load(ARCHIVE, "sites"))
common = {"mu": load(ARCHIVE, "mu"), "eta": eta, "w": w}
ways = {"Chain": {}, "LogChain": {"expansion": LogChain()}, "cumulant": {"scheme": "cumulant"}}
results = {
    way: {run: interpolate(sigma[run], cluster, **common, **options) for run in sigma}
    for way, options in ways.items()
}

fig, axes = plt.subplots(2, 3, figsize=(9, 5.6), sharex=True, sharey=True, layout="constrained")
for column, way in zip(axes.T, ways, strict=True):
    for ax, run in zip(column, sigma, strict=True):
        last = way == "cumulant"
        plot.zone_map(
            results[way][run], quadrant=True, limits=(0, 0.5), n_k=81, colorbar=last, ax=ax
        )
        ax.set_title(f"{way}, {run}")
        ax.label_outer()
plt.savefig("plaquette_maps.png")

# %% [markdown]
# At the top left, the arc is straight and forks at its ends, as if it were part of a pocket. It
# would be tempting to report that. But it is gone in the converged run below: it is an artefact.
# The other two columns do not tell the runs apart.
#
# The cause is that each level of a chain fixes two more spectral moments. Deep levels thus hang on
# very weak poles, which a short Lanczos run gets wrong. On the cluster, the levels work together
# so that those poles stay weak. Once each level has been interpolated by itself, they no longer do.
#
# ## Second test: `stability`
#
# You will seldom have two runs. `stability` needs one: it changes the expansion in a way that ought
# not to matter, and returns the distance between the two spectra. Above 0.1 it warns, **as it does
# here for the rough `Chain`**.

# %%
k = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 24  # a quadrant of the zone


def distance(a, b):
    A, B = a.spectral_function(k), b.spectral_function(k)
    return np.abs(A - B).sum() / B.sum()


moved = {way: distance(*results[way].values()) for way in ways}
stability = {
    way: {run: results[way][run].stability(w_max=1) for run in sigma}
    for way in ("Chain", "LogChain")
}
for way in stability:
    probes = ", ".join(f"{value:.3f} ({run})" for run, value in stability[way].items())
    print(f"{way:9} the runs differ by {moved[way]:.3f}; stability {probes}")

# %% [markdown]
# The probe singles out the right case, and gives about the size of the error.
#
# ## Third test: drop poles that cannot matter
#
# A small `stability` is no proof. Take the converged run, and leave out the poles that hold less
# than $10^{-10}$ of the weight each. No measurement could tell the two self-energies apart.

# %%
full = sigma["converged"]
weight = (np.abs(full.couplings) ** 2).sum(axis=0)
keep = weight > 1e-10 * weight.sum()
pruned = Poles(full.energies[keep], full.couplings[:, keep], full.static)
print(f"without {(~keep).sum()} poles, Sigma moves by {sigma_distance(pruned, full):.0e}")

pruning = {}
for way, options in ways.items():
    result = interpolate(pruned, cluster, **common, **options)
    pruning[way] = distance(result, results[way]["converged"])
    print(f"{way:9} A moves by {pruning[way]:.2g}")

# %% [markdown]
# The full `Chain` responds to poles of no physical weight, and `stability` does not probe that.
# For a chain of hundreds of levels, run this test too, or use `LogChain`.
#
# ## Broadening after interpolation
#
# The Lorentzian tails of $\eta$ fill gaps. With poles there is another way: `Gaussian` keeps the
# first level of the fraction at each $k$, and broadens the poles of the rest. Here it is at
# two points near the Fermi surface.

# %%
fine = np.linspace(-1.5, 1.5, 301)
curves = {way: results[way]["converged"].at(fine) for way in ways}
curves["Chain, Gaussian"] = interpolate(
    full, cluster, mu=common["mu"], w=fine, broadening=Gaussian(0.15)
)

fig, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for ax, (title, point) in zip(
    axes, {"node": (0.21, 0.21), "antinode": (0.5, 0.16)}.items(), strict=True
):
    for name, result in curves.items():
        ax.plot(fine, result.edc(point), label=name)
    ax.set(title=title, xlabel=r"$\omega$", ylabel=r"$A(k, \omega)$", ylim=(0, None))
axes[0].legend()
plt.savefig("plaquette_edc.png")

# %% [markdown]
# The Gaussian curve has no $\eta$, and its nodal peak is twice as high. The height of a peak is
# thus a matter of broadening as much as of physics.
#
# ## What is left
#
# Last, change the method. Here is how far the three ways are from each other on the converged run.

# %%
spread = {(a, b): distance(curves[a].at(w), curves[b].at(w)) for a, b in combinations(ways, 2)}
for (a, b), value in spread.items():
    print(f"{a} against {b}: {value:.2f}")

# %% [markdown]
# That spread, a distance near 0.2, is the honest error bar. All three agree on a hole-like
# Fermi surface that is brightest at the node, and on three peaks at the antinode with a dip just
# above $\omega = 0$. Those are results of this CDMFT solution, with its small cluster and bath.
# They disagree on how fast the arc fades, and none shows a pocket. On this input the cumulant is as
# robust as `LogChain`, and simpler.
