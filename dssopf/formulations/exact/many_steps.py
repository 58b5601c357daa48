"""Solve a run of independent steps together, where they differ only in the devices' powers.

This is the SQP of `trust_region` with full steps and one Hessian for all. Each step's power flow
and first derivatives are its own, found as columns on one LU, and so is its test of convergence.
It covers the least losses within plain bounds. A step that it does not finish is left to the
general method.
"""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Multiplier, SolverResult
from dssopf.formulations.binding import AT_BOUND, UnitMultipliers, binding_limits
from dssopf.formulations.exact.continuous import LEAST_MULTIPLIER, MESSAGES
from dssopf.formulations.exact.dense_step import DenseModels, DenseSteps, violations
from dssopf.formulations.exact.single_period import Period, QuadraticModel
from dssopf.formulations.exact.subproblem import ELASTIC_PRICE, FEASIBLE, WORST_WEIGHT
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget
from dssopf.formulations.jumps import NEAR_PU
from dssopf.network.arrays import Bools, Complexes, Floats, Ints
from dssopf.network.devices import Devices
from dssopf.network.dispatch import State
from dssopf.network.scaled_load_models import ScaledLoadModels
from dssopf.network.states import without_currents
from dssopf.powerflow.columns import ReducedNetwork, StepFlows
from dssopf.problem.problem import Problem

FEWEST_STEPS = 8  # fewer do not repay the matrices
MOST_PRODUCTS = 5e6  # variables × device phases × (device phases + nodes); above, sparse is faster
MOST_SLOPES = 2e4  # variables × limits, which are held for every step at once
MOST_ITERATIONS = 10
# The relative accuracy of the derivatives: for the first step, and for those that can end a solve
ROUGH_SLOPES, EXACT_SLOPES = 2e-2, 1e-5
# The fields of the devices that may differ from step to step
_POWERS = ("kva", "min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva")
_SHARED = tuple(field.name for field in fields(Devices) if field.name not in _POWERS)


def solve_together(problems: Sequence[Problem], budget: Budget) -> list[SolverResult | None]:
    """The result of each step, or None where the general method must find it."""
    found: list[SolverResult | None] = [None] * len(problems)
    at = [k for k, problem in enumerate(problems) if _is_covered(problem)]
    at = [k for k in at if _are_alike(problems[k], problems[at[0]])]
    if len(at) < FEWEST_STEPS:
        return found
    try:
        with np.errstate(all="ignore"):  # a step that diverges is left out
            results = _Run([problems[k] for k in at], budget).solve()
    except SolverError:
        return found
    for k, result in zip(at, results, strict=True):
        found[k] = result
    return found


def _is_covered(problem: Problem) -> bool:
    controls, grid, terms = problem.controls, problem.grid, problem.objective.terms
    variables, phases = np.count_nonzero(~controls.is_fixed), len(grid.devices.phase_device)
    return bool(
        [(term.quantity, *term.weight, term.target) for term in terms] == [("losses_kw", 1, None)]
        and problem.study.existing_violations == "fix"
        and problem.study.max_unbalance_pct is None
        and np.isfinite(problem.limits.voltage.upper).any()
        and 0 < variables * phases * (phases + len(grid.nodes)) <= MOST_PRODUCTS
        and 0 < variables * sum(map(len, problem.limits.limit_sets)) <= MOST_SLOPES
        and not (controls.discrete or len(controls.kva_limited) or len(controls.pf_limited))
    )


def _are_alike(problem: Problem, first: Problem) -> bool:
    """Whether the two share their network, sources, limits and all but the devices' powers."""
    ours, theirs = problem.grid.devices, first.grid.devices
    limit_sets = zip(problem.limits.limit_sets, first.limits.limit_sets, strict=True)
    return (
        problem.grid.elements is first.grid.elements
        and all(getattr(ours, name) is getattr(theirs, name) for name in _SHARED)
        and all(
            a.rows is b.rows and a.lower is b.lower and a.upper is b.upper for a, b in limit_sets
        )
        and np.array_equal(problem.controls.device, first.controls.device)
    )


