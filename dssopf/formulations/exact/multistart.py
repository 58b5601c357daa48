"""Multistart, for problems whose voltage limits let loads fall below their vminpu.

Below vminpu a load turns from a constant power into an impedance. Lowering the voltage then reduces
the cost, whereas above vminpu it raises it. A local method cannot see past that breakpoint.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.exact.breakpoints import pieces_within_limits
from dssopf.formulations.exact.continuous import solve_across_jumps, solve_continuous
from dssopf.formulations.exact.integers import Neighbourhood
from dssopf.formulations.exact.negative_curvature import escape_vertex
from dssopf.formulations.exact.single_period import Period
from dssopf.formulations.exact.trust_region import Budget, TrustRegionSQP
from dssopf.network.arrays import Complexes, Ints
from dssopf.problem.objectives import Term
from dssopf.problem.problem import Problem

LOW_VOLTAGE_STEPS = 3
SLACK_PU = 1e-3  # for the linear model's error


def has_breakpoint(period: Period, volts: Complexes) -> bool:
    """Whether some load model has a kink or a jump well inside the voltage limits."""
    device_phases = period.equations.device_phases
    lowest, highest = pieces_within_limits(period, volts)
    piece = np.arange(device_phases.load_models.edges_pu.shape[1])
    crossed = (lowest[:, None] <= piece) & (piece < highest[:, None])
    differs = np.diff(device_phases.load_models.polynomial_va, axis=1).any(axis=2)
    is_load = period.equations.grid.devices.kind[device_phases.device] == "load"
    return bool((crossed & differs)[is_load].any())


def solve_multistart(problem: Problem, budget: Budget, start: SolverResult | None) -> SolverResult:
    """Find a local optimum, then try other starts if the objective is known to have several."""
    (first,), sqp = solve_across_jumps([problem], budget, None, [start])
    if first.status != "optimal" or not len(sqp.points[0].x):
        return first
    outputs = ("kw", "uncontrolled_kw")
    if all(term.quantity in outputs and term.target is None for term in problem.objective.terms):
        return escape_vertex(first, sqp)
    return _from_low_voltage(first, sqp)


def _from_low_voltage(first: SolverResult, sqp: TrustRegionSQP) -> SolverResult:
    """If the source's power has a cost, also solve from low voltages, and keep the better."""
    period, point, budget = sqp.periods[0], sqp.points[0], sqp.budget
    problem, terms = period.problem, period.problem.objective.terms
    price = sum(t.weight.sum() for t in terms if t.quantity == "source_kw" and t.target is None)
    if price <= 0 or not has_breakpoint(period, point.flow.volts):
        return first
    # The starting point assumes that all demand falls with the square of the voltage.
    demand_kw = -first.state.device_kva.real[problem.grid.devices.kind == "load"].sum()
    count = len(problem.limits.voltage)
    lowering = Term("voltage_sq", np.full(count, price * demand_kw / count))
    objective = replace(problem.objective, name="scout", terms=(*terms, lowering))
    brief = replace(budget, iterations=LOW_VOLTAGE_STEPS)
    with contextlib.suppress(SolverError):
        (low,), low_sqp = solve_continuous(
            [replace(problem, objective=objective)], brief, None, [first]
        )
        if not np.array_equal(period.pieces(low_sqp.points[0]), period.pieces(point)):
            (second,), _ = solve_continuous([problem], budget, None, [low])
            least_gain = budget.tolerance * abs(first.objective)
            if second.status == "optimal" and second.objective < first.objective - least_gain:
                return second
    return first


def walk(model: Neighbourhood, centre: Ints, radius: int, count: int) -> Iterator[Ints]:
    """A random walk over tap and capacitor settings that are feasible in the linear model.

    It moves one tap or bank at a time, often as far as the limits allow. The seed is fixed.
    """
    random, switches = np.random.default_rng(0), model.integers.switches
    lower = np.maximum(model.integers.lower, centre - radius)
    upper = np.minimum(model.integers.upper, centre + radius)
    z, margins = centre.copy(), model.point.margins + (centre - model.z) @ model.columns
    most = np.maximum(margins, SLACK_PU)
    for _ in range(count):
        for i in random.permutation(switches):
            moves = np.arange(lower[i], upper[i] + 1) - z[i]
            moves = moves[(margins + np.outer(moves, model.columns[i]) <= most + 1e-9).all(axis=1)]
            move = random.choice(moves[[0, -1]] if random.random() < 0.5 else moves)
            z[i] += move
            margins = margins + move * model.columns[i]
        yield z.copy()
