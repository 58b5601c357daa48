"""Make a claim of a dispatch that another tool produced, as a table or as OpenDSS commands."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dssopf.errors import InputError, listing
from dssopf.network.devices import UNIT_KINDS
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.active_dispatch import ACTIVE_MARK
from dssopf.opendss.commands import SCHEDULE_HEADER
from dssopf.opendss.dispatch_script import read_dispatch_script
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.per_phase import split_by_script
from dssopf.opendss.preprocessor import read_script
from dssopf.opendss.schedule_script import ScheduleScript, parse_schedule, read_schedule_script
from dssopf.opendss.script import Script
from dssopf.problem.clock import Clock
from dssopf.problem.study import Study, UnitRule
from dssopf.validation import external, per_phase, timetable
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.configuration import as_in_script, as_in_table
from dssopf.validation.horizon import Horizon, read_horizon
from dssopf.validation.predictions import read_prediction


def read_commands(source: Any, over_time: bool) -> Script | ScheduleScript | None:
    """A .dss dispatch, or None for a table. dssopf's own schedule needs no `over_time`."""
    if not external.is_script(source):
        return None
    script = read_script(source)
    return (
        parse_schedule(script) if over_time or script.text.startswith(SCHEDULE_HEADER) else script
    )


def foreign_horizon(feeder: Feeder, study: Study, source: Any) -> Horizon:
    """The study's horizon. A schedule brings its own profiles, and must have the same steps."""
    if not isinstance(source, ScheduleScript):
        return read_horizon(_switched(feeder, study, source), study)
    clock, name = Clock.of(study), source.script.name
    own = replace(Clock.of(replace(study, **source.settings)), steps=len(source.steps))
    if own != clock:
        theirs, ours = (
            f"{c.steps} steps of {c.step_h:g} h from hour {c.start_s / 3600:g}"
            for c in (own, clock)
        )
        raise InputError("bad_dispatch", f"{name} solves {theirs}, but the study has {ours}")
    shaped = [element for elements, _ in source.shapes.by_elements for element in elements]
    if unknown := listing(n for n in shaped if n not in feeder.grid.devices.index):
        raise InputError("bad_dispatch", f"{name}: unknown element {unknown}")
    return read_horizon(feeder, study, source.shapes)


def _switched(feeder: Feeder, study: Study, source: Any) -> Feeder:
    """The feeder with its switches as a snapshot's dispatch sets them."""
    if study.hours is not None:
        return feeder
    if isinstance(source, Script):
        return as_in_script(feeder, study, source)
    return as_in_table(feeder, study, external.read_rows(feeder.grid, source, "the dispatch"))


def foreign_claim(
    horizon: Horizon,
    source: Any,
    voltages: Any,
    currents: Any,
    seconds: Mapping[str, float],
    phases: Any = None,
) -> Claim:
    """The claim of a user's dispatch, and of any tables of predicted voltages and currents.

    `source` is a table, or what `read_commands` gave. `phases` is a table's table of phases.
    """
    if isinstance(source, Script | ScheduleScript):
        claim = _of_commands(horizon, source, phases)
    else:
        phases = per_phase.file_beside(source) if phases is None else phases
        claim = _of_tables(horizon, source, phases)
    horizon, problems = claim.horizon, claim.problems
    clock, grid = horizon.clock, horizon.feeder.grid
    if clock:
        steps = timetable.read_predictions(grid, voltages, currents, clock)
    else:
        steps = [read_prediction(grid, voltages, currents)]

    dispatched = grid.devices.whole[claim.dispatches[0].devices]
    if len(np.setdiff1d(claim.dispatches[0].devices, problems[0].controls.device)):
        problems = horizon.problems(lambda study: _unbounded(study, grid.devices.name[dispatched]))
    study = horizon.studies[0]
    if study.storage_end_pct is not None:
        claim = replace(claim, scheduled_storage=set(grid.devices.name[dispatched]))
    files = [x for x in (source, phases, voltages, currents) if isinstance(x, str | os.PathLike)]
    return replace(
        claim,
        problems=problems,
        seconds=seconds,
        prediction=Prediction.of_steps(steps),
        notes=(*horizon.notes, *claim.notes),
        inputs=(*claim.inputs, *(Path(file).absolute() for file in files)),
    )


def _blank_claim(horizon: Horizon) -> Claim:
    prediction = Prediction.blank(horizon.feeder.grid)
    return Claim("validate", horizon, horizon.problems(_unbounded), [], prediction, {})


def _of_tables(horizon: Horizon, source: Any, phases: Any) -> Claim:
    grid, clock, what = horizon.feeder.grid, horizon.clock, "the dispatch's phases"
    tables = []
    if phases is not None and not getattr(phases, "empty", False):
        if clock:
            tables = timetable.read_rows(grid, phases, what, clock)
        else:
            tables = [external.read_rows(grid, phases, what)]
        note = f"the setpoints of single phases are from {tables[0].label}"
        horizon = horizon.split(per_phase.named_devices(horizon, tables), [note])
    claim = _blank_claim(horizon)
    if clock:
        dispatches = timetable.read_dispatches(claim.problems, source, clock)
    else:
        dispatches = [external.read_dispatch(claim.problems[0], source)]
    if tables:
        dispatches = list(map(per_phase.with_phases, claim.problems, dispatches, tables))
    return replace(claim, dispatches=dispatches, warnings=external.cautions(dispatches[0]))


def _of_commands(horizon: Horizon, source: Script | ScheduleScript, phases: Any) -> Claim:
    script = source if isinstance(source, Script) else source.script
    if phases is not None:
        raise InputError(
            "bad_setting", f"dispatch_phases goes with a table, not with {script.name}"
        )
    if ACTIVE_MARK in script.text and not horizon.controllers_active:
        message = f"{script.name} lets the feeder's own controllers act, so give controllers active"
        raise InputError("bad_dispatch", message)
    claim = _blank_claim(horizon.split(split_by_script(horizon.feeder.grid, script)))
    timeline = claim.horizon.timeline
    if isinstance(source, ScheduleScript) and timeline:
        undispatched = claim.horizon.write([Dispatch()] * len(timeline.steps)).text
        scripted, dispatches = read_schedule_script(timeline, source, undispatched)
        places = [f"{script.name}, at {end_h:g} h" for end_h in timeline.ends_h]
    else:
        scripted = read_dispatch_script(claim.horizon.feeder, script)
        dispatches, places = [scripted.dispatch], [script.name]
    for step in zip(claim.problems, dispatches, places, strict=True):
        external.check_ratings(*step)
    warnings = list(script.warnings)
    if scripted.alterations:
        warnings.append(f"the dispatch also alters the feeder: {listing(scripted.alterations)}")
    return replace(
        claim,
        dispatches=dispatches,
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
