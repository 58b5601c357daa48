"""Replay a dispatch's text on a fresh compile of the user's script."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dssopf.errors import InputError, listing
from dssopf.network.arrays import Floats, spans, with_ground_column
from dssopf.network.dispatch import Settings, State
from dssopf.network.states import States
from dssopf.opendss import engine
from dssopf.opendss.assemble import Record
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.settings import replayed_settings, watched_properties

CONTROLS_ACT = "set controlmode=static\n"


@dataclass(frozen=True)
class Replay:
    """OpenDSS's answer, laid out like the grid."""

    state: State
    settings: Settings  # of every discrete control, dispatched or not


@dataclass(frozen=True, eq=False)
class Replays:
    """OpenDSS's answer at each step of a horizon, or at the one step of a snapshot."""

    states: States
    steps: Sequence[Replay]  # their states are views of `states`
    stored_kwh: Floats  # by step and storage unit, at the step's end

    @classmethod
    def of(cls, steps: Sequence[Replay], stored_kwh: Floats) -> "Replays":
        states = States.of([step.state for step in steps])
        return cls(states, [replace(s, state=states[k]) for k, s in enumerate(steps)], stored_kwh)


def replay(feeder: Feeder, text: str, stand_ins: Mapping[str, str]) -> Replay:
    answer = engine.call(
        "replay:replay",
        feeder.script,
        feeder.timeout_s,
        text=text,
        watched=watched_properties(),
        switches=bool(feeder.grid.switching),
    )
    return laid_out(feeder, answer, stand_ins)


def laid_out(feeder: Feeder, answer: Record, stand_ins: Mapping[str, str]) -> Replay:
    return Replay(replayed_state(feeder, answer, stand_ins), replayed_settings(feeder, answer))


def replayed_state(feeder: Feeder, answer: Record, stand_ins: Mapping[str, str]) -> State:
    injected = answer["injected_kva"]
    run: Record = {key: np.array([answer[key]]) for key in ("volts", "amps", "losses_kw")}
    run |= {"device": list(injected), "device_kva": np.array([list(injected.values())], complex)}
    return replayed_states(feeder, answer | run, stand_ins)[0]


def replayed_states(feeder: Feeder, answer: Record, stand_ins: Mapping[str, str]) -> States:
    """Match a run of steps to the grid by name. A disabled element carries nothing."""
    grid = feeder.grid
    nodes, elements = grid.nodes, grid.elements
    volts = answer["volts"]
    if answer["node"] != nodes.name.tolist():
        place = {name: i for i, name in enumerate(answer["node"])}
        added = [name for name in place if name not in nodes.index]
        if added:
            raise InputError("dispatch_error", f"the dispatch adds nodes: {listing(added)}")
        volts = with_ground_column(volts)[:, [place.get(name, -1) for name in nodes.name]]

    amps = answer["amps"]
    if answer["element"] != elements.name.tolist() or amps.shape[1] != len(elements.node):
        first = np.cumsum(answer["size"]) - answer["size"]
        found = dict(zip(zip(answer["element"], answer["size"], strict=True), first, strict=True))
        start = np.array(
            [found.get(key, -1) for key in zip(elements.name, elements.size, strict=True)]
        )
        element, offset = spans(elements.size)
        present = start[element] >= 0
        amps = np.where(present, amps[:, (start[element] + offset) * present], elements.fixed_amps)

    column = {name: i for i, name in enumerate(answer["device"])}
    at = [column.get(stand_ins.get(name, name), -1) for name in grid.devices.name]
    device_kva = with_ground_column(answer["device_kva"])[:, at]
    for whole, parts in grid.devices.parts.items():  # one that stays enabled has equal phases
        device_kva[:, list(parts)] += device_kva[:, [whole]] / len(parts)
    ports = elements.source_ports
    source_va = with_ground_column(volts)[:, elements.node[ports]] * amps[:, ports].conj()
    source_kva = -source_va.sum(axis=1) / 1e3
    return States(volts, amps, device_kva * grid.devices.live, answer["losses_kw"], source_kva)
