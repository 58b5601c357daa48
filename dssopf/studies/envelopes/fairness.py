"""Share out grants g, between bounds, under linear cuts A·g ≤ b with A ≥ 0."""

import clarabel
import numpy as np
import scipy.sparse as sp

from dssopf.errors import SolverError
from dssopf.network.arrays import Floats

LEAST_GRANT_KW = 1e-6  # added under the logarithm, for a customer that can be granted nothing


def equal(matrix: Floats, bound: Floats, least: Floats, most: Floats) -> Floats:
    """The same grant for all, as large as can be, but for those whose least is larger."""
    low, high = 0.0, float(most.max())
    for _ in range(60):
        middle = (low + high) / 2
        holds = (matrix @ np.clip(middle, least, most) <= bound).all()
        low, high = (middle, high) if holds else (low, middle)
    return np.clip(low, least, most)


def total(matrix: Floats, bound: Floats, least: Floats, most: Floats) -> Floats:
    """The largest sum of grants."""
    rows, right = _inequalities(matrix, bound, least, most)
    cones = [clarabel.NonnegativeConeT(len(right))]
    return np.clip(_minimise(-np.ones(len(least)), rows, right, cones), least, most)


def proportional(matrix: Floats, bound: Floats, least: Floats, most: Floats) -> Floats:
    """The largest sum of the grants' logarithms, with (t, 1, g) in the exponential cone."""
    count, every = len(least), np.arange(len(least))
    rows, right = _inequalities(matrix, bound, least, most)
    places = np.append(3 * every, 3 * every + 2), np.append(count + every, every)
    logarithms = sp.csc_array((-np.ones(2 * count), places), shape=(3 * count, 2 * count))
    cones = [clarabel.NonnegativeConeT(len(right)), *[clarabel.ExponentialConeT()] * count]
    rows = sp.vstack([sp.hstack([rows, sp.csc_array(rows.shape)]), logarithms])
    right = np.append(right, np.tile([0, 1, LEAST_GRANT_KW], count))
    found = _minimise(np.repeat([0.0, -1.0], count), rows, right, cones)
    return np.clip(found[:count], least, most)


RULES = {"equal": equal, "total": total, "proportional": proportional}


def _inequalities(
    matrix: Floats, bound: Floats, least: Floats, most: Floats
) -> tuple[sp.csc_array, Floats]:
    """The cuts that can bind, each scaled to a largest entry of 1, and the bounds."""
    bound = np.maximum(bound, matrix @ least)
    kept = matrix @ most > bound
    scale, identity = matrix[kept].max(axis=1), sp.eye_array(len(least))
    rows = sp.vstack([sp.csc_array(matrix[kept] / scale[:, None]), identity, -identity])
    return rows, np.concatenate([bound[kept] / scale, most, -least])


def _minimise(cost: Floats, rows: sp.csc_array, right: Floats, cones: list[object]) -> Floats:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    hessian = sp.csc_matrix((len(cost), len(cost)))
    answer = clarabel.DefaultSolver(
        hessian, cost, sp.csc_matrix(rows), right, cones, settings
    ).solve()
    # An answer that is nearly right will do, since the exact power flow checks it.
    if "Infeasible" in str(answer.status) or not np.isfinite(answer.x).all():
        raise SolverError("solver_failed", f"Clarabel ended with {answer.status} on the envelopes")
    return np.array(answer.x)
