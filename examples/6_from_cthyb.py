# %% [markdown]
# # Coming from CT-HYB
#
# Quantum Monte Carlo gives $\Sigma(i\omega_n)$, and the Liouvillian scheme needs real frequencies.
# So we first continue the *cluster's* self-energy with `triqs_maxent`, and then interpolate. That
# takes a few continuations, not one for each $k$.
#
# **No Monte Carlo is run here.** We take the exact poles of the doped plaquette of tutorial 4,
# evaluate them on the Matsubara axis, and add noise. So we know the right answer, and can see what
# the detour costs. The noise is independent from one frequency to the next and does not grow with
# frequency, which is kinder than real data.
#
# This tutorial needs TRIQS and `triqs_maxent`, and takes about half a minute.

# %%
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
from triqs.gf import BlockGf, Gf, MeshImFreq, MeshImTime, MeshReFreq, make_gf_from_fourier
from triqs_maxent import (
    HyperbolicOmegaMesh,
    InversionSigmaContinuator,
    LogAlphaMesh,
    TauMaxEnt,
    VerbosityFlags,
)

from triqs_liouvillian import CDMFT, LogChain, Poles, compare, interpolate, load, plot

ARCHIVE = files("triqs_liouvillian") / "_data" / "plaquette_doped.h5"  # the demo's input

# %% [markdown]
# ## A stand-in for the solver
#
# MaxEnt needs a positive spectrum, which an off-diagonal $\Sigma_{ij}$ does not have. In the basis
# of the cluster momenta $K$ the plaquette's self-energy is diagonal, and CT-HYB is usually run in
# that basis anyway. The matrix `basis` leads from it to the sites. The blocks $(\pi, 0)$ and
# $(0, \pi)$ are equal by symmetry, so three are enough. We make 16 independent "measurements".

# %%
exact = Poles(**load(ARCHIVE, "sigma_poles"))
mu, basis = load(ARCHIVE, "mu"), load(ARCHIVE, "basis")
columns = {"00": 0, "10": 1, "11": 3}


def exact_block(name, z):
    vector = basis[:, columns[name]]
    return vector.conj() @ exact(z) @ vector


def block_gf(mesh, data):
    blocks = [Gf(mesh=mesh, data=values.reshape(-1, 1, 1)) for values in data.values()]
    return BlockGf(name_list=list(data), block_list=blocks)


beta, n_iw = 50.0, 1000
iw_mesh = MeshImFreq(beta, "Fermion", n_iw)
iw = np.array([complex(point.value) for point in iw_mesh])
clean = {name: exact_block(name, iw) for name in columns}
rng = np.random.default_rng(seed=1)


def noisy(values):
    noise = rng.normal(scale=4e-3, size=(n_iw, 2)) @ [1, 1j]
    return values + np.concatenate([noise[::-1].conj(), noise])


bins = [block_gf(iw_mesh, {name: noisy(clean[name]) for name in clean}) for _ in range(16)]
Sigma_iw = sum(bins[1:], bins[0]) / len(bins)

# %% [markdown]
# ## The continuation
#
# $\Sigma$ is not normalised like a Green's function, so `triqs_maxent` continues
# $G_\mathrm{aux} = [z + \mu - \Sigma]^{-1}$ in its place. The scatter of the bins gives the error
# of $G_\mathrm{aux}(\tau)$.

# %%
tau = np.linspace(0, beta, 6 * n_iw + 1)
omega = HyperbolicOmegaMesh(-20, 20, 200)
moments = np.array([0, 1], dtype=complex).reshape(2, 1, 1)  # G_aux tends to 1 / z


def on_tau(G_iw):
    G_tau = make_gf_from_fourier(G_iw, MeshImTime(beta, "Fermion", len(tau)), moments)
    return G_tau.data[::30, 0, 0].real


continuator = InversionSigmaContinuator(Sigma_iw, mu)
binned = [InversionSigmaContinuator(Sigma, mu).Gaux_iw for Sigma in bins]
A_aux = {}
for name, G_iw in continuator.Gaux_iw:
    maxent = TauMaxEnt(cost_function="bryan")
    maxent.set_verbosity(VerbosityFlags.Quiet)
    maxent.set_G_tau_data(tau[::30], on_tau(G_iw))
    maxent.set_error(np.std([on_tau(G[name]) for G in binned], axis=0).mean() / np.sqrt(len(bins)))
    maxent.omega = omega
    maxent.alpha_mesh = LogAlphaMesh(1e-2, 1e4, 25)
    A_aux[name] = maxent.run().get_A_out("LineFitAnalyzer")

# %% [markdown]
# Next comes $G_\mathrm{aux}(\omega + i\eta)$ from its spectrum. We write the spectrum as `Poles`,
# so that $\eta$ is ours to choose, and normalise it: an error in its weight would leave a term in
# $\Sigma$ that grows like $\omega$. (In `triqs_maxent` 3.3.0, `set_Gaux_w_from_Aaux_w` does not
# normalise, and its $\eta$ is `broadening_factor` times the step of the spectrum's grid.)

