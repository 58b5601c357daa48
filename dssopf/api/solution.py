"""A formulation's answer, before OpenDSS has judged it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dssopf.api.network import Network
from dssopf.formulations.base import Binding, Bound, SolverResult
from dssopf.lazy import pd
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.opendss.replay import Replay
from dssopf.opendss.writeback import write_dispatch
from dssopf.problem.problem import Problem
from dssopf.report.wording import NOTHING_TO_CONTROL
from dssopf.validation import setpoints, tables

MEANINGS = {
    "infeasible": "no dispatch that meets the limits was found; this one violates them least",
    "inexact": "the relaxation's answer is not a power flow",
    "stalled": "within the model's limits, but not shown to be optimal",
    "iteration_limit": "stopped at the iteration limit",
    "time_limit": "stopped at the time limit",
    "gap_limit": "stopped at the allowed gap",
}


def in_words(problem: Problem, answer: SolverResult) -> SolverResult:
    """A solver's code is for its last programme alone: "Solved" can end an infeasible study."""
    controls = problem.controls
    if answer.status == "infeasible" and controls.is_fixed.all() and not controls.discrete:
        return replace(answer, message=NOTHING_TO_CONTROL)
    if answer.status == "optimal" or not re.fullmatch(r"\w+: \w+", answer.message):
        return answer
    details = {**answer.details, "last_solve": answer.message}
    return replace(answer, message=MEANINGS[answer.status], details=details)


def voltage_table(grid: Grid, state: State) -> pd.DataFrame:
    nodes, order = grid.nodes, tables.node_order(grid)
    volts = state.volts[order]
    columns = {
        "bus": grid.buses.name[nodes.bus[order]],
        "node": nodes.number[order],
        "volts": abs(volts),
    }
    return pd.DataFrame(
        columns | {"pu": abs(volts) / nodes.base_volts[order], "deg": np.angle(volts, deg=True)}
    )


def current_table(grid: Grid, state: State) -> pd.DataFrame:
    elements, ports = grid.elements, tables.branch_ports(grid)
    terminal, conductor = (place[ports] + 1 for place in elements.place)
    columns = {
        "element": elements.name[elements.owner[ports]],
        "terminal": terminal,
        "conductor": conductor,
    }
    return pd.DataFrame(
        columns | {"amps": abs(state.amps[ports]), "deg": np.angle(state.amps[ports], deg=True)}
    )


def dispatch_table(problem: Problem, answer: SolverResult) -> pd.DataFrame:
    as_asked = Replay(answer.state, answer.dispatch.settings)
    columns = setpoints.dispatch_columns(problem, answer.dispatch, as_asked, answer.state)
    return pd.DataFrame({key: columns[key] for key in setpoints.asked_columns(answer.dispatch)})


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A dispatch and the formulation's own prediction. `dssopf.validate` tests it."""

    network: Network
    _problem: Problem
    _answer: SolverResult
    _seconds: Mapping[str, float]
    _bound: Bound | None = None
    _repair: tuple[Mapping[str, Any], ...] = field(default=())

    @property
    def formulation(self) -> str:
        return self._problem.study.formulation

    @property
    def status(self) -> str:
        """optimal, infeasible, inexact, stalled, iteration_limit, time_limit or gap_limit."""
        return self._answer.status

    @property
    def message(self) -> str:
        return self._answer.message

    @property
    def objective(self) -> float:
        """The model's value, in the objective's unit."""
        return self._answer.objective

    @property
    def lower_bound(self) -> float | None:
        """With `certify`, a value that no dispatch within the limits can go under."""
        return self._bound.value if self._bound else None

    @property
    def details(self) -> dict[str, Any]:
        """The formulation's own figures, such as iterations or eigenvalue ratios."""
        return dict(self._answer.details)

    @property
    def dispatch(self) -> pd.DataFrame:
        return dispatch_table(self._problem, self._answer)

    @property
    def voltages(self) -> pd.DataFrame:
        """The predicted voltage to ground of each node."""
        return voltage_table(self._problem.grid, self._answer.state)

    @property
    def currents(self) -> pd.DataFrame:
        return current_table(self._problem.grid, self._answer.state)

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that hold the optimum back, and what easing each by one unit would gain."""
        return pd.DataFrame(list(self._answer.binding), columns=list(Binding._fields))

    def apply(self, dss: Any) -> None:
        """Write the dispatch into the circuit that an OpenDSSDirect.py engine holds."""
        from dssopf.opendss.in_memory import apply

        feeder = self.network._feeder
        apply(dss, feeder, write_dispatch(feeder, self._answer.dispatch).text)

    def __repr__(self) -> str:
        objective = self._problem.objective
        value = f"{objective.name} {self.objective:.7g} {objective.unit}"
        what = f"Solution of {self.network.name} by {self.formulation}"
        return f"<{what}: {self.status}, {value} by the model>"

    def _repr_html_(self) -> str:
        from dssopf.report.notebook import titled_table

        return titled_table(repr(self)[1:-1], self.dispatch.dropna(axis=1, how="all"))
