"""Write a dispatch as OpenDSS commands that force each device to its setpoint."""

import math
from dataclasses import dataclass

import numpy as np

from dssopf.controls.caps import CAPS
from dssopf.errors import listing
from dssopf.network.arrays import GROUND
from dssopf.network.dispatch import Dispatch
from dssopf.network.per_phase import with_mean_on_whole
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.settings import edit_commands, setting_commands

HEADER = "! dssopf dispatch, format 1. Run it after the feeder's script, then Solve."
# Constant power at any voltage: outside its band a device would otherwise turn into an impedance.
CONSTANT = "model=1 vminpu=0 vmaxpu=10"
INVERTER = f"{CONSTANT} balanced=no limitcurrent=no %cutin=0 %cutout=0 %pminnovars=0 %pminkvarmax=0"
GENERATOR = f"{CONSTANT} balanced=no status=fixed forceon=yes"
# The same impedances as under LoadModel=admittance, which allows no device a constant power
OWN_IMPEDANCES = (
    *(f"batchedit {kind}..* model=2" for kind in ("load", "generator", "pvsystem", "storage")),
    "set loadmodel=powerflow",
)


@dataclass(frozen=True)
class DispatchText:
    text: str
    stand_ins: dict[str, str]  # the generator that delivers a replaced device's power
    changes: tuple[str, ...]  # what the text alters besides the setpoints


def write_dispatch(feeder: Feeder, dispatch: Dispatch, *, keep_units: bool = False) -> DispatchText:
    """With `keep_units`, units under an inverter control get no stand-in, so that it can act.

    A device that is split into its phases is disabled, unless the dispatch names it too.
    """
    devices = feeder.grid.devices
    if keep_units:
        dispatch = with_mean_on_whole(devices, dispatch, ("pvsystem", "storage"))
    lines = [HEADER, *preamble(feeder), *setting_commands(feeder, dispatch)]
    stand_ins, forced, changes = {}, [], []
    if feeder.admittance_mode and len(dispatch.devices):
        lines += OWN_IMPEDANCES
        changes.append("LoadModel=admittance was replaced by model=2, so that setpoints can hold")
    split = np.unique(devices.whole[dispatch.devices[devices.is_part[dispatch.devices]]])
    kept = np.isin(split, dispatch.devices)
    lines += [f"edit {quoted(name)} enabled=no" for name in devices.name[split[~kept]]]
    for device, kva in zip(dispatch.devices.tolist(), dispatch.kva.tolist(), strict=True):
        name, kind = devices.name[device], devices.kind[device]
        needs_stand_in = feeder.engine_details.get(name, {}).get("needs_stand_in") and (
            kind == "generator" or not keep_units
        )
        if needs_stand_in or kind == "capacitor" or devices.is_part[device]:
            stand_ins[name] = stand_in(name)
            lines += replacement(feeder, device, kva)
        else:
            forced.append(name)
            lines.append(setpoint(feeder, device, kva))
    if forced:
        changes.append(
            f"the replay holds these at their setpoints, whatever the voltage: {listing(forced)}"
        )
    if names := listing(name for name in stand_ins if not devices.is_part[devices.index[name]]):
        changes.append(f"replaced by a generator, to follow a setpoint: {names}")
    if names := listing(devices.name[split[~kept]]):
        changes.append(f"replaced by a one-phase generator for each phase's setpoint: {names}")
    if names := listing(devices.name[split[kept]]):
        how = "a one-phase generator adds each phase's difference from the mean"
        changes.append(f"these stay, to give the sum of their phases, and {how}: {names}")
    return DispatchText("\n".join(lines) + "\n", stand_ins, tuple(changes))


def preamble(feeder: Feeder) -> list[str]:
    """The base state's mode and controls, and then any switching and outage."""
    off = [f"edit {quoted(name)} enabled=no" for name in feeder.switched_off]
    # Only solving as the base state did gives what the hidden controls leave behind, and puts each
    # load on the same side of the jumps in its load model.
    solves = bool(feeder.hidden_controls or feeder.grid.base_sides)
    commands = [command for command in feeder.base_commands if command != "solve" or solves]
    return [*off, *commands, *feeder.switching_commands]


def stand_in(name: str) -> str:
    return "generator.dssopf_" + name.replace(".", "_")


def replacement(feeder: Feeder, device: int, kva: complex) -> list[str]:
    devices = feeder.grid.devices
    name = devices.name[device]
    engine_details, phases = feeder.engine_details[name], devices.phases[device]
    connection = f"phases={phases} conn={'delta' if devices.delta[device] else 'wye'}"
    nodes = _nodes(feeder, device)
    place = f"bus1={quoted(feeder.grid.buses.name[devices.bus[device]] + nodes)}"
    rating = f"kv={number(engine_details['kv'])} kva={number(devices.rated_kva[device])}"
    if devices.kind[device] == "capacitor":
        no_steps = (0,) * len(feeder.states[name][0])
        off = edit_commands(name, CAPS.edit(feeder.grid, name, no_steps, closed=None))
    elif devices.is_part[device]:
        off, rating = [], f"kv={number(engine_details['kv'])}"
    else:
        off = [f"edit {quoted(name)} enabled=no"]
    power = f"kw={number(kva.real)} kvar={number(kva.imag)}"
    return [*off, f"new {quoted(stand_in(name))} {connection} {place} {rating} {GENERATOR} {power}"]


def _nodes(feeder: Feeder, device: int) -> str:
    devices, numbers = feeder.grid.devices, feeder.grid.nodes.number
    device_phases = devices.phase_device == device
    nodes = list(devices.phase_start[device_phases])
    if not (devices.delta[device] and len(nodes) == 3):
        nodes.append(devices.phase_end[device_phases][-1])
    return "".join(f".{0 if node == GROUND else numbers[node]}" for node in nodes)


def setpoint(feeder: Feeder, device: int, kva: complex) -> str:
    """The command that forces one device. Setting kW recomputes kvar, so kvar comes last."""
    devices = feeder.grid.devices
    name, kind = devices.name[device], devices.kind[device]
    kw, kvar = kva.real, kva.imag
    if kind == "load":
        kw, kvar = -kw / feeder.growth[device], -kvar / feeder.growth[device]
        body = f"{CONSTANT} vlowpu=0 status=fixed kw={number(kw)}"
    elif kind == "generator":
        body = f"{GENERATOR} kw={number(kw)}"
    elif kind == "pvsystem":
        pmpp_kw = feeder.engine_details[name]["pmpp_kw"]
        body = f"{INVERTER} %pmpp={number(100 * kw / pmpp_kw if pmpp_kw else 0)}"
    else:
        body = f"{INVERTER} dispmode=external {_storage(feeder, device, kw)}"
    return f"edit {quoted(name)} {body} kvar={number(kvar)}"


def _storage(feeder: Feeder, device: int, kw: float) -> str:
    devices = feeder.grid.devices
    # Unless the script states them, the engine's kvar limits are 25 whatever the rating.
    limits = (
        f"kvarmax={number(devices.max_kvar[device])} kvarmaxabs={number(-devices.min_kvar[device])}"
    )
    left_idle = (
        feeder.engine_details[devices.name[device]]["idle"] and kw == devices.kva[device].real
    )
    if left_idle or math.isclose(kw, devices.idle_kw[device], rel_tol=1e-9):
        return f"{limits} kw=0"  # idling, which draws its losses from the grid
    return f"{limits} {'' if kw else '%idlingkw=0 '}kw={number(kw)}"
