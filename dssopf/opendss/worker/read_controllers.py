"""Read the enabled RegControls, CapControls and InvControls, each as a plain dictionary."""

from contextlib import suppress
from typing import Any

import numpy as np
from dss import DSSException

from dssopf.opendss.commands import quoted
from dssopf.opendss.worker import session
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read_elements import Record
from dssopf.opendss.worker.session import circuit

UNMODELLED = ("storagecontroller", "expcontrol", "gendispatcher", "espvlcontrol", "upfccontrol")
REVERSE_ACTION = "1"  # its code in the engine's control queue


def read_controllers() -> Record:
    """Call it after the rest of the base state is read, since it may edit the RegControls."""
    inverter_controls = _inverter_controls()
    return {
        "clock_s": 3600.0 * circuit.Solution.Hour + circuit.Solution.Seconds,
        "unmodelled": [name for kind in UNMODELLED for name in Objects(kind).names],
        "invcontrol": inverter_controls,
        "pvsystem": _pv_systems() if inverter_controls else {},
        "capcontrol": _capacitor_controls(),
        "regcontrol": _regulator_controls(),
    }


def _rows(objects: Objects, floats: str, ints: str, texts: str) -> list[Record]:
    """A dictionary for each object, of the properties that are listed for each type."""
    columns: dict[str, Any] = {"name": objects.names}
    columns |= {key: objects.floats(key).tolist() for key in floats.split()}
    columns |= {key: objects.ints(key).tolist() for key in ints.split()}
    columns |= {key: [text.lower() for text in objects.texts(key)] for key in texts.split()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _regulator_controls() -> list[Record]:
    controls = Objects("regcontrol")
    if not len(controls):
        return []
    rows = _rows(
        controls,
        "vreg band ptratio ctprim r x delay revvreg revband revr revx tapdelay vlimit "
        "revthreshold revdelay remoteptratio ldc_z rev_z",
        "winding tapwinding maxtapchange ptphase reversible inversetime revneutral cogen",
        "transformer bus",
    )
    every = Objects("transformer")
    place = {name: i for i, name in enumerate(every.names)}
    conductors = controls.count("CE_Get_NumConductors")
    for i, row in enumerate(rows):
        row["in_reverse"] = False
        if row["bus"]:
            row["remote_nodes"] = _one(controls, i).nodes()[: conductors[i]].tolist()
        if (at := place.get(f"transformer.{row['transformer']}")) is not None:
            transformer = _one(every, at)
            row["delta"] = (transformer.int_arrays("conns")[0] == 1).tolist()
            row["kv"] = transformer.float_arrays("kvs")[0].tolist()
            row["leads"] = bool(transformer.ints("leadlag")[0])
    _find_reversed([row for row in rows if "kv" in row and (row["reversible"] or row["cogen"])])
    return rows


def _one(objects: Objects, place: int) -> Objects:
    return Objects(objects.kind, handles=[objects.handles[place]])


def _find_reversed(rows: list[Record]) -> None:
    """No property shows reverse mode. With no threshold, a control that faces against the power
    flow asks to turn round, and the control queue shows that."""
    if not rows:
        return
    session.run(f"edit {quoted(row['name'])} revthreshold=0 maxtapchange=1" for row in rows)
    with suppress(DSSException):  # from a faulty control of another class, which is refused anyway
        circuit.Solution.SampleControlDevices()
    entries = ([part.strip() for part in line.split(",", 5)] for line in circuit.CtrlQueue.Queue)
    turning = {entry[5].lower() for entry in entries if entry[3:4] == [REVERSE_ACTION]}
    circuit.CtrlQueue.ClearQueue()
    for row in rows:
        circuit.SetActiveElement(f"transformer.{row['transformer']}")
        forward_kw = -circuit.ActiveCktElement.TotalPowers[2 * (row["winding"] - 1)]
        turns = row["name"].partition(".")[2] in turning
        row["in_reverse"] = bool(forward_kw > 0 if turns else forward_kw < 0) and not row["bus"]


def _capacitor_controls() -> list[Record]:
    controls = Objects("capcontrol")
    if not len(controls):
        return []
    rows = _rows(
        controls,
        "ptratio ctratio onsetting offsetting delay vmax vmin delayoff deadtime pctminkvar",
        "terminal voltoverride ctphase ptphase",
        "element capacitor type vbus usermodel",
    )
    banks = controls.linked("capacitor", "capacitor")[1]
    by_kvar = banks.order("kvar") >= np.maximum(banks.order("cuf"), banks.order("cmatrix"))
    delta, ratings = banks.ints("conn") == 1, banks.float_arrays("kvar")
    for i, row in enumerate(rows):
        row["delta"] = bool(delta[i])
        row["bank_kvar"] = float(ratings[i].sum()) if by_kvar[i] else 0.0
        for key in ("onsetting", "offsetting"):
            row[f"{key}_follows_type"] = bool(controls.order(key)[i] > controls.order("type")[i])
    return rows


def _inverter_controls() -> list[Record]:
    controls = Objects("invcontrol")
    if not len(controls):
        return []
    rows = _rows(
        controls,
        "hysteresis_offset",
        "mode combimode voltage_curvex_ref voltwattyaxis rateofchangemode refreactivepower "
        "monvoltagecalc controlmodel",
        "derlist monbus",
    )
    for key in ("vvc_curve1", "voltwatt_curve"):
        present, curves = controls.linked(key, "xycurve")
        points = zip(curves.float_arrays("xarray"), curves.float_arrays("yarray"), strict=True)
        for row, has_curve in zip(rows, present, strict=True):
            row[key] = next(points) if has_curve else None
    modes = zip(controls.texts("mode"), controls.texts("combimode"), strict=True)
    for i, (row, (mode, combined)) in enumerate(zip(rows, modes, strict=True)):
        row["mode_name"] = (combined if row["combimode"] else mode).lower()
        if row["monbus"]:
            row["monbusesvbase"] = _one(controls, i).float_arrays("monbusesvbase")[0]
    return rows


def _pv_systems() -> dict[str, Record]:
    units = Objects("pvsystem")
    rows = _rows(
        units,
        "pmpp %pmpp kva kvarmax kvarmaxabs %pminnovars %pminkvarmax pf",
        "wattpriority pfpriority",
        "",
    )
    by_kvar = units.order("kvar") > units.order("pf")
    return {row["name"]: row | {"by_kvar": bool(by_kvar[i])} for i, row in enumerate(rows)}
