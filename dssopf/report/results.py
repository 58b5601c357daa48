"""What the plots and the page need of a validation: its summary and its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from dssopf.errors import InputError

SAME_TIME_H = 1e-4  # so that 0.3333 finds the step that ends at 20 minutes


class Result(Protocol):
    @property
    def summary(self) -> Mapping[str, Any]: ...
    @property
    def voltages(self) -> pd.DataFrame: ...
    @property
    def currents(self) -> pd.DataFrame: ...
    @property
    def dispatch(self) -> pd.DataFrame: ...
    @property
    def dispatch_phases(self) -> pd.DataFrame: ...
    @property
    def buses(self) -> pd.DataFrame: ...
    @property
    def controllers(self) -> pd.DataFrame: ...
    @property
    def inverters(self) -> pd.DataFrame: ...
    @property
    def prices(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False)
class ResultStep:
    """A result at one time. `time_h` is None unless it is a step of a horizon."""

    summary: Mapping[str, Any]
    voltages: pd.DataFrame
    currents: pd.DataFrame
    dispatch: pd.DataFrame
    buses: pd.DataFrame
    time_h: float | None
    whole: Result
    controllers: pd.DataFrame = field(default_factory=pd.DataFrame)
    inverters: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def prices(self) -> pd.DataFrame:
        """These are worked out when first asked for. Raises UnsupportedError if there are none."""
        prices = self.whole.prices
        return prices if self.time_h is None else prices[prices["time_h"] == self.time_h]

    @property
    def dispatch_phases(self) -> pd.DataFrame:
        """Empty unless some device's phases have setpoints of their own."""
        if "per_phase" not in self.dispatch:
            return pd.DataFrame(columns=["element"])
        phases = self.whole.dispatch_phases
        return phases[phases["time_h"] == self.time_h] if "time_h" in phases else phases

    @property
    def when(self) -> str:
        """The time, as the ending of a plot's title."""
        return "" if self.time_h is None else f" at {self.time_h:g} h"


def snapshot(result: Result, time_h: float | None = None) -> ResultStep:
    """The step that ends at `time_h`, by default the one nearest its limits."""
    voltages, currents, dispatch = result.voltages, result.currents, result.dispatch
    active = [result.controllers, result.inverters] if "controllers" in result.summary else []
    if "horizon" not in result.summary:
        if time_h is not None:
            raise InputError("bad_setting", "time_h needs a horizon, and this is one snapshot")
        return ResultStep(
            result.summary, voltages, currents, dispatch, result.buses, None, result, *active
        )
    at_h = _tightest_h(result) if time_h is None else _step_h(result, time_h)
    voltages, currents, dispatch, *active = (
        table[table["time_h"] == at_h].reset_index(drop=True) if "time_h" in table else table
        for table in (voltages, currents, dispatch, *active)
    )
    return ResultStep(
        result.summary, voltages, currents, dispatch, result.buses, at_h, result, *active
    )


def _step_h(result: Result, time_h: Any) -> float:
    ends_h = np.unique(result.voltages["time_h"])
    if isinstance(time_h, Real) and not isinstance(time_h, bool):
        matches = ends_h[abs(ends_h - float(time_h)) < SAME_TIME_H]
        if len(matches):
            return float(matches[0])
    steps = f"{ends_h[0]:g} to {ends_h[-1]:g} h, every {result.summary['horizon']['step_h']:g} h"
    raise InputError("bad_setting", f"time_h must be the end of a step ({steps}), not {time_h!r}")


def _tightest_h(result: Result) -> float:
    """Margins are in pu for voltages, and in shares of the rating for currents."""
    voltages, currents = result.voltages, result.currents
    rated = currents[currents["enforced"].astype(bool)]
    margin = np.concatenate([-excess_pu(voltages), 1 - floats(rated["loading_pct"]) / 100])
    times_h = np.concatenate([voltages["time_h"], rated["time_h"]])
    return float(times_h[np.nan_to_num(margin, nan=np.inf).argmin()])


def floats(column: Any) -> np.ndarray:
    return np.asarray(column, dtype=float)


def excess_pu(voltages: pd.DataFrame) -> np.ndarray:
    """How far each limited voltage lies beyond its limits: negative inside, NaN if unlimited."""
    value, vmin, vmax = (floats(voltages[key]) for key in ("limited_pu", "vmin", "vmax"))
    return np.maximum(value - vmax, vmin - value)
