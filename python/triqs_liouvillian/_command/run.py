"""``run``: check a job, interpolate, and write the archive and the figures."""

import os
import textwrap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._archive import OUTPUT_KEYS, SMALLER, WITHOUT_MESH, write_output
from .._block_result import solutions_of
from .._errors import InputError, one_of, real_number
from .._geometry.kmesh import mesh_dims
from .._input.hdf5 import open_archive, parts_of
from .._interpolate import interpolate
from .._observables.stability import LIMIT, stability
from .._output.hdf5 import Destination
from .._output.lattice_functions import LatticeFunctions
from .._output.triqs import ORDERS
from .._schemes.report import LABEL_WIDTH
from .._selfenergy.frequencies import N_IW, Frequencies
from .._selfenergy.poles import Poles
from .._team import Team
from . import setup
from .figures import figures_of, store
from .job_file import HOW_TO_OVERWRITE, Job, Table, flag
from .self_energy import self_energy
from .values import Values, by_block

_UNIFORM = "set `w = {{min = {low}, max = {high}, n = 2001}}` in [output], or a narrower window"


@dataclass(frozen=True)
class Output:
    """The checked choices of a job's [output] table. `w_max` limits the stability's window."""

    kmesh: Any
    order: str
    w: np.ndarray | None
    matsubara: Frequencies | None
    unfold: bool
    stability: bool
    w_max: float | None


def run(job: Job, team: Team, overwrite: bool = False) -> None:
    """Carry out `job`. Whatever can be checked is checked before the work that takes long."""
    destination = _destination(job, flag(job.output, "overwrite") or overwrite)
    source = job.file(job.input["archive"], "archive")
    with open_archive(source) as file:
        values = Values(file)
        arguments = setup.arguments(job, values)
        output = _output(job.output, arguments["cluster"], values)
        figures = []
        if team.leads:
            destination.check()
            figures = figures_of(job, destination.overwrite, [job.path, source, destination.path])
        sigma = self_energy(job.input, values)

    result = interpolate(sigma, **arguments, w=_frequencies(sigma, output))
    result = result.unfolded() if output.unfold else result
    written = result if output.matsubara is None else result.at(output.matsubara)
    functions = None
    if output.kmesh is not None:
        functions = LatticeFunctions(solutions_of(written), output.kmesh, output.order, _UNIFORM)
        if team.leads:
            destination.check(functions.size, SMALLER)

    print(_summary(result), flush=True)
    trust = _stability(result, output, team)
    print(trust, flush=True)
    # In memory first: a figure that cannot be drawn must not leave half of the output behind.
    drawn = {figure.path: figure.drawn(result) for figure in figures}
    report = f"{written.report}\n{trust}"
    write_output(destination, written, functions, report, team)
    keys = OUTPUT_KEYS if functions else WITHOUT_MESH
    names = ["/".join([*parts_of(destination.group), key]) for key in keys]
    print(f"wrote {', '.join(names)} to {destination.path}")
    for path, content in drawn.items():
        store(path, content)
        print(f"wrote {path}")


def _destination(job: Job, overwrite: bool) -> Destination:
    path, group = job.file(job.output["archive"], "archive"), job.output.get("group", "")
    parts_of(group)  # refuses anything but a path
    if os.path.realpath(path) == os.path.realpath(job.path):
        raise InputError("`archive` in [output] is the job file itself; choose another name")
    return Destination(path, group.strip(), OUTPUT_KEYS, overwrite, HOW_TO_OVERWRITE)


def _output(table: Table, cluster: Any, values: Values) -> Output:
    kmesh = values.numbers(table["kmesh"], "kmesh") if "kmesh" in table else None
    unfold = flag(table, "unfold")

    def check(cluster: Any) -> None:
        if kmesh is not None:
            mesh_dims(kmesh, cluster.lattice)
        if unfold and cluster._enlargement is None:
            raise InputError("`unfold` needs an enlarged `cell` in [cluster]; leave it out")

    by_block(check, {"cluster": cluster})
    matsubara = w_max = None
    if "matsubara" in table:
        mesh = values.table(table["matsubara"], "matsubara", ["beta", "n_iw"], ["beta"])
        matsubara = Frequencies.matsubara(mesh["beta"], mesh.get("n_iw", N_IW))
    probe = table.get("stability", True)
    if not isinstance(probe, bool):
        if not isinstance(probe, dict):
            raise InputError(f"`stability` is {probe!r}; give true, false or {{w_max = 1.0}}")
        window = values.table(probe, "stability", ["w_max"], ["w_max"])
        w_max = real_number(window["w_max"], "w_max", at_least=0)
    return Output(
        kmesh=kmesh,
        order=one_of(table.get("order", "wk"), "order", ORDERS),
        w=values.frequencies(table["w"], "w") if "w" in table else None,
        matsubara=matsubara,
        unfold=unfold,
        stability=probe is not False,
        w_max=w_max,
    )


def _frequencies(sigma: Any, output: Output) -> np.ndarray | Frequencies | None:
    """Where the result is judged and drawn: on the real axis, if the job or the input is there."""
    while isinstance(sigma, dict | list) and sigma:
        sigma = next(iter(sigma.values())) if isinstance(sigma, dict) else sigma[0]
    if output.w is not None or not isinstance(sigma, Poles):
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
    for name, solution in solutions_of(result).items():
        blocks.setdefault(str(replace(solution.report, warnings=())), []).append(name)
    return "\n".join(
        text
        if names == [None]
        else f"block{'s' * (len(names) > 1)} {', '.join(map(repr, names))}\n"
        + textwrap.indent(text, "  ")
        for text, names in blocks.items()
    )


def _stability(result: Any, output: Output, team: Team) -> str:
    solutions = solutions_of(result)
    if not output.stability:
        text = "not checked"
    elif all(solution.problem.expansion is None for solution in solutions.values()):
        text = "does not apply: there is no expansion to vary"
    else:
        window = "" if output.w_max is None else f" for |w| <= {output.w_max:g}"
        figure = stability(list(solutions.values()), output.w_max, team)
        text = f"{figure:.2g}{window} (0 is best; above {LIMIT:g} is doubtful)"
    return "stability".ljust(LABEL_WIDTH + (0 if None in solutions else 2)) + text
