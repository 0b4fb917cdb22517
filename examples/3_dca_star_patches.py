# %% [markdown]
# # DCA with star patches: Mott insulator and pseudogap
#
# The dynamical cluster approximation gives one self-energy for each patch of the Brillouin zone, so
# its spectra jump at the patches' borders. We smooth them for the square lattice at $U = 7t$ and
# $t' = -0.3t$, first at half filling and then with 10 % of holes.
#
# The inputs come from exact diagonalisation with eight bath orbitals. Pelz, von Delft and Gleis
# used the same patches with NRG and at other dopings, so expect their features, not their pictures.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import DCA, Comparison, compare, interpolate, load, plot, scan

# A notebook has no __file__; it is taken to run in examples/.
HERE = Path(__file__).resolve().parent if "__file__" in globals() else Path.cwd()
MOTT, DOPED = (HERE.parent / "test" / "data" / f"dca_star_{x}.h5" for x in ("mott", "doped"))
NAMES = {
    "none": "no interpolation",
    "sigma": "self-energy",
    "cumulant": "cumulant",
    "liouvillian": "Liouvillian",
}

# %% [markdown]
# ## Patches and form factors
#
# The star geometry puts the nodal points $(\pm\pi/2, \pm\pi/2)$ in the central patch, apart from
# the antinodes $(\pi, 0)$ and $(0, \pi)$. Form factors spread a quantity from patches to momenta,
# $Q(k) = \sum_K \alpha_K(k) \, Q_K$. The default, "canonical" ones keep the average over each
# patch. To do so they must be negative in places.

# %%
lattice = load(MOTT, "lattice")
star = DCA(lattice, "star")

fig, axes = plt.subplots(1, 4, figsize=(7, 2), sharey=True, layout="constrained")
plot.patches(star, ax=axes[0]).set_title("patches", fontsize="small")
plot.form_factors(star, patches=[0, 1, 3], ax=axes[1:])
for ax in axes:
    ax.label_outer()
plot.label_panels(axes)
plt.savefig("star_patches.png")

# %% [markdown]
# A negative weight on a peak of $\Sigma_K$ or of the cumulant $M_K$ can make $\mathrm{Im}\,\Sigma$
# positive. For these two schemes we therefore follow the paper and take "modified" form factors,
# which are almost positive but give up the patch averages. The Liouvillian scheme is causal with
# the canonical ones.
#
# The solver has a block for each patch and spin. We list those of one spin in the patches' order.


# %%
def interpolations(archive):
    Sigma_w = load(archive, "Sigma_w")
    sigma = [Sigma_w[f"{patch}-up"] for patch in ("00", "10", "01", "11")]
    mu, eta = load(archive, "mu"), load(archive, "eta")
    modified = DCA(lattice, "star", form_factors="modified")
    others = compare(sigma, modified, mu=mu, eta=eta, schemes=["none", "sigma", "cumulant"])
    return Comparison({**others, "liouvillian": interpolate(sigma, star, mu=mu, eta=eta)})


# %% [markdown]
# ## The Mott insulator

# %%
mott = interpolations(MOTT)
print(mott)

in_gap = {name: mott[name].zone_map(quadrant=True, n_k=65).values.max() for name in mott}
print(
    "largest A(k, 0):", ", ".join(f"{value:.2f} ({NAMES[name]})" for name, value in in_gap.items())
)

plot.schemes(mott, w_range=(-8, 8), n_k=201, energy_unit="t")
plt.savefig("star_mott.png")

# %% [markdown]
# Without interpolation the bands jump at the borders, and between M and $\Gamma$ one of them even
# reaches $\omega = 0$, at the tip of the central patch. The cumulant and the Liouvillian scheme
# join the pieces and open the gap everywhere, while the self-energy scheme nearly closes it. Of the
# three, only the Liouvillian scheme is causal: the grey spots mark $\mathrm{Im}\,\Sigma > 0$.
#
# But look at the densities, which are for one spin. An insulator at half filling must have 0.500,
# and the cumulant gives that. The Liouvillian scheme misses it by 2 %. It interpolates
# coefficients, and nothing in that conserves the number of electrons.
#
# ## The pseudogap

# %%
doped = interpolations(DOPED)
result = doped["liouvillian"]

plot.schemes(doped, "zone_map", limits=(0, 0.7), n_k=151, energy_unit="t")
plt.savefig("star_pseudogap.png")

