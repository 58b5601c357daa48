"""Import a feeder's switches, and write the commands that put it in another configuration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dssopf.errors import DssopfError
from dssopf.network.arrays import GROUND, Bools, spans, sum_by, with_ground
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD, PHASE
from dssopf.network.sections import Configuration
from dssopf.network.switchgear import Switch, Switchgear
from dssopf.network.zones import OPEN_SIEMENS, any_by, components
from dssopf.opendss import engine
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import quoted
from dssopf.opendss.feeder import Feeder, read_feeder
from dssopf.opendss.script import Script
from dssopf.opendss.settings import setting_commands
from dssopf.opendss.writeback import preamble

OUTAGE_MARK = "! outage: "  # a comment that names an element which is out of service

EARTH, EARTH_OHMS = "reactor.dssopf_earth_", 1000


class LineState(NamedTuple):
    marked: bool  # switch=yes
    opened: bool  # on every conductor
    partly_open: bool
    disabled: bool

    @property
    def closed(self) -> bool:
        return not (self.opened or self.disabled)


@dataclass(frozen=True)
class LineStates:
    """What is open and what is disabled, in the base state or after some commands."""

    lines: Mapping[str, LineState]
    disabled: frozenset[str]
    rated_kw: Mapping[str, float]  # by load


@dataclass(frozen=True, eq=False)
class SwitchedFeeder:
    """A feeder that can be put in any configuration of some of its lines."""

    feeder: Feeder  # laid out like `switchgear.grid`, with the original's base state and commands
    switchgear: Switchgear
    opening: tuple[tuple[str, ...], ...]  # by switch: its commands
    closing: tuple[tuple[str, ...], ...]

    def at(self, closed: Configuration, operate: bool = True) -> Feeder:
        """The feeder after the outage, with these switches closed and the others open.

        Without `operate`, its commands leave the switches to a user's own.
        """
        gear, feeder = self.switchgear, self.feeder
        grid = gear.grid_at(closed)
        moves = [
            command
            for i in (sorted(closed ^ gear.as_given) if operate else ())
            for command in (self.closing if i in closed else self.opening)[i]
        ]
        dark = (gear.grid.nodes.role == PHASE) & (grid.nodes.role == DEAD)
        tripped = [
            *grid.devices.name[gear.tripped_units(dark)],
            *grid.elements.name[gear.tripped_elements(dark)],
        ]
        # What was disabled for want of a supply or an earth now gets one or the other.
        known = grid.elements.index.keys() | grid.devices.index.keys()
        commands = _enabling((name for name in feeder.switched_off if name in known), "yes")
        commands += moves
        for name in gear.outage:
            commands += [OUTAGE_MARK + name, *_enabling([name], "no")]
        commands += _enabling(sorted({*tripped} - {*gear.outage}), "no")
        commands += _earthing(gear, grid)
        # `Set Mode` is followed by commands that put some switches as in the base state.
        mode_change = feeder.mode_change
        if mode_change.before:
            mode_change = replace(mode_change, after=(*mode_change.after, *moves))
        notes = tuple(note.replace("left out, ", "as given, ", 1) for note in feeder.notes)
        return replace(
            feeder,
            grid=grid,
            notes=notes,
            switching_commands=tuple(commands),
            mode_change=mode_change,
        )


def stated_outage(text: str) -> list[str]:
    """The elements that one of dssopf's own dispatch files takes out of service."""
    marked = (line for line in text.split("\n") if line.startswith(OUTAGE_MARK))
    return [line.removeprefix(OUTAGE_MARK).strip() for line in marked]


def base_text(feeder: Feeder) -> str:
    """The commands that bring the script to its base state, but for the last Solve."""
    return "\n".join([*preamble(feeder), *setting_commands(feeder, Dispatch())]) + "\n"


def read_line_states(feeder: Feeder, text: str | None = None) -> LineStates:
    """The states in the base state, or after the commands of a dispatch."""
    text = base_text(feeder) if text is None else text
    found = engine.call("switches:read_states", feeder.script, feeder.timeout_s, text=text)
    disabled = frozenset(found["disabled"]) - set(feeder.switched_off)
    columns = (found[key].tolist() for key in ("name", "marked", "open", "partly_open"))
    lines = {
        name: LineState(marked, is_open, partly, name in disabled)
        for name, marked, is_open, partly in zip(*columns, strict=True)
    }
    return LineStates(lines, disabled, found["rated_kw"])


