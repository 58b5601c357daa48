"""Solve the steps of a horizon: together if storage or moves couple them, or else one by one."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf import formulations
from dssopf.errors import SolverError
from dssopf.formulations import step_back
from dssopf.formulations.base import Coupling, Moves, SolverResult
from dssopf.formulations.capability import solve_within_capability
from dssopf.formulations.energy import StoragePlan, solve_with_storage
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.problem.intertemporal import end_kwh, move_cost, move_limits_and_costs, scheduled
from dssopf.problem.limits import Limits
from dssopf.problem.problem import Problem

ENERGY_SLACK = 2e-5  # of the capacity
# From this many independent steps, a formulation may solve them in runs of this length.
MANY_STEPS, RUN_STEPS = 48, 128

Starts = Sequence[SolverResult | None]


def moves_of(problem: Problem, step_h: float) -> Moves | None:
    """A horizon's limits and prices on moves, if any. A price is per hour, like the objective."""
    if problem.study.hours is None:
        return None
    most, prices = move_limits_and_costs(problem)
    moves = Moves(1.0 * problem.controls.positions(problem.grid, Dispatch()), most, prices / step_h)
    return moves if np.isfinite(moves.most).any() or moves.price.any() else None


def _keeps_energy(
    store: StorageUnit, answers: Sequence[SolverResult], step_h: float, end_pct: float | None
) -> bool:
    """Whether a unit can follow its setpoints, and ends with the energy that is asked for."""
    kw = np.array([store.total_kw(answer.state.device_kva) for answer in answers])
    unlimited_kwh = store.initial_kwh - step_h * np.cumsum(store.drain_kw(kw))
    slack_kwh = ENERGY_SLACK * store.capacity_kwh + 1e-9
    follows = abs(unlimited_kwh - store.energy_kwh(kw, step_h)).max() <= slack_kwh
    return bool(follows and unlimited_kwh[-1] >= end_kwh(store, end_pct) - slack_kwh)


class StepSolver:
    """The study's formulation, applied to the steps of a horizon or to one snapshot."""

    def __init__(
        self, problems: Sequence[Problem], stores: Sequence[StorageUnit], step_h: float
    ) -> None:
        self.problems, self.step_h, self.study = problems, step_h, problems[0].study
        self.formulation, self.options = formulations.checked(problems[0])
        self.storage, self.moves = scheduled(problems, stores), moves_of(problems[0], step_h)
        self.coupled = bool(self.storage or self.moves)
        self.deadline = math.inf  # on the clock of `time.perf_counter`
        # A snapshot's model is built once and kept, since the user may add constraints to it.
        self.model: Any = None
        if self.study.hours is None:
            self.model = self.formulation.build(problems[0], self.options)

    @property
    def _user_constraints(self) -> bool:
        """The base state may break these, so it cannot serve as a fallback."""
        return bool(getattr(self.model, "constraints", None))

    def _groups(self, steps: Iterable[int]) -> list[slice]:
        """The steps in the groups that are solved together."""
        return [slice(None)] if self.coupled else [slice(k, k + 1) for k in steps]

    def solve(self, starts: Starts) -> list[SolverResult]:
        """A result for each step. The time limit starts now, and covers `solve_again` too."""
        self.deadline = time.perf_counter() + getattr(self.options, "time_limit", math.inf)
        results: list[SolverResult] = []
        starts = list(starts)
        in_runs = len(starts) >= MANY_STEPS and not self.coupled and not any(starts)
        for group in self._groups(range(len(self.problems))):
            if in_runs and group.start % RUN_STEPS == 0:
                run = slice(group.start, group.start + RUN_STEPS)
                starts[run] = self._first_results(self.problems[run])
            problems, previous = self.problems[group], results[-1] if results else None
            near = [start or previous for start in starts[group]]
            if previous:  # its factorisations would otherwise add up over a year
                results[-1] = replace(previous, warm_start=None)
            try:
                found = solve_within_capability(problems, self._solve_group, near)
            except SolverError as fault:
                if self._user_constraints:
                    raise
                found = step_back.base_after_failure(problems, fault, self._storage_can_follow)
            # Repair needs the model's own dispatch, and calls `no_worse_than_base` afterwards.
            results += found if self.study.repair else self._stepped_back(problems, found)
        return results

    def _first_results(self, problems: Sequence[Problem]) -> Starts:
        if hasattr(self.formulation, "first_results"):
            return self.formulation.first_results(problems, self.options)
        return [None] * len(problems)

    def solve_again(
        self, earlier: Sequence[SolverResult], limits: Mapping[int, Limits]
    ) -> list[SolverResult]:
        """The earlier results, with the steps in `limits` solved again under those limits."""
        results = list(earlier)
        problems = [replace(p, limits=limits.get(k, p.limits)) for k, p in enumerate(self.problems)]
        for at in self._groups(limits):
            results[at] = solve_within_capability(problems[at], self._solve_group, earlier[at])
        return results

    def no_worse_than_base(self, results: Sequence[SolverResult]) -> list[SolverResult]:
        """The results, moved back towards the base state where they are worse than it."""
        groups = self._groups(range(len(results)))
        return [
            each for at in groups for each in self._stepped_back(self.problems[at], results[at])
        ]

    def _stepped_back(
        self, problems: Sequence[Problem], results: Sequence[SolverResult]
    ) -> list[SolverResult]:
        if self._user_constraints:
            return list(results)
        moving = 0.0
        if self.moves:
            moving = move_cost(problems[0], [result.dispatch for result in results]) / self.step_h
        return step_back.no_worse_than_base(
            problems, results, bool(self.storage), moving, self._storage_can_follow
        )

    def _storage_can_follow(self, results: Sequence[SolverResult]) -> bool:
        end_pct = self.study.storage_end_pct
        return all(_keeps_energy(store, results, self.step_h, end_pct) for store in self.storage)

    def _solve_group(self, problems: Sequence[Problem], starts: Starts) -> list[SolverResult]:
        if not self.storage:
            return self._solve_once(problems, None, starts)
        end_pct = self.study.storage_end_pct
        plans = [StoragePlan(store, problems, self.step_h, end_pct) for store in self.storage]
        return solve_with_storage(problems, plans, self._solve_once, starts)

    def _solve_once(
        self, problems: Sequence[Problem], coupling: Coupling | None, starts: Starts
    ) -> list[SolverResult]:
        """One call to the formulation, in the time that is left."""
        options = self.options
        if math.isfinite(self.deadline):
            left_s = max(self.deadline - time.perf_counter(), 1e-3)
            options = replace(options, time_limit=min(left_s, options.time_limit))
        if hasattr(self.formulation, "solve_coupled"):
            return self.formulation.solve_coupled(problems, options, coupling, self.moves, starts)
        if self.model is None:
            from dssopf.formulations.convex.coupled import solve_coupled

            build = self.formulation.build
            return solve_coupled(build, problems, options, coupling, self.moves, starts)
        model, built = self.model, self.model.problem
        model.problem = replace(built, controls=problems[0].controls, limits=problems[0].limits)
        model.options = options
        try:
            return [model.solve(starts[0])]
        finally:
            model.problem, model.options = built, self.options
