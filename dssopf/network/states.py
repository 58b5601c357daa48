"""Electrical states over the steps of a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssopf.network.arrays import Complexes, Floats, Frozen
from dssopf.network.dispatch import State


@dataclass(frozen=True, eq=False)
class States(Frozen):
    """The fields of `State`, each with the step as its first index."""

    volts: Complexes
    amps: Complexes
    device_kva: Complexes
    losses_kw: Floats
    source_kva: Complexes

    @classmethod
    def of(cls, steps: Sequence[State]) -> "States":
        return cls(
            stacked([state.volts for state in steps]),
            stacked([state.amps for state in steps]),
            stacked([state.device_kva for state in steps]),
            np.array([state.losses_kw for state in steps]),
            np.array([state.source_kva for state in steps]),
        )

    def __getitem__(self, step: int) -> State:
        """One step's state, which shares these arrays."""
        losses_kw, source_kva = float(self.losses_kw[step]), complex(self.source_kva[step])
        return State(
            self.volts[step], self.amps[step], self.device_kva[step], losses_kw, source_kva
        )


def stacked(rows: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The steps' arrays as the rows of one. An array that all steps share is not copied."""
    if all(row is rows[0] for row in rows):
        return np.broadcast_to(rows[0], (len(rows), len(rows[0])))
    return np.stack(rows)
