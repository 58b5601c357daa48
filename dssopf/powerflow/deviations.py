"""Many power flows near a solved one, as columns on one factorisation of its Jacobian J.

With x = V − V₀, the equations of `powerflow.equations` are, exactly,

    J·x = (added currents) + Cᵀ·r(M·x),

where r is what the currents of the device phases do beyond first order. Iterating on this is
the chord method. All arrays are real: a complex vector is its real parts above its imaginary
parts, and each column is one power flow.
"""

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.network.load_models import BAND
from dssopf.powerflow.elimination import Elimination
from dssopf.powerflow.solver import Flow

TINY_SQUARED_VOLTS = (
    1e-60  # keeps a shorted device phase, whose power is zero, from dividing by zero
)


def stacked(values: Complexes) -> Floats:
    """The real parts above the imaginary parts."""
    return np.concatenate([values.real, values.imag])


def unstacked(values: Floats) -> Complexes:
    real, imaginary = np.split(values, 2)
    return real + 1j * imaginary


def real_form(matrix: Sparse) -> Sparse:
    """The matrix that acts on stacked vectors as this one does on complex vectors."""
    real, imaginary = matrix.real, matrix.imag
    form = sp.block_array([[real, -imaginary], [imaginary, real]], format="csr")
    form.eliminate_zeros()
    return form


