"""Cross the breakpoints of the load models: the kinks and jumps at vlowpu, vminpu and vmaxpu.

The SQP stops at a kink by pinning the device phase to one piece of its load model. The next piece
may be better, so it is tried. At a jump there can be a power flow on each side, so the voltage must
stay far enough from the breakpoint for OpenDSS to converge to the intended one.
"""

import contextlib
import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Status
from dssopf.formulations.exact.single_period import Period, Point
from dssopf.formulations.exact.subproblem import ELASTIC_PRICE
from dssopf.formulations.exact.trust_region import TrustRegionSQP
from dssopf.network.arrays import Complexes, Floats, Ints, changed
from dssopf.powerflow.equations import Injection
from dssopf.powerflow.solver import SWINGING_PU, as_opendss, swinging_device_phases

SETTLED = ("optimal", "infeasible", "stalled")
SHORT_RADIUS = 0.1
SHARES_OF_STEP = 0.99, 0.97, 0.9, 0.8, 0.6, 0.3, 0.0
AT_JUMP_PU = 2e-4  # a voltage limit at a breakpoint holds an unpinned load this near to it
INSIDE_PU = 2e-3  # a breakpoint this near to a limit leaves no room for another optimum
PHASE_SPANS = np.array([1, np.sqrt(3), 2])  # over the bus's base: wye, delta, and split phase


def pieces_within_limits(period: Period, volts: Complexes) -> tuple[Ints, Ints]:
    """For each device phase, the first and last load-model piece within the voltage limits."""
    grid = period.equations.grid
    device_phases = period.equations.device_phases
    voltage = period.problem.limits.voltage
    bus_volts = grid.buses.base_volts[grid.devices.bus[device_phases.device]]
    ratio = abs(device_phases.sense @ volts) / bus_volts
    span = PHASE_SPANS[abs(ratio[:, None] - PHASE_SPANS).argmin(axis=1)]
    phase_pu = span * bus_volts / device_phases.base_volts
    low = voltage.lower.min(initial=np.inf) + INSIDE_PU
    high = voltage.upper.max(initial=0) - INSIDE_PU
    piece = device_phases.load_models.piece
    return piece(low * phase_pu), piece(high * phase_pu)


def minimise(sqp: TrustRegionSQP) -> tuple[TrustRegionSQP, Status]:
    """Run the SQP, and cross breakpoints while that pays. No load is pinned in the result."""
    first_xs, first_y = [point.x for point in sqp.points], sqp.y
    status = sqp.run()
    for _ in range(10):
        other = _crossed(sqp) if status in SETTLED else None
        if other is None:
            break
        outcome = other.run(SHORT_RADIUS)
        sqp.iterations = other.iterations
        price = ELASTIC_PRICE * sqp.cost_range if "infeasible" in (status, outcome) else 0.0
        before, after = (d.merit(price, d.points, d.y) for d in (sqp, other))
        if outcome not in SETTLED or not after < before - sqp.budget.tolerance * abs(before):
            break
        sqp, status = other, outcome

    for attempt in range(6):
        natural = [_unpinned(*pair) for pair in zip(sqp.periods, sqp.points, strict=True)]
        if not any(len(point.x) for point in natural):  # only a power flow, with nothing to choose
            status = "optimal"
            break
        repinned = [
            _repin_if_crossed(sqp, k, point) for k, point in enumerate(natural) if attempt < 5
        ]
        if not any(repinned):
            break
        status = sqp.run(SHORT_RADIUS)
    held = [period.pinned is not None for period in sqp.periods]
    if (
        status == "infeasible"
        and any(held)
        and not all(map(_can_be_replayed, compress(natural, held)))
    ):
        natural, sqp.y = _towards_start(sqp, first_xs, first_y)
    sqp.points = natural
    return sqp, sqp.final_status(status)


def _can_be_replayed(point: Point) -> bool:
    """Whether this is a power flow with no load pinned, and one that OpenDSS converges to."""
    return point.flow.injection.pinned is None and not swinging_device_phases(point.flow).any()


def _towards_start(
    sqp: TrustRegionSQP, first_xs: list[Floats], first_y: Floats
) -> tuple[list[Point], Floats]:
    """The nearest points on the way back to the start that a replay can reach, and their y.

    Where the limits cannot be met, a large violation can outweigh the constraint that keeps a load
    clear of its jump. The setpoints then have no power flow.
    """
    for share in SHARES_OF_STEP:
        points = []
        for period, point, first_x in zip(sqp.periods, sqp.points, first_xs, strict=True):
            free = copy.copy(period)
            free.pin(np.zeros(0, int))
            with contextlib.suppress(SolverError):
                x = first_x + share * (point.x - first_x)
                points.append(_unpinned(free, free.point(x, point.flow.volts)))
        if len(points) == len(first_xs) and all(map(_can_be_replayed, points)):
            return points, first_y + share * (sqp.y - first_y)
    raise SolverError(
        "no_convergence", "these setpoints have no power flow, because of a jump in a load model"
    )


def _crossed(sqp: TrustRegionSQP) -> TrustRegionSQP | None:
    """The SQP with each load that a breakpoint blocks moved across it; None if there is none."""
    other = copy.copy(sqp)
    other.periods = [copy.copy(period) for period in sqp.periods]
    other.points, other.working = list(sqp.points), list(sqp.working)
    other.multipliers = list(sqp.multipliers)
    found = False
    for k, period in enumerate(other.periods):
        pins, count = sqp.pins(k), len(period.limits)
        blocked = sqp.multipliers[k][count:].reshape(2, -1) > 0
        if blocked.any():
            at, move = np.flatnonzero(pins >= 0), blocked[0].astype(int) - blocked[1]
            other.repin(k, changed(pins, at, np.where(move, np.clip(pins[at] + move, 0, 3), -1)))
            try:
                other.points[k] = period.point(other.points[k].x, other.points[k].flow.volts)
            except SolverError:
                return None
            found = True
    return other if found else None


def _unpinned(period: Period, point: Point) -> Point:
    """The power flow with no load pinned. Near a jump, it is solved as the replay solves it."""
    free, natural = copy.copy(period), point
    free.pin(np.zeros(0, int))
    try:
        if period.pinned is not None:
            natural = free.point(point.x, point.flow.volts)
        flow = as_opendss(natural.flow)
    except SolverError:
        return point
    return natural if flow is natural.flow else free.measured(point.x, flow)


def _repin_if_crossed(sqp: TrustRegionSQP, k: int, natural: Point) -> bool:
    """If a load ends across a jump, or oscillates there, hold it further on the intended side."""
    period, point = sqp.periods[k], sqp.points[k]
    meant = period.pieces(point)
    repinned = np.zeros(len(meant), bool)
    if period.equations.step_pu(natural.flow.volts - point.flow.volts) >= 1e-7:
        repinned = (
            meant != period.pieces(natural)
        ) & period.equations.device_phases.load_models.jumps.any(axis=1)
    if not repinned.any() and len(point.x):
        within_pu = AT_JUMP_PU if period.pinned is None else SWINGING_PU
        unpinned = Injection(natural.flow.injection.added_va)
        repinned = swinging_device_phases(replace(natural.flow, injection=unpinned), within_pu)
    if repinned.any():
        period.edge_margin_pu *= 5
        sqp.repin(k, changed(sqp.pins(k), repinned, meant[repinned]))
    return bool(repinned.any())
