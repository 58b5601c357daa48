"""Call a solver through CVXPY, and put its status in dssopf's words."""

import math
import warnings
from typing import Any, NamedTuple

import cvxpy as cp

from dssopf.errors import InputError, suggest
from dssopf.formulations.base import Status

TIME_LIMIT_KEYS = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "SCS": "time_limit_secs",
    "GUROBI": "TimeLimit",
}
GAP_CLOSED = 1e-6
GAP_NOISE = 2e-7  # in the scaled objective
HIGHS_FEASIBLE = 2


class Outcome(NamedTuple):
    status: Status | None  # None if the solver failed
    solved: bool  # the variables hold values
    message: str


def run_solver(program: Any, solver: str, seconds: float, settings: dict[str, Any]) -> Outcome:
    name, installed = solver.upper(), cp.installed_solvers
    if name not in ("CLARABEL", "HIGHS") and name not in installed():
        hint = suggest(solver, [known.lower() for known in installed()])
        raise InputError(
            "unknown_solver",
            f"solver '{solver}' is not installed{hint}; installed: {', '.join(installed())}",
        )
    if math.isfinite(seconds):
        if name not in TIME_LIMIT_KEYS:
            raise InputError("bad_setting", f"dssopf cannot give {name} a time_limit")
        settings = settings | {TIME_LIMIT_KEYS[name]: max(seconds, 1e-3)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # inaccuracy is judged by residuals and the replay
            data, chain, inverse = program.get_problem_data(name, solver_opts=settings)
    except cp.error.DCPError as fault:
        raise InputError(
            "not_convex", f"a constraint is not convex: {str(fault).splitlines()[-1]}"
        ) from None
    except cp.error.SolverError:
        raise InputError(
            "wrong_solver", f"{name} cannot solve this formulation's programme"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = chain.solve_via_data(program, data, solver_opts=settings)
            program.unpack_results(raw, chain, inverse)
    except cp.error.SolverError as fault:
        return Outcome(None, False, str(fault).split(".")[0])
    return _outcome(program, name, raw)


def _outcome(program: Any, name: str, raw: Any) -> Outcome:
    own = raw.get("model_status") if isinstance(raw, dict) else getattr(raw, "status", None)
    message = f"{name}: {own or program.status}"
    if "infeasible" in program.status:
        return Outcome("infeasible", False, message)
    solved = program.value is not None and math.isfinite(program.value)
    if program.status == cp.USER_LIMIT:
        if name == "HIGHS":  # it hands over whatever point it was at
            solved &= program.solver_stats.extra_stats.primal_solution_status == HIGHS_FEASIBLE
        return Outcome(
            "iteration_limit" if "iter" in message.lower() else "time_limit", solved, message
        )
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Outcome(None, False, message)
    if name != "HIGHS" or not program.is_mixed_integer():
        return Outcome("optimal", solved, message)
    info = program.solver_stats.extra_stats
    # Near an objective of zero, the solver's own tolerance is a large relative gap.
    apart = info.objective_function_value - info.mip_dual_bound > GAP_NOISE
    return Outcome(
        "gap_limit" if apart and info.mip_gap > GAP_CLOSED else "optimal", solved, message
    )
