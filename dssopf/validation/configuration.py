"""Put a feeder in the configuration that a study's outage, or a user's dispatch, asks for."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dssopf.controls.switches import SWITCHES
from dssopf.errors import InputError, UnsupportedError, listing
from dssopf.files.tables import Table
from dssopf.network.names import matching
from dssopf.opendss.dispatch_script import read_dispatch_script
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.script import Script
from dssopf.opendss.switching import (
    LineStates,
    SwitchedFeeder,
    read_line_states,
    read_switches,
    stated_outage,
)
from dssopf.opendss.writeback import HEADER
from dssopf.problem.controls import control_names
from dssopf.problem.study import Study
from dssopf.validation.external import Names

MAY_SWITCH = re.compile(r"\b(line|swtcontrol|fuse|recloser|relay)\.", re.IGNORECASE)


def named(patterns: Iterable[str], names: Sequence[str], what: str) -> list[str]:
    """The names that any of the patterns picks, in their own order."""
    every = np.array(names, object)
    return [names[i] for i in sorted({i for p in patterns for i in matching(p, every, what)})]


def outage_of(feeder: Feeder, states: LineStates, patterns: Iterable[str]) -> list[str]:
    grid = feeder.grid
    known = [
        *grid.elements.name,
        *grid.devices.name,
        *sorted(states.disabled),
        *feeder.switched_off,
    ]
    outage = named(patterns, list(dict.fromkeys(known)), "outage")
    if set(grid.elements.name[grid.elements.kind == "vsource"]) <= set(outage):
        raise InputError("no_source", "outage: no bus has a supply without " + listing(outage))
    return outage


def with_switches(
    feeder: Feeder, states: LineStates, names: Iterable[str], outage: Sequence[str]
) -> SwitchedFeeder:
    """A line that is out of service is no switch."""
    return read_switches(feeder, states, [name for name in names if name not in outage], outage)


def refuse_active_controllers(study: Study) -> None:
    if study.controllers == "active":
        message = "controllers active does not go with switching or an outage; try controls live"
        raise UnsupportedError("unsupported_controller", message)


def after_outage(feeder: Feeder, study: Study) -> Feeder:
    """The feeder without the study's outage. One that is in a configuration already stays in it."""
    if feeder.grid.switching or study.outage or study.objective == "unserved":
        refuse_active_controllers(study)
    if feeder.grid.switching or not (study.outage or study.objective == "unserved"):
        return feeder
    states = read_line_states(feeder)
    outage = outage_of(feeder, states, study.outage)
    sources = [name for name in outage if name.startswith(("vsource.", "isource."))]
    if study.hours is not None and (sources or study.objective == "unserved"):
        what = f"the outage of {listing(sources)}" if sources else "the objective unserved"
        raise UnsupportedError("not_a_snapshot", f"{what} takes one snapshot, not a horizon")
    return with_switches(feeder, states, (), outage).at(frozenset())


def as_in_table(feeder: Feeder, study: Study, table: Table) -> Feeder:
    """With the switches as in a dispatch's column `closed`. Its reader names any faults."""
    if SWITCHES.column not in table:
        return feeder
    states = read_line_states(feeder)
    whole = [name for name, state in states.lines.items() if not state.partly_open]
    lines, closed, faults = Names(whole), {}, list[str]()
    for written, value in zip(
        table.texts("element"), table.numbers(SWITCHES.column, faults), strict=True
    ):
        if not np.isnan(value) and (name := lines.find(written, "", faults)):
            closed[name] = value == 1
    outage = outage_of(feeder, states, study.outage)
    if both := listing(name for name in outage if name in closed):
        raise InputError("bad_dispatch", f"{table.label} switches {both}, which is in the outage")
    switched = with_switches(feeder, states, closed, outage)
    return switched.at(_numbers(switched, closed))


def as_in_script(feeder: Feeder, study: Study, script: Script) -> Feeder:
    """With the lines as a dispatch's commands leave them.

    In a study that is not about switching, a user's commands on lines only alter the feeder.
    """
    ours = script.text.startswith(HEADER)
    outage = stated_outage(script.text) if ours else []
    asked = study.outage or study.objective == "unserved"
    asked = asked or SWITCHES.name in control_names(feeder.grid, study)
    if not (ours or asked) or not (MAY_SWITCH.search(script.text) or outage):
        return feeder
    # The reader checks a user's commands, and puts the base state before them.
    text = script.text if ours else read_dispatch_script(feeder, script).text
    before, after = read_line_states(feeder), read_line_states(feeder, text)
    closed = {}
    for name, was in before.lines.items():
        now = after.lines[name]
        if now.closed != was.closed and not (was.partly_open or now.partly_open):
            closed[name] = now.closed
    if not closed and not outage:
        return feeder
    outage = outage_of(feeder, before, [*outage, *study.outage])
    switched = with_switches(feeder, before, closed, outage)
    return switched.at(_numbers(switched, closed), operate=ours)


def _numbers(switched: SwitchedFeeder, closed: Mapping[str, bool]) -> frozenset[int]:
    return frozenset(i for name, i in switched.switchgear.number.items() if closed[name])
