"""Replay a dispatch in OpenDSS and judge it."""

import os
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from dssopf.api.flow import PowerFlow
from dssopf.api.judging import (
    AGREEMENT_PU,
    conclude,
    explain,
    other_solution,
    rounding_causes,
    script_changes,
    solver_entries,
)
from dssopf.api.keywords import StudyKeywords
from dssopf.api.network import Network, as_network
from dssopf.api.settings import StudyFile, problem_of, study_of, unbounded
from dssopf.api.solution import Solution
from dssopf.errors import EngineError, InputError, listing
from dssopf.files.output import check_writable, files_among
from dssopf.files.text import read_text
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.commands import SCHEDULE_HEADER
from dssopf.opendss.dispatch_script import ScriptedDispatch, read_dispatch_script, with_own_units
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.preprocessor import read_script
from dssopf.opendss.replay import Replay, replay
from dssopf.opendss.writeback import write_dispatch
from dssopf.problem.problem import Problem
from dssopf.problem.study import Study
from dssopf.validation import capability, external
from dssopf.validation.attribution import error_sources
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.judge import judge
from dssopf.validation.predictions import coverage, read_prediction
from dssopf.validation.result import RESULT_FILES, Validation
from dssopf.validation.setpoints import changed_settings

LIVE = "set controlmode=static\n"


def validate(
    subject: Any,
    dispatch: Any = None,
    *,
    voltages: Any = None,
    currents: Any = None,
    controls: str = "fixed",
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    study: StudyFile = None,
    **settings: Unpack[StudyKeywords],
) -> Validation:
    """Replay a dispatch on a fresh compile of the script, and compare it with what was claimed.

    `subject` is a Solution or a PowerFlow. Or it is a network, with anybody's `dispatch` (a table,
    a dict by element, or a .dss file), any predicted `voltages` and `currents`, and the limits as
    for `solve`; with `hours`, each table has a `time_h` column.
    `controls="live"` replays once more with the feeder's own controls acting.
    `out` saves the result there, with report.html if `report`.
    """
    started = time.perf_counter()
    live = is_live(controls)
    network = subject.network if isinstance(subject, Solution | PowerFlow) else as_network(subject)
    inputs = input_files(network, dispatch, voltages, currents, study, *settings.values())
    check_output(out, report, RESULT_FILES, inputs)
    if not isinstance(subject, Solution | PowerFlow):
        validation = _of_external(
            network, study_of(network, study, settings), dispatch, voltages, currents, live
        )
    elif settings or any(given is not None for given in (dispatch, voltages, currents, study)):
        raise InputError("bad_setting", "a solution brings its own dispatch, prediction and limits")
    elif isinstance(subject, PowerFlow):
        validation = _of_flow(subject, live)
    elif subject._problem.study.hours is not None:
        from dssopf.api.horizon_judging import of_solution

        validation = of_solution(subject, live)
    else:
        validation = _of_solution(subject, live)
    validation.summary["seconds"]["validate"] = time.perf_counter() - started
    if out is not None:
        validation.save(out, report=report)
    return validation


def is_live(controls: str) -> bool:
    if controls not in ("fixed", "live"):
        hint = "'control' lists what the optimiser moves"
        raise InputError(
            "bad_setting", f"controls must be fixed or live, not {controls!r} ({hint})"
        )
    return controls == "live"


def input_files(network: Network, *arguments: object) -> list[Path]:
    """The feeder's files, and those that a study's arguments name."""
    return [*network._feeder.script.digests, *files_among(*arguments)]