class _Run:
    """The SQP of each step. x holds the kW, then the kvar, that are free at any of the steps."""

    def __init__(self, problems: Sequence[Problem], budget: Budget) -> None:
        self.problems, self.budget = problems, budget
        controls = [problem.controls for problem in problems]
        low = np.array([(each.min_kw, each.min_kvar) for each in controls])
        high = np.array([(each.max_kw, each.max_kvar) for each in controls])
        fixed = np.array([each.is_fixed for each in controls])
        self.period = period = Period(
            _widest(problems[0], low, high, np.asarray(~fixed.all(axis=0)))
        )
        low, self.high, fixed = (each.reshape(len(problems), -1) for each in (low, high, fixed))
        self.is_free, self.upper = ~fixed[:, period.free], self.high[:, period.free] / period.scale
        self.lower = np.where(self.is_free, low[:, period.free] / period.scale, self.upper)
        base_kva = np.array([each.base_kva for each in controls])
        base = np.hstack([base_kva.real, base_kva.imag])[:, period.free] / period.scale
        self.x = np.clip(base, self.lower, self.upper)

        model = QuadraticModel(period, period.point(self.x[0]))
        self.hessian = model.hessian(np.zeros(len(period.limits)))
        self.cost_range = float(abs(model.gradient).sum() + self.hessian.trace()) or 1.0
        self.network = network = ReducedNetwork(model.point.flow)
        devices, controlled = network.grid.devices, controls[0].device
        kva = np.array([problem.grid.devices.kva for problem in problems])
        kva[:, controlled] = self._kva(np.arange(len(problems)), 0 * self.x)
        load_models = ScaledLoadModels(devices, network.phases.device).at(kva)
        self.flows = StepFlows(network, load_models, len(problems))
        self.va_slopes = period.setpoints.phase_va.toarray().T
        self.amps_slopes = np.tile(np.conj(self.va_slopes / network.u), (len(problems), 1, 1))
        price = ELASTIC_PRICE * self.cost_range
        self.steps = DenseSteps(len(problems), self.hessian, len(period.limits), price)

    def _kva(self, at: Ints, x: Floats) -> Complexes:
        values = self.high[at]
        values[:, self.period.free] = x * self.period.scale
        kw, kvar = np.hsplit(values, 2)
        return kw + 1j * kvar

    def solve(self) -> list[SolverResult | None]:
        results: list[SolverResult | None] = [None] * len(self.problems)
        at = np.arange(len(self.problems))
        for iteration in range(1, min(MOST_ITERATIONS, self.budget.iterations) + 1):
            at = at[self.flows.solve(at, self.x[at] @ self.va_slopes)]
            if iteration == 1:  # such a step is likely to end near the jump too
                at = at[~self.flows.near_jump(NEAR_PU)[at]]
            if not len(at):
                break
            accuracy = ROUGH_SLOPES if iteration == 1 else EXACT_SLOPES
            states = self.flows.states(at)
            models, sound = self._models(at, states.volts, accuracy)
            if not sound.all():
                models = DenseModels(*(values[sound] for values in models))
            rows, at = np.flatnonzero(sound), at[sound]
            if not len(at):
                break
            found = self.steps.solve(at, models)
            done = (
                found & self._have_converged(at, models, states.losses_kw[rows]) & (iteration > 1)
            )
            for i in np.flatnonzero(done):
                results[at[i]] = self._result(at[i], models.margins[i], states[rows[i]], iteration)
            at = at[found & ~done]
            self.x[at] = np.clip(self.x[at] + self.steps.dx[at], self.lower[at], self.upper[at])
            if not len(at):
                break
        near = self.flows.near_jump(NEAR_PU)  # the general method looks on both sides of a jump
        return [None if near[k] else found for k, found in enumerate(results)]

    def _models(self, at: Ints, volts: Complexes, accuracy: float) -> tuple[DenseModels, Bools]:
        """Each step's model, and whether its derivatives converged."""
        limits, node_ohms = self.period.limits, self.network.node_ohms
        slopes, sound = self.flows.amps_slopes(at, self.va_slopes, self.amps_slopes[at], accuracy)
        self.amps_slopes[at] = slopes
        matrix, offset = self.period.cost.form("losses_kw")
        in_amps = ((matrix @ volts.T).T + offset).conj() @ node_ohms.T
        gradients = (slopes @ in_amps[:, :, None]).real[:, :, 0]

        direction, size = (part.T for part in limits.directions(volts.T))
        margins = (limits.mix @ size.T).T + limits.offset
        moves = slopes.reshape(-1, slopes.shape[2]) @ (limits.rows @ node_ohms.T).T
        growth = (moves.reshape(*slopes.shape[:2], -1) * direction.conj()[:, None]).real
        rows = (limits.mix @ growth.reshape(len(moves), -1).T).T.reshape(*slopes.shape[:2], -1)
        lower, upper = self.lower[at] - self.x[at], self.upper[at] - self.x[at]
        return DenseModels(gradients, margins, np.ascontiguousarray(rows), lower, upper), sound

    def _have_converged(self, at: Ints, models: DenseModels, cost: Floats) -> Bools:
        """The test of `TrustRegionSQP`: the limits are met if they can be, and little is left."""
        steps, excess = self.steps, models.margins.max(axis=1)
        elastic, dx, now = steps.elastic[at], steps.dx[at], violations(models.margins)
        needed = 2 * steps.multipliers[at].sum(axis=1) / (1 + WORST_WEIGHT)
        price = np.where(elastic, steps.price, np.maximum(needed, 1e-3 * self.cost_range))
        cost_change = (dx * (models.gradient + dx @ self.hessian / 2)).sum(axis=1)
        expected = price * (now - violations(steps.margins[at])) - cost_change
        size = np.maximum(abs(cost), 1e-3 * self.cost_range)
        enough = self.budget.tolerance * size + price * np.maximum(FEASIBLE, 1e-7 * now * elastic)
        met = np.where(elastic, excess > LIMITS_MET, excess <= 10 * FEASIBLE)
        return met & (abs(expected) <= enough)

    def _result(self, k: int, margins: Floats, state: State, iterations: int) -> SolverResult:
        problem, period, steps = self.problems[k], self.period, self.steps
        state = without_currents(problem.grid.elements, state)
        kva = self._kva(np.array([k]), self.x[[k]])[0]
        found = problem.dispatch(kva), state, problem.value(state)
        details = {"iterations": iterations}
        if steps.elastic[k]:
            return SolverResult("infeasible", MESSAGES["infeasible"], *found, details=details)

        least, limits, multipliers = LEAST_MULTIPLIER * self.cost_range, period.limits, []
        for row in np.flatnonzero((steps.multipliers[k] > least) & (abs(margins) < AT_BOUND)):
            kind = problem.limits.limit_sets[limits.limit_set[row]].kind
            value = steps.multipliers[k, row] * (1 if limits.is_upper[row] else -1)
            multipliers.append(Multiplier(kind, int(limits.member[row]), float(value)))
        units = UnitMultipliers.zeros(len(problem.controls))
        prices = steps.bound_duals[k] / period.scale
        units.upper.flat[period.free] = np.maximum(prices, 0)
        units.lower.flat[period.free] = np.maximum(-prices, 0)
        binding = binding_limits(problem, kva, multipliers, units, least)
        return SolverResult(
            "optimal", MESSAGES["optimal"], *found, binding, details, multipliers=tuple(multipliers)
        )


def _widest(problem: Problem, low: Floats, high: Floats, ever_free: Bools) -> Problem:
    """The problem with the widest bounds of any step, on whatever is free at some step."""
    min_kw, min_kvar = np.where(ever_free, low.min(axis=0), high[0])
    max_kw, max_kvar = np.where(ever_free, high.max(axis=0), high[0])
    controls = replace(
        problem.controls, min_kw=min_kw, max_kw=max_kw, min_kvar=min_kvar, max_kvar=max_kvar
    )
    return replace(problem, controls=controls)
