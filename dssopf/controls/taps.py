"""`taps`: the position of each regulator, or of each gang of them. A setting is a ratio."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dssopf.controls.base import DiscreteControl, Edit
from dssopf.errors import InputError, listing
from dssopf.network.arrays import Complexes
from dssopf.network.grid import Grid
from dssopf.network.names import matching

if TYPE_CHECKING:
    from dssopf.problem.study import Study


class Taps(DiscreteControl):
    name, classes = "taps", ("transformer", "autotrans")
    column, position_column, unit = "tap", "tap_position", "ratio"
    applies_to = "a transformer with a RegControl"
    small_steps = True
    move_keys, move_noun = ("max_tap_moves", "tap_move_cost"), "tap"

    def elements(self, grid: Grid) -> Collection[str]:
        return grid.regulators

    def groups(self, grid: Grid, study: "Study", free: list[str]) -> list[tuple[str, ...]]:
        every, gangs = np.array(list(grid.regulators), object), []
        for patterns in filter(None, study.gangs):
            found = (every[i] for name in patterns for i in matching(name, every, "gangs"))
            gang = tuple(dict.fromkeys(found))
            if not set(gang) <= set(free):
                message = f"gangs: {listing(gang)} must each be free, and in one gang"
                raise InputError("bad_setting", message)
            if len({self.positions(grid, name) for name in gang}) > 1:
                message = f"gangs: {listing(gang)} differ in their number of taps"
                raise InputError("bad_setting", message)
            gangs.append(gang)
            free = [name for name in free if name not in gang]
        return gangs + super().groups(grid, study, free)

    def positions(self, grid: Grid, element: str) -> range:
        return grid.regulators[element].positions

    def present(self, grid: Grid, element: str) -> float:
        return grid.regulators[element].tap

    def setting(self, grid: Grid, element: str, position: int) -> float:
        return grid.regulators[element].ratio(position)

    def position(self, grid: Grid, element: str, setting: float) -> float:
        return grid.regulators[element].position(setting)

    def apply(self, grid: Grid, settings: Mapping[str, float]) -> Grid:
        return grid.switched(settings, {})

    def port_slopes(
        self, grid: Grid, element: str, volts: Complexes
    ) -> tuple[Complexes, Complexes]:
        """A tap t divides its winding's voltages, and the currents that they drive, by t."""
        regulator = grid.regulators[element]
        block = grid.elements.block(regulator.element) - np.diag(regulator.untapped_siemens)
        shrink = np.zeros(len(block))
        shrink[regulator.ports] = -regulator.step / regulator.tap
        return shrink * volts, block @ (shrink * volts) + shrink * (block @ volts)

    def edit(self, grid: Grid, element: str, setting: float) -> Edit:
        return Edit({"wdg": grid.regulators[element].winding, "tap": float(setting)})

    def span(self, grid: Grid, element: str) -> tuple[float, float]:
        return grid.regulators[element].min_tap, grid.regulators[element].max_tap

    def from_cells(self, grid: Grid, element: str, cells: list[Any], faults: list[str]) -> float:
        regulator, (tap, position) = grid.regulators[element], cells
        if math.isnan(tap):
            tap = regulator.ratio(position)
        elif abs(regulator.position(tap) - position) > 0.05:
            faults.append(
                f"has tap {tap:g}, which is not tap_position {position:g}; leave one of them empty"
            )
        low, high = self.span(grid, element)
        if tap != regulator.tap and not low - 1e-9 <= tap <= high + 1e-9:
            advice = "a position goes under tap_position"
            faults.append(f"has tap {tap:g}, outside its ratios {low:g} to {high:g} ({advice})")
        return tap


TAPS = Taps()
