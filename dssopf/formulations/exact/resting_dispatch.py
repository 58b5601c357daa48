"""Optimise the setpoints for the states in which the controllers come to rest.

With taps and banks held at a resting state, the continuous problem is solved with each sensed value
inside the range that leads there. Settling from the start then shows where that dispatch truly
rests, and only this decides. Other resting states are reached by pushing one sensed value just past
an edge of its range.
"""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.controls.vreg import with_vreg
from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling, SolverResult
from dssopf.formulations.exact.controller_bands import (
    SensedRange,
    band_bounds,
    controller_band,
    sensed_ranges,
)
from dssopf.formulations.exact.curve_constraints import CurveConstraints, joined
from dssopf.formulations.exact.resting_states import Outcome, Steps
from dssopf.network.arrays import Complexes
from dssopf.network.dispatch import Dispatch
from dssopf.powerflow.settling import Settled, flow_at, under_dispatch
from dssopf.problem.problem import Problem

# The continuous solver: problems, constraints between them, starts, and whether a rough answer does
Solver = Callable[
    [Sequence[Problem], Coupling | None, Sequence[SolverResult | None], bool], list[SolverResult]
]

CURVE_ROUNDS = 25
CURVE_TOLERANCE_PU = 3e-7  # between the solver's voltages and those on the true curves
CONFIRMATIONS = 3
NEAR_EDGE = 2e-3  # of a range's scale, about a third of a tap
FAR_PUSHES = 2  # crossing a further edge seldom pays, and so counts as this many pushes
EXTRA_PUSHES = 24  # while a limit is broken


def base_dispatch(problem: Problem) -> Dispatch:
    """The setpoints nearest to the base state's, with no cap on a unit that follows a curve."""
    controls, units = problem.controls, problem.grid.controllers.inverters
    kva = controls.nearest(controls.base_kva)
    if units:
        curves = CurveConstraints(problem, units)
        kva = curves.setpoints(np.pad(kva, (0, len(curves.problem.controls) - len(kva))), None)
    return problem.dispatch(kva)


def has_choice(problem: Problem) -> bool:
    """Whether there is any setpoint to choose."""
    controls, units = problem.controls, problem.grid.controllers.inverters
    free = CurveConstraints(problem, units).chosen if units else ~controls.is_fixed
    return bool(free.any() or controls.discrete)


