# %% [markdown]
# # From Wannier90 to $A(k, \omega)$ in eV
#
# A calculation for a real material leaves two things: a Wannier90 model with three lattice vectors,
# and an archive with the self-energy of a two-dimensional cluster. We go from these to the spectrum
# of a layered cuprate. The first two sections only make the input. If you have your own, begin
# with the third.

# %%
from functools import reduce
from itertools import product
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import CDMFT, Lattice, Poles, interpolate, load, plot

# %% [markdown]
# ## Input: a model in Wannier90's format
#
# The cell is that of La$_2$CuO$_4$, which is body-centred tetragonal: none of its three primitive
# vectors lies in a copper-oxygen plane. The hoppings are round numbers of the usual size, and come
# from no DFT run. As in a real file, the energies are not counted from the Fermi level.

# %%
a, c, fermi_energy = 3.78, 13.2, 12.5  # Angstrom and eV
units = np.array([(-a, a, c), (a, -a, c), (a, a, -c)]) / 2
t, tp, tz = 0.43, -0.04, 0.01
by_length = {0: fermi_energy, a: -t, a * 2**0.5: -tp, np.linalg.norm(units[0]): -tz}

lines = [
    f"{R[0]:5}{R[1]:5}{R[2]:5}    1    1{value:12.6f}{0:12.6f}"
    for R in product(range(-2, 3), repeat=3)
    for length, value in by_length.items()
    if np.isclose(np.linalg.norm(R @ units), length)
]
head = ["a one-band cuprate", "1", str(len(lines)), "    1" * len(lines)]
Path("cuprate_hr.dat").write_text("\n".join(head + lines) + "\n")
cell = "\n".join(f"{x:12.6f}{y:12.6f}{z:12.6f}" for x, y, z in units)
Path("cuprate.win").write_text(f"begin unit_cell_cart\n{cell}\nend unit_cell_cart\n")

# %% [markdown]
# ## Input: a solver's archive
#
# Our solver diagonalises one half-filled Hubbard plaquette, with no bath and no self-consistency.
# That is the self-energy of cluster perturbation theory, a fair stand-in for CDMFT in a Mott
# insulator. We store $\Sigma(\omega + i\eta)$ as TRIQS stores a `Gf`.

# %%
U, mu, eta = 3.4, 1.7, 0.1
sites = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
h = np.choose(((sites[:, None] - sites) ** 2).sum(axis=-1), [-mu, -t, -tp])

sign, lower, one = np.diag([1, -1]), np.array([[0, 1.0], [0, 0]]), np.eye(2)
modes = [reduce(np.kron, [sign] * i + [lower] + [one] * (7 - i)) for i in range(8)]
up, down = modes[:4], modes[4:]
H = sum(h[i, j] * f[i].T @ f[j] for f in (up, down) for i, j in np.ndindex(4, 4))
H += U * sum(u.T @ u @ d.T @ d for u, d in zip(up, down, strict=True))
E, states = np.linalg.eigh(H)
ground = states[:, 0]
amplitudes = [np.r_[ground @ f @ states, ground @ f.T @ states] for f in up]
poles = Poles.from_green(np.r_[E - E[0], E[0] - E], amplitudes, h)

w = np.linspace(-10, 10, 1001)
with h5py.File("solver.h5", "w") as archive:
    archive["mu"], archive["sites"] = mu, sites
    archive["Sigma_w/data"] = poles(w + 1j * eta)[..., None].view(float)
    archive["Sigma_w/data"].attrs["__complex__"] = "1"
    for key, value in {"min": w[0], "max": w[-1], "size": len(w)}.items():
        archive[f"Sigma_w/mesh/{key}"] = value
    archive["Sigma_w"].attrs["Format"], archive["Sigma_w/mesh"].attrs["Format"] = "Gf", "MeshReFreq"

# %% [markdown]
# ## The lattice and the cluster
#
# `from_wannier90` takes the cell from the `.win` file beside the model. The solver counted $\mu$
# from the Fermi energy, as DFTTools does, so we subtract that. The cluster is given in two
# dimensions, just as the solver saw it. The package finds the layers, and says which lattice
# vectors it takes for their $x$ and $y$.

# %%
lattice = Lattice.from_wannier90("cuprate_hr.dat", fermi_energy=12.5)
cluster = CDMFT(lattice, [(2, 0), (0, 2)], sites=load("solver.h5", "sites"), average="link")
print(lattice, cluster, sep="\n")

result = interpolate(load("solver.h5", "Sigma_w"), cluster, mu=load("solver.h5", "mu"), eta=0.1)
print(result.report)

# %% [markdown]
# ## The spectrum
#
# Energies keep the unit of the input, and `energy_unit` writes it on the axes. In this zone M is
# $(\pi/a, 0, 0)$, X is $(\pi/a, \pi/a, 0)$ and Z is $(0, 0, 2\pi/c)$. Mind that X and M have
# changed places against the square lattice.

# %%
ax = plot.path(result, w_range=(-4.5, 6), n_k=201, energy_unit="eV")
path = result.path()
ax.plot(
    path.distance, lattice.fourier(path.k).real.ravel(), "c", linewidth=0.8, label="Wannier band"
)
ax.legend(loc="upper right", frameon=False, fontsize="small", labelcolor="w", handlelength=1)
plt.savefig("cuprate_path.png")

# %% [markdown]
# The band has split into two Hubbard bands, with a gap at the Fermi level. Along $\Gamma$Z the
# self-energy is constant, since the cluster lies in one layer. The weak dispersion there comes from
# the hopping between the layers, which stays in $H(k)$.
#
# Two checks are cheap, and catch a wrong Fermi energy or a wrong $\mu$: the filling, which must be
# the solver's half an electron for each spin, and the weight in the gap.

# %%
filling = result.density(beta=40, kmesh=12)
in_gap = result.at(0.0).spectral_function(path.k).max()
print(f"{filling:.3f} electrons per spin; A(k, 0) is at most {in_gap:.3f} / eV")

# %% [markdown]
# A map at the top of the lower Hubbard band shows where the first holes would go. It covers the
# plane $k_z = 0$, and with `length_unit` its axes are in inverse ångström. That plane repeats only
# after two zones of the square lattice, because the next layer is shifted.

# %%
plot.zone_map(result, w=-1.2, n_k=121, energy_unit="eV", length_unit="angstrom")
plt.savefig("cuprate_map.png")
