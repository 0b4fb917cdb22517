# %% [markdown]
# # The Hall number and the optical spectrum
#
# In the cuprates, the Hall number falls from about $1 + p$ to $p$ as the pseudogap opens, where $p$
# is the hole doping. Photoemission sees the large Fermi surface shrink to arcs. We follow both, and
# the optical conductivity, in the model of tutorial 5. Its answers are known, so we can ask how
# much of them survives a 2x2 cluster, and what the transport formulas themselves leave out.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from triqs_liouvillian import (
    CDMFT,
    Comparison,
    ContinuedFraction,
    Lattice,
    LatticeFraction,
    Photoemission,
    Poles,
    compare,
    interpolate,
    plot,
)

# %% [markdown]
# ## The model, at fixed doping
#
# The self-energy is $\Sigma(k, z) = \Delta^2 / (z - \xi_{k + Q})$, with $Q = (\pi, \pi)$. For each
# $\Delta$ we choose $\mu$ so that the model's two bands hold $1 - p$ electrons. As in tutorial 5,
# we also cut $\Sigma$ down to a plaquette and interpolate it back, with the Liouvillian and the
# cumulant scheme. The only scattering is the constant $\eta$.

# %%
p, beta, eta = 0.15, 15, 0.1
shells = [(1.0, [(1, 0), (0, 1)]), (-0.3, [(1, 1), (1, -1)]), (0.2, [(2, 0), (0, 2)])]
hoppings = {(s * x, s * y): -value for value, rs in shells for x, y in rs for s in (1, -1)}
lattice = Lattice(np.eye(2), hoppings)
plaquette = CDMFT(lattice, [(2, 0), (0, 2)], average="link")


def chemical_potential(Delta):
    k = (np.indices((64, 64)).reshape(2, -1).T + 0.5) / 128  # a quadrant of the zone
    e, e_Q = (lattice.fourier(k + Q).real.ravel() for Q in (0, 0.5))
    bands = (e + e_Q) / 2 + np.outer([-1, 1], np.hypot((e - e_Q) / 2, Delta))
    return brentq(lambda mu: expit(beta * (mu - bands)).sum(axis=0).mean() - (1 - p), -4, 4)


def three_ways(Delta):
    mu = chemical_potential(Delta)
    shifted = {r: (-1) ** sum(r) * value for r, value in hoppings.items()} | {(0, 0): -mu}
    e = [[shifted.get(tuple(b - a), 0) for b in plaquette.sites] for a in plaquette.sites]
    common = {"mu": mu, "eta": eta, "w": [0.0]}
    model = interpolate(LatticeFraction(e=[shifted], t=[Delta]), lattice, **common)
    cut = interpolate(ContinuedFraction(e=[e], t=[Delta * np.eye(4)]), plaquette, **common)
    return {"model": model, **compare(cut, schemes=["liouvillian", "cumulant"])}


gaps = [0.0, 0.5, 1.0]
results = {Delta: three_ways(Delta) for Delta in gaps}
NAMES = {"model": "exact", "liouvillian": "Liouvillian", "cumulant": "cumulant"}

# %% [markdown]
# ## What photoemission sees
#
# A `Photoemission` multiplies the spectrum by the Fermi function, and smooths it with the
# resolution of the experiment. These are its maps of the intensity $I$ at the Fermi level. "Exact"
# is the model itself, with no cluster.

# %%
arpes = Photoemission(beta=beta, resolution=0.05)
panels = {
    rf"{title}, $\Delta/t = {Delta:g}$": results[Delta][name]
    for name, title in NAMES.items()
    for Delta in gaps
}
plot.schemes(Comparison(panels), "zone_map", quantity=arpes, quadrant=True, n_k=61, energy_unit="t")
plt.savefig("hall_maps.png")

# %% [markdown]
# At $\Delta = 0.5\,t$ the model shows an arc, which is the bright side of a hole pocket, and an
# electron pocket round each antinode. At $\Delta = t$ the hole pocket is plainly closed, and the
# electron pockets have all but gone. The Liouvillian scheme follows this, but loses the electron
# pockets too early. The cumulant scheme keeps one large surface, which only grows broader.
#
# ## The Hall number
#
# The Hall number is $n_H = 1 / (e R_H)$, which is positive for holes. Each result stands for one
# spin, so both spins have twice its Hall number. We also print the doping that each result really
# has, since interpolation does not conserve it.

# %%
hall, doping = {name: [] for name in NAMES}, {name: [] for name in NAMES}
for name, title in NAMES.items():
    for Delta in gaps:
        result = results[Delta][name]
        hall[name].append(2 / result.hall_coefficient(beta))
        doping[name].append(1 - 2 * result.density(beta, kmesh=96))
    print(f"{title:12} n_H", np.round(hall[name], 2), "  p", np.round(doping[name], 2))

