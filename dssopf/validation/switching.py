"""What a replay shows of the switches, and of the loads that are left without a supply."""

from collections.abc import Iterator
from typing import Any, TypedDict

import numpy as np

from dssopf.controls.switches import SWITCHES
from dssopf.errors import listing
from dssopf.network.arrays import Bools
from dssopf.network.nodes import DEAD, PHASE
from dssopf.network.sections import Configuration
from dssopf.network.switchgear import DARK_BELOW_PU, Switchgear
from dssopf.network.switching_order import switching_order
from dssopf.opendss.replay import Replay
from dssopf.validation.claim import Claim
from dssopf.validation.violations import Violation, violation


class SwitchingSummary(TypedDict):
    """docs/switching.md describes each key."""

    outage: list[str]
    operations: list[dict[str, Any]]
    open: list[str]
    dark_loads: list[dict[str, Any]]
    unserved_kw: float


class SwitchingCheck:
    """The replay of a claim whose feeder has an outage, or switches that may have moved."""

    def __init__(self, claim: Claim, replay: Replay) -> None:
        assert claim.grid.switching
        self.claim, self.study, self.volts = claim, claim.horizon.studies[0], replay.state.volts
        self.switchgear: Switchgear = claim.grid.switching.switchgear
        states = replay.settings.get(SWITCHES, {})
        self.closed: Configuration = frozenset(
            self.switchgear.number[name] for name, closed in states.items() if closed
        )
        self.lit = abs(self.volts) > DARK_BELOW_PU * claim.grid.nodes.base_volts
        self.dark_loads = self.switchgear.dark_loads(self.volts, self.closed)

    def summary(self) -> SwitchingSummary:
        gear, grid, closed = self.switchgear, self.switchgear.grid, self.closed
        order = switching_order(gear, closed, self.claim.problems[0].base.volts)
        dark = sorted(np.flatnonzero(self.dark_loads), key=lambda i: -gear.rated_kw[i])
        return {
            "outage": list(gear.outage),
            "operations": [
                {
                    "step": step,
                    "action": "close" if i in closed else "open",
                    "element": gear.switches[i].name,
                }
                for step, i in enumerate(order, 1)
            ],
            "open": [name for name, i in gear.number.items() if i not in closed],
            "dark_loads": [
                {
                    "load": grid.devices.name[i],
                    "bus": grid.buses.name[grid.devices.bus[i]],
                    "kw": float(gear.rated_kw[i]),
                }
                for i in dark
            ],
            "unserved_kw": gear.unserved_kw(self.volts, closed),
        }

    def violations(self) -> Iterator[Violation]:
        gear, grid, most = self.switchgear, self.switchgear.grid, self.study.max_switch_moves
        if self.study.objective != "unserved":
            loads = self.dark_loads
            kw = np.bincount(grid.devices.bus[loads], gear.rated_kw[loads], len(grid.buses))
            lost = self._buses(gear.restorable & gear.supplied_before & ~self.lit & self._dead)
            for bus in sorted(lost, key=lambda bus: -kw[bus]):
                yield violation("supply", grid.buses.name[bus], kw[bus], 0, "kW")
        for name in self._loop_switches():
            yield violation("loop", name, 1, 0, "closed")
        if most is not None and (moves := len(self.closed ^ gear.as_given)) > most:
            yield violation("moves", "the switching", moves, most, "moves")
        for node in np.flatnonzero(self.lit & ~self.claim.grid.nodes.solved & grid.nodes.solved):
            pu = abs(self.volts[node]) / grid.nodes.base_volts[node]
            yield violation("backfeed", grid.nodes.name[node], pu, 0, "pu")

    def warnings(self) -> Iterator[str]:
        gear, grid = self.switchgear, self.claim.grid
        before = gear.dark_loads(self.claim.problems[0].base.volts)
        if self.claim.horizon.clock:  # each step's base state has the outage
            before = gear.never_supplied
        lost = self.dark_loads & ~before
        if lost.any() and self.study.objective != "unserved":
            names = listing(gear.grid.devices.name[lost])
            yield f"{gear.rated_kw[lost].sum():,.0f} kW of load lose their supply: {names}"
        live_buses = self._buses(grid.nodes.role == PHASE)
        partly = np.intersect1d(live_buses, self._buses(gear.supplied_before & self._dead))
        newly = np.setdiff1d(live_buses, self._buses(gear.supplied_before))
        partly = np.union1d(partly, np.intersect1d(newly, self._buses(self._dead)))
        if len(partly):
            names = listing(grid.buses.name[partly])
            yield f"some phases are live and others have no supply, or a backfeed, at bus {names}"

    def notes(self) -> Iterator[str]:
        gear = self.switchgear
        if names := listing(gear.grid.devices.name[gear.tripped_units(self._dead)]):
            yield f"tripped, since they have no supply: {names}"
        moved = (gear.switches[i] for i in sorted(self.closed ^ gear.as_given))
        if names := listing(switch.name for switch in moved if switch.locked):
            yield f"moved although a locked SwtControl holds them: {names}"

    @property
    def _dead(self) -> Bools:
        """The phase nodes that no conductor joins to a source."""
        return (self.switchgear.grid.nodes.role == PHASE) & (self.claim.grid.nodes.role == DEAD)

    def _buses(self, nodes: Bools) -> np.ndarray:
        return np.unique(self.claim.grid.nodes.bus[nodes])

    def _loop_switches(self) -> list[str]:
        """Without those that cannot be opened, since some phase has no other supply."""
        gear, sections = self.switchgear, self.switchgear.sections
        looped = sections.loop_switches(self.closed)
        if looped:
            essential = set(sections.essential(self.closed, sections.supplied(self.closed)))
            looped = gear.sections_without(essential).loop_switches(self.closed - essential)
        return [gear.switches[i].name for i in looped]
