"""Record the public interface, numerical results and pickles of a release. See README.md."""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import triqs_liouvillian
from data.released import entries
from triqs_liouvillian import LiouvillianWarning, plot

HERE = Path(__file__).parent
#: How many elements of an array are kept. A weighted mean watches over the others.
KEPT = 8
#: The special methods that programs use.
PROTOCOLS = ["__call__", "__getitem__", "__iter__", "__len__", "__contains__"]
#: Only `interpolate` makes a result, from an argument that is private.
NO_CONSTRUCTOR = ["Result"]
#: A word or two by which each doubt is known, whatever the rest of its wording.
DOUBTS = ["not causal", "includes_eta", "window", "ignores", "mirror", "plain chain"]


def parameters(function):
    """Each parameter as "name kind", or "name kind default"."""
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def fields(value):
    if hasattr(value, "_fields"):
        return list(value._fields)
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    return []


def interface():
    """The parameters of each public callable, "attribute" for other names, and the fields."""
    names = {}
    for prefix, module in [("", triqs_liouvillian), ("plot.", plot)]:
        for name in module.__all__:
            value = getattr(module, name)
            is_class = inspect.isclass(value)
            if not callable(value) or (is_class and issubclass(value, Exception)):
                names[prefix + name] = "attribute"
                continue
            names[prefix + name] = "attribute" if name in NO_CONSTRUCTOR else parameters(value)
            for member in dir(value) if is_class else []:
                if not member.startswith("_") or member in PROTOCOLS:
                    found = getattr(value, member)
                    names[f"{name}.{member}"] = (
                        parameters(found) if callable(found) else "attribute"
                    )
    returned = {
        f"returned {name}": {"tuple": isinstance(value, tuple), "fields": fields(value)}
        for name, value in quietly(entries.returned).items()
    }
    return names | returned


def quietly(function):
    """Doubts are recorded from the reports, which hold them whether or not a result is cached."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LiouvillianWarning)
        return function()


def leaves(value, path=""):
    """Each array, number or text within `value`, by its path."""
    if isinstance(value, Mapping):
        parts = value.items()
    elif fields(value):
        parts = ((name, getattr(value, name)) for name in fields(value))
    elif path.endswith("/warnings"):
        parts = [(word, True) for word in DOUBTS if any(word in text for text in value)]
        parts.append(("any", bool(value)))
    elif isinstance(value, list | tuple):
        parts = [("length", len(value)), *enumerate(value)]
    else:
        return {path: value}
    return {k: v for name, part in parts for k, v in leaves(part, f"{path}/{name}").items()}


def digest(value):
    """Text, truth values and None as they are; numbers as their shape and a selection."""
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" and array.size <= KEPT:
        return array.tolist()
    if array.dtype.kind == "U":
        return "".join(text[:1] for text in array.ravel())
    flat = array.ravel().astype(complex)
    kept = flat
    if flat.size > KEPT:
        golden = (np.sqrt(5) - 1) / 2  # its multiples fall in step with no axis
        places = (np.arange(1, KEPT + 1) * golden % 1 * flat.size).astype(int)
        weights = 1 + np.arange(flat.size) * golden % 1
        kept = np.append(flat[places], np.nanmean(weights * flat))
    numbers = kept.view(float) if array.dtype.kind == "c" else kept.real
    return {"shape": list(array.shape), "values": [float(f"{x:.12g}") for x in numbers]}


def computed(name):
    found = leaves(quietly(entries.ENTRIES[name]))
    return {path: digest(value) for path, value in found.items()}


def read(name):
    file = HERE / f"{name}.json"
    return json.loads(file.read_text("utf-8")) if file.exists() else {}


def write(name, content):
    """One entry a line, so that a diff shows which were renewed."""
    compact = json.JSONEncoder(separators=(",", ":")).encode
    lines = ",\n".join(f"{compact(key)}:{compact(content[key])}" for key in sorted(content))
    (HERE / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


def main(names):
    """Renew the entries `names`, and record whatever is not recorded yet."""
    if unknown := [name for name in names if name not in entries.ENTRIES]:
        sys.exit(f"no entry {unknown[0]!r}; choose from {', '.join(entries.ENTRIES)}")
    entries.PICKLES.mkdir(exist_ok=True)
    for name, (make, _) in entries.PICKLED.items():
        if not (file := entries.PICKLES / f"{name}.pickle").exists():
            file.write_bytes(pickle.dumps(quietly(make), protocol=4))
    write("interface", interface() | read("interface"))
    numbers = read("numbers")
    wanted = [name for name in entries.ENTRIES if name in names or name not in numbers]
    write("numbers", numbers | {name: computed(name) for name in wanted})


if __name__ == "__main__":
    main(sys.argv[1:])
