"""The SQP step of `subproblem` for many small problems, given the gradient of every limit.

    minimise  ½dxᵀ·H·dx + gᵀ·dx   subject to   margins + dx·slopes ≤ 0,   lower ≤ dx ≤ upper

If the limits cannot be met, the step is *elastic*: it minimises the objective plus a price times
the violation. That is convex and piecewise linear, as the largest of many weighted sums of the
margins. Kelley's method adds these sums, the *cuts*, as they are needed. One more variable is the
change in the violation. The solver needs it to have some curvature, whose effect vanishes as the
steps converge.

The constraints that bind seldom change between iterations. So the optimality conditions are first
solved for all problems with those held, and only a problem that then fails them gets a QP solve.
"""

from typing import NamedTuple

import numpy as np

from dssopf.formulations.exact.dense_qp import ACCURACY, RIDGE, solve_dense
from dssopf.formulations.exact.subproblem import FEASIBLE, ROW_SCALE, WORST_WEIGHT
from dssopf.network.arrays import Bools, Floats, Ints

NEW_ROWS = 12
MOST_ROUNDS = 40
KEPT_ROWS = 64  # of the problems solved last, with which the next one starts
CUT_GAP = 1e-9  # of the violation, in pu
VIOLATION_UNIT = 10.0  # pu; a change this large would double the violation's price


class DenseModels(NamedTuple):
    """Each array has a row for each problem. A variable with equal bounds is not free."""

    gradient: Floats
    margins: Floats
    slopes: Floats  # by problem, variable and limit
    lower: Floats
    upper: Floats


def violations(margins: Floats) -> Floats:
    """`subproblem.violation` of each row."""
    excess = np.maximum(margins, 0)
    return excess.sum(axis=-1) + WORST_WEIGHT * excess.max(axis=-1)


