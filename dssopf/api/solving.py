"""Build and solve an optimal power flow."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from dssopf import formulations
from dssopf.api.keywords import SolveKeywords
from dssopf.api.network import Network, as_network
from dssopf.api.repair import repaired
from dssopf.api.settings import StudyFile, problem_of, study_of
from dssopf.api.solution import Solution, in_words
from dssopf.errors import InputError, SolverError, UnsupportedError
from dssopf.formulations.base import DirectModel, SolverResult
from dssopf.formulations.capability import solve_within_capability
from dssopf.formulations.step_back import base_after_failure, no_worse_than_base
from dssopf.opendss import engine
from dssopf.problem.problem import Problem
from dssopf.problem.study import Study


class Model:
    """A problem that is built but not solved.

    With a formulation on CVXPY, append constraints of your own to `constraints`, written in `kw`,
    `kvar`, `voltage_sq`, `losses_kw` and `source_kw`.
    """

    def __init__(self, network: Network, problem: Problem, started: float) -> None:
        self._network, self._problem = network, problem
        self._model: Any = formulations.build(problem)
        self._seconds = time.perf_counter() - started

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
        _check_start(start)
        problem, started = self._problem, time.perf_counter()
        if (
            problem.study.repair
            and formulations.FORMULATIONS[problem.study.formulation].kind == "exact"
        ):
            problem = replace(
                problem, notes=(*problem.notes, "an exact formulation needs no repair")
            )
        constrained = getattr(self._model, "constraints", None)  # the base state may break these
        try:
            answer, rounds = self._solved(start._answer if start else None)
        except SolverError as fault:
            if constrained:
                raise
            (answer,), rounds = base_after_failure([problem], fault), ()
        if not constrained:
            (answer,) = no_worse_than_base([problem], [answer])
        solved = time.perf_counter()
        seconds = {"load": self._network._seconds, "solve": self._seconds + solved - started}
        bound = None
        if problem.study.certify:
            from dssopf.formulations.conic.certificate import lower_bound

            bound = lower_bound(problem, answer)
            seconds["certify"] = time.perf_counter() - solved
        return Solution(self._network, problem, in_words(problem, answer), seconds, bound, rounds)

    def _solved(self, start: SolverResult | None) -> tuple[SolverResult, tuple[Any, ...]]:
        """An answer that the units can hold, and its rounds of repair."""
        model, repairs = self._model, {}

        def solve(
            problems: Sequence[Problem], starts: Sequence[SolverResult | None]
        ) -> list[SolverResult]:
            if isinstance(model, DirectModel):
                return [replace(model, problem=problems[0]).solve(starts[0])]
            whole = model.problem
            model.problem = replace(whole, controls=problems[0].controls)
            try:
                answer = model.solve(starts[0])
                if whole.study.repair:
                    answer, rounds = repaired(self._network._feeder, model, answer)
                    repairs[answer.dispatch] = rounds
            finally:
                model.problem = whole
            return [answer]

        (answer,) = solve_within_capability([self._problem], solve, [start])
        return answer, repairs.get(answer.dispatch, ())


def _check_start(start: object) -> None:
    if start is not None and not isinstance(start, Solution):
        raise InputError("bad_setting", f"start must be a Solution, not {type(start).__name__}")


def build(network: Any, *, study: StudyFile = None, **settings: Unpack[SolveKeywords]) -> Model:
    """As `solve`, but stop before solving."""
    network = as_network(network)
    return _built(network, study_of(network, study, settings))


def _built(network: Network, study: Study) -> Model:
    if study.hours is not None:
        raise InputError("bad_setting", "build takes one snapshot; use solve for a horizon")
    started = time.perf_counter()
    return Model(network, problem_of(network, study), started)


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
    if study.hours is not None:
        from dssopf.api.horizon import solve_horizon

        _check_start(start)
        return solve_horizon(network, study, start)
    engine.prepare(network._feeder.script)  # for the replay, while we solve
    return _built(network, study).solve(start=start)
