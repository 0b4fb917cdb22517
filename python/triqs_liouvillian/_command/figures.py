"""The [[figure]] tables of a job. Matplotlib is imported only if there is one."""

import inspect
import io
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, one_of, real_number
from .._limits import within_limit
from .._output.atomic import check_writable, replacing
from .job_file import HOW_TO_OVERWRITE, Job, Table, flag, known_keys
from .values import literal

#: The functions of `plot` that a job may call.
KINDS = (
    *("path", "zone_map", "edc", "mdc", "dos", "rays", "contour", "occupation"),
    *("schemes", "scan", "stability", "rebuilt", "coefficients", "coefficients_by_distance"),
    *("cluster", "patches", "form_factors"),
)

_FORMATS = ("png", "pdf", "svg", "eps", "jpg")
_DPI, _MAX_DPI = 200, 2400


@dataclass(frozen=True)
class Figure:
    """A checked figure: `function` with its `arguments`, for the file at `path`."""

    path: str
    function: Callable[..., Any]
    arguments: Table
    dpi: float

    def drawn(self, result: Any) -> bytes:
        """The content of the file."""
        from matplotlib import pyplot

        pyplot.switch_backend("agg")
        before, content = set(pyplot.get_fignums()), io.BytesIO()
        try:
            self.function(result, **self.arguments)
            pyplot.gcf().savefig(content, format=_format(self.path), dpi=self.dpi)
        except (TypeError, ValueError) as error:  # Matplotlib, too, judges what the user typed
            raise InputError(f"figure {self.path!r}: {error}") from error
        finally:
            for number in set(pyplot.get_fignums()) - before:
                pyplot.close(number)
        return content.getvalue()


def figures_of(job: Job, overwrite: bool, taken: list[str]) -> list[Figure]:
    """The job's figures, with their keys and files checked. The files `taken` serve other ends."""
    figures, used = [], set(map(os.path.realpath, taken))
    for number, table in enumerate(job.figures, 1):
        try:
            figures.append(figure := _figure(job, table))
            if os.path.realpath(figure.path) in used:
                raise InputError(f"the job uses {figure.path!r} twice; choose another `file`")
            used.add(os.path.realpath(figure.path))
            check_writable(figure.path)
            if os.path.exists(figure.path) and not overwrite:
                raise InputError(
                    f"{figure.path!r} exists already; choose another `file`, or {HOW_TO_OVERWRITE}"
                )
        except InputError as error:
            raise InputError(f"figure {number}: {error}") from None
    return figures


def store(path: str, content: bytes) -> None:
    """Write a whole file in one step."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.write(content)


def _figure(job: Job, table: Any) -> Figure:
    from .. import plot

    given = {key.strip().lower(): table[key] for key in table} if isinstance(table, dict) else {}
    if "kind" not in given:
        raise InputError(f"a [[figure]] table needs a `kind`, one of {', '.join(KINDS)}")
    kind = one_of(given["kind"], "kind", KINDS)
    function = getattr(plot, kind)
    _, *parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.name != "ax"]
    arguments = known_keys(table, ["kind", "file", "dpi", *names], f"kind {kind!r}")
    del arguments["kind"]
    path = job.file(arguments.pop("file", f"{kind}.png"), "file")
    _format(path)
    dpi = real_number(arguments.pop("dpi", _DPI), "dpi", at_least=10)
    within_limit(dpi, _MAX_DPI, "dots an inch", "lower `dpi`, or write a PDF")
    for parameter in parameters:
        if parameter.annotation in (bool, bool | None):
            flag(arguments, parameter.name)
    if "w" in arguments:
        arguments["w"] = literal(arguments["w"], "w")
    return Figure(path, function, arguments, dpi)


def _format(path: str) -> str:
    ending = os.path.splitext(path)[1][1:].lower().replace("jpeg", "jpg")
    if ending not in _FORMATS:
        raise InputError(f"`file` is {path!r}, but must end in .{', .'.join(_FORMATS)}")
    return ending
