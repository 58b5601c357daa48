"""The power flows of many steps at once, where only the devices' powers differ between them.

With each load as a fixed admittance y in the matrix, one LU gives the voltages for any currents:

    V = V₀ + W·j,    j = conj(s(|u|)/u) + y·u,    u = M·V,    W = (Y + Cᵀ·diag(y)·M)⁻¹·Cᵀ

The symbols are those of `equations`. The fixed-point iteration needs only u, so every other node is
eliminated from it, and one matrix product advances all steps. Arrays have a row for each step.
"""

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Bools, Complexes, Ints
from dssopf.network.load_models import LoadModels
from dssopf.network.states import States
from dssopf.powerflow.equations import TINY_VOLTS, factorise
from dssopf.powerflow.solver import TOLERANCE_PU, Flow

MOST_ITERATIONS = 40


class ReducedNetwork:
    """A network as its device phases see it, about one solved power flow."""

    def __init__(self, flow: Flow) -> None:
        equations, grid = flow.equations, flow.equations.grid
        self.grid, self.phases = grid, equations.device_phases
        is_load = grid.devices.kind[self.phases.device] == "load"
        nominal_va = is_load * self.phases.load_models.power_va(np.ones(len(self.phases)))
        self.siemens = -nominal_va.conj() / self.phases.base_volts**2
        loads = equations.spread @ sp.diags_array(self.siemens) @ self.phases.sense
        lu = factorise(sp.csc_array(equations.admittance + loads))
        # By device phase, the volts that one ampere there adds at each node, and at each phase
        self.node_ohms = lu.solve(equations.spread.toarray().astype(complex)).T
        self.phase_ohms = np.ascontiguousarray((self.phases.sense @ self.node_ohms.T).T)
        # Measuring from a solved flow keeps the LU's rounding out of the voltages.
        self.volts, self.u = flow.volts, self.phases.sense @ flow.volts + TINY_VOLTS
        self.amps = equations.phase_amps(flow.volts, flow.injection) + self.siemens * self.u


class StepFlows:
    """The power flow of each step. A method's `at` holds the steps that it works on."""

    def __init__(self, network: ReducedNetwork, load_models: LoadModels, steps: int) -> None:
        """`load_models` holds every device phase of the first step, then of the next, and so on."""
        self.network, self._load_models = network, load_models
        self._places = np.arange(len(load_models)).reshape(steps, -1)
        self.u = np.tile(network.u, (steps, 1))
        self.va = np.zeros_like(self.u)  # what each device phase injects
        self._va_slope = np.zeros_like(self.u)  # in the per-unit voltage

    def solve(self, at: Ints, added_va: Complexes) -> Bools:
        """Solve with this power added to the load models. Gives whether each step converged."""
        network, u = self.network, self.u[at]
        models, base_volts = (
            self._load_models.take(self._places[at].ravel()),
            network.phases.base_volts,
        )
        for _ in range(MOST_ITERATIONS):
            va = models.power_va((abs(u) / base_volts).ravel()).reshape(u.shape) + added_va
            before, u = u, network.u + self._added_amps(va, u) @ network.phase_ohms
            change_pu = (abs(u - before) / base_volts).max(axis=1)
            if not (change_pu > TOLERANCE_PU).any():
                break
        va, slope = (s.reshape(u.shape) for s in models.derivatives((abs(u) / base_volts).ravel()))
        self.u[at], self.va[at], self._va_slope[at] = u, va + added_va, slope
        return change_pu <= TOLERANCE_PU

    def _added_amps(self, va: Complexes, u: Complexes) -> Complexes:
        return np.conj(va / u) + self.network.siemens * u - self.network.amps

    def volts(self, at: Ints) -> Complexes:
        network = self.network
        return network.volts + self._added_amps(self.va[at], self.u[at]) @ network.node_ohms

    def amps_slopes(
        self, at: Ints, va_slopes: Complexes, start: Complexes, tolerance: float
    ) -> tuple[Complexes, Bools]:
        """The derivative of j by step, variable and device phase, and whether it converged.

        `va_slopes` is the power that each variable adds at each device phase. The iteration begins
        at `start`, and ends when it changes by less than `tolerance` of the largest entry.
        """
        network, u, va = self.network, self.u[at, None], self.va[at, None]
        half = self._va_slope[at, None] / (2 * abs(u) * network.phases.base_volts)
        direct, mirrored = half.conj() + network.siemens, np.conj((half * abs(u) ** 2 - va) / u**2)
        own, slopes = np.conj(va_slopes / u), start
        size = abs(own).max(axis=2)
        for _ in range(MOST_ITERATIONS):
            du = (slopes.reshape(-1, u.shape[2]) @ network.phase_ohms).reshape(own.shape)
            before, slopes = slopes, own + direct * du + mirrored * du.conj()
            change = (abs((slopes - before).view(float)).max(axis=2) / size).max(axis=1)
            if not (change > tolerance).any():
                break
        return slopes, change <= tolerance

    def near_jump(self, within_pu: float) -> Bools:
        """The steps at which some device phase lies this near to a jump in its load model."""
        v_pu, models = (abs(self.u) / self.network.phases.base_volts).ravel(), self._load_models
        near = (abs(v_pu[:, None] - models.edges_pu) < within_pu) & models.jumps
        return near.reshape(len(self.u), -1).any(axis=1)

    def states(self, at: Ints) -> States:
        return States.at(self.network.grid, self.volts(at), np.conj(self.va[at] / self.u[at]))
