"""Solve a problem whose controls are all continuous, and report what binds it."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Answer, Binding, Coupling, Status
from dssopf.formulations.exact.descent import LIMITS_MET, Budget, Descent
from dssopf.formulations.exact.edges import SETTLED, minimise
from dssopf.formulations.exact.stage import Local, Point, Slopes, Stage
from dssopf.formulations.exact.step import violation
from dssopf.formulations.exact.ties import nearest_tied, scaled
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
class Memory:
    """What one solve hands to the next on a similar problem."""

    stage: Stage
    point: Point
    slopes: Slopes | None
    multipliers: Floats
    hessian: Floats | None
    working: Ints

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a factorisation cannot be pickled, and is only a shortcut


def _memory(problem: Problem, start: Answer | None) -> Memory | None:
    fits = start and len(start.state.volts) == len(problem.grid.nodes)
    return start.memory if start and fits and isinstance(start.memory, Memory) else None


def _first_x(stage: Stage, start: Answer | None) -> Floats:
    controls = stage.problem.controls
    same = start and np.array_equal(start.dispatch.devices, controls.device)
    return stage.x(start.dispatch.kva if start and same else controls.base_kva)


def _first_point(stage: Stage, x: Floats, start: Answer | None, memory: Memory | None) -> Point:
    """The power flow at x, with whatever an earlier answer can lend."""
    if start and len(start.state.volts) == len(stage.problem.grid.nodes):
        jacobian = None
        if memory and _same_flow(stage, x, memory):
            return stage.measured(x, memory.point.flow)
        # Another tap changes a regulator's large admittance too much for the old Jacobian.
        if memory and memory.slopes and _same_network(stage, memory):
            jacobian = memory.slopes.jacobian
        with contextlib.suppress(SolverError):
            return stage.point(x, start.state.volts, jacobian)
    return stage.point(x)


def _same_network(stage: Stage, memory: Memory) -> bool:
    return stage.equations.admittance is memory.stage.equations.admittance


def _same_flow(stage: Stage, x: Floats, memory: Memory) -> bool:
    same = stage.equations is memory.stage.equations and stage.setpoints is memory.stage.setpoints
    return same and abs(x - memory.point.x).max(initial=0) < 1e-12


def solve_continuous(
    problems: Sequence[Problem],
    budget: Budget,
    coupling: Coupling | None,
    starts: Sequence[Answer | None],
    pins: Sequence[Ints | None] = (),
) -> tuple[list[Answer], Descent]:
    """`pins` gives, by problem, the pieces of their laws on which some legs are to start."""
    memories = [_memory(*pair) for pair in zip(problems, starts, strict=True)]
    stages: list[Stage] = []
    for problem, memory in zip(problems, memories, strict=True):
        stages.append(Stage(problem, memory.stage if memory else stages[-1] if stages else None))
    for stage, pinned in zip(stages, pins, strict=False):
        if pinned is not None:
            stage.pin(pinned)
    xs, y = [_first_x(*pair) for pair in zip(stages, starts, strict=True)], np.zeros(0)
    if coupling:
        coupling = scaled(coupling, stages)
        xs, y = nearest_tied(coupling, stages, xs)
    points = [_first_point(*own) for own in zip(stages, xs, starts, memories, strict=True)]
    descent = Descent(stages, points, budget, coupling, y)
    lent = [m for m, stage in zip(memories, stages, strict=True) if m and _alike(m.stage, stage)]
    hessians = [memory.hessian for memory in lent if memory.hessian is not None]
    if len(hessians) == len(stages):
        descent.multipliers, descent.working = (
            [m.multipliers for m in lent],
            [m.working for m in lent],
        )
        descent.hessians = hessians
        if all(_same_network(*pair) for pair in zip(stages, lent, strict=True)):
            descent.models = [
                Local(s, p, m.slopes) for s, p, m in zip(stages, points, lent, strict=True)
            ]
    descent, status = minimise(descent)
    return [_answer(descent, k, status) for k in range(len(stages))], descent


def solve_across_jumps(
    problems: Sequence[Problem],
    budget: Budget,
    coupling: Coupling | None,
    starts: Sequence[Answer | None],
) -> tuple[list[Answer], Descent]:
    """Before calling a problem infeasible, try the other side of the nearest jumps in load."""
    answers, descent = solve_continuous(problems, budget, coupling, starts)
    if answers[0].status != "infeasible" or not any(len(point.x) for point in descent.points):
        return answers, descent
    excesses = [p.limits.worst_excess(a.state) for p, a in zip(problems, answers, strict=True)]
    if max(excesses) > MOST_EXCESS:
        return answers, descent
    sides = [
        other_sides(stage.equations.grid, answer.state) if excess > LIMITS_MET else []
        for stage, answer, excess in zip(descent.stages, answers, excesses, strict=True)
    ]
    near = [replace(answer, memory=None) for answer in answers]
    for pins in zip_longest(*sides):
        with contextlib.suppress(SolverError):
            found, other = solve_continuous(problems, budget, coupling, near, pins)
            if found[0].status in SETTLED and _violation(other) < 0.999 * _violation(descent):
                answers, descent = found, other
        if answers[0].status != "infeasible":
            break
    return answers, descent


def _violation(descent: Descent) -> float:
    pairs = zip(descent.stages, descent.points, strict=True)
    return violation([point.margins[: len(stage.limits)] for stage, point in pairs])


def _alike(old: Stage, new: Stage) -> bool:
    same_objective = old.problem.objective.name == new.problem.objective.name
    return (
        same_objective and np.array_equal(old.free, new.free) and len(old.limits) == len(new.limits)
    )


def _answer(descent: Descent, k: int, status: Status) -> Answer:
    stage, point = descent.stages[k], descent.points[k]
    count, priced = len(stage.limits), status == "optimal" and descent.last is not None
    memory = Memory(
        stage,
        point,
        descent.latest[k].slopes() if descent.latest else None,
        descent.multipliers[k][:count],
        descent.hessians[k] if priced else None,
        descent.working[k][descent.working[k] < count],
    )
    return Answer(
        status=status,
        message=MESSAGES[status] if len(point.x) or status != "optimal" else "a power flow",
        dispatch=stage.problem.dispatch(stage.kva(point.x)),
        state=point.flow.state,
        objective=point.cost,
        binding=_binding(descent, k) if priced else (),
        details={"iterations": descent.iterations},
        memory=memory,
    )


def _binding(descent: Descent, k: int) -> tuple[Binding, ...]:
    stage, point = descent.stages[k], descent.points[k]
    problem, limits = stage.problem, stage.limits
    least, found = 1e-6 * descent.cost_range, []
    multipliers = descent.multipliers[k][: len(limits)]
    for row in np.flatnonzero(
        (multipliers > least) & (abs(point.margins[: len(limits)]) < AT_BOUND)
    ):
        band, member, upper = (
            problem.limits.bands[limits.band[row]],
            limits.member[row],
            limits.is_upper[row],
        )
        scale, limit = band.scale[member], (band.upper if upper else band.lower)[member]
        price = multipliers[row] / scale
        if band.reference is not None:
            price *= abs(band.reference[[member]] @ point.flow.volts)[0]
        found.append(Binding(band.side(upper), band.name[member], limit * scale, band.unit, price))
    found.sort(key=lambda binding: -binding.shadow_price)

    controls, prices = problem.controls, descent.last.prices[k] if descent.last else {}
    names: Texts = problem.grid.devices.name[controls.device]
    sign, kva, size = (
        problem.grid.devices.table_sign[controls.device],
        stage.kva(point.x),
        controls.size_kva,
    )
    for side, bound in (("upper", stage.upper), ("lower", stage.lower)):
        for i in np.flatnonzero((prices[side] > least) & (abs(point.x - bound) < AT_BOUND)):
            is_kvar, row = divmod(stage.free[i], len(controls))
            kind = ("max_" if (side == "upper") == (sign[row] > 0) else "min_") + ("kw", "kvar")[
                is_kvar
            ]
            limit = sign[row] * bound[i] * size[row]
            found.append(
                Binding(
                    kind, names[row], limit, ("kW", "kvar")[is_kvar], prices[side][i] / size[row]
                )
            )
    for row, price in zip(controls.circled, prices.get("kva", ()), strict=False):
        if price > least and abs(kva[row]) > controls.rated_kva[row] - AT_BOUND * size[row]:
            found.append(
                Binding("kva", names[row], controls.rated_kva[row], "kVA", price / size[row])
            )
    wedges = prices.get("lagging", 0) + prices.get("leading", np.zeros(0))
    for row, price in zip(controls.wedged, wedges, strict=False):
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
