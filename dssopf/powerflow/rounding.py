"""Branches of so little impedance that rounding shows in the voltages, ours and OpenDSS's."""

import numpy as np

from dssopf.network.arrays import GROUND
from dssopf.powerflow.equations import Equations

SUSPECT_SIEMENS = 1e6
MOST_SUSPECTS = 32
VISIBLE_PU = 1e-7


def blurring_branches(equations: Equations) -> list[str]:
    """The branches whose admittance leaves too few digits for the rest of the network.

    Adding an admittance y to the nodal matrix loses about eps·y of what is there already. That
    acts as a stray shunt, and moves the voltage by eps·y·Z per unit, for a Thevenin impedance Z.
    """
    elements, nodes = equations.grid.elements, equations.grid.nodes
    siemens = abs(elements.blocks.diagonal()) * elements.series_ports
    ports = np.flatnonzero((siemens > SUSPECT_SIEMENS) & (elements.node != GROUND))
    ports = ports[~nodes.floating[elements.node[ports]]]  # those are not compared to ground
    ports = ports[np.argsort(-siemens[ports], kind="stable")[:MOST_SUSPECTS]]
    if not len(ports):
        return []
    probed = elements.node[ports], np.arange(len(ports))
    amps = np.zeros((len(nodes), len(ports)), complex)
    amps[probed] = 1
    thevenin_ohms = abs(equations.nominal_lu.solve(amps)[probed])
    blurring = np.finfo(float).eps * siemens[ports] * thevenin_ohms > VISIBLE_PU
    return list(dict.fromkeys(elements.name[elements.owner[ports[blurring]]]))
