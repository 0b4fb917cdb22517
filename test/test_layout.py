"""Imports flow one way, in the order of the manual's map of the modules."""

import ast
import re
from pathlib import Path

import triqs_liouvillian

PACKAGE = Path(triqs_liouvillian.__file__).parent
MAP = Path(__file__).parents[1] / "doc" / "reference" / "modules.md"
OUTSIDE = {
    "matplotlib": {"plot", "_command"},
    "h5py": {"_input", "_output", "_archive", "_command"},
    "numba": {"_kernel"},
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
