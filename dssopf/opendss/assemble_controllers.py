"""Turn the worker's records of controllers into the grid's, with what each of them senses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf.network.arrays import GROUND
from dssopf.network.controllers import (
    BankState,
    CapControl,
    Controllers,
    Curve,
    Inverters,
    NodePair,
    PhaseChoice,
    RegControl,
    VoltageSetting,
)
from dssopf.network.grid import Grid
from dssopf.opendss.assemble import Record

# By the engine's numbers
PHASE_CHOICES: dict[int, PhaseChoice] = {-1: "mean", -2: "max", -3: "min"}
WATT_BASES = ("panel", "pmpp", "cap", "kva")
CAPACITOR_MODES: dict[str, Any] = {"powerfactor": "pf"} | {
    mode: mode for mode in ("current", "voltage", "kvar", "time")
}


class _NotModelledError(Exception):
    """Its argument completes a sentence that starts with the controller's name."""


def build_controllers(record: Record, grid: Grid) -> Controllers:
    """The controllers in the worker's record of a circuit, on the grid that was built from it."""
    found = record["controllers"]
    unsupported = dict.fromkeys(found["unmodelled"], "is of a class that is not modelled")
    regulators: list[RegControl] = []
    capacitors: list[CapControl] = []
    units: dict[str, Record] = {}
    for row in (*found["invcontrol"], *found["regcontrol"], *found["capcontrol"]):
        try:
            if row["name"].startswith("invcontrol."):
                units |= _units(row, found["pvsystem"], grid, units)
            elif row["name"].startswith("regcontrol."):
                regulators += _regulator_control(row, grid)
            else:
                capacitors += _capacitor_control(row, grid, record["states"])
        except _NotModelledError as fault:
            unsupported[row["name"]] = fault.args[0]
    if units:
        # Inverters act with no delay, and so come to rest before anything that has one.
        delays = {control.name: control.delay_s for control in regulators}
        delays |= {c.name: min(c.on_delay_s, c.off_delay_s) for c in capacitors}
        for name in (name for name, delay_s in delays.items() if delay_s <= 0):
            unsupported[name] = "has no delay, and so acts while the inverters are still moving"
    controllers = Controllers(
        regulators=tuple(regulators),
        capacitors=tuple(capacitors),
        inverters=_inverters(list(units.values())) if units else None,
        unsupported=unsupported,
        power_scale=3.0 if record["per_phase"] else 1.0,
    )
    return at_time(controllers, grid, record["devices"], found["clock_s"])


def at_time(
    controllers: Controllers, grid: Grid, devices: Sequence[Record], clock_s: float
) -> Controllers:
    """The controllers at a time of the engine's clock, with the sunshine in these records."""
    inverters = controllers.inverters
    if inverters:
        solar = next(found for found in devices if found["kind"] == "pvsystem")
        place = {name: i for i, name in enumerate(solar["name"])}
        at = [place[name] for name in grid.devices.name[inverters.device]]
        inverters = replace(
            inverters, panel_kw=solar["panel_kw"][at], vars_off=solar["vars_off"][at]
        )
    return replace(controllers, inverters=inverters, clock_s=clock_s)


def _terminal_ports(grid: Grid, element: int, terminal: int) -> tuple[int, ...]:
    width = int(grid.elements.conductors[element])
    first = int(grid.elements.first_port[element]) + (terminal - 1) * width
    return tuple(range(first, first + width))


def _delta_direction(row: Record) -> int:
    """Whether a delta winding's phase ends on the next conductor (1) or on the one before (-1)."""
    if row["delta"][0] == row["delta"][1]:
        return 1
    high_is_delta = row["delta"][0 if row["kv"][0] >= row["kv"][1] else 1]
    return 1 if high_is_delta == row["leads"] else -1


