# %% [markdown]
# # After your DMFT loop
#
# A cluster-DMFT loop ends with a self-energy $\Sigma_{ij}(\omega)$ on a few sites, while
# photoemission measures $A(k, \omega)$ at every momentum. Here we run a small but complete CDMFT
# loop in TRIQS, get $G(k, \omega)$ from it in three lines, and go on with TRIQS's own tools.
#
# This tutorial needs TRIQS, and takes about half a minute.

# %%
import matplotlib.pyplot as plt
import numpy as np
from h5 import HDFArchive
from scipy.optimize import least_squares
from triqs.atom_diag import AtomDiag
from triqs.gf import BlockGf, Gf, MeshReFreq
from triqs.lattice.super_lattice import TBSuperLattice
from triqs.lattice.tight_binding import TBLattice
from triqs.operators import c, c_dag, n

from triqs_liouvillian import CDMFT, Poles, interpolate, plot

# %% [markdown]
# ## The model
#
# We take the half-filled Hubbard chain at $U = 5t$, with $t = 1$, and tile it with dimers.
# On the lattice of dimers the hopping is a $2 \times 2$ matrix $\epsilon(K)$. Its mean over $K$ is
# the hopping inside one dimer.

# %%
U, mu, beta = 5.0, 2.5, 50.0
spins = ["up", "down"]
tb = TBLattice(units=[(1, 0, 0)], hoppings={(1,): [[-1.0]], (-1,): [[-1.0]]})

K = np.arange(200)[:, None] / 200
h_K = TBSuperLattice(tb, [(2,)]).fourier(K) - mu * np.eye(2)
h_loc = h_K.mean(axis=0).real

# %% [markdown]
# ## The impurity solver
#
# Four bath orbitals stand for the rest of the chain. Two couple to the even combination of the
# sites and two to the odd one. TRIQS's `AtomDiag` diagonalises the six orbitals, and
# `Poles.from_atom_diag` turns its eigenstates into the self-energy
#
# $$\Sigma(z) = \Sigma_\infty + \sum_p \frac{c_p c_p^\dagger}{z - E_p},$$
#
# which we can call at any complex frequency. The two spins are equal, so we ask for one.


# %%
def bath(parameters):
    """The bath's four levels, and their couplings (2, 4) to the sites."""
    parity = np.array([[1, 1, 1, 1], [1, 1, -1, -1]]) / np.sqrt(2)
    return parameters[:4], parity * parameters[4:]


def solve(levels, couplings):
    one_body = np.block([[h_loc, couplings], [couplings.T, np.diag(levels)]])
    H = U * sum(n("up", i) * n("down", i) for i in range(2))
    for (i, j), value in np.ndenumerate(one_body):
        H += sum(float(value) * c_dag(s, i) * c(s, j) for s in spins)
    atom_diag = AtomDiag(H, [(s, i) for s in spins for i in range(6)])
    return Poles.from_atom_diag(atom_diag, beta, [("up", 0), ("up", 1)], h_loc, levels, couplings)


# %% [markdown]
# ## The self-consistency loop
#
# CDMFT asks that the impurity's Green's function be the lattice's, seen from one dimer:
#
# $$G_\mathrm{loc} = \frac{1}{N_K} \sum_K [i\omega_n + \mu - \epsilon(K) - \Sigma]^{-1}
# = [i\omega_n - h_\mathrm{loc} - \Delta - \Sigma]^{-1}.$$
#
# Each pass solves this for the hybridisation $\Delta(i\omega_n)$ and fits the bath to it. Note that
# nothing is interpolated inside the loop.

# %%
iw = 1j * np.pi / beta * (2 * np.arange(64) + 1)
z = iw[:, None, None] * np.eye(2)


def misfit(parameters, Delta):
    return (Poles(*bath(parameters))(iw) - Delta).ravel().view(float)


parameters = np.array([-1, 1, -1, 1, 0.5, 0.5, 0.5, 0.5])
for iteration in range(1, 21):
    sigma = solve(*bath(parameters))
    G_loc = np.linalg.inv(z - h_K[:, None] - sigma(iw)).mean(axis=0)
    Delta = z - h_loc - sigma(iw) - np.linalg.inv(G_loc)
    fitted = least_squares(misfit, parameters, args=(Delta,)).x
    change, parameters = np.abs(fitted - parameters).max(), fitted
    print(f"iteration {iteration}: the bath changes by {change:.1e}")
    if change < 1e-4:
        break

# %% [markdown]
# Most real-frequency solvers hand you a `BlockGf` on a `MeshReFreq`, taken at $\omega + i\eta$. We
# make one too, so that what follows is what you would write after your own loop.

# %%
eta = 0.05
mesh = MeshReFreq(-20, 20, 2001)
w = np.array([point.value for point in mesh])
blocks = [Gf(mesh=mesh, data=sigma(w + 1j * eta)) for s in spins]
Sigma_w = BlockGf(name_list=spins, block_list=blocks)

