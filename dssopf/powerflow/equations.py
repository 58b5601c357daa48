"""The power flow equations in current-injection form, and their derivatives.

    F(V, s) = Y·V − I₀ − Cᵀ·conj(s(|u|)/u) = 0,    u = M·V

Y is the nodal admittance, I₀ the sources' Norton current, C the device phases' incidence, M what
each device phase senses (C, but for balanced units) and s each device phase's load model. F is not
holomorphic in V, so its Jacobian is real: a complex vector stands for its interleaved real and
imaginary parts, and the gradient g of a real function φ is the complex vector with dφ = Re(gᴴ·dV).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dssopf.errors import SolverError, listing
from dssopf.network.arrays import GROUND, Complexes, Floats, Ints, Sparse, equal, spans, with_ground
from dssopf.network.grid import Grid
from dssopf.network.zones import components

TINY_VOLTS = 1e-30  # keeps a shorted device phase, whose power is zero, from dividing by zero
# Above these a switch causes rounding noise: in an earthed feeder, and with an unearthed zone
STIFF_SIEMENS = 1e5, 1e2
FLOATING_WEIGHT = 1e-3  # the weight of a floating voltage to ground in a step's size


def factorise(
    matrix: Sparse, ordered: bool = False, grid: Grid | None = None, nodes: Ints | None = None
) -> Any:
    """A sparse LU suited to feeders: nearly symmetric, and too thin for supernodes to pay.

    If the matrix is singular, `grid` and `nodes` let the error say where: see `singular`.
    """
    try:
        return splu(
            matrix,
            permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise singular(matrix, grid, nodes) from None


def singular(matrix: Sparse, grid: Grid | None, nodes: Ints | None = None) -> SolverError:
    """The error for a singular matrix, naming a node whose voltage it leaves undetermined.

    `nodes` holds the node of each column, if those are not the grid's nodes in their order.
    """
    message = "the network's matrix is singular"
    if grid is not None:
        column = _undetermined(sp.csc_array(matrix))
        node = column if nodes is None else nodes[column]
        elements, devices = grid.elements, grid.devices
        there = devices.phase_device[(devices.phase_start == node) | (devices.phase_end == node)]
        names = [*elements.name[elements.owner[elements.node == node]], *devices.name[there]]
        message += (
            f": nothing sets the voltage at node {grid.nodes.name[node]}, where "
            f"{listing(dict.fromkeys(names))} connect; give it a path to earth or to a source"
        )
    return SolverError("singular_network", message)


def _undetermined(matrix: Sparse) -> int:
    """The largest entry of a null vector, by one step of inverse iteration."""
    size = abs(matrix).sum(axis=0)
    unusable = ~(np.isfinite(size) & (size > 0))
    if unusable.any():
        return int(unusable.argmax())
    shifted = sp.csc_array(matrix + sp.diags_array(1e-13 * size))
    try:
        return int(abs(splu(shifted).solve(size * np.linspace(1, 2, len(size)))).argmax())
    except RuntimeError:
        return int(size.argmax())


@dataclass(frozen=True)
class Injection:
    """Power added to the load models, and the load-model pieces that some are pinned on."""

    added_va: Complexes | float = 0.0
    pinned: Ints | None = None  # by device phase: a piece, or -1 for the voltage's own


ON_LOAD_MODELS = Injection()


class Equations:
    """F for one grid, with everything that does not depend on V worked out once."""

    def __init__(self, grid: Grid, like: "Equations | None" = None) -> None:
        """`like` is a similar grid's equations, from which whatever is common is reused."""
        self.grid, self.device_phases = grid, grid.device_phases
        self.inverse_base = 1 / grid.nodes.base_volts
        if like and grid.has_network_of(like.grid):
            self._borrow(like, "admittance", "_anchored")
        if like and equal(self.device_phases.sense, like.device_phases.sense):
            self._borrow(like, "spread", "sense_adjoint", "_coupling")
            if grid.nodes is like.grid.nodes:
                self._borrow(like, "_step_rows")
            if equal(self.admittance, like.admittance, values=False):
                self._borrow(like, "_entries", "_pattern")
        self.source_amps = grid.injection_amps

    def _borrow(self, like: "Equations", *names: str) -> None:
        vars(self).update({name: vars(like)[name] for name in names if name in vars(like)})

    @cached_property
    def admittance(self) -> Sparse:
        return self.grid.admittance

    @cached_property
    def spread(self) -> Sparse:
        return self.device_phases.incidence.T.tocsr()

    @cached_property
    def sense_adjoint(self) -> Sparse:
        same = self.device_phases.sense is self.device_phases.incidence
        return self.spread if same else self.device_phases.sense.conj().T.tocsr()

    def powers(self, u: Complexes, injection: Injection, order: int) -> list[Complexes]:
        """Each device phase's power s, and its derivatives in the per-unit voltage."""
        load_models, v_pu = self.device_phases.load_models, abs(u) / self.device_phases.base_volts
        piece = load_models.piece(v_pu)
        if injection.pinned is not None:
            piece = np.where(injection.pinned < 0, piece, injection.pinned)
        s = load_models.derivatives(v_pu, piece, order)
        s[0] += injection.added_va
        return s

    def phase_amps(self, volts: Complexes, injection: Injection = ON_LOAD_MODELS) -> Complexes:
        u = self.device_phases.sense @ volts + TINY_VOLTS
        return np.conj(self.powers(u, injection, 0)[0] / u)

    def residual(self, volts: Complexes, injection: Injection = ON_LOAD_MODELS) -> Complexes:
        if self._anchored is None:
            drawn = self.admittance @ volts
        else:
            anchor, admittance = self._anchored
            drawn = admittance @ (volts - with_ground(volts)[anchor])
        return drawn - self.source_amps - self.spread @ self.phase_amps(volts, injection)

    @cached_property
    def _anchored(self) -> tuple[Ints, Sparse] | None:
        """For each node behind a switch of next to no impedance, the node to measure it from;
        and the admittance for voltages so measured.

        Y·V would otherwise hold rounding noise that moves an unearthed winding at every step.
        """
        elements, count = self.grid.elements, len(self.grid.nodes)
        limit_siemens = STIFF_SIEMENS[int(self.grid.nodes.floating.any())]
        stiff = np.flatnonzero(abs(elements.siemens.view(float)) > limit_siemens) // 2
        if not len(stiff):
            return None
        near, far = (ports[stiff] for ports in elements.entry_ports)
        kept = far - near == elements.conductors[elements.owner[near]]  # the ends of one conductor
        kept &= np.isin(elements.kind[elements.owner[near]], ["line", "reactor"])
        label = components(count, elements.node[near[kept]], elements.node[far[kept]])
        every, first = np.arange(count), np.unique(label, return_index=True)[1][label]
        anchor = np.where(first == every, GROUND, first)
        return anchor, self.admittance @ abs(self.grid.nodes.differences(every, anchor, 1.0))

    def step_pu(self, step: Complexes) -> float:
        """The size of a change in the voltages: line to line where those to ground float."""
        if self._step_rows is None:
            return float((abs(step) * self.inverse_base).max())
        return float(abs(self._step_rows @ step).max())

    @cached_property
    def _step_rows(self) -> Sparse | None:
        nodes, device_phases = self.grid.nodes, self.device_phases
        if not nodes.floating.any():
            return None
        paired, floats = np.flatnonzero(nodes.measured_from != GROUND), with_ground(nodes.floating)
        on_floating = np.flatnonzero(floats[device_phases.start] | floats[device_phases.end])
        rows = [
            sp.diags_array(self.inverse_base * np.where(nodes.floating, FLOATING_WEIGHT, 1)),
            nodes.differences(paired, nodes.measured_from[paired], self.inverse_base[paired]),
            nodes.differences(
                device_phases.start[on_floating],
                device_phases.end[on_floating],
                1 / device_phases.base_volts[on_floating],
            ),
        ]
        return sp.vstack(rows, format="csr")

    @cached_property
    def _coupling(self) -> tuple[Ints, Ints, Ints, Floats, Complexes]:
        """Every product C[k, row]·M[k, column] of a device phase k, as (k, row, column, C, M)."""
        c, m = self.device_phases.incidence, self.device_phases.sense
        across = np.diff(m.indptr)
        device_phase, k = spans(np.diff(c.indptr) * across)
        left = c.indptr[device_phase] + k // across[device_phase]
        right = m.indptr[device_phase] + k % across[device_phase]
        return device_phase, c.indices[left], m.indices[right], c.data[left], m.data[right]

    @cached_property
    def _entries(self) -> tuple[Ints, Ints]:
        """Rows and columns of the admittance's entries, followed by the device phases'."""
        y = self.admittance
        rows = np.repeat(np.arange(y.shape[0]), np.diff(y.indptr))
        return np.append(rows, self._coupling[1]), np.append(y.indices, self._coupling[2])

    @cached_property
    def nominal_lu(self) -> Any:
        """The admittance with every load at its rated impedance: the fixed-point matrix."""
        device_phases = self.device_phases
        is_load = self.grid.devices.kind[device_phases.device] == "load"
        return self.lu_with(
            np.where(is_load, device_phases.load_models.power_va(np.ones(len(device_phases))), 0)
        )

    def lu_with(self, va: Complexes) -> Any:
        """The LU of the admittance, with each device as the impedance that gives `va` at 1 pu."""
        # A tiny conductance keeps a star point that nothing else touches from floating.
        trace = 1e-6 * abs(self.device_phases.load_models.power_va(np.ones(len(va)))) + 1e-6
        device_phase, _, _, c, m = self._coupling
        siemens = (trace - va.conj()) / self.device_phases.base_volts**2
        values = np.append(self.admittance.data, c * m * siemens[device_phase])
        matrix = sp.csc_array((values, self._entries), shape=self.admittance.shape)
        return factorise(matrix, grid=self.grid)

    @cached_property
    def _pattern(self) -> "_Pattern":
        return _Pattern(*self._entries, self.nominal_lu.perm_c)

    def jacobian(self, volts: Complexes, injection: Injection = ON_LOAD_MODELS) -> "Jacobian":
        u = self.device_phases.sense @ volts + TINY_VOLTS
        s, slope = self.powers(u, injection, 1)
        half = slope / (2 * abs(u) * self.device_phases.base_volts)  # ds/d|u|²
        # d(device phase current) = a·du + b·conj(du)
        a, b = half.conj(), np.conj((half * abs(u) ** 2 - s) / u**2)
        device_phase, _, _, c, m = self._coupling
        direct = np.append(self.admittance.data, -c * a[device_phase] * m)
        mirrored = np.append(np.zeros(self.admittance.nnz), -c * b[device_phase] * m.conj())
        return Jacobian(self._pattern.matrix(direct, mirrored), self._pattern, self.grid)