def _regulator_control(row: Record, grid: Grid) -> list[RegControl]:
    """The control, or nothing if it can have no effect."""
    elements, name = grid.elements, f"transformer.{row['transformer']}"
    if f"autotrans.{row['transformer']}" in elements.index and name not in elements.index:
        raise _NotModelledError("controls an AutoTrans")
    if name not in elements.index or row["maxtapchange"] == 0:
        return []
    regulator = grid.regulators.get(name)
    if regulator is None:
        raise _NotModelledError("controls a winding with no range of taps")
    if regulator.winding != row["tapwinding"]:
        raise _NotModelledError("shares its transformer with a control of another winding")
    ports = _terminal_ports(grid, regulator.element, row["winding"])
    nodes, phases = elements.node[list(ports)].tolist(), int(elements.phases[regulator.element])
    delta, direction = row["delta"][row["winding"] - 1], _delta_direction(row)
    if delta and direction < 0 and (phases < 3 or row["bus"]):
        raise _NotModelledError("senses a delta winding on a conductor that does not exist")
    ends = [(k + direction) % max(phases, 3) if delta else phases for k in range(phases)]
    remote = None
    if row["bus"]:
        if row["ptphase"] > 1:
            raise _NotModelledError("has a PTPhase above 1 at a remote bus, which OpenDSS misreads")
        remote = row["remote_nodes"][0], row["remote_nodes"][1] if delta else GROUND
    compensated = row["r"] != 0 or row["x"] != 0 or row["ldc_z"] > 0
    by_magnitude = compensated and row["ldc_z"] != 0

    def setting(vreg: str, band: str, r: str, x: str, z: str) -> VoltageSetting:
        # The forward settings decide the kind of compensator for both directions.
        if by_magnitude:
            return VoltageSetting(row[vreg], row[band], 0j, row[z])
        return VoltageSetting(row[vreg], row[band], complex(row[r], row[x]) * compensated, 0.0)

    to_neutral = math.sqrt(3) if not delta and phases in (2, 3) else 1.0
    control = RegControl(
        name=row["name"],
        transformer=name,
        winding_nodes=tuple((nodes[k], nodes[end]) for k, end in enumerate(ends)),
        remote_nodes=remote,
        ports=ports,
        phase=PHASE_CHOICES.get(row["ptphase"], row["ptphase"] - 1),
        pt_ratio=row["ptratio"],
        remote_pt_ratio=row["remoteptratio"],
        ct_amps=row["ctprim"],
        winding_volts=1e3 * row["kv"][row["winding"] - 1] / to_neutral,
        taps_sensed_winding=row["tapwinding"] == row["winding"],
        forward=setting("vreg", "band", "r", "x", "ldc_z"),
        reverse=setting("revvreg", "revband", "revr", "revx", "rev_z"),
        limit_volts=row["vlimit"] if row["vlimit"] > 0 else math.inf,
        max_tap_change=row["maxtapchange"],
        delay_s=row["delay"],
        inverse_time=bool(row["inversetime"]),
        reversible=bool(row["reversible"] or row["cogen"]) and not row["bus"],
        cogeneration=bool(row["cogen"]),
        reverse_threshold_kw=row["revthreshold"],
        reverse_delay_s=row["revdelay"],
        neutral_in_reverse=bool(row["revneutral"]),
        tap_delay_s=row["tapdelay"],
        in_reverse=row["in_reverse"],
    )
    if min(control.pt_ratio, control.remote_pt_ratio, control.ct_amps) <= 0 or not row["ptphase"]:
        raise _NotModelledError("has a PT ratio, CT rating or PT phase that is not above 0")
    return [control]


def _bus_nodes(grid: Grid, bus: str) -> list[int]:
    """A bus's nodes in the engine's order, which is that of their first mention."""
    return np.flatnonzero((grid.buses.name == bus)[grid.nodes.bus]).tolist()


def _picked(values: Sequence[Any], places: Sequence[int]) -> tuple[Any, ...]:
    if not all(0 <= place < len(values) for place in places):
        raise _NotModelledError("senses a phase that is not there")
    return tuple(values[place] for place in places)


