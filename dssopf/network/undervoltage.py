"""How much of its power a unit can still give when its voltage is under its vminpu."""

from dataclasses import replace

import numpy as np

from dssopf.network.arrays import Complexes, Floats, with_ground
from dssopf.network.devices import Devices
from dssopf.network.load_models import device_load_models

IMPEDANCE, CURRENT_LIMITED = 2, 7  # OpenDSS's model numbers


def output_share(devices: Devices, volts: Complexes) -> Floats:
    """By device, the share of its nominal power that it delivers: 1 unless it is under its band.

    Parameters
    ----------
    devices
        As imported, before a dispatch gives them a constant power.
    volts
        By node.
    """
    # These have no constant-power range, or sense the positive-sequence voltage only.
    exempt = (devices.model == IMPEDANCE) | devices.balanced
    exempt |= (devices.model == CURRENT_LIMITED) & devices.one_delta_phase
    device, grounded = devices.phase_device, with_ground(volts)
    v_pu = (
        abs(grounded[devices.phase_start] - grounded[devices.phase_end])
        / devices.base_volts[device]
    )
    under = (devices.is_unit & devices.live & ~exempt)[device]
    under &= v_pu < devices.edges_pu[device, 1]
    if not under.any():
        return np.ones(len(devices))
    one_kw = replace(devices, kva=np.ones(len(devices), complex))
    phase_kw = device_load_models(one_kw).take(device[under]).power_va(v_pu[under]).real / 1e3
    lost = np.maximum(1 / devices.phases[device[under]] - phase_kw, 0)
    return np.maximum(1 - np.bincount(device[under], lost, len(devices)), 1e-9)
