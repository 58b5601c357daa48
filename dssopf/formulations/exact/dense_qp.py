"""Strictly convex quadratic programmes with bounds and a few dense rows, by active sets.

With H = L·Lᵀ, such a programme is one of least distance, which non-negative least squares solves
(Lawson and Hanson, Solving Least Squares Problems, 1974, chapter 23). That takes a fraction of an
interior-point method's time. Whatever it does not solve to full accuracy is left to Clarabel.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from dssopf.network.arrays import Floats

BOUNDS_AS_ROWS = 60  # with more variables, the active bounds are guessed, then corrected
MOST_GUESSES = 25
ACCURACY = 1e-8
RIDGE = 1e-10  # of the largest curvature: two units at one bus make H singular


class Optimum(NamedTuple):
    x: Floats
    row_duals: Floats
    bound_duals: Floats  # positive at an upper bound, negative at a lower one


def solve_dense(
    hessian: Floats, gradient: Floats, rows: Floats, most: Floats, lower: Floats, upper: Floats
) -> Optimum | None:
    """Minimise ½xᵀHx + gᵀx subject to rows·x ≤ most and lower ≤ x ≤ upper. None if it cannot."""
    size, identity = len(gradient), np.eye(len(gradient))
    hessian = hessian + RIDGE * hessian.diagonal().max() * identity
    if size <= BOUNDS_AS_ROWS:
        every = np.vstack([rows, identity, -identity])
        found = _least_distance(hessian, gradient, every, np.concatenate([most, upper, -lower]))
        if found is None:
            return None
        x, duals = found
        return Optimum(x, duals[: len(most)], duals[-2 * size : -size] - duals[-size:])

    # A primal-dual active set method over the bounds, from those that hold at x = 0
    side = np.select([upper < ACCURACY, lower > -ACCURACY], [1, -1])
    for _ in range(MOST_GUESSES):
        x, free = np.select([side > 0, side < 0], [upper, lower]), side == 0
        found = free.any() and _least_distance(
            hessian[np.ix_(free, free)],
            (gradient + hessian @ x)[free],
            rows[:, free],
            most - rows @ x,
        )
        if not found:
            return None
        x[free], duals = found
        pull = -(gradient + hessian @ x + duals @ rows) * ~free
        guess = np.select(
            [x > upper + ACCURACY, x < lower - ACCURACY, pull * side > 0], [1, -1, side]
        )
        if np.array_equal(guess, side):
            return Optimum(x, duals, pull)
        side = guess
    return None


def _least_distance(
    hessian: Floats, gradient: Floats, rows: Floats, most: Floats
) -> tuple[Floats, Floats] | None:
    """The optimum under rows·x ≤ most alone, and the rows' duals."""
    factor, failed = lapack.dpotrf(hessian, lower=True)
    if failed:
        return None
    solved = lapack.dtrtrs(factor, np.vstack([rows, gradient]).T, lower=True)[0]
    normals, pushed = solved[:, :-1], solved[:, -1]
    lengths = np.linalg.norm(normals, axis=0) + 1e-300
    excess = -(pushed @ normals + most) / lengths  # of the unconstrained optimum
    duals = np.zeros(len(most))
    if excess.max(initial=0) > 0:
        scale = excess.max()
        weights = _nonnegative_fit(np.vstack([normals / lengths, excess / scale]))
        left = 1 - weights @ excess / scale
        if not left > 1e-9:  # infeasible, or nearly so
            return None
        duals = weights * scale / (left * lengths)
    x = -lapack.dtrtrs(factor, pushed + normals @ duals, lower=True, trans=1)[0]
    slack = most - rows @ x
    return (x, duals) if (np.where(duals > 0, abs(slack), -slack) <= ACCURACY).all() else None


def _nonnegative_fit(columns: Floats) -> Floats:
    """The weights, none negative, with which the columns come nearest to the last unit vector."""
    try:
        return nnls(columns, np.arange(len(columns)) == len(columns) - 1)[0]
    except RuntimeError:  # its iteration limit; the caller's check then fails
        return np.zeros(columns.shape[1])
