"""Mixed-integer programmes, for HiGHS."""

import time
from typing import Any

import numpy as np

from dssopf.formulations.exact.programs import Program, ProgramSolution
from dssopf.network.arrays import Floats, Ints

OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-2,  # the objective is the change from the best setting so far
    "mip_max_nodes": 2000,  # a count, unlike a clock, stops at the same place twice
    # With a few dozen integers, plain branching is several times faster than these.
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 2,
}


class Mixed(Program):
    """A mixed-integer linear programme. It takes no cones, and gives no duals."""

    def __init__(self, enough: float, deadline: float, dive: bool) -> None:
        """`enough` is the gap that need not be closed. A `dive` follows one branch of the tree."""
        super().__init__()
        self._enough, self._deadline, self._dives = enough, deadline, dive
        self._bounded: list[tuple[Ints, Any, Any, Any]] = []

    def bound(self, columns: Ints, lower: Any, upper: Any, whole: Any = True) -> None:
        self._bounded.append((columns, lower, upper, whole))

    def solve(self) -> ProgramSolution | None:
        import highspy

        cost, matrix, upper = self._arrays()
        lower = np.concatenate([b if cone == "equal" else b - np.inf for b, cone in self._blocks])
        low, high, whole = cost - np.inf, cost + np.inf, np.zeros(self.columns, np.int32)
        for columns, *values in self._bounded:
            low[columns], high[columns], whole[columns] = values
        solver, left_s = highspy.Highs(), max(self._deadline - time.perf_counter(), 1e-3)
        for option in (OPTIONS | {"mip_abs_gap": self._enough + 0.0, "time_limit": left_s}).items():
            solver.setOptionValue(*option)
        layout = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
        arrays = cost, low, high, lower, upper, matrix.indptr, matrix.indices, matrix.data
        sizes = self.columns, self.rows, matrix.nnz
        solver.passModel(*sizes, *layout, *arrays, whole * (not self._dives))
        x = _run(solver)
        if x is None:
            return None
        proven = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if self._dives:
            bound, x = cost @ x, _dive(solver, x, np.flatnonzero(whole), low, high)
            proven = x is not None and cost @ x - bound <= self._enough
        return None if x is None else ProgramSolution(x, np.zeros(self.rows), bool(proven))


def _run(solver: Any) -> Floats | None:
    solver.run()
    feasible = solver.getInfo().primal_solution_status == 2
    return np.array(solver.getSolution().col_value) if feasible else None


def _dive(solver: Any, x: Floats, whole: Ints, low: Floats, high: Floats) -> Floats | None:
    """A diving heuristic: fix the most nearly integer values, and solve again for the rest."""

    def fixing(columns: Ints, values: Floats) -> Floats | None:
        solver.changeColsBounds(len(columns), columns, values, values)
        found = _run(solver)
        if found is None:
            solver.changeColsBounds(len(columns), columns, low[columns], high[columns])
        return found

    while True:
        distance = abs(x[whole] - x[whole].round())
        nearest = whole[np.argsort(distance)][(distance < 1e-6).sum() :].astype(np.int32)
        if not len(nearest):
            return x
        count, found = -(-len(nearest) // 4), None
        while count and found is None:
            found, count = fixing(nearest[:count], x[nearest[:count]].round()), count // 2
        if found is None:
            first = x[nearest[:1]]
            found = fixing(nearest[:1], first.round() + np.sign(first - first.round()))
        if found is None:
            return None
        x = found
