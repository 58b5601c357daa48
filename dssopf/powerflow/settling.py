"""The power flow in which the feeder's own controllers have come to rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dssopf.network.arrays import Complexes, Floats, changed
from dssopf.network.controllers import CapControl, Controllers, Inverters, RegControl
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.powerflow.control_loop import (
    SWITCHED_COLUMN,
    Positions,
    Round,
    hour_of_day,
    regulator_view,
    run_controls,
)
from dssopf.powerflow.controller_sensing import Sensors
from dssopf.powerflow.equations import ON_LOAD_MODELS, Equations
from dssopf.powerflow.inverter_curves import (
    InverterSensors,
    solve_on_curves,
    watt_base_kw,
    with_inverter_power,
)
from dssopf.powerflow.solver import Flow, find_volts, solve_flow

CACHED_NODES = 200_000  # over all the factorisations that are kept
UNITS = {"voltage": "V", "current": "A", "kvar": "kvar", "pf": "pf", "time": "h"}


class ControllerStatus(NamedTuple):
    """One RegControl or CapControl. A leading power factor counts as 2 − |pf|."""

    controller: str
    element: str
    mode: str  # "forward", "reverse" or "cogeneration"; or what switches the bank
    setting: float  # the set voltage, or the value at which the bank switches on
    sensed: float
    band_low: float
    band_high: float
    unit: str  # volts and amps are those on the instrument transformers' secondaries
    position: float  # the tap, with 0 in the middle; or the steps in service


class InverterStatus(NamedTuple):
    """One PV system's point on its curves."""

    controller: str
    element: str
    sensed_pu: float
    kw: float
    kvar: float
    kw_pu: float  # in the units of its volt-watt curve; NaN if it has none
    kvar_pu: float  # the same for volt-var


@dataclass(frozen=True)
class Settled:
    """A power flow at rest, and the rounds of control actions that led to it."""

    flow: Flow
    rounds: tuple[Round, ...]

    @property
    def grid(self) -> Grid:
        """The grid at the resting taps and bank states, with each inverter at its output."""
        return self.flow.equations.grid

    @property
    def positions(self) -> Positions:
        """Where the controllers rest, and so where they start in the next step."""
        at, units = self.rounds[-1].positions, self.grid.controllers.inverters
        if not units:
            return at
        return replace(at, inverter_kvar=tuple(self.grid.devices.kva[units.device].imag.tolist()))

    @cached_property
    def state(self) -> State:
        return self.flow.state


