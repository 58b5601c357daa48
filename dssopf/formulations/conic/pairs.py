"""The node pairs that devices connect across. Devices on the same pair share one current."""

from dataclasses import dataclass

import numpy as np

from dssopf.formulations.conic.blocks import gather, scaled
from dssopf.network.arrays import GROUND, Complexes, Floats, Ints, Sparse, with_ground
from dssopf.network.grid import Grid
from dssopf.powerflow.equations import factorise
from dssopf.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Pairs:
    """A pair injects its current at `start`, and takes it from `end`, which may be GROUND."""

    grid: Grid  # with every controlled device at zero power
    start: Ints
    end: Ints
    of_phase: Ints  # −1 for a device phase that is shorted or dead
    collect: Sparse  # sums over the device phases of each pair
    phase_share: Sparse  # of each row of the controls, by device phase
    incidence: Sparse  # V[start] − V[end]
    base_volts: Floats
    size_va: Floats  # a positive scale for the power

    def __len__(self) -> int:
        return len(self.start)

    @classmethod
    def of(cls, problem: Problem) -> "Pairs":
        controls = problem.controls
        grid = problem.grid.dispatched(problem.dispatch(np.zeros(len(controls))))
        device_phases, span = grid.device_phases, len(grid.nodes) + 1
        ends = np.array([device_phases.start, device_phases.end])
        ends[~with_ground(grid.nodes.solved, False)[ends]] = GROUND  # such a node stays at 0 V
        start, end = ends.max(axis=0), ends.min(axis=0)
        keys, found = np.unique((start * span + end + 1)[start != end], return_inverse=True)
        of_phase = np.full(len(device_phases), -1)
        of_phase[start != end] = found
        start, end = keys // span, keys % span - 1
        row = np.full(len(grid.devices), -1)
        row[controls.device] = np.arange(len(controls))
        share = gather(
            row[device_phases.device], len(controls), 1 / grid.devices.phases[device_phases.device]
        )
        collect = gather(of_phase, len(keys)).T.tocsr()
        size_va = collect @ (
            abs(device_phases.load_models.power_va(np.ones(len(device_phases))))
            + 1e3 * (share @ controls.size_kva)
        )
        return cls(
            grid,
            start,
            end,
            of_phase,
            collect,
            share,
            grid.nodes.differences(start, end, 1.0),
            grid.nodes.base_volts[start],
            np.maximum(size_va, max(1e-5 * size_va.sum(), 1.0)),
        )

    @property
    def bus(self) -> Ints:
        return self.grid.nodes.bus[self.start]

    def response(self, siemens: Floats) -> tuple[Complexes, Complexes]:
        """V = unloaded + impedance·(the pairs' currents), with a conductance across each pair."""
        across = self.incidence
        matrix = self.grid.admittance + across.T @ scaled(siemens, across)
        lu = factorise(matrix.tocsc(), grid=self.grid)
        return lu.solve(self.grid.injection_amps), lu.solve(across.T.toarray().astype(complex))

    @property
    def nodes(self) -> Ints:
        """Every node that a device touches."""
        return np.setdiff1d(np.append(self.start, self.end), [GROUND])

    @property
    def total_va(self) -> float:
        return max(float(self.size_va.sum()), 1e3)
