"""``run`` and ``demo``: check a job, interpolate, and write the archive and the figures."""

import itertools
import os
import textwrap
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import one_of, real_number
from .._base.errors import InputError, warn
from .._base.linalg import eigenvalues
from .._base.parallel import Ranks
from .._geometry.kmesh import Mesh, default_dims, mesh_dims, mesh_points
from .._interpolate import frequencies_in, interpolate
from .._io.archive import OUTPUT_KEYS, SMALLER, WITHOUT_MESH, result_blocks, write_output
from .._io.hdf5 import parts_of
from .._io.safe_writing import Destination, check_writable
from .._io.triqs_layout import MeshFunctions
from .._io.triqs_objects import ORDERS
from .._observables.density import Occupation, spins_of
from .._observables.reliability import STABILITY_LIMIT, stability
from .._observables.uncertainty import ERROR_LIMIT, estimated_error
from .._schemes.block import Block
from .._schemes.report import LABEL_WIDTH
from .._selfenergy.interface import N_IW, Frequencies
from .figures import Figure, figures_of, store
from .job_file import Job, Table, flag, read_job
from .job_input import Values, arguments, by_block, opened, self_energy, stated_filling
from .measurements import Measurements
from .wording import in_job_words

_UNIFORM = "set `w = {{min = {low}, max = {high}, n = 2001}}` in [output], or a narrower window"

_FILLING_OFF = 0.1  # electrons: a continuation, the scheme and the temperature account for less

_RESOLUTION = 0.04  # of the bare band width: a peak that moves by less is still the same peak
_JOB = "job.toml"
_INPUTS = ("plaquette_doped.h5", _JOB)


class Output:
    """The checked choices of a job's [output] table. `w_max` limits the stability's window."""

    def __init__(self, table: Table, cluster: Any, values: Values) -> None:
        self.kmesh = values.numbers(table["kmesh"], "kmesh") if "kmesh" in table else None
        self.order = one_of(table.get("order", "wk"), "order", ORDERS)
        self.w = values.frequencies(table["w"], "w") if "w" in table else None
        self.unfold = flag(table, "unfold")
        by_block(self._check, {"cluster": cluster})
        self.matsubara = self.w_max = None
        if "matsubara" in table:
            mesh = values.table(table["matsubara"], "matsubara", ["beta", "n_iw"], ["beta"])
            self.matsubara = Frequencies.matsubara(mesh["beta"], mesh.get("n_iw", N_IW))
        probe = table.get("stability", True)
        self.stability = probe is not False
        if isinstance(probe, dict):
            window = values.table(probe, "stability", ["w_max"], ["w_max"])
            self.w_max = real_number(window["w_max"], "w_max", at_least=0)
        elif not isinstance(probe, bool):
            raise InputError(f"`stability` is {probe!r}; give true, false or {{w_max = 1.0}}")

    def _check(self, cluster: Any) -> None:
        if self.kmesh is not None:
            mesh_dims(self.kmesh, cluster.lattice)
        if self.unfold and cluster._enlargement is None:
            raise InputError("`unfold` needs an enlarged `cell` in [cluster]; leave it out")