# %%
eta = 0.1
w_mesh = MeshReFreq(-25, 25, 2001)
w = np.array([point.value for point in w_mesh])

grid = np.linspace(-20, 20, 4001)
G_aux = {}
for name, A in A_aux.items():
    weights = np.interp(grid, omega, A)
    G_aux[name] = Poles.from_weights(grid, weights / weights.sum())(w + 1j * eta)
continuator.set_Gaux_w(block_gf(w_mesh, G_aux))
Sigma_w = continuator.S_w

print(f"Im S_w at the edge of the window: {Sigma_w['00'].data[0, 0, 0].imag:.3f}")

# %% [markdown]
# A self-energy's imaginary part must vanish far from its spectrum, but this one tends to $-\eta$.
# The continuator inverts $G_\mathrm{aux}(\omega + i\eta)$ with a real $\omega$, so its `S_w` is
# $\Sigma(\omega + i\eta) - i\eta$. Taken at face value it would be broadened twice. We will say
# `includes_eta=True`. A `Gf` does not record this, so make the check above with any new source.

# %%
fig, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, name, K in zip(axes, columns, ["0, 0", r"\pi, 0", r"\pi, \pi"], strict=True):
    ax.semilogy(w, -exact_block(name, w + 1j * eta).imag, label="exact")
    ax.semilogy(w, -Sigma_w[name].data[:, 0, 0].imag - eta, label="MaxEnt")
    ax.set(title=f"$K = ({K})$", xlabel=r"$\omega$", xlim=(-8, 8), ylim=(0.03, 50))
axes[0].set_ylabel(r"$-\mathrm{Im}\,\Sigma_K$")
axes[0].legend()
plt.savefig("maxent_sigma.png")

# %% [markdown]
# As always, MaxEnt is good near $\omega = 0$, and keeps only the outline further out.
#
# ## The interpolation
#
# `blocks` joins the solver's blocks in the order of the columns of `basis`, with $(\pi, 0)$ in the
# place of $(0, \pi)$ too.

# %%
cluster = CDMFT(load(ARCHIVE, "lattice"), [(2, 0), (0, 2)], sites=load(ARCHIVE, "sites"))
blocks = {"up": ["00", "10", "10", "11"]}
result = interpolate(
    Sigma_w, cluster, mu=mu, eta=eta, blocks=blocks, basis=basis, includes_eta=True
)["up"]
print(result.report)
print(f"the exact static part is {exact.static[0, 0].real:.3f}")

# %% [markdown]
# The static part is read off the continued data, and is 2 % too large. If your solver measures the
# Hartree-Fock term, you can give it as `expansion=LogChain(static=...)`.
#
# Now we send the exact self-energy down the same road, and compare all four schemes.

# %%
continued = compare(result)
reference = compare(exact, cluster, mu=mu, eta=eta, w=w, expansion=LogChain())

fig, axes = plt.subplots(2, 4, figsize=(11, 5.4), sharex=True, sharey=True, layout="constrained")
for row, (name, results) in zip(
    axes, {"MaxEnt": continued, "exact": reference}.items(), strict=True
):
    plot.schemes(results, "zone_map", quadrant=True, limits=(0, 0.5), n_k=81, ax=row)
    for ax in row:
        ax.label_outer()
    row[0].set_ylabel(f"{name}\n{row[0].get_ylabel()}")
plt.savefig("maxent_maps.png")

# %%
k = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 24  # a quadrant of the zone
windows = {"w = 0": np.abs(w) < 1e-9, "|w| <= 1": np.abs(w) <= 1, "all w": np.abs(w) <= 25}

errors = {}
print(f"{'distance':12}" + "".join(f"{name:>10}" for name in windows))
for scheme in continued:
    A, B = continued[scheme].spectral_function(k), reference[scheme].spectral_function(k)
    errors[scheme] = [np.abs(A - B)[:, part].sum() / B[:, part].sum() for part in windows.values()]
    print(f"{scheme:12}" + "".join(f"{error:10.2f}" for error in errors[scheme]))

stability = result.stability(w_max=1)
print(f"stability for |w| <= 1: {stability:.2f}")

# %% [markdown]
# Each scheme is compared with itself on the exact input, so this is the cost of the continuation
# alone. Over the whole spectrum it is large for all of them, because MaxEnt has lost the detail.
#
# **At the Fermi level, the Liouvillian scheme suffers by far the most.** The traditional schemes
# work one frequency at a time, so at $\omega = 0$ they use only what MaxEnt knows well. The
# coefficients of the fraction are integrals over frequency, and carry the errors from further out
# down to $\omega = 0$. `stability` is small all the same: it tests the expansion, not the input.
#
# So after a continuation, trust the place of the Fermi surface more than the weight along it.
# Repeat the continuation with other settings, and show the cumulant scheme beside this one.