def read_switches(
    feeder: Feeder, states: LineStates, names: Sequence[str], outage: Sequence[str]
) -> SwitchedFeeder:
    """Import the named lines as switches. `states` is the base state's."""
    record: Record = {"controls": [], "nodes": []}
    if names:
        record = engine.call(
            "switches:read_switches",
            feeder.script,
            feeder.timeout_s,
            text=base_text(feeder),
            names=list(names),
        )
    opening, closing = [], []
    for i, name in enumerate(names):
        controls, phases = record["controls"][i], record["nodes"][i].shape[1]
        enabling = _enabling([name] if states.lines[name].disabled else [], "yes")
        closes = [f"close {quoted(name)} {terminal}" for terminal in (1, 2)]
        closing.append((*enabling, *_operating(controls, "closed", phases), *closes))
        opens = f"open {quoted(name)} {record['terminal'][i]}"
        opening.append((*_operating(controls, "open", phases), opens))

    widened = _with_ties(feeder, states, names, record, closing)
    grid, switches, kept = widened.grid, [], []
    for i, name in enumerate(names):
        if name not in grid.elements.index:  # no source can reach it
            continue
        state, open_siemens = states.lines[name], record["open_siemens"][i]
        if state.disabled:
            open_siemens = np.zeros_like(open_siemens)
        elif not state.closed and name in feeder.grid.elements.index:
            open_siemens = feeder.grid.elements.block(feeder.grid.elements.index[name]).ravel()
        element = grid.elements.index[name]
        locked = any(lock for _, _, lock in record["controls"][i])
        closed_siemens = record["closed_siemens"][i]
        switches.append(Switch(name, element, state.closed, closed_siemens, open_siemens, locked))
        kept.append(i)
    rated_kw = np.array([states.rated_kw.get(name, 0.0) for name in grid.devices.name])
    supplied = set(feeder.grid.nodes.name[feeder.grid.nodes.role == PHASE])
    before = np.array([name in supplied for name in grid.nodes.name]) & (grid.nodes.role == PHASE)
    return SwitchedFeeder(
        widened,
        Switchgear(grid, tuple(switches), tuple(outage), rated_kw, before),
        tuple(opening[i] for i in kept),
        tuple(closing[i] for i in kept),
    )


def _enabling(names: Iterable[str], value: str) -> list[str]:
    return [f"edit {quoted(name)} enabled={value}" for name in names]


def _operating(controls: Sequence[tuple[str, int, bool]], state: str, phases: int) -> list[str]:
    """Give the controls of a switch a new normal state, or the next `Set Mode` would undo it."""
    commands = []
    for name, _, locked in controls:
        value = f"[{' '.join([state] * phases)}]" if name.startswith("fuse.") else state
        edit = f"edit {quoted(name)}"
        operate = f"{edit} normal={value} state={value}"
        commands += [f"{edit} lock=no", operate, f"{edit} lock=yes"] if locked else [operate]
    return commands


def _with_ties(
    feeder: Feeder,
    states: LineStates,
    names: Sequence[str],
    record: Record,
    closing: Sequence[Sequence[str]],
) -> Feeder:
    """The feeder with its disabled ties as elements, and with every node that they can supply.

    Which nodes are phases, and at what voltage, shows only when they are supplied. So the feeder
    is imported again with the switches closed that lead to its dark parts.
    """
    disabled = [name for name in names if states.lines[name].disabled]
    commands = _enabling(disabled, "yes")
    commands += [f"open {quoted(name)} {terminal}" for name in disabled for terminal in (1, 2)]
    still_open = [i for i, name in enumerate(names) if not states.lines[name].closed]
    widened, due = feeder, bool(disabled)
    while True:
        nodes = widened.grid.nodes
        supplied = np.vectorize(set(nodes.name[nodes.role != DEAD]).__contains__, otypes=[bool])
        leading = [i for i in still_open if _leads_to_dark(record["nodes"][i], supplied)]
        if not leading and not due:
            break
        if leading:
            commands += _enabling(feeder.switched_off, "yes")
        commands += [command for i in leading for command in closing[i]]
        still_open = [i for i in still_open if i not in leading]
        widened, due = _imported_after(feeder, commands), False
    if widened is feeder:
        return feeder
    return replace(
        feeder,
        grid=widened.grid,
        base=_laid_out_like(widened.grid, feeder.grid, feeder.base),
        engine_details=widened.engine_details,
        growth=widened.growth,
    )


