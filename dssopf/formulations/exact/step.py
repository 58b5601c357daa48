"""One step of the control-space method: a small QP over the setpoints and the limits in play."""

from dataclasses import dataclass, field

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling
from dssopf.formulations.exact.conic import Conic
from dssopf.formulations.exact.stage import Local
from dssopf.network.arrays import Bools, Complexes, Floats, Ints

FEASIBLE = 1e-8  # a constraint's margin, in pu or as a share of a rating
WORST_WEIGHT = 10.0
ELASTIC_PRICE = 1e4  # of a unit of violation, in ranges of the objective
ROW_SCALE = 100.0  # margins in per cent suit the QP solver's tolerances


def violation(margins: list[Floats]) -> float:
    """What a least-violating dispatch minimises: every excess, and the worst one ten times more."""
    excess = np.maximum(np.concatenate(margins), 0)
    return float(excess.sum() + WORST_WEIGHT * excess.max(initial=0))


@dataclass
class Step:
    dx: list[Floats]
    y: Floats
    cost_change: float  # by the quadratic model
    multipliers: list[Floats]  # by stage, for every constraint
    prices: list[dict[str, Floats]]  # of the units' own limits, for each unit of x
    elastic: bool  # the linearised limits could not all be met
    volts: list[Complexes] = field(default_factory=list)
    margins: list[Floats] = field(default_factory=list)


@dataclass
class Subproblem:
    """Only constraints that have been violated are rows; more are added until none is."""

    models: list[Local]
    hessians: list[Floats]
    working: list[Ints]
    coupling: Coupling | None
    y: Floats
    cost_range: float

    def solve(self, radius: float, elastic: bool, shifts: list[Floats] | None = None) -> Step:
        """`shifts` corrects the constraints by the error that a trial step showed."""
        shifts = shifts or [np.zeros(len(model.margins)) for model in self.models]
        now = [
            model.point.margins + shift for model, shift in zip(self.models, shifts, strict=True)
        ]
        if not any(map(len, self.working)):
            self._widen([margins - FEASIBLE for margins in now])
        cuts, retried = [[margins > 0 for margins in now]], not elastic
        for round_ in range(60):
            step = self._solve_once(now, radius, cuts if elastic else None)
            if step is None and elastic:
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
            if (
                elastic and not met
            ):  # a sum stands for the other rows, exact while none changes side
                wrong = [
                    np.where(was, -g, g) - FEASIBLE
                    for was, g in zip(cuts[-1], step.margins, strict=True)
                ]
                cuts = [*cuts[-3:], [margins > 0 for margins in step.margins]]
            if (elastic and round_ >= 6) or not self._widen(wrong):
                break
        if step is None:
            raise SolverError("step_failed", "the exact formulation's step could not be solved")
        return step

    def _widen(self, excesses: list[Floats]) -> bool:
        """Add the worst constraints, and a spread of the others, as neighbours are much alike."""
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

    def _solve_once(
        self, now: list[Floats], radius: float, cuts: list[list[Bools]] | None
    ) -> Step | None:
        sizes = [len(model.gradient) for model in self.models]
        first = np.cumsum([0, *sizes])
        count, extra = first[-1], len(self.y)
        rows = sum(map(len, self.working))
        # Elastic: a slack for each row, one for the worst, and one for the sum of all the others.
        slack_cost = [] if cuts is None else [*np.ones(rows), WORST_WEIGHT, 1.0]
        weight = 1 / self.cost_range / (1 if cuts is None else ELASTIC_PRICE / ROW_SCALE)
        linear = [model.gradient for model in self.models] + (
            [self.coupling.cost] if self.coupling else []
        )
        conic = Conic(np.append(weight * np.concatenate(linear), slack_cost))
        slack, worst, rest = (
            count + extra + np.arange(rows),
            count + extra + rows,
            count + extra + rows + 1,
        )

        limit_rows, unit_rows = [], []
        for k, model in enumerate(self.models):
            conic.add_hessian(first[k], weight * self.hessians[k])
            unit_rows.append(_add_capability(conic, model, first[k], radius))
            limit_rows.append(conic.add_rows(-ROW_SCALE * now[k][self.working[k]]))
            columns = first[k] + np.arange(sizes[k])
            conic.put(limit_rows[k][:, None], columns, ROW_SCALE * model.rows(self.working[k]))
        if self.coupling:
            _add_coupling(
                conic, self.coupling, np.concatenate([m.point.x for m in self.models] + [self.y])
            )
        cut_rows: list[tuple[Ints, list[Floats]]] = []
        if cuts is not None:
            conic.put(np.concatenate(limit_rows), slack, -1.0)
            conic.put(conic.add_rows(np.zeros(rows + 2)), np.append(slack, [worst, rest]), -1.0)
            under_worst = conic.add_rows(np.zeros(rows))
            conic.put(under_worst, slack, 1.0)
            conic.put(under_worst, worst, -1.0)
            cut_rows = [self._add_cut(conic, now, cut, rest) for cut in cuts]

        answer = conic.solve()
        if answer is None:
            return None
        duals = answer.duals / weight
        dx = [answer.x[first[k] : first[k + 1]] for k in range(len(sizes))]
        dy = answer.x[count : count + extra]
        change = sum(
            m.gradient @ d + d @ h @ d / 2
            for m, h, d in zip(self.models, self.hessians, dx, strict=True)
        )
        multipliers = [np.zeros(len(margins)) for margins in now]
        for k, values in enumerate(multipliers):
            # An interior-point method leaves a trace of a multiplier on every row.
            pressing = answer.duals[limit_rows[k]] > 1e-7
            values[self.working[k]] = ROW_SCALE * duals[limit_rows[k]] * pressing
            for row, members in cut_rows:
                values += ROW_SCALE * duals[row] * members[k] * (answer.duals[row] > 1e-7)
        prices = [{kind: duals[at] for kind, at in found.items()} for found in unit_rows]
        change += self.coupling.cost @ dy if self.coupling else 0
        return Step(dx, self.y + dy, float(change), multipliers, prices, cuts is not None)

    def _add_cut(
        self, conic: Conic, now: list[Floats], cut: list[Bools], rest: int
    ) -> tuple[Ints, list[Floats]]:
        members = [violated.astype(float) for violated in cut]
        for weights, working in zip(members, self.working, strict=True):
            weights[working] = 0
        total = sum(weights @ margins for weights, margins in zip(members, now, strict=True))
        row = conic.add_rows(np.array([-ROW_SCALE * total]))
        slopes = np.concatenate(
            [m.combined_row(w) for m, w in zip(self.models, members, strict=True)]
        )
        conic.put(row, np.arange(len(slopes)), ROW_SCALE * slopes)
        conic.put(row, rest, -1.0)
        return row, members


