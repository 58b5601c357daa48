"""What is claimed about a feeder, by a formulation or by anybody else."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dssopf.network.arrays import Complexes, Floats
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD


@dataclass(frozen=True, eq=False)
class Prediction:
    """Magnitudes and angles, each NaN where nothing is predicted."""

    volts: Floats
    degrees: Floats
    amps: Floats
    losses_kw: float | None = None
    objective: float | None = None

    @classmethod
    def of(cls, state: State, objective: float | None) -> "Prediction":
        return cls(
            abs(state.volts),
            np.angle(state.volts, deg=True),
            abs(state.amps),
            state.losses_kw,
            objective,
        )

    @classmethod
    def blank(cls, grid: Grid) -> "Prediction":
        volts = np.full(len(grid.nodes), np.nan)
        return cls(volts, volts.copy(), np.full(len(grid.elements.node), np.nan))

    def compared_with(self, grid: Grid, volts: Complexes) -> tuple[Floats, Floats, Complexes]:
        """The predicted magnitudes and angles, and the given phasors, as they are compared.

        That is line to line where the voltage to ground floats, if angles were predicted there.
        """
        nodes = grid.nodes
        if not nodes.floating.any():
            return self.volts, self.degrees, volts
        across = nodes.compared_volts(self.volts * np.exp(1j * np.radians(self.degrees)))
        replaced = nodes.floating & (~np.isnan(across) | (nodes.role == DEAD))
        return (
            np.where(replaced, abs(across), self.volts),
            np.where(replaced, np.angle(across, deg=True), self.degrees),
            np.where(replaced, nodes.compared_volts(volts), volts),
        )

    def error_pu(self, grid: Grid, volts: Complexes) -> float:
        """The largest error in magnitude, or NaN with no prediction."""
        predicted, _, given = self.compared_with(grid, volts)
        return float(np.fmax.reduce(abs(predicted - abs(given)) / grid.nodes.base_volts))


@dataclass(frozen=True, eq=False)
class Claim:
    dispatch: Dispatch  # a kW or kvar of NaN is not asked for
    prediction: Prediction
    text: str = ""  # what is replayed
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    summary: Mapping[str, Any] = field(default_factory=dict)  # the claimant's entries
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()  # the claimant's files, which no output may replace
