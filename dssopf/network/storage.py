"""How a storage unit's energy follows its power, exactly as in OpenDSS.

With P the kW that it injects and D(P) the same on the inverter's DC side, the cells give
w = D(P) + idling. The stored energy falls by w/ηd an hour if w > 0, and rises by |w|·ηc if not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dssopf.network.arrays import Complexes, Floats, Frozen


@dataclass(frozen=True, eq=False)
class StorageUnit(Frozen):
    name: str
    device: int
    capacity_kwh: float
    reserve_kwh: float
    initial_kwh: float
    limit_kw: float  # charging or discharging, at any state of charge
    rated_kva: float
    idling_kw: float  # on the DC side
    charge_efficiency: float
    discharge_efficiency: float
    curve: tuple[Floats, Floats] | None  # the inverter's efficiency against DC kW over kVA
    parts: tuple[int, ...] = ()  # the devices that are its phases, if they are dispatched apart

    @property
    def devices(self) -> list[int]:
        """The devices whose powers add up to the unit's."""
        return list(self.parts or [self.device])

    def total_kw(self, device_kva: Complexes) -> Floats:
        """The unit's kW, from powers whose last index is the device."""
        return device_kva[..., self.devices].real.sum(axis=-1)

    def _segment(self, dc_kw: Floats) -> tuple[Floats, Floats]:
        """The efficiency as slope·|DC kW| + intercept, extended past the curve's ends."""
        if self.curve is None or len(self.curve[0]) < 2:
            return 0 * dc_kw, 0 * dc_kw + (1.0 if self.curve is None else self.curve[1][0])
        x, y = self.curve[0] * self.rated_kva, self.curve[1]
        i = np.clip(np.searchsorted(x, dc_kw) - 1, 0, len(x) - 2)
        slope = (y[i + 1] - y[i]) / (x[i + 1] - x[i])
        return slope, y[i] - slope * x[i]

    @cached_property
    def idle_kw(self) -> float:
        """The kW injected, which is negative, while the stored energy stays constant."""
        slope, intercept = self._segment(np.array(self.idling_kw))
        return -self.idling_kw / float(slope * self.idling_kw + intercept)

    def _dc_kw(self, kw: Floats) -> Floats:
        dc, unsettled = abs(kw), np.full(kw.shape, self.curve is not None)
        for _ in range(0 if self.curve is None else 10):
            slope, intercept = self._segment(dc)
            root = np.sqrt(np.maximum(intercept**2 + 4 * slope * abs(kw), 0))
            # When charging crosses to another segment, the engine applies the efficiency again.
            new = np.where(kw > 0, 2 * kw / (intercept + root), dc * intercept / (1 - slope * dc))
            dc = np.where(unsettled, new, dc)
            after = self._segment(dc)
            unsettled &= (after[0] != slope) & (after[1] != intercept)
        return np.sign(kw) * dc

    def drain_kw(self, kw: Floats) -> Floats:
        """How fast the stored energy falls."""
        given = self._dc_kw(kw) + self.idling_kw
        return given * np.where(given > 0, 1 / self.discharge_efficiency, self.charge_efficiency)

    def energy_kwh(self, kw: Floats, step_h: float) -> Floats:
        """The energy after each step. A step that reaches a limit keeps its full power."""
        levels, level = [], self.initial_kwh
        for drain in self.drain_kw(kw) * step_h:
            level = min(max(level - drain, min(self.reserve_kwh, level)), self.capacity_kwh)
            levels.append(level)
        return np.array(levels)
