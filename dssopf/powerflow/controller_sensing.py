"""What RegControls and CapControls measure in a solved power flow."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import GROUND, Complexes, Floats, Sparse, with_ground
from dssopf.network.controllers import (
    CapControl,
    Controllers,
    NodePair,
    PhaseChoice,
    RegControl,
    VoltageSetting,
)
from dssopf.network.grid import Grid

Control: TypeAlias = RegControl | CapControl
# The columns of a table of readings, which has a row for each RegControl and then each CapControl
FORWARD_VOLTS, REVERSE_VOLTS, LOCAL_VOLTS, FORWARD_KW = range(4)  # of a RegControl
VOLTS, AMPS, KVAR, POWER_FACTOR = range(4)  # of a CapControl


def _combined(values: Sequence[float], choice: PhaseChoice) -> float:
    if not values:
        return 0.0
    if choice == "mean":
        return sum(values) / len(values)
    return max(values) if choice == "max" else min(values)


def _terminal_kva(volts: Sequence[complex], amps: Sequence[complex]) -> complex:
    return sum((v * i.conjugate() for v, i in zip(volts, amps, strict=True)), 0j) / 1e3


def _regulator_reading(
    control: RegControl, volts: list[complex], amps: list[complex], power_scale: float
) -> list[float]:
    winding = volts[: len(control.winding_nodes)]
    forward_kw = -power_scale * _terminal_kva(volts[-len(amps) :], amps).real
    if control.remote_nodes:
        sensed = abs(volts[len(winding)]) / control.remote_pt_ratio
        return [sensed, sensed, abs(winding[0]) / control.pt_ratio, forward_kw]
    if isinstance(control.phase, int):
        phase = control.phase
    else:
        magnitudes = [abs(v) for v in winding]
        phase = magnitudes.index(_combined(magnitudes, control.phase))
    local, current_pu = winding[phase] / control.pt_ratio, amps[phase] / control.ct_amps

    def compensated(setting: VoltageSetting) -> float:
        behind_drop = abs(local + setting.compensator_volts * current_pu)  # the current flows in
        return abs(behind_drop - setting.z_compensator_volts * abs(current_pu))

    return [compensated(control.forward), compensated(control.reverse), abs(local), forward_kw]


def _capacitor_reading(
    control: CapControl, volts: list[complex], amps: list[complex], power_scale: float
) -> list[float]:
    pairs, currents = len(control.voltage_nodes), len(control.current_ports)
    kva = power_scale * _terminal_kva(volts[pairs:], amps[currents:])
    power_factor = abs(kva.real) / abs(kva) if kva else 1.0
    return [
        _combined([abs(v) for v in volts[:pairs]], control.voltage_choice) / control.pt_ratio,
        _combined([abs(i) for i in amps[:currents]], control.current_choice) / control.ct_ratio,
        kva.imag,
        2 - power_factor if kva.imag < 0 else power_factor,
    ]


class Sensors:
    """The voltage and current transformers of a feeder's RegControls and CapControls."""

    def __init__(self, grid: Grid, controllers: Controllers) -> None:
        self.controls: list[Control] = [*controllers.regulators, *controllers.capacitors]
        self._power_scale = controllers.power_scale
        elements, pairs, ports = grid.elements, list[NodePair](), list[int]()
        self._spans = []  # of each control, within the voltages and within the currents
        for control in self.controls:
            first = len(pairs), len(ports)
            if isinstance(control, RegControl):
                pairs += [*control.winding_nodes, *filter(None, [control.remote_nodes])]
            else:
                pairs += control.voltage_nodes
                ports += control.current_ports
            pairs += [(elements.node[port], GROUND) for port in control.ports]
            ports += control.ports
            self._spans.append((slice(first[0], len(pairs)), slice(first[1], len(ports))))
        self._start, self._end = np.array(pairs, int).reshape(-1, 2).T
        self._ports = np.array(ports, int)

    def _phasors(self, grid: Grid, volts: Complexes) -> tuple[list[complex], list[complex]]:
        grounded = with_ground(volts)
        across = grounded[self._start] - grounded[self._end]
        return across.tolist(), grid.elements.amps(volts)[self._ports].tolist()

    def _reading(self, row: int, volts: list[complex], amps: list[complex]) -> list[float]:
        control = self.controls[row]
        if isinstance(control, RegControl):
            return _regulator_reading(control, volts, amps, self._power_scale)
        return _capacitor_reading(control, volts, amps, self._power_scale)

    def read(self, grid: Grid, volts: Complexes) -> Floats:
        """The table of readings, for the grid at its own taps and bank states."""
        across, amps = self._phasors(grid, volts)
        rows = [self._reading(k, across[v], amps[i]) for k, (v, i) in enumerate(self._spans)]
        return np.array(rows, float).reshape(-1, 4)

    def gradients(self, grid: Grid, volts: Complexes, wanted: Sequence[tuple[int, int]]) -> Sparse:
        """For each (row, column) of the readings, the row a with d(reading) = Re(a·dV)."""
        across, amps = self._phasors(grid, volts)
        by_phasor = np.zeros((len(wanted), len(across) + len(amps)), complex)
        for k, (row, column) in enumerate(wanted):
            v, i = self._spans[row]
            own, count = across[v] + amps[i], v.stop - v.start
            places = [*range(v.start, v.stop), *range(len(across) + i.start, len(across) + i.stop)]
            here = self._reading(row, across[v], amps[i])[column]
            for j, place in enumerate(places):
                size = 1e-7 * abs(own[j]) + 1e-7
                for step in (size, 1j * size):
                    moved = [*own[:j], own[j] + step, *own[j + 1 :]]
                    rise = self._reading(row, moved[:count], moved[count:])[column] - here
                    by_phasor[k, place] += rise / step
        phasor_rows = [
            grid.nodes.differences(self._start, self._end, 1.0),
            grid.elements.blocks[self._ports] @ grid.incidence,
        ]
        return sp.csr_array(by_phasor) @ sp.vstack(phasor_rows, format="csr")
