"""Find what a dispatch written as OpenDSS commands asks of each device."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dssopf.errors import InputError, suggest
from dssopf.network.devices import UNIT_KINDS
from dssopf.network.dispatch import Dispatch
from dssopf.opendss import writeback
from dssopf.opendss.commands import quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.preprocessor.names import PROPERTIES, property_index
from dssopf.opendss.preprocessor.syntax import split
from dssopf.opendss.script import Script
from dssopf.opendss.settings import setting_commands, watched_properties
from dssopf.opendss.writeback import HEADER, preamble, stand_in

CHECKED_CLASSES = (*UNIT_KINDS, "load", "transformer", "capacitor", "line")
ON_AN_ELEMENT = ("new", "edit", "batchedit", "select", "enable", "disable", "open", "close")
SOLVER_OPTIONS = {"mode", "controlmode", "maxiterations", "maxcontroliter", "tolerance"}
# What gives a device its setpoint, or makes it follow one. Anything else alters the feeder.
POWER_KEYS = {
    *("kw", "kvar", "pf", "%pmpp", "state", "%charge", "%discharge", "enabled", "vlowpu"),
    *("dispmode", "%idlingkw", "kvarmax", "kvarmaxabs", "wattpriority", "pfpriority"),
    *re.findall(r"(\S+)=", f"{writeback.INVERTER} {writeback.GENERATOR}"),
}


@dataclass(frozen=True)
class ScriptedDispatch:
    dispatch: Dispatch  # NaN where the commands set no kW or kvar
    text: str
    stand_ins: dict[str, str]
    alterations: tuple[str, ...]  # what the commands change besides setpoints


class _Command(NamedTuple):
    word: str
    element: str
    keys: dict[str, str]


class SetpointReader:
    """Follows a script's commands, and keeps what they have asked of each device so far."""

    def __init__(self, feeder: Feeder, script: Script) -> None:
        if script.files:
            raise InputError("bad_dispatch", f"{script.name}: a dispatch cannot read data files")
        grid, devices = feeder.grid, feeder.grid.devices
        self.feeder, self.script = feeder, script
        own_lines = [*preamble(feeder), *writeback.OWN_IMPEDANCES * feeder.admittance_mode]
        self.own = [command for _, command in _commands(enumerate(own_lines))]
        self.replaced = {stand_in(name): name for name in feeder.engine_details}
        self.split = set(devices.name[list(devices.parts)])
        self.known = dict.fromkeys(
            [*devices.name[~devices.is_part], *grid.elements.name, *feeder.left_out]
        )
        self.asked: dict[str, dict[str, str]] = {}
        self.stand_ins: dict[str, str] = {}
        self.altered: list[str] = []

    def read(self, lines: Iterable[tuple[int, str]]) -> None:
        """Take in a snapshot's numbered lines, or one step's."""
        known, replaced, faults, edited = self.known, self.replaced, list[str](), set[str]()
        for number, command in _commands(lines):
            word, name, keys = command
            _check_snapshot(command, self.script.origin(number))
            if command in self.own:
                continue
            if word == "new":
                known[name] = None
                self.stand_ins |= {replaced[name]: name} if name in replaced else {}
            names = (
                _batch(name, list(known)) if word == "batchedit" or name[-2:] == ".*" else [name]
            )
            if name.partition(".")[0] in CHECKED_CLASSES and not known.keys() & names:
                hint = suggest(name, known) if len(faults) < 20 else ""
                faults.append(f"{self.script.origin(number)}: unknown element '{name}'{hint}")
            for each in (replaced.get(each, each) for each in names):
                asked = self.asked.setdefault(each, {})
                if each not in edited:  # an edit may void the setpoint of an earlier step
                    for key in ("kw", "kvar", "%pmpp"):
                        asked.pop(key, None)
                edited.add(each)
                asked.update(keys)
            if name not in replaced and not (name in self.split and keys == {"enabled": "no"}):
                self.altered += _alterations(self.feeder, command, names, self.asked)
        if faults:
            raise InputError("bad_dispatch", "; ".join(faults))

    def powers(self, feeder: Feeder) -> dict[int, complex]:
        """What is asked by now, by device. `feeder` is that of the present step."""
        devices, power = feeder.grid.devices, {}
        for name, keys in self.asked.items():
            if name in devices.index and name not in self.split:
                i, kva = devices.index[name], _power(feeder, name, keys, name in self.stand_ins)
                if devices.is_part[i]:
                    whole = devices.name[devices.whole[i]]
                    if (of_whole := self.asked.get(whole, {})).get("enabled") != "no":
                        kva += _share(
                            _power(feeder, whole, of_whole, False), devices.phases[devices.whole[i]]
                        )
                if devices.is_unit[i] or not (math.isnan(kva.real) and math.isnan(kva.imag)):
                    power[i] = kva
        return power

    def result(self, text: str) -> ScriptedDispatch:
        power = self.powers(self.feeder)
        dispatch = Dispatch(np.array(list(power), int), np.array(list(power.values()), complex))
        return ScriptedDispatch(dispatch, text, self.stand_ins, tuple(dict.fromkeys(self.altered)))


def _share(kva: complex, phases: int) -> complex:
    """Part by part, since a complex division would spread a NaN."""
    return complex(kva.real / phases, kva.imag / phases)


