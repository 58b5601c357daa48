"""Make an approximate formulation's dispatch hold in OpenDSS.

Each round replays the dispatch, moves every limit by the model's error there, and solves again
from that dispatch. Only the limits learn from OpenDSS: the prediction stays the model's own. Over
a horizon, steps that hold are solved again only if they are coupled to one that does not.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssopf.errors import EngineError, SolverError
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.horizon import StepSolver
from dssopf.network.arrays import Bools, Floats
from dssopf.network.dispatch import State
from dssopf.network.states import States
from dssopf.problem.intertemporal import move_cost
from dssopf.problem.limits import Limits, LimitSet
from dssopf.problem.problem import Problem
from dssopf.solving.result import worst_step
from dssopf.validation.horizon import Horizon
from dssopf.validation.violations import check_limits

MAX_ROUNDS = 12
PATIENCE = 3  # rounds without progress, once the model finds its limits out of reach
PROGRESS = 0.9  # of the least excess so far
# Well inside a validation's tolerance, so that "no limit is broken" holds to the letter.
HOLDS_WITHIN = 1e-6
FIRST_MARGIN = 0.05  # of the last excess; it doubles with each round
MOST_MARGIN = 1.0
FREE_ROUNDS = 3  # after these no limit is eased, which ends any cycle


@dataclass(frozen=True, eq=False)
class Round:
    """The model's result for each step, and how it fares in OpenDSS."""

    steps: Sequence[SolverResult]
    objective: float
    violations: int
    worst_excess: float  # in pu, or as a share of a rating
    tolerances: Floats  # each step's worst excess, in units of a validation's tolerance

    @property
    def infeasible(self) -> Bools:
        return np.array([step.status == "infeasible" for step in self.steps])

    @property
    def unrepaired(self) -> Bools:
        return self.infeasible | (self.tolerances > 0)

    @property
    def out_of_reach(self) -> bool:
        """The model finds every step that is left to repair infeasible."""
        return bool(self.infeasible.any() and self.infeasible[self.unrepaired].all())


def _replayed(
    horizon: Horizon, problems: Sequence[Problem], steps: Sequence[SolverResult]
) -> tuple[Round, States]:
    dispatches = [step.dispatch for step in steps]
    truth = horizon.replay(horizon.write(dispatches)).states
    violations, worst, tolerances = 0, 0.0, np.zeros(len(steps))
    for check in check_limits([problem.limits for problem in problems], truth):
        excess = check.excess.max(axis=1, initial=0)
        violations += int((check.excess > HOLDS_WITHIN).sum())
        worst = max(worst, float(excess.max()))
        in_tolerances = np.where(excess > HOLDS_WITHIN, excess / check.limit_set.tolerance, 0)
        tolerances = np.maximum(tolerances, in_tolerances)
    objective = horizon.step_h * sum(problem.value(truth[k]) for k, problem in enumerate(problems))
    if horizon.clock:
        objective += move_cost(problems[0], dispatches)
    return Round(steps, objective, violations, worst, tolerances), truth


def repaired(
    horizon: Horizon, solver: StepSolver, steps: Sequence[SolverResult]
) -> tuple[list[SolverResult], list[dict[str, Any]]]:
    """The best round's results, and a record of each round. `steps` is what the solver just gave.

    The best round is one that holds in OpenDSS, or else the one that breaks the limits least.
    """
    rounds, stopped, reason = _rounds(horizon, solver, steps)
    kept = min(rounds, key=lambda r: (r.tolerances.sum(), r.infeasible.sum(), r.objective))
    results, refused = [], kept.tolerances > 1  # by a validation
    if solver.coupled:  # the steps hold or fail together
        refused[:] = refused.any()
    for step, is_refused in zip(kept.steps, refused, strict=True):
        if is_refused:
            note = (
                f"repair did not reach the limits, as {reason}; "
                f"the dispatch is that of round {rounds.index(kept)}, which breaks them least"
            )
            step = replace(step, status=stopped or step.status, notes=(*step.notes, note))
        elif step.status == "infeasible":
            note = "the model finds the limits out of reach, but its dispatch holds in OpenDSS"
            message = "the dispatch holds in OpenDSS, but is not shown to be optimal"
            step = replace(step, status="stalled", message=message, notes=(*step.notes, note))
        results.append(step)
    records = [
        {
            "round": number,
            "status": worst_step(each.steps).status,
            "violations": each.violations,
            "worst_excess": each.worst_excess,
            "objective": each.objective,
            "objective_change": each.objective - rounds[max(number - 1, 0)].objective,
            "kept": each is kept,
        }
        for number, each in enumerate(rounds)
    ]
    return results, records


