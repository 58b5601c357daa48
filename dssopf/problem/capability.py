"""The limits of a unit that its bounds and its kVA circle do not express.

An inverter may give fewer vars, or none, at low power. Storage may have a cut-in power, and a
lowest power factor that holds both ways. Such a capability is not convex, but it is the union of
a few convex regions. Under its vminpu, a unit's whole capability shrinks with the voltage.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dssopf.network.arrays import Complexes, Floats, changed
from dssopf.network.devices import Devices
from dssopf.problem.controls import Controls

KVAR_TOLERANCE = 1e-6  # of the unit's size
CLEARANCE = 1 + 1e-9  # keeps rounding from putting a setpoint under a threshold


class Region(NamedTuple):
    """Bounds, and |Q| ≤ kvar_per_kw·P. The fields are named as in `Controls`."""

    min_kw: float
    max_kw: float
    min_kvar: float
    max_kvar: float
    kvar_per_kw: float = math.inf

    def nearby(self, kva: complex) -> complex:
        """A setpoint of the region that is close to this one."""
        kw = min(max(kva.real, self.min_kw), self.max_kw)
        room = abs(self.kvar_per_kw * kw) if math.isfinite(self.kvar_per_kw) else math.inf
        kvar = min(max(kva.imag, -room, self.min_kvar), room, self.max_kvar)
        return complex(kw, kvar)


def incapable_rows(devices: Devices, controls: Controls, kva: Complexes) -> list[int]:
    """The rows whose setpoint is within the bounds, but is one that the unit cannot deliver."""
    at, slack = controls.device, KVAR_TOLERANCE * controls.size_kva
    share, two_way = devices.var_share(at, kva.real), np.isfinite(controls.two_way_kvar_per_kw)
    most_kvar = np.where(kva.imag > 0, devices.max_kvar[at], -devices.min_kvar[at])
    wrong = (share < 1) & (abs(kva.imag) > share * np.where(share < 1, most_kvar, 0) + slack)
    wrong |= devices.is_cut_out(at, kva.real)
    pf_kvar = np.where(two_way, controls.two_way_kvar_per_kw, 0) * abs(kva.real)
    wrong &= abs(kva - controls.base_kva) > slack  # its base-state power is always possible
    wrong |= two_way & (abs(kva.imag) > pf_kvar + slack)
    return np.flatnonzero(wrong & ~(controls.commit & (kva == 0))).tolist()


def regions(devices: Devices, controls: Controls, row: int) -> list[Region]:
    """The convex parts of one unit's capability, within its bounds."""
    i = controls.device[row]
    slope = min(abs(controls.kvar_per_kw[row]), controls.two_way_kvar_per_kw[row])
    found = [*_running(devices, i, slope), *_without_vars(devices, i)]
    if devices.kind[i] == "storage":
        # A full unit cannot be told to draw power, so 0 kW stands for idling.
        idle_kw = devices.idle_kw[i] if devices.idle_kw[i] >= controls.min_kw[row] else 0.0
        most_kvar = math.inf if devices.idle_vars[i] else 0.0
        found.append(Region(idle_kw, idle_kw, -most_kvar, most_kvar, math.copysign(slope, -1)))
    within = (_within_bounds(region, controls, row) for region in found)
    return list(dict.fromkeys(region for region in within if region is not None))


def _running(devices: Devices, i: int, pf_slope: float) -> Iterator[Region]:
    """The regions with enough kW for vars. Supplying and absorbing may each have its own ramp."""
    least_kw = max(devices.cut_in_kw[i], devices.no_vars_kw[i])
    ramp_kw = min(devices.full_vars_kw[i], devices.top_kw[i])
    if least_kw < devices.top_kw[i] / CLEARANCE:
        least_kw *= CLEARANCE
    given, absorbed = (
        min(pf_slope, abs(kvar) / ramp_kw if ramp_kw > 0 else math.inf)
        for kvar in (devices.max_kvar[i], devices.min_kvar[i])
    )
    ways = [(-math.inf, math.inf, given)]
    if given != absorbed:
        ways = [(0.0, math.inf, given), (-math.inf, 0.0, absorbed)]
    for min_kvar, max_kvar, slope in ways:
        yield Region(least_kw, math.inf, min_kvar, max_kvar, slope)
        if devices.min_kw[i] < 0:
            yield Region(-math.inf, -least_kw, min_kvar, max_kvar, -slope)


