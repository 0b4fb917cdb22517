"""Run by test_parallel.py on several ranks. Each rank stores what it got in the given directory."""

import sys
from pathlib import Path

import numpy as np

from crystals import honeycomb, local
from models import from_samples, square
from triqs_liouvillian import InputError, Poles, save_wk


def values(result, **options):
    k = np.random.default_rng(0).random((11, 2))
    metal = local(square(), -1, 0.3, Poles([-2.0, 1.0, 3.0], [0.5, 0.4, 0.6]))
    return {
        "green": result.green(k, **options),
        "fewer points than ranks": result.self_energy(k[:1], **options),
        "density": result.density(20, kmesh=24, **options),
        "dos": result.dos((12, 14), **options),
        "conductivity": metal.conductivity([0, 0.5], 5, **options)[:, 0, 0],
        "Hall": metal.hall_coefficient(5, (5, 4), **options),
        "thermopower": metal.thermopower(5, 6, **options).diagonal(),
        "Chern": local(honeycomb(0.1, 1.5, 0.1)).chern_number(**options),
        "Luttinger": metal.luttinger_count(12, **options),
        "contour": metal.contour(8, **options).area,
        "mu": metal.chemical_potential(0.3, 5, kmesh=6, **options),
        "Hartree-Fock": metal.hartree_fock({(0, 0): 1}, 5, kmesh=4, **options).green(k),
        "stability": metal.stability(**options),
        "stability by k": metal.stability_by_k(k, **options),
    }


def example():
    return from_samples("dca_star_doped").at(np.linspace(-2, 2, 41))


def refusal(call):
    try:
        call()
    except InputError as error:
        return str(error)
    return "not refused"


if __name__ == "__main__":
    from mpi4py import MPI

    comm, folder, result = MPI.COMM_WORLD, Path(sys.argv[1]), example()
    found = values(result, comm=comm)
    if comm.rank == 0:  # would hang if anything were collective without a communicator
        found["alone"] = result.density(20, kmesh=24)
    for name, kmesh in {"symmetric": 32, "plain": (5, 3)}.items():
        save_wk(folder / f"{name}.h5", result, kmesh, comm=comm)
    found["exists"] = refusal(lambda: save_wk(folder / "plain.h5", result, 4, comm=comm))
    found["differ"] = refusal(lambda: result.green([(0.1 * comm.rank, 0)], comm=comm))
    found["one bad"] = refusal(lambda: result.green([(np.nan if comm.rank else 0, 0)], comm=comm))
    np.savez(folder / f"rank_{comm.rank}.npz", **found)
