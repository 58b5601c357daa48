"""The power flow with PV systems on their volt-var and volt-watt curves.

A unit senses one voltage v, and gives S(v). With h(S) the sensed voltages of the power flow at the
powers S, Newton's method solves v = h(S(v)). OpenDSS reaches the same point by damped iteration.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dssopf.errors import SolverError, listing
from dssopf.network.arrays import Complexes, Floats, Ints, Sparse, changed
from dssopf.network.controllers import Curve, Inverters
from dssopf.network.grid import Grid
from dssopf.powerflow.sensitivity import Sensitivity, Setpoints
from dssopf.powerflow.solver import NOISE_PU, Flow

TOLERANCE_PU = 1e-9
# f(x + iε) = f(x) + iε·f′(x), so the functions below give their own derivatives without rounding.
COMPLEX_STEP = 1e-30
BLOCK_ROWS = 64  # adjoint solves at a time


class InverterOutput(NamedTuple):
    """Each unit's power as P + jQ, and its derivatives."""

    kva: Complexes
    per_pu: Complexes  # in the sensed voltage
    per_cap_kw: Complexes


def _least(first: Complexes, second: Complexes | float) -> Complexes:
    return np.where(np.real(first) <= np.real(second), first, second)


def _clipped(value: Complexes, low: Complexes | float, high: Complexes | float) -> Complexes:
    return -_least(-_least(value, high), -low)


def _headroom(rated_kva: Floats, used: Complexes) -> Complexes:
    square = rated_kva**2 - used**2
    return np.sqrt(np.where(square.real > 0, square, 0))


def curve_values(curves: tuple[Curve, ...], which: Ints, v_pu: Complexes) -> Complexes:
    """Each unit's curve at its voltage, within ±1; 1 for a unit whose `which` is -1."""
    values = np.ones(len(which), complex)
    for number, curve in enumerate(curves):
        at, x, y = np.flatnonzero(which == number), np.array(curve.x), np.array(curve.y)
        slopes = np.diff(y) / np.diff(x) if len(x) > 1 else np.zeros(1)
        piece = np.searchsorted(x[1:-1], v_pu[at].real)
        values[at] = y[piece] + slopes[piece] * (v_pu[at] - x[piece])
    return _clipped(values, -1.0, 1.0)


def watt_base_kw(units: Inverters, cap_kw: Complexes) -> Complexes:
    """What 1 pu on each unit's volt-watt curve stands for."""
    bases = {"panel": units.panel_kw, "pmpp": units.pmpp_kw, "cap": cap_kw}
    return np.select([units.watt_base == key for key in bases], [*bases.values()], units.rated_kva)


def _powers(units: Inverters, v_pu: Complexes, cap_kw: Complexes) -> tuple[Complexes, Complexes]:
    """kW and kvar. Imaginary parts carry derivatives."""
    allowed_kw = curve_values(units.curves, units.volt_watt, v_pu) * watt_base_kw(units, cap_kw)
    kw = _least(cap_kw, units.panel_kw)
    kw = np.where(units.volt_watt >= 0, _least(kw, allowed_kw), kw)

    ramping = kw.real < units.all_vars_kw
    share = np.where(ramping, kw / np.maximum(units.all_vars_kw, 1e-12), 1.0)
    share = np.where((abs(kw.real) < units.no_vars_kw) | units.vars_off, 0.0, share)
    share = np.where(kw.real < 0, 1.0, share)
    room_kvar = _headroom(units.rated_kva, kw)
    curve_pu = curve_values(units.curves, units.volt_var, v_pu)
    limit_kvar = np.where(curve_pu.real >= 0, units.injecting_kvar, units.absorbing_kvar)
    kvar = np.where(
        units.volt_var >= 0,
        curve_pu * np.where(units.vars_of_headroom, room_kvar, limit_kvar),
        units.set_kvar + units.kvar_per_kw * kw,
    )
    kvar = _clipped(kvar, -share * units.absorbing_kvar, share * units.injecting_kvar)

    kvar = np.where(units.watt_priority, _clipped(kvar, -room_kvar, room_kvar), kvar)
    room_kw = np.where(units.watt_priority, units.rated_kva, _headroom(units.rated_kva, kvar))
    return _least(kw, room_kw), kvar


def inverter_output(units: Inverters, v_pu: Floats) -> InverterOutput:
    """What the units give at these sensed voltages, within their ratings and priorities.

    Parameters
    ----------
    units
        The units under inverter controls.
    v_pu
        The voltage that each one senses.
    """
    kw, kvar = _powers(units, v_pu + 1j * COMPLEX_STEP, units.cap_kw + 0j)
    kw_by_cap, kvar_by_cap = _powers(units, v_pu + 0j, units.cap_kw + 1j * COMPLEX_STEP)
    return InverterOutput(
        kw.real + 1j * kvar.real,
        (kw.imag + 1j * kvar.imag) / COMPLEX_STEP,
        (kw_by_cap.imag + 1j * kvar_by_cap.imag) / COMPLEX_STEP,
    )


