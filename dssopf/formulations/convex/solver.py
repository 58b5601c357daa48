"""Call a solver through CVXPY, and translate its status into dssopf's."""

import math
import time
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
# How each solver says that a limit stopped it. CVXPY gives all limits one status, and takes
# SCS's last iterate for an inaccurate optimum, or for an inaccurate proof that there is none.
STOPPED: dict[str, Status] = {
    "MaxTime": "time_limit",  # Clarabel
    "MaxIterations": "iteration_limit",
    "kTimeLimit": "time_limit",  # HiGHS
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "iteration_limit",  # also its limit on nodes
    "reached time_limit_secs": "time_limit",  # SCS
    "reached max_iters": "iteration_limit",
    "run time limit reached": "time_limit",  # OSQP
    "maximum iterations reached": "iteration_limit",
}
INTERRUPTED = "interrupted"  # SCS and OSQP catch Ctrl-C, and return this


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
    deadline = time.perf_counter() + seconds
    if math.isfinite(seconds):
        if name not in TIME_LIMIT_KEYS:
            raise InputError("bad_setting", f"dssopf cannot give {name} a time_limit")
        settings = settings | {TIME_LIMIT_KEYS[name]: max(seconds, 1e-3)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # residuals and the replay measure the accuracy
            data, chain, inverse = program.get_problem_data(name, solver_opts=settings)
    except cp.error.DCPError as fault:
        raise InputError(
            "not_convex", f"a constraint is not convex: {str(fault).splitlines()[-1]}"
        ) from None
    except cp.error.SolverError:
        raise InputError(
            "wrong_solver", f"{name} cannot solve this formulation's programme"
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            raw = chain.solve_via_data(program, data, solver_opts=settings)
        except cp.error.SolverError as fault:
            return Outcome(None, False, str(fault).split(".")[0])
        own = _own_status(raw)
        if own == INTERRUPTED:
            raise KeyboardInterrupt
        try:
            program.unpack_results(raw, chain, inverse)
        except (cp.error.SolverError, ValueError):  # the latter for a status that CVXPY lacks
            return Outcome(_stopped(own), False, f"{name}: {own or 'failed'}")
    return _outcome(program, name, own, late=time.perf_counter() >= deadline)


def _own_status(raw: Any) -> str:
    """The status in the solver's own words, where dssopf knows its results."""
    if isinstance(raw, dict):
        info = raw.get("info")
        own = raw.get("model_status") or (info.get("status") if isinstance(info, dict) else None)
    else:
        own = getattr(getattr(raw, "info", raw), "status", None)
    return str(own or "")


def _stopped(own: str) -> Status | None:
    return next((status for words, status in STOPPED.items() if words in own), None)


def _outcome(program: Any, name: str, own: str, late: bool) -> Outcome:
    """`late` says that time ran out, which tells a time limit from an iteration limit."""
    message, stopped = f"{name}: {own or program.status}", _stopped(own)
    if program.status == cp.USER_LIMIT or (late and program.status in cp.settings.INACCURATE):
        stopped = stopped or ("time_limit" if late else "iteration_limit")
    solved = program.value is not None and math.isfinite(program.value)
    if stopped:
        if solved and name == "HIGHS":  # HiGHS returns its last point, feasible or not
            solved = program.solver_stats.extra_stats.primal_solution_status == HIGHS_FEASIBLE
        return Outcome(stopped, solved, message)
    if "infeasible" in program.status:
        return Outcome("infeasible", False, message)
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
