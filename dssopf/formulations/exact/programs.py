"""A builder of small optimisation problems in triplet form, and its conic solver, Clarabel."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Floats, Ints

DENSE_FROM = 150  # variables in one dense block, from which the supernodal factorisation wins

Cone = Literal["at most", "equal", "circles"]
Triplets = list[tuple[Floats, Ints, Ints]]


class ProgramSolution(NamedTuple):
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
        """Add rows A·x ≤ bound, = bound, or in threes as second-order cones. Give their indices."""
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
    def solve(self) -> ProgramSolution | None:
        """None if the programme is infeasible, or too near that to solve."""


class Conic(Program):
    """A conic programme, whose objective may also have a term ½xᵀHx."""

    def __init__(self) -> None:
        super().__init__()
        self._hessian: Triplets = []
        self._widest = 0

    def add_hessian(self, columns: Ints, block: Floats) -> None:
        row, column = np.nonzero(np.triu(block))
        self._hessian.append((block[row, column], columns[row], columns[column]))
        self._widest = max(self._widest, len(block))

    def solve(self) -> ProgramSolution | None:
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
        return ProgramSolution(np.array(answer.x), np.array(answer.z))


def _sparse(triplets: Triplets, rows: int, columns: int) -> sp.csc_matrix:
    values, row, column = map(np.concatenate, zip(*triplets, strict=True))
    return sp.csc_matrix((values, (row, column)), shape=(rows, columns), dtype=float)
