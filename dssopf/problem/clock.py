"""The steps of a horizon."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from dssopf.errors import InputError
from dssopf.network.arrays import Floats
from dssopf.problem.study import Study

MOST_STEPS = 200_000
_SECONDS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600}


@dataclass(frozen=True)
class Clock:
    """As in OpenDSS, a step takes its loads from the hour at which it ends."""

    start_s: int
    step_s: int
    steps: int
    # Hour 0, if profiles with dates fix it. There are two if day and month could be swapped.
    midnights: tuple[datetime, ...] = ()

    @classmethod
    def of(cls, study: Study) -> "Clock":
        step_s, hours = _step_s(study.step or "1h"), study.hours or 0.0
        steps, start_s = hours * 3600 / step_s, 3600 * (study.start_hour or 0.0)
        if not 0.5 < steps <= MOST_STEPS:
            raise InputError("bad_setting", f"hours must hold from 1 to {MOST_STEPS:,} steps")
        if abs(steps - round(steps)) > 1e-6:
            message = f"hours ({hours:g}) must be a whole number of steps of {step_s / 3600:g} h"
            raise InputError("bad_setting", message)
        if not 0 <= start_s < 2**31:
            raise InputError("bad_setting", "start_hour must be an hour from 0 on")
        return cls(round(start_s), step_s, round(steps))

    @property
    def step_h(self) -> float:
        return self.step_s / 3600

    @property
    def hours(self) -> float:
        return self.steps * self.step_s / 3600

    @property
    def edges_h(self) -> Floats:
        """The boundaries of the steps: the start, then the end of each."""
        return (self.start_s + self.step_s * np.arange(self.steps + 1)) / 3600

    def averaged(self, edges_h: Floats, values: Floats) -> Floats:
        """Each step's mean of values that are constant between the boundaries `edges_h`."""
        total = np.append(0, np.cumsum(values * np.diff(edges_h)))
        return (np.diff(np.interp(self.edges_h, edges_h, total)) / self.step_h).round(12)

    def edges_of(self, count: int, what: str) -> Floats:
        """The time boundaries of a plain list of values: one for each step, or for each hour."""
        if count != self.steps and not math.isclose(count, self.hours):
            message = f"{what} has {count} values, and the horizon needs {self.steps}"
            if self.step_s != 3600:
                message += f", or {self.hours:g} by the hour"
            raise InputError("bad_setting", message)
        return np.linspace(self.edges_h[0], self.edges_h[-1], count + 1)


def _step_s(text: str) -> int:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([a-z]+)", text.lower())
    seconds = float(found[1]) * _SECONDS.get(found[2], 0) if found else 0
    if seconds < 1 or abs(seconds - round(seconds)) > 1e-6:
        message = f"step must be whole seconds, with a unit, as in 30s, 15m or 1h; not '{text}'"
        raise InputError("bad_setting", message)
    return round(seconds)