def _capacitor_control(row: Record, grid: Grid, bank_states: Record) -> list[CapControl]:
    """The control, or nothing if its bank is disabled."""
    elements, name = grid.elements, f"capacitor.{row['capacitor']}"
    if name not in elements.index:
        return []
    if row["usermodel"] or row["type"] not in CAPACITOR_MODES:
        raise _NotModelledError("has a user model" if row["usermodel"] else "follows a signal")
    if name not in grid.capacitors:
        raise _NotModelledError("controls a series bank, or one with only some phases open")
    mode = CAPACITOR_MODES[row["type"]]
    overrides = bool(row["voltoverride"]) and mode != "voltage"
    monitored = name if mode == "time" and not overrides else row["element"]
    if monitored not in elements.index:
        raise _NotModelledError(f"monitors {monitored or 'nothing'}, which is no enabled branch")
    if min(row["ptratio"], row["ctratio"]) <= 0:
        raise _NotModelledError("has a PT or CT ratio that is not above 0")
    element, phases = elements.index[monitored], int(elements.phases[elements.index[name]])
    ports = _terminal_ports(grid, element, row["terminal"])

    pairs: tuple[NodePair, ...] = ()
    if mode == "voltage" or overrides:
        nodes = elements.node[list(ports)].tolist()
        if overrides and row["vbus"]:
            nodes = _bus_nodes(grid, row["vbus"])[:phases]
        if row["ptphase"] in PHASE_CHOICES:
            pairs = tuple((n, GROUND) for n in _picked(nodes, range(elements.phases[element])))
        elif row["delta"]:
            following = row["ptphase"] if row["ptphase"] < phases else 0
            pairs = (_picked(nodes, [row["ptphase"] - 1, following]),)
        else:
            pairs = ((_picked(nodes, [row["ptphase"] - 1])[0], GROUND),)
    current_ports: tuple[int, ...] = ()
    if mode == "current" and row["ctphase"] in PHASE_CHOICES:
        current_ports = _picked(ports, range(phases))
    elif mode == "current":  # for a single phase, the engine reads terminal 1 whatever is asked
        current_ports = _picked(_terminal_ports(grid, element, 1), [row["ctphase"] - 1])

    settings = {key: row[key] for key in ("onsetting", "offsetting")}
    if mode == "pf":  # setting the type restores the default power factors
        for key, default in (("onsetting", 0.95), ("offsetting", 1.05)):
            stated = row[key] + 2 if row[key] < 0 else row[key]
            settings[key] = stated if row[f"{key}_follows_type"] else default
    states, closed = bank_states[name]
    last_step = max((step for step, on in enumerate(states, 1) if on), default=0)
    control = CapControl(
        name=row["name"],
        capacitor=name,
        mode=mode,
        on_setting=settings["onsetting"],
        off_setting=settings["offsetting"],
        voltage_nodes=pairs,
        voltage_choice=PHASE_CHOICES.get(row["ptphase"], "mean"),
        current_ports=current_ports,
        current_choice=PHASE_CHOICES.get(row["ctphase"], "mean"),
        ports=ports if mode in ("kvar", "pf") else (),
        pt_ratio=row["ptratio"],
        ct_ratio=row["ctratio"],
        override_volts=(row["vmin"], row["vmax"]) if overrides else None,
        on_delay_s=row["delay"],
        off_delay_s=row["delayoff"],
        dead_time_s=row["deadtime"],
        bank_kvar=row["bank_kvar"],
        least_kvar=row["bank_kvar"] * row["pctminkvar"] / 100,
        state=BankState(states, last_step, bool(closed)),
    )
    return [control]


def _listed(text: str) -> list[str]:
    return text.strip("[]").replace(",", " ").split()


def _curve(row: Record, key: str) -> Curve:
    if row[key] is None or not len(row[key][0]):
        raise _NotModelledError(f"has no {key}")
    x, y = row[key]
    if (np.diff(x) <= 0).any():
        raise _NotModelledError(f"has a {key} whose voltages do not rise from point to point")
    return Curve(tuple(x.tolist()), tuple(y.tolist()))