def _without_vars(devices: Devices, i: int) -> list[Region]:
    least_kw = devices.cut_in_kw[i] * CLEARANCE
    if devices.no_vars_kw[i] <= least_kw:
        return []
    if least_kw == 0:
        return [Region(-math.inf, math.inf, 0.0, 0.0)]
    return [Region(least_kw, math.inf, 0.0, 0.0), Region(-math.inf, -least_kw, 0.0, 0.0)]


def _within_bounds(region: Region, controls: Controls, row: int) -> Region | None:
    """The part of a region that lies within a row's bounds, if there is any."""
    min_kw = max(region.min_kw, controls.min_kw[row])
    max_kw = min(region.max_kw, controls.max_kw[row])
    min_kvar = max(region.min_kvar, controls.min_kvar[row])
    max_kvar = min(region.max_kvar, controls.max_kvar[row])
    slope, least_kvar = region.kvar_per_kw, max(min_kvar, -max_kvar, 0)
    # A formulation applies the circle and the power factor only where kW and kvar are both free.
    room_kvar = math.sqrt(max(controls.rated_kva[row] ** 2 - max(min_kw, -max_kw, 0) ** 2, 0))
    if math.isfinite(slope):
        room_kvar = min(room_kvar, abs(slope) * max(abs(min_kw), abs(max_kw)))
    if least_kvar > 0 and 0 < slope < math.inf:
        min_kw = max(min_kw, least_kvar / slope)
    elif least_kvar > 0 and -math.inf < slope < 0:
        max_kw = min(max_kw, least_kvar / slope)
    min_kvar, max_kvar = max(min_kvar, -room_kvar), min(max_kvar, room_kvar)
    if min_kw > max_kw or min_kvar > max_kvar:
        return None
    if min_kw == max_kw or not math.isfinite(slope):
        slope = math.inf
    return Region(min_kw, max_kw, min_kvar, max_kvar, slope)


def restricted(controls: Controls, row: int, region: Region) -> Controls:
    """The controls with one row held to a region."""
    values = region._asdict().items()
    bounds: dict[str, Any] = {key: changed(getattr(controls, key), row, x) for key, x in values}
    return replace(controls, **bounds)


def derated(devices: Devices, controls: Controls, share: Floats) -> Controls:
    """The controls while each row can give only a share of its nominal power."""
    at, base = controls.device, controls.base_kva
    low_voltage, held_kw = share < 1, controls.is_fixed[0] & (controls.max_kw == base.real)
    held_kvar = controls.is_fixed[1] & (controls.max_kvar == base.imag)
    kw_share = np.where(held_kw & devices.is_idle(at, base.real), 1, share)
    var_share = np.maximum(share * np.where(held_kw, devices.var_share(at, base.real), 1), 1e-12)
    rated_kva, bounds = share * controls.rated_kva, {}
    room = np.full(len(controls), np.inf)
    for part, held, held_share, scale in (
        ("kw", held_kw, kw_share, share),
        ("kvar", held_kvar, share, var_share),
    ):
        least, most = (scale * getattr(devices, f"{end}_{part}")[at] for end in ("min", "max"))
        least, most = np.maximum(least, -room), np.minimum(most, room)
        for key in (f"min_{part}", f"max_{part}"):
            bound = getattr(controls, key)
            shrunk = np.where(held, held_share * bound, np.clip(bound, least, most))
            bounds[key] = np.where(low_voltage, shrunk, bound)
        least_kw = np.clip(0, bounds["min_kw"], bounds["max_kw"])
        room = np.sqrt(np.maximum(rated_kva**2 - least_kw**2, 0))
    return replace(controls, rated_kva=rated_kva, **bounds)
