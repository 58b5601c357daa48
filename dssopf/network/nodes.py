"""Buses and their nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Frozen, Ints, Sparse, Texts

PHASE, NEUTRAL, DEAD = 0, 1, 2
ROLES = np.array(["phase", "neutral", "dead"], dtype=object)


@dataclass(frozen=True, eq=False)
class Buses(Frozen):
    name: Texts
    base_volts: Floats  # line to neutral
    x: Floats  # NaN where the script gives no coordinates
    y: Floats
    ungrounded: Bools  # voltages are judged line to line
    reversed: Bools  # nodes 1, 2, 3 are in negative sequence
    neutral: Ints  # the node that phase voltages are measured from, or GROUND

    def __len__(self) -> int:
        return len(self.name)


@dataclass(frozen=True, eq=False)
class Nodes(Frozen):
    """Every node but ground, in the order of the admittance matrix."""

    bus: Ints
    number: Ints
    role: Ints  # a DEAD node has no supply of its own, though coupling may give it a voltage
    solved: Bools  # coupled to a source at all; the rest stay at 0 V
    name: Texts  # "bus.number"
    base_volts: Floats

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.name)}

    def differences(self, start: Ints, end: Ints, scale: Floats | Complexes | float) -> Sparse:
        """Rows that give scale·(V[start] − V[end]), where either may be GROUND."""
        columns = np.stack([start, end], axis=1)
        values = np.broadcast_to(np.multiply.outer(scale, [1.0, -1.0]), columns.shape)
        kept = columns != GROUND
        pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        return sp.csr_array((values[kept], columns[kept], pointers), shape=(len(start), len(self)))
