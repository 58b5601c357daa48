"""Replay a dispatch in OpenDSS and judge it."""

import os
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf import formulations
from dssopf.api.flow import PowerFlow
from dssopf.api.network import Network, as_network
from dssopf.api.settings import StudyFile, problem_of, study_of
from dssopf.api.solution import Solution
from dssopf.errors import DssopfWarning, InputError, listing
from dssopf.files.text import read_text
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.dispatch_script import read_dispatch_script
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.intake import read_script
from dssopf.opendss.replay import Replay, replay
from dssopf.opendss.writeback import write_dispatch
from dssopf.problem.problem import Problem
from dssopf.problem.study import Study
from dssopf.validation import external
from dssopf.validation.attribution import error_sources
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.judge import judge
from dssopf.validation.result import Validation

AGREEMENT_PU = 1e-6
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
    **settings: Any,
) -> Validation:
    """Replay a dispatch on a fresh compile of the script, and compare it with what was claimed.

    `subject` is a Solution or a PowerFlow. Or it is a network, with anybody's `dispatch` (a table,
    a dict by element, or a .dss file), any predicted `voltages` and `currents`, and the limits as
    for `solve`. `controls="live"` replays once more with the feeder's own controls acting.
    `out` saves the result there, with report.html if `report`.
    """
    started = time.perf_counter()
    if controls not in ("fixed", "live"):
        raise InputError("bad_setting", f"controls must be fixed or live, not {controls!r}")
    if report and out is None:
        raise InputError("bad_setting", "a report needs a folder: give out")
    live = controls == "live"
    if not isinstance(subject, Solution | PowerFlow):
        network = as_network(subject)
        validation = _of_external(
            network, study_of(network, study, settings), dispatch, voltages, currents, live
        )
    elif settings or any(given is not None for given in (dispatch, voltages, currents, study)):
        raise InputError("bad_setting", "a solution brings its own dispatch, prediction and limits")
    elif isinstance(subject, PowerFlow):
        validation = _of_flow(subject, live)
    elif subject._problem.study.hours is not None:
        from dssopf.api.horizon import validate_horizon

        validation = validate_horizon(subject, live)
    else:
        validation = _of_solution(subject, live)
    validation.summary["seconds"]["validate"] = time.perf_counter() - started
    if out is not None:
        validation.save(out, report=report)
    return validation


def script_changes(feeder: Feeder) -> list[str]:
    """A warning, also raised as one, if the user's files are no longer those that were loaded."""
    changed = feeder.script.changed()
    if not changed:
        return []
    names = listing(path.name for path in changed)
    text = f"{names} changed since the feeder was loaded; the replay used the script as it was then"
    warnings.warn(text, DssopfWarning, stacklevel=4)
    return [text]


def _claim(feeder: Feeder, dispatch: Dispatch, prediction: Prediction, **more: Any) -> Claim:
    written = write_dispatch(feeder, dispatch)
    notes = (*more.pop("notes", ()), *written.changes)
    return Claim(dispatch, prediction, written.text, written.stand_ins, notes=notes, **more)


def _judged(
    network: Network, problem: Problem, claim: Claim, live: bool, feeder: Feeder | None = None
) -> tuple[Validation, Replay]:
    """`feeder` is the network's with the data files of a scripted dispatch, if it is scripted."""
    scripted, feeder = feeder is not None, feeder or network._feeder
    claim = replace(claim, warnings=(*claim.warnings, *script_changes(feeder)))
    fixed, acting = replay(feeder, claim.text, claim.stand_ins), None
    if live:
        written = claim if scripted else write_dispatch(feeder, claim.dispatch, keep_units=True)
        acting = replay(feeder, written.text + LIVE, written.stand_ins)
    if scripted:  # what the commands did to taps and capacitors shows only now
        grid = feeder.grid
        taps = {
            n: tap
            for n, tap in fixed.taps.items()
            if n in grid.regulators and tap != grid.regulators[n].tap
        }
        states = {
            n: on
            for n, on in fixed.states.items()
            if n in grid.capacitors and on != grid.capacitors[n].states and n not in claim.stand_ins
        }
        claim = replace(claim, dispatch=replace(claim.dispatch, taps=taps, states=states))
    return judge(feeder, network._topology, problem, claim, fixed, acting), fixed


