"""Replay a horizon in OpenDSS and judge it: a solution's, or anybody's table."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dssopf.api import judging
from dssopf.api.horizon import Horizon, Schedule, read_horizon
from dssopf.api.network import Network
from dssopf.api.settings import unbounded
from dssopf.api.solution import Solution
from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl
from dssopf.errors import InputError
from dssopf.network.arrays import Floats
from dssopf.opendss.schedule import replay_schedule, write_schedule
from dssopf.problem.intertemporal import end_kwh, excess_moves, move_cost, scheduled
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.study import Study
from dssopf.validation import capability, existing, external, horizon, timetable
from dssopf.validation.attribution import error_sources
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.judge import judge
from dssopf.validation.predictions import coverage
from dssopf.validation.result import Validation


def of_solution(solution: Solution, live: bool) -> Validation:
    assert isinstance(solution, Schedule)
    span, problems, answers = solution._horizon, solution._problems, solution._answers
    claims = [
        Claim(
            answer.dispatch,
            Prediction.of(answer.state, answer.objective),
            summary={"binding": [row._asdict() for row in answer.binding]},
            notes=(*solution._problem.notes, *problem.notes, *answer.notes),
        )
        for problem, answer in zip(problems, answers, strict=True)
    ]
    steps, truths, stored_kwh = _replayed(solution.network, span, problems, claims, live)
    for step, problem, answer, truth in zip(steps, problems, answers, truths, strict=True):
        judging.explain(step.summary, problem, answer, truth)
    validation = _joined(span, steps, claims, solution.details.get("move_cost", 0.0))
    summary = validation.summary
    summary |= judging.solver_entries(solution) | {"binding": summary["binding"]}
    held = {store.name for store in scheduled(problems, span.timeline.stores)}
    _judge_energy(validation, span, problems, claims, held, solution._model_kwh, stored_kwh)
    judging.conclude(summary, solution)
    summary["advice"] = existing.advice(summary, problems[0], solution.network._topology)
    return validation


def of_table(
    network: Network, study: Study, source: Any, voltages: Any, currents: Any, live: bool
) -> Validation:
    if external.is_script(source):
        raise InputError("bad_dispatch", "over a horizon, give the dispatch as a table with time_h")
    span = read_horizon(network, study)
    problems = span.problems(unbounded)
    dispatches = timetable.read_dispatches(problems, source, span.clock)
    predictions = timetable.read_predictions(network._grid, voltages, currents, span.clock)
    if len(np.setdiff1d(dispatches[0].devices, problems[0].controls.device)):
        moved = network._grid.devices.name[dispatches[0].devices]
        problems = span.problems(lambda own: unbounded(own, moved))
    files = [x for x in (source, voltages, currents) if isinstance(x, str | os.PathLike)]
    claims = [
        Claim(
            dispatch,
            prediction,
            summary={"job": "validate", "seconds": {"load": network._seconds}},
            notes=(*span.notes, *coverage(network._grid, prediction)),
            warnings=external.cautions(dispatch),
            inputs=tuple(Path(file).absolute() for file in files),
        )
        for dispatch, prediction in zip(dispatches, predictions, strict=True)
    ]
    steps, truths, stored_kwh = _replayed(network, span, problems, claims, live)
    for step, problem, claim, truth in zip(steps, problems, claims, truths, strict=True):
        step.summary["error_sources_pu"] = error_sources(
            problem.grid, claim.dispatch, claim.prediction, truth, "network_approximation", None
        )
    validation = _joined(span, steps, claims, move_cost(_switching(span, study), dispatches))
    stores, named = span.timeline.stores, dispatches[0].devices
    held = {s.name for s in stores if s.device in named and study.storage_end_pct is not None}
    _judge_energy(validation, span, problems, claims, held, np.nan * stored_kwh, stored_kwh)
    summary = validation.summary
    summary["advice"] = existing.advice(summary, problems[0], network._topology)
    return validation


def _replayed(
    network: Network,
    span: Horizon,
    problems: Sequence[Problem],
    claims: Sequence[Claim],
    live: bool,
) -> tuple[list[Validation], list[Any], Floats]:
    """Each step's validation and replay, and by step and store the kWh that OpenDSS holds."""
    timeline, dispatches = span.timeline, [claim.dispatch for claim in claims]
    written, changes = write_schedule(timeline, dispatches), judging.script_changes(network._feeder)
    truths, stored_kwh = replay_schedule(timeline, written)
    acting: Any = [None] * len(claims)
    if live:
        acting, _ = replay_schedule(timeline, write_schedule(timeline, dispatches, live=True))
    steps = []
    for feeder, study, problem, claim, fixed, moving in zip(
        timeline.steps, span.studies, problems, claims, truths, acting, strict=True
    ):
        claim = replace(
            claim,
            text=written.text,
            stand_ins=written.stand_ins,
            notes=(*claim.notes, *written.changes),
            warnings=(*claim.warnings, *changes, *capability.tap_cautions(problem, claim.dispatch)),
        )
        passed = capability.passed_capability(problem, study, claim.dispatch, fixed)
        steps.append(judge(feeder, network._topology, problem, claim, fixed, moving, passed))
    return steps, truths, stored_kwh


def _switching(span: Horizon, study: Study) -> Problem:
    """A problem whose controls are all the discrete ones."""
    first = span.timeline.steps[0]
    names = tuple(control.name for control in registry.of_kind(DiscreteControl))
    own = replace(study, control=names, units={}, objective="losses")
    return make_problem(first.grid, first.base, own)


def _joined(
    span: Horizon, steps: Sequence[Validation], claims: Sequence[Claim], cost_of_moves: float
) -> Validation:
    clock, study = span.clock, span.studies[0]
    validation = horizon.joined(steps, span.timeline.ends_h, clock.step_h, cost_of_moves)
    summary = validation.summary
    summary["warnings"] += span.timeline.warnings
    summary["horizon"] = {
        "hours": clock.hours,
        "step_h": clock.step_h,
        "steps": clock.steps,
        "start_hour": clock.start_s / 3600,
        "shapes": span.timeline.mode,
    }
    for row, own in zip(summary["steps"], span.studies, strict=True):
        row["price_per_kwh"] = own.source_cost_per_kwh
    each = _switching(span, replace(study, gangs=(), branches={}))
    horizon.judge_moves(summary, excess_moves(each, [claim.dispatch for claim in claims]))
    return validation


def _judge_energy(
    validation: Validation,
    span: Horizon,
    problems: Sequence[Problem],
    claims: Sequence[Claim],
    held: set[str],
    model_kwh: Floats,
    opendss_kwh: Floats,
) -> None:
    """Energy limits bind the stores in `held`, and any whose kW departs from the script's."""
    stores, moved = span.timeline.stores, set[int]()
    for problem, claim in zip(problems, claims, strict=True):
        at, kw = claim.dispatch.devices, claim.dispatch.kva.real
        moved.update(at[abs(kw - capability.base_kva(problem)[at].real) > 1e-6].tolist())
    end_pct = span.studies[0].storage_end_pct
    least_kwh = {s.name: end_kwh(s, end_pct) for s in stores if s.name in held or s.device in moved}
    horizon.judge_energy(validation, stores, model_kwh, opendss_kwh, least_kwh)
