# %% [markdown]
# # The doped plaquette: artefact or result?
#
# An exact-diagonalisation solver gives poles, and poles can be turned into a continued fraction
# with no broadening and no parameter. The pictures are sharp and full of detail. This tutorial is
# about which of those details to believe.
#
# The input is CDMFT on a $2 \times 2$ plaquette with eight bath orbitals, at $U = 8t$,
# $t' = -0.3t$, $t'' = 0.2t$ and a doping of 0.065. The same impurity problem was solved twice: with
# the solver's default number of Lanczos steps, which leaves it unconverged, and with many more.

# %%
from importlib.resources import files
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import CDMFT, Comparison, Gaussian, LogChain, Poles, interpolate, load, plot

ARCHIVE = files("triqs_liouvillian") / "_data" / "plaquette_doped.h5"  # the demo's input

# %% [markdown]
# ## From the poles of $G$ to those of $\Sigma$
#
# A solver knows $G$. `Poles.from_green` solves Dyson's equation pole by pole, given the cluster's
# one-body terms and its bath, and reports the error that it had to make. **The unconverged run
# draws a warning**, which is our first hint.

# %%
sigma = {
    "unconverged": Poles.from_green(**load(ARCHIVE, "g_poles_rough")),
    "converged": Poles.from_green(**load(ARCHIVE, "g_poles")),
}
for run, poles in sigma.items():
    print(f"{run:12} {len(poles.energies):5} poles, error {poles.error:.0e}")

w, eta = np.linspace(-1, 1, 41), 0.1


def sigma_distance(a, b):
    return np.abs(a(w + 1j * eta) - b(w + 1j * eta)).sum() / np.abs(b(w + 1j * eta)).sum()


print(f"for |w| <= 1 they differ by {sigma_distance(*sigma.values()):.1%}")

# %% [markdown]
# On a plot, the two self-energies would lie on top of each other.
#
# ## First test: change the input
#
# We interpolate both in three ways. Two are the Liouvillian scheme with the link average, and
# differ in how they build the continued fraction. `Chain`, the default for poles, is the Lanczos
# chain to its last level. `LogChain`, the logarithmic chain, gives each level one energy scale, and
# stops at $\eta$. The third is the cumulant scheme. It needs no continued fraction, and takes the
# site average, which keeps it causal. **For both runs, `Chain` warns that it depends on poles of
# tiny weight.**

# %%
lattice, sites = load(ARCHIVE, "lattice"), load(ARCHIVE, "sites")
link = CDMFT(lattice, [(2, 0), (0, 2)], sites=sites, average="link")
site = CDMFT(lattice, [(2, 0), (0, 2)], sites=sites, average="site")
common = {"mu": load(ARCHIVE, "mu"), "eta": eta, "w": w}
ways = {
    "Chain": {"cluster": link},
    "LogChain": {"cluster": link, "expansion": LogChain()},
    "cumulant": {"cluster": site, "scheme": "cumulant"},
}
results = {
    way: {run: interpolate(sigma[run], **common, **options) for run in sigma}
    for way, options in ways.items()
}

titles = {
    "Chain": "Liouvillian, Lanczos chain",
    "LogChain": "Liouvillian, logarithmic chain",
    "cumulant": "cumulant",
}
panels = {f"{way}, {run}": results[way][run] for run in sigma for way in ways}

fig, axes = plt.subplots(2, 3, figsize=(7, 4.8), sharex=True, sharey=True, layout="compressed")
plot.schemes(Comparison(panels), "zone_map", quadrant=True, n_k=65, energy_unit="t", ax=axes)
for row, run in zip(axes, sigma, strict=True):
    for ax, title in zip(row, titles.values(), strict=True):
        ax.set_title(title.replace(", ", ",\n"), fontsize="small")
        ax.label_outer()
    row[0].set_ylabel(f"{run}\n{row[0].get_ylabel()}")
plot.label_panels(axes)
plt.savefig("plaquette_maps.png")

k = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 24  # a quadrant of the zone


def distance(a, b):
    A, B = a.spectral_function(k), b.spectral_function(k)
    return np.abs(A - B).sum() / B.sum()


moved = {way: distance(*results[way].values()) for way in ways}
for way, value in moved.items():
    print(f"{way:9} the runs differ by {value:.3f}")

# %% [markdown]
# In (a), the arc breaks into pieces, and a bright patch at each antinode looks like a
# pocket. It would be tempting to report that. But the converged run in (d) looks quite different:
# it is an artefact. The other two columns do not tell the runs apart.
#
# The cause is that each level of a chain fixes two more spectral moments. Deep levels thus depend
# on poles of tiny weight, which a short Lanczos run gets wrong. On the cluster, the levels work
# together so that those poles stay weak. Once each level has been interpolated by itself, they no
# longer do.
#
# ## Second test: drop poles that cannot matter
#
# Is the converged `Chain` right, then? Its warning says no. For every `Chain` of poles,
# `interpolate` drops the weakest, which together hold $10^{-6}$ of the weight, and warns if the
# spectrum moves by more than 10 %. Nearly every solver's poles fail this test.
#
# We repeat it by hand for $|\omega| \le 1$, and drop only the poles that hold less than $10^{-10}$
# of the weight each. No measurement could tell the two self-energies apart. Enough weak poles
# remain that **`Chain` warns again**.

