"""Taps, capacitor steps and commitment as true whole numbers.

A MILP on a linear model about the best setting so far proposes another. The continuous problem
is then solved exactly with those numbers fixed, and only that true result decides. A setting is
never proposed twice. The search ends when the model, even with the limits eased a little, knows
no better one.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Answer, Coupling, Moves, Status
from dssopf.formulations.exact.continuous import MESSAGES, solve_continuous
from dssopf.formulations.exact.descent import LIMITS_MET, Budget
from dssopf.formulations.exact.integers import Integers, Neighbourhood
from dssopf.formulations.exact.proposal import Proposal
from dssopf.formulations.exact.step import Step, violation
from dssopf.formulations.exact.ties import scaled
from dssopf.network.arrays import Floats, Ints
from dssopf.problem.problem import Problem

FULL_RADIUS = 8
COST_GAIN = 1e-6  # the least relative gain that is worth a trial
VIOLATION_GAIN = 1e-3
EASING_PU = 1e-4  # about the linear model's error over a few positions
EASED_TRIALS, FAILED_TRIALS = 3, 8


@dataclass(frozen=True)
class Candidate:
    zs: list[Ints]
    answers: list[Answer]
    y: Floats
    margins: list[Floats]
    cost: float
    violation: float  # 0 if the limits are met

    def beats(self, other: "Candidate") -> bool:
        if abs(self.violation - other.violation) > VIOLATION_GAIN * other.violation:
            return self.violation < other.violation
        return self.cost < other.cost


class Search:
    def __init__(
        self,
        problems: Sequence[Problem],
        budget: Budget,
        mip_gap: float,
        coupling: Coupling | None,
        moves: Moves | None,
    ) -> None:
        self.integers = [Integers(problem) for problem in problems]
        self.budget, self.mip_gap, self.coupling, self.moves = budget, mip_gap, coupling, moves
        self.tried: list[list[Ints]] = []
        self.working = [np.zeros(0, int) for _ in problems]

    def run(self, starts: Sequence[Answer | None]) -> list[Answer]:
        zs = [
            own.nearest(start.dispatch if start else None)
            for own, start in zip(self.integers, starts, strict=True)
        ]
        best, radius = self._evaluate(zs, starts), FULL_RADIUS
        while True:
            better, status, radius = self._improve(best, radius)
            if better is None:
                break
            best = better
        inner = best.answers[0].status
        if status in ("optimal", "stalled", "gap_limit") and inner != "optimal":
            status = inner
        details = {"settings_tried": len(self.tried)}
        return [
            replace(
                answer,
                status=status,
                message=MESSAGES[status],
                dispatch=replace(
                    answer.dispatch, **dict(zip(("taps", "states"), own.settings(z), strict=True))
                ),
                details={**answer.details, **details},
            )
            for own, z, answer in zip(self.integers, best.zs, best.answers, strict=True)
        ]

    def _evaluate(self, zs: list[Ints], starts: Sequence[Answer | None]) -> Candidate:
        self.tried.append(zs)
        problems = [own.fixed(z) for own, z in zip(self.integers, zs, strict=True)]
        answers, descent = solve_continuous(problems, self.budget, self.coupling, starts)
        margins = [
            point.margins[: len(stage.limits)]
            for stage, point in zip(descent.stages, descent.points, strict=True)
        ]
        cost = descent.cost(descent.points, descent.y) + self._moving_cost(zs)
        return Candidate(
            zs,
            answers,
            descent.y,
            margins,
            cost,
            violation(margins) if descent.excess() > LIMITS_MET else 0.0,
        )

    def _moving_cost(self, zs: list[Ints]) -> float:
        if self.moves is None:
            return 0.0
        return float(
            self.moves.price @ self.moves.made(np.array(zs)[:, : self.integers[0].switches])
        )

    def _proposal(self, best: Candidate) -> Proposal:
        models = [
            Neighbourhood(own, z, answer.dispatch.kva, answer.state.volts)
            for own, z, answer in zip(self.integers, best.zs, best.answers, strict=True)
        ]
        cost_range = float(np.mean([abs(model.gradient).sum() for model in models])) or 1.0
        return Proposal(
            models=models,
            hessians=[],
            working=[
                rows[abs(m.point.margins[rows]) < 0.01]
                for rows, m in zip(self.working, models, strict=True)
            ],
            coupling=self.coupling and scaled(self.coupling, [model.stage for model in models]),
            y=best.y,
            cost_range=cost_range,
            moves=self.moves,
            enough_cost=COST_GAIN * max(abs(best.cost), cost_range),
            enough_violation=VIOLATION_GAIN * best.violation,
            deadline=self.budget.deadline,
        )

    def _improve(self, best: Candidate, radius: int) -> tuple[Candidate | None, Status, int]:
        """A better candidate or, if none is found, why the search ends. Also the next radius."""
        if stop := self._stop():
            return None, stop, radius
        proposal, status = self._proposal(best), "optimal"
        self.working = proposal.working
        # First fewer violations; then a lower cost with none worse; then the same, eased.
        phases = [("violation", FAILED_TRIALS // 2)] * (best.violation > 0) + [
            ("cost", FAILED_TRIALS)
        ]
        phases += [("eased", EASED_TRIALS)] * (
            len(best.zs) == 1 and not best.violation and not self.mip_gap
        )
        for phase, trials in phases:
            allowed = 0.0 if phase == "violation" else 1 + VIOLATION_GAIN / 2
            shifts = [
                -allowed * np.maximum(g, 0) - EASING_PU * (phase == "eased") for g in best.margins
            ]
            for _ in range(trials):
                if stop := self._stop():
                    return None, stop, radius
                step = self._propose(proposal, radius, phase == "violation", shifts)
                if step is None:
                    break
                zs = [
                    m.z + d[m.size :].round().astype(int)
                    for m, d in zip(proposal.models, step.dx, strict=True)
                ]
                gain = self._moving_cost(best.zs) - self._moving_cost(zs) - step.cost_change
                if phase == "violation":
                    promising = violation(step.margins) < best.violation - proposal.enough_violation
                else:
                    promising = (
                        violation(step.margins) <= LIMITS_MET and gain > proposal.enough_cost
                    )
                    if promising and gain <= self.mip_gap * abs(best.cost):
                        return None, "gap_limit", radius
                if not promising or any(np.array_equal(zs, old) for old in self.tried):
                    status = status if step.proven else "stalled"
                    break
                length = max(abs(z - old).max() for z, old in zip(zs, best.zs, strict=True))
                trial = self._trial(zs, best)
                if trial and trial.beats(best):
                    return trial, "optimal", min(max(radius, 2 * length), FULL_RADIUS)
                if trial and len(zs) > 1:  # no cut leaves it out, so learn from its error
                    for shift, true, predicted in zip(
                        shifts, trial.margins, step.margins, strict=True
                    ):
                        shift += np.maximum(true + shift - predicted, 0) * (true > 0)
                radius = max(1, length // 2) if length > 2 or len(zs) > 1 else radius
            else:
                status = "stalled" if phase == "cost" else status
        return None, self._stop() or status, radius  # type: ignore[return-value]

    def _propose(
        self, proposal: Proposal, radius: int, elastic: bool, shifts: list[Floats]
    ) -> Step | None:
        """The relaxation is solved first, to find most of the limits in play cheaply."""
        proposal.tried = [zs[0] for zs in self.tried if len(zs) == 1]
        try:
            for proposal.relaxed in (True, False):
                step = proposal.solve(radius, elastic, shifts)
        except SolverError:  # every setting within reach has been tried
            return None
        return step

    def _trial(self, zs: list[Ints], best: Candidate) -> Candidate | None:
        try:
            return self._evaluate(zs, best.answers)
        except SolverError:
            return None

    def _stop(self) -> Status | None:
        if time.perf_counter() > self.budget.deadline:
            return "time_limit"
        return "iteration_limit" if len(self.tried) >= self.budget.iterations else None
