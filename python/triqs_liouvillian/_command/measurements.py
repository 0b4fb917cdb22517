"""A job's [transport], [topology] and [photoemission]: checked, computed, and put into words."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._base.checks import whole_number
from .._base.errors import InputError, Message, concerning, warn
from .._base.linalg import slices
from .._base.parallel import Ranks
from .._geometry.kmesh import mesh_dims, mesh_points
from .._geometry.zone import Zone
from .._io.archive import MEASURED, result_blocks
from .._observables.hall import Hall
from .._observables.panels import known_window
from .._observables.photoemission import Photoemission
from .._observables.transport import Optical, Static, prepared
from .job_file import Job, Table, flag
from .job_input import Values
from .wording import recorded

_BATCH = 2**14  # momenta
_COLUMN = 12  # letters


class Measurements:
    """The checked tables of `job`. `compute` fills `found`, which goes into the archive.

    A sum that is refused on the way is noted in `refusals`, so that the others are not lost.
    """

    def __init__(self, job: Job, values: Values, cluster: Any, unfold: bool) -> None:
        self.geometries = list(cluster.values()) if isinstance(cluster, dict) else [cluster]
        self.asked = [name for name in MEASURED if getattr(job, name) is not None]
        self.found: dict[str, Table] = {}
        self.refusals: list[Message] = []
        self.photoemission: Photoemission | None = None
        self.omega: np.ndarray | None = None
        self.points = None
        #: Those of the transport coefficients that the job asks for.
        self.coefficients: list[str] = []
        self._unfold = unfold
        for name in self.asked:
            with concerning(f"[{name}]: "):
                getattr(self, f"_read_{name}")(getattr(job, name), values)
        if self.points is None and self.photoemission is not None:
            self.asked.remove("photoemission")  # it only serves figures

    def _read_transport(self, table: Table, values: Values) -> None:
        from ..plot._sweep import checked_betas

        if "beta" not in table:
            raise InputError("`beta` is missing; give an inverse temperature, or a list of them")
        self._beta = checked_betas(values.numbers(table["beta"], "beta"))
        self._degeneracy = whole_number(
            values.numbers(table.get("degeneracy", 1), "degeneracy"), "degeneracy", at_least=1
        )
        self._block, self._transport_mesh = table.get("block"), self._mesh(table, values)
        if "omega" in table:
            self.omega = np.unique(values.frequencies(table["omega"], "omega"))
            if not self.omega.size:
                raise InputError("`omega` is empty; give frequencies, or leave it out")
        optional = [name for name in ("hall_coefficient", "thermopower") if flag(table, name)]
        self.coefficients = ["resistivity", *optional]
        self._refuse_nambu("the bubble has no condensate")
        if "hall_coefficient" in optional and self.ndim == 1:
            raise InputError("a 1D lattice has no Hall effect; leave out `hall_coefficient`")

    def _read_topology(self, table: Table, values: Values) -> None:
        self._berry_mesh = self._mesh(table, values)
        self._refuse_nambu("a superconductor has no Chern number of electrons")
        if self.ndim == 1:
            raise InputError("a 1D lattice has no Berry curvature; leave out this table")
        if self._berry_mesh is None and self.ndim == 3:
            raise InputError("a 3D lattice has no Chern number; give `kmesh` for its curvature")
        if self._berry_mesh is not None and self._unfold:
            raise InputError(
                "the Berry curvature lives on the enlarged cell; leave out `kmesh` here, or "
                "`unfold` in [output]"
            )

    def _read_photoemission(self, table: Table, values: Values) -> None:
        setup = {key: table[key] for key in table if key not in ("points", "n_k")}
        self.photoemission = Photoemission(**{k: values.numbers(v, k) for k, v in setup.items()})
        self.points, self._n_k = table.get("points"), values.numbers(table.get("n_k", 401), "n_k")
        if "n_k" in table and self.points is None:
            raise InputError("`n_k` counts the momenta of a path; give its `points` too")
        if self.points is not None:
            for geometry in self.geometries:
                Zone(geometry, self._unfold).path(self.points, self._n_k)

    @property
    def ndim(self) -> int:
        return int(self.geometries[0].lattice.ndim)

    def _mesh(self, table: Table, values: Values) -> tuple[int, ...] | None:
        if "kmesh" not in table:
            return None
        return mesh_dims(values.numbers(table["kmesh"], "kmesh"), self.geometries[0].lattice)

    def _refuse_nambu(self, cause: str) -> None:
        if any(geometry._nambu for geometry in self.geometries):
            raise InputError(f"{cause}, so `nambu` is not covered; use the normal state")

    def check(self, result: Any, ranks: Ranks) -> None:
        """Refuse what `result` does not allow, as far as that shows without a sum."""
        for name in self.asked:
            for block in result_blocks(result).values():
                known_window(block, f"[{name}]")
        if "transport" not in self.asked:
            return
        from ..plot._sweep import Sweep

        with concerning("[transport]: "):
            self.sweep = Sweep.of(
                result, self._beta, self._transport_mesh, self._degeneracy, self._block
            )
            summed, hottest = self.sweep.results[0], self._beta.min()
            states = summed._states()
            for given, (block, beta, _) in zip(
                states, prepared(states, hottest, None), strict=True
            ):
                Static(block, beta).first_panels()
                if self.omega is not None:
                    Optical(block, beta, np.abs(self.omega)).first_panels()
                hall = "hall_coefficient" in self.coefficients and not given.unfold
                if hall and Hall(block, beta, ranks).basis is None:
                    summed.hall_coefficient(hottest, comm=ranks.comm)  # says why it is refused

    def compute(self, result: Any, ranks: Ranks) -> None:
        """Do all sums. Each table keeps the warnings that its numbers came with."""
        for name in self.asked:
            # Leaving `ranks` waits for all. An error that only the leader has met, as in a figure,
            # must end the run there, and not pass for the refusal of a sum.
            with ranks:
                pass
            with recorded() as doubts, ranks:
                found = getattr(self, f"_{name}")(result, ranks)
            everywhere = [doubts] if ranks.comm is None else ranks.comm.allgather(doubts)
            texts = list(dict.fromkeys(text for own in everywhere for text in own))
            for text in texts:
                if text not in doubts:  # it arose at the k of another rank
                    warn(text)
            if found:
                self.found[name] = found | {"warnings": texts}

    @contextmanager
    def attempt(self, place: str) -> Iterator[None]:
        """Note a refusal, and go on. It must be one that all ranks meet, or only the leader."""
        try:
            yield
        except InputError as error:
            self.refusals.append(error.message.about(place))

    def _transport(self, result: Any, ranks: Ranks) -> Table:
        sweep, found = self.sweep, dict[str, Any]()
        sums: dict[str, Callable[..., np.ndarray]] = {
            "dc_conductivity": lambda **sharing: sweep.conductivity(0.0, **sharing)[:, 0],
            **{name: getattr(sweep, name) for name in self.coefficients[1:]},
        }
        if self.omega is not None:
            sums["conductivity"] = partial(sweep.conductivity, self.omega)
        for name, function in sums.items():
            with self.attempt("[transport]: "):
                found[name] = function(comm=ranks.comm, progress=ranks.progress)
        if "dc_conductivity" in found:
            with self.attempt("[transport]: "):
                found["resistivity"] = sweep.inverted(found["dc_conductivity"])
        if "conductivity" in found:
            found["omega"] = self.omega
        return found and {"beta": sweep.beta, "counted": sweep.counted, **found}

    def _topology(self, result: Any, ranks: Ranks) -> Table:
        blocks, found = _by_name(result), dict[str, Any]()
        if self.ndim == 2:
            with self.attempt("[topology]: "):
                numbers = {name: one.chern_number(comm=ranks.comm) for name, one in blocks.items()}
                found["chern_number"] = sum(numbers.values())
                if None not in numbers:
                    found["chern_number_by_block"] = numbers
        if self._berry_mesh is not None:
            k = mesh_points(self._berry_mesh)

            def curvature(one: Any) -> np.ndarray:
                batches = slices(len(k), _BATCH)
                parts = ranks.shared(lambda part: one.berry_curvature(k[part]), batches, "Berry")
                return np.concatenate([values for _, values in parts])

            with self.attempt("[topology]: "), ranks:
                values = {name: curvature(one) for name, one in blocks.items()}
                found |= {"k": k, "berry_curvature": values.get(None, values)}
        return found

    def _photoemission(self, result: Any, ranks: Ranks) -> Table:
        found: Table = {}
        if ranks.leads:  # its grids are shared by neighbouring k, so it is not split
            with self.attempt("[photoemission]: "):
                options = {"quantity": self.photoemission, "n_k": self._n_k}
                cuts = {n: one.path(self.points, **options) for n, one in _by_name(result).items()}
                values, cut = {n: c.values for n, c in cuts.items()}, next(iter(cuts.values()))
                found = {key: getattr(cut, key) for key in ("k", "distance", "ticks", "w")}
                found |= {"labels": list(cut.labels), "intensity": values.get(None, values)}
                if not all(one.causal.all() for one in cuts.values()):
                    warn(
                        "the stored photoemission intensity rests on a Sigma that is not causal "
                        "at some points of the path; use a causal scheme"
                    )
        return found

    def summary(self) -> str:
        """The dc coefficients and the Chern number, as lines of the report."""
        lines = []
        if transport := self.found.get("transport"):
            lines += _transport_lines(transport, self.ndim)
            if self._transport_mesh is not None:
                lines.append("  on the given `kmesh`, whose convergence is not checked")
        if "chern_number" in (topology := self.found.get("topology", {})):
            parts = [f"{n} in {b!r}" for b, n in topology.get("chern_number_by_block", {}).items()]
            doubt = ", but see the warning" * bool(topology["warnings"])
            blocks = f" ({', '.join(parts)})" * bool(parts)
            lines.append(f"Chern number {topology['chern_number']}{blocks}{doubt}")
        return "\n".join(lines)


def _by_name(result: Any) -> dict[str | None, Any]:
    return {name: result if name is None else result[name] for name in result_blocks(result)}


def _transport_lines(found: Table, ndim: int) -> list[str]:
    """A table by temperature, of the tensors' diagonals."""
    columns = {"beta": found["beta"]}
    symbols = {"dc_conductivity": "sigma", "resistivity": "rho", "thermopower": "S"}
    for name, symbol in symbols.items():
        for a in range(ndim * (name in found)):
            columns[f"{symbol}_{2 * 'xyz'[a]}"] = found[name][:, a, a]
    units = [f"sigma and 1/rho in e^2/hbar{ {1: ' L', 2: '', 3: ' / L'}[ndim] }"]
    units += ["S in k_B/e"] * ("thermopower" in found)
    if "hall_coefficient" in found:
        columns["R_H"] = found["hall_coefficient"]
        units.append(f"R_H in L^{ndim}/e")
    if ndim != 2 or "R_H" in columns:
        units.append("L the lattice's unit of length")
    rows = [
        list(columns),
        *([f"{x:.4g}" for x in row] for row in np.transpose([*columns.values()])),
    ]
    counted = found["counted"].replace("\N{MULTIPLICATION SIGN}", "x")
    fixed = ", with Sigma and mu the same at each beta" * (len(found["beta"]) > 1)
    return [
        f"transport of {counted}, without vertex corrections{fixed}",
        "  " + ", ".join(units),
        *("  " + "".join(text.ljust(_COLUMN) for text in row).rstrip() for row in rows),
        *["  in doubt: see the warnings"] * bool(found["warnings"]),
    ]
