"""Taps and banks over a horizon, where limits or prices on their moves couple the steps.

Given the positions, the steps are independent, so dynamic programming finds the best schedule.
If there are few enough settings, each is solved at every step, and that schedule is the optimum.

Otherwise it runs on a corridor about the best schedule so far (discrete differential dynamic
programming: Heidari, Chow, Kokotović and Meredith, Water Resources Research 7, 1971), with an
estimate for each setting that is not solved yet. The settings that it picks are then solved, and
only true values decide. That is a heuristic, and its answer is never called optimal.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Moves, SolverResult, Status
from dssopf.formulations.exact.continuous import MESSAGES
from dssopf.formulations.exact.dynamic_programming import Axes, cheapest_schedule, moved_back
from dssopf.formulations.exact.estimates import Solved, StepTable
from dssopf.formulations.exact.integers import Integers
from dssopf.formulations.exact.trust_region import Budget
from dssopf.network.arrays import Ints, changed
from dssopf.problem.problem import Problem

MOST_FLOWS = 2000  # of a small feeder, for solving every setting at every step
NODES_PER_FLOW = 300  # a feeder of this size takes twice as long as a small one
FLOWS_PER_OPTIMUM = 4  # where there are setpoints to choose too
MOST_STATES = 6_000_000  # over all steps
CORRIDOR_STATES = 50_000  # at one step, as a corridor is searched many times
MOST_SETTINGS = 1500  # that are estimated at one step
MOST_BLOCKS = 40
RADII = 4, 2, 1  # of the corridor, in positions
FURTHER_BACK = 2  # than the best schedule so far moves back, in positions
MOST_SWAPPED = 4  # banks; with no more, each pair is also tried switched in opposite ways
TRIALS = 12  # in a row, before the estimates are renewed or given up
VIOLATION_PRICE = 1e5  # in sizes of the objective
LEAST_GAIN = 1e-7

EXHAUSTIVE = "the best of all schedules of taps and banks, by dynamic programming"
NOT_EXHAUSTIVE = (
    "the best schedule that a local search over the positions found; it is not shown to be optimal"
)


class Scheduler:
    """A schedule holds the setting z of `Integers` for each step."""

    def __init__(
        self,
        problems: Sequence[Problem],
        budget: Budget,
        moves: Moves,
        starts: Sequence[SolverResult | None],
    ) -> None:
        self.tables = [
            StepTable(Integers(problem), budget, start)
            for problem, start in zip(problems, starts, strict=True)
        ]
        first, self.budget = self.tables[0].integers, budget
        units = np.zeros(len(first.units))  # their commitment changes freely
        self.moves = moves = Moves(
            np.append(moves.start, units),
            np.append(moves.most, units + np.inf),
            np.append(moves.price, units),
        )
        self.lower, self.upper = (
            np.clip(moves.start + way * moves.most, first.lower, first.upper).astype(int)
            for way in (-1, 1)
        )
        ever = len(problems) * (self.upper - self.lower)
        self.most_back = np.minimum(moves.most, ever).astype(int) // 2 * np.isfinite(moves.most)
        self.rounds, self.size = 0, 0.0
        pairs = zip(self.tables, starts, strict=True)
        self.best = np.array([t.integers.nearest(s.dispatch if s else None) for t, s in pairs])
        if (moves.made(self.best) > moves.most).any():
            self.best = np.array([table.integers.nearest(None) for table in self.tables])

    def run(self, may_enumerate: bool = True) -> list[SolverResult]:
        near = None
        for table, z in zip(self.tables, self.best, strict=True):
            table.solve_anew(z, table.latest or near)
            near = table.latest
        exhaustive = may_enumerate and self._few_settings()
        if exhaustive:
            self._enumerate()
        else:
            self._search()
        for table, solved in zip(self.tables, self._solved(self.best), strict=True):
            if solved.violation and not self._late():
                with contextlib.suppress(SolverError):
                    table.solve_anew(solved.z, solved.answer, across_jumps=True)
        return self._answers(exhaustive)

    def _answers(self, exhaustive: bool) -> list[SolverResult]:
        answers, stopped = [], self._stopped()
        tried = max(len(table.solved) for table in self.tables)
        for table, solved in zip(self.tables, self._solved(self.best), strict=True):
            answer = solved.answer
            status = stopped or answer.status
            message = MESSAGES[status]
            if status == "optimal" and not exhaustive:
                status, message = "stalled", NOT_EXHAUSTIVE
            elif status == "optimal":
                message = EXHAUSTIVE
                if not table.integers.problem.controls.is_fixed.all():
                    message += ", with a local optimum of the setpoints"
            dispatch = table.integers.added_to(answer.dispatch, solved.z)
            details = {**answer.details, "settings_tried": tried}
            answers.append(
                replace(answer, status=status, message=message, dispatch=dispatch, details=details)
            )
        return answers

    def _few_settings(self) -> bool:
        problem, steps = self.tables[0].integers.problem, len(self.tables)
        settings = math.prod((self.upper - self.lower + 1).tolist())
        flows = 1 + len(problem.grid.nodes) / NODES_PER_FLOW
        if not all(table.integers.problem.controls.is_fixed.all() for table in self.tables):
            flows *= FLOWS_PER_OPTIMUM
        states = settings * math.prod((self.most_back + 1).tolist())
        return steps * settings * flows <= MOST_FLOWS and steps * states <= MOST_STATES

    def _enumerate(self) -> None:
        """The settings nearest the start come first, in case the time runs out."""
        axes = [np.arange(low, high + 1) for low, high in zip(self.lower, self.upper, strict=True)]
        settings = _every_setting(axes)
        for z in settings[np.argsort(abs(settings - self.moves.start).sum(axis=1), kind="stable")]:
            near = None  # the previous step has the same matrices
            for table in self.tables:
                if not self._late() and table.solve(z, near):
                    near = table.latest
        every = np.arange(len(axes))
        found = self._cheapest([axes] * len(self.tables), every, self.most_back, estimate=False)
        self.best = self.best if found is None else found

    def _search(self) -> None:
        improved = True
        while improved and not self._stopped():
            improved, self.rounds = False, self.rounds + 1
            for table, z in zip(self.tables, self.best, strict=True):
                if self._late():
                    return
                table.centre(z)
                for other in self._bank_changes(z):
                    table.solve(other)
            for block, radius in self._blocks():
                improved |= self._improve(block, radius)

    def _bank_changes(self, z: Ints) -> Iterator[Ints]:
        """A bank or a unit is too large a change to estimate, so these are solved."""
        banks = np.flatnonzero(~self.tables[0].integers.small_steps).tolist()
        others = [changed(z, c, z[c] + way) for c in banks for way in (-1, 1)]
        if len(banks) <= MOST_SWAPPED:
            pairs = map(list, itertools.permutations(banks, 2))
            others += [changed(z, pair, z[pair] + [1, -1]) for pair in pairs]
        for other in others:
            if ((self.lower <= other) & (other <= self.upper)).all() and not self._late():
                yield other

    def _back(self) -> Ints:
        """How far back each control may move in the next corridor."""
        before = np.vstack([self.moves.start, self.best[:-1]])
        made = moved_back(self.moves.start, before, self.best).sum(axis=0)
        return np.minimum(self.most_back, made + FURTHER_BACK)

    def _blocks(self) -> list[tuple[Ints, int]]:
        """The controls that move together, with the corridor's radius: all, if that fits."""
        movable, depth = np.flatnonzero(self.upper > self.lower), self._back() + 1

        def fits(block: Ints, radius: int) -> bool:
            widths = np.minimum(self.upper - self.lower + 1, 2 * radius + 1)[block]
            settings = math.prod(widths.tolist())
            states = settings * math.prod(depth[block].tolist())
            most = min(CORRIDOR_STATES, MOST_STATES / len(self.tables))
            return settings <= MOST_SETTINGS and states <= most

        for size in range(len(movable), 1, -1):
            if size > 2 and math.comb(len(movable), size) > MOST_BLOCKS:
                continue
            blocks = [np.array(block) for block in itertools.combinations(movable, size)]
            for radius in RADII:
                if all(fits(block, radius) for block in blocks):
                    return [(block, radius) for block in blocks]
        return [(np.array([control]), RADII[0]) for control in movable]

    def _improve(self, block: Ints, radius: int) -> bool:
        """Solve the schedules that the estimates favour, until they favour the best one."""
        improved = False
        for _ in range(TRIALS):
            if self._late():
                break
            low = np.maximum(self.best - radius, self.lower)[:, block]
            high = np.minimum(self.best + radius, self.upper)[:, block]
            axes = [list(map(np.arange, *ends)) for ends in zip(low, high + 1, strict=True)]
            found = self._cheapest(axes, block, self._back(), estimate=True)
            if found is None:
                break
            pairs = list(zip(self.tables, found, strict=True))
            known = all(tuple(z) in table.solved for table, z in pairs)
            solved = [table.solve(z) for table, z in pairs]
            gain = self._total(self.best) - self._total(found) if all(solved) else 0.0
            if gain > LEAST_GAIN * self.size:
                self.best, improved = found, True
            elif known:
                break
        return improved

    def _cheapest(
        self, axes: Sequence[Axes], block: Ints, most_back: Ints, estimate: bool
    ) -> Ints | None:
        """The best schedule in which only the controls of the block differ from the best so far."""
        values = []
        for table, z, own in zip(self.tables, self.best, axes, strict=True):
            varied = _every_setting(own)
            settings = np.tile(z, (len(varied), 1))
            settings[:, block] = varied
            values.append(table.values(settings, estimate))
        sizes = [abs(cost[np.isfinite(cost)]).max(initial=0) for cost, _ in values]
        self.size = self.size or max(*sizes, self.moves.price.max()) or 1.0
        costs = [
            (cost + VIOLATION_PRICE * self.size * broken).reshape([len(axis) for axis in own])
            for (cost, broken), own in zip(values, axes, strict=True)
        ]
        # Among equal schedules, the one that moves least.
        price = self.moves.price[block] + 1e-3 * LEAST_GAIN * self.size
        moves = Moves(self.moves.start[block], self.moves.most[block], price)
        found = cheapest_schedule(axes, costs, moves, most_back[block])
        if found is None:
            return None
        schedule = self.best.copy()
        schedule[:, block] = found
        return schedule

    def _solved(self, schedule: Ints) -> list[Solved]:
        found = [table.solved[tuple(z)] for table, z in zip(self.tables, schedule, strict=True)]
        return [each for each in found if each]

    def _total(self, schedule: Ints) -> float:
        price = VIOLATION_PRICE * self.size
        steps = sum(s.answer.objective + price * s.violation for s in self._solved(schedule))
        return float(steps + self.moves.price @ self.moves.made(schedule))

    def _late(self) -> bool:
        return time.perf_counter() > self.budget.deadline

    def _stopped(self) -> Status | None:
        if self._late():
            return "time_limit"
        return "iteration_limit" if self.rounds >= self.budget.iterations else None


def _every_setting(axes: Axes) -> Ints:
    """A row for each combination, in the order of an array with a dimension for each axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