def check_output(
    out: str | os.PathLike[str] | None,
    report: bool,
    names: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> None:
    """Fail before the work if the named files, and the report, could not be saved after it."""
    if report:
        from dssopf.report.plots import require_plotly

        require_plotly()
        names = (*names, "report.html")
    if out is not None:
        check_writable(out, names, inputs)
    elif report:
        raise InputError("bad_setting", "a report needs a folder: give out")


def _claim(feeder: Feeder, dispatch: Dispatch, prediction: Prediction, **more: Any) -> Claim:
    written = write_dispatch(feeder, dispatch)
    notes = (*more.pop("notes", ()), *written.changes)
    return Claim(dispatch, prediction, written.text, written.stand_ins, notes=notes, **more)


def _judged(
    network: Network,
    problem: Problem,
    claim: Claim,
    live: bool,
    study: Study | None = None,
    scripted: ScriptedDispatch | None = None,
) -> tuple[Validation, Replay]:
    """`study` holds the units' bounds, where the problem's own does not."""
    feeder = network._feeder
    fixed, acting = replay(feeder, claim.text, claim.stand_ins), None
    if live:
        acting = _with_live_controls(feeder, claim.dispatch, scripted)
    if scripted:
        claim = replace(claim, dispatch=_with_switching(feeder, claim, fixed))
    cautions = script_changes(feeder) + capability.tap_cautions(problem, claim.dispatch)
    claim = replace(claim, warnings=(*claim.warnings, *cautions))
    passed = capability.passed_capability(problem, study or problem.study, claim.dispatch, fixed)
    return judge(feeder, network._topology, problem, claim, fixed, acting, passed), fixed


def _with_live_controls(
    feeder: Feeder, dispatch: Dispatch, scripted: ScriptedDispatch | None
) -> Replay:
    if scripted:
        text, stand_ins = with_own_units(feeder, scripted)
    else:
        written = write_dispatch(feeder, dispatch, keep_units=True)
        text, stand_ins = written.text, written.stand_ins
    try:
        return replay(feeder, text + LIVE, stand_ins)
    except EngineError as fault:
        raise EngineError(fault.code, f"with controls live, {fault.message}") from None


def _with_switching(feeder: Feeder, claim: Claim, fixed: Replay) -> Dispatch:
    """What commands did to taps and capacitors shows only in their replay."""
    return replace(claim.dispatch, settings=changed_settings(feeder.grid, fixed, claim.stand_ins))


def _of_solution(solution: Solution, live: bool) -> Validation:
    network, problem, answer = solution.network, solution._problem, solution._answer
    prediction = Prediction.of(answer.state, answer.objective)
    notes = (*problem.notes, *answer.notes)
    claim = _claim(
        network._feeder, answer.dispatch, prediction, summary=solver_entries(solution), notes=notes
    )
    validation, truth = _judged(network, problem, claim, live)
    explain(validation.summary, problem, answer, truth)
    conclude(validation.summary, solution)
    return validation


def _of_flow(flow: PowerFlow, live: bool) -> Validation:
    """A power flow is judged on agreement, not on limits."""
    network, state = flow.network, flow._state
    problem = problem_of(network, Study(control=(), vmin=0, vmax=np.inf, current_limits="none"))
    entries = {
        "job": "flow",
        "status": "converged",
        "seconds": {"load": network._seconds, "solve": flow._seconds},
    }
    claim = _claim(
        network._feeder, flow._dispatch, Prediction.of(state, state.losses_kw), summary=entries
    )
    validation, truth = _judged(network, problem, claim, live)
    warnings = validation.summary["warnings"]
    warnings += other_solution(flow._flow.equations.grid, state, truth.state, "dssopf")
    if claim.text == write_dispatch(network._feeder, Dispatch()).text:
        base = network._feeder.base
        warnings += other_solution(problem.grid, base, truth.state, "the base state")
    agrees = validation.summary["max_voltage_error_pu"] <= AGREEMENT_PU
    if not agrees:
        warnings += rounding_causes(flow._flow.equations.grid)
    validation.summary["validated"] &= agrees
    return validation


def _of_external(
    network: Network, study: Study, source: Any, voltages: Any, currents: Any, live: bool
) -> Validation:
    if source is None:
        raise InputError("bad_setting", "validate needs a solution, or a network and a dispatch")
    if study.hours is not None:
        from dssopf.api.horizon_judging import of_table

        return of_table(network, study, source, voltages, currents, live)
    feeder, problem = network._feeder, problem_of(network, unbounded(study))
    prediction = read_prediction(problem.grid, voltages, currents)
    scripted = None
    if external.is_script(source):
        script = read_script(source)
        text = read_text(script.path or source)
        if text.startswith(SCHEDULE_HEADER):
            advice = "to judge it, give its dispatch.csv with hours and step"
            raise InputError(
                "bad_dispatch", f"{script.name} is a horizon, not one snapshot; {advice}"
            )
        scripted = read_dispatch_script(feeder, script, text)
        external.check_ratings(problem, scripted.dispatch, script.name)
        cautions = script.warnings
        if scripted.alterations:
            cautions += (f"the dispatch also alters the feeder: {listing(scripted.alterations)}",)
        claim = Claim(scripted.dispatch, prediction, scripted.text, scripted.stand_ins)
        claim = replace(claim, notes=script.notes, warnings=cautions, inputs=tuple(script.digests))
    else:
        claim = _claim(feeder, external.read_dispatch(problem, source), prediction)
        claim = replace(claim, warnings=external.cautions(claim.dispatch))
    files = [x for x in (source, voltages, currents) if isinstance(x, str | os.PathLike)]
    claim = replace(
        claim,
        summary={"job": "validate", "seconds": {"load": network._seconds}},
        notes=(*claim.notes, *coverage(problem.grid, prediction)),
        inputs=(*claim.inputs, *(Path(file).absolute() for file in files)),
    )
    if len(np.setdiff1d(claim.dispatch.devices, problem.controls.device)):
        moved = problem.grid.devices.name[claim.dispatch.devices]
        problem = problem_of(network, unbounded(study, moved))
    validation, truth = _judged(network, problem, claim, live, study, scripted)
    validation.summary["error_sources_pu"] = error_sources(
        problem.grid, claim.dispatch, prediction, truth, "network_approximation", None
    )
    return validation
