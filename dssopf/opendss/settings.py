"""The settings of discrete controls: written as OpenDSS commands, and read from a replay."""

from numbers import Integral
from typing import Any

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl, Edit
from dssopf.controls.caps import CAPS
from dssopf.controls.switches import SWITCHES
from dssopf.controls.taps import TAPS
from dssopf.errors import InputError, suggest
from dssopf.network.dispatch import Dispatch, Settings
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.preprocessor.names import PROPERTIES


def setting_commands(feeder: Feeder, dispatch: Dispatch, *, hold_others: bool = True) -> list[str]:
    """With `hold_others`, every other tap and capacitor is put as in the base state."""
    edits: dict[tuple[DiscreteControl, str], Edit] = {}
    if hold_others:
        for name, (winding, tap) in feeder.taps.items():
            edits[TAPS, name] = Edit({"wdg": winding, "tap": tap})
        for name, (states, closed) in feeder.states.items():
            edits[CAPS, name] = CAPS.edit(feeder.grid, name, states, closed)
    for control, name, setting in dispatch.each_setting():
        edits[control, name] = control.edit(feeder.grid, name, setting)
    return [line for (_, name), edit in edits.items() for line in edit_commands(name, edit)]


def edit_commands(element: str, edit: Edit) -> list[str]:
    lines = []
    if edit.properties:
        values = " ".join(f"{key}={_written(value)}" for key, value in edit.properties.items())
        lines.append(f"edit {quoted(element)} {values}")
    if edit.closed is not None:
        lines.append(f"{'close' if edit.closed else 'open'} {quoted(element)} 1")
    return lines


def _written(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, tuple):
        return f"[{' '.join(map(_written, value))}]"
    return str(value) if isinstance(value, Integral) else number(value)


def watched_properties() -> list[tuple[str, str]]:
    """The classes and properties that a replay must read, besides taps and capacitor states."""
    watched = []
    for control in registry.of_kind(DiscreteControl):
        if key := control.opendss_property:
            for kind in control.classes:
                if key not in PROPERTIES.get(kind, ()):
                    hint = suggest(key, PROPERTIES.get(kind, ()))
                    message = f"control {control.name}: a {kind} has no property '{key}'{hint}"
                    raise InputError("bad_setting", message)
                watched.append((kind, key))
    return watched


def replayed_settings(feeder: Feeder, answer: Record) -> Settings:
    """Every setting as OpenDSS has it after a replay, whether or not the dispatch names it."""
    settings: dict[DiscreteControl, dict[str, Any]] = {
        TAPS: {name: tap for name, (_, tap) in answer["taps"].items()},
        CAPS: {
            name: (0,) * len(states) if closed is False else states
            for name, (states, closed) in answer["states"].items()
        },
    }
    for control in registry.of_kind(DiscreteControl):
        if key := control.opendss_property:
            settings[control] = {
                name: control.from_opendss(answer["properties"][name, key])
                for name in control.elements(feeder.grid)
            }
    if "open_lines" in answer:
        opened = answer["open_lines"]
        settings[SWITCHES] = {name: name not in opened for name in SWITCHES.elements(feeder.grid)}
    return settings
