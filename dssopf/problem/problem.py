"""One optimal power flow problem, ready for any formulation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import Control
from dssopf.errors import listing
from dssopf.network.arrays import Bools, Complexes, Floats, Frozen, Sparse
from dssopf.network.dispatch import Dispatch, Settings, State
from dssopf.network.grid import Grid
from dssopf.problem.controls import Controls, make_controls, unit_rules
from dssopf.problem.limits import Limits, current_rows, make_limits, sequence_rows
from dssopf.problem.objectives import ONE, Objective, make_objective
from dssopf.problem.study import BranchRule, Study, ruled


@dataclass(frozen=True, eq=False)
class Problem(Frozen):
    """Minimise the objective over the controls, on the grid, within the limits."""

    grid: Grid
    base: State  # before anything is dispatched
    study: Study
    controls: Controls
    limits: Limits
    objective: Objective
    notes: tuple[str, ...] = ()

    @property
    def controllers_act(self) -> bool:
        """Whether the feeder has controllers of its own, and the study lets them act."""
        return self.study.controllers == "active" and bool(self.grid.controllers)

    @cached_property
    def square_rows(self) -> dict[str, Sparse]:
        """For each quantity that the objective needs as |rows·V|², the rows."""
        rows = {"voltage_sq": self.limits.voltage.rows}
        if any(term.quantity == "negative_sq" for term in self.objective.terms):
            rows["negative_sq"] = sequence_rows(self.grid)[2]
        return rows

    def quantity(self, state: State, name: str) -> Floats:
        if name in self.square_rows:
            return abs(self.square_rows[name] @ state.volts) ** 2
        if name == "unserved_kw":
            assert self.grid.switching
            closed = None if state is self.base else self.grid.switching.closed
            return self.grid.switching.switchgear.unserved_kw(state.volts, closed) * ONE
        kva = state.device_kva[self.controls.device]
        return {
            "kw": kva.real,
            "kvar": kva.imag,
            "uncontrolled_kw": state.device_kva.real[self.objective.uncontrolled],
            "losses_kw": state.losses_kw * ONE,
            "source_kw": state.source_kva.real * ONE,
            "source_kvar": state.source_kva.imag * ONE,
        }[name]

    def value(self, state: State) -> float:
        """The objective in a predicted or a replayed state."""
        return float(self.objective.value(lambda name: self.quantity(state, name)))

    def dispatch(self, kva: Complexes) -> Dispatch:
        """These setpoints for the rows of the controls."""
        return Dispatch(self.controls.device, np.asarray(kva, complex))

    def fixed(self, settings: Settings, on: Bools | None = None) -> "Problem":
        """The problem that remains at these discrete settings, and with each row on or off."""
        grid, limits = self.grid.with_settings(settings), self.limits
        if grid is not self.grid:
            others = tuple(
                limit_set
                if limit_set.ports is None
                else replace(limit_set, rows=current_rows(grid, limit_set.ports, limit_set.scale))
                for limit_set in limits.others
            )
            limits = replace(limits, others=others)
        return replace(self, grid=grid, limits=limits, controls=self.controls.fixed(settings, on))


def make_problem(grid: Grid, base: State, study: Study, shared: Limits | None = None) -> Problem:
    """`base` is the base state: whatever is not a control keeps the power that it has there.

    `shared` holds the limits of another step of the same horizon, whose arrays are reused.
    """
    units = unit_rules(grid, study)
    branches = ruled(study.branches, BranchRule, grid.elements.name, "branches")
    switchable = branches["control"] != 0
    controlled = sorted(grid.controllers.switched_elements) if study.controllers == "active" else []
    switchable[[grid.elements.index[name] for name in controlled]] = False
    controls, notes = make_controls(grid, base, study, units, switchable)
    classes = tuple(f"{k}." for c in registry.of_kind(Control, controls.names) for k in c.classes)
    if left := listing(name for name in controlled if name.startswith(classes)):
        notes.append(f"these are not dispatched, since their own controllers move them: {left}")
    limits = make_limits(grid, base, study, branches["rating_amps"], shared)
    objective = make_objective(grid, base, study, controls, limits, units["cost_per_kwh"])
    if study.objective == "cost" and study.source_cost_per_kwh is None:
        notes.append("source_cost_per_kwh is not given, and is taken as 1")
    asked = {"neutral": study.max_neutral_pu, "unbalance": study.max_unbalance_pct}
    unused = [kind for kind, most in asked.items() if most and kind not in limits.by_kind]
    notes += [f"the feeder has no node that the {kind} limit applies to" for kind in unused]
    return Problem(grid, base, study, controls, limits, objective, tuple(notes))
