"""Small programmes collected as triplets: conic for Clarabel, mixed-integer for HiGHS."""

import time
from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Floats, Ints

DENSE_FROM = 150  # variables in one dense block, from which the supernodal factorisation wins
MOST_NODES = 2000  # of a branch and bound: a count, unlike a clock, stops at the same place twice

Cone = Literal["at most", "equal", "circles"]
Triplets = list[tuple[Floats, Ints, Ints]]


class Solved(NamedTuple):
    x: Floats
    duals: Floats  # by row
    proven: bool = True  # the search was not cut short


class Program(ABC):
    """Minimise cᵀx subject to b − A·x lying in cones, block by block."""

    def __init__(self) -> None:
        self._costs: list[Floats] = []
        self._matrix: Triplets = []
        self._blocks: list[tuple[Floats, Cone]] = []
        self.rows = self.columns = 0

    def add_columns(self, cost: Floats) -> Ints:
        self._costs.append(cost)
        self.columns += len(cost)
        return np.arange(self.columns - len(cost), self.columns)

    def add_rows(self, bound: Floats, cone: Cone = "at most") -> Ints:
        """New rows A·x ≤ bound, or = bound, or in threes as circles. Returns their numbers."""
        self._blocks.append((bound, cone))
        self.rows += len(bound)
        return np.arange(self.rows - len(bound), self.rows)

    def put(self, rows: Ints, columns: Ints | int, values: Floats | float) -> None:
        """Entries of A; the three broadcast against each other."""
        zero = 0 * rows + 0 * columns
        self._matrix.append(
            ((values + zero).ravel(), (rows + zero).ravel(), (columns + zero).ravel())
        )

    def _arrays(self) -> tuple[Floats, sp.csc_matrix, Floats]:
        bounds = np.concatenate([bound for bound, _ in self._blocks])
        return np.concatenate(self._costs), _sparse(self._matrix, self.rows, self.columns), bounds

    @abstractmethod
    def solve(self) -> Solved | None:
        """None if the programme is infeasible, or too near that to solve."""


class Conic(Program):
    """With ½xᵀHx in the objective too."""

    def __init__(self) -> None:
        super().__init__()
        self._hessian: Triplets = []
        self._widest = 0

    def add_hessian(self, columns: Ints, block: Floats) -> None:
        row, column = np.nonzero(np.triu(block))
        self._hessian.append((block[row, column], columns[row], columns[column]))
        self._widest = max(self._widest, len(block))

    def solve(self) -> Solved | None:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "faer" if self._widest >= DENSE_FROM else "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        settings.tol_feas = 1e-9
        settings.max_iter = 80
        cones = []
        for bound, cone in self._blocks:
            if cone == "circles":
                cones += [clarabel.SecondOrderConeT(3)] * (len(bound) // 3)
            elif len(bound):
                cones.append(
                    (clarabel.ZeroConeT if cone == "equal" else clarabel.NonnegativeConeT)(
                        len(bound)
                    )
                )
        hessian = _sparse(self._hessian, self.columns, self.columns)
        answer = clarabel.DefaultSolver(hessian, *self._arrays(), cones, settings).solve()
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            return None
        return Solved(np.array(answer.x), np.array(answer.z))


class Mixed(Program):
    """Linear, with some columns whole numbers. It has no circles, and gives no duals."""

    def __init__(self, enough: float, deadline: float) -> None:
        """`enough` is the gap in the objective that need not be closed."""
        super().__init__()
        self._enough, self._deadline = enough, deadline
        self._bounded: list[tuple[Ints, Any, Any, Any]] = []

    def bound(self, columns: Ints, lower: Any, upper: Any, whole: Any = True) -> None:
        self._bounded.append((columns, lower, upper, whole))

    def solve(self) -> Solved | None:
        import highspy

        cost, matrix, upper = self._arrays()
        lower = np.concatenate([b if cone == "equal" else b - np.inf for b, cone in self._blocks])
        low, high, whole = cost - np.inf, cost + np.inf, np.zeros(self.columns, np.int32)
        for columns, *values in self._bounded:
            low[columns], high[columns], whole[columns] = values
        solver = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "mip_rel_gap": 1e-2,  # the objective is the change from the best setting so far
            "mip_abs_gap": float(self._enough),
            "mip_max_nodes": MOST_NODES,
            # With a few dozen integers, plain branching is several times faster than these.
            "mip_allow_restart": False,
            "mip_heuristic_run_rins": False,
            "mip_heuristic_run_rens": False,
            "mip_heuristic_run_root_reduced_cost": False,
            "mip_heuristic_run_feasibility_jump": False,
            "mip_pscost_minreliable": 2,
            "time_limit": max(self._deadline - time.perf_counter(), 1e-3),
        }.items():
            solver.setOptionValue(option, value)
        by_column, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        sizes = self.columns, self.rows, matrix.nnz
        solver.passModel(
            *sizes,
            by_column,
            minimise,
            0.0,
            cost,
            low,
            high,
            lower,
            upper,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            whole,
        )
        solver.run()
        solution = solver.getSolution()
        if (
            solver.getInfo().primal_solution_status
            != highspy.SolutionStatus.kSolutionStatusFeasible
        ):
            return None
        proven = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return Solved(np.array(solution.col_value), np.zeros(self.rows), proven)


def _sparse(triplets: Triplets, rows: int, columns: int) -> sp.csc_matrix:
    values, row, column = map(np.concatenate, zip(*triplets, strict=True))
    return sp.csc_matrix((values, (row, column)), shape=(rows, columns), dtype=float)
