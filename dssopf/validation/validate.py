"""The one path from a claim to a verdict: write its commands, replay them, and compare."""

import warnings
from dataclasses import replace
from functools import partial

from dssopf.errors import DssopfWarning, EngineError, listing
from dssopf.opendss.dispatch_script import with_own_units
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import CONTROLS_ACT, Replays
from dssopf.opendss.writeback import DispatchText
from dssopf.validation import tables
from dssopf.validation.capability import tap_cautions
from dssopf.validation.claim import Claim
from dssopf.validation.predictions import coverage
from dssopf.validation.result import Validation
from dssopf.validation.setpoints import changed_settings
from dssopf.validation.summary import make_summary


def validate_claim(claim: Claim, live: bool = False) -> Validation:
    """With `live`, the claim is replayed once more with the feeder's own controllers acting."""
    horizon, feeder = claim.horizon, claim.horizon.feeder
    if claim.script:
        written = DispatchText(claim.script.text, dict(claim.script.stand_ins), ())
    else:
        written = horizon.write(claim.dispatches)
    replays = horizon.replay(written)
    live_replays = _replay_live(claim) if live else None

    if claim.script:  # what a user's commands do to taps and capacitors shows only in their replay
        settings = changed_settings(feeder.grid, replays.steps[0], written.stand_ins)
        claim = replace(claim, dispatches=[replace(claim.script.dispatch, settings=settings)])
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
    summary = dict(make_summary(claim, replays, live_replays))
    inputs = (*feeder.script.digests, *claim.inputs)
    return Validation(summary, on_request, written.text, feeder.script.encoding, inputs)


def _replay_live(claim: Claim) -> Replays:
    if claim.script:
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
