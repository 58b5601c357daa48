"""dssopf's own power flow."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.settings import problem_of
from dssopf.lazy import pd
from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss import engine
from dssopf.powerflow.sensitivity import Sensitivity, Setpoints
from dssopf.powerflow.solver import Flow, solve_flow
from dssopf.problem.study import Study
from dssopf.validation.claim import Claim, power_flow_claim
from dssopf.validation.external import read_dispatch
from dssopf.validation.tables import predicted_currents, predicted_voltages
from dssopf.wrapper import unwrap


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow:
    """A solved power flow. `dssopf.validate` sets it beside OpenDSS's."""

    network: Network
    _dispatch: Dispatch
    _flow: Flow
    _seconds: float

    @cached_property
    def _state(self) -> State:
        return self._flow.state

    @property
    def _record(self) -> Claim:
        seconds = {"load": unwrap(self.network).seconds, "solve": self._seconds}
        return power_flow_claim(feeder_of(self.network), self._dispatch, self._state, seconds)

    @property
    def voltages(self) -> pd.DataFrame:
        """The voltage to ground of each node."""
        return pd.DataFrame(predicted_voltages(feeder_of(self.network).grid, self._state.volts))

    @property
    def currents(self) -> pd.DataFrame:
        return pd.DataFrame(predicted_currents(feeder_of(self.network).grid, self._state.amps))

    @property
    def losses_kw(self) -> float:
        return self._state.losses_kw

    @property
    def import_kw(self) -> float:
        return self._state.source_kva.real

    def sensitivities(self) -> pd.DataFrame:
        """How each node's voltage magnitude, in pu, moves with each kW and kvar from each unit.

        Rows are (bus, node) and columns (element, "kw" or "kvar"). Taps, capacitors and the other
        units' setpoints stay as they are.
        """
        grid, volts = self._flow.equations.grid, self._flow.volts
        units = np.flatnonzero(grid.devices.is_unit & grid.devices.active)
        setpoints = Setpoints(grid, units.repeat(2), np.tile([1, 1j], len(units)))
        dv = Sensitivity(self._flow, setpoints).forward(np.eye(setpoints.count))
        along = (dv * np.exp(-1j * np.angle(volts))).real / grid.nodes.base_volts
        rows = pd.MultiIndex.from_arrays(
            [grid.buses.name[grid.nodes.bus], grid.nodes.number], names=["bus", "node"]
        )
        columns = pd.MultiIndex.from_product(
            [grid.devices.name[units], ["kw", "kvar"]], names=["element", "per"]
        )
        return pd.DataFrame(along.T, rows, columns).sort_index()

    def __repr__(self) -> str:
        return f"<PowerFlow of {self.network.name}: losses {self.losses_kw:.7g} kW>"


def power_flow(network: Any, dispatch: Any = None) -> PowerFlow:
    """Solve the power flow from no load, in the base state or under a table of setpoints."""
    network, started = as_network(network), time.perf_counter()
    engine.prepare(feeder_of(network).script)
    settings = Dispatch()
    if dispatch is not None:
        settings = read_dispatch(problem_of(network, Study(control=("p", "q"))), dispatch)
    flow = solve_flow(feeder_of(network).grid.dispatched(settings))
    return PowerFlow(network, settings, flow, time.perf_counter() - started)
