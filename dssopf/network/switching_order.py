"""The order in which to move the switches from one radial configuration to another."""

import numpy as np

from dssopf.network.arrays import Complexes, with_ground
from dssopf.network.nodes import PHASE
from dssopf.network.sections import Configuration
from dssopf.network.switchgear import DARK_BELOW_PU, Switchgear

# More than this across an open switch means other phases or a phase shift: 30° gives 0.52 pu.
OUT_OF_PHASE_PU = 0.35


def switching_order(
    switchgear: Switchgear, closed: Configuration, base_volts: Complexes
) -> list[int]:
    """The switches that move, in an order that leaves no new loop closed after the next step.

    What is to be dark is cut off first. Load is then moved by closing a switch and opening
    another, so that it keeps its supply. Where one opening cannot undo the loop, or the two sides
    are out of phase in the base state, the opening comes first and the supply is interrupted.
    """
    sections, now = switchgear.sections, set(switchgear.as_given)
    to_open, to_close = sorted(now - closed), sorted(closed - now)
    finally_supplied, order = sections.supplied(closed), []

    def loops(switches: set[int]) -> int:
        """Independent loops, conductor by conductor, since some may be there for good."""
        forest = sections.forest()
        return sum(not forest.join_if_radial([p]) for s in switches for p in sections.pairs[s])

    def interrupts(before: set[int], after: set[int]) -> bool:
        return bool(sections.supplied(before) & finally_supplied & ~sections.supplied(after))

    def move(switch: int) -> None:
        (to_open if switch in now else to_close).remove(switch)
        now.symmetric_difference_update({switch})
        order.append(switch)

    def next_moves() -> list[int]:
        for switch in to_open:
            if not interrupts(now, now - {switch}):
                return [switch]
        present = loops(now)
        for tie in to_close:
            if loops(now | {tie}) <= present:
                return [tie]
        for tie in to_close:
            for switch in to_open:
                after = (now | {tie}) - {switch}
                if loops(after) <= present and not interrupts(now, after):
                    in_phase = _in_phase(switchgear, tie, base_volts)
                    return [tie, switch] if in_phase else [switch, tie]
        if to_close:  # open a switch on the first tie's loop
            tied = now | {to_close[0]}
            return [s for s in to_open if loops(tied - {s}) < loops(tied)][:1] or to_close[:1]
        return to_open[:1]

    while to_open or to_close:
        for switch in next_moves():
            move(switch)
    return order


def _in_phase(switchgear: Switchgear, switch: int, volts: Complexes) -> bool:
    elements, nodes = switchgear.grid.elements, switchgear.grid.nodes
    ends = elements.node[elements.ports(switchgear.switches[switch].element)].reshape(2, -1)
    ends = ends[:, with_ground(nodes.role == PHASE, False)[ends].all(axis=0)]
    pu = volts[ends] / nodes.base_volts[ends].min(axis=0)
    both_live = (abs(pu) > DARK_BELOW_PU).all(axis=0)
    return bool(np.all(abs(pu[0] - pu[1])[both_live] < OUT_OF_PHASE_PU))
