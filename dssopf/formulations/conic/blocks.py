"""Hermitian blocks M = x·xᴴ, held in one real vector, and the cones that relax them.

The coordinates x of all blocks are concatenated. A linear form is a sparse row over one block's
coordinates, and gives a voltage or a current. The product of two forms of one block is linear in M.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Ints, Sparse, spans
from dssopf.network.grid import ROTATION


def gather(index: Ints, width: int, values: Any = 1.0) -> Sparse:
    """Rows that pick one entry each, times `values`. A negative index picks nothing."""
    rows = np.flatnonzero(index >= 0)
    data = np.broadcast_to(values, index.shape)[rows]
    return sp.csr_array((data, (rows, index[rows])), shape=(len(index), width))


def scaled(factor: Any, rows: Sparse) -> Sparse:
    return sp.csr_array(sp.diags_array(factor) @ rows)


def couples(group: Ints) -> tuple[Ints, Ints]:
    """Every ordered pair of members of the same group."""
    order, counts = np.argsort(group, kind="stable"), np.bincount(group)
    which, k = spans(counts**2)
    first = (np.cumsum(counts) - counts)[which]
    return order[first + k // counts[which]], order[first + k % counts[which]]


class Blocks:
    """A block of size k takes k² reals: Re M on and above the diagonal, and Im Mᵀ below it."""

    def __init__(self, sizes: Ints) -> None:
        self.sizes = sizes
        self.block, self.place = spans(sizes)  # by coordinate
        self.first = np.cumsum(sizes) - sizes
        self.width, self.count = int(sizes.sum()), int((sizes**2).sum())
        self._offset = np.cumsum(sizes**2) - sizes**2

    def _slots(self, i: Ints, j: Ints) -> tuple[Ints, Ints, Ints]:
        """M[i, j] = m[real] + 1j·sign·m[imaginary]."""
        block = self.block[i]
        assert (block == self.block[j]).all(), "a product spans two blocks"
        low, high = self.place[np.minimum(i, j)], self.place[np.maximum(i, j)]
        size, offset = self.sizes[block], self._offset[block]
        return offset + low * size + high, offset + high * size + low, np.sign(j - i)

    def products(self, left: Sparse, right: Sparse) -> Sparse:
        """Complex rows over the real vector that give (left·x)·conj(right·x), row by row."""
        left, right = sp.csr_array(left), sp.csr_array(right)
        across = np.diff(right.indptr)
        row, k = spans(np.diff(left.indptr) * across)
        a, b = left.indptr[row] + k // across[row], right.indptr[row] + k % across[row]
        real, imaginary, sign = self._slots(left.indices[a], right.indices[b])
        value = left.data[a] * right.data[b].conj()
        entries = np.append(value, 1j * sign * value), (np.tile(row, 2), np.append(real, imaginary))
        return sp.csr_array(entries, shape=(left.shape[0], self.count))

    def squares(self, forms: Sparse) -> Sparse:
        """Real rows that give |forms·x|²."""
        return real_part(self.products(forms, forms))

    def matrices(self, m: Floats) -> Sparse:
        """All the blocks, on the diagonal of one matrix over the coordinates."""
        i, j = couples(self.block)
        real, imaginary, sign = self._slots(i, j)
        return sp.csr_array((m[real] + 1j * sign * m[imaginary], (i, j)), shape=(self.width,) * 2)

    def vector(self, matrices: Sparse) -> Floats:
        """The inverse of `matrices`."""
        i, j = couples(self.block)
        entries = matrices[i, j]
        return np.where(i <= j, entries.real, -entries.imag)

    def lift(self, x: Complexes) -> Floats:
        """The real vector of x·xᴴ."""
        i, j = couples(self.block)
        entries = x[i] * x[j].conj()
        return np.where(i <= j, entries.real, -entries.imag)

    @cached_property
    def _by_size(self) -> list[tuple[Ints, Ints, Ints, Ints]]:
        """For each size: its blocks, and the slots of their entries as stacks of matrices."""
        groups = []
        for size in np.unique(self.sizes):
            blocks = np.flatnonzero(self.sizes == size)
            at = self.first[blocks, None] + np.arange(size)
            groups.append((blocks, *self._slots(*np.broadcast_arrays(at[..., None], at[:, None]))))
        return groups

    def eigenvalue_ratios(self, m: Floats) -> Floats:
        """Each block's second eigenvalue over its first, by magnitude: 0 at rank one."""
        ratios = np.zeros(len(self.sizes))
        for blocks, real, imaginary, sign in self._by_size:
            values = np.sort(abs(np.linalg.eigvalsh(m[real] + 1j * sign * m[imaginary])))
            if values.shape[1] > 1:
                ratios[blocks] = values[:, -2] / np.maximum(values[:, -1], 1e-300)
        return ratios

    def semidefinite(self, m: Any) -> list[Any]:
        """M ⪰ 0, as one batched constraint for each size."""
        cones = []
        for blocks, real, imaginary, sign in self._by_size:
            if real.shape[1] == 2:  # a second-order cone, which solvers handle better
                unit = sp.eye_array(self.width, format="csr")
                cones.append(
                    self._minors(m, unit[self.first[blocks]], unit[self.first[blocks] + 1])
                )
            else:
                cones.append(embedded(m, real, imaginary, sign))
        return cones

    def second_order(self, m: Any, triples: Ints) -> list[Any]:
        """Every 2×2 principal minor of M is ⪰ 0, by phase and by symmetrical component.

        `triples` holds the first coordinate of each set of three phases.
        """
        unit = sp.eye_array(self.width, format="csr")
        at = (triples[:, None] + np.arange(3)).ravel()
        turned = np.isin(np.arange(self.width), at)
        fourier = ROTATION ** np.outer(np.arange(3), np.arange(3)) / np.sqrt(3)
        pick = gather(at, self.width)
        each = sp.kron(sp.eye_array(len(triples)), fourier) if len(at) else sp.csr_array((0, 0))
        sequence = sp.csr_array(scaled(1.0 * ~turned, unit) + pick.T @ each @ pick)
        i, j = couples(self.block)
        i, j = i[i < j], j[i < j]
        new = turned[i] | turned[j]
        left, right = (sp.vstack([unit[k], sequence[k[new]]]) for k in (i, j))
        return [self._minors(m, left, right)]

    def _minors(self, m: Any, left: Sparse, right: Sparse) -> Any:
        a, b, cross = self.squares(left), self.squares(right), 2 * self.products(left, right)
        sides = sp.vstack([a - b, real_part(cross), real_part(-1j * cross)], format="csr")
        return cp.SOC((a + b) @ m, cp.reshape(sides @ m, (3, a.shape[0]), order="C"))


def embedded(m: Any, real: Ints, imaginary: Ints, sign: Ints) -> Any:
    """[[Re, −Im], [Im, Re]] ⪰ 0 for the stack of matrices m[real] + 1j·sign·m[imaginary]."""
    index = np.block([[real, imaginary], [imaginary, real]])
    factor = np.block([[1 + 0 * sign, -sign], [sign, 1 + 0 * sign]])
    rows = gather(np.where(factor, index, -1).ravel("F"), m.size, factor.ravel("F"))
    return cp.PSD(cp.reshape(rows @ m, index.shape, order="F"))


def real_part(rows: Sparse) -> Sparse:
    """The real part, without rounding errors that would add fill-in to the solver's factors."""
    rows = sp.csr_array(rows)
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    largest = np.zeros(rows.shape[0])
    np.maximum.at(largest, row, abs(rows.data))
    kept = abs(rows.data.real) > 1e-15 * largest[row]
    return sp.csr_array((rows.data.real[kept], (row[kept], rows.indices[kept])), shape=rows.shape)
