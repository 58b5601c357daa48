"""What every formulation does when it cannot meet the limits.

1. A limit that held in the base state is not traded for one that was broken already. If the
   least-violation dispatch breaks such a limit, its excess is weighted more heavily and the problem
   is solved again. This is an exact penalty: a finite weight keeps the limit to the letter.
2. The solver and the validation give one verdict. An excess within a validation's tolerance, as at
   a stiff source that sits on the limit, does not make a problem `infeasible`.
"""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dssopf import formulations
from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult
from dssopf.network.arrays import Floats
from dssopf.network.dispatch import State
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.limits import LimitSet
from dssopf.problem.problem import Problem

# Takes the problems, an answer to start each from, and the seconds that are left.
Solve = Callable[[Sequence[Problem], Sequence[SolverResult | None], float], list[SolverResult]]

HELD_WEIGHTS = 30.0, 1e3, 3e4
KEPT_WITHIN = 1e-6  # pu, or of a rating
TIGHTENING_ROUNDS = 3
LOCALLY_INFEASIBLE = (
    "no dispatch that meets the limits was found, but the search is local and one may exist; "
    "this one violates them least"
)
WITHIN_TOLERANCE = "some limits cannot be met exactly, and are met within a validation's tolerance"
HOLDS_ANYWAY = (
    "the solver finds the limits out of reach, but its dispatch meets them in a power flow"
)


def meets_limits(problem: Problem, state: State) -> bool:
    """Whether a validation would find every limit met in this state."""
    return all(
        (limit_set.excess(state) <= limit_set.tolerance).all()
        for limit_set in problem.limits.limit_sets
    )


def keeps_held_limits(problem: Problem, state: State) -> bool:
    """Whether a validation would find every limit met that the base state meets."""
    limit_sets = problem.limits.limit_sets
    return all(
        (limit_set.excess(state)[limit_set.held_in_base] <= limit_set.tolerance).all()
        for limit_set in limit_sets
    )


def solve_or_violate_least(
    solve: Solve, problems: Sequence[Problem], starts: Sequence[SolverResult | None], seconds: float
) -> list[SolverResult]:
    """Solve the problems, and apply this module's rules if the limits cannot be met."""
    attempts, study = _Attempts(solve, problems, seconds), problems[0].study
    if study.existing_violations == "tolerate":  # so that the base state is strictly feasible
        attempts.posed = [widened_limits(problem, None) for problem in problems]
    answers = solve(attempts.posed, starts, seconds)
    if not _infeasible(answers):
        return answers
    answers = attempts.keeping_held_limits(answers)
    kind = formulations.FORMULATIONS[study.formulation].kind
    if kind != "exact" and study.repair:  # the repair rounds check it in OpenDSS
        return answers
    answers = attempts.within_tolerance(answers)
    if not _infeasible(answers):
        return answers
    states: Sequence[State | None] = [answer.state for answer in answers]
    if kind != "exact":
        answers, states = attempts.allowing_for_error(answers)
    holds = [s is not None and meets_limits(p, s) for p, s in zip(problems, states, strict=True)]
    if all(holds):
        return [replace(answer, status="stalled", message=HOLDS_ANYWAY) for answer in answers]
    controls = problems[0].controls
    if kind == "relaxation" or (controls.is_fixed.all() and not controls.discrete):
        return answers
    return [_with_local_caveat(answer) for answer in answers]


