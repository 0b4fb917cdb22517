"""Imports flow one way, in the order of the manual's map of the modules."""

import ast
import re
from pathlib import Path

import triqs_liouvillian
from triqs_liouvillian import BlockResult, Result
from triqs_liouvillian._schemes.names import SCHEMES

PACKAGE = Path(triqs_liouvillian.__file__).parent
MAP = Path(__file__).parents[1] / "doc" / "reference" / "modules.md"
OUTSIDE = {
    "matplotlib": {"plot", "_command"},
    "h5py": {"_io", "_command"},
    "numba": {"_base", "_kernel"},
    "mpi4py": {"_command"},
    "triqs": set(),  # only through importlib, when it is asked for
}


def imports():
    """(file, its top-level module, the top-level module or package that it imports)."""
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, parts[0], name.name.split(".")[0]) for name in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
                names = [node.module] if node.module else [name.name for name in node.names]
                yield from ((file, parts[0], name.split(".")[0]) for name in names)


def test_a_module_imports_only_from_the_rows_above_it():
    rows = [line.split("|")[1] for line in MAP.read_text("utf-8").splitlines() if line[:3] == "| `"]
    order = [name for row in rows for name in re.findall(r"`(\w+)`", row)]
    for file, source, target in imports():
        if source not in ("__init__", "__main__") and target in order:
            assert order.index(target) < order.index(source), f"{file} imports {target}"


def test_the_core_knows_no_files_figures_or_triqs():
    for file, source, target in imports():
        assert source in OUTSIDE.get(target, {source}), f"{file} imports {target}"


def files_with(wanted):
    trees = ((file, ast.parse(file.read_text("utf-8"))) for file in PACKAGE.rglob("*.py"))
    return {file.name for file, tree in trees if any(map(wanted, ast.walk(tree)))}


def test_a_file_name_stands_once():
    names = [file.stem.strip("_") for file in PACKAGE.rglob("*.py") if file.stem[:2] != "__"]
    assert len(set(names)) == len(names)


def test_few_files_ask_which_form_a_self_energy_has():
    forms = r"\b(Sampled|Continuum|Matsubara|Poles|ContinuedFraction|LatticeFraction|Tabulated)\b"

    def asks(node):
        is_test = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        return is_test and re.search(forms, ast.unparse(node.args[1]))

    assert 0 < len(files_with(asks)) <= 6


def test_one_file_knows_the_names_of_the_schemes():
    # The others are also words for a job's keys, for quantities and for Matplotlib's styles.
    names = set(SCHEMES) - {"sigma", "cumulant", "green", "none"}
    spelled = files_with(lambda node: isinstance(node, ast.Constant) and node.value in names)
    assert spelled == {"names.py"}


def test_blocks_have_every_method_of_a_result():
    methods = [name for name, value in vars(Result).items() if callable(value) and name[0] != "_"]
    assert "contour" in methods
    assert all(callable(getattr(BlockResult, name)) for name in methods)