# %%
full = sigma["converged"]
weight = (np.abs(full.couplings) ** 2).sum(axis=0)
keep = weight > 1e-10 * weight.sum()
pruned = Poles(full.energies[keep], full.couplings[:, keep], full.static)
print(f"without {(~keep).sum()} poles, Sigma moves by {sigma_distance(pruned, full):.0e}")

pruning = {}
for way, options in ways.items():
    result = interpolate(pruned, **common, **options)
    pruning[way] = distance(result, results[way]["converged"])
    print(f"{way:9} A moves by {pruning[way]:.2g}")

# %% [markdown]
# Poles of no physical weight change the `Chain`'s spectrum about as much as the short Lanczos run
# did. So a longer run is no cure. When you see this warning, give `expansion=LogChain()`.
#
# ## Third test: `stability`
#
# `LogChain` has parameters of its own. `stability` changes an expansion in a way that ought not to
# matter, and returns the relative change of the spectrum, so zero is best. It shortens a `Chain` or
# drops its weakest poles, and it shifts the energy scales of a `LogChain`. Above 0.1 it warns, **as
# it does here for both**. We also try `LogChain` with the site average.

# %%
probed = {way: results[way]["converged"] for way in ("Chain", "LogChain")}
probed["LogChain, site"] = interpolate(full, site, expansion=LogChain(), **common)
stability = {}
for name, result in probed.items():
    stability[name] = result.stability(w_max=1)
    print(f"{name:15} A changes by {stability[name]:.2f}")

# %% [markdown]
# `LogChain` does not depend on the weakest poles, but with the link average its peaks depend on its
# energy scales. The site average, which weakens the dependence on $k$, is ten times steadier.
# That does not make it right: `stability` says nothing of the error from the cluster's size.
#
# ## Broadening after interpolation
#
# The Lorentzian tails of $\eta$ fill gaps. With poles there is another way. At each $k$, `Gaussian`
# keeps the first level of the continued fraction as it is, and replaces each pole of the remainder
# by a Gaussian. Here it is at two points near the Fermi surface. It needs a `Chain`, and so
# **gives the same warning**.

# %%
fine = np.linspace(-1.5, 1.5, 301)
curves = {way: results[way]["converged"].at(fine) for way in ways}
curves["Chain, Gaussian"] = interpolate(
    full, link, mu=common["mu"], w=fine, broadening=Gaussian(0.15)
)

methods = {titles[way]: curves[way] for way in ("LogChain", "Chain", "cumulant")}
broadenings = {"Gaussian": curves["Chain, Gaussian"], "Lorentzian": curves["Chain"]}

fig, axes = plt.subplots(2, 2, figsize=(7, 5.4), sharex=True, layout="constrained")
for column, point in zip(axes.T, [("node", (0.21, 0.21)), ("antinode", (0.5, 0.16))], strict=True):
    column[1].set_prop_cycle(color=["tab:green", "tab:blue"])  # the second as in the upper row
    for ax, named in zip(column, (methods, broadenings), strict=True):
        plot.edc(Comparison(named), point, w_range=(-1.5, 1.5), energy_unit="t", ax=ax)
    column[0].set_xlabel("")
    column[1].set_title(titles["Chain"], loc="left")
plot.label_panels(axes)
plt.savefig("plaquette_edc.png")

# %% [markdown]
# The upper row has the three ways at $\eta = 0.1t$, and the lower one the `Chain` with either
# broadening. The Gaussian curve has no $\eta$, and its nodal peak in (c) is more than twice as
# high. The height of a peak is thus a matter of broadening as much as of physics.
#
# ## What is left
#
# Last, change the method. Here is how far the three ways are from each other on the converged run.
# `estimated_error` makes a comparison of this kind for any result, and returns the distance to the
# true spectrum that you should expect.

# %%
spread = {(a, b): distance(curves[a].at(w), curves[b].at(w)) for a, b in combinations(ways, 2)}
for (a, b), value in spread.items():
    print(f"{a} against {b}: {value:.2f}")

error = results["LogChain"]["converged"].estimated_error(w_max=1)
print(f"estimated error of LogChain: {error:.2f}")

# %% [markdown]
# A distance of about a half is the honest error bar: at this resolution, believe no single line.
# All three agree on an arc that is brightest at the node, and on three main peaks at the antinode
# with a dip just above $\omega = 0$. Those are results of this CDMFT solution, with its small
# cluster and bath. They disagree on the length of the arc, on the shape of its ends, and on the
# places and heights of the peaks. On this input the cumulant is as indifferent to the solver as
# `LogChain`, and has no parameter.
