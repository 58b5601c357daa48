"""How a solved power flow moves with the devices' setpoints, to first and second order."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.network.grid import Grid
from dssopf.powerflow.equations import TINY_VOLTS, Jacobian
from dssopf.powerflow.solver import Flow
from dssopf.powerflow.subnetworks import SHARED, node_subnetworks, turns, within

# Sensitivities are dense, so they are formed for this many nodes times setpoints at a time.
BLOCK_ENTRIES = 150_000
FEWEST_IN_BLOCK = 8
STIFF = 1e-4  # the most that a stiff source's bus moves, relative to the node that moves most
KEPT_ENTRIES = 5_000_000  # up to this many are kept, which spares the adjoint solves


class Setpoints:
    """Real variables x, each of which adds `kva`·x to the power of one device."""

    def __init__(self, grid: Grid, device: Ints, kva: Complexes) -> None:
        device_phases = grid.device_phases
        rows = np.arange(len(device))
        va = sp.csr_array(
            (1e3 * kva / grid.devices.phases[device], (device, rows)),
            shape=(len(grid.devices), len(device)),
        )[device_phases.device].tocoo()
        self.count = len(device)
        self.device_phase, self.variable, self.va = va.row, va.col, va.data
        self.phase_va: Sparse = va.tocsr()
        ones = np.ones(va.nnz)
        self.collect: Sparse = sp.csr_array(
            (ones, (va.col, np.arange(va.nnz))), shape=(len(device), va.nnz)
        )
        # Only these device phases take part, which spares most of the work on a large feeder.
        self.incidence = device_phases.incidence[self.device_phase]
        self.sense = (
            self.incidence
            if device_phases.sense is device_phases.incidence
            else device_phases.sense[self.device_phase]
        )
        self.spread = self.incidence.T


class Sensitivity:
    """Derivatives of V(x) from one LU of the Jacobian J: dV = J⁻¹·B·dx."""

    def __init__(self, flow: Flow, setpoints: Setpoints, jacobian: Jacobian | None = None) -> None:
        self.flow, self.setpoints = flow, setpoints
        self.jacobian = jacobian or flow.equations.jacobian(flow.volts, flow.injection)
        self._u = setpoints.sense @ flow.volts + TINY_VOLTS
        self._amps = np.conj(setpoints.va / self._u)
        self.kept: Complexes | None = None  # dV for each variable, in rows, after `hessian`

    @cached_property
    def parts(self) -> tuple[Ints, Ints] | None:
        """The subnetwork of each node and variable, if they are independent and worth using."""
        setpoints, grid = self.setpoints, self.flow.equations.grid
        if setpoints.count * len(grid.nodes) <= KEPT_ENTRIES:
            return None
        of_node, of_variable = node_subnetworks(grid), np.full(setpoints.count, SHARED)
        of_variable[setpoints.variable] = of_node[grid.device_phases.start[setpoints.device_phase]]
        if (of_variable == SHARED).any() or turns(of_variable).max() > setpoints.count / 2:
            return None
        moved_pu = abs(self.forward(np.ones(setpoints.count))) / grid.nodes.base_volts
        stiff = moved_pu[of_node == SHARED].max() < STIFF * moved_pu.max()
        return (of_node, of_variable) if stiff else None

    def forward(self, dx: Floats) -> Complexes:
        """dV for one dx, or for one in each row."""
        if self.kept is not None and self.kept.size < BLOCK_ENTRIES:
            return (dx @ self.kept.view(float)).view(complex)
        amps = self._amps * dx[..., self.setpoints.variable]
        return self.jacobian.solve((self.setpoints.spread @ amps.T).T)

    def adjoint(self, gradient: Complexes) -> Floats:
        """The gradient in x of a function of V, or of one in each row."""
        if self.kept is not None:
            return np.ascontiguousarray(gradient).view(float) @ self.kept.view(float).T
        multiplier = self.jacobian.solve(gradient, transposed=True)
        at_device_phases = (self.setpoints.incidence @ multiplier.T).T
        return (self.setpoints.collect @ (at_device_phases.conj() * self._amps).real.T).T

    def hessian(self, gradient: Complexes, curvature: Callable[[Complexes], Complexes]) -> Floats:
        """The Hessian in x of φ(V(x)), given φ's gradient in V and its Hessian's action on columns.

        With λ = J⁻ᵀ∇φ, it is the Hessian of φ − Re(λᴴF) along (dV, dx). Each device phase adds
        Re(μ·k), where μ = Cλ and k = s/u = y(ρ)·conj(u), with ρ = |u|² and y = s/ρ.
        """
        equations, setpoints = self.flow.equations, self.setpoints
        device_phases = equations.device_phases
        mu = device_phases.incidence @ self.jacobian.solve(gradient, transposed=True)
        u = device_phases.sense @ self.flow.volts + TINY_VOLTS
        rho, v_pu = abs(u) ** 2, abs(u) / device_phases.base_volts
        s, s1, s2 = equations.powers(u, self.flow.injection, 2)
        y1 = (s1 * v_pu / 2 - s) / rho  # ρ·dy/dρ
        y2 = (s2 * v_pu**2 / 4 - 1.25 * s1 * v_pu + 2 * s) / rho  # ρ²·d²y/dρ²
        mixed = mu * (y2 + 2 * y1) / rho
        direct = (2 * (mixed * u.conj()).real)[:, None]
        mirrored = (mixed * u + np.conj(mu * y2 * u.conj() / u**2))[:, None]
        cross = -mu[setpoints.device_phase] * setpoints.va / self._u**2  # between du and dx

        count, nodes = setpoints.count, len(self.flow.volts)
        turn = turns(self.parts[1]) if self.parts else np.arange(count)
        moves = 1.0 * (np.arange(turn.max() + 1)[:, None] == turn)
        hessian, mixed_terms = np.zeros((2, *moves.shape))
        kept = np.empty((count, nodes), complex) if count * nodes <= KEPT_ENTRIES else None
        size = max(FEWEST_IN_BLOCK, BLOCK_ENTRIES // nodes)
        for block in (slice(first, first + size) for first in range(0, len(moves), size)):
            rows = self.forward(moves[block])
            dv = np.ascontiguousarray(rows.T)
            du = device_phases.sense @ dv
            acted = curvature(dv) + equations.sense_adjoint @ (direct * du + mirrored * du.conj())
            mixed_terms[block] = (
                setpoints.collect @ (cross[:, None] * du[setpoints.device_phase]).real
            ).T
            if kept is None:
                hessian[block] = self.adjoint(acted.T)
            else:  # the lower triangle
                kept[block] = rows
                known = kept[: block.stop].view(float)
                hessian[block, : block.stop] = np.ascontiguousarray(acted.T).view(float) @ known.T
        if kept is not None:
            hessian = np.tril(hessian) + np.tril(hessian, -1).T
        hessian, self.kept = (hessian + 2 * mixed_terms)[turn], kept
        if self.parts:
            hessian *= within(self.parts[1], self.parts[1])
        return (hessian + hessian.T) / 2
