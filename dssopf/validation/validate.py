"""The one path from a claim to a verdict: write its commands, replay them, and compare."""

import warnings
from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dssopf.controls.base import DiscreteControl
from dssopf.controls.vreg import VREG
from dssopf.errors import DssopfWarning, EngineError, InputError, listing
from dssopf.opendss.active_dispatch import (
    ACTIVE_MARK,
    letting_controllers_act,
    with_damped_inverters,
)
from dssopf.opendss.dispatch_script import with_own_units
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import CONTROLS_ACT, Replays
from dssopf.opendss.writeback import DispatchText
from dssopf.problem.intertemporal import move_cost
from dssopf.validation import tables
from dssopf.validation.active import RestingStates, without_controlled
from dssopf.validation.capability import tap_cautions
from dssopf.validation.claim import Claim
from dssopf.validation.further_replays import from_other_taps, further_replay
from dssopf.validation.intertemporal import discrete_problem
from dssopf.validation.per_phase import phase_table
from dssopf.validation.predictions import coverage
from dssopf.validation.result import Validation
from dssopf.validation.setpoints import changed_settings
from dssopf.validation.summary import make_summary


def validate_claim(claim: Claim, live: bool = False, check_controllers: bool = False) -> Validation:
    """Replay a claim in OpenDSS, and compare the two.

    With `live`, the claim is replayed once more with the feeder's own controllers acting, and the
    limits must hold there too. With `check_controllers`, that replay only informs.
    """
    horizon, feeder = claim.horizon, claim.horizon.feeder
    claim = _without_idle_settings(claim, live)
    written = _written(claim)
    _refuse_replaced_inverters(claim, written)
    replays = horizon.replay(written)
    if claim.script:
        claim = _with_replayed_settings(claim, replays, written.stand_ins)
    if claim.job == "validate" and horizon.clock:
        discrete = discrete_problem(claim.problems[0], horizon.studies[0])
        claim = replace(claim, move_cost=move_cost(discrete, claim.dispatches))
    live_replays = _replay_live(claim, replays) if live else None
    cautions = [*claim.warnings, *script_changes(feeder)]
    for problem, dispatch in zip(claim.problems, claim.dispatches, strict=True):
        cautions += tap_cautions(problem, dispatch)
    notes = [*claim.notes, *written.changes]
    if claim.job == "validate":  # a user may predict only part of the feeder
        for step in range(len(claim.problems)):
            notes += coverage(claim.grid, claim.prediction[step])
    claim = replace(claim, notes=notes, warnings=cautions)

    live_states = live_replays.states if live_replays else None
    on_request = {
        "voltages": partial(tables.voltage_table, claim, replays.states, live_states),
        "currents": partial(tables.current_table, claim, replays.states),
        "dispatch": partial(tables.dispatch_table, claim, replays),
        "buses": partial(tables.bus_table, claim.grid),
    }
    if claim.solver and callable(claim.solver.prices):
        on_request["prices"] = partial(claim.solver.prices)
    if claim.grid.devices.parts:
        states = [step.state for step in replays.steps]
        on_request["dispatch_phases"] = partial(phase_table, horizon, claim.dispatches, states)
    resting = RestingStates(claim, replays) if claim.problems[0].controllers_act else None
    if resting and resting.elements:
        on_request["controllers"] = partial(RestingStates.controller_table, resting)
    if resting and feeder.grid.controllers.inverters:
        on_request["inverters"] = partial(RestingStates.inverter_table, resting)
    summary = make_summary(claim, replays, live_replays, resting)
    if resting and claim.job != "flow":
        summary["controllers"]["other_starts"] = from_other_taps(claim, written, replays)
    elif check_controllers and feeder.grid.controllers and not (resting or live):
        summary["if_controllers_act"] = further_replay(
            claim, partial(_replay_checking, claim, replays), replays
        )
    inputs = (*feeder.script.digests, *claim.inputs)
    return Validation(dict(summary), on_request, written.text, feeder.script.encoding, inputs)


