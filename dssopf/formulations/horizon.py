"""Solve the steps of a horizon: together if storage or moves tie them, else one by one."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dssopf import formulations
from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling, Moves, SolverResult
from dssopf.formulations.capability import solve_within_capability
from dssopf.formulations.energy import StoragePlan, solve_with_storage
from dssopf.formulations.step_back import base_after_failure, no_worse_than_base
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.problem.intertemporal import end_kwh, move_cost, move_limits_and_costs, scheduled
from dssopf.problem.problem import Problem

ENERGY_SLACK = 2e-5  # of the capacity


def moves_of(problem: Problem, step_h: float) -> Moves | None:
    """A step's objective is a rate, so a move's price is spread over one step."""
    most, prices = move_limits_and_costs(problem)
    moves = Moves(1.0 * problem.controls.positions(problem.grid, Dispatch()), most, prices / step_h)
    return moves if np.isfinite(moves.most).any() or moves.price.any() else None


def _keeps_energy(
    store: StorageUnit, answers: Sequence[SolverResult], step_h: float, end_pct: float | None
) -> bool:
    """Whether a unit can follow its setpoints, and ends with the energy that is asked for."""
    kw = np.array([answer.state.device_kva[store.device].real for answer in answers])
    unlimited_kwh = store.initial_kwh - step_h * np.cumsum(store.drain_kw(kw))
    slack_kwh = ENERGY_SLACK * store.capacity_kwh + 1e-9
    follows = abs(unlimited_kwh - store.energy_kwh(kw, step_h)).max() <= slack_kwh
    return bool(follows and unlimited_kwh[-1] >= end_kwh(store, end_pct) - slack_kwh)


def solve_steps(
    problems: Sequence[Problem],
    stores: Sequence[StorageUnit],
    step_h: float,
    starts: Sequence[SolverResult | None],
) -> list[SolverResult]:
    study, moves = problems[0].study, moves_of(problems[0], step_h)
    formulation, options = formulations.checked(problems[0])
    deadline = time.perf_counter() + options.time_limit
    if hasattr(formulation, "solve_coupled"):
        solve_coupled = formulation.solve_coupled
    else:
        from dssopf.formulations.convex import coupled

        solve_coupled = partial(coupled.solve_coupled, formulation.build)

    def solve(
        steps: Sequence[Problem], coupling: Coupling | None, near: Sequence[SolverResult | None]
    ) -> list[SolverResult]:
        left = replace(options, time_limit=max(deadline - time.perf_counter(), 1e-3))
        return solve_coupled(steps, left, coupling, moves, near)

    tied = scheduled(problems, stores)

    def solve_tied(
        steps: Sequence[Problem], near: Sequence[SolverResult | None]
    ) -> list[SolverResult]:
        if not tied:
            return solve(steps, None, near)
        plans = [StoragePlan(store, steps, step_h, study.storage_end_pct) for store in tied]
        return solve_with_storage(steps, plans, solve, near)

    def allowed(answers: Sequence[SolverResult]) -> bool:
        return all(_keeps_energy(store, answers, step_h, study.storage_end_pct) for store in tied)

    def solve_safely(
        steps: Sequence[Problem], near: Sequence[SolverResult | None]
    ) -> list[SolverResult]:
        try:
            answers = solve_within_capability(steps, solve_tied, near)
        except SolverError as fault:
            return base_after_failure(steps, fault, allowed)
        moving = move_cost(steps[0], [a.dispatch for a in answers]) / step_h if moves else 0.0
        return no_worse_than_base(steps, answers, bool(tied), moving, allowed)

    if tied or moves:
        return solve_safely(problems, starts)
    answers: list[SolverResult] = []
    for problem, start in zip(problems, starts, strict=True):
        previous = answers[-1] if answers else None
        answers += solve_safely([problem], [start or previous])
        if previous:  # its factorisations would otherwise add up over a year
            answers[-2] = replace(previous, warm_start=None)
    return answers
