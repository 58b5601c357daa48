"""A factorisation of a feeder's matrix that is quick on many right-hand sides at once.

A sparse LU is applied one unknown after another. Here buses are eliminated in rounds (cyclic
reduction): no two buses of a round are neighbours, so a round is one sparse product on all
columns, and a radial feeder of n buses takes about 2·log₂(n) rounds.
"""

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Bools, Floats, Ints, Sparse
from dssopf.powerflow.equations import factorise

LAST_UNKNOWNS = 24  # with no more than this left, another round does not pay
MOST_NEIGHBOURS = 4  # eliminating a bus couples all its neighbours
LEAST_SHARE = 0.05  # of the unknowns that are left, for a round to be worth making
ACCURACY = 1e-6

_Sweep = list[tuple[slice, Sparse]]  # for each round: its unknowns, and its rows


class Elimination:
    """Solves A·x = b for a real matrix whose unknowns are grouped by bus.

    Both b and x are in the order of elimination: unknown i is in row `position[i]`.
    """

    def __init__(self, matrix: Sparse, bus: Ints) -> None:
        matrix = sp.csr_array(matrix)
        try:
            self._factorise(matrix, bus, LAST_UNKNOWNS)
            accurate = self._error(matrix) < ACCURACY
        except np.linalg.LinAlgError:
            accurate = False
        if not accurate:  # a round cannot pivot from one bus to another, as the sparse LU does
            self._factorise(matrix, bus, len(bus))

    def _factorise(self, matrix: Sparse, bus: Ints, last_unknowns: int) -> None:
        size, left = len(bus), np.arange(len(bus))
        priority = np.random.default_rng(0).permutation(bus.max() + 1)
        rounds = []
        while len(left) > last_unknowns:
            chosen = _independent(matrix, bus[left], priority)
            if not LEAST_SHARE < chosen.mean() < 1:
                break
            out, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            out_rows, kept_rows = matrix[out], matrix[kept]
            inverse = _block_inverse(out_rows[:, out], bus[left[out]])
            upper, lower = inverse @ out_rows[:, kept], kept_rows[:, out]
            rounds.append((left[out], left[kept], inverse, lower, upper))
            matrix, left = sp.csr_array(kept_rows[:, kept] - lower @ upper), left[kept]
        self._rest = factorise(sp.csc_array(matrix))
        self.position = np.argsort(np.concatenate([*(found[0] for found in rounds), left]))

        def placed(blocks: list[tuple[Sparse, Ints, Ints]]) -> Sparse:
            values, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
            for block, own_rows, own_columns in blocks:
                entries = block.tocoo()
                values.append(entries.data)
                rows.append(self.position[own_rows[entries.row]])
                columns.append(self.position[own_columns[entries.col]])
            where = np.concatenate(rows), np.concatenate(columns)
            return sp.csr_array((np.concatenate(values), where), shape=(size, size))

        # A⁻¹ = (I + U)⁻¹·D·(I + L)⁻¹, where the last block of D is the sparse LU's.
        self._lower = placed([(low @ inverse, kept, out) for out, kept, inverse, low, _ in rounds])
        self._diagonal = placed([(inverse, out, out) for out, _, inverse, _, _ in rounds])
        self._upper = placed([(upper, out, kept) for out, kept, _, _, upper in rounds])
        edges = np.cumsum([0, *(len(found[0]) for found in rounds), len(left)])
        self._parts = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self._sweeps = self._split(self._lower, self._diagonal - self._upper)

    def _split(self, forward: Sparse, backward: Sparse) -> tuple[_Sweep, _Sweep]:
        forward, backward = sp.csr_array(forward), sp.csr_array(backward)
        return (
            [(part, forward[part]) for part in self._parts[1:]],
            [(part, backward[part]) for part in reversed(self._parts[:-1])],
        )

    @cached_property
    def _transposed_sweeps(self) -> tuple[_Sweep, _Sweep]:
        return self._split(self._upper.T, (self._diagonal - self._lower).T)

    def _error(self, matrix: Sparse) -> float:
        """How far a solution lies from that of a sparse LU, relative to its size."""
        known = np.random.default_rng(0).random((matrix.shape[0], 1))
        expected = factorise(sp.csc_array(matrix)).solve(known)
        found = self.solve(known[np.argsort(self.position)])[self.position]
        return float(abs(found - expected).max() / abs(expected).max())

    def solve(self, columns: Floats, transposed: bool = False) -> Floats:
        """Overwrite each column b with A⁻¹·b, or A⁻ᵀ·b, and return the array."""
        forward, backward = self._transposed_sweeps if transposed else self._sweeps
        for part, rows in forward:
            columns[part] -= rows @ columns
        last = self._parts[-1]
        columns[last] = self._rest.solve(columns[last], "T" if transposed else "N")
        for part, rows in backward:
            columns[part] = rows @ columns
        return columns


def _independent(matrix: Sparse, bus: Ints, priority: Ints) -> Bools:
    """The unknowns of a set of buses that have few neighbours, and none within the set."""
    count, entries = len(priority), matrix.tocoo()
    first, second = bus[entries.row], bus[entries.col]
    apart = first != second
    links = sp.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), (count, count))
    first, second = (links + links.T).nonzero()
    neighbours = np.bincount(first, minlength=count)
    rank = neighbours * count + priority
    free, chosen = neighbours <= MOST_NEIGHBOURS, np.zeros(count, bool)
    for _ in range(3):
        best = free.copy()
        best[first[free[second] & (rank[second] < rank[first])]] = False
        chosen |= best
        free &= ~best
        free[first[best[second]]] = False
    return chosen[bus]


def _block_inverse(matrix: Sparse, bus: Ints) -> Sparse:
    """The inverse of a matrix that couples only unknowns of the same bus."""
    order, width = np.argsort(bus, kind="stable"), np.bincount(bus)[bus]
    values, rows, columns = [], [], []
    for size in np.unique(width):
        members = order[width[order] == size].reshape(-1, size)
        rows.append(members.repeat(size, axis=1).ravel())
        columns.append(np.tile(members, size).ravel())
        blocks = matrix[rows[-1], columns[-1]].reshape(-1, size, size)
        values.append(np.linalg.inv(blocks).ravel())
    where = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.concatenate(values), where), shape=matrix.shape)
