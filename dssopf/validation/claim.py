"""What is claimed about a feeder at each step, by a formulation or by anybody else."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from dssopf.network.arrays import Complexes, Floats
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.load_models import LoadModels
from dssopf.network.nodes import DEAD
from dssopf.network.states import stacked
from dssopf.opendss.dispatch_script import ScriptedDispatch
from dssopf.problem.problem import Problem
from dssopf.validation.horizon import Horizon


@dataclass(frozen=True, eq=False)
class Prediction:
    """Magnitudes and angles, each NaN where nothing is predicted.

    In a claim the arrays are by step and then by node or port. One step's have no step index.
    """

    volts: Floats
    degrees: Floats
    amps: Floats

    @classmethod
    def of(cls, states: Sequence[State]) -> "Prediction":
        volts, degrees = np.empty((2, len(states), len(states[0].volts)))
        amps = np.empty((len(states), len(states[0].amps)))
        for k, state in enumerate(states):
            volts[k], degrees[k] = abs(state.volts), np.angle(state.volts, deg=True)
            amps[k] = abs(state.amps)
        return cls(volts, degrees, amps)

    @classmethod
    def of_steps(cls, steps: Sequence["Prediction"]) -> "Prediction":
        return cls(*map(stacked, zip(*((s.volts, s.degrees, s.amps) for s in steps), strict=True)))

    @classmethod
    def blank(cls, grid: Grid) -> "Prediction":
        volts = np.full(len(grid.nodes), np.nan)
        return cls(volts, volts.copy(), np.full(len(grid.elements.node), np.nan))

    def __getitem__(self, step: int | slice) -> "Prediction":
        return Prediction(self.volts[step], self.degrees[step], self.amps[step])

    @property
    def phasors(self) -> Complexes:
        return self.volts * np.exp(1j * np.radians(self.degrees))

    def compared_with(self, grid: Grid, volts: Complexes) -> tuple[Floats, Floats, Complexes]:
        """The predicted magnitudes and angles, and the given phasors, as they are compared.

        That is line to line where the voltage to ground floats, if angles were predicted there.
        """
        nodes = grid.nodes
        if not nodes.floating.any():
            return self.volts, self.degrees, volts
        across = nodes.compared_volts(self.phasors)
        replaced = nodes.floating & (~np.isnan(across) | (nodes.role == DEAD))
        return (
            np.where(replaced, abs(across), self.volts),
            np.where(replaced, np.angle(across, deg=True), self.degrees),
            np.where(replaced, nodes.compared_volts(volts), volts),
        )

    def error_pu(self, grid: Grid, volts: Complexes) -> Any:
        """Each step's largest error in voltage magnitude, or NaN with no prediction."""
        predicted, _, given = self.compared_with(grid, volts)
        return np.fmax.reduce(abs(predicted - abs(given)) / grid.nodes.base_volts, axis=-1)


class Assumptions(NamedTuple):
    """What a formulation assumed at one step."""

    load_models: LoadModels | None  # if they are not the true ones
    follows_band: bool  # its loads change their model outside their voltage band, as in OpenDSS
    check_replay: Callable[[State], list[str]] | None  # warns of assumptions that did not hold


@dataclass(frozen=True, eq=False)
class SolverClaim:
    """What a formulation adds to a claim."""

    formulation: str
    kind: Literal["exact", "relaxation", "approximation"]
    status: str
    message: str
    details: Mapping[str, Any]
    binding: Sequence[tuple[int, dict[str, Any]]]  # each with its step
    assumptions: Sequence[Assumptions]  # by step
    repair: Sequence[Mapping[str, Any]]  # a record of each round
    prices: Callable[[], dict[str, Any]] | str  # builds their table, or says why there is none


class LowerBound(NamedTuple):
    """A proven lower bound on the objective, or the reason that there is none."""

    value: float | None
    assumptions: Sequence[str]
    reason: str
    floor: float  # the gap is relative to at least this


@dataclass(frozen=True, eq=False)
class Claim:
    """A dispatch for each step, the limits that it must keep, and what is predicted of it."""

    job: Literal["run", "flow", "validate"]
    horizon: Horizon
    problems: Sequence[Problem]
    dispatches: Sequence[Dispatch]  # a kW or kvar of NaN is not asked for
    prediction: Prediction
    seconds: Mapping[str, float]
    objective: float | None = None  # predicted, over the whole horizon
    losses_kw: float | None = None  # predicted, as the mean of the steps
    stored_kwh: Floats | None = None  # predicted, by step and storage unit
    scheduled_storage: Collection[str] = ()  # the units whose energy limits apply, moved or not
    move_cost: float = 0.0
    solver: SolverClaim | None = None
    bound: LowerBound | None = None
    script: ScriptedDispatch | None = None  # the user's own commands, to replay as they are
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    inputs: Sequence[Path] = ()  # the claimant's files, which no output may replace

    @property
    def grid(self) -> Grid:
        """The first step's. All steps have the same nodes and elements."""
        return self.problems[0].grid


def power_flow_claim(
    horizon: Horizon, dispatch: Dispatch, state: State, seconds: Mapping[str, float]
) -> Claim:
    """A power flow claims only to agree with OpenDSS."""
    prediction, losses_kw = Prediction.of([state]), state.losses_kw
    return Claim(
        "flow", horizon, horizon.problems(), [dispatch], prediction, seconds, losses_kw, losses_kw
    )