class InverterSensors:
    """The voltage that each unit senses: the mean, highest or lowest of some magnitudes."""

    def __init__(self, grid: Grid, units: Inverters) -> None:
        self.units = units
        start, end = units.sensor_nodes.T
        self.rows = grid.nodes.differences(start, end, 1 / units.sensor_base_volts)
        self._counts = np.bincount(units.sensor_unit)
        self._first = np.cumsum(self._counts) - self._counts

    def _weights(self, magnitudes: Floats) -> Floats:
        unit, choice = self.units.sensor_unit, self.units.choice[self.units.sensor_unit]
        order = np.lexsort((np.where(choice == "max", -magnitudes, magnitudes), unit))
        extreme = changed(np.zeros(len(unit)), order[self._first], 1.0)
        return np.where(choice == "mean", 1 / self._counts[unit], extreme)

    def sensed_pu(self, volts: Complexes) -> Floats:
        magnitudes = abs(self.rows @ volts)
        return np.bincount(self.units.sensor_unit, self._weights(magnitudes) * magnitudes)

    def slopes(self, flow: Flow, devices: Ints) -> Complexes:
        """(units, devices): each sensed voltage's rise per kW, plus j times that per kvar."""
        phasors, count = self.rows @ flow.volts, len(devices)
        scale = self._weights(abs(phasors)) * phasors / np.maximum(abs(phasors), 1e-12)
        gather = sp.csr_array((scale, (self.units.sensor_unit, np.arange(len(scale)))))
        gradients: Sparse = gather @ self.rows
        setpoints = Setpoints(flow.equations.grid, np.tile(devices, 2), np.repeat([1, 1j], count))
        sensitivity = Sensitivity(flow, setpoints)
        blocks = [
            sensitivity.adjoint(gradients[first : first + BLOCK_ROWS].toarray())
            for first in range(0, len(self.units), BLOCK_ROWS)
        ]
        slopes = np.vstack(blocks)
        return slopes[:, :count] + 1j * slopes[:, count:]


def with_inverter_power(grid: Grid, units: Inverters, kva: Complexes) -> Grid:
    """The grid with these units at a power, which still follows each one's voltage band."""
    devices = grid.devices
    return grid.with_devices(replace(devices, kva=changed(devices.kva, units.device, kva)))


def solve_on_curves(
    grid: Grid, units: Inverters, first: Flow, solve: Callable[[Grid, Complexes], Flow]
) -> Flow:
    """The power flow in which every unit lies on its curves.

    Parameters
    ----------
    grid, units
        The feeder, and its units under inverter controls.
    first
        A power flow of that grid with the units at any power.
    solve
        Gives a grid's power flow from a start.
    """
    sensors = InverterSensors(grid, units)
    flow, v_pu = first, sensors.sensed_pu(first.volts)
    slopes, size = sensors.slopes(flow, units.device), np.inf
    for _ in range(40):
        # The curves are solved on a linear model of the network, so their corners cost no flows.
        given_kva = flow.equations.grid.devices.kva[units.device]
        v_pu = _on_linear_network(units, slopes, given_kva, sensors.sensed_pu(flow.volts), v_pu)
        kva = inverter_output(units, v_pu).kva
        flow = solve(with_inverter_power(grid, units, kva), flow.volts)
        error = abs(sensors.sensed_pu(flow.volts) - v_pu)
        last, size = size, error.max()
        if size < TOLERANCE_PU or last / 2 < size < NOISE_PU:
            return flow
        if size > 0.1 * last or size > 1e-3:
            slopes = sensors.slopes(flow, units.device)
    names = listing(dict.fromkeys(units.control[error > TOLERANCE_PU]))
    raise SolverError("controllers_hunt", f"the inverters under {names} find no resting point")


def _on_linear_network(
    units: Inverters, slopes: Complexes, given_kva: Complexes, sensed_pu: Floats, v_pu: Floats
) -> Floats:
    """Solve v = sensed + slopes·(S(v) − given) by Newton's method, halving steps that fail."""

    def mismatch(v_pu: Floats) -> tuple[Floats, Complexes]:
        output = inverter_output(units, v_pu)
        return sensed_pu + (slopes @ (output.kva - given_kva).conj()).real - v_pu, output.per_pu

    error, per_pu = mismatch(v_pu)
    for _ in range(50):
        if abs(error).max() < 0.01 * TOLERANCE_PU:
            break
        matrix = np.eye(len(v_pu)) - (slopes * per_pu.conj()).real
        step = np.linalg.solve(matrix, error)
        for length in 0.5 ** np.arange(12):
            trial, trial_per_pu = mismatch(v_pu + length * step)
            if trial @ trial < error @ error:
                break
        v_pu, error, per_pu = v_pu + length * step, trial, trial_per_pu
    return v_pu


def loop_gain(flow: Flow, units: Inverters) -> float:
    """How far the sensed voltages move back for each pu that they rise, at the steepest slopes.

    OpenDSS's iteration converges if each step takes less than 2/(1 + gain) of the change asked.
    """
    steepest = [max(abs(np.diff(c.y) / np.diff(c.x)), default=0.0) for c in units.curves]
    of_curve = np.array([*steepest, 0.0])
    limit_kvar = np.maximum(units.injecting_kvar, units.absorbing_kvar)
    kvar = of_curve[units.volt_var] * np.where(units.vars_of_headroom, units.rated_kva, limit_kvar)
    kw = of_curve[units.volt_watt] * watt_base_kw(units, units.cap_kw).real
    slopes = InverterSensors(flow.equations.grid, units).slopes(flow, units.device)
    return float((abs(slopes.real) @ kw + abs(slopes.imag) @ kvar).max())
