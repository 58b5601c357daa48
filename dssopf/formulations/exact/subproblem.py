"""The SQP's subproblem: a small conic QP over a working set of the limits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling
from dssopf.formulations.exact.dense_qp import solve_dense
from dssopf.formulations.exact.programs import Cone, Conic, Program
from dssopf.formulations.exact.single_period import Period, QuadraticModel
from dssopf.network.arrays import Bools, Complexes, Floats, Ints, changed

FEASIBLE = 1e-8  # a constraint's margin, in pu or as a share of a rating
WORST_WEIGHT = 10.0
ELASTIC_PRICE = 1e4  # of a unit of violation, in ranges of the objective
ROW_SCALE = 100.0  # margins in per cent suit the solvers' tolerances
TRACE = 1e-7  # an interior-point method leaves multipliers this large on inactive rows
ELASTIC_ROUNDS = 6


def violation(margins: list[Floats]) -> float:
    """What a least-violating dispatch minimises: every excess, and the worst one ten times more."""
    excess = np.maximum(np.concatenate(margins), 0)
    return float(excess.sum() + WORST_WEIGHT * excess.max(initial=0))


@dataclass
class Step:
    dx: list[Floats]
    y: Floats
    cost_change: float  # by the local model
    multipliers: list[Floats]  # by period, for every constraint
    prices: list[dict[str, Floats]]  # of the units' own limits, for each unit of x
    elastic: bool  # the linearised limits could not all be met
    proven: bool
    direct: bool = False  # found by active sets
    volts: list[Complexes] = field(default_factory=list)
    margins: list[Floats] = field(default_factory=list)


@dataclass
class Subproblem:
    """Solved by constraint generation: violated limits are added as rows until there are none."""

    models: list[QuadraticModel]
    hessians: list[Floats]
    working: list[Ints]
    coupling: Coupling | None
    y: Floats
    cost_range: float
    may_violate: bool = True  # if the limits cannot be met, take the least violating step

    def solve(self, radius: float, elastic: bool, shifts: list[Floats] | None = None) -> Step:
        """`shifts` offsets the constraints, as for a second-order correction."""
        shifts = shifts or [np.zeros(len(model.margins)) for model in self.models]
        now = [
            model.point.margins + shift for model, shift in zip(self.models, shifts, strict=True)
        ]
        if not any(map(len, self.working)):
            self._add_violated([margins - FEASIBLE for margins in now])
        cuts, retried, elastic_rounds = [[margins > 0 for margins in now]], not elastic, 0
        while True:
            step = None if elastic else self.solve_directly(now, radius)
            step = step or self._solve_once(now, radius, cuts if elastic else None)
            if step is None and (elastic or not self.may_violate):
                raise SolverError("step_failed", "the exact formulation's step could not be solved")
            if step is None:
                elastic = True
                continue
            for model, dx, shift in zip(self.models, step.dx, shifts, strict=True):
                volts, margins = model.predict(dx)
                step.volts.append(volts)
                step.margins.append(margins + shift)
            met = max(margins.max(initial=0) for margins in step.margins) <= FEASIBLE
            if elastic and met and not retried:
                elastic, retried = False, True
                continue
            wrong = [margins - FEASIBLE for margins in step.margins]
            if elastic and not met:
                # The other violated limits enter as one sum, exact while the same ones are
                # violated.
                wrong = [
                    np.where(was, -g, g) - FEASIBLE
                    for was, g in zip(cuts[-1], step.margins, strict=True)
                ]
                cuts = [*cuts[-3:], [margins > 0 for margins in step.margins]]
                elastic_rounds += 1
                for excess, margins in zip(wrong, step.margins, strict=True):
                    if margins.max() > 0:
                        excess[margins.argmax()] += 1.0  # so that the worst becomes a row
            if not self._add_violated(wrong) or (
                elastic_rounds and self.will_do(step, elastic_rounds)
            ):
                return step

    def _add_violated(self, excesses: list[Floats]) -> bool:
        """Add the most violated limits and a sample of the rest, as neighbours are alike."""
        added = False
        for k, (model, excess) in enumerate(zip(self.models, excesses, strict=True)):
            excess[self.working[k]] = 0
            new = np.flatnonzero(excess > 0)
            new = new[np.argsort(-excess[new])]
            most = min(12 + len(model.gradient) // 4, 100)
            if len(new) > most:
                spread = np.linspace(0, 1, most) ** 3 * (len(new) - most)
                new = new[np.arange(most) + spread.astype(int)]
            self.working[k] = np.append(self.working[k], new)
            added |= len(new) > 0
        return added

    def will_do(self, step: Step, rounds: int) -> bool:
        """Whether to accept a step without adding the remaining violated limits as rows."""
        return rounds > ELASTIC_ROUNDS

    def new_program(self, weight: float, elastic: bool) -> Any:
        return Conic()

    def add_controls(
        self, program: Any, columns: list[Ints], radius: float, weight: float
    ) -> list[dict[str, Ints]]:
        """Add the Hessian, the units' capability and the trust region of each period."""
        for own, hessian in zip(columns, self.hessians, strict=True):
            program.add_hessian(own, weight * hessian)
        return [
            add_capability(program, m.period, m.point.x, own, radius)
            for m, own in zip(self.models, columns, strict=True)
        ]

    def cost_change(self, k: int, dx: Floats) -> float:
        return self.models[k].gradient @ dx + dx @ self.hessians[k] @ dx / 2

    def solve_directly(self, now: list[Floats], radius: float) -> Step | None:
        """The common case of one period with plain bounds, which needs no general solver."""
        model, period, working = self.models[0], self.models[0].period, self.working[0]
        controls, x = period.problem.controls, model.point.x
        if (
            self.coupling
            or len(self.models) > 1
            or len(controls.kva_limited)
            or len(controls.pf_limited)
        ):
            return None
        found = solve_dense(
            self.hessians[0],
            model.gradient + model.tilt,
            ROW_SCALE * model.rows(working),
            -ROW_SCALE * now[0][working],
            np.maximum(period.lower - x, -radius),
            np.minimum(period.upper - x, radius),
        )
        if found is None:
            return None
        multipliers = changed(np.zeros(len(now[0])), working, ROW_SCALE * found.row_duals)
        prices = {"upper": found.bound_duals.clip(min=0), "lower": -found.bound_duals.clip(max=0)}
        change = float(self.cost_change(0, found.x))
        return Step(
            [found.x],
            self.y,
            change,
            [multipliers],
            [prices],
            elastic=False,
            proven=True,
            direct=True,
        )

    def _solve_once(
        self, now: list[Floats], radius: float, cuts: list[list[Bools]] | None
    ) -> Step | None:
        weight = 1 / self.cost_range / (1 if cuts is None else ELASTIC_PRICE / ROW_SCALE)
        program = self.new_program(weight, cuts is not None)
        columns = [program.add_columns(weight * (m.gradient + m.tilt)) for m in self.models]
        unit_rows, limit_rows = self.add_controls(program, columns, radius, weight), []
        for model, own, margins, working in zip(
            self.models, columns, now, self.working, strict=True
        ):
            limit_rows.append(program.add_rows(-ROW_SCALE * margins[working]))
            program.put(limit_rows[-1][:, None], own, ROW_SCALE * model.rows(working))
        extra = np.zeros(0, int)
        if self.coupling:
            extra = program.add_columns(weight * self.coupling.cost)
            xs = [model.point.x for model in self.models]
            setpoint_columns = [own[: len(x)] for own, x in zip(columns, xs, strict=True)]
            add_coupling(
                program,
                self.coupling,
                np.concatenate([*setpoint_columns, extra]),
                np.concatenate([*xs, self.y]),
            )
        cut_rows = []
        if cuts is not None:
            rest = _add_slacks(program, np.concatenate(limit_rows))
            cut_rows = [
                self._add_cut(program, now, cut, np.concatenate(columns), rest) for cut in cuts
            ]

        solved = program.solve()
        if solved is None:
            return None
        duals, dx, dy = solved.duals / weight, [solved.x[own] for own in columns], solved.x[extra]
        row_multipliers = ROW_SCALE * duals * (solved.duals > TRACE)
        multipliers = [np.zeros(len(margins)) for margins in now]
        for k, values in enumerate(multipliers):
            values[self.working[k]] = row_multipliers[limit_rows[k]]
            for row, members in cut_rows:
                values += row_multipliers[row] * members[k]
        change = sum(self.cost_change(k, own) for k, own in enumerate(dx))
        change += self.coupling.cost @ dy if self.coupling else 0
        prices = [{kind: duals[at] for kind, at in found.items()} for found in unit_rows]
        return Step(
            dx, self.y + dy, float(change), multipliers, prices, cuts is not None, solved.proven
        )

    def _add_cut(
        self, program: Program, now: list[Floats], cut: list[Bools], columns: Ints, rest: int
    ) -> tuple[Ints, list[Floats]]:
        members = [violated.astype(float) for violated in cut]
        for weights, working in zip(members, self.working, strict=True):
            weights[working] = 0
        total = sum(weights @ margins for weights, margins in zip(members, now, strict=True))
        row = program.add_rows(np.array([-ROW_SCALE * total]))
        slopes = [
            model.combined_row(weights) for model, weights in zip(self.models, members, strict=True)
        ]
        program.put(row, columns, ROW_SCALE * np.concatenate(slopes))
        program.put(row, rest, -1.0)
        return row, members


