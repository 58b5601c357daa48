"""The one path from a claim to a verdict: write its commands, replay them, and compare."""

import warnings
from dataclasses import replace
from functools import partial

from dssopf.controls.vreg import VREG
from dssopf.errors import DssopfWarning, EngineError, listing
from dssopf.opendss.active_dispatch import ACTIVE_MARK, letting_controllers_act
from dssopf.opendss.dispatch_script import with_own_units
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import CONTROLS_ACT, Replays
from dssopf.opendss.writeback import DispatchText
from dssopf.validation import tables
from dssopf.validation.active import RestingStates, without_controlled
from dssopf.validation.capability import tap_cautions
from dssopf.validation.claim import Claim
from dssopf.validation.further_replays import from_other_taps, further_replay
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
    replays = horizon.replay(written)
    live_replays = _replay_live(claim) if live else None

    if claim.script:  # what a user's commands do to taps and capacitors shows only in their replay
        settings = changed_settings(feeder.grid, replays.steps[0], written.stand_ins)
        dispatch = replace(claim.script.dispatch, settings=settings)
        if horizon.controllers_active:
            dispatch = without_controlled(feeder.grid, dispatch)
        claim = replace(claim, dispatches=[dispatch])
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
    resting = RestingStates(claim, replays) if claim.problems[0].controllers_act else None
    if resting and resting.elements:
        on_request["controllers"] = partial(RestingStates.controller_table, resting)
    if resting and feeder.grid.controllers.inverters:
        on_request["inverters"] = partial(RestingStates.inverter_table, resting)
    summary = make_summary(claim, replays, live_replays, resting)
    if resting and claim.job != "flow":
        summary["controllers"]["other_starts"] = from_other_taps(claim, written, replays)
    elif check_controllers and feeder.grid.controllers and not (resting or live):
        summary["if_controllers_act"] = further_replay(claim, partial(_replay_live, claim), replays)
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
    if not horizon.controllers_active or ACTIVE_MARK in script.text:
        return DispatchText(script.text, dict(script.stand_ins), ())
    text, stand_ins = with_own_units(horizon.feeder, script)
    text += letting_controllers_act(horizon.feeder, horizon.inverter_loop_gain)
    return DispatchText(text, stand_ins, ())


def _replay_live(claim: Claim) -> Replays:
    if claim.horizon.controllers_active:
        written = _written(claim)
    elif claim.script:
        text, stand_ins = with_own_units(claim.horizon.feeder, claim.script)
        written = DispatchText(text + CONTROLS_ACT, dict(stand_ins), ())
    else:
        written = claim.horizon.write(claim.dispatches, live=True)
    try:
        return claim.horizon.replay(written)
    except EngineError as fault:
        raise EngineError(fault.code, f"with controls live, {fault.message}") from None


def script_changes(feeder: Feeder) -> list[str]:
    """A warning, also raised as one, if the user's files are no longer those that were loaded."""
    changed = feeder.script.changed()
    if not changed:
        return []
    names = listing(path.name for path in changed)
    text = f"{names} changed since the feeder was loaded; the replay used the script as it was then"
    warnings.warn(text, DssopfWarning, stacklevel=4)
    return [text]