def _units(
    row: Record, solar: dict[str, Record], grid: Grid, taken: dict[str, Record]
) -> dict[str, Record]:
    """What `Inverters` holds for each unit of one InvControl."""
    if not row["mode"] and not row["combimode"]:
        return {}
    mode, devices = row["mode_name"], grid.devices
    faults = {
        f"is in mode {mode}": mode not in ("voltvar", "voltwatt", "vv_vw"),
        "has both a Mode and a CombiMode": row["mode"] and row["combimode"],
        "has hysteresis": row["hysteresis_offset"] and mode != "voltwatt",
        "refers its curve to an average voltage": row["voltage_curvex_ref"],
        "limits its rate of change": row["rateofchangemode"],
        "has the exponential ControlModel": row["controlmodel"],
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise _NotModelledError(fault)
    shared = {
        "control": row["name"],
        "volt_var": None if mode == "voltwatt" else _curve(row, "vvc_curve1"),
        "volt_watt": None if mode == "voltvar" else _curve(row, "voltwatt_curve"),
        "choice": PHASE_CHOICES.get(row["monvoltagecalc"], "mean"),
        "vars_of_headroom": row["refreactivepower"] == 0,
        "watt_base": WATT_BASES[row["voltwattyaxis"]],
    }
    units = {}
    for name in _listed(row["derlist"]):
        if name not in devices.index or not devices.live[devices.index[name]]:
            continue
        if name not in solar:
            raise _NotModelledError(f"controls {name}, and only PV systems follow curves here")
        if name in taken:
            raise _NotModelledError(f"shares {name} with {taken[name]['control']}")
        unit, device = solar[name], devices.index[name]
        if mode == "voltwatt" and unit["pfpriority"]:
            raise _NotModelledError(f"controls {name}, which has PFPriority")
        pf = 1.0 if unit["by_kvar"] else unit["pf"]
        units[name] = shared | {
            "device": device,
            "sensors": _inverter_sensors(row, grid, device),
            "cap_kw": unit["pmpp"] * unit["%pmpp"] / 100,
            "pmpp_kw": unit["pmpp"],
            "rated_kva": unit["kva"],
            "injecting_kvar": unit["kvarmax"],
            "absorbing_kvar": unit["kvarmaxabs"],
            "no_vars_kw": unit["pmpp"] * max(unit["%pminnovars"], 0) / 100,
            "all_vars_kw": unit["pmpp"] * max(unit["%pminkvarmax"], 0) / 100,
            "watt_priority": bool(unit["wattpriority"]),
            "set_kvar": float(devices.kva[device].imag) if unit["by_kvar"] else 0.0,
            "kvar_per_kw": math.copysign(math.sqrt(max(pf**-2 - 1, 0)), pf),
        }
    return units


def _inverter_sensors(row: Record, grid: Grid, device: int) -> Sequence[tuple[int, int, float]]:
    """The two nodes and the base of each voltage that a unit senses."""
    devices, phase = grid.devices, row["monvoltagecalc"]
    sensors = []
    if monitored := _listed(row["monbus"]):
        for text, base_volts in zip(
            monitored, _picked(row["monbusesvbase"], range(len(monitored))), strict=True
        ):
            bus, *numbers = text.split(".")
            if not numbers or base_volts <= 0:
                raise _NotModelledError(f"monitors {text} without a node or a base voltage")
            places = [int(number) - 1 for number in numbers[: 2 if len(numbers) == 2 else 1]]
            start, end = (*_picked(_bus_nodes(grid, bus), places), GROUND)[:2]
            sensors.append((start, end, float(base_volts)))
    else:  # to ground, even for a delta unit
        across_lines = devices.delta[device] and devices.phases[device] > 1
        base_volts = devices.base_volts[device] / (math.sqrt(3) if across_lines else 1)
        sensors = [
            (n, GROUND, base_volts) for n in devices.phase_start[devices.phase_device == device]
        ]
    if phase in PHASE_CHOICES:
        return sensors
    # The engine counts monitored buses from 0, and a unit's own phases from 1.
    return _picked(sensors, [phase if monitored else phase - 1])


def _inverters(units: list[Record]) -> Inverters:
    """The units' rows as arrays. `at_time` adds what depends on the sun."""
    keys = ("volt_var", "volt_watt")
    curves = tuple(dict.fromkeys(unit[key] for unit in units for key in keys if unit[key]))
    columns: dict[str, Any] = {}
    for key in units[0].keys() - {"sensors"}:
        values = [unit[key] for unit in units]
        if key in keys:
            values = [curves.index(curve) if curve else -1 for curve in values]
        columns[key] = np.array(values, object if isinstance(values[0], str) else None)
    sensors = np.array([(i, *sensor) for i, unit in enumerate(units) for sensor in unit["sensors"]])
    return Inverters(
        **columns,
        curves=curves,
        sensor_unit=sensors[:, 0].astype(int),
        sensor_nodes=sensors[:, 1:3].astype(int),
        sensor_base_volts=sensors[:, 3],
        panel_kw=np.zeros(len(units)),
        vars_off=np.zeros(len(units), bool),
    )
