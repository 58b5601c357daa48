"""Fall back towards the base state if a dispatch is worse than doing nothing.

With existing violations tolerated, a dispatch must meet the limits and be no worse than the base
state. An approximation's error, a time limit or a jump in a load model can spoil that. Otherwise a
least-violation dispatch must at least keep the limits that held in the base state. If need be, the
setpoints are moved back towards the base state's until that is so. This uses dssopf's own power
flow, not OpenDSS.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.capability import deliverable
from dssopf.formulations.least_violation import meets_limits
from dssopf.network.arrays import Complexes
from dssopf.network.dispatch import Dispatch, State
from dssopf.powerflow.solver import solve_flow, swinging_device_phases, swings_from_either_side
from dssopf.problem.problem import Problem

SHARES = (1.0, 0.95, 0.85, 0.7, 0.5, 0.25, 0.0)  # of the way from the base state to the dispatch
HELD_WITHIN = 0.9  # of the replay's tolerance
ROUNDING = 1e-7  # of the objective
CUT_SHORT = "time_limit", "iteration_limit"

Allowed = Callable[[Sequence[SolverResult]], bool]  # whether the storage can follow a schedule


def no_worse_than_base(
    problems: Sequence[Problem],
    answers: Sequence[SolverResult],
    storage_coupled: bool = False,
    move_cost: float = 0.0,
    allowed: Allowed = lambda answers: True,
) -> list[SolverResult]:
    """The results if they hold in the full power flow, else the best nearer the base state.

    Parameters
    ----------
    problems, answers
        One snapshot, or steps that were solved together. Such steps all return to the base state's
        taps and banks.
    storage_coupled
        Whether storage couples the steps. They then return to the base state altogether.
    move_cost
        What the answers' moves add to the sum of their objectives.
    allowed
        Whether a schedule keeps the storage's energy within its limits.
    """
    tolerating = problems[0].study.existing_violations == "tolerate"
    if not tolerating and not any(map(_may_break_held_limits, problems, answers)):
        return list(answers)
    states = [_true_state(*pair) for pair in zip(problems, answers, strict=True)]
    value = sum(map(_value, problems, states)) + move_cost if allowed(answers) else np.inf
    if np.isfinite(value) and value <= sum(map(_ceiling, problems)):
        return list(answers)

    shares, found = (0.0,) if storage_coupled else SHARES, []
    for problem, answer in zip(problems, answers, strict=True):
        candidates = _candidates(problem, answer, shares, keep_positions=len(problems) == 1)
        if tolerating:
            best = min(candidates, key=lambda candidate: candidate.objective, default=None)
            if not storage_coupled and (best is None or best.objective > _ceiling(problem)):
                best = _untouched(problem, answer) or best
        else:  # the nearest to the least-violation dispatch
            best = next(candidates, None)
        if best is None:  # the study's own bounds rule the base state out
            return list(answers)
        found.append(best)
    better = allowed(found) and sum(answer.objective for answer in found) < value
    return found if better else list(answers)


def base_after_failure(
    problems: Sequence[Problem], fault: SolverError, allowed: Allowed = lambda answers: True
) -> list[SolverResult]:
    """The base state, where existing violations are tolerated. Otherwise `fault` is raised."""
    if problems[0].study.existing_violations != "tolerate":
        raise fault
    message, found = f"the solver failed ({fault.message}), so this is the base state", []
    for problem in problems:
        held = _unmoved(problem, problem.dispatch(_base_kva(problem)))
        if not is_permitted(problem, held.kva):
            raise fault
        dispatch = deliverable(problem, held)
        state = None if dispatch is None else _power_flow(problem, dispatch)
        kinds = problem.grid.devices.kind[problem.controls.device]
        schedules_storage = problem.study.hours is not None and "storage" in kinds
        if not schedules_storage and _value(problem, state) > _ceiling(problem):
            # Outside its voltage band, a unit does what no constant power does.
            dispatch = _unmoved(problem, Dispatch())
            state = _power_flow(problem, dispatch)
        if dispatch is None or state is None:
            raise fault
        details = {"share_of_dispatch": 0.0}
        found.append(
            SolverResult("stalled", message, dispatch, state, problem.value(state), (), details)
        )
    if not allowed(found):
        raise fault
    return found


def _may_break_held_limits(problem: Problem, answer: SolverResult) -> bool:
    """An approximation's own optimum is left as it is, to show the model's error."""
    if FORMULATIONS[problem.study.formulation].kind == "exact":
        return answer.status in ("infeasible", *CUT_SHORT)
    return answer.status == "infeasible" and not problem.study.repair


def _ceiling(problem: Problem) -> float:
    # After an outage or a switch's move, no setpoint brings the base state back.
    if problem.study.existing_violations != "tolerate" or problem.grid.switching:
        return np.inf
    value = problem.value(problem.base)
    return value + ROUNDING * max(abs(value), 1.0)


def _true_state(problem: Problem, answer: SolverResult) -> State | None:
    if FORMULATIONS[problem.study.formulation].kind == "exact" and answer.status not in CUT_SHORT:
        return answer.state
    return _power_flow(problem, answer.dispatch)


def _power_flow(problem: Problem, dispatch: Dispatch) -> State | None:
    """None if it has none, or one so near a load's jump that the replay would not converge."""
    try:
        flow = solve_flow(problem.grid.dispatched(dispatch))
    except SolverError:
        return None
    moved = len(dispatch.kva) and not np.array_equal(dispatch.kva, _base_kva(problem))
    if moved and problem.study.hours is not None and swings_from_either_side(flow):
        return None
    return None if swinging_device_phases(flow).any() else flow.state