def _rounds(
    horizon: Horizon, solver: StepSolver, steps: Sequence[SolverResult]
) -> tuple[list[Round], Status | None, str]:
    """Rounds until one holds. If none does: also the status that says why, and the reason."""
    problems, idle = solver.problems, 0
    last, truth = _replayed(horizon, problems, steps)
    rounds, used = [last], [problem.limits for problem in problems]
    while last.unrepaired.any():
        if time.perf_counter() >= solver.deadline:
            return rounds, "time_limit", "the time ran out"
        limits = {
            k: _corrected(problems[k].limits, used[k], last.steps[k], truth[k], len(rounds))
            for k in np.flatnonzero(last.unrepaired | solver.coupled).tolist()
        }
        stuck = last.out_of_reach and all(_alike(new, used[k]) for k, new in limits.items())
        if stuck or idle >= PATIENCE:
            reason = "the model finds them out of reach once its error is allowed for"
            return rounds, "infeasible", reason
        if len(rounds) > MAX_ROUNDS:
            return rounds, "iteration_limit", f"{MAX_ROUNDS} rounds were not enough"
        used = [limits.get(k, old) for k, old in enumerate(used)]
        try:
            last, truth = _replayed(horizon, problems, solver.solve_again(last.steps, limits))
        except (SolverError, EngineError) as fault:
            return rounds, None, f"round {len(rounds)} failed ({fault})"
        least = min(each.tolerances.sum() for each in rounds)
        idle = idle + 1 if last.out_of_reach and last.tolerances.sum() >= PROGRESS * least else 0
        rounds.append(last)
    return rounds, None, ""


def _alike(one: Limits, other: Limits) -> bool:
    return all(
        np.allclose([a.lower, a.upper], [b.lower, b.upper], rtol=0, atol=HOLDS_WITHIN)
        for a, b in zip(one.limit_sets, other.limit_sets, strict=True)
    )


def _corrected(
    asked: Limits, used: Limits, result: SolverResult, truth: State, number: int
) -> Limits:
    """The limits to give the model in a round, so that the true values meet those asked for."""
    seen = result.limit_values or [(s.measure(result.state),) * 2 for s in asked.limit_sets]
    voltage, *others = (
        _moved(*each, truth, result.status == "infeasible", number)
        for each in zip(asked.limit_sets, used.limit_sets, seen, strict=True)
    )
    return replace(asked, voltage=voltage, others=tuple(others))


def _moved(
    limit_set: LimitSet,
    used: LimitSet,
    seen: Sequence[Floats],
    truth: State,
    infeasible: bool,
    number: int,
) -> LimitSet:
    """`seen` is what the model held against the lower and the upper limits of `used`."""
    true, (low, high) = limit_set.measure(truth), seen
    if infeasible:  # a margin would only put the limits further out of reach
        lower, upper = limit_set.lower + low - true, limit_set.upper + high - true
    else:
        # A relaxation's phasors may pass limits that its own variables kept.
        low, high = np.maximum(low, used.lower) - true, np.minimum(high, used.upper) - true
        share = min(FIRST_MARGIN * 2 ** (number - 1), MOST_MARGIN)
        worst = limit_set.excess(truth).max(initial=0)
        rise, fall = (share * np.minimum(abs(error), worst) for error in (low, high))
        lower, upper = limit_set.lower + low + rise, limit_set.upper + high - fall
        if number > FREE_ROUNDS:
            lower, upper = np.maximum(lower, used.lower), np.minimum(upper, used.upper)
        under, over = limit_set.lower - true, true - limit_set.upper
        lower = np.where(under > 0, np.maximum(lower, used.lower + under + rise), lower)
        upper = np.where(over > 0, np.minimum(upper, used.upper - over - fall), upper)
    upper = np.maximum(upper, 1e-3 * limit_set.upper)
    return replace(
        limit_set, lower=np.where(limit_set.lower > 0, np.minimum(lower, upper), 0), upper=upper
    )