def _add_slacks(program: Program, rows: Ints) -> int:
    """A slack for each row, one for the worst, and one for the sum of all other constraints."""
    every = program.add_columns(np.append(np.ones(len(rows)), [WORST_WEIGHT, 1.0]))
    own, (worst, rest) = every[:-2], every[-2:]
    program.put(rows, own, -1.0)
    program.put(program.add_rows(np.zeros(len(every))), every, -1.0)
    under_worst = program.add_rows(np.zeros(len(rows)))
    program.put(under_worst, own, 1.0)
    program.put(under_worst, worst, -1.0)
    return rest


def add_capability(
    program: Program, period: Period, x: Floats, columns: Ints, radius: float
) -> dict[str, Ints]:
    """Add bounds, the trust region, power factor limits and kVA limits (as cones if allowed)."""
    controls = period.problem.controls
    rows = {
        "upper": program.add_rows(np.minimum(period.upper - x, radius)),
        "lower": program.add_rows(np.minimum(x - period.lower, radius)),
    }
    program.put(rows["upper"], columns, 1.0)
    program.put(rows["lower"], columns, -1.0)
    (kw, kvar), size = period.place.reshape(2, -1), controls.size_kva
    if len(at := controls.kva_limited):
        pairs, rated = np.stack([kw[at], kvar[at]], axis=1), controls.rated_kva[at] / size[at]
        if isinstance(program, Conic):
            circles = program.add_rows(
                np.column_stack([rated, x[pairs]]).ravel(), "circles"
            ).reshape(-1, 3)
            program.put(circles[:, 1:], columns[pairs], -1.0)
            rows["kva"] = circles[:, 0]
        else:  # tangents, the first at the present setpoint
            for turn in np.linspace(0, 2 * np.pi, 24, endpoint=False):
                angle = np.arctan2(x[kvar[at]], x[kw[at]]) + turn
                normal = np.stack([np.cos(angle), np.sin(angle)], axis=1)
                program.put(
                    program.add_rows(rated - (normal * x[pairs]).sum(axis=1))[:, None],
                    columns[pairs],
                    normal,
                )
    if len(at := controls.pf_limited):
        now, slope, free = period.kva(x)[at] / size[at], controls.kvar_per_kw[at], kvar[at] >= 0
        for name, sign in (("lagging", 1.0), ("leading", -1.0)):
            rows[name] = program.add_rows(slope * now.real - sign * now.imag)
            program.put(rows[name], columns[kw[at]], -slope)
            program.put(rows[name][free], columns[kvar[at][free]], sign)
    return rows


def add_coupling(program: Program, coupling: Coupling, columns: Ints, now: Floats) -> None:
    """Add the intertemporal constraints, for a step from `now`."""
    values, equal = coupling.matrix @ now, coupling.lower == coupling.upper
    sides: tuple[tuple[float, Floats, Bools, Cone], ...] = (
        (1.0, coupling.upper, equal, "equal"),
        (1.0, coupling.upper, ~equal & np.isfinite(coupling.upper), "at most"),
        (-1.0, coupling.lower, ~equal & np.isfinite(coupling.lower), "at most"),
    )
    for sign, bound, kept, cone in sides:
        block = coupling.matrix[np.flatnonzero(kept)].tocoo()
        rows = program.add_rows(sign * (bound - values)[kept], cone)
        program.put(rows[block.row], columns[block.col], sign * block.data)
