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
from dssopf.formulations.exact.dense_step import (
    DenseModel,
    DenseStep,
    least_violating,
    within_limits,
)
from dssopf.formulations.exact.single_period import Period, QuadraticModel
from dssopf.formulations.exact.subproblem import ELASTIC_PRICE, FEASIBLE, WORST_WEIGHT, violation
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget
from dssopf.formulations.jumps import NEAR_PU
from dssopf.network.arrays import Bools, Complexes, Floats, Ints
from dssopf.network.devices import Devices
from dssopf.network.dispatch import State
from dssopf.network.scaled_load_models import ScaledLoadModels
from dssopf.powerflow.columns import ReducedNetwork, StepFlows
from dssopf.problem.problem import Problem

FEWEST_STEPS = 8  # fewer do not repay the matrices
MOST_PRODUCTS = 5e6  # variables × device phases × (device phases + nodes); above, sparse is faster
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
    return (
        [(term.quantity, term.target) for term in terms] == [("losses_kw", None)]
        and problem.study.existing_violations == "fix"
        and problem.study.max_unbalance_pct is None
        and 0 < variables * phases * (phases + len(grid.nodes)) <= MOST_PRODUCTS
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
        self.period = period = Period(_widest(problems[0], low, high, ~fixed.all(axis=0)))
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
        self.last: list[DenseStep | None] = [None] * len(problems)
        self._working = np.zeros(0, int)  # the limits that bound the latest step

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
            if not len(at):
                break
            accuracy = ROUGH_SLOPES if iteration == 1 else EXACT_SLOPES
            states, unfinished = self.flows.states(at), []
            models, sound = self._models(at, states.volts, accuracy)
            for i in np.flatnonzero(sound):
                k, model = at[i], models[i]
                if (step := self._step(k, model)) is None:
                    continue
                if iteration > 1 and self._has_converged(model, step, states.losses_kw[i]):
                    results[k] = self._result(k, model, step, states[i], iteration)
                else:
                    self.x[k, self.is_free[k]] += step.dx
                    unfinished.append(k)
            self.x, at = np.clip(self.x, self.lower, self.upper), np.array(unfinished, int)
            if not len(at):
                break
        near = self.flows.near_jump(NEAR_PU)  # the general method looks on both sides of a jump
        return [None if near[k] else found for k, found in enumerate(results)]

    def _models(
        self, at: Ints, volts: Complexes, accuracy: float
    ) -> tuple[list[DenseModel], Bools]:
        """Each step's model in its own free variables, and whether its derivatives converged."""
        limits, node_ohms = self.period.limits, self.network.node_ohms
        slopes, sound = self.flows.amps_slopes(at, self.va_slopes, self.amps_slopes[at], accuracy)
        self.amps_slopes[at] = slopes
        matrix, offset = self.period.cost.form("losses_kw")
        in_amps = ((matrix @ volts.T).T + offset).conj() @ node_ohms.T
        weight = self.problems[0].objective.terms[0].weight[0]
        gradients = weight * (slopes @ in_amps[:, :, None]).real[:, :, 0]

        direction, size = (part.T for part in limits.directions(volts.T))
        margins = (limits.mix @ size.T).T + limits.offset
        moves = slopes.reshape(-1, slopes.shape[2]) @ (limits.rows @ node_ohms.T).T
        growth = (moves.reshape(*slopes.shape[:2], -1) * direction.conj()[:, None]).real
        rows = (limits.mix @ growth.reshape(len(moves), -1).T).T.reshape(*slopes.shape[:2], -1)
        lower, upper, models = self.lower[at] - self.x[at], self.upper[at] - self.x[at], []
        for i, is_free in enumerate(self.is_free[at]):
            own = slice(None) if is_free.all() else is_free
            hessian, bounds = self.hessian[own][:, own], (lower[i, own], upper[i, own])
            models.append(DenseModel(hessian, gradients[i, own], margins[i], rows[i, own], *bounds))
        return models, sound

    def _step(self, k: int, model: DenseModel) -> DenseStep | None:
        """A step that meets the linearised limits if there is one, else the least violating."""
        last, price, step = self.last[k], ELASTIC_PRICE * self.cost_range, None
        if last is None or last.cuts is None:
            working = self._working if last is None else np.flatnonzero(last.multipliers)
            step = within_limits(model, working)
        if step is None:
            step = least_violating(model, price, last.cuts if last else None)
            if step is not None and step.margins.max() <= FEASIBLE:
                step = within_limits(model, self._working)
        if step is not None and step.cuts is None:
            self._working = np.flatnonzero(step.multipliers)
        self.last[k] = step
        return step

    def _has_converged(self, model: DenseModel, step: DenseStep, cost: float) -> bool:
        """The test of `TrustRegionSQP`: the limits are met if they can be, and little is left."""
        excess, elastic = model.margins.max(initial=0), step.cuts is not None
        if excess <= LIMITS_MET if elastic else excess > 10 * FEASIBLE:
            return False
        price = max(2 * step.multipliers.sum() / (1 + WORST_WEIGHT), 1e-3 * self.cost_range)
        if elastic:
            price = ELASTIC_PRICE * self.cost_range
        now = violation([model.margins])
        cost_change = step.dx @ (model.gradient + model.hessian @ step.dx / 2)
        expected = price * (now - violation([step.margins])) - cost_change
        size = max(abs(cost), 1e-3 * self.cost_range)
        enough = self.budget.tolerance * size + price * max(FEASIBLE, 1e-7 * now * elastic)
        return bool(abs(expected) <= enough)

    def _result(
        self, k: int, model: DenseModel, step: DenseStep, state: State, iterations: int
    ) -> SolverResult:
        problem, period, is_free = self.problems[k], self.period, self.is_free[k]
        # Copies, since a view would keep the arrays of all steps at this iteration in memory
        arrays = (state.volts.copy(), state.amps.copy(), state.device_kva.copy())
        state = State(*arrays, state.losses_kw, state.source_kva)
        kva = self._kva(np.array([k]), self.x[[k]])[0]
        found = problem.dispatch(kva), state, problem.value(state)
        details = {"iterations": iterations}
        if step.cuts is not None:
            return SolverResult("infeasible", MESSAGES["infeasible"], *found, details=details)

        least, limits, multipliers = LEAST_MULTIPLIER * self.cost_range, period.limits, []
        for row in np.flatnonzero((step.multipliers > least) & (abs(model.margins) < AT_BOUND)):
            kind = problem.limits.limit_sets[limits.limit_set[row]].kind
            value = step.multipliers[row] if limits.is_upper[row] else -step.multipliers[row]
            multipliers.append(Multiplier(kind, int(limits.member[row]), float(value)))
        units = UnitMultipliers.zeros(len(problem.controls))
        prices = step.bound_duals / period.scale[is_free]
        units.upper.flat[period.free[is_free]] = np.maximum(prices, 0)
        units.lower.flat[period.free[is_free]] = np.maximum(-prices, 0)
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
