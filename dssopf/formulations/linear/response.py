"""A linear network, solved once for all its voltages as an affine function of the decisions.

The solver then never sees Kirchhoff's laws, whose coefficients span 13 orders of magnitude on a
feeder with switches and unearthed windings. It sees only the limits that are active or violated.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dssopf.formulations.linear.decisions import Decisions
from dssopf.network.arrays import Bools, Complexes, Floats, Sparse, sum_by
from dssopf.network.grid import Grid
from dssopf.network.load_models import LoadModels
from dssopf.powerflow.equations import TINY_VOLTS, Equations, singular
from dssopf.problem.limits import LimitSet

# The share of its rated admittance that a load keeps at "no load", to place its star point.
TRACE_OF_LOAD = 1e-9


def without_banks(grid: Grid) -> Grid:
    return grid.switched({}, {name: bank.first_steps(0) for name, bank in grid.capacitors.items()})


def flat_volts(grid: Grid) -> Complexes:
    """The flat start: the source's voltage carried through every ratio and phase shift."""
    load_models = grid.device_phases.load_models
    trace_va = TRACE_OF_LOAD * load_models.power_va(np.ones(len(load_models)))
    unloaded = Equations(
        without_banks(grid).with_load_models(LoadModels.of_zp(0 * trace_va, trace_va))
    )
    return unloaded.nominal_lu.solve(unloaded.source_amps)


@dataclass(frozen=True)
class Expansion:
    """Where the network is linearised, and how.

    A device phase at voltage u₀ + du injects s = va + siemens·d|u|², as the current conj(s/u₀), to
    which Newton's method adds −conj(va·du/u₀²).
    """

    grid: Grid  # at the dispatch of z
    z: Floats
    volts: Complexes
    va: Complexes
    siemens: Complexes
    newton: bool
    mirrored_siemens: Sparse | None = None  # the nodes also draw this times conj(dV)


