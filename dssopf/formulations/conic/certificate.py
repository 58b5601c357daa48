"""A proven lower bound on the objective, from a relaxation that approximates nothing.

The relaxation is the SDP of `sdp_bfm`, or of `sdp_full` on a small mesh. While the gap is wide,
optimisation-based bound tightening narrows the loosest ranges, over the points that are no worse
than the solution. All other points are worse, so the bound holds for them too.
"""

import time
from dataclasses import replace

import numpy as np

from dssopf.errors import DssopfError, UnsupportedError, listing
from dssopf.formulations.base import Bound, SolverResult
from dssopf.formulations.conic.enclosed import Enclosed
from dssopf.formulations.conic.enclosure import ASSUMED_RANGE, enclose, limited_volts
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.model import grid_volts
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.program import POWER_SHARE
from dssopf.formulations.conic.radial import tightest
from dssopf.formulations.conic.sdp_full import check_size, one_matrix
from dssopf.network.arrays import Complexes, with_ground
from dssopf.network.dispatch import State
from dssopf.network.undervoltage import output_share
from dssopf.problem.problem import Problem

MOST_ENTRIES = 5_000_000  # nodes times pairs, of the dense impedance that gives the ranges
NARROW_GAP = 5e-3
GAP_FLOOR = 1e-2  # of the objective's scale: for kW, 1e-4 of the devices' power
MOST_PASSES = 3
MOST_TIGHTENED_BLOCKS = 150  # beyond this, the solves of a pass take minutes
INFEASIBLE = "the relaxation proves that no dispatch meets the limits, under the assumptions"
DISPROVED = "the relaxation excludes a power flow that meets the limits, so an assumption is false"


def lower_bound(problem: Problem, answer: SolverResult) -> Bound:
    """A lower bound on the objective of any dispatch that validates, or why there is none."""
    if switched := dict.fromkeys(each.control.name for each in problem.controls.integers):
        reason = f"the relaxation holds taps and banks fixed, and control has {listing(switched)}"
        return Bound(None, reason=reason)
    try:
        volts = grid_volts(problem.grid.dispatched(answer.dispatch))
        widened = _widened(problem, volts)
        bound = _bound(widened, answer, volts)
    except DssopfError as fault:
        return Bound(None, reason=fault.message)
    return _consistent(bound, widened, problem.grid.dispatched(answer.dispatch).state(volts))


def _consistent(bound: Bound, problem: Problem, reached: State) -> Bound:
    """The bound, checked against the power flows that are known to meet the limits."""
    controls, devices, known = problem.controls, problem.grid.devices, [reached]
    # Left alone, a bank or a unit outside its band does not split its power equally.
    untouched_kva = problem.base.device_kva[controls.device]
    is_bank = devices.kind[controls.device] == "capacitor"
    slack_kva = 1e-6 * controls.size_kva
    moved = abs(controls.nearest(untouched_kva) - untouched_kva) > slack_kva
    if problem.study.existing_violations == "tolerate":  # a unit that over-delivers may be left so
        moved &= abs(controls.nearest(controls.base_kva) - controls.base_kva) > slack_kva
    if not (moved & ~is_bank).any():
        known.append(problem.base)
    feasible = [state for state in known if problem.limits.worst_excess(state) <= 0]
    if feasible and bound.reason == INFEASIBLE:
        return replace(bound, reason=DISPROVED)
    if bound.value is not None and any(state is problem.base for state in feasible):
        return replace(bound, value=min(bound.value, problem.value(problem.base)))
    return bound


