"""Solve a problem whose controls are all continuous, and report its binding constraints."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import BREAKPOINT, Binding, Coupling, Multiplier, SolverResult, Status
from dssopf.formulations.binding import AT_BOUND, UnitMultipliers, binding_limits
from dssopf.formulations.exact.breakpoints import SETTLED, minimise
from dssopf.formulations.exact.intertemporal import nearest_feasible, scaled
from dssopf.formulations.exact.single_period import Period, Point, QuadraticModel, Slopes
from dssopf.formulations.exact.subproblem import violation
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget, TrustRegionSQP
from dssopf.formulations.jumps import MOST_EXCESS, other_sides
from dssopf.network.arrays import Floats, Ints
from dssopf.problem.problem import Problem

MESSAGES = {
    "optimal": "a local optimum",
    "infeasible": "no dispatch that meets the limits was found; this one violates them least",
    "stalled": "no step improves on this dispatch, but it is not shown to be optimal",
    "iteration_limit": "stopped at the iteration limit",
    "gap_limit": "stopped within the allowed mip_gap",
    "time_limit": "stopped at the time limit",
}
LEAST_MULTIPLIER = 1e-6  # of the objective's range


@dataclass(frozen=True)
class WarmStart:
    """What one solve passes on to speed up the next, on a similar problem."""

    period: Period
    point: Point
    slopes: Slopes | None
    multipliers: Floats
    hessian: Floats | None
    working: Ints

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a factorisation cannot be pickled, and is only a shortcut


def _warm_start(problem: Problem, start: SolverResult | None) -> WarmStart | None:
    fits = start and len(start.state.volts) == len(problem.grid.nodes)
    return start.warm_start if start and fits and isinstance(start.warm_start, WarmStart) else None


def _first_x(period: Period, start: SolverResult | None) -> Floats:
    controls = period.problem.controls
    same = start and np.array_equal(start.dispatch.devices, controls.device)
    return period.x(start.dispatch.kva if start and same else controls.base_kva)


def _first_point(
    period: Period, x: Floats, start: SolverResult | None, warm_start: WarmStart | None
) -> Point:
    """The power flow at x, reusing what it can of an earlier solve."""
    if start and len(start.state.volts) == len(period.problem.grid.nodes):
        jacobian = None
        if warm_start and _same_flow(period, x, warm_start):
            return period.measured(x, warm_start.point.flow)
        # Another tap changes a regulator's large admittance too much for the old Jacobian.
        if warm_start and warm_start.slopes and _same_network(period, warm_start):
            jacobian = warm_start.slopes.jacobian
        with contextlib.suppress(SolverError):
            return period.point(x, start.state.volts, jacobian)
    try:
        return period.point(x)
    except SolverError:
        if not len(x) or not period.equations.device_phases.load_models.jumps.any():
            raise
    return _beside_jumps(period, x)


def _beside_jumps(period: Period, x: Floats) -> Point:
    """A start where a load's jump leaves no power flow: each side's solution lies on the other.

    Such loads are held on the side that they have in the base state, and the steps then move the
    setpoints until that is true.
    """
    phases = period.equations.device_phases
    base_pu = abs(phases.sense @ period.problem.base.volts) / phases.base_volts
    sides = np.where(phases.load_models.jumps.any(axis=1), phases.load_models.piece(base_pu), -1)
    period.pin(sides)
    point = period.point(x)
    period.pin(np.where(period.pieces(point) == sides, -1, sides))
    return period.remeasured(point)


def _same_network(period: Period, warm_start: WarmStart) -> bool:
    return period.equations.admittance is warm_start.period.equations.admittance


def _same_flow(period: Period, x: Floats, warm_start: WarmStart) -> bool:
    same = (
        period.equations is warm_start.period.equations
        and period.setpoints is warm_start.period.setpoints
    )
    return same and abs(x - warm_start.point.x).max(initial=0) < 1e-12


def solve_continuous(
    problems: Sequence[Problem],
    budget: Budget,
    coupling: Coupling | None,
    starts: Sequence[SolverResult | None],
    pins: Sequence[Ints | None] = (),
) -> tuple[list[SolverResult], TrustRegionSQP]:
    """`pins` gives, for each problem, the load-model piece that some device phases start on."""
    warm_starts = [_warm_start(*pair) for pair in zip(problems, starts, strict=True)]
    periods: list[Period] = []
    for problem, warm_start in zip(problems, warm_starts, strict=True):
        periods.append(
            Period(problem, warm_start.period if warm_start else periods[-1] if periods else None)
        )
    for period, pinned in zip(periods, pins, strict=False):
        if pinned is not None:
            period.pin(pinned)
    xs, y = [_first_x(*pair) for pair in zip(periods, starts, strict=True)], np.zeros(0)
    if coupling:
        coupling = scaled(coupling, periods)
        xs, y = nearest_feasible(coupling, periods, xs)
    points = [_first_point(*own) for own in zip(periods, xs, starts, warm_starts, strict=True)]
    sqp = TrustRegionSQP(periods, points, budget, coupling, y)
    reusable = [
        m for m, period in zip(warm_starts, periods, strict=True) if m and _alike(m.period, period)
    ]
    hessians = [warm_start.hessian for warm_start in reusable if warm_start.hessian is not None]
    if len(hessians) == len(periods) and all(period.pinned is None for period in periods):
        sqp.multipliers = [m.multipliers for m in reusable]
        sqp.working = [m.working for m in reusable]
        sqp.hessians = hessians
        if all(_same_network(*pair) for pair in zip(periods, reusable, strict=True)):
            sqp.models = [
                QuadraticModel(s, p, m.slopes)
                for s, p, m in zip(periods, points, reusable, strict=True)
            ]
    sqp, status = minimise(sqp)
    return [_answer(sqp, k, status) for k in range(len(periods))], sqp


def solve_across_jumps(
    problems: Sequence[Problem],
    budget: Budget,
    coupling: Coupling | None,
    starts: Sequence[SolverResult | None],
) -> tuple[list[SolverResult], TrustRegionSQP]:
    """Before calling a problem infeasible, try the other side of the nearest jumps in load."""
    answers, sqp = solve_continuous(problems, budget, coupling, starts)
    if answers[0].status != "infeasible" or not any(len(point.x) for point in sqp.points):
        return answers, sqp
    excesses = [p.limits.worst_excess(a.state) for p, a in zip(problems, answers, strict=True)]
    if max(excesses) > MOST_EXCESS:
        return answers, sqp
    sides = [
        other_sides(period.equations.grid, answer.state) if excess > LIMITS_MET else []
        for period, answer, excess in zip(sqp.periods, answers, excesses, strict=True)
    ]
    near = [replace(answer, warm_start=None) for answer in answers]
    for pins in zip_longest(*sides):
        with contextlib.suppress(SolverError):
            found, other = solve_continuous(problems, budget, coupling, near, pins)
            if found[0].status in SETTLED and _violation(other) < 0.999 * _violation(sqp):
                answers, sqp = found, other
        if answers[0].status != "infeasible":
            break
    return answers, sqp


def _violation(sqp: TrustRegionSQP) -> float:
    pairs = zip(sqp.periods, sqp.points, strict=True)
    return violation([point.margins[: len(period.limits)] for period, point in pairs])


def _alike(old: Period, new: Period) -> bool:
    same_objective = old.problem.objective.name == new.problem.objective.name
    return (
        same_objective and np.array_equal(old.free, new.free) and len(old.limits) == len(new.limits)
    )


def _answer(sqp: TrustRegionSQP, k: int, status: Status) -> SolverResult:
    period, point = sqp.periods[k], sqp.points[k]
    count, priced = len(period.limits), status == "optimal" and sqp.last is not None
    warm_start = WarmStart(
        period,
        point,
        sqp.latest[k].slopes() if sqp.latest else None,
        sqp.multipliers[k][:count],
        sqp.hessians[k] if priced else None,
        sqp.working[k][sqp.working[k] < count],
    )
    multipliers = _multipliers(sqp, k) if status == "optimal" else None
    return SolverResult(
        status=status,
        message=MESSAGES[status] if len(point.x) or status != "optimal" else "a power flow",
        dispatch=period.problem.dispatch(period.kva(point.x)),
        state=point.flow.state,
        objective=point.cost,
        binding=_binding(sqp, k, multipliers or ()) if priced else (),
        multipliers=multipliers,
        details={"iterations": sqp.iterations},
        warm_start=warm_start,
    )


def _multipliers(sqp: TrustRegionSQP, k: int) -> tuple[Multiplier, ...]:
    period, point, values = sqp.periods[k], sqp.points[k], sqp.multipliers[k]
    constraints, limits, found = period.margins, period.problem.limits, []
    for row in np.flatnonzero(values > LEAST_MULTIPLIER * sqp.cost_range).tolist():
        member = int(constraints.member[row])
        value = float(values[row] if constraints.is_upper[row] else -values[row])
        if row >= len(period.limits):
            pins = sqp.pins(k)
            device_phase = int(np.flatnonzero(pins >= 0)[member])
            found.append(Multiplier(BREAKPOINT, device_phase, value, int(pins[device_phase])))
        elif abs(point.margins[row]) < AT_BOUND:
            limit_set = limits.limit_sets[constraints.limit_set[row]]
            if limit_set.reference is not None:
                value *= float(abs(limit_set.reference[[member]] @ point.flow.volts)[0])
            found.append(Multiplier(limit_set.kind, member, value))
    if found:  # a limit can hold a load on its breakpoint, where the multiplier depends on the side
        solved_at = sqp.latest[k].point
        held = solved_at.flow.injection.pinned
        pieces = period.pieces(solved_at)
        if held is not None:
            pieces = np.where(held < 0, pieces, held)
        for row in np.flatnonzero(pieces != period.pieces(point)).tolist():
            found.append(Multiplier(BREAKPOINT, row, 0.0, int(pieces[row])))
    return tuple(found)


def _binding(sqp: TrustRegionSQP, k: int, multipliers: Sequence[Multiplier]) -> tuple[Binding, ...]:
    assert sqp.last
    period, prices = sqp.periods[k], sqp.last.prices[k]
    controls = period.problem.controls
    units, size = UnitMultipliers.zeros(len(controls)), controls.size_kva
    units.upper.flat[period.free] = prices["upper"] / period.scale
    units.lower.flat[period.free] = prices["lower"] / period.scale
    if "kva" in prices:
        at = controls.kva_limited
        units.kva[at] = prices["kva"] / size[at]
    if "lagging" in prices:
        at = controls.pf_limited
        units.power_factor[at] = (prices["lagging"] + prices["leading"]) / size[at]
    kva, least = period.kva(sqp.points[k].x), LEAST_MULTIPLIER * sqp.cost_range
    return binding_limits(period.problem, kva, multipliers, units, least)
