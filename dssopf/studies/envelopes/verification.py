"""Replay the worst corners of a set of envelopes in OpenDSS."""

from dataclasses import dataclass

import numpy as np

from dssopf.opendss.feeder import Feeder
from dssopf.opendss.probes import base_opening, replay_loads
from dssopf.studies.envelopes.allocation import Envelopes
from dssopf.studies.planning.criteria import (
    NO_CONVERGENCE,
    SETPOINT,
    PlanningCriteria,
    misses_setpoint,
)


@dataclass(frozen=True)
class CornerReplay:
    """What OpenDSS shows at the worst of the corners."""

    corners: int  # how many were replayed
    worst_corner: int  # its row in the envelopes' corners
    excess: float  # over the worst limit, in its tolerances: 0 is on it, and above 1 breaks it
    limit: str  # "no_convergence" or "setpoint" if the replay itself fails
    where: str

    @property
    def confirmed(self) -> bool:
        return self.excess <= 1


def replay_corners(
    feeder: Feeder, criteria: PlanningCriteria, envelopes: Envelopes, opening: str | None = None
) -> CornerReplay:
    """Solve each of the envelopes' worst corners in OpenDSS, and check every limit there.

    Parameters
    ----------
    feeder, criteria
        The imported feeder, and the limits of the moment that the envelopes were found for.
    envelopes
        The envelopes, with their corners.
    opening
        For a step of a horizon, the commands from `opendss.probes.step_opening`.
    """
    customers, asked = envelopes.customers, envelopes.corner_kw + 1j * envelopes.kvar
    opening, found = opening or base_opening(feeder), []
    for kva, state in zip(asked, replay_loads(feeder, customers, asked, opening), strict=True):
        if state is None:
            found.append((np.inf, NO_CONVERGENCE, ""))
        elif (missed := misses_setpoint(state.device_kva[customers], kva)).any():
            found.append((np.inf, SETPOINT, feeder.grid.devices.name[customers[missed][0]]))
        else:
            found.append(criteria.worst(state, feeder.base, feeder.base))
    worst = int(np.argmax([excess for excess, _, _ in found]))
    return CornerReplay(len(found), worst, *found[worst])
