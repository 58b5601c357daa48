"""Make an approximate formulation's dispatch hold in OpenDSS.

Each round replays the dispatch, moves every limit by the model's error there, and solves again
from that dispatch. Only the limits learn from OpenDSS: the prediction stays the model's own.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssopf.errors import EngineError, SolverError
from dssopf.formulations.base import SolverResult, Status
from dssopf.network.arrays import Floats
from dssopf.network.dispatch import State
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import replay
from dssopf.opendss.writeback import write_dispatch
from dssopf.problem.limits import Limits, LimitSet
from dssopf.problem.problem import Problem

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
    """An answer, and what OpenDSS made of it."""

    answer: SolverResult
    truth: State
    objective: float
    violations: int
    worst_excess: float  # in pu, or as a share of a rating
    tolerances: float  # the worst excess in units of a validation's tolerance; 0 if all hold

    @classmethod
    def replayed(cls, feeder: Feeder, problem: Problem, answer: SolverResult) -> "Round":
        written = write_dispatch(feeder, answer.dispatch)
        truth = replay(feeder, written.text, written.stand_ins).state
        excess = {limit_set: limit_set.excess(truth) for limit_set in problem.limits.limit_sets}
        broken = np.concatenate([x[x > HOLDS_WITHIN] / b.tolerance for b, x in excess.items()])
        worst = problem.limits.worst_excess(truth)
        return cls(answer, truth, problem.value(truth), len(broken), worst, broken.max(initial=0))

    @property
    def infeasible(self) -> bool:
        return self.answer.status == "infeasible"


def repaired(
    feeder: Feeder, model: Any, answer: SolverResult
) -> tuple[SolverResult, tuple[Mapping[str, Any], ...]]:
    """The best answer, and a record of each round. `answer` is what the model has just given.

    The best is one that holds in OpenDSS, or else the one that breaks the limits least.
    """
    problem, options = model.problem, model.options
    rounds = [Round.replayed(feeder, problem, answer)]
    try:
        stopped, reason = _extend(rounds, feeder, model)
    finally:
        model.problem, model.options = problem, options
    kept = min(rounds, key=lambda each: (each.tolerances, each.infeasible, each.objective))
    status, message, notes = kept.answer.status, kept.answer.message, kept.answer.notes
    if kept.tolerances > 1:  # a validation would refuse it
        status = stopped or status
        notes += (
            f"repair did not reach the limits, as {reason}; "
            f"the dispatch is that of round {rounds.index(kept)}, which breaks them least",
        )
    elif kept.infeasible:
        status = "stalled"
        notes += ("the model finds the limits out of reach, but its dispatch holds in OpenDSS",)
        message = "the dispatch holds in OpenDSS, but is not shown to be optimal"
    records = tuple(
        {
            "round": number,
            "status": each.answer.status,
            "violations": each.violations,
            "worst_excess": each.worst_excess,
            "objective": each.objective,
            "objective_change": each.objective - rounds[max(number - 1, 0)].objective,
            "kept": each is kept,
        }
        for number, each in enumerate(rounds)
    )
    return replace(kept.answer, status=status, message=message, notes=notes), records


def _extend(rounds: list[Round], feeder: Feeder, model: Any) -> tuple[Status | None, str]:
    """Add rounds until one holds. If none does, give the status that says why, and the reason."""
    problem, options = model.problem, model.options
    deadline, idle = model.started + options.time_limit, 0
    while (last := rounds[-1]).violations or last.infeasible:
        if (left_s := deadline - time.perf_counter()) <= 0:
            return "time_limit", "the time ran out"
        limits = _corrected(problem.limits, model, last, len(rounds))
        if idle >= PATIENCE or (last.infeasible and _alike(limits, model.problem.limits)):
            return "infeasible", "the model finds them out of reach once its error is allowed for"
        if len(rounds) > MAX_ROUNDS:
            return "iteration_limit", f"{MAX_ROUNDS} rounds were not enough"
        model.problem = replace(problem, limits=limits)
        model.options = replace(options, time_limit=left_s)
        try:
            new = Round.replayed(feeder, problem, model.solve(last.answer))
        except (SolverError, EngineError) as fault:
            return None, f"round {len(rounds)} failed ({fault})"
        least = min(each.tolerances for each in rounds)
        idle = idle + 1 if new.infeasible and new.tolerances >= PROGRESS * least else 0
        rounds.append(new)
    return None, ""


def _alike(one: Limits, other: Limits) -> bool:
    return all(
        np.allclose([a.lower, a.upper], [b.lower, b.upper], rtol=0, atol=HOLDS_WITHIN)
        for a, b in zip(one.limit_sets, other.limit_sets, strict=True)
    )


def _corrected(asked: Limits, model: Any, last: Round, number: int) -> Limits:
    """The limits to give the model in a round, so that the true values meet those asked for."""
    each = zip(
        asked.limit_sets, model.problem.limits.limit_sets, model.measures(last.answer), strict=True
    )
    voltage, *others = (
        _moved(limit_set, used, seen, last, number) for limit_set, used, seen in each
    )
    return replace(asked, voltage=voltage, others=tuple(others))


def _moved(
    limit_set: LimitSet, used: LimitSet, seen: tuple[Floats, Floats], last: Round, number: int
) -> LimitSet:
    """`seen` is what the model held against the lower and the upper limits of `used`."""
    true, (low, high) = limit_set.measure(last.truth), seen
    if last.infeasible:  # a margin would only put the limits further out of reach
        lower, upper = limit_set.lower + low - true, limit_set.upper + high - true
    else:
        # A relaxation's phasors may pass limits that its own variables kept.
        low, high = np.maximum(low, used.lower) - true, np.minimum(high, used.upper) - true
        share = min(FIRST_MARGIN * 2 ** (number - 1), MOST_MARGIN)
        worst = limit_set.excess(last.truth).max(initial=0)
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
