"""`capvars`: each capacitor bank as a continuous source of reactive power."""

import numpy as np

from dssopf.controls.base import PowerControl
from dssopf.network.arrays import GROUND, Bools
from dssopf.network.grid import Grid


class CapacitorVars(PowerControl):
    name, classes, frees, excludes = "capvars", ("capacitor",), ("kvar",), ("caps",)

    def devices(self, grid: Grid, switchable: Bools) -> Bools:
        devices, elements = grid.devices, grid.elements
        banks = np.zeros(len(devices), bool)
        for name, bank in grid.capacitors.items():
            banks[devices.index[name]] = switchable[bank.element]
        # Constant vars cannot fix the voltage of an unearthed bank's star point.
        floating = ~devices.delta[devices.phase_device] & (devices.phase_end != GROUND)
        floating &= ~np.isin(devices.phase_end, elements.node[elements.series_ports])
        banks[devices.phase_device[floating]] = False
        return banks
