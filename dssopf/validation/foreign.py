"""Make a claim of a dispatch that another tool produced, as a table or as OpenDSS commands."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dssopf.errors import InputError, listing
from dssopf.files.text import read_text
from dssopf.network.devices import UNIT_KINDS
from dssopf.opendss.active_dispatch import ACTIVE_MARK
from dssopf.opendss.commands import SCHEDULE_HEADER
from dssopf.opendss.dispatch_script import read_dispatch_script
from dssopf.opendss.preprocessor import read_script
from dssopf.problem.intertemporal import move_cost
from dssopf.problem.study import Study, UnitRule
from dssopf.validation import external, timetable
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.horizon import Horizon
from dssopf.validation.intertemporal import discrete_problem
from dssopf.validation.predictions import read_prediction


def foreign_claim(
    horizon: Horizon, source: Any, voltages: Any, currents: Any, seconds: Mapping[str, float]
) -> Claim:
    """The claim of a user's dispatch, and of any tables of predicted voltages and currents."""
    problems, clock, grid = horizon.problems(_unbounded), horizon.clock, horizon.feeder.grid
    claim = Claim("validate", horizon, problems, [], Prediction.blank(grid), seconds)
    claim = (
        _with_script(claim, source) if external.is_script(source) else _with_table(claim, source)
    )
    if clock:
        steps = timetable.read_predictions(grid, voltages, currents, clock)
    else:
        steps = [read_prediction(grid, voltages, currents)]

    dispatched = claim.dispatches[0].devices
    if len(np.setdiff1d(dispatched, problems[0].controls.device)):
        problems = horizon.problems(lambda study: _unbounded(study, grid.devices.name[dispatched]))
    study = horizon.studies[0]
    if study.storage_end_pct is not None:
        claim = replace(claim, scheduled_storage=set(grid.devices.name[dispatched]))
    if clock:
        cost = move_cost(discrete_problem(problems[0], study), claim.dispatches)
        claim = replace(claim, move_cost=cost)
    files = [x for x in (source, voltages, currents) if isinstance(x, str | os.PathLike)]
    return replace(
        claim,
        problems=problems,
        prediction=Prediction.of_steps(steps),
        notes=(*horizon.notes, *claim.notes),
        inputs=(*claim.inputs, *(Path(file).absolute() for file in files)),
    )


def _with_table(claim: Claim, source: Any) -> Claim:
    if claim.horizon.clock:
        dispatches = timetable.read_dispatches(claim.problems, source, claim.horizon.clock)
    else:
        dispatches = [external.read_dispatch(claim.problems[0], source)]
    return replace(claim, dispatches=dispatches, warnings=external.cautions(dispatches[0]))


def _with_script(claim: Claim, source: Any) -> Claim:
    if claim.horizon.clock:
        raise InputError("bad_dispatch", "over a horizon, give the dispatch as a table with time_h")
    script = read_script(source)
    text = read_text(script.path or source)
    if text.startswith(SCHEDULE_HEADER):
        advice = "to validate it, give its dispatch.csv with hours and step"
        raise InputError("bad_dispatch", f"{script.name} is a horizon, not one snapshot; {advice}")
    if ACTIVE_MARK in text and not claim.horizon.controllers_active:
        message = f"{script.name} lets the feeder's own controllers act, so give controllers active"
        raise InputError("bad_dispatch", message)
    scripted = read_dispatch_script(claim.horizon.feeder, script, text)
    external.check_ratings(claim.problems[0], scripted.dispatch, script.name)
    warnings = list(script.warnings)
    if scripted.alterations:
        warnings.append(f"the dispatch also alters the feeder: {listing(scripted.alterations)}")
    return replace(
        claim,
        dispatches=[scripted.dispatch],
        script=scripted,
        notes=script.notes,
        warnings=warnings,
        inputs=tuple(script.digests),
    )


def _unbounded(study: Study, moved: Iterable[str] = ()) -> Study:
    """The study with its limits and objective, but with every unit free to move.

    The study's bounds on units are checked against the replay instead.
    """
    free: Any = ("p", "q", *({"loads", "capvars"} & set(study.control or ())))
    units = {key: UnitRule(rule.control, rule.cost_per_kwh) for key, rule in study.units.items()}
    if any(rule.control is False for rule in units.values()):  # the objective counts what moves
        for name in moved:
            if name.startswith(UNIT_KINDS) or (name.startswith("load.") and "loads" in free):
                units[f" {name}"] = UnitRule(control=True)  # the space makes it a rule of its own
    return replace(study, control=free, units=units, min_pf=None)
