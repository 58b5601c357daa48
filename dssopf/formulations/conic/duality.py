"""A bound on a conic programme that holds however inaccurate the solver is.

For min c·x with b − A·x in the cone K, any z in the dual cone gives

    c·x ≥ −b·z + (c + Aᵀz)·x ≥ −b·z − |c + Aᵀz|·|x|

So the solver's z is projected onto the cone, and its residual is multiplied by a bound on |x|.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from dssopf.network.arrays import Floats


def proven_minimum(program: Any, most: Mapping[int, Floats], settings: dict[str, Any]) -> float:
    """A lower bound on the linear objective where |x| ≤ `most`, which is keyed by variable id.

    Where there is no such x, the value may be inf. The variables take the solver's values, if any.
    """
    data, chain, inverse = program.get_problem_data(
        cp.CLARABEL, solver_opts=settings, canon_backend=cp.SCIPY_CANON_BACKEND
    )
    raw = chain.solve_via_data(program, data, solver_opts=settings)
    with suppress(cp.error.SolverError), warnings.catch_warnings(action="ignore"):
        program.unpack_results(raw, chain, inverse)
    z, reach = _in_cone(np.nan_to_num(raw.z), data["dims"]), np.full(len(data["c"]), np.inf)
    for key, column in data[cp.settings.PARAM_PROB].var_id_to_col.items():
        reach[column : column + most[key].size] = most[key].ravel("F")
    pull, value = data["A"].T @ z, -data["b"] @ z
    rounding = 1e-13 * (abs(data["b"]) @ abs(z) + (abs(data["A"]).T @ abs(z)) @ reach)
    if value - abs(pull) @ reach - rounding > 0:  # so even the objective 0 would be above 0
        return np.inf
    offset = inverse[-1][cp.settings.OFFSET]
    return float(offset + value - abs(data["c"] + pull) @ reach - rounding)


def _in_cone(z: Floats, dims: Any) -> Floats:
    """Clarabel's order: free, non-negative, second-order, then scaled upper triangles by column."""
    z, at = z.copy(), dims.zero + dims.nonneg
    z[dims.zero : at] = np.maximum(z[dims.zero : at], 0)
    for size in dims.soc:
        z[at] = max(z[at], np.linalg.norm(z[at + 1 : at + size]))
        at += size
    for size in dims.psd:
        row, column = np.tril_indices(size)
        part, matrix = z[at : at + len(row)], np.zeros((size, size))
        matrix[row, column] = part / np.where(row == column, 1, np.sqrt(2))
        values = np.linalg.eigvalsh(matrix)
        part[row == column] += max(1e-14 * values[-1] - values[0], 0)
        at += len(row)
    assert at == len(z), "the programme has another kind of cone"
    return z
