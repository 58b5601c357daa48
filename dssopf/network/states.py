"""Electrical states over the steps of a horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dssopf.network.arrays import Complexes, Floats, Frozen, with_ground_column
from dssopf.network.dispatch import State
from dssopf.network.elements import Elements
from dssopf.network.grid import Grid

BLOCK_ENTRIES = 20_000  # steps times nodes: the temporary arrays of a block fit in the cache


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

    @classmethod
    def joined(cls, runs: Sequence["States"]) -> "States":
        if len(runs) == 1:
            return runs[0]
        return cls(*(np.concatenate([getattr(run, f.name) for run in runs]) for f in fields(cls)))

    @classmethod
    def at(cls, grid: Grid, volts: Complexes, phase_amps: Complexes) -> "States":
        """`Grid.state` for a row of voltages, and of the device phases' currents, at each step."""
        elements, phases = grid.elements, grid.device_phases
        port_volts = with_ground_column(volts)[:, elements.node]
        amps = (elements.blocks @ (port_volts - elements.emf_volts).T).T + elements.fixed_amps
        kva = port_volts * amps.conj() / 1e3
        device_kva = np.zeros((len(volts), len(grid.devices)), complex)
        np.add.at(device_kva.T, phases.device, (phases.incidence @ volts.T) * phase_amps.T.conj())
        return cls(
            volts,
            np.ascontiguousarray(amps),
            device_kva / 1e3,
            kva.real[:, elements.series_ports].sum(axis=1),
            -kva[:, elements.source_ports].sum(axis=1),
        )

    def block(self, steps: slice) -> "States":
        return States(*(getattr(self, field.name)[steps] for field in fields(self)))

    def __getitem__(self, step: int) -> State:
        """One step's state, which shares these arrays."""
        losses_kw, source_kva = float(self.losses_kw[step]), complex(self.source_kva[step])
        return State(
            self.volts[step], self.amps[step], self.device_kva[step], losses_kw, source_kva
        )


class _StateWithoutCurrents(State):
    """A state whose currents are worked out from its voltages whenever they are asked for."""

    elements: Elements

    def __getattr__(self, name: str) -> Complexes:
        if name == "amps":
            return self.elements.amps(self.volts)
        raise AttributeError(name)


def without_currents(elements: Elements, state: State) -> State:
    """The state in a third of the memory, if its currents are those of its voltages.

    Its arrays are copies, since a view would keep those of other steps in memory.
    """
    lean = _StateWithoutCurrents(
        state.volts.copy(), state.amps, state.device_kva.copy(), state.losses_kw, state.source_kva
    )
    del vars(lean)["amps"]
    vars(lean)["elements"] = elements
    return lean


def step_blocks(steps: int, nodes: int) -> list[slice]:
    """The steps in consecutive blocks that are small enough to work on at once."""
    size = max(BLOCK_ENTRIES // nodes, 1)
    return [slice(first, first + size) for first in range(0, steps, size)]


def stacked(rows: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The steps' arrays as the rows of one. An array that all steps share is not copied."""
    if all(row is rows[0] for row in rows):
        return np.broadcast_to(rows[0], (len(rows), len(rows[0])))
    return np.stack(rows)
