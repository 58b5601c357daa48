"""The radial configurations of a feeder: all of them, or those next to a given one."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dssopf.network.sections import Configuration, Forest
from dssopf.network.switchgear import Switchgear

NEAR_SWITCHES = 2  # along a loop, on either side of its open switch


class Supply(NamedTuple):
    """What a configuration does, as far as that shows without a power flow."""

    extra_moves: int  # beyond those that the study allows
    lost_sections: int  # dark, though they must keep their supply
    partial_buses: int  # with some phases supplied and others dark
    unserved_kw: float  # 0 unless that is the objective
    moves: int


class Configurations:
    """The choices that a study leaves.

    Parameters
    ----------
    switchgear
        The switches, and the outage.
    restoring
        Whether loads may be left dark. Otherwise every node keeps its supply, unless the outage
        puts it out of the reach of all switches.
    max_moves
        The most switches that may change their state, or None.
    """

    def __init__(self, switchgear: Switchgear, restoring: bool, max_moves: int | None) -> None:
        self.restoring, self.as_given = restoring, switchgear.as_given
        self.max_moves = len(switchgear.switches) if max_moves is None else max_moves
        every, supplied_before = switchgear.sections, switchgear.supplied_before
        needed_nodes = supplied_before & switchgear.restorable & (not restoring)
        held = set(every.essential(self.as_given, every.holding(needed_nodes)))
        # A switch on no phase conductor, such as one in a neutral, decides nothing.
        held |= {switch for switch in self.as_given if not every.pairs[switch]}
        self.held = frozenset(held)
        self.sections = sections = switchgear.sections_without(held) if held else every
        self.movable = [switch for switch, pairs in sections.pairs.items() if pairs]
        self.needed = sections.holding(needed_nodes)
        self.reachable = sections.supplied(self.movable)

        nodes, devices = switchgear.grid.nodes, switchgear.grid.devices
        before = sections.holding(supplied_before)
        of_bus = Counter(sections.by_group(nodes.bus, np.arange(len(nodes))).values())
        self._buses = [
            (bits, count)
            for bits, count in of_bus.items()
            if bits.bit_count() > 1 and bits & before in (0, bits)
        ]
        kw = switchgear.rated_kw * switchgear.loads * restoring
        self._never_kw = float(kw[switchgear.never_supplied].sum())
        self._loads: dict[int, float] = defaultdict(float)
        ends = np.append(devices.phase_start, devices.phase_end)
        for device, bits in sections.by_group(np.tile(devices.phase_device, 2), ends).items():
            if kw[device] and not switchgear.never_supplied[device]:
                self._loads[bits] += float(kw[device])
        self.total_kw = float(abs(kw).sum())
        self.least_unserved_kw = self._unserved_kw(self.reachable)

    def _unserved_kw(self, supplied: int) -> float:
        dark_kw = sum(kw for bits, kw in self._loads.items() if bits & ~supplied)
        return round(self._never_kw + dark_kw, 6)

    def supply(self, closed: Configuration) -> Supply:
        supplied, moves = self.sections.supplied(closed), len(closed ^ self.as_given)
        return Supply(
            max(moves - self.max_moves, 0),
            (self.needed & ~supplied).bit_count(),
            sum(count for bits, count in self._buses if bits & supplied not in (0, bits)),
            self._unserved_kw(supplied),
            moves,
        )

    def every(self) -> Iterator[Configuration | None]:
        """Each radial configuration that keeps the needed supply within the allowed moves.

        The supplied part grows from the sources, and each switch at its edge is tried both ways.
        A dead end yields None, so that the caller can bound the work.
        """
        pairs = self.sections.pairs
        stack = [(self.sections.forest(), self.held, self.movable, 0)]
        while stack:
            forest, closed, undecided, moves = stack.pop()
            switch = next((s for s in undecided if forest.touches_supply(pairs[s])), None)
            if moves > self.max_moves:
                yield None
            elif switch is None:
                closed |= self._unmoved_in_the_dark(forest, undecided)
                allowed = len(closed ^ self.as_given) <= self.max_moves
                yield closed if allowed and not self.needed & ~forest.supplied() else None
            else:
                rest, was_closed = [s for s in undecided if s != switch], switch in self.as_given
                choices = []
                if self._can_supply(forest, rest):
                    choices.append((forest, closed, rest, moves + was_closed))
                if (joined := forest.copy()).join_if_radial(pairs[switch]):
                    choices.append((joined, closed | {switch}, rest, moves + (not was_closed)))
                stack += choices if was_closed else choices[::-1]

    def _can_supply(self, forest: Forest, switches: Iterable[int]) -> bool:
        if not self.needed:
            return True
        joined = forest.copy()
        for switch in switches:
            joined.join(self.sections.pairs[switch])
        return not self.needed & ~joined.supplied()

    def _unmoved_in_the_dark(self, forest: Forest, switches: Iterable[int]) -> set[int]:
        """Of switches between dark sections, those that stay closed: as given, but for loops."""
        pairs = self.sections.pairs
        return {s for s in switches if s in self.as_given and forest.join_if_radial(pairs[s])}

    def radial(self, wanted: Iterable[int], needed: int = 0, barred: int = -1) -> Configuration:
        """Close the wanted switches in turn, but for those that would make a loop.

        Then close others, except `barred`, as far as the `needed` sections are still dark.
        """
        pairs, forest = self.sections.pairs, self.sections.forest()
        closed = [s for s in wanted if s in pairs and forest.join_if_radial(pairs[s])]
        if needed & ~forest.supplied():
            spare = sorted(set(self.movable) - {*closed, barred})
            added = [s for s in spare if forest.join_if_radial(pairs[s])]
            reached = needed & forest.supplied()
            for switch in reversed(added.copy()):
                others = [s for s in added if s != switch]
                if not reached & ~self.sections.supplied([*closed, *others]):
                    added = others
            closed += added
            forest = self.sections.forest(closed)
        dark = {s for s in self.movable if not forest.touches_supply(pairs[s])}
        lit = [s for s in closed if s not in dark]
        if dark:
            lit += self._unmoved_in_the_dark(self.sections.forest(lit), sorted(dark))
        return self.held.union(lit)

    def starts(self) -> list[Configuration]:
        """The nearest to the base state that supplies all it can, and the nearest of all."""
        given = sorted(self.as_given)
        fullest = self.radial(given, self.reachable if self.restoring else self.needed)
        return list(dict.fromkeys([fullest, self.radial(given)]))

    def neighbours(self, closed: Configuration, near: bool = False) -> Iterator[Configuration]:
        """The configurations one branch exchange, one pickup or one shedding of load away.

        With `near`, an open point moves only to the switches next to it on its loop.
        """
        sections, forest = self.sections, self.sections.forest(closed)
        supplied, kept = forest.supplied(), sorted(closed - self.held)
        at_supply = [s for s in self.movable if forest.touches_supply(sections.pairs[s])]
        sheddable = [s for s in at_supply if s in closed] if self.restoring else []
        for tie, paths in sections.paths(closed, [s for s in at_supply if s not in closed]).items():
            if near:
                paths = [path[:NEAR_SWITCHES] + path[-NEAR_SWITCHES:] for path in paths]
            for switch in dict.fromkeys(s for path in paths for s in path):
                yield self.radial([tie, *(s for s in kept if s != switch)], supplied, switch)
            if paths:
                continue
            yield (picked_up := self.radial([tie, *kept]))
            if self.restoring:  # pick up a part only, or shed some other load to make room
                beyond = sections.forest(picked_up)
                for switch in sorted(picked_up - self.held - {tie}):
                    lit = beyond.touches_supply(sections.pairs[switch])
                    if lit and not (near and switch in sheddable):
                        yield self.radial(sorted(picked_up - {switch}))
        for switch in sheddable:
            yield self.radial(s for s in kept if s != switch)
        for switch in kept if not self.restoring else ():  # undo a pickup that nothing needs
            if switch not in self.as_given and not self.needed & ~sections.supplied(
                closed - {switch}
            ):
                yield self.radial(s for s in kept if s != switch)
