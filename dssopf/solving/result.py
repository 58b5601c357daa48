"""A solved study: the formulation's result for each step, and for the horizon as a whole."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import Bound, SolverResult
from dssopf.formulations.horizon import moves_of
from dssopf.network.arrays import Floats, changed
from dssopf.problem.intertemporal import move_cost, moves_made, scheduled
from dssopf.problem.problem import Problem
from dssopf.report.wording import NOTHING_TO_CONTROL
from dssopf.solving.prices import missing_prices, price_table
from dssopf.validation.claim import Assumptions, Claim, LowerBound, Prediction, SolverClaim
from dssopf.validation.horizon import Horizon
from dssopf.validation.tables import Columns
from dssopf.validation.violations import StepRow

# A horizon takes the first of these statuses that any of its steps has.
STATUSES = {
    "time_limit": "stopped at the time limit",
    "iteration_limit": "stopped at the iteration limit",
    "infeasible": "no dispatch that meets the limits was found; this one violates them least",
    "inexact": "the relaxation's answer is not a power flow",
    "stalled": "within the model's limits, but not shown to be optimal",
    "gap_limit": "stopped at the allowed gap",
    "optimal": "",
}


def worst_step(steps: Sequence[SolverResult]) -> SolverResult:
    return min(steps, key=lambda step: list(STATUSES).index(step.status))


@dataclass(frozen=True, eq=False)
class OpfResult:
    """The record behind a `Solution`."""

    horizon: Horizon
    problems: Sequence[Problem]
    steps: Sequence[SolverResult]
    seconds: Mapping[str, float]
    bound: Bound | None = None
    repair: Sequence[Mapping[str, Any]] = ()  # a record of each round
    notes: Sequence[str] = ()

    @cached_property
    def overall(self) -> SolverResult:
        """The result of the step with the worst status, with the whole horizon's objective."""
        steps, first, step_h = self.steps, self.problems[0], self.horizon.step_h
        worst = worst_step(steps)
        worst = _in_words(self.problems[steps.index(worst)], worst)
        message, counts = worst.message, Counter(step.status for step in steps)
        if len(counts) > 1:
            message += f", at {counts[worst.status]} of {len(steps)} steps"
        details, total = dict(worst.details), step_h * sum(step.objective for step in steps)
        if moves_of(first, step_h):
            dispatches = [step.dispatch for step in steps]
            details["moves"] = moves_made(first, dispatches)
            details["move_cost"] = move_cost(first, dispatches)
        total += details.get("move_cost", 0.0)
        return replace(worst, message=message, objective=total, details=details)

    @property
    def binding(self) -> list[StepRow]:
        return [(k, row._asdict()) for k, step in enumerate(self.steps) for row in step.binding]

    def prices(self) -> Columns:
        return price_table(self.problems, self.steps, self.horizon.ends_h)

    @property
    def stored_kwh(self) -> Floats:
        """The predicted energy, by step and storage unit. A dispatched unit gives its setpoint."""
        stores, kw = self.horizon.stores, []
        for step in self.steps:
            kva = changed(step.state.device_kva, step.dispatch.devices, step.dispatch.kva)
            kw.append([store.total_kw(kva) for store in stores])
        by_store = zip(stores, np.transpose(kw), strict=True)
        levels = [store.energy_kwh(power, self.horizon.step_h) for store, power in by_store]
        return np.reshape(levels, (len(stores), len(kw))).T

    def claim(self) -> Claim:
        """What a validation is to test."""
        steps, overall, bound = self.steps, self.overall, self.bound
        name, notes = self.problems[0].study.formulation, [*self.horizon.notes]
        notes += [note for problem in self.problems for note in problem.notes]
        solver = SolverClaim(
            name,
            FORMULATIONS[name].kind,
            overall.status,
            overall.message,
            overall.details,
            self.binding,
            [Assumptions(step.load_models, step.follows_band, step.check_replay) for step in steps],
            self.repair,
            missing_prices(self.problems, steps) or self.prices,
        )
        return Claim(
            "run",
            self.horizon,
            self.problems,
            [step.dispatch for step in steps],
            Prediction.of([step.state for step in steps]),
            self.seconds,
            objective=overall.objective,
            losses_kw=float(np.mean([step.state.losses_kw for step in steps])),
            stored_kwh=self.stored_kwh,
            scheduled_storage={s.name for s in scheduled(self.problems, self.horizon.stores)},
            move_cost=overall.details.get("move_cost", 0.0),
            solver=solver,
            bound=LowerBound(**vars(bound)) if bound else None,
            notes=(*notes, *self.notes, *(note for step in steps for note in step.notes)),
        )


def _in_words(problem: Problem, result: SolverResult) -> SolverResult:
    """Put the status in words, where the message is only a solver's return code.

    That code describes the last subproblem alone, so "Solved" can end an infeasible study.
    """
    controls = problem.controls
    as_given = controls.is_fixed.all() and not controls.discrete and not problem.grid.switching
    if result.status == "infeasible" and as_given:
        return replace(result, message=NOTHING_TO_CONTROL)
    if result.status == "optimal" or not re.fullmatch(r"\w+: \w+", result.message):
        return result
    details = {**result.details, "last_solve": result.message}
    return replace(result, message=STATUSES[result.status], details=details)