def _widened(problem: Problem, volts: Complexes) -> Problem:
    """The problem with the validation's tolerances added, and each unit's on/off status relaxed.

    A unit that is under its vminpu, at these voltages or in the base state, counts as one that
    can be off.
    """
    controls, limits = problem.controls, problem.limits
    voltage, *others = (
        replace(
            limit_set,
            lower=np.maximum(limit_set.lower - limit_set.tolerance, 0),
            upper=limit_set.upper + limit_set.tolerance,
        )
        for limit_set in limits.limit_sets
    )
    shares = [output_share(problem.grid.devices, each) for each in (volts, problem.base.volts)]
    off = np.where(controls.commit | (np.minimum(*shares)[controls.device] < 1), 0, np.nan)
    controls = replace(
        controls,
        min_kw=np.fmin(controls.min_kw, off),
        max_kw=np.fmax(controls.max_kw, off),
        min_kvar=np.fmin(controls.min_kvar, off),
        max_kvar=np.fmax(controls.max_kvar, off),
    )
    limits = replace(limits, voltage=voltage, others=tuple(others))
    return replace(problem, controls=controls, limits=limits)


def _lifting(pairs: Pairs) -> Lifting:
    if len(pairs) * len(pairs.grid.nodes) > MOST_ENTRIES:
        raise UnsupportedError("too_large", "the feeder is too large to bound its voltages")
    try:
        return tightest(pairs, "currents", pinned=False).lifting()
    except UnsupportedError as fault:
        try:
            check_size(pairs)
        except UnsupportedError as large:
            raise UnsupportedError(fault.code, f"{fault}; {large}") from None
    return one_matrix(pairs)


def _bound(problem: Problem, answer: SolverResult, volts: Complexes) -> Bound:
    deadline = time.perf_counter() + (problem.study.time_limit or np.inf)
    pairs = Pairs.of(problem)
    if not len(pairs):
        return Bound(None, reason="the feeder has no load or unit, and so nothing to bound")
    flows = volts, problem.base.volts
    lifting, enclosure = _lifting(pairs), enclose(problem, pairs, flows=flows)
    assumptions = _assumptions(problem, pairs)
    if enclosure is None:
        return Bound(None, assumptions, INFEASIBLE)
    model = Enclosed(problem, lifting, enclosure, volts)
    value = model.minimum()
    if not np.isfinite(value):
        return Bound(
            None, assumptions, INFEASIBLE if value > 0 else "the solver gave no dual solution"
        )

    cutoff = problem.value(problem.grid.dispatched(answer.dispatch).state(volts))
    floor = GAP_FLOOR * model.objective_scale
    passes = MOST_PASSES if len(lifting.blocks.sizes) <= MOST_TIGHTENED_BLOCKS else 0
    for _ in range(passes):
        gap = cutoff - value
        if gap <= NARROW_GAP * max(abs(cutoff), floor) or time.perf_counter() > deadline:
            break
        enclosure = enclose(problem, pairs, model.tightened(cutoff, deadline), flows)
        if enclosure is None:
            break
        model = Enclosed(problem, lifting, enclosure, volts)
        value = max(value, min(model.minimum(), cutoff))
        if cutoff - value > 0.8 * gap:
            break
    rounding = model.objective_scale * _rounding_va(pairs) / (POWER_SHARE * pairs.total_va)
    return Bound(value - rounding, assumptions, floor=floor)


def _rounding_va(pairs: Pairs) -> float:
    """The power that rounding can make or lose. It matters across a nano-ohm switch."""
    base_volts = pairs.grid.nodes.base_volts
    return float(np.finfo(float).eps * base_volts @ abs(pairs.grid.admittance) @ base_volts)


def _assumptions(problem: Problem, pairs: Pairs) -> tuple[str, ...]:
    notes = [
        "the feeder is the imported one: what is not a control stays as in the base state",
        "each controlled device holds its setpoint, split equally among its phases",
        "the limits hold, to within a validation's tolerance",
    ]
    grid = pairs.grid
    unlimited = with_ground(np.isnan(limited_volts(problem, pairs).sum(axis=0)), False)
    devices = np.unique(grid.device_phases.device[unlimited[pairs.of_phase]])
    if len(devices):
        low, high = ASSUMED_RANGE
        notes.append(
            f"devices whose own voltage has no limit see from {low:g} to {high:g} times their "
            f"voltage at no load, or in the answer or the base state if that lies outside: "
            f"{listing(grid.devices.name[devices])}"
        )
    return tuple(notes)
