"""Solve the power flow equations."""

import contextlib
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dssopf.errors import SolverError
from dssopf.network.arrays import Bools, Complexes, Floats, Ints
from dssopf.network.dispatch import State
from dssopf.network.grid import BaseSides, Grid
from dssopf.powerflow.equations import ON_LOAD_MODELS, Equations, Injection, Jacobian

TOLERANCE_PU = 1e-10
# Switches of 1e-7 Ω and unearthed windings leave rounding noise that no step removes.
NOISE_PU = 2e-7
NEAR_JUMP_PU = 0.02
SWINGING_PU, SWINGING_STEPS = 5e-3, 60

_BASE_VOLTS: WeakKeyDictionary[BaseSides, Complexes] = WeakKeyDictionary()


@dataclass(frozen=True)
class Flow:
    """A solved power flow."""

    equations: Equations
    injection: Injection
    volts: Complexes

    @property
    def state(self) -> State:
        amps = self.equations.phase_amps(self.volts, self.injection)
        return self.equations.grid.state(self.volts, amps)


def solve_flow(grid: Grid, start: Complexes | None = None) -> Flow:
    """The grid's power flow, from no load unless a start is given."""
    flow = _power_flow(Equations(grid), ON_LOAD_MODELS, start)
    chosen = as_opendss(flow)
    if flow.injection is ON_LOAD_MODELS:
        return chosen
    if flow.equations.step_pu(chosen.volts - flow.volts) < NOISE_PU:
        return flow
    # Voltage-controlling generators must respond to loads that have crossed a jump.
    device_phases = flow.equations.device_phases
    sides = device_phases.load_models.piece(
        abs(device_phases.sense @ chosen.volts) / device_phases.base_volts
    )
    held = _regulated(
        flow.equations, np.where(device_phases.load_models.jumps.any(axis=1), sides, -1), None
    )
    unpinned = Injection(held.injection.added_va)
    amps = [flow.equations.phase_amps(held.volts, each) for each in (unpinned, held.injection)]
    balanced = np.allclose(amps[0], amps[1])
    return Flow(flow.equations, unpinned, held.volts) if balanced else flow


def _power_flow(equations: Equations, injection: Injection, start: Complexes | None) -> Flow:
    devices = equations.grid.devices
    if np.isfinite(devices.target_volts[devices.active]).any():
        return _regulated(equations, injection.pinned, start)
    return Flow(equations, injection, find_volts(equations, injection, start))


def as_opendss(flow: Flow) -> Flow:
    """Of the two solutions that can exist near a load model's jump, find the replay's one.

    The replay starts from the base state, and iterates on the matrix that has every device as its
    rated impedance.
    """
    if not _near_jump(flow, NEAR_JUMP_PU):
        return flow
    equations, injection = flow.equations, flow.injection
    with contextlib.suppress(SolverError):
        return Flow(equations, injection, find_volts(equations, injection, *_replay_start(flow)))
    return flow


def swings_from_either_side(flow: Flow) -> bool:
    """Whether a replay may fail to converge that starts from other voltages than the base state's.

    A horizon's step starts from the step before it, which may lie on either side of a jump.
    """
    starts = ((1 + way * NEAR_JUMP_PU) * flow.volts for way in (-1, 1))
    return any(swinging_device_phases(flow, start=start).any() for start in starts)