@in_job_words()
def run(job: Job, ranks: Ranks, overwrite: bool = False) -> None:
    """Carry out `job`. Whatever can be checked is checked before the work that takes long."""
    destination = _destination(job, flag(job.output, "overwrite") or overwrite)
    source = job.file(job.input["archive"], "archive") if "archive" in job.input else job.path
    with opened(job) as values:
        options, stated = arguments(job, values), stated_filling(job, values)
        output = Output(job.output, options["cluster"], values)
        measurements = Measurements(job, values, options["cluster"], output.unfold)
        destination = replace(destination, keys=(*OUTPUT_KEYS, *measurements.asked))
        figures, taken = [], [job.path, source, destination.path]
        if ranks.leads:
            destination.check()
            figures = figures_of(job, measurements, destination.overwrite, taken)
        sigma = self_energy(job.input, values)

    result = interpolate(sigma, **options, w=_frequencies(sigma, output))
    result = result.unfolded() if output.unfold else result
    written = result if output.matsubara is None else result.at(output.matsubara)
    functions = None
    if output.kmesh is not None:
        functions = MeshFunctions(result_blocks(written), output.kmesh, output.order, _UNIFORM)
        if ranks.leads:
            destination.check(functions.size, SMALLER)
    measurements.check(result, ranks)

    print(_summary(result), flush=True)
    trust = _trust(result, output, stated, ranks)
    print(trust, flush=True)
    # In memory first: a figure that cannot be drawn must not leave half of the output behind.
    drawn = {figure.path: figure.drawn(result) for figure in figures if not figure.needs}
    report = f"{written.report}\n{trust}"
    measurements.compute(result, ranks)
    if numbers := measurements.summary():
        print(numbers, flush=True)
        report += f"\n{numbers}"
    drawn |= _drawn_from(measurements, figures, result)
    write_output(destination, written, functions, report, ranks, measurements.found)
    keys = (*(OUTPUT_KEYS if functions else WITHOUT_MESH), *measurements.found)
    names = ["/".join([*parts_of(destination.group), key]) for key in keys]
    print(f"wrote {', '.join(names)} to {destination.path}")
    for path, content in drawn.items():
        store(path, content)
        print(f"wrote {path}")
    _end_with_refusals(measurements, [one.path for one in figures if one.path not in drawn], ranks)


def _drawn_from(measurements: Measurements, figures: list[Figure], result: Any) -> dict[str, bytes]:
    """The figures of transport, each by its path, as far as their numbers were found."""
    drawn = {}
    for figure in figures:
        if figure.needs and set(figure.needs) <= set(measurements.found.get("transport", ())):
            with measurements.attempt(""):
                drawn[figure.path] = figure.drawn(result)
    return drawn


def _end_with_refusals(measurements: Measurements, not_drawn: list[str], ranks: Ranks) -> None:
    """Fail for what was refused during the sums, now that everything else is safe."""
    if not ranks.leads or not measurements.refusals:
        return
    first, *others = dict.fromkeys(measurements.refusals)
    for other in others:
        warn(other)
    for path in not_drawn:
        print(f"did not write {path}")
    raise InputError(first.about("the output lacks a part. "))


def _destination(job: Job, overwrite: bool) -> Destination:
    path, group = job.file(job.output["archive"], "archive"), job.output.get("group", "")
    parts_of(group)  # refuses anything but a path
    if os.path.realpath(path) == os.path.realpath(job.path):
        raise InputError("`archive` in [output] is the job file itself; choose another name")
    return Destination(path, group.strip(), OUTPUT_KEYS, overwrite)


def _frequencies(sigma: Any, output: Output) -> np.ndarray | Frequencies | None:
    """Where the result is judged and drawn: on the real axis, if the job or the input is there."""
    if output.w is not None or frequencies_in(sigma):
        return output.w
    if output.matsubara is None:
        raise InputError(
            "poles bring no frequencies; set `w = {min = -8, max = 8, n = 801}` or the like in "
            "[output]"
        )
    return output.matsubara


def _summary(result: Any) -> str:
    """The report, without the warnings that were printed as they arose, and equal blocks once."""
    blocks: dict[str, list[str | None]] = {}
    for name, block in result_blocks(result).items():
        blocks.setdefault(str(replace(block.report, warnings=())), []).append(name)
    return "\n".join(
        text
        if names == [None]
        else f"block{'s' * (len(names) > 1)} {', '.join(map(repr, names))}\n"
        + textwrap.indent(text, "  ")
        for text, names in blocks.items()
    )


def _trust(result: Any, output: Output, stated: float | None, ranks: Ranks) -> str:
    """The lines of the report that take a sum over the zone."""
    blocks = result_blocks(result)
    states = list(blocks.values())
    rows = {"filling": _filling(states, stated, ranks)}
    window = "" if output.w_max is None else f" for |w| <= {output.w_max:g}"
    if not output.stability:
        rows["stability"] = "not checked"
    elif not any(block.expansion or block.continuation for block in states):
        rows["stability"] = "does not apply: there is no expansion to vary"
    else:
        figure = stability(states, output.w_max, ranks, quiet=True)
        rows["stability"] = (
            f"{figure:.2g}{window} (0 is best; above {STABILITY_LIMIT:g} is doubtful)"
        )
    if output.stability and all(block.frequencies.real for block in states):
        rows["estimated error"] = _error(states, output.w_max, window, ranks)
    width = LABEL_WIDTH + (0 if None in blocks else 2)
    return "\n".join(label.ljust(width) + row for label, row in rows.items())