def solver_entries(solution: Solution) -> dict[str, Any]:
    """The solver's part of the summary."""
    answer = solution._answer
    entries = {
        "job": "run",
        "formulation": solution.formulation,
        "status": answer.status,
        "message": answer.message,
        "controls": list(solution._problem.controls.names),
        "binding": [binding._asdict() for binding in answer.binding],
        "details": dict(answer.details),
        "seconds": dict(solution._seconds),
    }
    return entries | ({"repair": list(solution._repair)} if solution._repair else {})


def disagreement(formulation: str, error_pu: float) -> list[str]:
    if formulations.FORMULATIONS[formulation].kind == "exact" and error_pu > AGREEMENT_PU:
        return [
            f"{formulation} should agree with OpenDSS to 1e-6 pu, and is {error_pu:.1e} pu away"
        ]
    return []


def _of_solution(solution: Solution, live: bool) -> Validation:
    network, problem, answer = solution.network, solution._problem, solution._answer
    prediction = Prediction.of(answer.state, answer.objective)
    notes = (*problem.notes, *answer.notes)
    claim = _claim(
        network._feeder, answer.dispatch, prediction, summary=solver_entries(solution), notes=notes
    )
    validation, truth = _judged(network, problem, claim, live)
    summary = validation.summary
    relaxed = formulations.FORMULATIONS[solution.formulation].kind == "relaxation"
    remainder = "relaxation_gap" if relaxed else "network_approximation"
    laws = answer.load_laws, answer.follows_band
    summary["error_sources_pu"] = error_sources(
        problem.grid, answer.dispatch, prediction, truth, remainder, laws
    )
    summary["warnings"] += disagreement(solution.formulation, summary["max_voltage_error_pu"])
    summary["warnings"] += answer.check_replay(truth.state) if answer.check_replay else []
    if solution._bound:
        summary |= _certificate(solution, summary["objective"]["opendss"], validation.validated)
    return validation


def _certificate(solution: Solution, achieved: float, validated: bool) -> dict[str, Any]:
    """The validated dispatch is the upper bound; without one there is no gap."""
    assert solution._bound
    bound, reason, gap = solution._bound.value, solution._bound.reason, None
    if bound is not None and validated:
        gap = (achieved - bound) / max(abs(achieved), abs(bound), 1e-12)
    elif bound is not None:
        reason = "the dispatch is not validated, so it is no upper bound"
    certificate = {"assumptions": list(solution._bound.assumptions), "reason": reason}
    return {"lower_bound": bound, "gap": gap, "certificate": certificate}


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
    validation, _ = _judged(network, problem, claim, live)
    validation.summary["validated"] &= validation.summary["max_voltage_error_pu"] <= AGREEMENT_PU
    return validation


def _of_external(
    network: Network, study: Study, source: Any, voltages: Any, currents: Any, live: bool
) -> Validation:
    if source is None:
        raise InputError("bad_setting", "validate needs a solution, or a network and a dispatch")
    if study.hours is not None:
        raise InputError("bad_setting", "validate judges one snapshot of a dispatch, not a horizon")
    # The objective is the study's, whichever controls the dispatch happens to use.
    free: Any = ("p", "q", *({"loads", "capvars"} & set(study.control or ())))
    problem = problem_of(network, replace(study, control=free))
    feeder, with_files = network._feeder, None
    prediction = external.read_prediction(problem.grid, voltages, currents)
    entries = {"job": "validate", "seconds": {"load": network._seconds}}
    if external.is_script(source):
        script = read_script(source)
        found = read_dispatch_script(feeder, script, read_text(source))
        external.check_ratings(problem, found.dispatch, script.name)
        claim = Claim(
            found.dispatch,
            prediction,
            found.text,
            found.stand_ins,
            entries,
            script.notes,
            script.warnings,
        )
        with_files = replace(
            feeder, script=replace(feeder.script, files={**feeder.script.files, **script.files})
        )
    else:
        claim = _claim(feeder, external.read_dispatch(problem, source), prediction, summary=entries)
    validation, truth = _judged(network, problem, claim, live, with_files)
    sources = error_sources(
        problem.grid, claim.dispatch, prediction, truth, "network_approximation", None
    )
    validation.summary["error_sources_pu"] = sources
    return validation