class DispatchSearch:
    """The search over some steps, at given set voltages. `storage` ties the steps together."""

    def __init__(
        self, steps: Steps, solve: Solver, deadline: float, storage: Coupling | None = None
    ) -> None:
        self.steps, self.solve, self.deadline, self.storage = steps, solve, deadline, storage
        self.curves = [
            CurveConstraints(problem, units)
            for problem in steps.problems
            if (units := problem.grid.controllers.inverters)
        ]
        self.starts: Sequence[SolverResult | None] = [None] * len(steps.problems)
        self.solved: set[object] = set()  # the resting states whose problem has been solved
        self._held: tuple[Outcome | None, list[Problem]] = None, []
        self.locally_best = False  # whether every near edge of the best state has been crossed

    def run(self, first: Outcome, pushes: int) -> Outcome:
        """The best outcome found from `first`, with at most `pushes` pushes past an edge."""
        # With storage, `first` may not meet the energy limits, and so is no candidate.
        best = None if self.storage else first
        best = self._better(best, self._confirmed(first))
        if self._ranges(first)[0]:
            best = self._better(best, self._with_open_ranges(best or first))
        if best is None:
            raise SolverError("controllers_hunt", "no schedule lets the controllers come to rest")
        return self._pushed(best, pushes) if len(best.rests) == 1 and not self.storage else best

    def _pushed(self, best: Outcome, pushes: int) -> Outcome:
        """Cross the edges one at a time, the nearest first. A violation is worth more pushes."""
        tried: set[tuple[int, bool]] = set()
        while True:
            (ranges,) = self._ranges(best)
            edges = [edge for edge in _edges(best.rests[0], ranges) if edge[1:] not in tried]
            self.locally_best = not edges or edges[0][0] > NEAR_EDGE
            pushes -= FAR_PUSHES if self.locally_best else 1
            spare = EXTRA_PUSHES if best.score.violation else 0
            if not edges or pushes + spare < 0 or time.perf_counter() > self.deadline:
                return best
            _, k, upward = edges[0]
            tried.add((k, upward))
            pushed = ranges[k].beyond(upward)
            if pushed.row >= len(best.rests[0].grid.controllers.regulators):
                ranges = [own.opened() for own in ranges]  # the taps will answer the bank anyway
            ranges[k] = pushed
            with contextlib.suppress(SolverError):
                found = self._from_ranges(best, [ranges], rough=True)
                if found[-1].rests[0].positions.states != best.rests[0].positions.states:
                    found += self._with_open_ranges(found[-1])  # a bank moves the optimum far
                better = self._better(best, found)
                if better and better is not best:
                    best, tried = better, {(k, not upward)}  # which would only lead back

    @staticmethod
    def _better(best: Outcome | None, found: Sequence[Outcome]) -> Outcome | None:
        for outcome in found:
            ties = best and outcome.answers and not best.score.beats(outcome.score)
            if best is None or outcome.score.beats(best.score) or (ties and not best.answers):
                best = outcome
        return best

    def _ranges(self, outcome: Outcome) -> list[list[SensedRange]]:
        return [sensed_ranges(rest.grid.controllers, rest) for rest in outcome.rests]

    def _with_open_ranges(self, outcome: Outcome) -> list[Outcome]:
        """Solve as if no controller answered the dispatch, and go on from where that rests."""
        opened = [[own.opened() for own in ranges] for ranges in self._ranges(outcome)]
        try:
            return self._from_ranges(outcome, opened)
        except SolverError:
            return []

    def _from_ranges(
        self, outcome: Outcome, ranges: Sequence[Sequence[SensedRange]], rough: bool = False
    ) -> list[Outcome]:
        """Solve within other ranges than the outcome's own, and go on from where that rests."""
        landed = self.steps.outcome(self._solved(outcome, ranges, rough)[0], outcome)
        return [landed, *self._confirmed(landed)]

    def _confirmed(self, outcome: Outcome) -> list[Outcome]:
        """Solve for the outcome's resting states. If the result rests elsewhere, solve for that."""
        found = []
        with contextlib.suppress(SolverError):
            for _ in range(CONFIRMATIONS):
                if outcome.positions_key in self.solved:
                    break
                self.solved.add(outcome.positions_key)
                dispatches, answers = self._solved(outcome, self._ranges(outcome), rough=False)
                meant, outcome = outcome, self.steps.outcome(dispatches, outcome)
                if outcome.positions_key == meant.positions_key:
                    outcome = replace(outcome, answers=tuple(answers))
                found.append(outcome)
        return found

    def _solved(
        self, outcome: Outcome, ranges: Sequence[Sequence[SensedRange]], rough: bool
    ) -> tuple[list[Dispatch], list[SolverResult]]:
        """The continuous optimum with taps and banks held as in the outcome."""
        given = [own.problem for own in self.curves] or self.steps.problems
        if self._held[0] is not outcome:  # each push starts from the same outcome
            every = zip(given, outcome.rests, ranges, strict=True)
            self._held = outcome, [_held(*own) for own in every]
        every = zip(self._held[1], outcome.rests, ranges, strict=True)
        held = [_within_ranges(*own) for own in every]
        if self.curves:
            return self._solved_on_curves(outcome, held, rough)
        starts = [
            _start(*own) for own in zip(outcome.dispatches, outcome.rests, self.starts, strict=True)
        ]
        self.starts = answers = self.solve(held, self.storage, starts, rough)
        return [with_vreg(answer.dispatch, outcome.vreg) for answer in answers], answers

    def _solved_on_curves(
        self, outcome: Outcome, held: list[Problem], rough: bool
    ) -> tuple[list[Dispatch], list[SolverResult]]:
        """Solve about each result again, in shorter moves if the curves' corners make it cycle."""
        rests, dispatches = list(outcome.rests), list(outcome.dispatches)
        counts = [len(problem.controls) for problem in self.steps.problems]
        reach, error_pu = np.inf, np.inf
        for _ in range(CURVE_ROUNDS):
            now, problems, ties, starts = [], [], [], []
            for k, (curves, problem, rest) in enumerate(zip(self.curves, held, rests, strict=True)):
                now.append(rest.state.device_kva[problem.controls.device])
                problems.append(_within_reach(problem, curves, now[k], reach))
                ties.append(curves.linearised(rest.flow, rest.state.device_kva))
                at_now = replace(dispatches[k], devices=problem.controls.device, kva=now[k])
                starts.append(_start(at_now, rest, self.starts[k]))
            coupling = joined(ties, self.storage, counts)
            self.starts = answers = self.solve(problems, coupling, starts, rough)
            last_pu, error_pu, moved = error_pu, 0.0, 0.0
            for k, (given, answer) in enumerate(zip(self.steps.problems, answers, strict=True)):
                kva, volts = answer.dispatch.kva, answer.state.volts
                dispatches[k] = replace(
                    with_vreg(answer.dispatch, outcome.vreg),
                    devices=given.controls.device,
                    kva=self.curves[k].setpoints(kva, volts),
                )
                grid = under_dispatch(given.grid, dispatches[k])
                flow = flow_at(grid, rests[k].positions, volts, self.steps.cache)[-1]
                rests[k] = Settled(flow, rests[k].rounds)
                error_pu = max(error_pu, flow.equations.step_pu(flow.volts - volts))
                change = (kva - now[k]) / held[k].controls.size_kva
                chosen = np.abs([change.real, change.imag])[self.curves[k].chosen]
                moved = max(moved, chosen.max(initial=0))
            if error_pu < (1e-4 if rough else CURVE_TOLERANCE_PU):
                break
            if error_pu > last_pu / 2:
                reach = moved / 2
        if moved > 0.99 * reach or error_pu > CURVE_TOLERANCE_PU:
            answers = [
                replace(a, status="stalled") if a.status == "optimal" else a for a in answers
            ]
        return dispatches, answers


