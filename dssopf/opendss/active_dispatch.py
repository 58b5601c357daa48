"""Write a dispatch, or a schedule, under which the feeder's own controllers keep acting.

The text brings the script to its base state, gives the setpoints and switches the controls on. It
moves no tap or bank that has a controller, and changes no setting but the set voltages asked for.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dssopf.controls.taps import TAPS
from dssopf.controls.vreg import VREG, with_vreg
from dssopf.errors import listing
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.commands import JITTER_ITERATIONS, JITTER_TOLERANCES, number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.horizon import Timeline
from dssopf.opendss.schedule import STEP, write_schedule
from dssopf.opendss.settings import edit_commands, setting_commands
from dssopf.opendss.writeback import CONSTANT, DispatchText, preamble, write_dispatch

ACTIVE_MARK = "! The feeder's own controllers act."
CONTROL_ITERATIONS = 2000  # inverters take some dozens after each move of a tap
INVERTER_TOLERANCE_PU = 1e-8
LARGEST_INVERTER_STEP = 0.7


def write_active_dispatch(
    feeder: Feeder, dispatch: Dispatch, loop_gain: float | None = None
) -> DispatchText:
    """The text for one snapshot. A Solve after it lets the controllers come to rest.

    Parameters
    ----------
    feeder
        The imported feeder.
    dispatch
        The setpoints and set voltages. The kW of a unit on a curve is a cap on its output.
    loop_gain
        That of the inverters' curves, from `powerflow.inverter_curves.loop_gain`. If it is given,
        OpenDSS is told to iterate on them in steps that are small enough to converge.
    """
    others, capped = _split(feeder, dispatch)
    written = write_dispatch(_unpinned(feeder), others)
    text = written.text + "".join(f"{line}\n" for line in _caps(feeder, capped))
    text += letting_controllers_act(feeder, loop_gain)
    return replace(written, text=text, changes=written.changes + _changes(feeder, capped))


def write_active_schedule(
    timeline: Timeline, dispatches: Sequence[Dispatch], loop_gain: float | None = None
) -> DispatchText:
    """The text for a horizon, which solves each step from where the last left the controllers.

    Parameters
    ----------
    timeline
        The feeder at each step.
    dispatches
        One for each step.
    loop_gain
        As for `write_active_dispatch`: the highest of any step.
    """
    feeder, unpinned = timeline.steps[0], _unpinned(timeline.steps[0])
    pinned_start, start = (
        "\n".join([*preamble(own), *setting_commands(own, Dispatch())])
        for own in (feeder, unpinned)
    )
    opening = [start + timeline.opening.removeprefix(pinned_start).rstrip()]
    opening += _controls_on(feeder, max(feeder.tolerance, 1e-9), loop_gain)
    if feeder.grid.nodes.floating.any():  # controls act only after a power flow has converged
        tolerance = max(feeder.tolerance, JITTER_TOLERANCES[0])
        opening.append(f"set miniterations={JITTER_ITERATIONS} tolerance={tolerance:g}")
    changes_only = map(_vreg_changes, dispatches, [Dispatch(), *dispatches])
    others, capped = zip(*map(_split, timeline.steps, changes_only), strict=True)
    written = write_schedule(replace(timeline, opening="\n".join(opening)), others)
    head, *steps = re.split(f"(?m)^(?={STEP})", written.text)
    for k, (step, own) in enumerate(zip(timeline.steps, capped, strict=True)):
        title, rest = steps[k].split("\n", 1)
        steps[k] = "\n".join([title, *_caps(step, own), rest])
    changes = written.changes + _changes(feeder, capped[0])
    return replace(written, text=head + "".join(steps), changes=changes)


def letting_controllers_act(feeder: Feeder, loop_gain: float | None) -> str:
    """The commands that end a snapshot's text. `loop_gain` is as for `write_active_dispatch`."""
    return "".join(f"{line}\n" for line in _controls_on(feeder, feeder.tolerance, loop_gain))


def from_extreme_taps(feeder: Feeder, written: DispatchText, highest: bool) -> DispatchText | None:
    """The text, with each regulator starting at its highest or its lowest tap. None if none can.

    Parameters
    ----------
    feeder
        The imported feeder.
    written
        A snapshot's or a schedule's text, under which the controllers act.
    highest
        Which end of the range to start from.
    """
    grid, lines = feeder.grid, []
    for control in grid.controllers.regulators:
        if control.max_tap_change:  # otherwise the tap is fixed
            tap = TAPS.span(grid, control.transformer)[highest]
            lines += edit_commands(control.transformer, TAPS.edit(grid, control.transformer, tap))
    return _before_first_solve(written, lines) if lines else None


