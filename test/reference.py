"""The reference files, read with plain h5py so that no test trusts the package's own reader."""

from pathlib import Path
from unittest import SkipTest

import h5py
import numpy as np

import triqs_liouvillian
from triqs_liouvillian import Lattice, Poles, Sampled

DATA = Path(__file__).parent / "data"
BUNDLED = Path(triqs_liouvillian.__file__).parent / "_data"
PUBLIC = Path(__file__).parents[2] / "shared" / "public"

#: The solver's blocks of one spin, in the order of `basis` and of the star patches.
UP = ["00-up", "10-up", "01-up", "11-up"]


def path(name):
    return (BUNDLED if name == "plaquette_doped" else DATA) / f"{name}.h5"


def public(name):
    """Another project's file, which cannot ship with this one. The test skips without it."""
    if not (PUBLIC / name).exists():
        # pytest honours this exception, and the benchmarks can import this file without pytest.
        raise SkipTest(f"the third-party file {name} is absent")
    return PUBLIC / name


def _value(node):
    if isinstance(node, h5py.Dataset):
        value = node[()]
        return value[..., 0] + 1j * value[..., 1] if "__complex__" in node.attrs else value
    if node.attrs.get("Format") == "List":
        return [_value(node[str(i)]) for i in range(len(node))]
    return {key: _value(member) for key, member in node.items()}


def read(name, key):
    """Arrays, lists and dicts from the reference file `name`, or from a path."""
    with h5py.File(name if isinstance(name, Path) else path(name)) as file:
        return _value(file[key])


def lattice(name):
    tb = read(name, "lattice/TightBinding")
    hoppings = dict(zip(map(tuple, tb["displ_vec"]), tb["overlap_mat_vec"], strict=True))
    bravais = tb["bravais_lattice"]
    names = [name.decode() for name in bravais["atom_orb_name"]]
    return Lattice(bravais["units"], hoppings, bravais["atom_orb_pos"], names)


def sigma_w(name):
    """`Sigma_w` as a dict of `Sampled`."""
    stored = read(name, "Sigma_w")
    blocks = {}
    for block in (block.decode() for block in stored["block_names"]):
        mesh = stored[block]["mesh"]
        w = np.linspace(mesh["min"], mesh["max"], mesh["size"])
        blocks[block] = Sampled(w, stored[block]["data"])
    return blocks


def sigma_poles(name):
    return Poles(**read(name, "sigma_poles"))


def distance(a, reference):
    return np.abs(a - reference).sum() / np.abs(reference).sum()
