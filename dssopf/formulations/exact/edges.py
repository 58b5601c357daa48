"""Crossing the kinks and jumps at the edges of the loads' voltage bands.

The descent stops at a kink by pinning the leg to one side. The other side may be better, so it
is tried. At a jump both sides can be a solution at once, so a leg must stay far enough from the
edge for OpenDSS to find the side that was meant.
"""

import copy
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Status
from dssopf.formulations.exact.descent import Descent
from dssopf.formulations.exact.stage import Point, Stage
from dssopf.formulations.exact.step import ELASTIC_PRICE
from dssopf.network.arrays import Complexes, Ints, changed
from dssopf.powerflow.equations import Injection
from dssopf.powerflow.solver import SWINGING_PU, as_opendss, swinging_legs

SETTLED = ("optimal", "infeasible", "stalled")
SHORT_RADIUS = 0.1
AT_JUMP_PU = 2e-4  # a voltage limit at the edge of a band holds a leg this near, with no pin
INSIDE_PU = 2e-3  # an edge nearer than this to a limit leaves no room for another optimum
LEG_SPANS = np.array([1, np.sqrt(3), 2])  # over the bus's base: wye, delta, and split phase


def pieces_within_limits(stage: Stage, volts: Complexes) -> tuple[Ints, Ints]:
    """The lowest and the highest piece of its law that the voltage limits leave to each leg."""
    grid, legs, band = stage.equations.grid, stage.equations.legs, stage.problem.limits.voltage
    bus_volts = grid.buses.base_volts[grid.devices.bus[legs.device]]
    ratio = abs(legs.sense @ volts) / bus_volts
    span = LEG_SPANS[abs(ratio[:, None] - LEG_SPANS).argmin(axis=1)]
    leg_pu = span * bus_volts / legs.base_volts
    low, high = band.lower.min(initial=np.inf) + INSIDE_PU, band.upper.max(initial=0) - INSIDE_PU
    return legs.laws.piece(low * leg_pu), legs.laws.piece(high * leg_pu)


def minimise(descent: Descent) -> tuple[Descent, Status]:
    """Descend, then cross edges while that pays. The final points lie on the true laws."""
    status = descent.run()
    for _ in range(10):
        other = _crossed(descent) if status in SETTLED else None
        if other is None:
            break
        outcome = other.run(SHORT_RADIUS)
        descent.iterations = other.iterations
        price = ELASTIC_PRICE * descent.cost_range if "infeasible" in (status, outcome) else 0.0
        before, after = (d.merit(price, d.points, d.y) for d in (descent, other))
        if outcome not in SETTLED or not after < before - descent.budget.tolerance * abs(before):
            break
        descent, status = other, outcome

    for attempt in range(6):
        natural = [_unpinned(*pair) for pair in zip(descent.stages, descent.points, strict=True)]
        strayed = [_stray(descent, k, point) for k, point in enumerate(natural) if attempt < 5]
        if not any(strayed):
            break
        status = descent.run(SHORT_RADIUS)
    descent.points = natural
    return descent, descent.judged(status)


def _crossed(descent: Descent) -> Descent | None:
    """The search with each leg that presses on an edge moved to the far side, if any does."""
    other = copy.copy(descent)
    other.stages = [copy.copy(stage) for stage in descent.stages]
    other.points, other.working = list(descent.points), list(descent.working)
    other.multipliers = list(descent.multipliers)
    found = False
    for k, stage in enumerate(other.stages):
        pins, count = descent.pins(k), len(stage.limits)
        pressed = descent.multipliers[k][count:].reshape(2, -1) > 0
        if pressed.any():
            at, move = np.flatnonzero(pins >= 0), pressed[0].astype(int) - pressed[1]
            other.repin(k, changed(pins, at, np.where(move, np.clip(pins[at] + move, 0, 3), -1)))
            try:
                other.points[k] = stage.point(other.points[k].x, other.points[k].flow.volts)
            except SolverError:
                return None
            found = True
    return other if found else None


def _unpinned(stage: Stage, point: Point) -> Point:
    """The point on the true laws, reached as the replay will reach it if there is any doubt."""
    free, natural = copy.copy(stage), point
    free.pin(np.zeros(0, int))
    try:
        if stage.pinned is not None:
            natural = free.point(point.x, point.flow.volts)
        flow = as_opendss(natural.flow)
    except SolverError:
        return point
    return natural if flow is natural.flow else free.measured(point.x, flow)


def _stray(descent: Descent, k: int, natural: Point) -> bool:
    """If legs land or swing across a jump, hold them further from it on the side meant."""
    stage, point = descent.stages[k], descent.points[k]
    meant = stage.pieces(point)
    strayed = np.zeros(len(meant), bool)
    if stage.equations.step_pu(natural.flow.volts - point.flow.volts) >= 1e-7:
        strayed = (meant != stage.pieces(natural)) & stage.equations.legs.laws.jumps.any(axis=1)
    if not strayed.any() and len(point.x):
        within_pu = AT_JUMP_PU if stage.pinned is None else SWINGING_PU
        unpinned = Injection(natural.flow.injection.added_va)
        strayed = swinging_legs(replace(natural.flow, injection=unpinned), within_pu)
    if strayed.any():
        stage.edge_margin_pu *= 5
        descent.repin(k, changed(descent.pins(k), strayed, meant[strayed]))
    return bool(strayed.any())
