"""The MILP master problem, which proposes the next integer setting from the local linear model."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dssopf.formulations.base import Moves
from dssopf.formulations.exact.highs_program import Mixed
from dssopf.formulations.exact.integers import Neighbourhood
from dssopf.formulations.exact.subproblem import (
    ELASTIC_ROUNDS,
    ROW_SCALE,
    Step,
    Subproblem,
    add_capability,
)
from dssopf.formulations.exact.trust_region import LIMITS_MET, WHOLE_RANGE
from dssopf.network.arrays import Floats, Ints, spans

MOST_SEARCHED = 30  # integer variables, over several periods
KEPT_ROWS = 120  # of a period, from one programme to the next
# Where a parabola's tangents touch it, as shares of the furthest that a step can go.
TANGENTS = np.outer([-1, 1], 2.0 ** -np.arange(7)).ravel()


@dataclass
class MasterProblem(Subproblem):
    """A step in the setpoints and the integer variables together."""

    models: list[Neighbourhood]  # type: ignore[assignment]
    moves: Moves | None = None
    tried: list[Ints] = field(default_factory=list)  # settings of a single period, to be left out
    # By period: the bounds on dz, and which of its entries must be integers.
    boxes: list[tuple[Ints, ...]] = field(default_factory=list)
    enough_cost: float = 0.0
    enough_violation: float = 0.0
    deadline: float = np.inf

    @property
    def dives(self) -> bool:
        """Whether to use a diving heuristic, since over many periods the tree is too large."""
        return len(self.models) > 1 and sum(len(model.z) for model in self.models) > MOST_SEARCHED

    def new_program(self, weight: float, elastic: bool) -> Mixed:
        enough = ROW_SCALE * self.enough_violation if elastic else weight * self.enough_cost
        return Mixed(enough / 2, self.deadline, self.dives)

    def steps(
        self, radius: int, elastic: bool, shifts: list[Floats], tried: list[Ints]
    ) -> Iterator[Step]:
        """Integer steps of at most `radius` positions: a quick one, then a thorough one."""
        self.may_violate = elastic
        reach = [np.clip(model.reach, -radius, radius) for model in self.models]
        is_tap = [model.integers.small_steps for model in self.models]
        # The LP relaxation finds most of the active limits cheaply. Then banks and units are made
        # integer, and then the taps, near their relaxed values.
        for whole in (False,) if self.dives else (False, True):
            self.boxes = [(*own, whole & ~taps) for own, taps in zip(reach, is_tap, strict=True)]
            self.tried, step = [], self.solve(WHOLE_RANGE, elastic, shifts)
            for k, (rows, margins) in enumerate(zip(self.working, step.margins, strict=True)):
                from_worst = margins.max(initial=0) - margins[rows]
                distance = np.minimum(abs(margins[rows]), from_worst)
                self.working[k] = rows[np.argsort(distance)[:KEPT_ROWS]]
        self.boxes = []
        for model, d, (low, high), taps in zip(self.models, step.dx, reach, is_tap, strict=True):
            near = d[model.size :].round().astype(int)
            self.boxes.append(
                (np.maximum(near - taps, low), np.minimum(near + taps, high), taps | True)
            )
        yield self.solve(WHOLE_RANGE, elastic, shifts)
        if any(model.point.margins.max(initial=0) > LIMITS_MET for model in self.models):
            reach = [np.clip(own, -1, 1) for own in reach]  # thousands of rows may be in play
        self.boxes = [(*own, taps | True) for own, taps in zip(reach, is_tap, strict=True)]
        self.tried = tried
        yield self.solve(WHOLE_RANGE, elastic, shifts)

    def solve_directly(self, now: list[Floats], radius: float) -> None:
        """Integer variables always need the general solver."""

    def will_do(self, step: Step, rounds: int) -> bool:
        """Rows are cheap to add only to the relaxation, and a power flow checks the step anyway."""
        whole = any(box[2].any() for box in self.boxes)
        return rounds > 1 if whole else rounds > ELASTIC_ROUNDS

    def cost_change(self, k: int, dx: Floats) -> float:
        return self.models[k].gradient @ dx + self.models[k].curvature.of(dx)

    def add_controls(
        self, program: Any, columns: list[Ints], radius: float, weight: float
    ) -> list[dict[str, Ints]]:
        for model, own, (low, high, whole) in zip(self.models, columns, self.boxes, strict=True):
            x, z = own[: model.size], own[model.size :]
            program.bound(z, low, high, whole)
            add_capability(program, model.period, model.point.x, x, radius)
            _add_commitment(program, model, x, z)
            _add_curvature(
                program,
                model,
                own,
                np.append(
                    model.period.upper - model.period.lower,
                    abs(model.reach).max(axis=0).clip(max=8),
                ),
                weight,
            )
            if self.tried:
                _leave_out(program, z, low, high, np.array(self.tried) - model.z)
        if self.moves:
            positions = np.array(
                [
                    own[m.size :][: m.integers.switches]
                    for m, own in zip(self.models, columns, strict=True)
                ]
            )
            now = np.array([m.z[: m.integers.switches] for m in self.models])
            _add_moves(program, self.moves, positions, now, weight)
        return [{} for _ in self.models]


def _add_commitment(program: Mixed, model: Neighbourhood, x: Ints, z: Ints) -> None:
    """bound·on ≤ setpoint ≤ bound·on."""
    integers, controls = model.integers, model.integers.problem.controls
    units, on = integers.units, slice(integers.switches, None)
    for place, part in zip(
        model.period.place.reshape(2, -1)[:, units], ("kw", "kvar"), strict=True
    ):
        free = place >= 0
        for sign, key in ((1.0, "max"), (-1.0, "min")):
            bound = (getattr(controls, f"{key}_{part}") / controls.size_kva)[units][free]
            rows = program.add_rows(sign * (bound * model.z[on][free] - model.point.x[place[free]]))
            program.put(rows, x[place[free]], sign)
            program.put(rows, z[on][free], -sign * bound)


def _add_curvature(
    program: Mixed, model: Neighbourhood, columns: Ints, reach: Floats, weight: float
) -> None:
    """Each ½·weight·t², with t along one direction, from below by its tangents."""
    directions, weights = model.curvature.directions, model.curvature.weights
    along, heights = program.add_columns(0 * weights), program.add_columns(weight * weights)
    rows = program.add_rows(0 * weights, "equal")
    program.put(rows[:, None], columns, directions)
    program.put(rows, along, -1.0)
    touch = np.outer(abs(directions) @ reach, [0, *TANGENTS])
    rows = program.add_rows(touch.ravel() ** 2 / 2).reshape(touch.shape)
    program.put(rows, along[:, None], touch)
    program.put(rows, heights[:, None], -1.0)


def _leave_out(program: Mixed, z: Ints, low: Ints, high: Ints, tried: Ints) -> None:
    """Exclude the settings already tried, by no-good cuts on one binary for each value."""
    counts = high - low + 1
    variable, place = spans(counts)
    flags = program.add_columns(np.zeros(len(variable)))
    program.bound(flags, 0.0, 1.0)
    one, value = (
        program.add_rows(np.ones(len(z)), "equal"),
        program.add_rows(np.zeros(len(z)), "equal"),
    )
    program.put(one[variable], flags, 1.0)
    program.put(value[variable], flags, low[variable] + place)
    program.put(value, z, -1.0)
    tried = tried[((tried >= low) & (tried <= high)).all(axis=1)]
    rows = program.add_rows(np.full(len(tried), len(z) - 1.0))
    program.put(rows[:, None], flags[np.cumsum(counts) - counts + tried - low], 1.0)


def _add_moves(program: Mixed, moves: Moves, columns: Ints, now: Ints, weight: float) -> None:
    """`columns` and `now` are (period, control). Each move is at least the change, either way."""
    gaps = np.diff(now, axis=0, prepend=moves.start[None])
    size = program.add_columns(weight * np.tile(moves.price, len(now))).reshape(now.shape)
    for sign in (1.0, -1.0):
        rows = program.add_rows(-sign * gaps.ravel()).reshape(now.shape)
        program.put(rows, columns, sign)
        program.put(rows[1:], columns[:-1], -sign)
        program.put(rows, size, -1.0)
    limited = np.isfinite(moves.most)
    program.put(program.add_rows(moves.most[limited]), size[:, limited], 1.0)