class _Pattern:
    """Where each complex entry's 2×2 block lies in the real Jacobian, in elimination order."""

    def __init__(self, rows: Ints, columns: Ints, position: Ints) -> None:
        size = len(position)
        self.position = position.astype(np.intp)
        self.order = np.argsort(position)
        keys, slot = np.unique(self.position[columns] * size + position[rows], return_inverse=True)
        column, row = np.divmod(keys, size)
        counts = np.bincount(column, minlength=size)
        first = (np.cumsum(counts) - counts)[column]
        left = 2 * (np.arange(len(keys)) + first)  # in the first of the block's two columns
        right = left + 2 * counts[column]
        places = np.concatenate([left, left + 1, right, right + 1])
        self.indices = np.empty(4 * len(keys), np.int32)
        self.indices[places] = np.concatenate([2 * row, 2 * row + 1] * 2)
        self.pointers = np.append(0, np.cumsum(np.repeat(2 * counts, 2))).astype(np.int32)
        self.slots = places.reshape(4, -1)[:, slot].ravel()

    def matrix(self, direct: Complexes, mirrored: Complexes) -> Sparse:
        """The real form of dF = direct·dV + mirrored·conj(dV)."""
        both, between = direct + mirrored, direct - mirrored
        values = np.concatenate([both.real, both.imag, -between.imag, between.real])
        data = np.bincount(self.slots, values, len(self.indices))
        size = len(self.pointers) - 1
        return sp.csc_array((data, self.indices, self.pointers), shape=(size, size))


class Jacobian:
    """∂F/∂V at one point, factorised. Solves take one vector, or one in each row."""

    def __init__(self, matrix: Sparse, pattern: _Pattern, grid: Grid) -> None:
        self._lu = factorise(matrix, ordered=True, grid=grid, nodes=pattern.order.repeat(2))
        self._pattern = pattern

    def solve(self, amps: Complexes, transposed: bool = False) -> Complexes:
        ordered = np.asarray(amps, complex).take(self._pattern.order, axis=-1)
        real = self._lu.solve(ordered.view(float).T, "T" if transposed else "N")
        return np.ascontiguousarray(real.T).view(complex).take(self._pattern.position, axis=-1)