def _without_idle_settings(claim: Claim, live: bool) -> Claim:
    """The claim without the taps and banks that active controllers move, and with warnings of
    whatever it sets to no effect."""
    grid, first, idle = claim.grid, claim.dispatches[0], []
    if claim.horizon.controllers_active:
        named = [*grid.devices.name[first.devices], *(name for _, name, _ in first.each_setting())]
        if names := listing(name for name in named if name in grid.controllers.switched_elements):
            idle.append(f"their controllers move these, so their settings are left out: {names}")
            claim = replace(
                claim, dispatches=[without_controlled(grid, d) for d in claim.dispatches]
            )
    elif VREG in first.settings and not live:
        idle.append("vreg has no effect while the controllers are fixed")
    return replace(claim, warnings=(*claim.warnings, *idle))


def _written(claim: Claim) -> DispatchText:
    horizon, script = claim.horizon, claim.script
    if not script:
        return horizon.write(claim.dispatches)
    if not horizon.controllers_active or horizon.clock:  # a schedule has the study's own opening
        return DispatchText(script.text, dict(script.stand_ins), ())
    if ACTIVE_MARK in script.text:  # dssopf's own, but it may have been edited since
        return DispatchText(script.text + CONTROLS_ACT, dict(script.stand_ins), ())
    text, stand_ins = with_own_units(horizon.feeder, script)
    text += letting_controllers_act(horizon.feeder, horizon.inverter_loop_gain)
    return DispatchText(text, stand_ins, ())


def _with_replayed_settings(claim: Claim, replays: Replays, replaced: Container[str]) -> Claim:
    """What a user's commands do to taps and capacitors shows only in their replay."""
    moved: dict[DiscreteControl, dict[str, Any]] = {}
    for step in replays.steps:
        for control, settings in changed_settings(claim.grid, step, replaced).items():
            moved.setdefault(control, {}).update(settings)
    dispatches = []
    for asked, step in zip(claim.dispatches, replays.steps, strict=True):
        replayed = {
            control: {name: step.settings[control].get(name, x) for name, x in own.items()}
            for control, own in moved.items()
        }
        dispatches.append(replace(asked, settings=replayed))
    if claim.horizon.controllers_active:
        dispatches = [without_controlled(claim.grid, dispatch) for dispatch in dispatches]
    return replace(claim, dispatches=dispatches)


def _refuse_replaced_inverters(claim: Claim, written: DispatchText) -> None:
    """A schedule for fixed controllers puts a generator in the place of a unit on a curve."""
    units, devices = claim.grid.controllers.inverters, claim.grid.devices
    if not (units and claim.horizon.controllers_active):
        return
    on_curves = devices.name[np.isin(devices.whole, units.device)]
    if names := listing(name for name in on_curves if name in written.stand_ins):
        message = f"the dispatch replaces {names} by a generator, which follows no curve"
        raise InputError("bad_dispatch", f"{message}; with controllers active, give it as a table")


def _replay_checking(claim: Claim, fixed: Replays) -> Replays:
    """The live replay, but OpenDSS's own iteration on the curves is not taken for hunting."""
    written, gain = _written_live(claim, fixed), claim.horizon.inverter_loop_gain
    if gain is not None:
        written = with_damped_inverters(claim.horizon.feeder, written, gain)
    return claim.horizon.replay(written)


def _replay_live(claim: Claim, fixed: Replays) -> Replays:
    written = _written_live(claim, fixed)
    try:
        return claim.horizon.replay(written)
    except EngineError as fault:
        raise EngineError(fault.code, f"with controls live, {fault.message}") from None


def _written_live(claim: Claim, fixed: Replays) -> DispatchText:
    if claim.horizon.controllers_active:
        return _written(claim)
    if claim.script and (claim.horizon.clock or claim.grid.devices.parts):
        # Such commands cannot leave the controllers free, so their effect is written anew.
        pairs = zip(claim.dispatches, fixed.steps, strict=True)
        delivered = [replace(d, kva=step.state.device_kva[d.devices]) for d, step in pairs]
        return claim.horizon.write(delivered, live=True)
    if claim.script:
        text, stand_ins = with_own_units(claim.horizon.feeder, claim.script)
        return DispatchText(text + CONTROLS_ACT, dict(stand_ins), ())
    return claim.horizon.write(claim.dispatches, live=True)


def script_changes(feeder: Feeder) -> list[str]:
    """A warning, also raised as one, if the user's files are no longer those that were loaded."""
    changed = feeder.script.changed()
    if not changed:
        return []
    names = listing(path.name for path in changed)
    text = f"{names} changed since the feeder was loaded; the replay used the script as it was then"
    warnings.warn(text, DssopfWarning, stacklevel=4)
    return [text]