# %% [markdown]
# The patches themselves say that the nodes are much brighter than the antinodes: in (a) they reach
# $2/t$, far beyond the colour scale. The self-energy and cumulant schemes lose most of that
# contrast. The Liouvillian scheme keeps it, as four arcs.
#
# ## Fermi arcs and Luttinger arcs
#
# A Fermi surface cannot just end. It bounds the region where $\mathrm{Re}\,G(k, 0) > 0$, and a
# boundary is closed. But $G$ has two ways to change sign: through a pole, on a Fermi arc, and
# through a zero, on a Luttinger arc, where it is $\Sigma$ that has a pole. `contour` follows the
# boundary, and tells them apart by the sign of
#
# $$Z = \left[1 - \partial_\omega \mathrm{Re}\,\Sigma(k, \omega) \big|_{\omega = 0}\right]^{-1}.$$

# %%
contour = result.contour()
print(contour)
print(f"density of one spin: {result.density():.3f}")

quadrant = (contour.k > 0).all(axis=1)
angle = np.degrees(np.arctan2(*(0.5 - contour.k[quadrant]).T))
Z, kind = contour.Z[quadrant], contour.kind[quadrant]
Z_node = Z[np.abs(angle - 45).argmin()]
print(f"Z at the node: {Z_node:.2f}")

fig, axes = plt.subplot_mosaic("ab;cc", figsize=(7, 5.8), layout="constrained")
fig.get_layout_engine().set(wspace=0.1)
plot.contour(result, ax=axes["a"])
for name, color in {"fermi": "#21918c", "luttinger": "C3"}.items():
    on_arc = kind == name
    axes["b"].plot(angle[on_arc], 1 / Z[on_arc], ".", color=color, ms=3, label=name.title())
axes["b"].axhline(0, color="k", linewidth=0.5)
axes["b"].set(xlabel="angle round M (degrees)", ylabel="$1/Z$")
axes["b"].set(xlim=(0, 90), xticks=range(0, 91, 15), ylim=(-20, 12))
axes["b"].legend(frameon=False, fontsize="small", markerscale=2)
plot.rays(doped, scale="log", energy_unit="t", ax=axes["c"])
plot.label_panels(list(axes.values()))
plt.savefig("star_arcs.png")

# %% [markdown]
# In (a), one closed curve is made of four Fermi arcs and four Luttinger arcs. Along a Fermi arc,
# $Z$ falls from about 0.3 at the node to 0.1. Where the arcs meet, $1/Z$ passes through zero (b),
# so the upturn of $Z$ there is no gain of quasiparticle weight. The area inside the curve is not
# the density: this result does not obey Luttinger's theorem.
#
# Panel (c) is what photoemission would show: the height of $A(k, 0)$ along the Fermi surface.
# The Liouvillian curve is the only smooth one with a strong contrast. Its antinode, though, is
# four times darker than that of the patch from which it came.
#
# ## How much depends on $\tau$ and $\Lambda$?
#
# For a self-energy on a frequency grid, the continued fraction is built by `LogChain`. Its level
# $n$ takes the spectral weight above an energy $\Omega_n \propto \Lambda^{-n}$, which starts from
# $\Omega_\mathrm{max}$, and leaves the rest to the deeper levels. $\tau$ is the sharpness of that
# split. Any choice gives the patches' self-energies back exactly, but not the same function
# between them. `stability` shifts the $\Omega_n$ a little, and returns the relative change of the
# spectrum: zero is best, and above 0.1 it warns. **Expect that warning here.**

# %%
stability = result.stability(w_max=1)
print(f"relative change for |w| <= 1: {stability:.2f}")

# %% [markdown]
# So we do as the warning says, and see what survives when the parameters change. The defaults are
# $\tau = 5$ and $\Lambda = 1.2$.

# %%
values = {"tau": (3, 5, 10), "Lambda": (1.1, 1.5, 2), "omega_max": (5, 7, 10)}
contrast = {}
for name, other in scan(result, **values).items():
    antinode, node = other.ray_maxima(angles=[0, 45]).values
    contrast[name] = antinode / node
    print(f"{name:13} A at the node {node:.2f}, at the antinode {antinode:.2f}")

plot.scan(result, **values, quadrant=True, n_k=61, energy_unit="t")
plt.savefig("star_scan.png")

# %% [markdown]
# The arc, its place and its height at the node survive. The weight at the antinode changes by a
# factor of two, and at $\Lambda = 2$ the arc grows tails out to the edge of the zone. So report
# that the antinode is suppressed, but not by how much.
