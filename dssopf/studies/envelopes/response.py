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
DENSE_LEGS = 300  # up to here, the iteration runs on a dense matrix between the legs alone
BLOCK = 64


@dataclass(frozen=True)
class Solved:
    """Power flows, one in each column."""

    x: Floats  # as in `Deviations`
    leg_volts: Floats
    changes: Floats  # each customer's kW, then each voltage-controlled generator's kvar

    def take(self, columns: Ints) -> "Solved":
        return Solved(self.x[:, columns], self.leg_volts[:, columns], self.changes[:, columns])


class Response:
    """How the feeder answers changes in its customers' net injection, in kW.

    Generators that hold their voltage (model 3) go on doing so, within their kvar limits.
    """

    def __init__(self, flow: Flow, customers: Ints) -> None:
        grid = flow.equations.grid
        devices, legs = grid.devices, grid.legs
        self.deviations, self.count = Deviations(flow), len(customers)
        units = np.flatnonzero(np.isfinite(devices.target_volts) & devices.active)
        kva = np.repeat([1, 1j], [len(customers), len(units)])
        self._leg_va = Setpoints(grid, np.append(customers, units), kva).leg_va
        self._dense = None
        if len(legs) <= DENSE_LEGS:
            self._dense = self._leg_response(np.eye(2 * len(legs)))

        self._mean = (legs.device == units[:, None]) / devices.phases[units, None]
        self._target_volts = devices.target_volts[units, None]
        kvar = flow.state.device_kva[units].imag
        self._kvar_range = devices.min_kvar[units] - kvar, devices.max_kvar[units] - kvar
        # How each such generator's voltage moves with every kW and kvar, in the base state
        u = unstacked(self.deviations.leg_volts)
        along = self.deviations.sense.T @ stacked(self._mean.T * np.exp(1j * np.angle(u)))
        self._held_slopes = self._base_slopes(along).T if len(units) else np.zeros((0, len(kva)))

    def _leg_response(self, amps: Floats) -> Floats:
        if self._dense is not None:
            return self._dense @ amps
        return self.deviations.sense @ self.deviations.solve(self.deviations.spread @ amps)

    def _at_legs(self, gradients: Floats) -> Floats:
        """A function's gradient in the legs' currents, from that in x."""
        return self.deviations.spread.T @ self.deviations.solve_transposed(gradients)

    def _per_change(self, at_legs: Complexes, u: Complexes) -> Floats:
        return (self._leg_va.T @ (at_legs / u)).real

    def _base_slopes(self, gradients: Floats) -> Floats:
        u = unstacked(self.deviations.leg_volts) + 1e-30
        return self._per_change(unstacked(self._at_legs(gradients)), u)

    def linear(self, rows: Sparse) -> Complexes:
        """The change in rows·V (rows) for each customer's kW (columns), in the base state."""
        deviations, real_rows = self.deviations, self.deviations.rows(rows)
        u = unstacked(deviations.leg_volts) + 1e-30
        found = np.empty((rows.shape[0], self.count), np.complex64)
        for first in range(0, self.count, BLOCK):
            block = np.arange(first, min(first + BLOCK, self.count))
            changes = np.zeros((self._leg_va.shape[1], len(block)))
            changes[block, block - first] = 1
            if len(self._mean):
                own, others = self._held_slopes[:, self.count :], self._held_slopes[:, block]
                changes[self.count :] = -np.linalg.lstsq(own, others)[0]
            amps = stacked(np.conj(self._leg_va @ changes / u))
            found[:, block] = unstacked(real_rows @ deviations.solve(deviations.spread @ amps))
        return found

    def solve(self, change_kw: Floats) -> Solved:
        """The power flow for each column of changes from the base state, by the chord method."""
        deviations = self.deviations
        changes = np.vstack([change_kw, np.zeros((len(self._mean), change_kw.shape[1]))])
        inverse_base = np.tile(1 / deviations.legs.base_volts, 2)[:, None]
        leg_change, va = np.zeros((len(inverse_base), changes.shape[1])), self._leg_va @ changes
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                u = unstacked(deviations.leg_volts + leg_change) + 1e-30
                amps = deviations.remainder(leg_change) + stacked(np.conj(va / u))
                last, leg_change = leg_change, self._leg_response(amps)
                error_pu = (abs(leg_change - last) * inverse_base).max()
                leg_volts = deviations.leg_volts + leg_change
                if len(self._mean):
                    error_pu = max(error_pu, self._regulate(changes[self.count :], leg_volts))
                    va = self._leg_va @ changes
                if error_pu < ACCURACY_PU:
                    return Solved(deviations.solve(deviations.spread @ amps), leg_volts, changes)
                if not error_pu < 10:
                    break
        raise SolverError("no_convergence", "dssopf's power flow does not converge")

    def _regulate(self, kvar: Floats, leg_volts: Floats) -> float:
        """Move the generators' kvar towards their set voltages. Gives the largest move, in pu."""
        error = self._target_volts - self._mean @ abs(unstacked(leg_volts))
        slopes, largest_pu = self._held_slopes[:, self.count :], 0.0
        for i, (low, high) in enumerate(zip(*self._kvar_range, strict=True)):
            move = np.clip(kvar[i] + 0.7 * error[i] / slopes[i, i], low, high) - kvar[i]
            kvar[i] += move
            error -= np.outer(slopes[:, i], move)
            largest_pu = max(largest_pu, abs(move * slopes[i, i] / self._target_volts[i]).max())
        return largest_pu

    def slopes(self, solved: Solved, gradients: Floats) -> Floats:
        """For one function of x in each column: its slope in each customer's kW, by the adjoint."""
        deviations, va = self.deviations, self._leg_va @ solved.changes
        direct, mirrored = (
            now - base
            for now, base in zip(
                deviations.slopes(solved.leg_volts, va), deviations.base_slopes, strict=True
            )
        )
        at_legs = first = unstacked(self._at_legs(gradients))
        for _ in range(MOST_STEPS):
            passed = stacked(direct.conj() * at_legs + mirrored * at_legs.conj())
            if self._dense is None:
                passed = self._at_legs(deviations.sense.T @ passed)
            else:
                passed = self._dense.T @ passed
            last, at_legs = at_legs, first + unstacked(passed)
            if (abs(at_legs - last).max(axis=0) <= SLOPE_ACCURACY * abs(at_legs).max(axis=0)).all():
                break
        slopes = self._per_change(at_legs, unstacked(solved.leg_volts) + 1e-30)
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
