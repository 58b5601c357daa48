"""Which loads to try on the other side of a jump in their load model.

OpenDSS's load models 3, 4 and 6 change their power abruptly at `vminpu` and `vmaxpu`. No derivative
shows what lies beyond such a jump, so a local method has to be put there to find out.
"""

import numpy as np

from dssopf.network.arrays import Ints, changed
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.load_models import BAND

NEAR_PU = 0.03
MOST_TOGETHER = 30
MOST_SINGLY = 4
LARGE_FEEDER = 1000  # nodes; above this, no single load matters enough for its own solve
MOST_EXCESS = 0.1  # pu, or of a rating; crossing a jump cannot remove a larger violation


def other_sides(grid: Grid, state: State) -> list[Ints]:
    """Trials, the likeliest first. Each gives a load-model piece by device phase, or -1."""
    device_phases = grid.device_phases
    v_pu = abs(device_phases.sense @ state.volts) / device_phases.base_volts
    distance = np.where(
        device_phases.load_models.jumps,
        abs(v_pu[:, None] - device_phases.load_models.edges_pu),
        np.inf,
    )
    edge, nearest = distance.argmin(axis=1), distance.min(axis=1)
    near = np.argsort(nearest)[: min((nearest < NEAR_PU).sum(), MOST_TOGETHER)]
    beyond = edge + (
        v_pu <= device_phases.load_models.edges_pu[np.arange(len(device_phases)), edge]
    )
    groups = [near[beyond[near] == BAND], near[beyond[near] != BAND]]
    if len(grid.nodes) <= LARGE_FEEDER:
        groups += [near[k : k + 1] for k in range(MOST_SINGLY)]
    distinct = dict.fromkeys(tuple(group.tolist()) for group in groups if len(group))
    free = np.full(len(device_phases), -1)
    return [changed(free, np.array(group), beyond[list(group)]) for group in distinct]
