"""Buses and their nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import (
    GROUND,
    Bools,
    Complexes,
    Floats,
    Frozen,
    Ints,
    Sparse,
    Texts,
    changed,
    spans,
    with_ground,
)

PHASE, NEUTRAL, DEAD = 0, 1, 2
ROLES = np.array(["phase", "neutral", "dead"], dtype=object)


def next_in_group(items: Ints, group: Ints) -> Ints:
    """For items sorted by group: the next item of the same group, and the first after the last."""
    counts = np.bincount(group)
    place = spans(counts)[1]
    return items[np.arange(len(items)) - place + (place + 1) % counts[group]]


@dataclass(frozen=True, eq=False)
class Buses(Frozen):
    name: Texts
    base_volts: Floats  # line to neutral
    x: Floats  # NaN where the script gives no coordinates
    y: Floats
    ungrounded: Bools  # voltage limits apply line to line
    reversed: Bools  # nodes 1, 2, 3 are in negative sequence
    neutral: Ints  # the node that phase voltages are measured from, or GROUND
    corner_on_ground: Bools  # in a delta whose third phase is ground itself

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
    floating: Bools  # only stray admittance holds its voltage to ground

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.name)}

    @cached_property
    def measured_from(self) -> Ints:
        """By node: GROUND or, where the voltage to ground floats, the next live node of its bus."""
        live = np.flatnonzero(self.floating & (self.role != DEAD))
        live = live[np.lexsort((self.number[live], self.bus[live]))]
        following = next_in_group(live, self.bus[live])
        return changed(
            np.full(len(self), GROUND), live, np.where(following == live, GROUND, following)
        )

    def compared_volts(self, volts: Complexes) -> Complexes:
        """The phasors on which two solutions can be compared, on the scale of `base_volts`.

        They are to ground or, where that floats, to the next node of the bus: over √3 if both are
        phases. A dead conductor that floats has NaN.
        """
        other = self.measured_from
        between_lines = (self.role == PHASE) & with_ground(self.role == PHASE, False)[other]
        other_volts = np.where(other == GROUND, 0, volts[..., other])
        across = (volts - other_volts) / np.where(between_lines, np.sqrt(3), 1)
        return np.where(self.floating & (self.role == DEAD), np.nan, across)

    def differences(self, start: Ints, end: Ints, scale: Floats | Complexes | float) -> Sparse:
        """Rows that give scale·(V[start] − V[end]), where either may be GROUND."""
        columns = np.stack([start, end], axis=1)
        values = np.broadcast_to(np.multiply.outer(scale, [1.0, -1.0]), columns.shape)
        kept = columns != GROUND
        pointers = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        return sp.csr_array((values[kept], columns[kept], pointers), shape=(len(start), len(self)))
