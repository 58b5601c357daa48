"""Every choice of a problem as one real vector z, with entries of order 1."""

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Sparse, with_ground
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.problem.problem import Problem


class Decisions:
    """z = [free kW; free kvar; tap positions; capacitor steps; 1].

    Powers are over the device's size, and positions over half their range. The last entry
    carries the objective's constant, so that a solver's relative gap is that of the objective.
    """

    def __init__(self, problem: Problem) -> None:
        self.controls, self.grid = controls, grid = problem.controls, problem.grid
        self.part, self.row = np.nonzero(~controls.is_fixed | controls.commit)
        self.gangs = [[grid.regulators[name] for name in group] for group in controls.taps]
        self.banks = [grid.capacitors[name] for name in controls.caps]
        self.half_range = np.array([gang[0].steps / 2 for gang in self.gangs])
        self.bank_ends = np.cumsum([0, *(len(bank.states) for bank in self.banks)])
        self.setpoints = slice(0, len(self.row))
        self.taps = slice(len(self.row), len(self.row) + len(self.gangs))
        self.steps = slice(self.taps.stop, self.taps.stop + self.bank_ends[-1])
        self.count = self.steps.stop + 1
        size_kva = controls.size_kva[self.row] * 1j**self.part
        self.kva_slope: Sparse = sp.csr_array(
            (size_kva, (self.row, np.arange(len(self.row)))), shape=(len(controls), self.count)
        )
        held = np.array([controls.max_kw, controls.max_kvar])
        held[self.part, self.row] = 0
        self._held_kva = held[0] + 1j * held[1]

    def kva(self, z: Floats) -> Complexes:
        """The setpoint of each row of the controls."""
        return self._held_kva + self.kva_slope @ z

    def vector(self, dispatch: Dispatch) -> Floats:
        """The z nearest to a dispatch, with the base state for whatever that leaves out."""
        controls, z = self.controls, np.ones(self.count)
        same = np.array_equal(dispatch.devices, controls.device)
        kva = dispatch.kva if same else controls.base_kva
        kva = np.where(controls.commit & (kva == 0), 0, controls.nearest(kva)) / controls.size_kva
        z[self.setpoints] = np.array([kva.real, kva.imag])[self.part, self.row]
        for i, (first, *_) in enumerate(self.gangs):
            position = round(first.position(dispatch.taps.get(first.name, first.tap)))
            position = min(max(position, first.positions[0]), first.positions[-1])
            z[self.taps.start + i] = position / self.half_range[i]
        z[self.steps] = [
            on
            for bank in self.banks
            for on in bank.first_steps(sum(dispatch.states.get(bank.name, bank.states)))
        ]
        return z

    def dispatch(self, z: Floats) -> Dispatch:
        """z's discrete entries must be whole positions, to a solver's tolerance."""
        positions = np.rint(z[self.taps] * self.half_range).tolist()
        steps = np.rint(z[self.steps]).astype(int).tolist()
        taps = {
            regulator.name: regulator.ratio(position)
            for gang, position in zip(self.gangs, positions, strict=True)
            for regulator in gang
        }
        states = {
            bank.name: tuple(steps[self.bank_ends[i] : self.bank_ends[i + 1]])
            for i, bank in enumerate(self.banks)
        }
        return Dispatch(self.controls.device, self.kva(z), taps, states)

    def port_slopes(self, grid: Grid, volts: Complexes) -> tuple[Sparse, Sparse]:
        """What z does to each port at these node voltages: to its winding voltage, and its current.

        A tap t divides its winding's voltages, and the currents that they drive, by t.
        """
        elements = grid.elements
        port_volts = with_ground(volts)[elements.node]
        shape = (len(port_volts), self.count)
        winding_volts, amps = (sp.lil_array(shape, dtype=complex) for _ in range(2))
        for i, gang in enumerate(self.gangs):
            for regulator in (grid.regulators[each.name] for each in gang):
                ports = elements.ports(regulator.element)
                block = elements.block(regulator.element) - np.diag(regulator.untapped_siemens)
                shrink = np.zeros(len(block))
                shrink[regulator.ports] = -regulator.step * self.half_range[i] / regulator.tap
                v = port_volts[ports]
                winding_volts[ports, self.taps.start + i] = shrink * v
                amps[ports, self.taps.start + i] = block @ (shrink * v) + shrink * (block @ v)
        for bank, first in zip(self.banks, self.steps.start + self.bank_ends, strict=False):
            ports = elements.ports(bank.element)
            amps[ports, first : first + len(bank.states)] = (
                bank.step_siemens @ port_volts[ports]
            ).T
        return winding_volts.tocsr(), amps.tocsr()
