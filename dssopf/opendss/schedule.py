"""Write a dispatch for each step of a horizon as one script, and replay that."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dssopf.network.dispatch import Dispatch, Settings
from dssopf.network.per_phase import with_mean_on_whole
from dssopf.network.states import States
from dssopf.opendss import engine
from dssopf.opendss.commands import (
    JITTER_ITERATIONS,
    JITTER_TOLERANCES,
    SCHEDULE_HEADER,
    number,
    quoted,
)
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.horizon import Timeline
from dssopf.opendss.replay import Replay, Replays, replayed_states
from dssopf.opendss.settings import replayed_settings, setting_commands, watched_properties
from dssopf.opendss.writeback import DispatchText, setpoint, write_dispatch

STEP = "! step "
CLOSING = "! A further Solve leaves the last step as it is.\nset number=0\n"
BARELY_KW = 1e-12  # storage that is told 0 kW idles, and draws its losses from the grid
_POWER = re.compile(r"(?: (?:kw|%pmpp)=\S+)? kvar=\S+$")


def write_schedule(
    timeline: Timeline, dispatches: Sequence[Dispatch], *, live: bool = False
) -> DispatchText:
    """With `live`, the feeder's own controls act at each step."""
    # Only the engine's own Storage follows the energy, so it stays when its phases differ.
    devices, kept = (
        timeline.steps[0].grid.devices,
        ("storage", "pvsystem") if live else ("storage",),
    )
    dispatches = [with_mean_on_whole(devices, dispatch, kept) for dispatch in dispatches]
    dispatches = [_never_idling(*pair) for pair in zip(timeline.steps, dispatches, strict=True)]
    feeder, first = timeline.steps[0], Dispatch(dispatches[0].devices, dispatches[0].kva)
    written = write_dispatch(feeder, first, keep_units=live)
    pins = write_dispatch(feeder, Dispatch()).text
    lines = [SCHEDULE_HEADER, timeline.opening.rstrip()]
    if live:
        lines.append("set controlmode=static")
    if live and feeder.grid.nodes.floating.any():
        # Controls wait for convergence, which a voltage to ground that jitters would never give.
        tolerance = max(feeder.tolerance, JITTER_TOLERANCES[0])
        lines.append(f"set miniterations={JITTER_ITERATIONS} tolerance={tolerance:g}")
    for k, (feeder, dispatch) in enumerate(zip(timeline.steps, dispatches, strict=True)):
        lines.append(f"{STEP}{k + 1}, to {timeline.ends_h[k]:g} h")
        lines += setting_commands(feeder, dispatch, hold_others=False)
        if k:
            lines += _powers(feeder, dispatch, written.stand_ins)
        else:
            lines += written.text.removeprefix(pins).splitlines()
        lines.append("solve")
    return replace(written, text="\n".join(lines) + "\n" + CLOSING)


def _never_idling(feeder: Feeder, dispatch: Dispatch) -> Dispatch:
    devices, at = feeder.grid.devices, dispatch.devices
    zero = (devices.kind[at] == "storage") & (dispatch.kva.real == 0) & (devices.kva[at].real != 0)
    return replace(dispatch, kva=dispatch.kva + BARELY_KW * zero)


def _powers(feeder: Feeder, dispatch: Dispatch, stand_ins: Mapping[str, str]) -> list[str]:
    """The setpoints alone, since the first step has made the devices follow them."""
    lines = []
    for device, kva in zip(dispatch.devices.tolist(), dispatch.kva.tolist(), strict=True):
        name = feeder.grid.devices.name[device]
        found = None if name in stand_ins else _POWER.search(setpoint(feeder, device, kva))
        power = found[0] if found else f" kw={number(kva.real)} kvar={number(kva.imag)}"
        lines.append(f"edit {quoted(stand_ins.get(name, name))}{power}")
    return lines


def replay_schedule(timeline: Timeline, written: DispatchText) -> Replays:
    """Run a schedule's text on a fresh compile, and read the state after each step."""
    feeder = timeline.steps[0]
    parts = re.split(f"(?m)^(?={STEP})", written.text.removesuffix(CLOSING))
    answers = engine.call(
        "horizon:replay_steps",
        feeder.script,
        feeder.timeout_s,
        parts=parts,
        ends_h=timeline.ends_h,
        watched=watched_properties(),
    )
    runs, settings, stored_kwh = [], list[Settings](), []
    for answer in answers:
        feeder = timeline.steps[len(settings)]
        runs.append(replayed_states(feeder, answer, written.stand_ins))
        settings += [replayed_settings(feeder, answer)] * len(answer["volts"])
        at = [answer["store"].index(store.name) for store in timeline.stores]
        stored_kwh.append(answer["stored_kwh"][:, at])
    states = States.joined(runs)
    steps = [Replay(states[k], own) for k, own in enumerate(settings)]
    return Replays(states, steps, np.concatenate(stored_kwh))
