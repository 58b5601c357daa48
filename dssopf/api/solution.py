"""A formulation's answer, before OpenDSS has tested it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dssopf.api.network import Network
from dssopf.errors import UnsupportedError
from dssopf.formulations.base import Binding, SolverResult
from dssopf.lazy import pd
from dssopf.network.states import stacked
from dssopf.opendss.replay import Replay
from dssopf.problem.problem import Problem
from dssopf.solving.result import OpfResult
from dssopf.validation import per_phase, setpoints, tables
from dssopf.validation.violations import with_times


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A dispatch and the formulation's own prediction, from `solve`. `validate` tests it.

    Over a horizon, each table starts with the column `time_h`.

    Attributes
    ----------
    network : Network
        The feeder that was solved.
    """

    network: Network
    _record: OpfResult

    @property
    def _problem(self) -> Problem:
        return self._record.problems[0]

    @property
    def _answer(self) -> SolverResult:
        return self._record.overall

    @property
    def formulation(self) -> str:
        """The name of the formulation that was solved."""
        return self._problem.study.formulation

    @property
    def status(self) -> str:
        """optimal, infeasible, inexact, stalled, iteration_limit, time_limit or gap_limit."""
        return self._answer.status

    @property
    def message(self) -> str:
        """The solver's explanation of the status."""
        return self._answer.message

    @property
    def objective(self) -> float:
        """The model's value, in the objective's unit."""
        return self._answer.objective

    @property
    def lower_bound(self) -> float | None:
        """With `certify`, a value that no dispatch within the limits can go under."""
        return self._record.bound.value if self._record.bound else None

    @property
    def details(self) -> dict[str, Any]:
        """The formulation's own figures, such as iterations or eigenvalue ratios."""
        return dict(self._answer.details)

    @property
    def dispatch(self) -> pd.DataFrame:
        """The setting of each controlled element."""
        result = self._record
        steps = list(map(_settings, result.problems, result.steps))
        energy_kwh = {"model_kwh": result.stored_kwh}
        return pd.DataFrame(tables.joined_dispatch(result.horizon, steps, energy_kwh))

    @property
    def dispatch_phases(self) -> pd.DataFrame:
        """With `per_phase`, the setpoint of each phase. Otherwise it has no rows."""
        result = self._record
        dispatches, states = zip(*((s.dispatch, s.state) for s in result.steps), strict=True)
        columns = per_phase.phase_table(result.horizon, dispatches, states)
        return pd.DataFrame(
            {key: columns[key] for key in per_phase.ASKED_COLUMNS if key in columns}
        )

    @property
    def voltages(self) -> pd.DataFrame:
        """The predicted voltage to ground of each node."""
        volts = stacked([step.state.volts for step in self._record.steps])
        ends_h = self._record.horizon.ends_h
        return pd.DataFrame(tables.predicted_voltages(self._problem.grid, volts, ends_h))

    @property
    def currents(self) -> pd.DataFrame:
        """The predicted current in each conductor at each end of each branch."""
        amps = stacked([step.state.amps for step in self._record.steps])
        ends_h = self._record.horizon.ends_h
        return pd.DataFrame(tables.predicted_currents(self._problem.grid, amps, ends_h))

    @property
    def binding(self) -> pd.DataFrame:
        """The limits that hold the optimum back, and what easing each by one unit would gain."""
        ends_h = self._record.horizon.ends_h
        columns = Binding._fields if ends_h is None else ("time_h", *Binding._fields)
        return pd.DataFrame(with_times(self._record.binding, ends_h), columns=list(columns))

    @property
    def prices(self) -> pd.DataFrame:
        """The rise of the optimal objective for one more kW or kvar of load at each phase node.

        `per_kw` is the sum of `energy`, `losses`, `voltage` and `congestion`. Integer controls are
        held at their chosen positions. Raises UnsupportedError (`no_prices`), with the reason, if
        the solution has no prices.
        """
        return pd.DataFrame(self._record.prices())

    def apply(self, dss: Any) -> None:
        """Write the dispatch into a circuit in memory, and switch its controllers off.

        Parameters
        ----------
        dss
            The OpenDSSDirect.py or dss-python engine that holds the circuit.

        Raises
        ------
        InputError
            The circuit is not the one that was loaded. The engine is left unchanged.
        UnsupportedError
            The solution is of a horizon.
        """
        from dssopf.opendss.in_memory import apply

        horizon = self._record.horizon
        if horizon.clock:
            message = "apply takes one snapshot; for a horizon, run the validation's script"
            raise UnsupportedError("not_a_snapshot", message)
        apply(dss, horizon.feeder, horizon.write([self._answer.dispatch]).text)

    def __repr__(self) -> str:
        unit = self._record.horizon.objective_unit(self._problem)
        value = f"{self._problem.objective.name} {self.objective:.7g} {unit}"
        what = f"Solution of {self.network.name} by {self.formulation}"
        return f"<{what}: {self.status}, {value} by the model>"

    def _repr_html_(self) -> str:
        from dssopf.report.notebook import titled_table

        return titled_table(repr(self)[1:-1], self.dispatch.dropna(axis=1, how="all"))


def _settings(problem: Problem, answer: SolverResult) -> tables.Columns:
    as_asked = Replay(answer.state, answer.dispatch.settings)
    columns = setpoints.dispatch_columns(problem, answer.dispatch, as_asked, answer.state)
    return {
        key: columns[key]
        for key in (*setpoints.asked_columns(answer.dispatch), setpoints.PER_PHASE)
        if key in columns
    }
