"""The exact power flow, and its slopes, for many combinations of the customers' powers."""

from dataclasses import dataclass

import numpy as np

from dssopf.errors import SolverError
from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.powerflow.deviations import Deviations, stacked, unstacked
from dssopf.powerflow.sensitivity import Setpoints
from dssopf.powerflow.solver import Flow

ACCURACY_PU = 1e-9
SLOPE_ACCURACY = 1e-5
MOST_STEPS = 200
DENSE_DEVICE_PHASES = (
    300  # up to here, the iteration runs on a dense matrix between the device phases alone
)
BLOCK = 64


@dataclass(frozen=True)
class Solved:
    """Power flows, one in each column."""

    x: Floats  # as in `Deviations`
    phase_volts: Floats
    changes: Floats  # each customer's kW, then each voltage-controlled generator's kvar

    def take(self, columns: Ints) -> "Solved":
        return Solved(self.x[:, columns], self.phase_volts[:, columns], self.changes[:, columns])


class Response:
    """How the feeder answers changes in its customers' net injection, in kW.

    Generators that hold their voltage (model 3) go on doing so, within their kvar limits.
    """

    def __init__(self, flow: Flow, customers: Ints) -> None:
        grid = flow.equations.grid
        devices, device_phases = grid.devices, grid.device_phases
        self.deviations, self.count = Deviations(flow), len(customers)
        units = np.flatnonzero(np.isfinite(devices.target_volts) & devices.active)
        kva = np.repeat([1, 1j], [len(customers), len(units)])
        self._phase_va = Setpoints(grid, np.append(customers, units), kva).phase_va
        self._dense = None
        if len(device_phases) <= DENSE_DEVICE_PHASES:
            self._dense = self._phase_response(np.eye(2 * len(device_phases)))

        self._mean = (device_phases.device == units[:, None]) / devices.phases[units, None]
        self._target_volts = devices.target_volts[units, None]
        kvar = flow.state.device_kva[units].imag
        self._kvar_range = devices.min_kvar[units] - kvar, devices.max_kvar[units] - kvar
        # How each such generator's voltage moves with every kW and kvar, in the base state
        u = unstacked(self.deviations.phase_volts)
        along = self.deviations.sense.T @ stacked(self._mean.T * np.exp(1j * np.angle(u)))
        self._held_slopes = self._base_slopes(along).T if len(units) else np.zeros((0, len(kva)))

    def _phase_response(self, amps: Floats) -> Floats:
        if self._dense is not None:
            return self._dense @ amps
        return self.deviations.sense @ self.deviations.solve(self.deviations.spread @ amps)

    def _at_device_phases(self, gradients: Floats) -> Floats:
        """A function's gradient in the device phases' currents, from that in x."""
        return self.deviations.spread.T @ self.deviations.solve_transposed(gradients)

    def _per_change(self, at_device_phases: Complexes, u: Complexes) -> Floats:
        return (self._phase_va.T @ (at_device_phases / u)).real

    def _base_slopes(self, gradients: Floats) -> Floats:
        u = unstacked(self.deviations.phase_volts) + 1e-30
        return self._per_change(unstacked(self._at_device_phases(gradients)), u)

    def linear(self, rows: Sparse) -> Complexes:
        """The change in rows·V (rows) for each customer's kW (columns), in the base state."""
        deviations, real_rows = self.deviations, self.deviations.rows(rows)
        u = unstacked(deviations.phase_volts) + 1e-30
        found = np.empty((rows.shape[0], self.count), np.complex64)
        for first in range(0, self.count, BLOCK):
            block = np.arange(first, min(first + BLOCK, self.count))
            changes = np.zeros((self._phase_va.shape[1], len(block)))
            changes[block, block - first] = 1
            if len(self._mean):
                own, others = self._held_slopes[:, self.count :], self._held_slopes[:, block]
                changes[self.count :] = -np.linalg.lstsq(own, others)[0]
            amps = stacked(np.conj(self._phase_va @ changes / u))
            found[:, block] = unstacked(real_rows @ deviations.solve(deviations.spread @ amps))
        return found

    def solve(self, change_kw: Floats) -> Solved:
        """The power flow for each column of changes from the base state, by the chord method."""
        deviations = self.deviations
        changes = np.vstack([change_kw, np.zeros((len(self._mean), change_kw.shape[1]))])
        inverse_base = np.tile(1 / deviations.device_phases.base_volts, 2)[:, None]
        phase_change, va = np.zeros((len(inverse_base), changes.shape[1])), self._phase_va @ changes
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                u = unstacked(deviations.phase_volts + phase_change) + 1e-30
                amps = deviations.remainder(phase_change) + stacked(np.conj(va / u))
                last, phase_change = phase_change, self._phase_response(amps)
                error_pu = (abs(phase_change - last) * inverse_base).max()
                phase_volts = deviations.phase_volts + phase_change
                if len(self._mean):
                    error_pu = max(error_pu, self._regulate(changes[self.count :], phase_volts))
                    va = self._phase_va @ changes
                if error_pu < ACCURACY_PU:
                    return Solved(deviations.solve(deviations.spread @ amps), phase_volts, changes)
                if not error_pu < 10:
                    break
        raise SolverError("no_convergence", "dssopf's power flow does not converge")

    def _regulate(self, kvar: Floats, phase_volts: Floats) -> float:
        """Move the generators' kvar towards their set voltages. Gives the largest move, in pu."""
        error = self._target_volts - self._mean @ abs(unstacked(phase_volts))
        slopes, largest_pu = self._held_slopes[:, self.count :], 0.0
        for i, (low, high) in enumerate(zip(*self._kvar_range, strict=True)):
            move = np.clip(kvar[i] + 0.7 * error[i] / slopes[i, i], low, high) - kvar[i]
            kvar[i] += move
            error -= np.outer(slopes[:, i], move)
            largest_pu = max(largest_pu, abs(move * slopes[i, i] / self._target_volts[i]).max())
        return largest_pu

    def slopes(self, solved: Solved, gradients: Floats) -> Floats:
        """For one function of x in each column: its slope in each customer's kW, by the adjoint."""
        deviations, va = self.deviations, self._phase_va @ solved.changes
        direct, mirrored = (
            now - base
            for now, base in zip(
                deviations.slopes(solved.phase_volts, va), deviations.base_slopes, strict=True
            )
        )
        at_device_phases = first = unstacked(self._at_device_phases(gradients))
        for _ in range(MOST_STEPS):
            passed = stacked(direct.conj() * at_device_phases + mirrored * at_device_phases.conj())
            if self._dense is None:
                passed = self._at_device_phases(deviations.sense.T @ passed)
            else:
                passed = self._dense.T @ passed
            last, at_device_phases = at_device_phases, first + unstacked(passed)
            if (
                abs(at_device_phases - last).max(axis=0)
                <= SLOPE_ACCURACY * abs(at_device_phases).max(axis=0)
            ).all():
                break
        slopes = self._per_change(at_device_phases, unstacked(solved.phase_volts) + 1e-30)
        slopes, per_kvar = slopes[: self.count], slopes[self.count :]
        low, high = self._kvar_range
        for column, kvar in enumerate(solved.changes[self.count :].T if len(low) else ()):
            free = (low + 1e-9 < kvar) & (kvar < high - 1e-9)
            others, own = np.split(self._held_slopes[free], [self.count], axis=1)
            if free.any():
                slopes[:, column] -= (
                    per_kvar[free, column] @ np.linalg.lstsq(own[:, free], others)[0]
                )
        return slopes
