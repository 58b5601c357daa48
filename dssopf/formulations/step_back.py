"""With existing violations tolerated, never answer with less than doing nothing would give.

An approximation's dispatch can break a limit, or be worse than the base state, in the full power
flow. The setpoints are then moved back towards the base state's until neither is so. This uses
dssopf's own power flow, not OpenDSS.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import Answer
from dssopf.formulations.capability import deliverable
from dssopf.network.arrays import Complexes
from dssopf.network.dispatch import Dispatch, State
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.problem import Problem

SHARES = (1.0, 0.95, 0.85, 0.7, 0.5, 0.25, 0.0)  # of the way from the base state to the dispatch
HELD_WITHIN = 0.9  # of the replay's tolerance
ROUNDING = 1e-7  # of the objective


def no_worse_than_base(
    problems: Sequence[Problem],
    answers: Sequence[Answer],
    moves_coupled: bool = False,
    storage_coupled: bool = False,
) -> list[Answer]:
    """The answers if they hold in the full power flow, or else the best on the way back.

    Steps that a limit or a price on moves couples all return to the base state's taps and banks.
    Steps that storage couples return to the base state altogether.
    """
    if problems[0].study.existing_violations != "tolerate":
        return list(answers)
    states = [_true_state(*pair) for pair in zip(problems, answers, strict=True)]
    values = np.array([_value(*pair) for pair in zip(problems, states, strict=True)])
    ceilings = np.array([problem.value(problem.base) for problem in problems])
    ceilings += ROUNDING * abs(ceilings) + 1e-12
    coupled = moves_coupled or storage_coupled
    if (values <= ceilings).all() or (coupled and values.sum() <= ceilings.sum()):
        return list(answers)

    shares = (0.0,) if storage_coupled else SHARES
    found = []
    for problem, answer, value, ceiling in zip(problems, answers, values, ceilings, strict=True):
        if value <= ceiling and not coupled:
            found.append(answer)
            continue
        best = min(
            _candidates(problem, answer, shares, keep_positions=not coupled),
            key=lambda candidate: candidate.objective,
            default=None,
        )
        if best is None:  # the study's own bounds rule the base state out
            return list(answers)
        found.append(best if best.objective < value or coupled else answer)
    return found


def _true_state(problem: Problem, answer: Answer) -> State | None:
    if FORMULATIONS[problem.study.formulation].kind == "exact":
        return answer.state
    return _power_flow(problem, answer.dispatch)


def _power_flow(problem: Problem, dispatch: Dispatch) -> State | None:
    try:
        return solve_flow(problem.grid.dispatched(dispatch)).state
    except SolverError:
        return None


def _value(problem: Problem, state: State | None) -> float:
    """The objective, or infinity where a limit is broken."""
    if state is None:
        return np.inf
    for band in problem.limits.bands:
        allowed = np.maximum(HELD_WITHIN * band.tolerance, band.excess(problem.base) + 1e-7)
        if (band.excess(state) > allowed).any():
            return np.inf
    return problem.value(state)


def _candidates(
    problem: Problem, answer: Answer, shares: Sequence[float], keep_positions: bool
) -> Iterator[Answer]:
    grid, asked, base_kva = problem.grid, answer.dispatch, problem.controls.base_kva
    base_kva = base_kva + 1j * grid.bank_kvar(problem.base)[problem.controls.device]
    unmoved = replace(
        asked,
        taps={name: grid.regulators[name].tap for name in asked.taps},
        states={name: grid.capacitors[name].states for name in asked.states},
    )
    positions = [unmoved]
    if keep_positions and (asked.taps, asked.states) != (unmoved.taps, unmoved.states):
        positions.append(asked)
    for position in positions:
        for share in shares:
            between = replace(position, kva=base_kva + share * (asked.kva - base_kva))
            dispatch = deliverable(problem, between) if _permitted(problem, between.kva) else None
            if dispatch is None:
                continue
            state = _power_flow(problem, dispatch)
            if state is None or np.isinf(value := _value(problem, state)):
                continue
            message = (
                "its dispatch breaks a limit or is no better than the base state in the full "
                "power flow, so it was moved back towards the base state"
            )
            note = "where the dispatch was moved back, the prediction is dssopf's full power flow"
            details = {**answer.details, "share_of_dispatch": share}
            yield Answer("stalled", message, dispatch, state, value, (), details, (note,))
            if not len(base_kva):
                break


def _permitted(problem: Problem, kva: Complexes) -> bool:
    controls = problem.controls
    inside = abs(controls.nearest(kva) - kva) <= 1e-6 * controls.size_kva
    return bool((inside | (controls.commit & (kva == 0))).all())