def _add_capability(conic: Conic, model: Local, first: int, radius: float) -> dict[str, Ints]:
    """Bounds within the trust region, and the circles and power factors, all exact."""
    stage, x = model.stage, model.point.x
    controls, columns = stage.problem.controls, first + np.arange(len(x))
    rows = {
        "upper": conic.add_rows(np.minimum(stage.upper - x, radius)),
        "lower": conic.add_rows(np.minimum(x - stage.lower, radius)),
    }
    conic.put(rows["upper"], columns, 1.0)
    conic.put(rows["lower"], columns, -1.0)
    kw, kvar = stage.place.reshape(2, -1)
    size = controls.size_kva
    if len(at := controls.circled):
        centre = np.stack([controls.rated_kva[at] / size[at], x[kw[at]], x[kvar[at]]], axis=1)
        circles = conic.add_rows(centre.ravel(), "circles").reshape(-1, 3)
        conic.put(circles[:, 1:], first + np.stack([kw[at], kvar[at]], axis=1), -1.0)
        rows["kva"] = circles[:, 0]
    if len(at := controls.wedged):
        now, slope, free = stage.kva(x)[at] / size[at], controls.kvar_per_kw[at], kvar[at] >= 0
        for name, sign in (("lagging", 1.0), ("leading", -1.0)):
            rows[name] = conic.add_rows(slope * now.real - sign * now.imag)
            conic.put(rows[name], first + kw[at], -slope)
            conic.put(rows[name][free], first + kvar[at][free], sign)
    return rows


def _add_coupling(conic: Conic, coupling: Coupling, now: Floats) -> None:
    values, equal = coupling.matrix @ now, coupling.lower == coupling.upper
    for sign, bound, kept, cone in (
        (1.0, coupling.upper, equal, "equal"),
        (1.0, coupling.upper, ~equal & np.isfinite(coupling.upper), "at most"),
        (-1.0, coupling.lower, ~equal & np.isfinite(coupling.lower), "at most"),
    ):
        block = coupling.matrix[np.flatnonzero(kept)].tocoo()
        rows = conic.add_rows(sign * (bound - values)[kept], cone)
        conic.put(rows[block.row], block.col, sign * block.data)
