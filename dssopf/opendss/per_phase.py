"""A feeder, or its timeline, in which some devices are split into their phases."""

from dataclasses import replace

import numpy as np

from dssopf.network.arrays import Ints
from dssopf.network.grid import Grid
from dssopf.network.per_phase import part_names, split_grid, splittable
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.horizon import Timeline
from dssopf.opendss.preprocessor.syntax import split
from dssopf.opendss.script import Script
from dssopf.opendss.writeback import stand_in


def split_feeder(feeder: Feeder, which: Ints) -> Feeder:
    """`which` holds the devices to split. The script stays the user's own."""
    grid, base = split_grid(feeder.grid, feeder.base, which)
    devices = grid.devices
    parts = zip(devices.name[devices.is_part], devices.base_volts[devices.is_part], strict=True)
    details = {name: {"kv": volts / 1e3, "needs_stand_in": True} for name, volts in parts}
    return replace(
        feeder,
        grid=grid,
        base=base,
        engine_details={**feeder.engine_details, **details},
        growth=np.where(devices.is_part, 1.0, feeder.growth[devices.whole]),
    )


def split_timeline(timeline: Timeline, which: Ints) -> Timeline:
    steps = tuple(split_feeder(step, which) for step in timeline.steps)
    parts = steps[0].grid.devices.parts
    stores = tuple(replace(store, parts=parts.get(store.device, ())) for store in timeline.stores)
    return replace(timeline, steps=steps, stores=stores)


def phase_stand_ins(grid: Grid) -> dict[str, int]:
    """Each generator that a per-phase dispatch could add, with the device that it is a phase of."""
    devices = grid.devices
    able = splittable(grid)
    able[list(devices.parts)] = True
    phases = np.flatnonzero(able[devices.phase_device])
    names = map(stand_in, part_names(grid, phases))
    return dict(zip(names, devices.phase_device[phases].tolist(), strict=True))


def split_by_script(grid: Grid, script: Script) -> Ints:
    """The devices that a dispatch's commands give one-phase generators, as dssopf's own do."""
    text = script.text.lower()
    if "generator.dssopf_" not in text:
        return np.zeros(0, int)
    added = {split(line)[1].value for line in text.split("\n") if line.startswith("new ")}
    return np.unique([i for name, i in phase_stand_ins(grid).items() if name in added]).astype(int)
