"""The base state as the dispatch of last resort, for the exact formulations.

A search can fail, run out of time, or end across a jump in a load's law. Its answer must still keep
the limits that held in the base state. Where existing violations are tolerated that is every
limit, and the answer must also be no worse than doing nothing.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Answer, Status
from dssopf.formulations.least_violation import keeps_held_limits, meets_limits
from dssopf.network.dispatch import Dispatch
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.problem import Problem

SHARES = 0.99, 0.9, 0.5  # of the way from the base state's setpoints to the search's
NOISE = 1e-6  # of the objective


def _objective(answers: Sequence[Answer]) -> float:
    return sum(answer.objective for answer in answers)


def no_worse_than_base(
    solve: Callable[[], list[Answer]],
    problems: Sequence[Problem],
    cost: Callable[[Sequence[Answer]], float] = _objective,
    allowed: Callable[[Sequence[Answer]], bool] = lambda answers: True,
) -> list[Answer]:
    """The answers of `solve`, or else a dispatch nearer to the base state.

    Parameters
    ----------
    solve
        Gives an answer for each problem, whose state is a true power flow.
    problems
        One snapshot, or the steps that are solved together.
    cost
        The objective over all steps, with the price of any moves.
    allowed
        Whether a schedule meets the constraints between steps, such as the storage's energy.
    """
    tolerating = problems[0].study.existing_violations == "tolerate"

    def sound(answers: Sequence[Answer]) -> bool:
        return all(map(keeps_held_limits, problems, [a.state for a in answers])) and allowed(
            answers
        )

    try:
        found = solve()
    except SolverError as fault:
        base = _doing_nothing(problems) if tolerating else None
        if not base or not sound(base):
            raise
        message = f"the search failed ({fault.message}), so this is the base state"
        return [replace(answer, message=message) for answer in base]
    if not tolerating and (found[0].status == "optimal" or sound(found)):
        return found
    base = _doing_nothing(problems)
    if not base or not sound(base):  # the study's bounds rule out doing nothing
        return found
    most = cost(base) + NOISE * abs(cost(base)) if tolerating else np.inf
    if sound(found) and cost(found) <= most:
        return found

    reason = "was worse than the base state" if sound(found) else "broke a limit that held before"
    kept, what = base, "the base state"
    for between in _towards_base(problems, found, base):
        if sound(between) and cost(between) <= most:
            kept, what = between, "a dispatch between that and the base state"
            break
    feasible = all(map(meets_limits, problems, [answer.state for answer in kept]))
    status: Status = "stalled" if feasible else "infeasible"
    message = f"the local search's dispatch {reason}, so this is {what}"
    if found[0].status in ("time_limit", "iteration_limit"):
        status = found[0].status
        message = f"stopped at the {status.replace('_', ' ')}; {message}"
    return [
        replace(answer, status=status, message=message, details=searched.details)
        for answer, searched in zip(kept, found, strict=True)
    ]


def _flow_answer(problem: Problem, dispatch: Dispatch) -> Answer:
    state = solve_flow(problem.grid.dispatched(dispatch)).state
    return Answer("stalled", "", dispatch, state, problem.value(state))


def _doing_nothing(problems: Sequence[Problem]) -> list[Answer] | None:
    """Every control as in the base state, or as near as its bounds allow."""
    answers = []
    for problem in problems:
        controls, grid = problem.controls, problem.grid
        off = controls.commit & (controls.base_kva == 0)
        dispatch = replace(
            problem.dispatch(np.where(off, 0, controls.nearest(controls.base_kva))),
            taps={name: grid.regulators[name].tap for group in controls.taps for name in group},
            states={name: grid.capacitors[name].states for name in controls.caps},
        )
        try:
            answers.append(_flow_answer(problem, dispatch))
        except SolverError:
            return None
    return answers


def _towards_base(
    problems: Sequence[Problem], found: list[Answer], base: list[Answer]
) -> Iterator[list[Answer]]:
    if problems[0].controls.discrete:
        return
    for share in SHARES:
        with contextlib.suppress(SolverError):
            yield [
                _flow_answer(p, p.dispatch(share * far.dispatch.kva + (1 - share) * b.dispatch.kva))
                for p, far, b in zip(problems, found, base, strict=True)
            ]


@dataclass(frozen=True)
class DirectModel:
    """The model of an exact formulation that builds as it solves, in its `solve_coupled`."""

    solve_coupled: Callable[..., list[Answer]]
    problem: Problem
    options: Any

    def solve(self, start: Answer | None = None) -> Answer:
        def solve() -> list[Answer]:
            return self.solve_coupled([self.problem], self.options, None, None, [start])

        return no_worse_than_base(solve, [self.problem])[0]