def _error(blocks: list[Block], w_max: float | None, window: str, ranks: Ranks) -> str:
    lattice = blocks[0].propagator.lattice
    bands = eigenvalues(lattice.fourier(mesh_points(default_dims("coarse", lattice.ndim))))
    resolution = float(f"{_RESOLUTION * np.ptp(bands):.1g}")
    window += f" at a resolution of {resolution:g}"
    try:
        error = estimated_error(blocks, w_max, resolution, ranks)
    except InputError as obstacle:  # the result itself is sound, and is still written
        return f"does not apply: {obstacle.message.cause}"
    if error > ERROR_LIMIT:
        warn(
            f"unlike schemes disagree so much that the estimated error of A(k, w) is {error:.2f}"
            f'{window}; believe only what they share, which a figure of the kind "schemes" shows'
        )
    return f"{error:.2g}{window} (the expected distance from the truth)"


def _filling(blocks: list[Block], stated: float | None, ranks: Ranks) -> str:
    meshes = (Mesh(default_dims("printed filling", block.zone.ndim), 0.5) for block in blocks)
    pairs = zip(blocks, meshes, strict=True)
    n = sum(Occupation(block, None).density(mesh, ranks, quiet=True) for block, mesh in pairs)
    both = f", and {2 * n:.2f} if the other spin is the same" * (spins_of(blocks) == 2)
    if stated is not None and abs(spins_of(blocks) * n - stated) > _FILLING_OFF:
        warn(
            f"the result holds {spins_of(blocks) * n:.2f} electrons per unit cell, but `filling` "
            f"is {stated:.2f}; check `mu`, `fermi_energy` in [lattice] and `double_counting`, and "
            "that the lattice has the same bands as the DMFT loop"
        )
    expected = "" if stated is None else f" ({stated:.2f} expected)"
    return f"{n:.2f} electrons per unit cell{both}{expected}"


def demo(directory: str, ranks: Ranks) -> None:
    """Copy the job and its input into `directory`, and run it there."""
    data = files("triqs_liouvillian") / "_data"
    bundled = {name: (data / name).read_bytes() for name in _INPUTS}
    job = read_job(str(data / _JOB))
    outputs = [job.output["archive"], *(figure["file"] for figure in job.figures)]
    first = Path(directory).expanduser()
    if first.exists() and not first.is_dir():
        raise InputError(f"{directory!r} is a file; name a directory for the demo")
    folders = itertools.chain([first], (first / f"demo-{n}" for n in itertools.count(2)))
    folder = next(folder for folder in folders if _is_free(folder, bundled, outputs))
    if folder != first:
        print(f"{first} holds edited or other files, which stay; the demo goes to {folder}")
    for name, content in bundled.items():
        if not (folder / name).exists():
            check_writable(str(folder / name))
            store(str(folder / name), content)
    print("2x2 CDMFT of the doped Hubbard model: U = 8, t' = -0.3, t'' = 0.2, doping 0.065")
    run(read_job(str(folder / _JOB)), ranks)
    print(f"edit or copy {folder / _JOB}, and start it with `triqs-liouvillian run`")


def _is_free(folder: Path, bundled: dict[str, bytes], outputs: list[str]) -> bool:
    """Whether the demo would replace nothing in `folder` but its own output."""
    present = [name for name in (*bundled, *outputs) if os.path.lexists(folder / name)]
    unchanged = all(
        (folder / name).is_file() and (folder / name).read_bytes() == bundled[name]
        for name in present
        if name in bundled
    )
    return unchanged and (_JOB in present or not set(present) & set(outputs))
