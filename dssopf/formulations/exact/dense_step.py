"""One SQP step of a small problem, given the gradient of every limit. See `subproblem`."""

from typing import NamedTuple

import numpy as np

from dssopf.formulations.exact.dense_qp import solve_dense
from dssopf.formulations.exact.subproblem import FEASIBLE, ROW_SCALE, WORST_WEIGHT
from dssopf.network.arrays import Floats, Ints

NEW_ROWS = 12
MOST_ROUNDS = 40
CUT_GAP = 1e-9  # of the violation, in pu
SHIFT_PU = 10.0  # a change in the violation that would double its price; see `least_violating`


class DenseModel(NamedTuple):
    """Minimise ½dxᵀ·H·dx + gᵀ·dx, with margins + dx·slopes ≤ 0 and lower ≤ dx ≤ upper."""

    hessian: Floats
    gradient: Floats
    margins: Floats
    slopes: Floats  # by variable and limit
    lower: Floats
    upper: Floats


class DenseStep(NamedTuple):
    dx: Floats
    margins: Floats  # as predicted
    multipliers: Floats  # of every limit
    bound_duals: Floats  # positive at an upper bound, negative at a lower one
    cuts: Floats | None = None  # if the limits cannot be met, those that bind


def within_limits(model: DenseModel, working: Ints) -> DenseStep | None:
    """The step that meets the limits, or None. Violated limits are added to `working`."""
    hessian, gradient, margins, slopes, lower, upper = model
    for _ in range(MOST_ROUNDS):
        rows, most = ROW_SCALE * slopes[:, working].T, -ROW_SCALE * margins[working]
        found = solve_dense(hessian, gradient, rows, most, lower, upper)
        if found is None:
            return None
        after = margins + found.x @ slopes
        violated = np.flatnonzero(after > FEASIBLE)
        if not len(violated):
            multipliers = np.zeros(len(margins))
            multipliers[working] = ROW_SCALE * found.row_duals
            return DenseStep(found.x, after, multipliers, found.bound_duals)
        every = -(-len(violated) // NEW_ROWS)  # neighbours are alike
        working = np.append(working, violated[np.argsort(-after[violated])[::every]])
    return None


def least_violating(model: DenseModel, price: float, cuts: Floats | None) -> DenseStep | None:
    """The step that minimises the objective plus `price` times the violation, or None.

    The violation is convex and piecewise linear: the largest of many weighted sums of the margins.
    Kelley's cutting planes add those sums, the `cuts`, as they are needed. One more variable is
    the change in the violation. The solver needs it to have some curvature, whose effect vanishes
    as the steps converge.
    """
    margins, slopes, size = model.margins, model.slopes, len(model.gradient)
    hessian = np.zeros((size + 1, size + 1))
    hessian[:size, :size], hessian[size, size] = model.hessian, price * SHIFT_PU
    gradient, cut = np.append(model.gradient, price * SHIFT_PU), _weights(margins)
    now = cut @ margins
    lower, upper = np.append(model.lower, -now / SHIFT_PU), np.append(model.upper, 1.0)
    cuts = cut[None] if cuts is None else np.vstack([cuts, cut])
    for _ in range(MOST_ROUNDS):
        rows = np.column_stack([cuts @ slopes.T, np.full(len(cuts), -SHIFT_PU)])
        found = solve_dense(hessian, gradient, rows, now - cuts @ margins, lower, upper)
        if found is None:
            return None
        after = margins + found.x[:size] @ slopes
        cut = _weights(after)
        if cut @ after <= max((cuts @ after).max(), 0) + CUT_GAP:
            duals = found.row_duals
            return DenseStep(
                found.x[:size], after, duals @ cuts, found.bound_duals[:size], cuts[duals > 0]
            )
        cuts = np.vstack([cuts, cut])
    return None


def _weights(margins: Floats) -> Floats:
    """The weights with which these margins add up to their violation."""
    weights, worst = 1.0 * (margins > 0), margins.argmax()
    weights[worst] *= 1 + WORST_WEIGHT
    return weights
