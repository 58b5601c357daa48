"""A small convex programme, collected as triplets and solved by Clarabel."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Floats, Ints

DENSE_FROM = 150  # variables in one dense block, from which the supernodal factorisation wins


@dataclass(frozen=True)
class ConicAnswer:
    x: Floats
    duals: Floats  # by row


class Conic:
    """Minimise ½xᵀHx + cᵀx subject to b − A·x lying in cones, block by block."""

    def __init__(self, cost: Floats) -> None:
        self.cost = cost
        self._hessian: list[tuple[Floats, Ints, Ints]] = []
        self._matrix: list[tuple[Floats, Ints, Ints]] = []
        self._bounds: list[Floats] = []
        self._cones: list[object] = []
        self._rows = self._widest = 0

    def add_hessian(self, first: int, block: Floats) -> None:
        row, column = np.nonzero(np.triu(block))
        self._hessian.append((block[row, column], first + row, first + column))
        self._widest = max(self._widest, len(block))

    def add_rows(self, bound: Floats, cone: str = "at most") -> Ints:
        """New rows A·x ≤ bound, or = bound, or in threes as circles. Returns their numbers."""
        count = len(bound)
        if cone == "circles":
            self._cones += [clarabel.SecondOrderConeT(3)] * (count // 3)
        elif count:
            self._cones.append(
                (clarabel.ZeroConeT if cone == "equal" else clarabel.NonnegativeConeT)(count)
            )
        self._bounds.append(bound)
        self._rows += count
        return np.arange(self._rows - count, self._rows)

    def put(self, rows: Ints, columns: Ints | int, values: Floats | float) -> None:
        """Entries of A; the three broadcast against each other."""
        row, column, value = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
        self._matrix.append((value, row, column))

    def solve(self) -> ConicAnswer | None:
        """None if the programme is infeasible, or too near that to solve."""
        size = len(self.cost)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.direct_solve_method = "faer" if self._widest >= DENSE_FROM else "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
        settings.tol_feas = 1e-9
        settings.max_iter = 80
        hessian, matrix = (
            _sparse(self._hessian, size, size),
            _sparse(self._matrix, self._rows, size),
        )
        bounds = np.concatenate(self._bounds)
        answer = clarabel.DefaultSolver(
            hessian, self.cost, matrix, bounds, self._cones, settings
        ).solve()
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            return None
        return ConicAnswer(np.array(answer.x), np.array(answer.z))


def _sparse(triplets: list[tuple[Floats, Ints, Ints]], rows: int, columns: int) -> sp.csc_matrix:
    values, row, column = map(np.concatenate, zip(*triplets, strict=True))
    return sp.csc_matrix((values, (row, column)), shape=(rows, columns), dtype=float)
