"""Every choice of a problem as one real vector z, with entries of order 1."""

import numpy as np
import scipy.sparse as sp

from dssopf.controls.base import IntegerVariable
from dssopf.network.arrays import Complexes, Floats, Sparse, with_ground
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.problem.problem import Problem


class Decisions:
    """z = [free kW; free kvar; the columns of each integer variable; 1].

    Powers are over the device's size. A variable with small steps, such as a tap, has one column:
    its position over half its range. Any other has a binary column for each step above its lowest
    position. The last entry carries the objective's constant, so that a solver's relative gap is
    that of the objective.
    """

    def __init__(self, problem: Problem) -> None:
        self.controls, self.grid = controls, _ = problem.controls, problem.grid
        self.part, self.row = np.nonzero(~controls.is_fixed | controls.commit)
        self.setpoints = slice(0, len(self.row))
        self.integers: list[tuple[IntegerVariable, slice]] = []  # each with its columns
        end = len(self.row)
        for variable in controls.integers:
            width = 1 if variable.control.small_steps else len(variable.positions) - 1
            self.integers.append((variable, slice(end, end + width)))
            end += width
        self.count = end + 1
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
        positions = np.clip(controls.positions(self.grid, dispatch), *controls.position_bounds)
        for (variable, columns), position in zip(self.integers, positions, strict=True):
            if variable.control.small_steps:
                z[columns] = position / half_range(variable)
            else:
                z[columns] = position >= np.array(variable.positions[1:])
        return z

    def dispatch(self, z: Floats) -> Dispatch:
        """z's discrete entries must be whole positions, to a solver's tolerance."""
        positions = [
            z[columns][0] * half_range(variable)
            if variable.control.small_steps
            else variable.positions[0] + z[columns].sum()
            for variable, columns in self.integers
        ]
        settings = self.controls.settings(self.grid, np.rint(positions).astype(int))
        return Dispatch(self.controls.device, self.kva(z), settings)

    def port_slopes(self, grid: Grid, volts: Complexes) -> tuple[Sparse, Sparse]:
        """The slope in z of each port's winding voltage, and of its current, at these voltages."""
        port_volts = with_ground(volts)[grid.elements.node]
        shape = (len(port_volts), self.count)
        winding_volts, amps = (sp.lil_array(shape, dtype=complex) for _ in range(2))
        for variable, columns in self.integers:
            control = variable.control
            for name in variable.elements:
                ports = grid.elements.ports(grid.elements.index[name])
                if control.small_steps:
                    slopes = control.port_slopes(grid, name, port_volts[ports])
                    winding_volts[ports, columns.start] = half_range(variable) * slopes[0]
                    amps[ports, columns.start] = half_range(variable) * slopes[1]
                else:
                    settings = (control.setting(self.grid, name, k) for k in variable.positions)
                    blocks = [control.admittance(self.grid, name, each) for each in settings]
                    amps[ports, columns] = (np.diff(blocks, axis=0) @ port_volts[ports]).T
        return winding_volts.tocsr(), amps.tocsr()


def half_range(variable: IntegerVariable) -> float:
    return max(len(variable.positions) - 1, 1) / 2
