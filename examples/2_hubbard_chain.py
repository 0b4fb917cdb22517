# %% [markdown]
# # The Hubbard chain: four schemes against an exact answer
#
# There is no unique way from a cluster to the lattice. Each scheme picks a quantity $Q$, takes its
# matrix on the $N$ sites of the cluster, and gives it a momentum:
#
# $$Q(k) = \frac{1}{N} \sum_{r, r'} Q_{rr'} \, e^{ik(r' - r)}.$$
#
# | name | `scheme=` | $Q$ |
# |---|---|---|
# | self-energy | `"sigma"` | $\Sigma$ |
# | cumulant | `"cumulant"` | $M = (z + \mu - \Sigma)^{-1}$ |
# | Green's function | `"green"` | $G$ of the lattice of clusters |
# | Liouvillian | `"liouvillian"` | the coefficients $e_n$, $t_n$ of $\Sigma$'s continued fraction |
#
# In one dimension we can check them. We take the half-filled chain at $U = 5t$, and compare CDMFT
# on 2, 4 and 8 sites with the exact diagonalisation of a 12-site ring.

# %%
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter1d

from triqs_liouvillian import CDMFT, FourierSeries, LogChain, Poles, compare, load, plot

# A notebook has no __file__; it is taken to run in examples/.
HERE = Path(__file__).resolve().parent if "__file__" in globals() else Path.cwd()
DATA = HERE.parent / "test" / "data"
NAMES = {
    "sigma": "self-energy",
    "cumulant": "cumulant",
    "green": "Green's function",
    "liouvillian": "Liouvillian",
}

# %% [markdown]
# ## The exact spectrum
#
# The ring is antiperiodic, and has six momenta between $0$ and $\pi$. Its spectrum is a set of
# sharp lines whose exact places depend on its length. So we smooth both spectra by a Gaussian of
# width $0.3t$ before we take the distance $\sum |A - A_\mathrm{ring}| / \sum A_\mathrm{ring}$.

# %%
mu, eta = 2.5, 0.1
w = np.linspace(-20, 20, 2001)
chain = load(DATA / "chain_2.h5", "lattice")

k, energies, weights = (load(DATA / "ring_12.h5", key) for key in ("k", "energies", "weights"))
G_ring = np.array(
    [Poles.from_weights(e, a)(w + 1j * eta) for e, a in zip(energies, weights, strict=True)]
)
A_ring = -G_ring[:, :, 0, 0].imag / np.pi


def distance(result):
    both = [result.at(w).spectral_function(k), A_ring]
    A, exact = gaussian_filter1d(both, 0.3 / (w[1] - w[0]))
    return np.abs(A - exact).sum() / exact.sum()


# %% [markdown]
# ## Three clusters, four schemes
#
# The archives hold each converged self-energy as poles. `compare` runs every scheme on one input.
#
# The formula above is the site average. For the Liouvillian scheme we take `average="link"`, which
# divides the sum over pairs at distance $d$ by their number $N - d$ in place of $N$. That stops the
# cluster's edges from weakening the bonds. It can break causality when applied to $\Sigma$ or $M$,
# so `compare` keeps the site average for the traditional schemes.
#
# There are two ways to build the continued fraction. `Chain`, the default for poles, is the Lanczos
# recursion. `LogChain` gives each level one energy scale, as in NRG. We take that one, since it is
# insensitive to poles of tiny weight, which a solver gets wrong. Tutorial 4 shows this.

# %%
common = {"mu": mu, "eta": eta, "w": np.linspace(-10, 10, 801)}
results = {}
for N in (2, 4, 8):
    sigma = Poles(**load(DATA / f"chain_{N}.h5", "sigma_poles"))
    cluster = CDMFT(chain, [(N,)], average="link")
    results[N] = compare(sigma, cluster, expansion=LogChain(), **common)

i, p = np.nonzero(weights > 0.02)
poles = 2 * np.pi * k[i, 0], energies[i, p], 50 * weights[i, p]

fig, axes = plt.subplots(3, 4, figsize=(7, 6.4), sharex=True, sharey=True, layout="constrained")
for row, N in zip(axes, results, strict=True):
    plot.schemes(results[N], w_range=(-7, 7), n_k=101, energy_unit="t", ax=row)
    for ax in row:
        circles = ax.scatter(*poles, facecolor="none", edgecolor="c", linewidth=0.8)
        ax.label_outer()
    row[0].set_ylabel(f"{N} sites\n{row[0].get_ylabel()}")
plot.label_panels(axes)
fig.suptitle(" ", fontsize=20)  # room for the key
fig.legend([circles], ["exact poles, with their weight as area"], loc="upper center", frameon=False)
fig.savefig("chain_schemes.png")

# %% [markdown]
# The self-energy scheme fails at every size: a band crosses $\omega = 0$, and the insulator has
# become a metal. The Mott gap comes from a pole of $\Sigma$ that moves with $k$. A sum of the
# cluster's $\Sigma_{rr'}$ has its poles at fixed energies, and can only change their weights. The
# other three schemes let the pole move, and keep the gap.

