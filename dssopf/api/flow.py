"""dssopf's own power flow."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dssopf.api.network import Network, as_network, feeder_of
from dssopf.lazy import pd
from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss import engine
from dssopf.powerflow.sensitivity import Sensitivity, Setpoints
from dssopf.powerflow.settling import settle, under_dispatch
from dssopf.powerflow.solver import Flow, solve_flow
from dssopf.problem.study import make_study
from dssopf.validation.active import without_controlled
from dssopf.validation.claim import Claim, power_flow_claim
from dssopf.validation.external import read_dispatch
from dssopf.validation.horizon import Horizon, read_horizon
from dssopf.validation.tables import predicted_currents, predicted_voltages
from dssopf.wrapper import unwrap


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow:
    """A solved power flow, from `power_flow`. `validate` compares it with OpenDSS's.

    Attributes
    ----------
    network : Network
        The feeder that was solved.
    """

    network: Network
    _horizon: Horizon
    _dispatch: Dispatch
    _flow: Flow
    _seconds: float

    @cached_property
    def _state(self) -> State:
        return self._flow.state

    @property
    def _record(self) -> Claim:
        seconds = {"load": unwrap(self.network).seconds, "solve": self._seconds}
        return power_flow_claim(self._horizon, self._dispatch, self._state, seconds)

    @property
    def voltages(self) -> pd.DataFrame:
        """The voltage to ground of each node."""
        return pd.DataFrame(predicted_voltages(feeder_of(self.network).grid, self._state.volts))

    @property
    def currents(self) -> pd.DataFrame:
        """The current in each conductor at each end of each branch."""
        return pd.DataFrame(predicted_currents(feeder_of(self.network).grid, self._state.amps))

    @property
    def losses_kw(self) -> float:
        """The losses of the series elements, as OpenDSS's `Circuit.Losses`."""
        return self._state.losses_kw

    @property
    def import_kw(self) -> float:
        """The power that the voltage sources supply."""
        return self._state.source_kva.real

    def sensitivities(self) -> pd.DataFrame:
        """How each node's voltage magnitude, in pu, moves with each kW and kvar from each unit.

        Taps, capacitors and the other units' setpoints stay as they are.

        Returns
        -------
        pandas.DataFrame
            The rows are (bus, node), and the columns (element, "kw" or "kvar").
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


def power_flow(
    network: Any, dispatch: Any = None, *, controllers: Literal["fixed", "active"] = "fixed"
) -> PowerFlow:
    """Solve the power flow with dssopf's own equations.

    Parameters
    ----------
    network
        A `Network`, or anything that `load` takes.
    dispatch
        A table of setpoints, as `validate` takes it. By default, the base state.
    controllers
        With "active", the feeder's RegControls, CapControls and InvControls act until they rest.

    Returns
    -------
    PowerFlow
        The voltages, currents and losses.

    Raises
    ------
    InputError
        The dispatch names an unknown element, or a setpoint beyond a rating.
    SolverError
        The power flow does not converge, or the controllers never come to rest.

    Examples
    --------
    >>> flow = dssopf.power_flow("ieee13_pv")
    >>> round(flow.losses_kw, 1)
    49.8
    """
    network, started = as_network(network), time.perf_counter()
    feeder, no_limits = feeder_of(network), {"vmin": 0, "vmax": np.inf, "current_limits": "none"}
    study = make_study(no_limits, {"control": (), "controllers": controllers})
    engine.prepare(feeder.script)
    horizon, settings = read_horizon(feeder, study), Dispatch()
    if dispatch is not None:
        (problem,) = horizon.problems(lambda study: replace(study, control=("p", "q")))
        settings = read_dispatch(problem, dispatch)
    if horizon.controllers_active:
        flow = settle(under_dispatch(feeder.grid, without_controlled(feeder.grid, settings))).flow
    else:
        flow = solve_flow(feeder.grid.dispatched(settings))
    return PowerFlow(network, horizon, settings, flow, time.perf_counter() - started)
