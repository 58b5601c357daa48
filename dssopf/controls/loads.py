"""`loads`: the power that each load draws, from a share of its nominal power to all of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from dssopf.controls.base import PowerControl
from dssopf.network.arrays import Floats
from dssopf.network.grid import Grid

if TYPE_CHECKING:
    from dssopf.problem.study import Study


class FlexibleLoads(PowerControl):
    name, classes, frees = "loads", ("load",), ("kw", "kvar")

    def bounds(
        self, grid: Grid, study: "Study", rules: Mapping[str, Floats], part: str
    ) -> tuple[Floats, Floats]:
        nominal = grid.devices.kva.real if part == "kw" else grid.devices.kva.imag
        default = np.sort([study.min_load_share * nominal, nominal], axis=0)
        ruled = -np.array([rules[f"max_{part}"], rules[f"min_{part}"]])  # a rule gives power drawn
        low, high = np.where(np.isnan(ruled), default, ruled)
        return low, high