class Deviations:
    """The network about one solved power flow. Rows of x are in the order of elimination."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.device_phases = flow, flow.equations.device_phases
        device_phases, load_models = self.device_phases, self.device_phases.load_models
        self.phase_volts = stacked(device_phases.sense @ flow.volts)[:, None]
        v_pu = abs(device_phases.sense @ flow.volts) / device_phases.base_volts
        self._added_va = flow.injection.added_va + np.zeros(len(device_phases), complex)
        self.pieces = load_models.piece(v_pu)
        self.jumping = np.flatnonzero((load_models.jumps & (load_models.edges_pu > 0)).any(axis=1))
        self._keep_pieces(self.pieces)
        self._amps = self.phase_amps(self.phase_volts)

        direct, mirrored = (slope[:, 0] for slope in self.slopes(self.phase_volts))
        # A trace of conductance holds a star point that nothing else touches.
        direct = direct - 1e-6 * (abs(direct) + abs(mirrored) + device_phases.base_volts**-2.0)
        both, between = direct + mirrored, direct - mirrored
        blocks = [[both.real, -between.imag], [both.imag, between.real]]
        self.base_slopes = direct[:, None], mirrored[:, None]
        self._linear = sp.block_array(
            [[sp.diags_array(block) for block in row] for row in blocks], format="csr"
        )
        incidence, sense = real_form(device_phases.incidence), real_form(device_phases.sense)
        jacobian = real_form(flow.equations.admittance) - incidence.T @ self._linear @ sense
        self._elimination = Elimination(jacobian, np.tile(flow.equations.grid.nodes.bus, 2))
        self.position = self._elimination.position
        self._order = np.argsort(self.position)
        self.sense: Sparse = sense[:, self._order]
        self.spread: Sparse = incidence[:, self._order].T.tocsr()

    def _keep_pieces(self, piece: Ints) -> None:
        """Most devices stay on the piece of their model that they start on; keep its terms."""
        load_models, every = self.device_phases.load_models, np.arange(len(self.device_phases))
        edges = np.pad(load_models.edges_pu, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        self._lowest_pu, self._highest_pu = edges[every, piece, None], edges[every, piece + 1, None]
        self._cut_off = np.flatnonzero(load_models.cutoff_pu)
        terms = load_models.polynomial_va[every, piece]
        terms[:, 0] += self._added_va
        self._terms = [part.T[:, :, None].copy() for part in (terms.real, terms.imag)]
        exponential = np.where(piece == BAND, load_models.exponential_va, 0)
        self._exponential = exponential.real[:, None], exponential.imag[:, None]

    def rows(self, matrix: Sparse) -> Sparse:
        """The real matrix that gives from x what a complex matrix gives from V − V₀."""
        return real_form(matrix)[:, self._order]

    def volts(self, x: Floats) -> Complexes:
        """The nodes' voltages, one power flow in each column."""
        return self.flow.volts[:, None] + unstacked(x[self.position])

    def solve(self, amps: Floats) -> Floats:
        """J⁻¹·amps. Overwrites `amps`."""
        return self._elimination.solve(amps)

    def solve_transposed(self, gradients: Floats) -> Floats:
        """J⁻ᵀ·gradients."""
        return self._elimination.solve(gradients.copy(), transposed=True)

    def phase_amps(self, phase_volts: Floats, held: Ints | None = None) -> Floats:
        """The current that each device phase injects at these voltages.

        `held` keeps each of `jumping` (rows) on a given piece of its model, past its edges too.
        """
        real, imaginary = np.split(phase_volts, 2)
        squared = real * real + imaginary * imaginary + TINY_SQUARED_VOLTS
        watts, var = self._powers(np.sqrt(squared) / self.device_phases.base_volts[:, None], held)
        watts /= squared
        var /= squared
        return np.concatenate([watts * real + var * imaginary, watts * imaginary - var * real])

    def _powers(self, v_pu: Floats, held: Ints | None) -> list[Floats]:
        load_models, powers = self.device_phases.load_models, []
        logarithm = (
            np.log(v_pu) if load_models.exponential_va.any() else v_pu
        )  # quicker than two powers
        for (c0, c1, c2), factor, exponent in zip(
            self._terms, self._exponential, load_models.exponents.T, strict=True
        ):
            if c1.any() or c2.any():
                power = c0 + v_pu * (c1 + v_pu * c2)
            else:
                power = c0.repeat(v_pu.shape[1], axis=1)
            if factor.any():
                power += factor * np.exp(exponent[:, None] * logarithm)
            powers.append(power)
        elsewhere = (v_pu <= self._lowest_pu) | (v_pu > self._highest_pu)
        if held is not None:
            elsewhere[self.jumping] = held != self.pieces[self.jumping, None]
        elsewhere[self._cut_off] = True
        moved = np.flatnonzero(elsewhere)
        if len(moved):
            device_phase, column = np.divmod(moved, v_pu.shape[1])
            own, own_pu = load_models.take(device_phase), v_pu[device_phase, column]
            piece = own.piece(own_pu)
            if held is not None:
                jumps = np.isin(device_phase, self.jumping)
                piece[jumps] = held[
                    np.searchsorted(self.jumping, device_phase[jumps]), column[jumps]
                ]
            va = own.power_va(own_pu, piece) + self._added_va[device_phase]
            powers[0][device_phase, column], powers[1][device_phase, column] = va.real, va.imag
        return powers

    def remainder(self, phase_changes: Floats, held: Ints | None = None) -> Floats:
        """r: the change in the devices' currents that J leaves out, from that in their voltages."""
        amps = self.phase_amps(self.phase_volts + phase_changes, held)
        amps -= self._amps
        amps -= self._linear @ phase_changes
        return amps

    def slopes(
        self, phase_volts: Floats, added_va: Complexes | float = 0.0
    ) -> tuple[Complexes, Complexes]:
        """a and b in d(device phase current) = a·du + b·conj(du), at these voltages."""
        u, base_volts = unstacked(phase_volts) + 1e-30, self.device_phases.base_volts[:, None]
        load_models = self.device_phases.load_models.take(np.arange(len(u)).repeat(u.shape[1]))
        va, slope = (
            values.reshape(u.shape)
            for values in load_models.derivatives((abs(u) / base_volts).ravel())
        )
        half = slope / (2 * abs(u) * base_volts)
        va = va + self._added_va[:, None] + added_va
        return half.conj(), np.conj((half * abs(u) ** 2 - va) / u**2)