def with_damped_inverters(feeder: Feeder, written: DispatchText, loop_gain: float) -> DispatchText:
    """The text, with OpenDSS told to iterate on the inverters' curves in steps that converge."""
    lines = _inverter_iteration(feeder, max(feeder.tolerance, 1e-9), loop_gain)
    return _before_first_solve(written, [*lines, f"set maxcontroliter={CONTROL_ITERATIONS}"])


def _before_first_solve(written: DispatchText, lines: Sequence[str]) -> DispatchText:
    opening, *steps = re.split(f"(?m)^(?={STEP})", written.text, maxsplit=1)
    return replace(written, text="\n".join([opening.rstrip(), *lines, "".join(steps)]))


def _vreg_changes(dispatch: Dispatch, previous: Dispatch) -> Dispatch:
    """The dispatch without the set voltages that the step before has given already."""
    given, wanted = previous.settings.get(VREG, {}), dispatch.settings.get(VREG, {})
    return with_vreg(dispatch, {name: x for name, x in wanted.items() if given.get(name) != x})


def _unpinned(feeder: Feeder) -> Feeder:
    """The feeder as a writer should see it: only a solve places the controlled taps and banks."""
    controlled = feeder.grid.controllers.switched_elements
    return replace(
        feeder,
        taps={name: tap for name, tap in feeder.taps.items() if name not in controlled},
        states={name: own for name, own in feeder.states.items() if name not in controlled},
        hidden_controls=(*feeder.hidden_controls, "regcontrol", "capcontrol"),
    )


def _split(feeder: Feeder, dispatch: Dispatch) -> tuple[Dispatch, Dispatch]:
    """The dispatch without the units that follow curves, and that of those units alone."""
    units = feeder.grid.controllers.inverters
    on_curve = np.isin(dispatch.devices, units.device if units else [])
    return (
        replace(dispatch, devices=dispatch.devices[~on_curve], kva=dispatch.kva[~on_curve]),
        Dispatch(dispatch.devices[on_curve], dispatch.kva[on_curve]),
    )


def _caps(feeder: Feeder, capped: Dispatch) -> list[str]:
    units, lines = feeder.grid.controllers.inverters, list[str]()
    if not units:
        return lines
    row_of = {device: row for row, device in enumerate(units.device.tolist())}
    for device, kva in zip(capped.devices.tolist(), capped.kva.tolist(), strict=True):
        name, pmpp_kw = quoted(feeder.grid.devices.name[device]), units.pmpp_kw[row_of[device]]
        power = f"%pmpp={number(100 * kva.real / pmpp_kw if pmpp_kw else 0)}"
        if units.volt_var[row_of[device]] < 0:
            power += f" kvar={number(kva.imag)}"
        lines.append(f"edit {name} {CONSTANT} balanced=no limitcurrent=no {power}")
    return lines


def _changes(feeder: Feeder, capped: Dispatch) -> tuple[str, ...]:
    if not len(capped.devices):
        return ()
    names = listing(feeder.grid.devices.name[capped.devices])
    return (f"these follow their curves at any voltage, with their kW as a cap: {names}",)


def _controls_on(feeder: Feeder, tolerance: float, loop_gain: float | None) -> list[str]:
    controllers, lines = feeder.grid.controllers, [ACTIVE_MARK]
    for control in controllers.capacitors:
        if not control.state.closed:
            # The bank counts as discharged, however recently it opened. Reset closes its switch.
            lines.append(f"edit {quoted(control.name)} reset=yes")
            lines.append(f"open {quoted(control.capacitor)} 1")
    lines += _inverter_iteration(feeder, tolerance, loop_gain)
    return [*lines, f"set controlmode=static maxcontroliter={CONTROL_ITERATIONS}"]


def _inverter_iteration(feeder: Feeder, tolerance: float, loop_gain: float | None) -> list[str]:
    """How closely, and in how large steps, OpenDSS solves each InvControl."""
    units, voltage_pu = (
        feeder.grid.controllers.inverters,
        max(INVERTER_TOLERANCE_PU, 10 * tolerance),
    )
    if not units:
        return []
    numerical = (
        f"voltagechangetolerance={voltage_pu:g} varchangetolerance={10 * voltage_pu:g} "
        f"activepchangetolerance={10 * voltage_pu:g}"
    )
    if loop_gain is not None:
        step = min(1 / (1 + loop_gain), LARGEST_INVERTER_STEP)
        numerical += f" deltaq_factor={step:.3g} deltap_factor={step:.3g}"
    return [f"edit {quoted(name)} {numerical}" for name in dict.fromkeys(units.control)]
