"""The circuit that a user holds in OpenDSSDirect.py or dss-python: capture it, and write to it."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf.errors import InputError, UnsupportedError, listing
from dssopf.opendss import engine
from dssopf.opendss.commands import quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.per_phase import phase_stand_ins
from dssopf.opendss.preprocessor import script_from_text
from dssopf.opendss.preprocessor.syntax import split
from dssopf.opendss.script import Script
from dssopf.opendss.writeback import stand_in

NAME = "the circuit in memory"
UNSOLVED = f"{NAME} has not been solved as it stands, so only its properties were checked"
RERUN = "inverter controls were run afresh, and match the engine's only within their own tolerances"
AGREEMENT_PU = 1e-6
UNITS = ("generator", "pvsystem", "storage")


def capture(dss: Any, timeout_s: float) -> Script:
    """A script that builds the circuit as it stands. The user's engine is only read."""
    return _checked(_snapshot(dss), timeout_s)


def _context(dss: Any) -> Any:
    """The engine behind a context of either package, or behind either module."""
    api = getattr(getattr(dss, "dss", dss), "_api_util", None)
    if api is None:
        kind = type(dss).__name__
        message = f"expected a path, a bundled name or an OpenDSSDirect.py engine, not {kind}"
        raise InputError("bad_feeder", message)
    return api.ctx


def _snapshot(dss: Any) -> Any:
    context = _context(dss)
    from dssopf.opendss import engine_state  # loads the engine, which this user has done already

    if not engine_state.lib.ctx_DSS_Get_NumCircuits(context):
        raise InputError("no_circuit", "the engine holds no circuit; compile one first")
    try:
        return engine_state.Reader(context).snapshot()
    except engine_state.DuplicateError as fault:
        raise InputError("duplicate_name", f"{NAME}: {fault}") from None


def _checked(held: Any, timeout_s: float, *, solution_too: bool = True) -> Script:
    from dssopf.opendss.transcript import transcript

    _check_state(held)
    lines = transcript(held)
    repairs, superseded = engine.call("mirror:repairs", _script(lines), timeout_s, wanted=held)
    script = _script(lines + repairs)
    held = held if solution_too else replace(held, volts={})
    found, volts = engine.call(
        "mirror:differences", script, timeout_s, wanted=held, superseded=superseded
    )
    if found:
        names = listing(f"{name} ({what})" for name, what in sorted(found.items()))
        remedy = "solve it and try again, or load its script"
        raise UnsupportedError("not_captured", f"{NAME}: cannot reproduce {names}; {remedy}")
    notes = [] if held.matrix_is_current else [UNSOLVED]
    if held.has_inverter_controls and not _controls_are_off(held):
        notes.append(RERUN)
    return replace(script, notes=tuple(notes), warnings=tuple(_solution_warnings(held, volts)))


def _check_state(held: Any) -> None:
    mode = held.options["mode"].lower()
    if mode.startswith(("fault", "harmonic", "dynamic", "mf")):
        message = f"{NAME} is in {mode} mode; run `set mode=snapshot` and `solve` first"
        raise UnsupportedError("not_captured", message)
    for name, item in held.items.items():
        values = item.values
        if values.get("usefuel") == "Yes" and float(values["%fuel"]) <= float(values["%reserve"]):
            message = f"{NAME}: no property shows whether {name} has stopped for lack of fuel"
            raise UnsupportedError("not_captured", f"{message}; disable or refuel it")


def _script(lines: list[str]) -> Script:
    return script_from_text("\n".join(lines), NAME)


def _solution_warnings(held: Any, volts: dict[str, complex]) -> list[str]:
    """Warn of a stale solution, since an edit through the API does not mark it as one."""
    node, error_pu = _furthest(held.volts, volts) if volts else ("", 0.0)
    if error_pu <= max(AGREEMENT_PU, 10 * float(held.options["tolerance"])):
        return []
    distance = f"its solution is {error_pu:.1e} pu from that of its settings, at node {node}"
    if units := _units_with_memory(held):
        cause = f"{listing(units)} may hold a state that no property shows"
        remedy = "solve it and try again, or load its script"
        raise UnsupportedError("not_captured", f"{NAME}: {distance}, and {cause}; {remedy}")
    return [f"{NAME}: {distance}; the settings were taken, as after an edit with no Solve"]


def _controls_are_off(held: Any) -> bool:
    return bool(held.options["controlmode"].lower() == "off")