# %% [markdown]
# The large surface gives somewhat more than $1 + p$, since it is no circle. With the hole pockets
# alone, the model's Hall number is near $2p$, and not $p$. The formula counts the area of each
# pocket in the zone, however faint it is, and this zone holds four.
#
# An antiferromagnet with the staggered field $\Delta$ has the very same $A(k, \omega)$. But there
# $k$ and $k + Q$ label one state, so only two of the pockets are distinct. To say so, we give the
# cluster an enlarged `cell`.

# %%
model = results[1.0]["model"]
cell = [(1, 1), (1, -1)]
staggered = Poles([], np.zeros((2, 0)), static=np.diag([1.0, -1.0]))
magnet = interpolate(staggered, CDMFT(lattice, cell, cell=cell), mu=model.mu, eta=eta, w=[0.0])
magnet = magnet.unfolded()
hall_magnet = 2 / magnet.hall_coefficient(beta)
print(f"antiferromagnet at Delta = t: n_H = {hall_magnet:.2f}")

fig, ax = plt.subplots(figsize=(3.4, 3), layout="constrained")
ax.plot(gaps, hall["model"], "ko-", linewidth=2.2, label="exact")
for name, style in {"liouvillian": "C3s-", "cumulant": "C1^-."}.items():
    ax.plot(gaps, hall[name], style, linewidth=1.3, markersize=4, label=NAMES[name])
ax.plot(1.0, hall_magnet, "C0D", markersize=4, label="antiferromagnet")
for value, label in {1 + p: "$1 + p$", 2 * p: "$2p$", p: "$p$"}.items():
    ax.axhline(value, color="0.6", linewidth=0.6, zorder=0)
    ax.text(1.02, value, label, va="center", transform=ax.get_yaxis_transform())
ax.set(
    xlabel=r"$\Delta\,/\,t$", ylabel=r"$n_\mathrm{H}$ (holes per site)", ylim=(0, 1.7), xticks=gaps
)
ax.legend(ncols=2, frameon=False, fontsize="small", columnspacing=0.8, handlelength=1.4)
plt.savefig("hall_number.png")

# %% [markdown]
# The antiferromagnet comes close to $p$. So a spectrum does not fix the Hall number: it also
# matters whether the symmetry is broken, and you must say so through `cell`.
#
# Of the two schemes, only the Liouvillian one finds the drop. It comes too early, because the
# plaquette cannot hold $t''$ and so loses the electron pockets. It also ends too low, because
# the result has lost a third of its holes. Take the drop as a finding, and not its place or depth.
#
# ## The optical spectrum
#
# In (a) we follow the model as $\Delta$ grows. In (b) we compare all four descriptions at
# $\Delta = t$. `degeneracy=2` counts both spins. The name "exact" gets a thick black line.

# %%
omega = np.linspace(0, 3, 31)
series = {rf"$\Delta/t = {Delta:g}$": results[Delta]["model"] for Delta in gaps}
rivals = {"exact": model, "antiferromagnet": magnet}
rivals |= {name: results[1.0][name] for name in ("liouvillian", "cumulant")}

fig, axes = plt.subplots(1, 2, figsize=(7, 3.2), sharey=True, layout="constrained")
options = {"degeneracy": 2, "scale": "log", "energy_unit": "t"}
for curves, ax in zip((series, rivals), axes, strict=True):
    plot.conductivity(Comparison(curves), omega, beta, ax=ax, **options)
    ax.set_title(rf"both spins, $k_\mathrm{{B}}T = t/{beta}$", loc="right", fontsize="small")
    ax.label_outer()
for line, grey in zip(axes[0].lines, ["0.7", "0.45", "0"], strict=True):
    line.set(color=grey, linewidth=2.2, linestyle="-")  # all three are exact
axes[0].legend(loc="upper right", frameon=False, fontsize="small")
axes[0].set_title("exact", loc="left")
axes[1].set_title(r"$\Delta = t$", loc="left")
plot.label_panels(axes)
plt.savefig("hall_optics.png")

# %% [markdown]
# As $\Delta$ grows, the Drude peak loses half of its height, and a second peak appears at
# $2\Delta$, from transitions between the two bands. The Liouvillian scheme has both. The cumulant
# scheme has half the dc conductivity, and a peak near $0.8\,t$ that the model lacks.
#
# The model and the antiferromagnet share one spectrum, but their dc conductivities differ by a
# fifth. In the antiferromagnet, the elements of $G$ between $k$ and $k + Q$ carry current too. Seen
# from the model, that is a vertex correction, which the bubble leaves out. In the dc limit it is
# far larger than the error of the Liouvillian interpolation.
#
# As in tutorial 5, the model is just what the Liouvillian scheme assumes, so this is its best case.
# With a solver's self-energy, compute transport in several schemes, and believe what they share.
