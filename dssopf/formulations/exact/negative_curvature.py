"""Escape a local optimum at a vertex by following directions of negative curvature.

This applies to objectives that are linear in the setpoints. Voltage is concave in injected power,
so it can pay to curtail a few units fully in place of others. The SQP removes that negative
curvature from its Hessian, and so stops at the first vertex that it meets.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.exact.continuous import solve_continuous
from dssopf.formulations.exact.single_period import QuadraticModel
from dssopf.formulations.exact.subproblem import Subproblem
from dssopf.formulations.exact.trust_region import WHOLE_RANGE, TrustRegionSQP
from dssopf.network.arrays import Floats

MOST_SETPOINTS = 200
DIRECTIONS, ROUNDS, MOVES = 2, 4, 3
LEAST_GAIN = 10  # the least gain worth a trial, in multiples of the tolerance


def escape_vertex(answer: SolverResult, sqp: TrustRegionSQP) -> SolverResult:
    """Move to another vertex while the quadratic model predicts a gain and the SQP confirms it."""
    problem, budget = sqp.periods[0].problem, sqp.budget
    with contextlib.suppress(SolverError):
        for _ in range(MOVES):
            period, point = sqp.periods[0], sqp.points[0]
            least_gain = LEAST_GAIN * budget.tolerance * sqp.size()
            if len(point.x) > MOST_SETPOINTS or period.pinned is not None or not answer.binding:
                break
            dx = _far_step(sqp, least_gain)
            if dx is None:
                break
            start = replace(
                answer, dispatch=problem.dispatch(period.kva(point.x + dx)), warm_start=None
            )
            (other,), sqp = solve_continuous([problem], budget, None, [start])
            if other.status != "optimal" or other.objective > answer.objective - least_gain:
                break
            answer = other
    return answer


def _far_step(sqp: TrustRegionSQP, least_gain: float) -> Floats | None:
    """The convex-concave procedure on the true Hessian, started far along negative curvature."""
    if sqp.points[0].margins.max(initial=-1) < -1e-5:
        return None
    model = QuadraticModel(sqp.periods[0], sqp.points[0])
    hessian = model.true_hessian(sqp.multipliers[0])
    directions = _concave_directions(model, hessian, sqp.multipliers[0], least_gain)
    values, vectors = np.linalg.eigh(hessian)
    concave = (vectors * np.minimum(values, 0)) @ vectors.T
    subproblem = Subproblem(
        [model], [hessian - concave], list(sqp.working), None, sqp.y, sqp.cost_range
    )
    best, found = -least_gain, None
    for direction in (*directions, *-directions):
        dx, last = direction / abs(direction).max() * WHOLE_RANGE, np.inf
        for _ in range(ROUNDS):
            model.tilt = concave @ dx
            step = subproblem.solve(WHOLE_RANGE, False)
            dx = step.dx[0]
            change = model.gradient @ dx + dx @ hessian @ dx / 2
            if step.elastic or change > last - least_gain or abs(dx @ concave @ dx) < least_gain:
                break
            last = change
            if change < best:
                best, found = change, dx
    return found


def _concave_directions(
    model: QuadraticModel, hessian: Floats, multipliers: Floats, least_gain: float
) -> Floats:
    """The directions of most negative curvature along the binding limits, in low-cost setpoints."""
    active = np.flatnonzero(multipliers)
    rows, width = model.rows(active), model.period.upper - model.period.lower
    price = abs(model.gradient + multipliers[active] @ rows)
    loose = np.arange(len(price))
    while True:
        along = null_space(rows[:, loose]) if len(loose) and len(rows) else np.eye(len(loose))
        values, vectors = np.linalg.eigh(along.T @ hessian[np.ix_(loose, loose)] @ along)
        vectors = along @ vectors
        concave = (vectors * np.minimum(values, 0)) @ vectors.T
        cheap = price[loose] <= abs(concave) @ width[loose] / 2 + least_gain
        if cheap.all():
            break
        loose = loose[cheap]
    steep = np.flatnonzero(-values * (width[loose] ** 2).sum() / 2 > least_gain)[:DIRECTIONS]
    directions = np.zeros((len(steep), len(price)))
    directions[:, loose] = vectors[:, steep].T
    return directions
