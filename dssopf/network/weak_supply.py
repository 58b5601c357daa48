"""Devices whose supply is too weak for a constant power, as behind an open conductor."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dssopf.network.arrays import Bools, Complexes, with_ground
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD

USUAL_PU = 0.85, 1.15  # a device whose voltages all lie in this range is taken to be well supplied
# The least short-circuit ratio that carries a constant power: in general, and on a device that has
# lost a phase, whose lowest phase voltage is under LOST_PHASE times its highest.
LEAST_RATIO, LEAST_RATIO_ON_LOST_PHASE, LOST_PHASE = 1.0, 10.0, 0.75
PHASES_AT_ONCE = 64


def weakly_supplied(grid: Grid, volts: Complexes) -> Bools:
    """By device: whether the short-circuit power of one of its phases is too low for its rating.

    A conductor that is open upstream is still fed back, through loads and delta windings. Its
    voltage then follows whatever is connected to it. With a constant power there, the power flow
    has no solution, or none that OpenDSS converges to.

    Parameters
    ----------
    grid
        As imported.
    volts
        The base state's, by node.
    """
    devices, active = grid.devices, grid.device_phases
    device = devices.phase_device
    across = grid.nodes.differences(devices.phase_start, devices.phase_end, 1.0)
    phase_volts = abs(across @ volts)
    v_pu = phase_volts / devices.base_volts[device]
    unusual = (v_pu < USUAL_PU[0]) | (v_pu > USUAL_PU[1])
    dead = with_ground(grid.nodes.role == DEAD, False)
    cut_off = np.isin(device, device[dead[devices.phase_start] | dead[devices.phase_end]])
    suspects = np.flatnonzero(np.isin(device, device[unusual]) & devices.live[device] & ~cut_off)
    weak = np.zeros(len(devices), bool)
    if not len(suspects):
        return weak

    # Loads count as impedances. A trace of conductance holds a star point that nothing else does.
    rated_va = active.load_models.power_va(np.ones(len(active)))
    drawn_va = np.where(devices.kind[active.device] == "load", -rated_va, 0)
    siemens = (drawn_va.conj() + 1e-6 * abs(rated_va) + 1e-6) / active.base_volts**2
    loads = active.incidence.T @ sp.diags_array(siemens) @ active.incidence
    try:
        lu = splu(sp.csc_array(grid.admittance + loads))
    except RuntimeError:  # the power flow reports a singular network, and names the node
        return weak
    most_kvar = np.minimum(devices.max_kvar, devices.rated_kva)  # a generator may state no limit
    size_kva = np.max(np.abs([devices.kva, devices.top_kw, most_kvar]), axis=0)
    highest_pu = np.zeros(len(devices))
    np.maximum.at(highest_pu, device, v_pu)
    lost_phase = np.isin(device, device[v_pu < LOST_PHASE * highest_pu[device]])
    needed_va = 1e3 * (size_kva / devices.phases)[device]
    needed_va *= np.where(lost_phase, LEAST_RATIO_ON_LOST_PHASE, LEAST_RATIO)
    supply_volts = np.minimum(phase_volts, devices.base_volts[device])
    for first in range(0, len(suspects), PHASES_AT_ONCE):
        at = suspects[first : first + PHASES_AT_ONCE]
        unit_amps = across[at].T.toarray().astype(complex)
        ohms = abs((unit_amps * lu.solve(unit_amps)).sum(axis=0))
        weak[device[at][needed_va[at] * ohms > supply_volts[at] ** 2]] = True
    return weak
