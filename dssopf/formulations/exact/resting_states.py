"""Score dispatches in the states in which the feeder's controllers come to rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dssopf.controls.vreg import VREG
from dssopf.formulations.base import SolverResult
from dssopf.network.arrays import Floats
from dssopf.network.dispatch import Dispatch
from dssopf.powerflow.control_loop import Positions, position_vector
from dssopf.powerflow.settling import FactorCache, Settled, settle, under_dispatch
from dssopf.problem.problem import Problem

LIMITS_MET = 2e-6  # a larger excess is a violation
WORST_WEIGHT = 10.0  # a violation is Σ excess + this times the largest
MOVE_WEIGHT = 0.01  # one move too many counts like this much excess
VIOLATION_GAIN = 1e-3  # the least relative change of a violation that counts
COST_GAIN = 1e-7


@dataclass(frozen=True)
class MoveLimits:
    """For each entry of `position_vector`: how far it may move in all, and the price of a move."""

    most: Floats
    price: Floats  # in the objective's unit, spread over one step


def scores(
    cost: Floats, total_excess: Floats, worst_excess: Floats, made: Floats, moves: MoveLimits
) -> tuple[Floats, Floats]:
    """The violation and the cost of each trial, given (trials, positions) moves that it made."""
    violation = np.where(worst_excess > LIMITS_MET, total_excess + WORST_WEIGHT * worst_excess, 0)
    extra_moves = np.maximum(made.round() - moves.most, 0).sum(axis=-1)
    return violation + MOVE_WEIGHT * extra_moves, cost + made @ moves.price


@dataclass(frozen=True)
class Score:
    violation: float  # 0 if every limit is met
    cost: float

    def beats(self, other: "Score") -> bool:
        if abs(self.violation - other.violation) > VIOLATION_GAIN * other.violation:
            return self.violation < other.violation
        saves = self.cost < other.cost - COST_GAIN * abs(other.cost)
        return saves and self.violation <= other.violation * (1 + 1e-6)


@dataclass(frozen=True)
class Outcome:
    """A dispatch for each step, and what the controllers make of it."""

    dispatches: tuple[Dispatch, ...]
    rests: tuple[Settled, ...]
    made: Floats  # the moves of each entry of `position_vector`
    extra_moves: int  # beyond the limits on moves
    score: Score
    # The continuous solver's answers, if it gave this dispatch for these very resting states
    answers: tuple[SolverResult, ...] = field(default=())

    @property
    def vreg(self) -> Mapping[str, float]:
        return self.dispatches[0].settings.get(VREG, {})

    @property
    def positions_key(self) -> tuple[object, ...]:
        return tuple(
            (*rest.positions.network_key, rest.positions.in_reverse) for rest in self.rests
        )


@dataclass(frozen=True)
class Steps:
    """Consecutive problems, in each of which the controllers start where the last left them."""

    problems: Sequence[Problem]
    start: Positions
    moves: MoveLimits
    cache: FactorCache

    def outcome(self, dispatches: Sequence[Dispatch], near: Outcome | None = None) -> Outcome:
        """Settle each step. `near` lends voltages to start the power flows from."""
        rests, at = list[Settled](), self.start
        for k, (problem, dispatch) in enumerate(zip(self.problems, dispatches, strict=True)):
            lender = near.rests[k] if near else rests[-1] if rests else None
            grid = under_dispatch(problem.grid, dispatch)
            rests.append(settle(grid, at, lender.flow.volts if lender else None, self.cache))
            at = rests[-1].positions
        return self.scored(dispatches, rests)

    def scored(self, dispatches: Sequence[Dispatch], rests: Sequence[Settled]) -> Outcome:
        pairs, grid = list(zip(self.problems, rests, strict=True)), self.problems[0].grid
        every = [self.start, *(rest.positions for rest in rests)]
        made = abs(np.diff([position_vector(grid, at) for at in every], axis=0)).sum(axis=0)
        cost = np.sum([problem.value(rest.state) for problem, rest in pairs])
        limit_sets = [
            p.limits.weights(limit_set) * limit_set.excess(rest.state)
            for p, rest in pairs
            for limit_set in p.limits.limit_sets
        ]
        excess = np.maximum(np.concatenate(limit_sets), 0)
        score = Score(
            *map(float, scores(cost, excess.sum(), excess.max(initial=0), made, self.moves))
        )
        extra_moves = int(np.maximum(made.round() - self.moves.most, 0).sum())
        return Outcome(tuple(dispatches), tuple(rests), made, extra_moves, score)
