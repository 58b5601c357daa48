"""Solve a problem whose controls are all continuous, and report its binding constraints."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Binding, Coupling, SolverResult, Status
from dssopf.formulations.exact.breakpoints import SETTLED, minimise
from dssopf.formulations.exact.intertemporal import nearest_feasible, scaled
from dssopf.formulations.exact.single_period import Period, Point, QuadraticModel, Slopes
from dssopf.formulations.exact.subproblem import violation
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget, TrustRegionSQP
from dssopf.formulations.jumps import MOST_EXCESS, other_sides
from dssopf.network.arrays import Complexes, Floats, Ints, Texts
from dssopf.problem.problem import Problem

MESSAGES = {
    "optimal": "a local optimum",
    "infeasible": "no dispatch that meets the limits was found; this one violates them least",
    "stalled": "no step improves on this dispatch, but it is not shown to be optimal",
    "iteration_limit": "stopped at the iteration limit",
    "gap_limit": "stopped with less than the MIP gap to gain",
    "time_limit": "stopped at the time limit",
}
AT_BOUND = 1e-5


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
    return SolverResult(
        status=status,
        message=MESSAGES[status] if len(point.x) or status != "optimal" else "a power flow",
        dispatch=period.problem.dispatch(period.kva(point.x)),
        state=point.flow.state,
        objective=point.cost,
        binding=_binding(sqp, k) if priced else (),
        details={"iterations": sqp.iterations},
        warm_start=warm_start,
    )


def _binding(sqp: TrustRegionSQP, k: int) -> tuple[Binding, ...]:
    period, point = sqp.periods[k], sqp.points[k]
    problem, limits = period.problem, period.limits
    least, found = 1e-6 * sqp.cost_range, []
    multipliers = sqp.multipliers[k][: len(limits)]
    for row in np.flatnonzero(
        (multipliers > least) & (abs(point.margins[: len(limits)]) < AT_BOUND)
    ):
        limit_set = problem.limits.limit_sets[limits.limit_set[row]]
        member = limits.member[row]
        upper = limits.is_upper[row]
        scale = limit_set.scale[member]
        limit = (limit_set.upper if upper else limit_set.lower)[member]
        price = multipliers[row] / scale
        if limit_set.reference is not None:
            price *= abs(limit_set.reference[[member]] @ point.flow.volts)[0]
        found.append(
            Binding(
                limit_set.side(upper), limit_set.name[member], limit * scale, limit_set.unit, price
            )
        )
    found.sort(key=lambda binding: -binding.shadow_price)

    controls, prices = problem.controls, sqp.last.prices[k] if sqp.last else {}
    names: Texts = problem.grid.devices.name[controls.device]
    sign = problem.grid.devices.table_sign[controls.device]
    kva = period.kva(point.x)
    size = controls.size_kva
    for side, bound in (("upper", period.upper), ("lower", period.lower)):
        for i in np.flatnonzero((prices[side] > least) & (abs(point.x - bound) < AT_BOUND)):
            is_kvar, row = divmod(period.free[i], len(controls))
            kind = ("max_" if (side == "upper") == (sign[row] > 0) else "min_") + ("kw", "kvar")[
                is_kvar
            ]
            limit = sign[row] * bound[i] * size[row]
            found.append(
                Binding(
                    kind, names[row], limit, ("kW", "kvar")[is_kvar], prices[side][i] / size[row]
                )
            )
    for row, price in zip(controls.kva_limited, prices.get("kva", ()), strict=False):
        if price > least and abs(kva[row]) > controls.rated_kva[row] - AT_BOUND * size[row]:
            found.append(
                Binding("kva", names[row], controls.rated_kva[row], "kVA", price / size[row])
            )
    pf_prices = prices.get("lagging", 0) + prices.get("leading", np.zeros(0))
    for row, price in zip(controls.pf_limited, pf_prices, strict=False):
        found += _power_factor(
            names[row], controls.kvar_per_kw[row], kva[row] / size[row], price, least
        )
    return tuple(found)


def _power_factor(
    name: str, slope: float, pu: Complexes, price: float, least: float
) -> list[Binding]:
    if price <= least or slope == 0 or abs(pu.imag) < slope * pu.real - AT_BOUND:
        return []
    pf = 1 / np.hypot(1, slope)
    return [Binding("min_pf", name, pf, "", float(price * pu.real / (slope * pf**3)))]