# %%
errors, in_gap = {}, {}
for N in results:
    for name, result in results[N].items():
        errors.setdefault(name, []).append(distance(result))
        in_gap.setdefault(name, []).append(result.at(0).spectral_function([[0.25]]).item())

print(f"{'':18}{'distance':>21}{'A(pi/2, 0)':>21}")
print(f"{'sites':18}" + "".join(f"{N:7}" for N in 2 * list(results)))
for name in errors:
    print(f"{NAMES[name]:18}" + "".join(f"{value:7.2f}" for value in errors[name] + in_gap[name]))

# %% [markdown]
# Every scheme improves with the cluster's size. **The Liouvillian scheme is not the most accurate
# here.** It is far closer to the ring than the self-energy scheme, but the Green's function is a
# little closer still, and so is the cumulant on 2 and 4 sites. These three lie within 0.04 of each
# other, a margin that a 12-site ring cannot vouch for. Tutorial 7 repeats the test in two
# dimensions.
#
# ## Which quantity is the most local?
#
# A cluster knows only short distances, so the quantity to interpolate is the one whose Fourier
# series in $k$ ends soonest. The ring answers this with no CDMFT at all. We get its exact
# $\Sigma_k$ from Dyson's equation, and use a `FourierSeries` in place of a cluster. With all the
# distances that the ring has, it gives the input back.
#
# Here we take `Chain`, whose levels are those of the exact fraction. **It warns** that its deep
# levels depend on poles of tiny weight. That affects the fine lines between the ring's momenta, but
# not the first levels, which we are about to plot.

# %%
levels = chain.fourier(k) - mu
sigma_ring = [
    Poles.from_green(e, np.sqrt(a), h) for e, a, h in zip(energies, weights, levels, strict=True)
]
cut = {5: compare(sigma_ring, FourierSeries(chain, k, 5, inversion=True), **common)}
ring = cut[5]["liouvillian"]

fig, axes = plt.subplots(1, 3, figsize=(7, 2.6), sharex=True, sharey=True, layout="constrained")
r, lines = np.arange(6), {"self-energy": "C0o--", "cumulant": "C1^-."}
for name, Q in {"self-energy": ring.self_energy(k), "cumulant": ring.cumulant(k)}.items():
    size = np.abs(np.cos(2 * np.pi * r[:, None] * k.T) @ Q[:, :, 0, 0].imag).sum(axis=1)
    axes[0].semilogy(r, size / size[0], lines[name], markersize=4, linewidth=0.9, label=name)
axes[0].set(
    xlabel=r"distance $|\mathbf{r}|$", ylabel=r"$\int |\mathrm{Im}\,Q_r| \, d\omega$, relative"
)
axes[0].set(xticks=r, ylim=(0.01, 10))
axes[0].legend(frameon=False, fontsize="small", loc="upper right")
plot.coefficients_by_distance(ring, levels=[1, 2, 3, 4], energy_unit="t", ax=axes[1:])
plot.label_panels(axes)
fig.savefig("ring_locality.png")

# %% [markdown]
# In (a), the self-energy hardly decays beyond the first neighbour, and the cumulant decays slowly.
# A sharp peak that moves with $k$ needs many harmonics at each fixed $\omega$. But the peak's
# *position* is a smooth function of $k$, and positions are what the coefficients describe. The
# first of them come from the first few commutators of $H$ with $c_r$, which reach only a few sites:
# $t_1 = U/2$ is local, and $e_1$ is a pure cosine, so each is a single point in (b) and (c). The
# next three levels fall by a factor of 30 or more across the ring. (Particle-hole symmetry leaves
# only odd distances in $e_n$, and even ones in $t_n$.) Deep levels are less local.
#
# What is lost when each series is cut at a distance $R$? Every cut would repeat the warning, so we
# silence it. The poles of tiny weight do not change the ranking that follows.

# %%
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*use `expansion=LogChain")
    series = {R: FourierSeries(chain, k, R, inversion=True) for R in range(5)}
    cut = {R: compare(sigma_ring, series[R], **common) for R in series} | cut

cut_errors = {name: [distance(cut[R][name]) for R in cut] for name in cut[0]}

print(f"{'R':13}" + "".join(f"{R:7}" for R in cut) + "   not causal at")
for name, values in cut_errors.items():
    broken = [R for R in cut if not cut[R][name].report.causal]
    print(f"{NAMES[name]:13}" + "".join(f"{value:7.2f}" for value in values) + f"   {broken}")

style = {"w_range": (-6, 6), "scale": "log", "n_k": 201, "energy_unit": "t"}
axes = plot.schemes(cut[2], quantity="self_energy", **style)
axes[0].figure.savefig("ring_cut.png")

# %% [markdown]
# The cumulant is the best at $R = 0$ and $1$. From $R = 2$ the Liouvillian scheme is, and its error
# falls at each step. The figure shows $-\mathrm{Im}\,\Sigma$ for $R = 2$. It is grey where a cut
# series oscillates so much that $\mathrm{Im}\,\Sigma > 0$, as even the full one does between the
# ring's momenta. A cut series of $e_n$ and $t_n$ is still real, and so its fraction is
# causal at any $R$.
