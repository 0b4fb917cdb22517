# %% [markdown]
# # A triangular lattice
#
# Off the square lattice, a supercell no longer tells the shape of the cluster, and the shape
# decides which symmetry the result has. We take the half-filled Hubbard model on the triangular
# lattice, and compare a triangle with a rhombus. Lengths are in units of the lattice constant $a$.

# %%
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import CDMFT, Comparison, Lattice, LogChain, Poles, interpolate, plot

t, U, mu = 1.0, 12.0, 6.0
neighbours = [(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]
hoppings = dict.fromkeys(neighbours, -t)
lattice = Lattice([(1, 0), (1 / 2, 3**0.5 / 2)], hoppings)

# %% [markdown]
# ## The shape of the cluster
#
# Three sites repeat with the vectors $(1, 1)$ and $(-1, 2)$. A triangle tiles the lattice with
# them, but so does a straight line, and that is what TRIQS's `TBSuperLattice` takes. **Leaving out
# `sites` therefore draws a warning.** Always give the solver's sites, and look at them.

# %%
line = CDMFT(lattice, [(1, 1), (-1, 2)], average="link")
clusters = {
    "triangle": CDMFT(lattice, [(1, 1), (-1, 2)], sites=[(0, 0), (1, 0), (0, 1)], average="link"),
    "rhombus": CDMFT(lattice, [(2, 0), (0, 2)], average="link"),
}

fig, axes = plt.subplots(1, 3, figsize=(7, 3.1), sharex=True, sharey=True, layout="constrained")
for ax, (name, cluster) in zip(axes, {"line": line, **clusters}.items(), strict=True):
    plot.cluster(cluster, ax=ax).set_title(name, fontsize="medium")
    ax.set(xlim=(-1.2, 2.4), ylim=(-1.1, 2.9), xlabel=r"$x\,/\,a$", ylabel=r"$y\,/\,a$")
    ax.label_outer()
plot.label_panels(axes)
plt.savefig("triangular_clusters.png")

# %% [markdown]
# ## A little solver
#
# We diagonalise each cluster by itself, with no bath and no self-consistency, as in cluster
# perturbation theory. This is reasonable deep in the Mott insulator, and would not be for a metal.
# The triangle has four ground states, over which we average; any one of them would break a
# symmetry. We use the link average: a triangle holds only one of every three bonds, so the site
# average would weaken whatever lives on them to a third. We also ask for `LogChain`. The deep
# levels of `Chain`, the default for poles, would close the rhombus's gap, an artefact like that of
# tutorial 4.


# %%
def solve(cluster):
    """The poles of the self-energy, and the electrons per site."""
    n = len(cluster.sites)
    h = np.array([[hoppings.get(tuple(b - a), 0) for b in cluster.sites] for a in cluster.sites])
    h = h - mu * np.eye(n)
    sign, lower, one = np.diag([1, -1]), np.array([[0, 1.0], [0, 0]]), np.eye(2)
    modes = [reduce(np.kron, [sign] * i + [lower] + [one] * (2 * n - 1 - i)) for i in range(2 * n)]
    up, down = modes[:n], modes[n:]
    H = sum(h[i, j] * f[i].T @ f[j] for f in (up, down) for i, j in np.ndindex(n, n))
    H += U * sum(u.T @ u @ d.T @ d for u, d in zip(up, down, strict=True))

    E, states = np.linalg.eigh(H)
    ground = states[:, E - E[0] < 1e-9].T
    amplitudes = [np.hstack([ground @ f @ states, ground @ f.T @ states]).ravel() for f in up]
    energies = np.tile(np.r_[E - E[0], E[0] - E], len(ground))
    electrons = sum(np.sum((f @ ground[0]) ** 2) for f in modes)
    return Poles.from_green(energies, np.divide(amplitudes, len(ground) ** 0.5), h), electrons / n


results, w = {}, np.linspace(-12, 12, 241)
for name, cluster in clusters.items():
    sigma, filling = solve(cluster)
    results[name] = interpolate(sigma, cluster, mu=mu, eta=0.3, w=w, expansion=LogChain())
    print(f"{name:9} {filling:.3f} electrons per site, {len(sigma.energies)} poles")

# %% [markdown]
# ## Spectra
#
# The package knows the points of the hexagonal zone, and their usual path. A `Comparison` of any
# named results puts them on one colour scale.

# %%
plot.schemes(Comparison(results), w_range=(-12, 12), n_k=201, energy_unit="t")
plt.savefig("triangular_paths.png")

# %% [markdown]
# Both show a Mott insulator, whose weight lies mostly in the lower Hubbard band at $\Gamma$, and
# moves to the upper one towards K. The finer structure differs, and should not be trusted.
#
# ## Symmetry
#
# The triangle has one bond in each direction, and all three are alike. In the rhombus, the short
# diagonal differs from the edges. No average over translations can mend that, so the result loses
# the sixfold axis. A turn by 60 degrees takes the reduced momentum $(k_1, k_2)$ to
# $(k_1 - k_2, k_1)$.

# %%
k = np.indices((12, 12)).reshape(2, -1).T / 12
turned = k @ [(1, 1), (-1, 0)]

change = {}
for name, result in results.items():
    A = result.spectral_function(k)
    change[name] = np.abs(result.spectral_function(turned) - A).sum() / A.sum()
    print(f"{name:9} a turn by 60 degrees changes the spectrum by {change[name]:.3f}")

plot.schemes(Comparison(results), "zone_map", w=-4.0, n_k=101, energy_unit="t", length_unit="a")
plt.savefig("triangular_maps.png")

# %% [markdown]
# The rhombus's map looks nematic, but that is the cluster's shape and no property of the model.
# Before you report a broken symmetry, check that the cluster has it.