class DenseSteps:
    """The latest step of each problem, and the constraints that bind it."""

    def __init__(self, count: int, hessian: Floats, limits: int, price: float) -> None:
        size, self.price = len(hessian), price
        self.hessian = np.zeros((size + 1, size + 1))  # the last variable is the violation's
        self.hessian[:size, :size], self.hessian[size, size] = hessian, price * VIOLATION_UNIT
        self.dx, self.bound_duals = np.zeros((2, count, size))  # a dual is > 0 at an upper bound
        self.margins, self.multipliers = np.zeros((2, count, limits))
        self.elastic, self._known = np.zeros((2, count), bool)
        # Each binding constraint is a row of weights on the limits: one limit, or a cut.
        self._weights = np.zeros((count, size + 1, limits), np.float32)
        self._recent_limits, self._recent_cuts = np.zeros(0, int), np.zeros((0, limits))

    def solve(self, at: Ints, models: DenseModels) -> Bools:
        """Find the steps of the problems `at`, and give whether each was found."""
        found = self._with_same_binding(at, models) if self._known[at].all() else at < 0
        for i in np.flatnonzero(~found):
            k, model = at[i], DenseModels(*(values[i] for values in models))
            found[i] = not self.elastic[k] and self._within_limits(k, model)
            if not found[i]:
                found[i] = self._least_violating(k, model)
                if found[i] and self.margins[k].max() <= FEASIBLE:
                    found[i] = self._within_limits(k, model)
        self._known[at] = found
        return found

    def _with_same_binding(self, at: Ints, models: DenseModels) -> Bools:
        gradient, margins, slopes, lower, upper = models
        elastic, size, fixed = self.elastic[at], gradient.shape[1], lower == upper
        most = max(self._weights[at].any(axis=2).sum(axis=1).max(), 1)
        weights = self._weights[at, :most].astype(float)
        used: Bools = weights.sum(axis=2) > 0
        side = np.where(fixed, 1, np.sign(self.bound_duals[at]))
        now = violations(margins) * elastic
        rows = np.dstack(
            [weights @ slopes.swapaxes(1, 2), -VIOLATION_UNIT * (used & elastic[:, None])]
        )
        linear = np.column_stack([gradient, self.price * VIOLATION_UNIT * elastic])

        # Stationarity in each free variable, a bound on each other, and the binding constraints
        held, bounds = np.nonzero(side), np.where(side > 0, upper, lower)
        matrix = np.zeros((len(at), size + 1 + most, size + 1 + most))
        matrix[:, : size + 1, : size + 1] = self.hessian
        matrix[:, : size + 1, size + 1 :], matrix[:, size + 1 :, : size + 1] = (
            rows.swapaxes(1, 2),
            rows,
        )
        matrix[:, size + 1 :, size + 1 :] = np.eye(most) * ~used[:, None]
        matrix[:, :size, :size] += RIDGE * self.hessian.diagonal()[:size].max() * np.eye(size)
        values = (weights @ margins[..., None])[..., 0]
        wanted = np.hstack([-linear, (now[:, None] - values) * used])
        matrix[held], wanted[held] = np.eye(size + 1 + most)[held[1]], bounds[held]
        singular = np.linalg.slogdet(matrix)[0] == 0
        matrix[singular] = np.eye(size + 1 + most)
        solved = np.linalg.solve(matrix, wanted[..., None])[..., 0]
        x, duals = solved[:, : size + 1], solved[:, size + 1 :]

        dx = x[:, :size]
        after = margins + (dx[:, None] @ slopes)[:, 0]
        pull = -(linear + x @ self.hessian + (duals[:, None] @ rows)[:, 0])[:, :size] * (side != 0)
        aim = np.where(elastic, now + VIOLATION_UNIT * x[:, size], 0)
        missed = abs((weights @ after[..., None])[..., 0] - aim[:, None]) * used
        least = (violations(after) <= aim + CUT_GAP) & (after.max(axis=1) > FEASIBLE)
        found = np.where(elastic, least, after.max(axis=1) <= FEASIBLE) & ~singular
        found &= (duals >= 0).all(axis=1) & (missed <= CUT_GAP).all(axis=1)
        found &= ((pull * side >= 0) | fixed).all(axis=1)
        found &= ((dx >= lower - ACCURACY) & (dx <= upper + ACCURACY)).all(axis=1)
        k = at[found]
        self.dx[k], self.margins[k], self.bound_duals[k] = dx[found], after[found], pull[found]
        self.multipliers[k] = (duals[found, None] @ weights[found])[:, 0]
        return found

    def _within_limits(self, k: int, model: DenseModels) -> bool:
        """Violated limits join the working set until there are none."""
        gradient, margins, slopes, lower, upper = model
        free, working = np.flatnonzero(lower < upper), self._recent_limits
        if self._known[k] and not self.elastic[k]:
            working = np.union1d(working, np.flatnonzero(self.multipliers[k]))
        hessian, slopes = self.hessian[free][:, free], slopes[free]
        for _ in range(MOST_ROUNDS):
            rows, most = ROW_SCALE * slopes[:, working].T, -ROW_SCALE * margins[working]
            found = solve_dense(hessian, gradient[free], rows, most, lower[free], upper[free])
            if found is None:
                return False
            after = margins + found.x @ slopes
            violated = np.flatnonzero(after > FEASIBLE)
            if not len(violated):
                binding = working[found.row_duals > 0]
                others = (i for i in self._recent_limits.tolist() if i not in binding)
                self._recent_limits = np.array([*binding, *others][:KEPT_ROWS], int)
                weights = binding[:, None] == np.arange(len(margins))
                duals = ROW_SCALE * found.row_duals[found.row_duals > 0]
                self.elastic[k] = False
                return self._keep(k, free, found.x, found.bound_duals, after, weights, duals)
            every = -(-len(violated) // NEW_ROWS)  # neighbours are alike
            working = np.append(working, violated[np.argsort(-after[violated])[::every]])
        return False

    def _least_violating(self, k: int, model: DenseModels) -> bool:
        margins, free = model.margins, np.flatnonzero(model.lower < model.upper)
        slopes, columns = model.slopes[free], np.append(free, -1)
        hessian, now = self.hessian[columns][:, columns], violations(margins)
        gradient = np.append(model.gradient[free], self.price * VIOLATION_UNIT)
        lower = np.append(model.lower[free], -now / VIOLATION_UNIT)
        upper = np.append(model.upper[free], 1.0)
        own = self._weights[k][self._weights[k].any(axis=1) & self.elastic[k]]
        cuts = np.vstack([own, self._recent_cuts, _cut(margins)])
        for _ in range(MOST_ROUNDS):
            rows = np.column_stack([cuts @ slopes.T, np.full(len(cuts), -VIOLATION_UNIT)])
            found = solve_dense(hessian, gradient, rows, now - cuts @ margins, lower, upper)
            if found is None:
                return False
            dx, binds = found.x[:-1], found.row_duals > 0
            after = margins + dx @ slopes
            if violations(after) <= max((cuts @ after).max(), 0) + CUT_GAP:
                recent = {cut.tobytes(): cut for cut in (*cuts[binds], *self._recent_cuts)}
                self._recent_cuts = np.reshape(list(recent.values())[:KEPT_ROWS], (-1, len(after)))
                self.elastic[k] = True
                duals = found.row_duals[binds]
                return self._keep(k, free, dx, found.bound_duals[:-1], after, cuts[binds], duals)
            cuts = np.vstack([cuts, _cut(after)])
        return False

    def _keep(
        self,
        k: int,
        free: Ints,
        dx: Floats,
        bound_duals: Floats,
        margins: Floats,
        weights: Floats,
        duals: Floats,
    ) -> bool:
        """Record a step. More binding constraints than variables mean that it is not accurate."""
        if len(weights) > len(self.hessian):
            return False
        self.dx[k] = self.bound_duals[k] = self._weights[k] = 0
        self.dx[k, free], self.bound_duals[k, free] = dx, bound_duals
        self.margins[k], self.multipliers[k] = margins, duals @ weights
        self._weights[k, : len(weights)] = weights
        return True


def _cut(margins: Floats) -> Floats:
    """The weights with which these margins add up to their violation."""
    weights = 1.0 * (margins > 0)
    weights[margins.argmax()] *= 1 + WORST_WEIGHT
    return weights