def _leads_to_dark(ends: np.ndarray, supplied: Callable[[np.ndarray], Bools]) -> bool:
    near, far = supplied(ends)
    return bool(((near != far) & (ends != "").all(axis=0)).any())


def _imported_after(feeder: Feeder, commands: Sequence[str]) -> Feeder:
    elements = feeder.grid.elements
    frozen = (elements.fixed_amps != 0) & (elements.kind != "isource")[elements.owner]
    text = base_text(feeder) + "\n".join(commands) + "\n"
    script = feeder.script.followed_by(Script("the switching", text))
    try:
        return read_feeder(script, feeder.timeout_s, bool(frozen.any()))
    except DssopfError as fault:
        advice = "leave the switch that leads there out of switches"
        message = f"with its ties in service, {fault.message}; {advice}"
        raise type(fault)(fault.code, message) from None


def _laid_out_like(grid: Grid, original: Grid, state: State) -> State:
    """A state of the original grid, with 0 for whatever only the other one has."""

    def places(index: Mapping[str, int], names: Iterable[str]) -> np.ndarray:
        return np.array([index.get(name, GROUND) for name in names], int)

    element = places(original.elements.index, grid.elements.name)[grid.elements.owner]
    port = original.elements.first_port[element] + spans(grid.elements.size)[1]
    return replace(
        state,
        volts=with_ground(state.volts)[places(original.nodes.index, grid.nodes.name)],
        amps=with_ground(state.amps)[np.where(element == GROUND, GROUND, port)],
        device_kva=with_ground(state.device_kva)[places(original.devices.index, grid.devices.name)],
    )


def _earthing(switchgear: Switchgear, grid: Grid) -> list[str]:
    """Commands that earth each dark conductor which has no other path to earth.

    One such conductor makes the engine's whole matrix singular. That includes a node which only
    a control or a meter keeps in the circuit, once its element is disabled.
    """
    elements, nodes, devices = grid.elements, grid.nodes, grid.devices
    row, column = elements.entry_ports
    start, end, conductor = elements.node[row], elements.node[column], elements.place[1]
    wound = np.isin(elements.kind, ["transformer", "autotrans"])[elements.owner]
    along = abs(elements.siemens) > OPEN_SIEMENS
    along &= ~wound[row] & (conductor[row] == conductor[column])
    wire = components(len(nodes), start[along], end[along])

    # The current that a port draws when everything but ground rises by one volt
    drawn = abs(sum_by(row, elements.siemens * (end != GROUND), len(elements.node)))
    own = abs(elements.blocks.diagonal())
    earthed, in_circuit = np.zeros((2, len(nodes) + 1), bool)
    earthed[elements.node[drawn > 1e-13 * own + 10 * OPEN_SIEMENS]] = True
    earthed[elements.node[wound & (own > OPEN_SIEMENS)]] = True
    is_load = (switchgear.loads & (devices.kva != 0))[devices.phase_device]
    earthed[devices.phase_start[is_load & (devices.phase_end == GROUND)]] = True
    in_circuit[elements.node[any_by(elements.owner, own > 0)]] = True
    in_circuit[np.append(devices.phase_start, devices.phase_end)] = True

    floating = switchgear.grid.nodes.solved & ~nodes.solved & ~any_by(wire, earthed[:-1])
    at = np.flatnonzero(floating & (in_circuit[:-1] | switchgear.supplied_before))
    return [
        f"new {quoted(EARTH + name.replace('.', '_'))} "
        f"phases=1 bus1={quoted(name)} r={EARTH_OHMS} x=0"
        for name in nodes.name[at[np.unique(wire[at], return_index=True)[1]]]
    ]
