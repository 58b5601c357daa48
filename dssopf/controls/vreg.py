"""`vreg`: each RegControl's set voltage, in volts on its PT's secondary, in steps of 0.1 V.

It changes no admittance. It moves the band in which the regulator comes to rest, and so it is a
control only while the feeder's controllers are active.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dssopf.controls.base import DiscreteControl
from dssopf.errors import InputError
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.network.names import matching

if TYPE_CHECKING:
    from dssopf.problem.study import Study

POSITIONS_PER_VOLT = 10
DEFAULT_RANGE = 0.05  # on either side of the script's set voltage


class SetVoltage(DiscreteControl):
    name, classes = "vreg", ("regcontrol",)
    column, opendss_property, unit = "vreg", "vreg", "V"
    applies_to = "an enabled RegControl"

    def elements(self, grid: Grid) -> Collection[str]:
        return [control.name for control in grid.controllers.regulators]

    def groups(self, grid: Grid, study: "Study", free: list[str]) -> list[tuple[str, ...]]:
        """A rule of the study's `branches` that holds a regulator also holds its set voltage."""
        names, may_move = grid.elements.name, dict[str, bool]()
        for pattern, rule in study.branches.items():
            if rule.control is not None:
                picked = names[matching(pattern, names, "branches")]
                may_move |= dict.fromkeys(picked, rule.control)
        regulators = grid.controllers.regulators
        return [(each.name,) for each in regulators if may_move.get(each.transformer, True)]

    def positions(self, grid: Grid, element: str) -> range:
        return _steps_between(*self._default_range(grid, element))

    def allowed_positions(self, grid: Grid, study: "Study", element: str) -> range:
        low, high = self.bounds(grid, study)[element]
        default_low, default_high = self._default_range(grid, element)
        low = default_low if math.isnan(low) else low
        high = default_high if math.isnan(high) else high
        if positions := _steps_between(low, high):
            return positions
        message = f"{element} has no vreg from {low:g} to {high:g} V, in steps of 0.1 V"
        raise InputError("empty_bounds", message)

    def bounds(self, grid: Grid, study: "Study") -> dict[str, list[float]]:
        """Each RegControl's `min_vreg` and `max_vreg` in the study, or NaN."""
        names = np.array(self.elements(grid), object)
        found = {name: [math.nan, math.nan] for name in names}
        for pattern, rule in study.regulators.items():
            for name in names[matching(pattern, names, "regulators")]:
                for side, volts in enumerate((rule.min_vreg, rule.max_vreg)):
                    if volts is not None:
                        found[name][side] = volts
        return found

    def _default_range(self, grid: Grid, element: str) -> tuple[float, float]:
        volts = self.present(grid, element)
        return volts * (1 - DEFAULT_RANGE), volts * (1 + DEFAULT_RANGE)

    def present(self, grid: Grid, element: str) -> float:
        regulators = grid.controllers.regulators
        return next(each.forward.vreg_volts for each in regulators if each.name == element)

    def setting(self, grid: Grid, element: str, position: int) -> float:
        return position / POSITIONS_PER_VOLT

    def position(self, grid: Grid, element: str, setting: float) -> float:
        return setting * POSITIONS_PER_VOLT

    def apply(self, grid: Grid, settings: Mapping[str, float]) -> Grid:
        return grid.with_controllers(grid.controllers.with_vreg(settings))

    def span(self, grid: Grid, element: str) -> tuple[float, float]:
        """OpenDSS gives a set voltage no rating."""
        return 0.0, math.inf

    def from_cells(self, grid: Grid, element: str, cells: list[Any], faults: list[str]) -> float:
        (volts,), present = cells, self.present(grid, element)
        if not present / 2 < volts < 2 * present:
            faults.append(
                f"has vreg {volts:g}, far from the script's {present:g}; give it in volts"
            )
        return volts


def _steps_between(low_volts: float, high_volts: float) -> range:
    low, high = (round(volts * POSITIONS_PER_VOLT, 6) for volts in (low_volts, high_volts))
    return range(math.ceil(low), math.floor(high) + 1)


VREG = SetVoltage()


def with_vreg(dispatch: Dispatch, vreg_volts: Mapping[str, float]) -> Dispatch:
    """The dispatch with these set voltages, by RegControl, in the place of any that it has."""
    settings = {control: own for control, own in dispatch.settings.items() if control != VREG}
    if vreg_volts:
        settings[VREG] = vreg_volts
    return replace(dispatch, settings=settings)
