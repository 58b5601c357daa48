"""Solve a study over a horizon."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dssopf.api.network import Network
from dssopf.api.solution import Solution, current_table, dispatch_table, in_words, voltage_table
from dssopf.errors import InputError, UnsupportedError
from dssopf.formulations.base import Binding, Bound, SolverResult
from dssopf.formulations.horizon import moves_of, solve_steps
from dssopf.network.arrays import Floats
from dssopf.opendss import engine
from dssopf.opendss.horizon import Shapes, Timeline, read_timeline
from dssopf.problem.clock import Clock
from dssopf.problem.intertemporal import idle_move_keys, move_cost, moves_made, scheduled
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.profiles import make_profiles
from dssopf.problem.study import Study
from dssopf.validation import horizon

# A horizon takes the first of these that any of its steps has.
STATUSES = (
    "time_limit",
    "iteration_limit",
    "infeasible",
    "inexact",
    "stalled",
    "gap_limit",
    "optimal",
)
NO_BOUND = Bound(None, reason="bounds are derived for one snapshot, not for a horizon")


@dataclass(frozen=True)
class Horizon:
    """The feeder and the study at each step."""

    clock: Clock
    timeline: Timeline
    studies: tuple[Study, ...]
    notes: tuple[str, ...]

    def problems(self, altered: Callable[[Study], Study] = lambda study: study) -> list[Problem]:
        problems, steps = [], self.timeline.steps
        for step, study, end_h in zip(steps, self.studies, self.timeline.ends_h, strict=True):
            try:
                problems.append(make_problem(step.grid, step.base, altered(study)))
            except InputError as fault:
                if fault.code != "empty_bounds":
                    raise
                raise InputError(fault.code, f"at {end_h:g} h, {fault.message}") from None
        return problems


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Solution):
    """A solution for each step. `_answer` holds the whole horizon's status and objective."""

    _horizon: Horizon = field(kw_only=True)
    _problems: tuple[Problem, ...] = field(kw_only=True)
    _answers: tuple[SolverResult, ...] = field(kw_only=True)

    def _table(self, of_step: Any) -> pd.DataFrame:
        steps = zip(self._problems, self._answers, strict=True)
        return horizon.timed([of_step(*step) for step in steps], self._horizon.timeline.ends_h)

    @property
    def _model_kwh(self) -> Floats:
        """By step and store. A dispatched unit's power is its setpoint."""
        stores, kw = self._horizon.timeline.stores, []
        for answer in self._answers:
            kva = answer.state.device_kva.copy()
            kva[answer.dispatch.devices] = answer.dispatch.kva
            kw.append(kva.real[[store.device for store in stores]])
        own = zip(stores, np.array(kw).T, strict=True)
        levels = [store.energy_kwh(power, self._horizon.clock.step_h) for store, power in own]
        return np.reshape(levels, (len(stores), len(kw))).T

    @property
    def dispatch(self) -> pd.DataFrame:
        table = self._table(dispatch_table)
        horizon.add_energy_columns(table, self._horizon.timeline.stores, model_kwh=self._model_kwh)
        return table

    @property
    def voltages(self) -> pd.DataFrame:
        return self._table(lambda problem, answer: voltage_table(problem.grid, answer.state))

    @property
    def currents(self) -> pd.DataFrame:
        return self._table(lambda problem, answer: current_table(problem.grid, answer.state))

    @property
    def binding(self) -> pd.DataFrame:
        lists = [[row._asdict() for row in answer.binding] for answer in self._answers]
        rows = horizon.timed_rows(lists, self._horizon.timeline.ends_h)
        return pd.DataFrame(rows, columns=["time_h", *Binding._fields])

    def apply(self, dss: Any) -> None:
        message = "apply takes one snapshot; for a horizon, run the validation's script"
        raise UnsupportedError("not_a_snapshot", message)


def read_horizon(network: Network, study: Study) -> Horizon:
    feeder, clock = network._feeder, Clock.of(study)
    profiles = make_profiles(feeder.grid, study, clock)
    clock = replace(clock, midnights=profiles.midnights)
    shapes = Shapes(profiles.by_class, profiles.by_elements)
    timeline = read_timeline(feeder, clock.edges_h, study.shapes, shapes)
    engine.prepare(feeder.script)
    notes, studies = [*profiles.notes, *timeline.notes], [study] * clock.steps
    if profiles.price_per_kwh is not None:
        studies = [replace(study, source_cost_per_kwh=x) for x in profiles.price_per_kwh.tolist()]
        notes += ["only the objective cost uses the prices"] * (study.objective != "cost")
    return Horizon(clock, timeline, tuple(studies), tuple(notes))


def solve_horizon(network: Network, study: Study, start: Solution | None) -> Solution:
    if study.repair:
        raise InputError("bad_setting", "repair takes one snapshot, not a horizon")
    started, span = time.perf_counter(), read_horizon(network, study)
    problems, clock, stores = span.problems(), span.clock, span.timeline.stores
    fits = isinstance(start, Schedule) and len(start._answers) == clock.steps
    starts = start._answers if fits and isinstance(start, Schedule) else [None] * clock.steps
    answers = solve_steps(problems, stores, clock.step_h, starts)

    objective, unused = problems[0].objective, idle_move_keys(problems[0])
    if study.storage_end_pct is not None and not scheduled(problems, stores):
        unused.insert(0, ("storage_end_pct", "storage's kW"))
    idle = [f"{key} has no effect, as no {what} is a control" for key, what in unused]
    whole = replace(
        problems[0],
        objective=replace(objective, unit=horizon.OVER_TIME[objective.unit]),
        notes=(*span.notes, *idle),
    )
    return Schedule(
        network,
        whole,
        _whole_answer(problems, answers, clock.step_h),
        {"load": network._seconds, "solve": time.perf_counter() - started},
        NO_BOUND if study.certify else None,
        _horizon=span,
        _problems=tuple(problems),
        _answers=tuple(answers),
    )


def _whole_answer(
    problems: list[Problem], answers: list[SolverResult], step_h: float
) -> SolverResult:
    worst = min(answers, key=lambda answer: STATUSES.index(answer.status))
    worst = in_words(problems[answers.index(worst)], worst)
    counts = Counter(answer.status for answer in answers)
    some = f", at {counts[worst.status]} of {len(answers)} steps" * (len(counts) > 1)
    details, total = dict(worst.details), step_h * sum(answer.objective for answer in answers)
    if moves_of(problems[0], step_h):
        dispatches = [answer.dispatch for answer in answers]
        details["moves"] = moves_made(problems[0], dispatches)
        details["move_cost"] = move_cost(problems[0], dispatches)
        total += details["move_cost"]
    return replace(
        worst, message=worst.message + some, objective=total, details=details, binding=()
    )
