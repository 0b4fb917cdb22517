# %% [markdown]
# # Coming from CT-HYB
#
# Quantum Monte Carlo gives $\Sigma(i\omega_n)$. Pass it to `interpolate` as it is: the cluster's
# self-energy is continued once, by maximum entropy, and then interpolated. This tutorial makes that
# call, and then asks what to believe of the result.
#
# **No Monte Carlo is run here.** We take the exact poles of the doped plaquette of tutorial 4 to
# the Matsubara axis at $\beta = 50$, and add noise that grows as $\omega_n^2$, as in a solver.
# So we know the right answer, and can see what the continuation costs.

# %%
from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np

from triqs_liouvillian import (
    CDMFT,
    Comparison,
    LogChain,
    Matsubara,
    Poles,
    compare,
    interpolate,
    load,
    plot,
)

ARCHIVE = files("triqs_liouvillian") / "_data" / "plaquette_doped.h5"  # the demo's input
lattice, sites, mu, basis = (load(ARCHIVE, key) for key in ("lattice", "sites", "mu", "basis"))
exact = Poles(**load(ARCHIVE, "sigma_poles"))
NAMES = {
    "sigma": "self-energy",
    "cumulant": "cumulant",
    "green": "Green's function",
    "liouvillian": "Liouvillian",
}

beta = 50.0
w_n = (2 * np.arange(300) + 1) * np.pi / beta
noise = np.random.default_rng(1).normal(size=(300, 3, 2)) @ [1, 1j]
noise = 1e-4 * (10 + w_n[:, None] ** 2) * noise[:, [0, 1, 1, 2]]  # by cluster momentum
Sigma_iw = Matsubara(beta, exact(1j * w_n) + basis * noise[:, None] @ basis.conj().T)

# %% [markdown]
# ## One call
#
# With TRIQS, `S.Sigma_iw` takes the place of `Sigma_iw`. `eta` is the height above the real axis at
# which the picture is taken.

# %%
cluster = CDMFT(lattice, [(2, 0), (0, 2)], sites=sites, average="link")
result = interpolate(Sigma_iw, cluster, mu=mu, eta=0.1)
print(result.report)

plot.continuation(result, energy_unit="t")
plt.savefig("maxent_fit.png")

# %% [markdown]
# Look at this figure first. Each colour is one of the plaquette's momenta, of which two are alike.
# The residuals in (b) should scatter about zero like noise, with no trend. If no causal function
# fits the data, a warning says so.
#
# ## What to believe
#
# We interpolate the exact self-energy in the same way, and compare each scheme with itself. What
# differs is the cost of the continuation alone. The distance is $\sum |A - A'| / \sum A'$ over $k$
# and a window of frequencies.

# %%
continued = compare(result)
reference = compare(exact, cluster, mu=mu, eta=0.1, w=result.w, expansion=LogChain())

k = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 16  # a quadrant of the zone
windows = {"|w| < 0.05": 0.05, "|w| < 1": 1, "all w": np.inf}
errors = {}
print(f"{'distance':17}" + "".join(f"{name:>12}" for name in windows))
for scheme in continued:
    A, B = continued[scheme].spectral_function(k), reference[scheme].spectral_function(k)
    parts = [np.abs(result.w) < edge for edge in windows.values()]
    errors[scheme] = [np.abs(A - B)[:, part].sum() / B[:, part].sum() for part in parts]
    print(f"{NAMES[scheme]:17}" + "".join(f"{error:12.2f}" for error in errors[scheme]))

stability = result.stability(w_max=1)
print(f"change under other fits, for |w| <= 1: {stability:.2f}")

# %%
both = Comparison({"from exact poles": reference["liouvillian"], "from Matsubara data": result})

fig, axes = plt.subplots(2, 2, figsize=(7, 6), layout="constrained")
plot.schemes(both, w_range=(-6, 9), n_k=201, energy_unit="t", ax=axes[0])
plot.schemes(both, "zone_map", quadrant=True, n_k=61, energy_unit="t", ax=axes[1])
plot.label_panels(axes)
plt.savefig("maxent_spectra.png")

# %% [markdown]
# - **Believe low energies.** The place of the Fermi surface and the dispersion next to it survive.
#   The Hubbard bands keep only their outline: the continuation cannot tell a row of peaks from one
#   broad band.
# - **Trust the weight along an arc less than its place.** The traditional schemes work frequency by
#   frequency, so at $\omega = 0$ they use only what the data know well. The coefficients of the
#   fraction are integrals over frequency, and carry errors from further out down to $\omega = 0$.
# - **Ask `stability`.** It continues the data again, with other noise and other reasonable choices,
#   and returns the relative change of the spectrum. Here that is above 0.1, so it warns, and
#   rightly: the change is close to the true cost in the table. It cannot see structure that no
#   such fit has, so take it for a lower bound.
#
# If you know more, say so: `continuation=MaxEnt(moments=S.Sigma_moments)` fixes the tail, and
# `error` or `runs` the noise.