def _units_with_memory(held: Any) -> list[str]:
    """The units that may keep a setting from an inactive control or an actual-kW shape."""
    governed = held.has_inverter_controls and _controls_are_off(held)
    actual = {name for name, item in held.items.items() if item.values.get("useactual") == "Yes"}
    units = []
    for name, item in held.items.items():
        kind, values = name.partition(".")[0], item.values
        if kind == "generator":
            shapes = {f"loadshape.{values[key]}".lower() for key in ("daily", "yearly", "duty")}
            if shapes & actual:
                units.append(name)
        elif kind in UNITS and governed:
            units.append(name)
    return units


def _furthest(first: dict[str, complex], second: dict[str, complex]) -> tuple[str, float]:
    """The node where two solutions differ most, and by how much of its bus's highest voltage."""
    nodes = sorted(first.keys() | second.keys())
    a, b = (np.array([volts.get(node, 0) for node in nodes]) for volts in (first, second))
    _, bus = np.unique([node.rpartition(".")[0] for node in nodes], return_inverse=True)
    highest = np.ones(bus.max() + 1)
    np.maximum.at(highest, bus, np.maximum(abs(a), abs(b)))
    error_pu = abs(a - b) / highest[bus]
    return nodes[error_pu.argmax()], float(error_pu.max())


def apply(dss: Any, feeder: Feeder, text: str) -> None:
    """Run a dispatch's text in the user's engine, once a trial has shown that it works there."""
    held, timeout_s = _snapshot(dss), feeder.timeout_s
    loaded = engine.call("mirror:snapshot", feeder.script, timeout_s)
    stand_ins = {stand_in(name): name for name in feeder.engine_details}
    stand_ins |= {n: feeder.grid.devices.name[i] for n, i in phase_stand_ins(feeder.grid).items()}
    _check_elements(held, loaded, stand_ins)
    lines = _undoing(held, loaded, stand_ins) + _rewritten(held, text)

    script = _checked(held, timeout_s, solution_too=False)
    trial = engine.call("replay:replay", script, timeout_s, text="\n".join(lines))
    promised = engine.call("replay:replay", feeder.script, timeout_s, text=text)
    node, error_pu = _furthest(
        *(dict(zip(answer["node"], answer["volts"], strict=True)) for answer in (trial, promised))
    )
    if not error_pu <= AGREEMENT_PU:
        raise _different(f"the dispatch would leave node {node} {error_pu:.1e} pu from its state")
    _run(dss, lines)


def _different(evidence: str) -> InputError:
    message = f"{NAME} is not the one that was solved: {evidence}; load it again and solve that"
    return InputError("different_circuit", message)


def _check_elements(held: Any, loaded: Any, stand_ins: dict[str, str]) -> None:
    from dssopf.opendss.engine_state import SWITCHABLE

    names = (held.items.keys() ^ loaded.items.keys()) - stand_ins.keys()
    if unmatched := sorted(name for name in names if name.partition(".")[0] in SWITCHABLE):
        raise _different(f"only one of them has {listing(unmatched)}")


def _undoing(held: Any, loaded: Any, stand_ins: dict[str, str]) -> list[str]:
    """Commands that undo an earlier dispatch, which may have set other devices."""
    from dssopf.opendss.transcript import restoring

    # Controls that acted on the way to the base state must do so again.
    lines = [f"set controlmode={loaded.options['controlmode']}"]
    for name, item in held.items.items():
        forced = (item.values.get("vminpu"), item.values.get("vmaxpu")) == ("0", "10")
        if name in stand_ins and name not in loaded.items:
            was = loaded.items[stand_ins[name]].values["enabled"]
            lines += [f"edit {quoted(name)} enabled=no"]
            lines += [f"edit {quoted(stand_ins[name])} enabled={was}"]
        elif forced and name in loaded.items:
            lines += restoring(name, item, loaded.items[name])
    return lines


def _rewritten(held: Any, text: str) -> list[str]:
    """The dispatch's commands, with Edit in place of New for a generator that exists."""
    lines = []
    for line in text.splitlines():
        if line.startswith("new ") and split(line)[1].value in held.items:
            line = re.sub("^new", "edit", line) + " enabled=yes"
        lines += [] if line.startswith("!") else [line]
    return lines


def _run(dss: Any, lines: list[str]) -> None:
    from dssopf.opendss import engine_state

    reader = engine_state.Reader(_context(dss))
    for line in lines:
        if fault := reader.run(line):
            raise InputError("dispatch_error", f"{NAME}: OpenDSS refused '{line}': {fault}")
