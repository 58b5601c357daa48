"""Sequential quadratic programming with a trust region, over one or more periods."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling, Status
from dssopf.formulations.exact.single_period import Period, Point, QuadraticModel
from dssopf.formulations.exact.subproblem import (
    ELASTIC_PRICE,
    FEASIBLE,
    WORST_WEIGHT,
    Step,
    Subproblem,
    violation,
)
from dssopf.network.arrays import Floats, Ints, changed

LIMITS_MET = 1e-6  # a larger excess at the end makes the problem infeasible
WHOLE_RANGE = 2.0  # x lies in [-1, 1]
PIN_BELOW_LENGTH = 0.05
CORRECTIONS = 4
LAST_STEP = 0.25
CHEAP_ROWS = 1000  # nodes; above this, a constraint's gradient costs more than a QP solve
CHEAP_HESSIAN = 100_000  # nodes times setpoints; above this, a Hessian is reused


@dataclass
class Budget:
    iterations: int
    deadline: float
    tolerance: float  # on the objective, relative


@dataclass
class TrustRegionSQP:
    """The state of the SQP. Its merit function is the cost plus a penalty on the violation."""

    periods: list[Period]
    points: list[Point]
    budget: Budget
    coupling: Coupling | None = None
    y: Floats = field(default_factory=lambda: np.zeros(0))
    multipliers: list[Floats] = field(default_factory=list)
    hessians: list[Floats] = field(default_factory=list)
    working: list[Ints] = field(default_factory=list)
    models: list[QuadraticModel] = field(default_factory=list)
    latest: list[QuadraticModel] = field(default_factory=list)  # the models that were last used
    last: Step | None = None
    cost_range: float = 0.0
    price: float = 0.0
    iterations: int = 0
    from_elastic: bool = False  # the multipliers price only the violation

    def __post_init__(self) -> None:
        self.multipliers = self.multipliers or [np.zeros(len(s.margins)) for s in self.periods]
        self.working = self.working or [np.zeros(0, int) for _ in self.periods]

    def cost(self, points: list[Point], y: Floats) -> float:
        return sum(point.cost for point in points) + (
            self.coupling.cost @ y if self.coupling else 0.0
        )

    def merit(self, price: float, points: list[Point], y: Floats) -> float:
        return self.cost(points, y) + price * violation([point.margins for point in points])

    def size(self) -> float:
        """The scale for tolerances on the cost: the cost itself, or its range if it is near 0."""
        span = self.cost_range * len(self.periods)
        return max(abs(self.cost(self.points, self.y)), 1e-3 * span)

    def excess(self) -> float:
        return max(point.margins.max(initial=0) for point in self.points)

    def run(self, radius: float = WHOLE_RANGE) -> Status:
        return self.final_status(
            self._descend(radius) if any(len(p.x) for p in self.points) else "optimal"
        )

    def final_status(self, status: Status) -> Status:
        """The final status, given whether the limits are met."""
        if self.excess() > LIMITS_MET:
            return "infeasible" if status in ("optimal", "stalled") else status
        return "stalled" if status == "infeasible" else status

    def _descend(self, radius: float) -> Status:
        trusted, slow_steps = bool(self.hessians), 0
        while True:
            if self.iterations >= self.budget.iterations:
                return "iteration_limit"
            if time.perf_counter() > self.budget.deadline:
                return "time_limit"
            self.iterations += 1
            subproblem, step = self._step(radius, trusted)
            price = ELASTIC_PRICE * self.cost_range if step.elastic else self.price
            now = violation([point.margins for point in self.points])
            expected = price * (now - violation(step.margins)) - step.cost_change
            length = max(abs(dx).max(initial=0) for dx in step.dx)

            size = self.size()
            enough = self.budget.tolerance * size + price * max(FEASIBLE, 1e-7 * now * step.elastic)
            met = step.elastic or self.excess() <= 10 * FEASIBLE
            approximate = self.models[0].approximate  # too rough to prove convergence
            if met and abs(expected) <= enough:
                if approximate:
                    self.models, trusted = [], True
                    continue
                self.multipliers = step.multipliers
                return "optimal" if length < 0.99 * radius or radius > 1e-3 else "stalled"

            step, trial, ratio = self._corrected(subproblem, radius, step, price, expected)
            # If a short step fails, a load model's kink is the cause, not the Hessian.
            trusted = abs(ratio - 1) < 0.2 or (
                length < PIN_BELOW_LENGTH and abs(expected) < 30 * enough
            )
            if approximate and not ratio > 0.25:
                self.models = []
                continue
            if ratio < 0.5 and length < PIN_BELOW_LENGTH and trial and self._pin_crossings(trial):
                continue
            if trial and ratio > 1e-3:
                gain = self.cost(self.points, self.y) - self.cost(trial, step.y)
                slow = step.elastic and expected < 1e-5 * price * now and abs(gain) < 1e-5 * size
                slow_steps = slow_steps + 1 if slow else 0
                self.points, self.y, self.models = trial, step.y, []
                self.multipliers, self.from_elastic = step.multipliers, step.elastic
                self._prune(step)
                inside = length < min(0.9 * radius, LAST_STEP) and step is self.last
                if (
                    inside
                    and not approximate
                    and self._nearly_converged(step, ratio, expected, enough)
                ):
                    return "optimal"
            if ratio < 0.25:
                radius = 0.3 * min(radius, length)
            elif ratio > 0.7 and length > 0.9 * radius:
                radius = min(3 * radius, WHOLE_RANGE)
            if radius < 1e-7 or slow_steps >= 2:
                return "stalled"

    def _nearly_converged(self, step: Step, ratio: float, expected: float, enough: float) -> bool:
        """Whether a full step was predicted so well that less than `enough` is left to gain."""
        rows = zip(step.multipliers, step.margins, self.points, strict=True)
        error = sum(weights @ abs(point.margins - aimed) for weights, aimed, point in rows)
        met = not step.elastic and self.excess() <= LIMITS_MET / 2
        return met and abs(1 - ratio) < 0.1 and error + abs(1 - ratio) * expected <= enough

    def _step(self, radius: float, trusted: bool) -> tuple[Subproblem, Step]:
        subproblem = self._subproblem(trusted)
        step = subproblem.solve(radius, bool(self.last and self.last.elastic))
        if self.from_elastic and not step.elastic:  # the Hessian holds the penalty's curvature
            self.multipliers = [0 * values for values in self.multipliers]
            self.hessians, self.from_elastic = [], False
            subproblem = self._subproblem(False)
            step = subproblem.solve(radius, False)
        if not step.elastic:
            total = sum(values.sum() for values in step.multipliers)
            needed = max(2 * total / (1 + WORST_WEIGHT), 1e-3 * self.cost_range)
            self.price = max(needed, np.sqrt(needed * self.price))
        self.last = step
        return subproblem, step

    def _subproblem(self, trusted: bool) -> Subproblem:
        moved, reused = not self.models, any(model.approximate for model in self.latest)
        if moved:
            self.models = [
                QuadraticModel(*pair) for pair in zip(self.periods, self.points, strict=True)
            ]
        if moved and trusted and self._can_reuse_rows():
            self.models[0].keep_rows(self.latest[0], self.multipliers[0])
        self.latest = self.models
        costly = len(self.points[0].x) * len(self.points[0].flow.volts) > CHEAP_HESSIAN
        if not self.hessians or (moved and not (trusted and (costly or reused))):
            self.hessians = [
                m.hessian(w) for m, w in zip(self.models, self.multipliers, strict=True)
            ]
        if not self.cost_range:
            slopes = sum(
                abs(m.gradient).sum() + h.trace()
                for m, h in zip(self.models, self.hessians, strict=True)
            )
            self.cost_range = float(slopes) / len(self.periods) or 1.0
        return Subproblem(
            self.models, self.hessians, self.working, self.coupling, self.y, self.cost_range
        )

    def _can_reuse_rows(self) -> bool:
        """Whether to reuse the constraints' gradients: they are costly, and the step was short."""
        if not (self.last and self.last.direct and self.latest):
            return False
        same = self.latest[0].margins is self.models[0].margins
        costly = len(self.points[0].flow.volts) > CHEAP_ROWS
        return same and costly and abs(self.last.dx[0]).max() < LAST_STEP

    def _corrected(
        self, subproblem: Subproblem, radius: float, step: Step, price: float, expected: float
    ) -> tuple[Step, list[Point] | None, float]:
        """Try the step. If the limits' curvature spoils it, apply a second-order correction."""
        trial, ratio = self._try(step, price, expected)
        errors = [0 * margins for margins in step.margins]
        for _ in range(CORRECTIONS):
            true = [point.margins for point in trial or ()]
            lost = price * (violation(true) - violation(step.margins)) if trial else 0.0
            if ratio > 0.5 or not trial or lost <= max(0.5 * (1 - ratio) * expected, 0):
                break
            errors = [e + g - aim for e, g, aim in zip(errors, true, step.margins, strict=True)]
            second = subproblem.solve(radius, step.elastic, errors)
            corrected, better = self._try(second, price, expected)
            if better <= ratio:
                break
            if second.elastic != step.elastic:  # its multipliers are on another scale
                return replace(step, y=second.y), corrected, better
            step, trial, ratio = second, corrected, better
        return step, trial, ratio

    def _try(self, step: Step, price: float, expected: float) -> tuple[list[Point] | None, float]:
        """The power flows after a step, and the ratio of the actual gain to the predicted one."""
        points = []
        for model, dx, volts in zip(self.models, step.dx, step.volts, strict=True):
            period = model.period
            try:
                points.append(
                    period.point(
                        period.x(period.kva(model.point.x + dx)), volts, model.sensitivity.jacobian
                    )
                )
            except SolverError:
                return None, -np.inf
        gain = self.merit(price, self.points, self.y) - self.merit(price, points, step.y)
        return points, gain / expected if expected > 0 else (1.0 if gain > 0 else -np.inf)

    def _prune(self, step: Step) -> None:
        """Drop constraints from the working set that are far from their limit, or too many."""
        for k, (rows, point) in enumerate(zip(self.working, self.points, strict=True)):
            if step.direct and len(point.flow.volts) > CHEAP_ROWS:
                self.working[k] = rows[step.multipliers[k][rows] > 0]
                continue
            distance = abs(point.margins[rows]) if step.elastic else -point.margins[rows]
            distance = np.where((step.multipliers[k][rows] > 0) & (not step.elastic), -1, distance)
            nearest = np.argsort(distance)[: 60 + len(point.x)]
            worst = rows[np.argsort(-point.margins[rows])[:10]]
            self.working[k] = np.union1d(rows[nearest[distance[nearest] < 5e-3]], worst)

    def _pin_crossings(self, trial: list[Point]) -> bool:
        """A short step that fails has crossed a breakpoint: pin those loads on their side."""
        found = False
        for k, period in enumerate(self.periods):
            here, pins = period.pieces(self.points[k]), self.pins(k)
            crossed = (here != period.pieces(trial[k])) & (pins < 0)
            if crossed.any():
                self.repin(k, changed(pins, crossed, here[crossed]))
                found = True
        return found

    def pins(self, k: int) -> Ints:
        period = self.periods[k]
        return (
            np.full(len(period.equations.device_phases), -1)
            if period.pinned is None
            else period.pinned
        )

    def repin(self, k: int, pins: Ints) -> None:
        period, count = self.periods[k], len(self.periods[k].limits)
        period.pin(pins)
        self.points[k] = period.remeasured(self.points[k])
        added = len(period.margins) - count
        self.multipliers[k] = np.append(self.multipliers[k][:count], np.zeros(added))
        near = count + np.flatnonzero(self.points[k].margins[count:] > -5e-3)
        self.working[k] = np.append(self.working[k][self.working[k] < count], near)
        self.models = []