class FactorCache:
    """Factorisations by tap and bank position, for many power flows on one network."""

    def __init__(self) -> None:
        self._kept: dict[object, Equations] = {}

    def solve(self, grid: Grid, key: object, start: Complexes | None) -> Flow:
        """The grid's power flow. Grids with the same `key` have the same admittances."""
        devices = grid.devices
        if start is None or np.isfinite(devices.target_volts[devices.active]).any():
            return solve_flow(grid, start)
        like = self._kept.pop(key, None)
        equations = Equations(grid, like or next(reversed(self._kept.values()), None))
        if like is None or like.admittance is not equations.admittance:
            like = equations
        self._kept[key] = like
        if len(self._kept) > max(CACHED_NODES // len(grid.nodes), 2):
            del self._kept[next(iter(self._kept))]
        return Flow(
            equations, ON_LOAD_MODELS, find_volts(equations, ON_LOAD_MODELS, start, like.nominal_lu)
        )


def under_dispatch(grid: Grid, dispatch: Dispatch) -> Grid:
    """The grid under a dispatch, in which the kW of a unit on a curve is a cap on its output.

    Parameters
    ----------
    grid
        The feeder.
    dispatch
        The setpoints and set voltages. A unit under volt-var ignores its kvar.
    """
    given, grid = grid.devices, grid.dispatched(dispatch)
    controllers, units = grid.controllers, grid.controllers.inverters
    if not units:
        return grid
    _, rows, places = np.intersect1d(units.device, dispatch.devices, return_indices=True)
    units = replace(
        units,
        cap_kw=changed(units.cap_kw, rows, dispatch.kva[places].real),
        set_kvar=changed(units.set_kvar, rows, dispatch.kva[places].imag),
        kvar_per_kw=changed(units.kvar_per_kw, rows, 0.0),
    )
    grid = _before_response(grid, units, given.kva[units.device].imag)
    return grid.with_controllers(replace(controllers, inverters=units))


def _before_response(grid: Grid, units: Inverters, kvar: Floats) -> Grid:
    """The grid as a solve first finds it, with the vars that the volt-var curves last gave."""
    kw = np.minimum(units.cap_kw, units.panel_kw)
    kvar = np.where(units.volt_var >= 0, kvar, units.set_kvar + units.kvar_per_kw * kw)
    return with_inverter_power(grid, units, kw + 1j * kvar)


def flow_at(grid: Grid, at: Positions, volts: Complexes | None, cache: FactorCache) -> list[Flow]:
    """The power flow with taps and banks held at some positions, as the last of a list.

    If inverters follow curves, the power flow before they respond comes first.
    """
    grid, key = grid.switched(at.taps, at.states), at.network_key
    flows = [cache.solve(grid, key, volts)]
    if units := grid.controllers.inverters:
        flows.append(solve_on_curves(grid, units, flows[0], lambda g, v: cache.solve(g, key, v)))
    return flows


def settle(
    grid: Grid,
    start: Positions | None = None,
    volts: Complexes | None = None,
    cache: FactorCache | None = None,
) -> Settled:
    """Let the grid's controllers act, as OpenDSS does in its static control mode.

    Parameters
    ----------
    grid
        The feeder, with its `controllers`. For a dispatch, pass `under_dispatch(grid, dispatch)`.
    start
        Where taps and banks stand at first; by default, as in the grid. A dead band makes the
        result depend on it.
    volts
        Node voltages to start the first power flow from.
    cache
        Saves time over many calls on one network.

    Raises
    ------
    UnsupportedError
        `unsupported_controller`, naming each controller whose behaviour is not modelled.
    SolverError
        `controllers_hunt`, naming the controllers that never rest; or `no_convergence`.
    """
    controllers = grid.controllers
    controllers.require_supported()
    start, units = start or Positions.of(grid), controllers.inverters
    if units and start.inverter_kvar:
        grid = _before_response(grid, units, np.array(start.inverter_kvar))
    sensors, factors, flows = Sensors(grid, controllers), cache or FactorCache(), list[Flow]()

    def read(at: Positions) -> list[Floats]:
        latest = grid.with_devices(flows[-1].equations.grid.devices) if flows and units else grid
        flows[:] = flow_at(latest, at, flows[-1].volts if flows else volts, factors)
        return [sensors.read(flow.equations.grid, flow.volts) for flow in flows]

    return Settled(rounds=tuple(run_controls(grid, controllers, start, read)), flow=flows[-1])


def controller_statuses(grid: Grid, at: Positions, volts: Complexes) -> list[ControllerStatus]:
    """Each RegControl's and CapControl's setting, sensed value, band and position.

    Parameters
    ----------
    grid, at
        The feeder, and the positions of its taps and banks.
    volts
        The node voltages there, from our power flow or from a replay.
    """
    controllers, grid = grid.controllers, grid.switched(at.taps, at.states)
    sensors = Sensors(grid, controllers)
    return [
        _regulator_status(control, grid, at, reading)
        if isinstance(control, RegControl)
        else _capacitor_status(control, controllers, at, reading)
        for control, reading in zip(sensors.controls, sensors.read(grid, volts), strict=True)
    ]


def _regulator_status(
    control: RegControl, grid: Grid, at: Positions, reading: Floats
) -> ControllerStatus:
    regulator = grid.regulators[control.transformer]
    view, mode = regulator_view(control, regulator, at), "forward"
    if control.name in at.in_reverse:
        mode = "cogeneration" if control.cogeneration else "reverse"
    low, high = (view.vreg_volts + side * view.band_volts / 2 for side in (-1, 1))
    sensed, position = float(reading[view.column] / view.divisor), regulator.position(regulator.tap)
    return ControllerStatus(
        control.name, regulator.name, mode, view.vreg_volts, sensed, low, high, "V", position
    )


def _capacitor_status(
    control: CapControl, controllers: Controllers, at: Positions, reading: Floats
) -> ControllerStatus:
    mode, on = control.mode, control.on_setting
    if mode == "time":
        sensed = hour_of_day(controllers.clock_s)
    else:
        sensed = float(reading[SWITCHED_COLUMN[mode]])
    low, high = sorted((on, control.off_setting))
    steps = sum(at.banks[control.capacitor].in_service)
    return ControllerStatus(
        control.name, control.capacitor, mode, on, sensed, low, high, UNITS[mode], steps
    )


def inverter_statuses(grid: Grid, state: State) -> list[InverterStatus]:
    """Each inverter's point on its curves.

    Parameters
    ----------
    grid
        The feeder.
    state
        Our power flow of it, or a replay.
    """
    units = grid.controllers.inverters
    if not units:
        return []
    v_pu, kva = InverterSensors(grid, units).sensed_pu(state.volts), state.device_kva[units.device]
    limit_kvar = np.where(kva.imag >= 0, units.injecting_kvar, units.absorbing_kvar)
    room_kvar = np.sqrt(np.maximum(units.rated_kva**2 - kva.real**2, 0))
    base_kvar = np.where(units.vars_of_headroom, room_kvar, limit_kvar)
    base_kw = watt_base_kw(units, units.cap_kw).real
    kw_pu = np.where(units.volt_watt >= 0, kva.real / np.maximum(base_kw, 1e-6), math.nan)
    kvar_pu = np.where(units.volt_var >= 0, kva.imag / np.maximum(base_kvar, 1e-6), math.nan)
    names = grid.devices.name[units.device]
    columns = units.control, names, v_pu, kva.real, kva.imag, kw_pu, kvar_pu
    return [InverterStatus(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]
