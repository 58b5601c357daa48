"""How a solved power flow moves with the devices' setpoints, to first and second order."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.network.grid import Grid
from dssopf.powerflow.equations import TINY_VOLTS
from dssopf.powerflow.solver import Flow

# Sensitivities are dense, so they are formed for this many nodes times setpoints at a time.
BLOCK_ENTRIES = 150_000


class Setpoints:
    """Real variables x, each of which adds `kva`·x to the power of one device."""

    def __init__(self, grid: Grid, device: Ints, kva: Complexes) -> None:
        legs = grid.legs
        rows = np.arange(len(device))
        va = sp.csr_array(
            (1e3 * kva / grid.devices.phases[device], (device, rows)),
            shape=(len(grid.devices), len(device)),
        )[legs.device].tocoo()
        self.count = len(device)
        self.leg, self.variable, self.va = va.row, va.col, va.data
        self.leg_va: Sparse = va.tocsr()
        ones = np.ones(va.nnz)
        self.collect: Sparse = sp.csr_array(
            (ones, (va.col, np.arange(va.nnz))), shape=(len(device), va.nnz)
        )
        # Only these legs take part, which spares most of the work on a large feeder.
        self.incidence, self.sense = legs.incidence[self.leg], legs.sense[self.leg]
        self.spread, self.sense_adjoint = self.incidence.T.tocsr(), self.sense.conj().T.tocsr()


class Sensitivity:
    """Derivatives of V(x) from one LU of the Jacobian J: dV = J⁻¹·B·dx."""

    def __init__(self, flow: Flow, setpoints: Setpoints) -> None:
        self.flow, self.setpoints = flow, setpoints
        self.jacobian = flow.equations.jacobian(flow.volts, flow.injection)
        self._u = setpoints.sense @ flow.volts + TINY_VOLTS
        self._amps = np.conj(setpoints.va / self._u)

    def forward(self, dx: Floats) -> Complexes:
        """dV for one dx, or for one in each row."""
        amps = self._amps * dx[..., self.setpoints.variable]
        return self.jacobian.solve((self.setpoints.spread @ amps.T).T)

    def adjoint(self, gradient: Complexes) -> Floats:
        """The gradient in x of a function of V, or of one in each row."""
        return self._pulled_back(self.jacobian.solve(gradient, transposed=True))

    def _pulled_back(self, multiplier: Complexes) -> Floats:
        at_legs = (self.setpoints.incidence @ multiplier.T).T
        return (self.setpoints.collect @ (at_legs.conj() * self._amps).real.T).T

    @cached_property
    def _blocks(self) -> list[slice]:
        size = max(1, BLOCK_ENTRIES // len(self.flow.volts))
        return [slice(first, first + size) for first in range(0, self.setpoints.count, size)]

    def hessian(self, gradient: Complexes, curvature: Callable[[Complexes], Complexes]) -> Floats:
        """The Hessian in x of φ(V(x)), given φ's gradient in V and its Hessian's action on columns.

        With λ = J⁻ᵀ∇φ, it is the Hessian of φ − Re(λᴴF) along (dV, dx). Each leg adds
        Re(μ·k), where μ = Cλ and k = s/u = y(ρ)·conj(u), with ρ = |u|² and y = s/ρ.
        """
        equations, setpoints = self.flow.equations, self.setpoints
        legs = equations.legs
        mu = legs.incidence @ self.jacobian.solve(gradient, transposed=True)
        u = legs.sense @ self.flow.volts + TINY_VOLTS
        rho, v_pu = abs(u) ** 2, abs(u) / legs.base_volts
        s, s1, s2 = equations.powers(u, self.flow.injection, 2)
        y1 = (s1 * v_pu / 2 - s) / rho  # ρ·dy/dρ
        y2 = (s2 * v_pu**2 / 4 - 1.25 * s1 * v_pu + 2 * s) / rho  # ρ²·d²y/dρ²
        mixed = mu * (y2 + 2 * y1) / rho
        direct = (2 * (mixed * u.conj()).real)[:, None]
        mirrored = (mixed * u + np.conj(mu * y2 * u.conj() / u**2))[:, None]
        cross = -mu[setpoints.leg] * setpoints.va / self._u**2  # between du and dx

        hessian = np.empty((setpoints.count, setpoints.count))
        identity = np.eye(setpoints.count)
        for block in self._blocks:
            dv = np.ascontiguousarray(self.forward(identity[block]).T)
            du = legs.sense @ dv
            acted = curvature(dv) + equations.sense_adjoint @ (direct * du + mirrored * du.conj())
            acted += (
                setpoints.sense_adjoint @ (cross.conj() * identity[block, setpoints.variable]).T
            )
            own = setpoints.collect @ (cross[:, None] * du[setpoints.leg]).real
            hessian[block] = self.adjoint(acted.T) + own.T
        return (hessian + hessian.T) / 2
