"""Solve and validate a study over a horizon."""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dssopf.api import judging
from dssopf.api.network import Network
from dssopf.api.solution import Solution, current_table, dispatch_table, voltage_table
from dssopf.errors import InputError, UnsupportedError
from dssopf.formulations.base import Answer, Binding, Bound
from dssopf.formulations.energy import end_kwh
from dssopf.formulations.horizon import moves_of, scheduled, solve_steps
from dssopf.network.arrays import Floats
from dssopf.opendss import engine
from dssopf.opendss.horizon import Shapes, Timeline, read_timeline
from dssopf.opendss.schedule import replay_schedule, write_schedule
from dssopf.problem.clock import Clock
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.profiles import make_profiles
from dssopf.problem.study import Study
from dssopf.validation import horizon
from dssopf.validation.capability import passed_capability
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.judge import judge
from dssopf.validation.result import Validation

OVER_TIME = {"kW": "kWh", "per hour": "in all", "pu²": "pu²·h"}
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


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(Solution):
    """A solution for each step. `_answer` holds the whole horizon's status and objective."""

    _clock: Clock = field(kw_only=True)
    _timeline: Timeline = field(kw_only=True)
    _problems: tuple[Problem, ...] = field(kw_only=True)
    _answers: tuple[Answer, ...] = field(kw_only=True)

    def _table(self, of_step: Any) -> pd.DataFrame:
        steps = zip(self._problems, self._answers, strict=True)
        return horizon.timed([of_step(*step) for step in steps], self._timeline.ends_h)

    @property
    def _model_kwh(self) -> Floats:
        """By step and store. A dispatched unit's power is its setpoint."""
        stores, kw = self._timeline.stores, []
        for answer in self._answers:
            kva = answer.state.device_kva.copy()
            kva[answer.dispatch.devices] = answer.dispatch.kva
            kw.append(kva.real[[store.device for store in stores]])
        own = zip(stores, np.array(kw).T, strict=True)
        levels = [store.energy_kwh(power, self._clock.step_h) for store, power in own]
        return np.reshape(levels, (len(stores), len(kw))).T

    @property
    def dispatch(self) -> pd.DataFrame:
        table = self._table(dispatch_table)
        horizon.add_energy_columns(table, self._timeline.stores, model_kwh=self._model_kwh)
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
        rows = horizon.timed_rows(lists, self._timeline.ends_h)
        return pd.DataFrame(rows, columns=["time_h", *Binding._fields])

    def apply(self, dss: Any) -> None:
        message = "apply takes one snapshot; for a horizon, run the validation's script"
        raise UnsupportedError("not_a_snapshot", message)


def solve_horizon(network: Network, study: Study, start: Solution | None) -> Solution:
    if study.repair:
        raise InputError("bad_setting", "repair takes one snapshot, not a horizon")
    started, feeder, clock = time.perf_counter(), network._feeder, Clock.of(study)
    profiles = make_profiles(feeder.grid, study, clock)
    shapes = Shapes(profiles.by_class, profiles.by_elements)
    timeline = read_timeline(feeder, clock.edges_h, study.shapes, shapes)
    engine.prepare(feeder.script)
    notes, studies = [*profiles.notes, *timeline.notes], [study] * clock.steps
    if profiles.price_per_kwh is not None:
        studies = [replace(study, source_cost_per_kwh=x) for x in profiles.price_per_kwh.tolist()]
        notes += ["only the objective cost uses the prices"] * (study.objective != "cost")
    steps = zip(timeline.steps, studies, strict=True)
    problems = [make_problem(step.grid, step.base, own) for step, own in steps]
    fits = isinstance(start, Schedule) and len(start._answers) == clock.steps
    starts = start._answers if fits and isinstance(start, Schedule) else [None] * clock.steps
    answers = solve_steps(problems, timeline.stores, clock.step_h, starts)

    objective = problems[0].objective
    whole = replace(
        problems[0],
        objective=replace(objective, unit=OVER_TIME[objective.unit]),
        notes=tuple(notes),
    )
    return Schedule(
        network,
        whole,
        _whole_answer(problems, answers, clock.step_h),
        {"load": network._seconds, "solve": time.perf_counter() - started},
        NO_BOUND if study.certify else None,
        _clock=clock,
        _timeline=timeline,
        _problems=tuple(problems),
        _answers=tuple(answers),
    )


def _whole_answer(problems: list[Problem], answers: list[Answer], step_h: float) -> Answer:
    worst = min(answers, key=lambda answer: STATUSES.index(answer.status))
    counts, controls = Counter(answer.status for answer in answers), problems[0].controls
    some = f", at {counts[worst.status]} of {len(answers)} steps" * (len(counts) > 1)
    details, total = dict(worst.details), step_h * sum(answer.objective for answer in answers)
    if moves := moves_of(problems[0], step_h):
        steps = zip(problems, answers, strict=True)
        made = moves.made(np.array([controls.positions(p.grid, a.dispatch) for p, a in steps]))
        names = [*(group[0] for group in controls.taps), *controls.caps]
        details["moves"] = dict(zip(names, made.round().astype(int).tolist(), strict=True))
        details["move_cost"] = float(step_h * moves.price @ made)
        total += details["move_cost"]
    return replace(
        worst, message=worst.message + some, objective=total, details=details, binding=()
    )


def validate_horizon(solution: Solution, live: bool) -> Validation:
    assert isinstance(solution, Schedule)
    timeline, clock, network = solution._timeline, solution._clock, solution.network
    dispatches, notes = [answer.dispatch for answer in solution._answers], solution._problem.notes
    written = write_schedule(timeline, dispatches)
    warnings = tuple(judging.script_changes(network._feeder))
    replays, opendss_kwh = replay_schedule(timeline, written)
    acting: Any = [None] * clock.steps
    if live:
        acting, _ = replay_schedule(timeline, write_schedule(timeline, dispatches, live=True))
    steps = []
    for feeder, problem, answer, fixed, moving in zip(
        timeline.steps, solution._problems, solution._answers, replays, acting, strict=True
    ):
        prediction = Prediction.of(answer.state, answer.objective)
        entries = {"binding": [row._asdict() for row in answer.binding]}
        told = (*notes, *problem.notes, *answer.notes, *written.changes)
        claim = Claim(
            answer.dispatch, prediction, written.text, written.stand_ins, entries, told, warnings
        )
        passed = passed_capability(problem, problem.study, answer.dispatch, fixed)
        steps.append(judge(feeder, network._topology, problem, claim, fixed, moving, passed))
        judging.explain(steps[-1].summary, problem, answer, fixed)

    validation = horizon.joined(steps, timeline.ends_h, clock.step_h)
    summary, study = validation.summary, solution._problem.study
    summary |= judging.solver_entries(solution) | {"binding": summary["binding"]}
    summary["objective"]["unit"] = solution._problem.objective.unit
    for key in ("model", "opendss"):  # the replay confirms each tap and step
        summary["objective"][key] += solution.details.get("move_cost", 0.0)
    summary["horizon"] = {
        "hours": clock.hours,
        "step_h": clock.step_h,
        "steps": clock.steps,
        "start_hour": clock.start_s / 3600,
        "shapes": timeline.mode,
    }
    for row, problem in zip(summary["steps"], solution._problems, strict=True):
        row["price_per_kwh"] = problem.study.source_cost_per_kwh
    tied = scheduled(solution._problems, timeline.stores)
    least_kwh = {store.name: end_kwh(store, study.storage_end_pct) for store in tied}
    horizon.judge_energy(validation, timeline.stores, solution._model_kwh, opendss_kwh, least_kwh)
    judging.conclude(summary, solution)
    return validation