def _edges(rest: Settled, ranges: Sequence[SensedRange]) -> list[tuple[float, int, bool]]:
    """Each edge's distance, its range's place and whether it is the upper one; nearest first."""
    readings = rest.rounds[-1].readings
    return sorted(
        (abs(edge - readings[own.row, own.column]) / own.scale, k, upward)
        for k, own in enumerate(ranges)
        for upward, edge in ((False, own.low), (True, own.high))
        if np.isfinite(edge)
    )


def _held(problem: Problem, rest: Settled, ranges: Sequence[SensedRange]) -> Problem:
    """The problem with the controlled taps and banks as at rest, and the sensed values in range."""
    held = problem.fixed({TAPS: rest.positions.taps, CAPS: rest.positions.states})
    limits = held.limits
    if ranges:
        limits = replace(limits, others=(*limits.others, controller_band(held.grid, rest, ranges)))
    return replace(held, limits=limits)


def _within_ranges(held: Problem, rest: Settled, ranges: Sequence[SensedRange]) -> Problem:
    """A problem from `_held`, with other bounds on the sensed values."""
    if not ranges:
        return held
    *others, limit_set = held.limits.others
    lower, upper = band_bounds(rest, ranges)
    others.append(replace(limit_set, lower=lower, upper=upper))
    return replace(held, limits=replace(held.limits, others=tuple(others)))


def _start(dispatch: Dispatch, rest: Settled, earlier: SolverResult | None) -> SolverResult:
    """A start at this dispatch, with whatever an earlier solve can lend."""
    warm_start = earlier.warm_start if earlier else None
    return SolverResult("stalled", "", dispatch, rest.state, np.nan, warm_start=warm_start)


def _within_reach(
    problem: Problem, curves: CurveConstraints, kva: Complexes, reach: float
) -> Problem:
    """The problem with each chosen setpoint within a share of its unit's size from `kva`."""
    controls, bounds = problem.controls, {}
    for key, now, chosen in zip(("kw", "kvar"), (kva.real, kva.imag), curves.chosen, strict=True):
        low, high = getattr(controls, f"min_{key}"), getattr(controls, f"max_{key}")
        span = np.where(chosen, max(reach, 1e-7) * controls.size_kva, np.inf)
        bounds[f"min_{key}"] = np.clip(now - span, low, high)
        bounds[f"max_{key}"] = np.clip(now + span, low, high)
    return replace(problem, controls=replace(controls, **bounds))