# %% [markdown]
# ## The three lines
#
# Describe the cluster, interpolate, and ask for $G(\omega, k)$. Give the *original* lattice, not
# the lattice of dimers. A `Gf` does not know its $\eta$, so give that too. Ask for the link
# average, which divides a sum over the cluster's bonds by the number of those bonds. The default,
# the site average, divides it by the number of sites. A dimer has one bond for two sites, so that
# would halve whatever lives on a bond.

# %%
cluster = CDMFT(tb, supercell=[(2,)], average="link")
result = interpolate(Sigma_w, cluster, mu=mu, eta=eta)
G_wk = result.g_wk(tb.get_kmesh(64))

# %% [markdown]
# `interpolate` wrote the dynamic part of the self-energy as a continued fraction,
#
# $$\Sigma(z) - \Sigma_\infty = \cfrac{t_1^2}{z - e_1 - \cfrac{t_2^2}{z - e_2 -
# \dots}},$$
#
# and carried the coefficients $e_n$ and $t_n$ from the cluster to every $k$. They are matrix
# elements of the Liouvillian and do not depend on frequency. As long as they are Hermitian, the
# fraction is causal.
#
# Read the report before you look at a picture. It says whether the input obeys the Kramers-Kronig
# relation, and whether the fraction gives the input back. The static part should be $U/2$ here.

# %%
print(result["up"].report)

# %%
fig, axes = plt.subplots(1, 2, figsize=(7, 2.8), layout="constrained")
style = {"w_range": (-7, 7), "energy_unit": "t"}
plot.path(result["up"], ax=axes[0], **style)
plot.path(result["up"], quantity="self_energy", scale="log", ax=axes[1], **style)
plot.label_panels(axes)
fig.get_layout_engine().set(wspace=0.08)
plt.savefig("dimer_spectrum.png")

# %% [markdown]
# Panel (a) shows the Mott gap, between Hubbard bands that the dimer splits in two. Panel (b) shows
# what opens the gap: a peak of $-\mathrm{Im}\,\Sigma$ that moves through $\omega = 0$ at
# $k = \pi/2$. From so small a cluster, expect no more than the outline to be right. The next
# tutorial measures the error.
#
# ## Back in TRIQS
#
# `G_wk` is an ordinary `BlockGf` on a product of a frequency mesh and a momentum mesh. TRIQS
# evaluates it at any $(\omega, k)$, with $k$ in Cartesian coordinates. Our own methods take $k$ in
# reduced coordinates, as `TBLattice.fourier` does, and need no mesh.

# %%
from_triqs = G_wk["up"](-2.0, (np.pi / 4, 0, 0))[0, 0]
from_result = result["up"].at(-2.0).green([[1 / 8]]).item()
print(f"G(-2, pi/4) = {from_triqs:.5f} from TRIQS, {from_result:.5f} from the result")

# %% [markdown]
# The same interpolation can be taken on the Matsubara axis, where TRIQS's `density` gives the
# momentum distribution. It falls smoothly through $k = \pi/2$: an insulator has no Fermi step.
# Data at $\omega + i\eta$ fix $\Sigma$ only above that height, which is why we took $\eta$ below
# the first Matsubara frequency $\pi / \beta$. Otherwise `matsubara` would warn.

# %%
G_iwk = result.matsubara(beta).g_wk(tb.get_kmesh(32))["up"]
n_k = np.array([G_iwk[:, k].density()[0, 0].real for k in G_iwk.mesh[1]])
print(f"electrons per site: {2 * n_k.mean():.4f} from TRIQS, {result.density(beta):.4f} from ours")

k = np.linspace(0, 1, 201)
plt.figure(figsize=(3.4, 2.6), layout="constrained")
plt.plot(2 * k, result["up"].occupation(k[:, None], beta).real.ravel(), "C3", label="Liouvillian")
plt.plot(2 * np.arange(32) / 32, n_k, "C0o", markersize=3, label="the same, summed by TRIQS")
plt.gca().set(xlabel=r"$k / \pi$", ylabel="$n(k)$", xlim=(0, 2), ylim=(0, 1.25))
plt.legend(loc="upper center", frameon=False, fontsize="small")
plt.savefig("dimer_occupation.png")

# %% [markdown]
# The result goes into an `HDFArchive` like any TRIQS object. Store it rather than `G_wk`, since it
# gives any other momentum mesh later. Import `triqs_liouvillian` before you read it back.

# %%
with HDFArchive("dimer.h5", "w") as archive:
    archive["result"] = result

with HDFArchive("dimer.h5", "r") as archive:
    restored = archive["result"]

print(restored.g_wk(tb.get_kmesh(256))["up"].data.shape)