def read_dispatch_script(feeder: Feeder, script: Script) -> ScriptedDispatch:
    """The base state is pinned first, unless the script is one of dssopf's, which does that."""
    reader, text = SetpointReader(feeder, script), script.text
    reader.read(enumerate(text.split("\n"), 1))
    if not text.startswith(HEADER):
        pins = [HEADER, *preamble(feeder), *setting_commands(feeder, Dispatch())]
        text = "\n".join([*pins, text.strip(), "set controlmode=off\n"])
    elif lacking := [line for line in feeder.switching_commands if line not in text]:
        text = "\n".join([text.rstrip(), *lacking, ""])  # an outage that the file does not have
    return reader.result(text)


def with_own_units(feeder: Feeder, found: ScriptedDispatch) -> tuple[str, dict[str, str]]:
    """The text and stand-ins with each replaced inverter back, for its control to act on."""
    devices, stand_ins, lines = feeder.grid.devices, dict(found.stand_ins), []
    for i, kva in zip(found.dispatch.devices, found.dispatch.kva, strict=True):
        name = devices.name[i]
        is_inverter = devices.kind[i] in ("pvsystem", "storage") and not devices.is_part[i]
        if name in stand_ins and is_inverter and not np.isnan(kva):
            lines += [f"disable {quoted(stand_ins.pop(name))}", f"enable {quoted(name)}"]
            lines.append(writeback.setpoint(feeder, i, kva))
    return found.text + "".join(f"{line}\n" for line in lines), stand_ins


def _commands(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, _Command]]:
    """Each line's command, the element that it acts on and the properties that it sets."""
    active = ""
    for number, line in lines:
        if not (params := split(line)):
            continue
        word = params[0].value.lower()
        if params[0].name:  # class.name.property=value, or a property of the active element
            owner, _, key = params[0].name.lower().rpartition(".")
            word, active, params = (
                "edit",
                owner or active,
                [params[0]._replace(name=key), *params[1:]],
            )
        elif word in ("~", "more", "m"):
            word, params = "edit", params[1:]
        elif word in ON_AN_ELEMENT and params[1:]:
            active, params = params[1].value.lower(), params[2:]
        else:
            yield number, _Command(word, "", {p.name.lower(): p.value for p in params[1:]})
            continue
        kind, keys = active.partition(".")[0], {}
        for param in params if word in ("new", "edit", "batchedit") else ():
            place = property_index(kind).get(param.name.lower()) if kind in PROPERTIES else None
            keys[param.name.lower() if place is None else PROPERTIES[kind][place]] = param.value
        yield number, _Command(word, active, keys)


def _check_snapshot(command: _Command, where: str) -> None:
    if command.word == "clear" or command.element.startswith("circuit."):
        fault = "builds a circuit; give the feeder as its own script, and only the setpoints here"
    elif not command.element and command.keys.get("mode", "s")[:1].lower() != "s":
        fault = f"sets mode={command.keys['mode']}, and without hours it must be one snapshot"
    else:
        return
    raise InputError("bad_dispatch", f"{where}: the dispatch {fault}")


def _batch(target: str, known: list[str]) -> list[str]:
    """The elements that BatchEdit's regular expression, or `class.*`, picks."""
    kind, _, pattern = target.partition(".")
    of_kind = [name for name in known if name.startswith(f"{kind}.")]
    try:
        return [name for name in of_kind if re.search(pattern, name[len(kind) + 1 :])]
    except re.error:
        return of_kind


def _alterations(
    feeder: Feeder, command: _Command, names: list[str], asked: dict[str, dict[str, str]]
) -> list[str]:
    word, name, keys = command
    kind = name.partition(".")[0]
    if word in ("set", "solve"):
        altered = [f"set {key}" for key in keys if key not in SOLVER_OPTIONS]
        if "mode" in keys and feeder.mode_change.before:
            altered.append("set mode (it puts switches, fuses and controlled banks back to normal)")
        return altered
    if word == "select" or (kind.endswith(("control", "controller")) and word != "new"):
        return []
    if word not in ("edit", "batchedit"):
        switched = (kind, word) in {("capacitor", "open"), ("capacitor", "close")}
        switched |= kind in UNIT_KINDS and word in ("enable", "disable")
        return [] if switched else [f"{word} {name}".strip()]
    setpoints = {key for own, key in watched_properties() if own == kind}
    if kind in UNIT_KINDS or (kind == "load" and all(asked[n].get("vminpu") == "0" for n in names)):
        setpoints |= POWER_KEYS
    elif kind == "capacitor":
        setpoints.add("states")
    elif all(n in feeder.taps and asked[n].get("wdg") == str(feeder.taps[n][0]) for n in names):
        setpoints.add("tap")
    return [f"{name} {key}" for key in keys if key not in setpoints and key != "wdg"]


def _power(feeder: Feeder, name: str, keys: dict[str, str], is_replaced: bool) -> complex:
    def number(key: str) -> float:
        try:
            return float(keys.get(key, "nan"))
        except ValueError:  # an expression, which only the engine evaluates
            return math.nan

    devices = feeder.grid.devices
    i, kw, kvar = devices.index[name], number("kw"), number("kvar")
    if is_replaced:
        return complex(kw, kvar)
    if devices.kind[i] == "load":  # any other load follows its load model, not a setpoint
        scale = -feeder.growth[i] if keys.get("vminpu") == "0" else math.nan
        return complex(kw * scale, kvar * scale)
    if devices.kind[i] == "capacitor":
        return complex(math.nan, math.nan)
    if devices.kind[i] == "pvsystem":
        kw = np.minimum(
            number("%pmpp") / 100 * feeder.engine_details[name]["pmpp_kw"], devices.max_kw[i]
        )
        kw = math.nan if {"pmpp", "irradiance"} & set(keys) else kw
    elif devices.kind[i] == "storage" and kw == 0 and "%idlingkw" not in keys:
        kw = math.nan  # idling draws its losses
    return complex(kw, kvar)
