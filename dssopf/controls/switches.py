"""`switches`: which lines are closed. A setting is True for closed.

A switch changes which nodes have a supply, so it is no variable of a formulation:
`formulations.reconfiguration` chooses the configuration, and the feeder is put in it before any
problem is posed. This control names the switches in a dispatch, and confirms them in its replay.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from dssopf.controls.base import DiscreteControl, Edit

if TYPE_CHECKING:
    from dssopf.network.grid import Grid
    from dssopf.problem.study import Study


class Switches(DiscreteControl):
    name, classes = "switches", ("line",)
    column, unit = "closed", "closed"
    applies_to = "a whole line that a source can reach, in a snapshot that is validated"

    def elements(self, grid: Grid) -> Collection[str]:
        return grid.switching.switchgear.number if grid.switching else ()

    def groups(self, grid: Grid, study: Study, free: list[str]) -> list[tuple[str, ...]]:
        return []

    def positions(self, grid: Grid, element: str) -> range:
        return range(2)

    def present(self, grid: Grid, element: str) -> bool:
        """As in the base state, whichever configuration the grid is in."""
        assert grid.switching
        switchgear = grid.switching.switchgear
        return switchgear.number[element] in switchgear.as_given

    def setting(self, grid: Grid, element: str, position: int) -> bool:
        return bool(position)

    def apply(self, grid: Grid, settings: Mapping[str, Any]) -> Grid:
        return grid  # it is in its configuration already

    def edit(self, grid: Grid, element: str, setting: bool) -> Edit:
        return Edit({})  # the feeder's own commands put it in its configuration


SWITCHES = Switches()
