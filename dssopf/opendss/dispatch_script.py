"""Find what a dispatch written as OpenDSS commands asks of each device."""

import math
from dataclasses import dataclass

import numpy as np

from dssopf.errors import InputError, suggest
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.intake.syntax import Param, split
from dssopf.opendss.script import Script
from dssopf.opendss.writeback import HEADER, preamble, settings, stand_in

CHECKED_CLASSES = ("generator", "pvsystem", "storage", "load", "transformer", "capacitor", "line")


@dataclass(frozen=True)
class ScriptedDispatch:
    dispatch: Dispatch  # NaN where the commands set no kW or kvar
    text: str
    stand_ins: dict[str, str]


def read_dispatch_script(feeder: Feeder, script: Script, original: str) -> ScriptedDispatch:
    """`original` is the file's own text; one of dssopf's already pins the base state."""
    grid, devices = feeder.grid, feeder.grid.devices
    replaced = {stand_in(name): name for name in feeder.quirks}
    known = {*devices.name, *grid.elements.name, *feeder.left_out}
    asked: dict[str, dict[str, str]] = {}
    stand_ins, faults, name = dict[str, str](), [], ""
    for number, line in enumerate(script.text.split("\n"), 1):
        command, target, params = _parts(split(line))
        name = name if command in ("~", "more", "m") else target
        if command == "new":
            known.add(name)
            stand_ins |= {replaced[name]: name} if name in replaced else {}
        elif (
            name not in known
            and name.partition(".")[0] in CHECKED_CLASSES
            and command != "batchedit"
        ):
            faults.append(
                f"{script.origin(number)}: unknown element '{name}'{suggest(name, known)}"
            )
        asked.setdefault(replaced.get(name, name), {}).update(
            {p.name.lower(): p.value for p in params}
        )
    if faults:
        raise InputError("bad_dispatch", "; ".join(faults))

    power = {
        devices.index[n]: _power(feeder, n, keys, n in stand_ins)
        for n, keys in asked.items()
        if n in devices.index
    }
    power = {
        i: kva for i, kva in power.items() if not (math.isnan(kva.real) and math.isnan(kva.imag))
    }
    dispatch = Dispatch(np.array(list(power), int), np.array(list(power.values()), complex))
    if original.startswith(HEADER):
        return ScriptedDispatch(dispatch, script.text, stand_ins)
    pins = [HEADER, *preamble(feeder), *settings(feeder, Dispatch())]
    return ScriptedDispatch(
        dispatch, "\n".join([*pins, script.text.strip(), "set controlmode=off\n"]), stand_ins
    )


def _parts(params: list[Param]) -> tuple[str, str, list[Param]]:
    """A line's command, the element that it names and the properties that it sets."""
    if not params:
        return "~", "", []
    first = params[0]
    if first.name.count(".") >= 2:  # class.name.property=value
        target, _, key = first.name.lower().rpartition(".")
        return "edit", target, [first._replace(name=key), *params[1:]]
    command = first.value.lower()
    if command in ("~", "more", "m") or len(params) < 2:
        return command, "", params[1:]
    return command, params[1].value.lower(), params[2:]


def _power(feeder: Feeder, name: str, keys: dict[str, str], is_replaced: bool) -> complex:
    def number(key: str) -> float:
        try:
            return float(keys.get(key, "nan"))
        except ValueError:  # an expression, which only the engine evaluates
            return math.nan

    devices = feeder.grid.devices
    i, kw, kvar = devices.index[name], number("kw"), number("kvar")
    if devices.kind[i] == "load":  # any other load follows its law, not a setpoint
        scale = -feeder.growth[i] if keys.get("vminpu") == "0" else math.nan
        return complex(kw * scale, kvar * scale)
    if is_replaced:
        return complex(kw, kvar)
    if devices.kind[i] == "capacitor":
        return complex(math.nan, math.nan)
    if devices.kind[i] == "pvsystem":
        kw = np.minimum(number("%pmpp") / 100 * feeder.quirks[name]["pmpp_kw"], devices.max_kw[i])
        kw = math.nan if {"pmpp", "irradiance"} & set(keys) else kw
    elif devices.kind[i] == "storage" and kw == 0 and "%idlingkw" not in keys:
        kw = math.nan  # idling draws its losses
    return complex(kw, kvar)