class _Attempts:
    """Further solves of the same problems under other limits, all within one time limit."""

    def __init__(self, solve: Solve, problems: Sequence[Problem], seconds: float) -> None:
        self._solve, self._deadline = solve, time.perf_counter() + seconds
        self.problems = self.posed = problems

    def again(
        self, posed: Sequence[Problem], near: list[SolverResult]
    ) -> list[SolverResult] | None:
        """None if the solver fails, or is stopped before its end."""
        left_s = self._deadline - time.perf_counter()
        if left_s > 0:
            with contextlib.suppress(SolverError):
                answers = self._solve(posed, [replace(a, warm_start=None) for a in near], left_s)
                if not any(a.status in ("time_limit", "iteration_limit") for a in answers):
                    return answers
        return None

    def keeping_held_limits(self, answers: list[SolverResult]) -> list[SolverResult]:
        if all(
            limit_set.held_in_base.all() for p in self.problems for limit_set in p.limits.limit_sets
        ):
            return answers
        unweighted = self.posed
        for weight in HELD_WEIGHTS:
            if self._added_excess([answer.state for answer in answers]) <= KEPT_WITHIN:
                break
            posed = [replace(p, limits=replace(p.limits, held_weight=weight)) for p in unweighted]
            found = self.again(posed, answers)
            if found and not _infeasible(found):  # its shadow prices are of the weighted limits
                return self.again(unweighted, found) or answers
            if found:
                answers, self.posed = found, posed
        return answers

    def within_tolerance(self, answers: list[SolverResult]) -> list[SolverResult]:
        """If every violation is within the tolerance, optimise again with slightly wider limits."""
        pairs = list(zip(self.problems, answers, strict=True))
        if not _infeasible(answers) or not all(meets_limits(p, a.state) for p, a in pairs):
            return answers
        found = self.again([widened_limits(p, a.state) for p, a in pairs], answers)
        if not found or _infeasible(found):
            return answers
        return [replace(answer, notes=(*answer.notes, WITHIN_TOLERANCE)) for answer in found]

    def allowing_for_error(
        self, answers: list[SolverResult]
    ) -> tuple[list[SolverResult], Sequence[State | None]]:
        """Tighten the limits that model error newly violates. Also gives the power flows."""
        try:
            states = self._flows(answers)
        except SolverError:
            return answers, [None] * len(answers)
        posed = self.posed
        with contextlib.suppress(SolverError):
            for _ in range(TIGHTENING_ROUNDS):
                if all(map(keeps_held_limits, self.problems, states)):
                    break
                posed = list(map(_tightened, self.problems, posed, states))
                found = self.again(posed, answers)
                if not found or not _infeasible(found):
                    break
                flows = self._flows(found)
                if self._added_excess(flows) >= self._added_excess(states):
                    break
                answers, states = found, flows
        return answers, states

    def _flows(self, answers: list[SolverResult]) -> list[State]:
        pairs = zip(self.problems, answers, strict=True)
        return [solve_flow(p.grid.dispatched(answer.dispatch)).state for p, answer in pairs]

    def _added_excess(self, states: Sequence[State]) -> float:
        """The largest violation that the dispatch adds on a limit that the base state meets."""
        worst = 0.0
        for problem, state in zip(self.problems, states, strict=True):
            for limit_set in problem.limits.limit_sets:
                added = limit_set.excess(state) - np.maximum(
                    limit_set.excess_of(_base_values(limit_set)), 0
                )
                worst = max(worst, added[limit_set.held_in_base].max(initial=0))
        return worst


def _infeasible(answers: list[SolverResult]) -> bool:
    return any(answer.status == "infeasible" for answer in answers)


def _base_values(limit_set: LimitSet) -> Floats:
    assert limit_set.base_values is not None
    return limit_set.base_values


def _with_bands(problem: Problem, limit_sets: list[LimitSet]) -> Problem:
    limits = replace(problem.limits, voltage=limit_sets[0], others=tuple(limit_sets[1:]))
    return replace(problem, limits=limits)


def widened_limits(problem: Problem, state: State | None) -> Problem:
    """Move each limit that the state, or else the base state, passes within the tolerance.

    It goes halfway from that value to the end of the tolerance, which leaves room on both sides.
    """
    limit_sets = []
    for limit_set in problem.limits.limit_sets:
        values = _base_values(limit_set) if state is None else limit_set.measure(state)
        tolerable = limit_set.excess_of(values) <= limit_set.tolerance
        under, over = tolerable & (values < limit_set.lower), tolerable & (values > limit_set.upper)
        lower = np.where(
            under, (values + limit_set.lower - limit_set.tolerance) / 2, limit_set.lower
        )
        upper = np.where(
            over, (values + limit_set.upper + limit_set.tolerance) / 2, limit_set.upper
        )
        limit_sets.append(replace(limit_set, lower=lower, upper=upper))
    return _with_bands(problem, limit_sets)


def _tightened(asked: Problem, posed: Problem, state: State) -> Problem:
    """Tighten each limit that the base state meets by as much as the power flow violates it."""
    limit_sets = []
    for limit_set, used in zip(asked.limits.limit_sets, posed.limits.limit_sets, strict=True):
        values, held = limit_set.measure(state), limit_set.held_in_base
        upper = used.upper - held * np.clip(values - limit_set.upper, 0, used.upper / 2)
        lower = np.minimum(used.lower + held * np.maximum(limit_set.lower - values, 0), upper)
        still_held = np.where(
            held, np.clip(_base_values(limit_set), lower, upper), _base_values(limit_set)
        )
        limit_sets.append(replace(used, lower=lower, upper=upper, base_values=still_held))
    weight = max(posed.limits.held_weight, HELD_WEIGHTS[1])
    return _with_bands(replace(posed, limits=replace(posed.limits, held_weight=weight)), limit_sets)


def _with_local_caveat(answer: SolverResult) -> SolverResult:
    if answer.status != "infeasible":
        return answer
    details = dict(answer.details)
    if ": " in answer.message:  # a solver's own code
        details["last_solve"] = answer.message
    return replace(answer, message=LOCALLY_INFEASIBLE, details=details)
