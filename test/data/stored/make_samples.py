"""Write the samples of the present stored format. It needs TRIQS, and stops if they exist."""

import pickle
import warnings
from pathlib import Path

import numpy as np

from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    Gaussian,
    Lattice,
    LatticeFraction,
    LogChain,
    Matsubara,
    MaxEnt,
    Poles,
    Sampled,
    interpolate,
    save,
)
from triqs_liouvillian._io.stored import FORMAT_VERSION

K = np.array([[0.0, 0.0], [0.13, 0.41], [0.5, 0.27]])
OTHER_W = [-0.37, 0.0, 1.21]


def samples():
    """Small results that between them use every part of the format."""
    rng = np.random.default_rng(1)

    def poles(size, n):
        couplings = rng.normal(size=(size, n)) + 1j * rng.normal(size=(size, n))
        return Poles(rng.uniform(-2, 2, n), couplings / np.sqrt(n), 0.4)

    steps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    square = Lattice(np.eye(2), dict.fromkeys(steps, -1))
    t = np.array([[-1, 0.3j], [0.1, 0.5]])
    oblique = Lattice([(1, 0), (0.5, 0.8)], {(1, 0): t, (-1, 0): t.conj().T}, None, ["d", "é"])
    dimer, star = CDMFT(square, [(2, 0), (0, 1)], average="link"), DCA(square, "star")
    grid = np.linspace(-6, 6, 41)
    sampled = Sampled(grid, poles(2, 6)(grid + 0.6j))
    iw = 1j * np.pi * (2 * np.arange(6) + 1) / 5
    common = {"mu": 0.3, "eta": 0.2, "w": np.linspace(-3, 3, 7)}
    strips = [[(a, 0), (b, 0), (b, 1), (a, 1)] for a, b in [(-0.2, 0.2), (0.2, 0.8)]]
    neel = CDMFT(square, [(2, 0), (0, 2)], cell=[(1, 1), (1, -1)])
    model = LatticeFraction(e=[dict.fromkeys(steps, 0.5)], t=[0.4])
    atoms = Lattice(oblique.units, oblique.hoppings, [(0, 0, 0), (0.4, 0, 0)])
    sparse = np.array([0, 1, 2, 3, 5, 8, 13, 21, 34, 55])
    return {
        "logchain": interpolate(sampled, dimer, mu=0.3, eta=0.6, expansion=LogChain(Lambda=2)),
        "cumulant": interpolate(sampled, dimer, mu=0.3, eta=0.6, scheme="cumulant", broadening=0.1),
        "matsubara": interpolate(Matsubara(5, poles(2, 4)(iw)), dimer, mu=0.3, scheme="green"),
        "two_orbitals": interpolate(poles(4, 11), CDMFT(oblique, [(2, 0), (0, 1)]), **common),
        "gaussian": interpolate(poles(2, 8), dimer, **common, broadening=Gaussian(0.3)),
        "star": interpolate([poles(1, 5) for _ in range(4)], star, **common, expansion=Chain(2)),
        "polygons": interpolate([poles(1, 2)] * 2, DCA(square, strips), **common, scheme="none"),
        "unfolded": interpolate(poles(4, 8), neel, **common).unfolded(),
        "nambu": interpolate(poles(2, 4), CDMFT(square, np.eye(2), nambu=True), **common),
        "model": interpolate(model, square, **common),
        "hartree_fock": interpolate(poles(2, 4), dimer, **common).hartree_fock(
            {(0, 0): 1.0, (1, 0): 0.2, (-1, 0): 0.2}, beta=2, kmesh=6
        ),
        "continued": interpolate(
            Matsubara(5, poles(2, 4)(1j * np.pi * (2 * sparse + 1) / 5), n=sparse),
            dimer,
            **common,
            expansion=LogChain(Lambda=4),
            continuation=MaxEnt(error=1e-2, window=8),
        ),
        "consensus": interpolate(
            poles(2, 6), dimer, **common, scheme="consensus", double_counting=0.2
        ),
        "atoms": interpolate([poles(2, 4), poles(2, 4)], DCA(atoms, [(2, 0), (0, 1)]), **common),
        "spinful": interpolate(
            poles(4, 8),
            CDMFT(oblique, [(2, 0), (0, 1)], index="orbital_fastest", spinful=True),
            **common,
        ),
        "blocks": interpolate({"up": poles(2, 4), "dn": poles(2, 4)}, dimer, **common),
    }


def numbers(result):
    """What a result must give again: G on its own frequencies and on others, and Sigma."""
    if hasattr(result, "values"):
        return np.concatenate([numbers(block) for block in result.values()])
    other = result.at(OTHER_W) if np.isrealobj(result.w) else result
    return np.concatenate([f(K).ravel() for f in (result.green, result.self_energy, other.green)])


if __name__ == "__main__":
    from h5 import HDFArchive

    warnings.simplefilter("ignore")  # random self-energies have no symmetry
    results, stem = samples(), str(Path(__file__).parent / f"format_{FORMAT_VERSION}")
    for name, result in results.items():
        save(f"{stem}.h5", result, name)
    chosen = {name: results[name] for name in ("logchain", "blocks")}
    with HDFArchive(f"{stem}_triqs.h5", "w") as archive:
        archive.update(chosen)
    Path(f"{stem}.pickle").write_bytes(pickle.dumps(chosen, protocol=4))
    np.savez(f"{stem}.npz", **{name: numbers(result) for name, result in results.items()})
