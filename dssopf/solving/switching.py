"""Solve a study that moves switches, or whose objective is the unserved load."""

import time
from dataclasses import replace

import numpy as np

from dssopf import formulations
from dssopf.controls.switches import SWITCHES
from dssopf.errors import InputError, UnsupportedError, listing
from dssopf.formulations.base import SolverResult
from dssopf.formulations.reconfiguration import reconfigure
from dssopf.network.sections import Configuration
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.switching import LineStates, SwitchedFeeder, read_line_states
from dssopf.problem.controls import control_names
from dssopf.problem.objectives import UNSERVED
from dssopf.problem.problem import Problem
from dssopf.problem.study import BranchRule, Study
from dssopf.solving.opf import Opf
from dssopf.solving.result import OpfResult
from dssopf.validation.configuration import (
    named,
    outage_of,
    refuse_active_controllers,
    with_switches,
)


def needs_search(feeder: Feeder, study: Study) -> bool:
    return study.objective == "unserved" or SWITCHES.name in control_names(feeder.grid, study)


def check_search(study: Study) -> None:
    """Refuse what the search over configurations cannot do."""
    what = "the objective unserved" if study.objective == "unserved" else "control switches"
    if study.hours is not None:
        raise UnsupportedError("not_a_snapshot", f"{what} takes one snapshot, not a horizon")
    if formulations.entry(study.formulation).kind != "exact":
        able = [name for name, entry in formulations.FORMULATIONS.items() if entry.kind == "exact"]
        message = f"{study.formulation} cannot represent this problem: it does not take {what}"
        raise UnsupportedError("discrete_controls", f"{message}. These can: {', '.join(able)}")
    if study.certify:
        message = f"certify bounds one configuration, so it does not go with {what}"
        raise UnsupportedError("discrete_controls", message)
    refuse_active_controllers(study)
    formulations.options_of(study)


def switched_feeder(feeder: Feeder, study: Study) -> tuple[SwitchedFeeder, list[str]]:
    """The feeder with the study's switches and its outage, and notes on those."""
    states = read_line_states(feeder)
    outage = outage_of(feeder, states, study.outage)
    if SWITCHES.name not in control_names(feeder.grid, study):
        return with_switches(feeder, states, (), outage), []
    names, notes = _switches(feeder, states, study), []
    if partly := listing(name for name in names if states.lines[name].partly_open):
        notes.append(f"open on some conductors only, and so left as they are: {partly}")
    whole = [name for name in names if not states.lines[name].partly_open]
    switched = with_switches(feeder, states, whole, outage)
    if not switched.switchgear.switches:
        notes.append("the feeder has nothing for control switches to move; name lines in switches")
    return switched, notes


def _switches(feeder: Feeder, states: LineStates, study: Study) -> list[str]:
    lines = list(states.lines)
    every = list(dict.fromkeys([*lines, *feeder.grid.elements.name, *feeder.grid.devices.name]))
    chosen = {
        name
        for name, state in states.lines.items()
        if not study.switches and (state.marked or state.partly_open or not state.closed)
    }
    for pattern in study.switches:
        try:  # a name without its class means the line, whatever else shares it
            chosen.update(named([pattern], lines, "switches"))
        except InputError:
            others = listing(named([pattern], every, "switches"))
            message = f"switches: only a line can be a switch, not {others}"
            raise InputError("bad_setting", message) from None
    free = dict.fromkeys(chosen, True)
    for pattern, rule in study.branches.items():
        if rule.control is not None:
            free |= dict.fromkeys(chosen & set(named([pattern], every, "branches")), rule.control)
    return [name for name in lines if free.get(name)]


def solve_switching(feeder: Feeder, study: Study, load_s: float) -> OpfResult:
    """Choose the configuration, and solve the study's other controls in it."""
    started = time.perf_counter()
    check_search(study)
    switched, notes = switched_feeder(feeder, study)
    gear, restoring = switched.switchgear, study.objective == "unserved"
    controls = control_names(feeder.grid, study)
    within = replace(
        study,
        control=tuple(name for name in controls if name != SWITCHES.name),
        objective="losses" if restoring else study.objective,
        branches=_rules_in(gear.grid.elements.name, study, feeder),
    )
    results: dict[Configuration, OpfResult] = {}

    def solve_at(closed: Configuration, posed: Study) -> tuple[Problem, SolverResult]:
        if SWITCHES.name in controls:
            posed = replace(posed, switches=(), max_switch_moves=None)
        result = Opf(switched.at(closed), posed, load_s).solve()
        results[closed] = result = replace(result, steps=[replace(result.overall, warm_start=None)])
        return result.problems[0], result.overall

    closed, answer = reconfigure(gear, switched.feeder.base, within, restoring, solve_at)
    result = results[closed]
    (problem,) = result.problems
    posed = replace(study, control=controls, branches=within.branches)
    problem = replace(problem, study=posed, controls=replace(problem.controls, names=controls))
    if gear.switches:
        states = {name: i in closed for name, i in gear.number.items()}
        settings = {**answer.dispatch.settings, SWITCHES: states}
        answer = replace(answer, dispatch=replace(answer.dispatch, settings=settings))
    if restoring:  # the shadow prices would be those of the tie-break
        problem = replace(problem, objective=UNSERVED)
        answer = replace(answer, objective=problem.value(answer.state), binding=())
    return replace(
        result,
        horizon=replace(result.horizon, studies=(posed,)),
        problems=[problem],
        steps=[answer],
        seconds={"load": load_s, "solve": time.perf_counter() - started},
        notes=[*notes, *result.notes],
    )


def _rules_in(elements: np.ndarray, study: Study, feeder: Feeder) -> dict[str, BranchRule]:
    """Without the rules that only hold a disabled tie, which is then no element of the grid."""
    known = list(dict.fromkeys([*elements, *feeder.left_out]))
    return {
        pattern: rule
        for pattern, rule in study.branches.items()
        if rule.control is not False or set(named([pattern], known, "branches")) & set(elements)
    }