class Response:
    """x(z) = [V; z − z₀], of which every phasor is a sparse linear function."""

    def __init__(self, decisions: Decisions, at: Expansion) -> None:
        self.decisions, self.at, self.grid = decisions, at, at.grid
        grid, device_phases, nodes = at.grid, at.grid.device_phases, len(at.grid.nodes)
        winding_volts, switched_amps = decisions.port_slopes(grid, at.volts)
        self.port_volts = self.padded(grid.incidence)
        self.port_amps = sp.hstack([grid.port_admittance, switched_amps], format="csr")
        self._winding_volts = sp.hstack([grid.incidence, winding_volts], format="csr")
        self._own_amps = grid.elements.amps(np.zeros(nodes))

        self._u = u = device_phases.sense @ at.volts + TINY_VOLTS
        spread = device_phases.incidence.T
        mirrored = np.conj((at.siemens * abs(u) ** 2 - at.newton * at.va) / u**2)
        direct = grid.admittance - spread @ sp.diags_array(at.siemens.conj()) @ device_phases.sense
        mirrored = -spread @ sp.diags_array(mirrored) @ device_phases.sense.conj()
        if at.mirrored_siemens is not None:
            mirrored = mirrored + at.mirrored_siemens
        mismatch = grid.injection_amps + spread @ np.conj(at.va / u) - grid.admittance @ at.volts
        driven = spread @ (sp.diags_array(1 / u) @ self._phase_va_slope).conj()
        driven -= sp.diags_array(1.0 * grid.nodes.solved) @ grid.incidence.T @ switched_amps
        self._lu = _factorised(grid, direct, mirrored)
        amps = sp.hstack([driven, sp.csr_array(mismatch[:, None])])
        solved = _complex(self._lu.solve(sp.vstack([amps.real, amps.imag]).toarray(order="F")))
        self.slope = np.vstack([solved[:, :-1], np.eye(decisions.count)])
        self._origin = np.append(at.volts + solved[:, -1], np.zeros(decisions.count))

    @cached_property
    def _phase_va_slope(self) -> Sparse:
        device, devices = self.decisions.controls.device, self.grid.devices
        share = 1e3 / devices.phases[device], (device, np.arange(len(device)))
        by_device = sp.csr_array(share, shape=(len(devices), len(device)))
        return by_device[self.grid.device_phases.device] @ self.decisions.kva_slope

    def adjoint(self, gradients: Complexes) -> Complexes:
        """Solve the transposed equations, for a gradient in V in each row."""
        return _complex(self._lu.solve(np.hstack([gradients.real, gradients.imag]).T, "T")).T

    def in_volts(self) -> "Response":
        """A copy that takes its slopes in the real, then the imaginary, parts of V, not in z."""
        other, unit = copy.copy(self), sp.eye_array(len(self.slope), len(self.grid.nodes))
        other.slope = sp.hstack([unit, 1j * unit], format="csr")
        return other

    def padded(self, rows: Sparse) -> Sparse:
        """Rows over the nodes, as rows over x."""
        return sp.hstack([rows, sp.csr_array((rows.shape[0], self.decisions.count))], format="csr")

    def band_rows(self, limit_set: LimitSet) -> Sparse:
        """The rows over x that give the phasors which a band limits."""
        if limit_set.ports is None:
            return self.padded(limit_set.rows)
        return sp.diags_array(1 / limit_set.scale) @ self.port_amps[limit_set.ports]

    def x(self, z: Floats) -> Complexes:
        return self._origin + self.slope @ (z - self.at.z)

    def volts(self, x: Complexes) -> Complexes:
        return x[: len(self.grid.nodes)]

    def amps(self, x: Complexes) -> Complexes:
        return self.port_amps @ x + self._own_amps

    def device_kva(self, x: Complexes) -> Complexes:
        device_phases, u = self.grid.device_phases, self._u
        rise = 2 * (u.conj() * (device_phases.sense @ self.volts(x) - u)).real
        va = self.at.va + self.at.siemens * rise + self._phase_va_slope @ x[len(self.grid.nodes) :]
        return sum_by(device_phases.device, va / 1e3, len(self.grid.devices))

    def load_model_slope(self, sums: Sparse) -> Complexes:
        """The slope in z of sums of the device phases' voltage-dependent power."""
        pull = sp.diags_array(2 * self._u.conj()) @ self.grid.device_phases.sense
        used = np.unique(sums.indices)
        rise = (self.padded(sp.csr_array(pull)[used]) @ self.slope).real
        return sums[:, used] @ (self.at.siemens[used, None] * rise)

    def kva(self, ports: Bools, volts: Complexes, amps: Complexes) -> tuple[complex, Complexes]:
        """Σ volts·conj(amps) over some ports, and its slope in z as both factors follow x."""
        volts, amps = volts * ports, amps * ports
        slope = (amps.conj() @ self.port_volts) @ self.slope + self.amps_slope(volts)
        return volts @ amps.conj() / 1e3, slope / 1e3

    def amps_slope(self, volts: Complexes) -> Complexes:
        """The slope in z of Σ volts·conj(amps) over the ports, at fixed volts."""
        return np.conj((volts.conj() @ self.port_amps) @ self.slope)

    @cached_property
    def _series_siemens(self) -> Sparse:
        elements = self.grid.elements
        return sp.diags_array(1.0 * elements.series_ports) @ elements.blocks

    def losses_kw(self, x: Complexes) -> tuple[float, Floats]:
        """Σ Re(v·conj(Y·v)) over the series elements, with v behind the taps; and its gradient."""
        elements, v = self.grid.elements, self._winding_volts @ x
        amps = self._series_siemens @ v + elements.fixed_amps * elements.series_ports
        pull = (amps.conj() + v.conj() @ self._series_siemens) @ self._winding_volts
        return float((v @ amps.conj()).real) / 1e3, (pull @ self.slope).real / 1e3

    @cached_property
    def loss_curvature_kw(self) -> Floats:
        """H, such that a step d adds d·H·d to the tangent of the losses."""
        y, rows = self._series_siemens, self._winding_volts
        return self.curvature(rows.conj().T @ ((y + y.conj().T) / 2e3) @ rows)

    def curvature(self, hermitian: Sparse) -> Floats:
        """The same for any xᴴ·hermitian·x."""
        acted = hermitian @ self.slope
        left, right = (np.vstack([each.real, each.imag]) for each in (self.slope, acted))
        return left.T @ right


def _factorised(grid: Grid, direct: Sparse, mirrored: Sparse) -> Any:
    """The LU of direct·V + mirrored·conj(V), over the real and then the imaginary parts."""
    both, between = direct + mirrored, direct - mirrored
    real = sp.block_array([[both.real, -between.imag], [both.imag, between.real]], format="csc")
    real.eliminate_zeros()
    try:
        return splu(real, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, relax=1, panel_size=1)
    except RuntimeError:
        raise singular(real, grid, np.tile(np.arange(len(grid.nodes)), 2)) from None


def _complex(stacked: Floats) -> Complexes:
    real, imaginary = np.split(stacked, 2)
    return real + 1j * imaginary
