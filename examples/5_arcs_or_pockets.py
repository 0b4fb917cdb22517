# %% [markdown]
# # Arcs or pockets?
#
# Is the Fermi arc of an underdoped cuprate an open segment, or the bright side of a closed pocket?
# CDMFT usually shows arcs. Verret et al. (Phys. Rev. B 105, 035117) asked whether it could show
# anything else. They took a self-energy with pockets built in, cut it down to a cluster, and
# interpolated it back. We repeat their test.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

from triqs_liouvillian import (
    CDMFT,
    Comparison,
    ContinuedFraction,
    Lattice,
    LatticeFraction,
    compare,
    interpolate,
    plot,
)

NAMES = {"sigma": "self-energy", "green": "Green's function"}

# %% [markdown]
# ## A model with pockets
#
# Electrons with the dispersion $\xi_k = \epsilon_k - \mu$ mix with a copy of their band that is
# shifted by $Q = (\pi, \pi)$:
#
# $$\Sigma(k, z) = \frac{\Delta^2}{z - \xi_{k + Q}}.$$
#
# This is a continued fraction of one level, with $t_1 = \Delta$ and $e_1 = \xi_{k + Q}$.
# In real space, the shift by $Q$ flips the sign of each hopping between the two sublattices.

# %%
t, tp, tpp, mu, Delta = 1.0, -0.3, 0.2, -0.3, 0.4
shells = [(t, [(1, 0), (0, 1)]), (tp, [(1, 1), (1, -1)]), (tpp, [(2, 0), (0, 2)])]
hoppings = {(s * x, s * y): -value for value, rs in shells for x, y in rs for s in (1, -1)}
shifted = {r: (-1) ** sum(r) * value for r, value in hoppings.items()} | {(0, 0): -mu}

lattice = Lattice(np.eye(2), hoppings)
common = {"mu": mu, "eta": 0.1, "w": np.linspace(-1, 1, 41)}
exact = interpolate(LatticeFraction(e=[shifted], t=[Delta]), lattice, **common)

# %% [markdown]
# ## Cut to a cluster, and back
#
# On a cluster, $e_1$ keeps only the hoppings that fit inside. We interpolate the 2x2
# cluster's self-energy with each scheme. The Liouvillian one takes the link average, while
# `compare` gives the traditional ones the site average, which keeps them causal. The last panel
# shows the Liouvillian scheme with the site average too.


# %%
def cut_to(cluster):
    e = [[shifted.get(tuple(b - a), 0) for b in cluster.sites] for a in cluster.sites]
    return ContinuedFraction(e=[e], t=[Delta * np.eye(len(e))])


def liouvillian(size, average):
    cluster = CDMFT(lattice, size * np.eye(2, dtype=int), average=average)
    return interpolate(cut_to(cluster), cluster, **common)


results = {
    "exact": exact,
    **compare(liouvillian(2, "link"), schemes=["sigma", "cumulant", "green"]),
    "Liouvillian, link average": liouvillian(2, "link"),
    "Liouvillian, site average": liouvillian(2, "site"),
}
style = {"scale": "log", "energy_unit": "t"}

plot.schemes(Comparison(results), "zone_map", quadrant=True, limits=(0.03, 3), n_k=121, **style)
plt.savefig("pockets_maps.png")

# %% [markdown]
# The colour scale is logarithmic. The model has a hole pocket round $(\pi/2, \pi/2)$ with a weak
# back side, and an electron pocket round each antinode. The three traditional schemes turn the hole
# pocket into one broad arc. So an arc from these schemes is no evidence against a pocket.
#
# The Liouvillian scheme keeps the hole pocket, and with the link average the electron pockets too.
# A cut along the diagonal makes this a number: it crosses a pocket twice, and an arc once.

# %%
peaks = {}
for name, result in results.items():
    cut = result.mdc(["G", "M"])
    peaks[name] = 2 * cut.k[find_peaks(cut.values)[0], 0]
    print(
        f"{NAMES.get(name, name):26} peaks at k / pi =", ", ".join(f"{x:.2f}" for x in peaks[name])
    )

fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
plot.mdc(Comparison(results), ["G", "M"], ax=ax, **style)
plt.savefig("pockets_cut.png")

# %% [markdown]
# The self-energy and cumulant schemes have one peak. The Green's function scheme has a weak second
# one, near the mirror image of the first, because the lattice of clusters folds $k + Q$ onto $k$.
# On the map it is too weak to close the arc, so this scheme only hints at the pocket.
#
# ## Why it works
#
# The pocket's back side is tied to the pole of $\Sigma$, which moves with $k$. The cluster's
# $\Sigma$ has only four poles at fixed energies, but its $e_1$ still holds the hoppings that
# make the pole move. The Liouvillian scheme reads them off. The default site average weakens $t$ by
# a half and $t'$ by three quarters, because the plaquette has fewer bonds a site than the lattice.
# The link average does not, and is the "compact tiling" of Verret et al. It misses only $t''$,
# which does not fit on a plaquette. On a $3 \times 3$ cluster it should miss nothing.

# %%
k = (np.indices((32, 32)).reshape(2, -1).T + 0.5) / 64  # a quadrant of the zone
A_exact = exact.spectral_function(k)

errors = {}
for name, result in {**results, "Liouvillian, 3x3 cluster": liouvillian(3, "link")}.items():
    errors[name] = np.abs(result.spectral_function(k) - A_exact).sum() / A_exact.sum()
    print(f"{NAMES.get(name, name):26} distance from the model {errors[name]:.3f}")

# %% [markdown]
# So the model comes back exactly from the $3 \times 3$ cluster, and only in outline from the
# plaquette. Keep this success in proportion. The model is a fraction of one level with short
# hoppings, which is just what the scheme assumes, and we cut it by hand rather than solve a
# cluster. Even so, the plaquette's pocket is too narrow, and with the site average the spectrum as
# a whole is little closer than the cumulant's. The test shows that the scheme *can* return a
# pocket. It does not show that a pocket which it returns is real: in tutorial 4, a hint of one was
# an artefact.