def _value(problem: Problem, state: State | None) -> float:
    """The objective, or infinity where a limit is broken that the base state meets."""
    if state is None:
        return np.inf
    for limit_set in problem.limits.limit_sets:
        allowed = np.maximum(
            HELD_WITHIN * limit_set.tolerance, limit_set.excess(problem.base) + 1e-7
        )
        if (limit_set.excess(state) > allowed)[limit_set.held_in_base].any():
            return np.inf
    return problem.value(state)


def _base_kva(problem: Problem) -> Complexes:
    controls = problem.controls
    return controls.base_kva + 1j * problem.grid.bank_kvar(problem.base)[controls.device]


def _unmoved(problem: Problem, dispatch: Dispatch) -> Dispatch:
    """With the base state's discrete settings."""
    return replace(dispatch, settings=problem.controls.settings(problem.grid))


def _untouched(problem: Problem, answer: SolverResult) -> SolverResult | None:
    """No setpoints at all: outside its voltage band, a unit does what no constant power does."""
    dispatch = _unmoved(problem, Dispatch())
    state = _power_flow(problem, dispatch) if is_permitted(problem, _base_kva(problem)) else None
    if state is None or np.isinf(_value(problem, state)):
        return None
    return _moved_back(problem, answer, dispatch, state, 0.0)


def _moved_back(
    problem: Problem, answer: SolverResult, dispatch: Dispatch, state: State, share: float
) -> SolverResult:
    status: Status = "stalled" if meets_limits(problem, state) else "infeasible"
    message = (
        "its dispatch breaks a limit or is no better than the base state in the full "
        "power flow, so it was moved back towards the base state"
    )
    if answer.status in CUT_SHORT:
        status, message = (
            answer.status,
            f"stopped at the {answer.status.replace('_', ' ')}; {message}",
        )
    elif status == "infeasible":
        message = answer.message
    note = "where the dispatch was moved back, the prediction is dssopf's full power flow"
    details = {**answer.details, "share_of_dispatch": share}
    return SolverResult(
        status, message, dispatch, state, problem.value(state), (), details, (note,)
    )


def _candidates(
    problem: Problem, answer: SolverResult, shares: Sequence[float], keep_positions: bool
) -> Iterator[SolverResult]:
    asked, base_kva = answer.dispatch, _base_kva(problem)
    if not np.array_equal(asked.devices, problem.controls.device):
        return
    unmoved = _unmoved(problem, asked)
    positions = [unmoved]
    if keep_positions and asked.settings != unmoved.settings:
        positions.insert(0, asked)
    for position in positions:
        for share in shares:
            between = replace(position, kva=base_kva + share * (asked.kva - base_kva))
            dispatch = deliverable(problem, between) if is_permitted(problem, between.kva) else None
            if dispatch is None:
                continue
            state = _power_flow(problem, dispatch)
            if state is None or np.isinf(_value(problem, state)):
                continue
            yield _moved_back(problem, answer, dispatch, state, share)
            if not len(base_kva):
                break


def is_permitted(problem: Problem, kva: Complexes) -> bool:
    """Whether these setpoints lie within the units' ratings and the study's bounds."""
    controls = problem.controls
    inside = abs(controls.nearest(kva) - kva) <= 1e-6 * controls.size_kva
    return bool((inside | (controls.commit & (kva == 0))).all())
