"""`commit`: whether each generator runs, and each other unit that has a minimum output."""

from collections.abc import Mapping

from dssopf.controls.base import PowerControl
from dssopf.network.arrays import Bools, Floats
from dssopf.network.devices import UNIT_KINDS
from dssopf.network.grid import Grid


class Commitment(PowerControl):
    name, classes, switches_off = "commit", UNIT_KINDS, True

    def may_be_off(self, grid: Grid, rules: Mapping[str, Floats]) -> Bools:
        return (grid.devices.kind == "generator") | (rules["min_kw"] > 0)
