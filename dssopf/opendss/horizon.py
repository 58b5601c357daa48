"""Import a feeder at each step of a horizon, with its shapes read by the engine itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dssopf.errors import listing
from dssopf.network.arrays import GROUND, Floats, with_ground_column
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.network.storage import StorageUnit
from dssopf.opendss import engine
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.settings import setting_commands
from dssopf.opendss.step_feeders import step_feeders
from dssopf.opendss.writeback import preamble

MODES = ("daily", "yearly", "duty")
TOLERANCE = 1e-9  # clear of rounding noise, since a second Solve would move the clock
CONTROLS_STAY_OFF = "the feeder's own controllers stay off over the horizon"


@dataclass(frozen=True)
class Timeline:
    """The feeder at each step. There, the base state is that step's with no dispatch."""

    steps: tuple[Feeder, ...]
    ends_h: Floats
    stores: tuple[StorageUnit, ...]
    mode: str
    opening: str  # pins the base state, attaches the profiles and sets the clock
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Shapes:
    """Multipliers by step, which replace the script's own shapes."""

    by_class: Mapping[str, Floats]
    by_elements: Sequence[tuple[Sequence[str], Floats]]


def read_timeline(feeder: Feeder, edges_h: Floats, mode: str | None, shapes: Shapes) -> Timeline:
    """With no `mode`, take the one that the script has shapes for."""
    openings = {m: _opening(feeder, edges_h, m, shapes) for m in ([mode] if mode else MODES)}
    ends_h = edges_h[1:]
    mode, shaped, found, record = engine.call(
        "horizon:read_steps", feeder.script, feeder.timeout_s, openings=openings, ends_h=ends_h
    )
    if feeder.grid.switching:  # an outage can take nodes out of the circuit
        place = {name: i for i, name in enumerate(record["node"])}
        at = [place.get(name, GROUND) for name in feeder.grid.nodes.name]
        record["volts"] = with_ground_column(record["volts"])[:, at]
    stores = _stores(feeder.grid, found)
    steps = tuple(step_feeders(feeder, stores, record, ends_h))
    notes = []
    given = [f"every {kind}" for kind in shapes.by_class]
    if given := given + [name for names, _ in shapes.by_elements for name in names]:
        notes.append(f"the profiles replace any shape of: {listing(given)}")
    if shaped and (mode in shaped or (mode == "yearly" and "daily" in shaped)):
        notes.append(f"the script's shapes are read as in {mode} mode")
    elif not given:
        notes.append(f"no element has a {mode} shape, so loads and units are the same at each step")
    if feeder.taps or feeder.hidden_controls:
        notes.append(CONTROLS_STAY_OFF)
    warnings: tuple[str, ...] = ()
    if unscaled := listing(_unmoved(feeder, steps, shapes)):
        warnings = (f"the profiles do not apply to {unscaled}: is the status fixed?",)
    return Timeline(steps, ends_h, stores, str(mode), openings[mode], tuple(notes), warnings)


def _unmoved(feeder: Feeder, steps: Sequence[Feeder], shapes: Shapes) -> list[str]:
    """The loads and generators that keep their base power, though a profile scales it."""
    devices = feeder.grid.devices
    scaled = (devices.kind == "load") & (shapes.by_class.get("load", np.ones(1)) != 1).any()
    for names, values in shapes.by_elements:
        scaled[[devices.index[name] for name in names]] = (values != 1).any()
    scaled &= devices.live & (devices.kind != "pvsystem") & (devices.kva.real != 0)
    for step in steps:
        if not scaled.any():
            break
        scaled &= np.isclose(step.grid.devices.kva.real, devices.kva.real, rtol=1e-9, atol=0)
    return list(devices.name[scaled])


def _opening(feeder: Feeder, edges_h: Floats, mode: str, shapes: Shapes) -> str:
    lines = [*preamble(feeder), *setting_commands(feeder, Dispatch())]
    # One more point, since the engine wraps round just past the last one
    hours = " ".join(map(number, [*edges_h[1:], edges_h[-1] + 1]))

    def shape(label: str, values: Floats) -> str:
        points = f"hour=[{hours}] mult=[{' '.join(map(number, [*values, values[-1]]))}]"
        lines.append(f"new loadshape.dssopf_{label} npts={len(edges_h)} interval=0 {points}")
        return f"{mode}=dssopf_{label}"

    for kind, values in shapes.by_class.items():
        # As in a scenario, each takes the place of the script's own value.
        irradiance = " irradiance=1" if kind == "pvsystem" else ""
        lines.append(f"batchedit {kind}..* {shape(kind, values)}{irradiance}")
        if kind == "load":
            lines.append("set loadmult=1")
    for count, (names, values) in enumerate(shapes.by_elements, 1):
        attached = shape(str(count), values)
        lines += [f"edit {quoted(name)} {attached}" for name in names]
    hour, second = divmod(round(3600 * edges_h[0]), 3600)
    step_s = round(3600 * (edges_h[1] - edges_h[0]))
    clock = f"stepsize={step_s}s number=1 hour={hour} sec={second}"
    lines += feeder.mode_change.around(f"set mode={mode} {clock}")
    lines.append(f"set controlmode=off tolerance={max(feeder.tolerance, TOLERANCE):g}")
    return "\n".join(lines) + "\n"


def _stores(grid: Grid, found: Record) -> tuple[StorageUnit, ...]:
    stores = []
    for i, name in enumerate(found["name"]):
        own = {key: float(values[i]) for key, values in found.items() if key[0] in "k%"}
        device = grid.devices.index.get(name)
        if device is not None and grid.devices.live[device]:
            stores.append(
                StorageUnit(
                    name=name,
                    device=device,
                    capacity_kwh=own["kwhrated"],
                    reserve_kwh=own["kwhrated"] * own["%reserve"] / 100,
                    initial_kwh=own["kwhstored"],
                    limit_kw=min(own["kwrated"] * own["%kwrated"] / 100, own["kva"]),
                    rated_kva=own["kva"],
                    idling_kw=own["kwrated"] * own["%idlingkw"] / 100,
                    charge_efficiency=own["%effcharge"] / 100,
                    discharge_efficiency=own["%effdischarge"] / 100,
                    curve=found["curve"][i],
                )
            )
    return tuple(stores)
