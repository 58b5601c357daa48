"""Split a device into one device for each of its phases, which can then be dispatched apart.

Each of these *parts* has an equal share of the power and of every rating, and the same load model,
so the base state does not change. The whole device keeps its row, but exchanges no power itself.
"""

from collections.abc import Collection
from dataclasses import fields, replace

import numpy as np

from dssopf.network.arrays import Bools, Ints, changed, sum_by, with_ground
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid

SHARED_EQUALLY = (
    *("kva", "unscaled_kvar", "rated_kva", "min_kw", "max_kw", "min_kvar", "max_kvar"),
    *("no_vars_kw", "full_vars_kw", "cut_in_kw", "idle_kw"),
)


def part_names(grid: Grid, device_phases: Ints) -> list[str]:
    """Such as "pvsystem.roof.phase2", after the node at which each device phase starts."""
    devices = grid.devices
    names = devices.name[devices.phase_device[device_phases]]
    nodes = with_ground(grid.nodes.number)[devices.phase_start[device_phases]]
    return [f"{name}.phase{node}" for name, node in zip(names, nodes, strict=True)]


def splittable(grid: Grid, controllers_act: bool = False) -> Bools:
    """The devices with several phases, each from its own node, that regulate no voltage."""
    devices = grid.devices
    starts = np.unique([devices.phase_device, devices.phase_start], axis=1)[0]
    distinct = np.bincount(starts, minlength=len(devices)) == devices.phases
    several = devices.active & (devices.phases > 1) & (devices.kind != "capacitor")
    if controllers_act and (on_curves := grid.controllers.inverters):
        several[on_curves.device] = False
    return several & distinct & np.isnan(devices.target_volts)


def split_grid(grid: Grid, base: State, which: Ints) -> tuple[Grid, State]:
    """The grid and its base state, with the parts of these devices after all the others."""
    old = grid.devices
    moved = np.flatnonzero(np.isin(old.phase_device, which))
    whole, rows = old.phase_device[moved], len(old) + np.arange(len(moved))
    by_device = [f.name for f in fields(old) if not f.name.startswith("phase_")]
    of_parts = {key: getattr(old, key)[whole] for key in by_device}
    of_parts |= {key: of_parts[key] / old.phases[whole] for key in SHARED_EQUALLY}
    of_parts["name"] = np.array(part_names(grid, moved), object)
    of_parts["phases"] = np.ones(len(moved), int)
    of_parts["rows_after_whole"] = rows - whole
    values = {key: np.concatenate([getattr(old, key), of_parts[key]]) for key in by_device}
    values["live"][which] = values["active"][which] = False
    devices = replace(
        old,
        **values,
        phase_device=np.append(old.phase_device, rows),
        phase_start=np.append(old.phase_start, old.phase_start[moved]),
        phase_end=np.append(old.phase_end, old.phase_end[moved]),
    )
    phases = grid.device_phases
    phase_kva = (phases.incidence @ base.volts) * phases.amps(base.volts).conj() / 1e3
    device_kva = np.append(
        changed(base.device_kva, which, 0), phase_kva[np.isin(phases.device, which)]
    )
    return grid.with_devices(devices), replace(base, device_kva=device_kva)


def with_mean_on_whole(devices: Devices, dispatch: Dispatch, kinds: Collection[str]) -> Dispatch:
    """The same powers, with each split device of these kinds giving the sum of its parts itself.

    It gives that equally on its phases. Its parts are left with their differences from the mean.
    """
    whole = devices.whole[dispatch.devices]
    kept = devices.is_part[dispatch.devices] & np.isin(devices.kind[whole], list(kinds))
    kept &= ~np.isin(whole, dispatch.devices)
    if not kept.any():
        return dispatch
    total_kva = sum_by(whole[kept], dispatch.kva[kept], len(devices))
    differences = dispatch.kva - total_kva[whole] / devices.phases[whole]
    added = np.unique(whole[kept])
    rows, kva = np.append(added, dispatch.devices), np.append(total_kva[added], differences)
    return replace(dispatch, devices=rows, kva=kva)
