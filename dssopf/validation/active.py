"""What a validation checks and reports when the feeder's own controllers are active."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.controls.vreg import VREG
from dssopf.network.arrays import Floats, changed
from dssopf.network.controllers import BankState
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.opendss.replay import Replay, Replays
from dssopf.powerflow.control_loop import Positions, position_vector
from dssopf.powerflow.controller_sensing import FORWARD_KW, Sensors
from dssopf.powerflow.inverter_curves import InverterSensors, inverter_output
from dssopf.powerflow.settling import controller_statuses, inverter_statuses, under_dispatch
from dssopf.problem.intertemporal import controller_move_limits_and_costs
from dssopf.problem.problem import Problem
from dssopf.validation.capability import base_kva
from dssopf.validation.claim import Claim
from dssopf.validation.violations import StepRow, violation, with_times

Row = dict[str, Any]


def without_controlled(grid: Grid, dispatch: Dispatch) -> Dispatch:
    """The dispatch without the taps and banks that a controller moves."""
    controlled = grid.controllers.switched_elements
    settings = {
        control: {name: setting for name, setting in own.items() if name not in controlled}
        for control, own in dispatch.settings.items()
    }
    kept = ~np.isin(grid.devices.name[dispatch.devices], list(controlled))
    used = {control: own for control, own in settings.items() if own}
    return Dispatch(dispatch.devices[kept], dispatch.kva[kept], used)


def expected_of_curves(problem: Problem, dispatch: Dispatch, state: State) -> Dispatch:
    """The dispatch, with each cap on a unit replaced by what its curves give in a replayed state.

    A kvar that departs from the base state's is kept, so the replay must confirm it.
    """
    grid = problem.grid
    if not (problem.controllers_act and grid.controllers.inverters):
        return dispatch
    held = base_kva(problem)[dispatch.devices]
    kw, kvar = dispatch.kva.real, dispatch.kva.imag
    filled = np.where(np.isnan(kw), held.real, kw) + 1j * np.where(np.isnan(kvar), held.imag, kvar)
    units = under_dispatch(grid, Dispatch(dispatch.devices, filled)).controllers.inverters
    assert units is not None
    output = inverter_output(units, InverterSensors(grid, units).sensed_pu(state.volts)).kva
    _, rows, places = np.intersect1d(units.device, dispatch.devices, return_indices=True)
    is_held = (kvar == held.imag)[places]
    expected = dispatch.kva.copy()
    expected.real = changed(kw, places, np.where(np.isnan(kw[places]), np.nan, output.real[rows]))
    expected.imag = changed(kvar, places, np.where(is_held, output.imag[rows], kvar[places]))
    return replace(dispatch, kva=expected)


def _replayed_positions(grid: Grid, before: Positions, replay: Replay) -> Positions:
    """The taps and banks of a replay. The power through a regulator gives its direction."""
    taps = {name: replay.settings[TAPS][name] for name in before.taps}
    states = {name: replay.settings[CAPS][name] for name in before.banks}
    banks = {name: BankState(own, sum(own), True) for name, own in states.items()}
    in_reverse, regulators = set(before.in_reverse), grid.controllers.regulators
    if any(control.reversible for control in regulators):
        grid = grid.switched(taps, states)
        readings = Sensors(grid, grid.controllers).read(grid, replay.state.volts)
        for control, forward_kw in zip(regulators, readings[:, FORWARD_KW], strict=False):
            if control.reversible and forward_kw < -control.reverse_threshold_kw:
                in_reverse.add(control.name)
            elif forward_kw > control.reverse_threshold_kw:
                in_reverse.discard(control.name)
    return Positions(taps, banks, frozenset(in_reverse))


class RestingStates:
    """Where the controllers rest at each step: with no dispatch, and in the replay of a claim."""

    def __init__(self, claim: Claim, replays: Replays) -> None:
        self.claim, self.replays, self.start = claim, replays, Positions.of(claim.grid)
        self.before, self.after = claim.horizon.base_positions, list[Positions]()
        for problem, replay in zip(claim.problems, replays.steps, strict=True):
            last = self.after[-1] if self.after else self.start
            self.after.append(_replayed_positions(problem.grid, last, replay))
        self.elements = [*self.start.taps, *self.start.banks]
        self.moves_before, self.moves_after = self._moves(self.before), self._moves(self.after)
        self.most_moves, self.prices = controller_move_limits_and_costs(claim.problems[0])

    def _moves(self, steps: Sequence[Positions]) -> Floats:
        positions = [position_vector(self.claim.grid, at) for at in (self.start, *steps)]
        return abs(np.diff(positions, axis=0)).sum(axis=0).round()

    def move_costs(self) -> tuple[float, float]:
        """The price of the controllers' moves with no dispatch, and in the replay."""
        return float(self.prices @ self.moves_before), float(self.prices @ self.moves_after)

    def moves(self) -> list[Row]:
        each = zip(self.elements, self.moves_before, self.moves_after, strict=True)
        return [{"element": name, "before": int(a), "opendss": int(b)} for name, a, b in each]

    def violations(self) -> Iterator[StepRow]:
        """More moves than the study allows, and set voltages outside its bounds."""
        claim = self.claim
        for name, made, most in zip(self.elements, self.moves_after, self.most_moves, strict=True):
            if made > most:
                yield len(self.after) - 1, violation("moves", name, made, most, "moves")
        bounds = VREG.bounds(claim.grid, claim.horizon.studies[0])
        for step, dispatch in enumerate(claim.dispatches):
            for name, volts in dispatch.settings.get(VREG, {}).items():
                low, high = bounds[name]
                if volts < low - 1e-9:
                    yield step, violation("min_vreg", name, volts, low, "V")
                if volts > high + 1e-9:
                    yield step, violation("max_vreg", name, volts, high, "V")

    def controller_table(self) -> dict[str, Any]:
        """A row for each RegControl and CapControl, at each step."""
        rows: list[StepRow] = []
        for step, problem in enumerate(self.claim.problems):
            replay, grid = self.replays.steps[step], problem.grid
            before = controller_statuses(grid, self.before[step], problem.base.volts)
            dispatched = VREG.apply(grid, replay.settings[VREG])
            after = controller_statuses(dispatched, self.after[step], replay.state.volts)
            shared = ("controller", "element", "unit")
            rows += [
                (step, _side_by_side(*pair, shared)) for pair in zip(before, after, strict=True)
            ]
        return _columns(with_times(rows, self.claim.horizon.ends_h))

    def inverter_table(self) -> dict[str, Any]:
        """A row for each PV system that follows a curve, at each step."""
        rows: list[StepRow] = []
        for step, problem in enumerate(self.claim.problems):
            dispatch = self.claim.dispatches[step]
            known = ~np.isnan(dispatch.kva.real)
            caps = Dispatch(dispatch.devices[known], np.nan_to_num(dispatch.kva[known]))
            before = inverter_statuses(problem.grid, problem.base)
            after = inverter_statuses(under_dispatch(problem.grid, caps), self.replays.states[step])
            shared = ("controller", "element")
            rows += [
                (step, _side_by_side(*pair, shared)) for pair in zip(before, after, strict=True)
            ]
        return _columns(with_times(rows, self.claim.horizon.ends_h))


def _side_by_side(before: Any, after: Any, shared: Sequence[str]) -> Row:
    row = {key: getattr(after, key) for key in shared}
    for prefix, status in (("opendss", after), ("before", before)):
        row |= {f"{prefix}_{k}": x for k, x in status._asdict().items() if k not in shared}
    return row


def _columns(rows: Sequence[Row]) -> dict[str, Any]:
    return {
        key: np.array([row[key] for row in rows], object if isinstance(first, str) else float)
        for key, first in rows[0].items()
    }


def curves(grid: Grid) -> list[Row]:
    """The points of each InvControl's volt-var and volt-watt curve."""
    units, found = grid.controllers.inverters, dict[tuple[str, str], Row]()
    if not units:
        return []
    for kind, numbers in (("volt_var", units.volt_var), ("volt_watt", units.volt_watt)):
        for name, number in zip(units.control, numbers, strict=True):
            if number >= 0 and (name, kind) not in found:
                x, y = units.curves[number]
                points = {"voltage_pu": list(map(float, x)), "output_pu": list(map(float, y))}
                found[name, kind] = {"controller": name, "kind": kind, **points}
    return list(found.values())
