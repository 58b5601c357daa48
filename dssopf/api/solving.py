"""Build and solve an optimal power flow."""

from typing import Any, Unpack

from dssopf.api.keywords import SolveKeywords
from dssopf.api.network import Network, as_network
from dssopf.api.settings import StudyFile, study_of
from dssopf.api.solution import Solution
from dssopf.errors import InputError, UnsupportedError
from dssopf.problem.study import Study
from dssopf.solving.opf import Opf
from dssopf.wrapper import unwrap


class Model:
    """A problem that is built but not solved.

    With a formulation on CVXPY, append constraints of your own to `constraints`, written in `kw`,
    `kvar`, `voltage_sq`, `losses_kw` and `source_kw`.
    """

    def __init__(self, network: Network, study: Study) -> None:
        loaded = unwrap(network)
        self._network, self._opf = network, Opf(loaded.feeder, study, loaded.seconds)
        self._problem, self._model = self._opf.problems[0], self._opf.solver.model

    @property
    def _convex(self) -> Any:
        if not hasattr(self._model, "constraints"):
            name = self._problem.study.formulation
            raise UnsupportedError(
                "not_on_cvxpy", f"{name} is not built on CVXPY, so it takes no constraints"
            )
        return self._model

    @property
    def constraints(self) -> list[Any]:
        return self._convex.constraints

    @property
    def kw(self) -> dict[str, Any]:
        """What each controlled device injects, by element name."""
        return self._by_element(self._convex.kw)

    @property
    def kvar(self) -> dict[str, Any]:
        return self._by_element(self._convex.kvar)

    def _by_element(self, values: Any) -> dict[str, Any]:
        names = self._problem.grid.devices.name[self._problem.controls.device]
        return {name: values[i] for i, name in enumerate(names)}

    @property
    def voltage_sq(self) -> dict[str, Any]:
        """The square of each limited voltage in pu, by names such as "671.1" or "701.1-2"."""
        names = self._problem.limits.voltage.name
        squares = self._convex.expose("voltage_sq", len(names))
        return {name: squares[i] for i, name in enumerate(names)}

    @property
    def losses_kw(self) -> Any:
        return self._convex.expose("losses_kw", 1)[0]

    @property
    def source_kw(self) -> Any:
        return self._convex.expose("source_kw", 1)[0]

    def solve(self, *, start: Solution | None = None) -> Solution:
        """`start`, a solution of a similar problem, saves time."""
        if start is not None and not isinstance(start, Solution):
            raise InputError("bad_setting", f"start must be a Solution, not {type(start).__name__}")
        return Solution(self._network, self._opf.solve(unwrap(start) if start else None))


def build(network: Any, *, study: StudyFile = None, **settings: Unpack[SolveKeywords]) -> Model:
    """As `solve`, but stop before solving."""
    network = as_network(network)
    chosen = study_of(network, study, settings)
    if chosen.hours is not None:
        raise InputError("bad_setting", "build takes one snapshot; use solve for a horizon")
    return Model(network, chosen)


def solve(
    network: Any,
    *,
    study: StudyFile = None,
    start: Solution | None = None,
    **settings: Unpack[SolveKeywords],
) -> Solution:
    """Solve the optimal power flow of a network, or of anything that `load` takes.

    `settings` are the study file's keys (`objective`, `control`, `formulation`, `vmin`, ...) and
    the formulation's options. They override `study`.
    """
    network = as_network(network)
    return solve_study(network, study_of(network, study, settings), start)


def solve_study(network: Network, study: Study, start: Solution | None = None) -> Solution:
    return Model(network, study).solve(start=start)