def swinging_device_phases(
    flow: Flow, within_pu: float = SWINGING_PU, start: Complexes | None = None
) -> Bools:
    """The device phases that would oscillate across a jump, so that a replay never converges.

    That can happen though the flow is a solution, if it lies very near the jump. It is looked for
    only if some device phase is within `within_pu` of one.
    """
    equations, device_phases = flow.equations, flow.equations.device_phases
    none, pieces = np.zeros(len(device_phases), bool), []
    if not _near_jump(flow, within_pu):
        return none
    with contextlib.suppress(SolverError), np.errstate(all="ignore"):
        volts, lu = _replay_start(flow)
        volts = volts if start is None else start
        for _ in range(SWINGING_STEPS):
            step = lu.solve(equations.residual(volts, flow.injection))
            volts = volts - step
            if equations.step_pu(step) < NOISE_PU:
                return none
            pieces.append(
                device_phases.load_models.piece(
                    abs(device_phases.sense @ volts) / device_phases.base_volts
                )
            )
        return (
            np.ptp(pieces[SWINGING_STEPS // 2 :], axis=0) > 0
        ) & device_phases.load_models.jumps.any(axis=1)
    return none


def _near_jump(flow: Flow, within_pu: float) -> bool:
    device_phases = flow.equations.device_phases
    v_pu = abs(device_phases.sense @ flow.volts) / device_phases.base_volts
    near = abs(v_pu[:, None] - device_phases.load_models.edges_pu) < within_pu
    return bool(near.any() and (near & device_phases.load_models.jumps).any())


def _replay_start(flow: Flow) -> tuple[Complexes, Any]:
    """The voltages that a replay starts from, and the LU of the matrix that it iterates on."""
    equations, sides = flow.equations, flow.equations.grid.base_sides
    lu = _engine_lu(equations, flow.injection)
    return (_base_volts(sides) if sides else lu.solve(equations.source_amps)), lu


def _engine_lu(equations: Equations, injection: Injection) -> Any:
    """The matrix that OpenDSS iterates on, which has units too as their rated impedances."""
    devices, device_phases = equations.grid.devices, equations.device_phases
    thirds = (devices.is_unit & devices.one_delta_phase)[device_phases.device]
    va = device_phases.load_models.power_va(np.ones(len(device_phases))) + injection.added_va
    return equations.lu_with(np.where(thirds, va / 3, va))


def _base_volts(sides: BaseSides) -> Complexes:
    """Our own power flow of the base state, with each load held on its side of its jump."""
    if sides not in _BASE_VOLTS:
        equations, held = Equations(sides.grid), Injection(pinned=sides.piece)
        _BASE_VOLTS[sides] = _power_flow(equations, held, None).volts
    return _BASE_VOLTS[sides]


def find_volts(
    equations: Equations, injection: Injection, start: Complexes | None = None, lu: Any = None
) -> Complexes:
    """Fixed-point iteration, which is cheap and finds the high-voltage solution; then Newton."""
    if lu is None:
        try:
            return find_volts(equations, injection, start, equations.nominal_lu)
        except SolverError:
            if start is not None or not equations.grid.devices.is_unit.any():
                raise
        # Behind an open conductor, units outside their band are impedances that set the voltage.
        lu = _engine_lu(equations, injection)
    volts = lu.solve(equations.source_amps) if start is None else start
    first, size = volts, np.inf
    with np.errstate(all="ignore"):
        for _ in range(500):
            step = lu.solve(equations.residual(volts, injection))
            volts, last, size = volts - step, size, equations.step_pu(step)
            if _settled(size, last):
                return volts
            if not size < 1e3:
                break
            if 0.3 * last < size < 1e-4:  # slow, but near enough to have chosen its solution
                break
        for guess in (volts, first):
            solved = newton(equations, injection, guess) if np.isfinite(guess).all() else None
            if solved is not None:
                return solved
    raise SolverError("no_convergence", "dssopf's power flow does not converge")


def _settled(size: float, last: float) -> bool:
    return size < TOLERANCE_PU or 0.8 * last < size < 0.05 * NOISE_PU


def newton(
    equations: Equations, injection: Injection, volts: Complexes, jacobian: Jacobian | None = None
) -> Complexes | None:
    """Newton's method, which keeps a Jacobian while it converges fast. None if it fails."""
    last, factorisations = np.inf, 0
    for _ in range(60):
        fresh = jacobian is None
        if jacobian is None:
            factorisations += 1
            if factorisations > 12:
                break
            try:
                jacobian = equations.jacobian(volts, injection)
            except SolverError:
                break
        step = jacobian.solve(equations.residual(volts, injection))
        size = equations.step_pu(step)
        if not np.isfinite(size):
            break
        slow = size > 0.3 * last
        left = size * min(2 * size / last, 1) if last < 1e-5 else size  # after this step
        if left < 3 * TOLERANCE_PU or (slow and size < (NOISE_PU if fresh else 0.05 * NOISE_PU)):
            return volts - step
        if fresh or size < last:
            volts, last = volts - step * min(1.0, 0.2 / size), size
        if slow or size > 0.2:
            jacobian = None
    return None


def _regulated(equations: Equations, pinned: Ints | None, start: Complexes | None) -> Flow:
    """Find the kvar with which model 3 generators hold their voltage, within their limits."""
    devices, device_phases = equations.grid.devices, equations.device_phases
    units = np.flatnonzero(np.isfinite(devices.target_volts) & devices.active)
    share = (device_phases.device == units[:, None]) / devices.phases[units, None]
    low, high = devices.min_kvar[units], devices.max_kvar[units]
    kvar: Floats = np.clip(0, low, high)
    volts = start
    for _ in range(40):
        injection = Injection(1e3j * (kvar - devices.kva[units].imag) @ share, pinned)
        volts = find_volts(equations, injection, volts)
        u = device_phases.sense @ volts
        error = devices.target_volts[units] - share @ abs(u)
        free = ~(((kvar <= low) & (error < 0)) | ((kvar >= high) & (error > 0)))
        if (abs(error / devices.target_volts[units])[free] < 10 * TOLERANCE_PU).all():
            return Flow(equations, injection, volts)
        amps = (equations.spread @ np.conj(1e3j * share[free] / u).T).T
        du = device_phases.sense @ equations.jacobian(volts, injection).solve(amps).T
        slope = share[free] @ ((u.conj() / abs(u))[:, None] * du).real
        kvar[free] += np.linalg.lstsq(slope, error[free])[0]
        kvar = np.clip(kvar, low, high)
    raise SolverError("no_convergence", "the voltage-controlled generators do not settle")
