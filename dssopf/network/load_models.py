"""How each device's power depends on its voltage, exactly as in OpenDSS.

A load model has four pieces in the per-unit voltage v, between the breakpoints vlowpu, vminpu and
vmaxpu. The piece from vminpu to vmaxpu is the device's voltage band. On each piece,

    s(v) = [c₀ + c₁v + c₂v² + Re(a)·v^m + j·Im(a)·v^n] · y(v)

where `a` is non-zero only for exponential loads inside their band, and the cut-off
y = ½[1 + tanh(500(v − z₇))] applies only to ZIP loads that have one.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from dssopf.network.arrays import Bools, Complexes, Floats, Frozen, Ints
from dssopf.network.devices import Devices

LOWEST, BELOW, BAND, ABOVE = range(4)
CUTOFF_STEEPNESS = 500.0


@dataclass(frozen=True, eq=False)
class LoadModels(Frozen):
    """The power that each device phase injects, in VA."""

    edges_pu: Floats  # (device phases, 3)
    polynomial_va: Complexes  # (device phases, piece, power of v)
    exponential_va: Complexes
    exponents: Floats  # (device phases, 2)
    cutoff_pu: Floats  # 0 where there is none

    def __len__(self) -> int:
        return len(self.edges_pu)

    @classmethod
    def of_zp(cls, constant_va: Complexes, impedance_va: Complexes) -> "LoadModels":
        """The load models s = constant + impedance·v², at every voltage."""
        count, zero = len(constant_va), np.zeros(len(constant_va), complex)
        polynomial = np.stack([constant_va, zero, impedance_va], axis=1)[:, None].repeat(4, axis=1)
        return cls(
            np.tile([0.0, 0.0, 10.0], (count, 1)), polynomial, zero, np.zeros((count, 2)), zero.real
        )

    def take(self, device_phases: Ints) -> "LoadModels":
        return LoadModels(*(getattr(self, field.name)[device_phases] for field in fields(self)))

    @cached_property
    def _special(self) -> tuple[Ints, Ints]:
        return np.flatnonzero(self.exponential_va), np.flatnonzero(self.cutoff_pu)

    @cached_property
    def _lookup(self) -> tuple[Floats, Complexes, Ints]:
        coefficients = np.ascontiguousarray(self.polynomial_va.reshape(-1, 3).T)
        return np.ascontiguousarray(self.edges_pu.T), coefficients, 4 * np.arange(len(self))

    def piece(self, v_pu: Floats) -> Ints:
        """The piece that each voltage lies on."""
        return (v_pu > self._lookup[0]).sum(axis=0)

    def power_va(self, v_pu: Floats, piece: Ints | None = None) -> Complexes:
        """s(v) on the piece that v lies on, or on the given pieces, extrapolated if need be."""
        return self.derivatives(v_pu, piece, order=0)[0]

    def derivatives(
        self, v_pu: Floats, piece: Ints | None = None, order: int = 1
    ) -> list[Complexes]:
        """s(v) and its derivatives in v, up to the second."""
        piece = self.piece(v_pu) if piece is None else piece
        _, coefficients, first = self._lookup
        c0, c1, c2 = coefficients.take(first + piece, axis=1)
        s = [c0 + v_pu * (c1 + v_pu * c2)]
        if order:
            s += [c1 + 2 * v_pu * c2, 2 * c2][:order]
        exponential, cut = self._special
        if len(exponential):
            device_phases = exponential[piece[exponential] == BAND]
            v = v_pu[device_phases, None]
            exponents = self.exponents[device_phases]
            a = self.exponential_va[device_phases]
            term = v**exponents
            for k, derivative in enumerate(s):
                derivative[device_phases] += a.real * term[:, 0] + 1j * a.imag * term[:, 1]
                term = term * (exponents - k) / v
        if len(cut):
            device_phases = cut[piece[cut] != LOWEST]
            t = np.tanh(CUTOFF_STEEPNESS * (v_pu[device_phases] - self.cutoff_pu[device_phases]))
            y0, y1 = (1 + t) / 2, CUTOFF_STEEPNESS * (1 - t * t) / 2
            y2 = -2 * CUTOFF_STEEPNESS * t * y1
            if order > 1:
                s[2][device_phases] = (
                    s[2][device_phases] * y0
                    + 2 * s[1][device_phases] * y1
                    + s[0][device_phases] * y2
                )
            if order:
                s[1][device_phases] = s[1][device_phases] * y0 + s[0][device_phases] * y1
            s[0][device_phases] *= y0
        return s

    @cached_property
    def jumps(self) -> Bools:
        """By device phase and breakpoint: whether the power is discontinuous there."""
        jumps = np.zeros(self.edges_pu.shape, bool)
        for edge, v_pu in enumerate(np.maximum(self.edges_pu.T, 1e-9)):
            under, over = (self.power_va(v_pu, np.full(len(self), edge + k)) for k in (0, 1))
            jumps[:, edge] = abs(over - under) > 1e-9 * abs(over)
        return jumps


def device_load_models(devices: Devices) -> LoadModels:
    """The load model of one phase of each device."""
    count = len(devices)
    low, vmin, vmax = devices.edges_pu.T
    is_load, is_generator = devices.kind == "load", devices.kind == "generator"
    one_delta_phase = devices.one_delta_phase
    limited = ~is_load & (devices.model == 7)
    # The engine takes a delta inverter's current limit as a line current, even on one phase.
    vmin = np.maximum(
        vmin * np.where(limited & one_delta_phase & ~is_generator, np.sqrt(3), 1), low
    )
    vmax = np.maximum(vmax, vmin)
    # The engine takes a vminpu or vmaxpu of 0 as 1 when it scales the impedance beyond it.
    under, over = np.where(vmin > 0, vmin, 1.0), np.where(vmax > 0, vmax, 1.0)

    def shape(k: int) -> Floats:
        """The coefficients of a load model that is v^k inside the band."""
        g = np.zeros((count, 4, 3))
        slope = (under ** (k - 1) - low) / np.where(vmin > low, vmin - low, 1.0)
        g[:, LOWEST, 2] = 1
        g[:, BELOW, 1], g[:, BELOW, 2] = low * (1 - slope), slope
        g[:, BAND, k] = 1
        g[:, ABOVE, 2] = over ** (k - 2)
        return g

    power, current, impedance = shape(0), shape(1), np.zeros((count, 4, 3))
    impedance[:, :, 2] = 1
    stiff = power.copy()  # constant, with no gradual return to nominal impedance under the band
    stiff[:, BELOW, 1], stiff[:, BELOW, 2] = 0, under**-2.0

    # Units follow the load model of the same meaning.
    as_load = np.where(is_generator, np.array([0, 1, 2, 1, 6, 7, 0, 1, 0])[devices.model], 0)
    model = np.where(is_generator | limited, as_load, devices.model)
    p = np.where(is_load[:, None, None], power, stiff)
    p[model == 2] = impedance[model == 2]
    p[model == 5] = current[model == 5]
    fixed_q = (model == 6) | (model == 7)
    p[fixed_q] = stiff[fixed_q]
    p[model == 4, BAND] = 0
    q = p.copy()
    q[model == 3, BAND] = 0, 0, 1
    q[fixed_q] = impedance[fixed_q]
    q[model == 6, BAND] = 1, 0, 0
    zip_ = model == 8
    parts = np.stack([impedance[zip_], current[zip_], power[zip_]], axis=1)
    p[zip_, BELOW:] = np.einsum("dz,dzpk->dpk", devices.zipv[zip_, :3], parts)[:, BELOW:]
    q[zip_, BELOW:] = np.einsum("dz,dzpk->dpk", devices.zipv[zip_, 3:6], parts)[:, BELOW:]

    va = 1e3 * devices.kva / devices.phases
    var = np.repeat(va.imag[:, None], 4, axis=1)
    var[fixed_q, BELOW:] = (1e3 * devices.unscaled_kvar / devices.phases)[fixed_q, None]
    polynomial = va.real[:, None, None] * p + 1j * var[:, :, None] * q

    # The engine divides a delta unit's admittance by three even when it has a single phase.
    polynomial[one_delta_phase, :, 2] /= 3
    regulating = is_generator & (devices.model == 3)
    polynomial[regulating] = va[regulating, None, None] * [1, 0, 0]
    polynomial[limited, BAND:] = va[limited, None, None] * [1, 0, 0]
    held_va = np.where(is_generator, va.conj(), va)  # a generator's Q changes sign there
    polynomial[limited, :BAND] = (held_va / under)[limited, None, None] * [0, 1, 0]

    return LoadModels(
        edges_pu=np.stack([low, vmin, vmax], axis=1),
        polynomial_va=polynomial,
        exponential_va=np.where(model == 4, va, 0),
        exponents=devices.exponents,
        cutoff_pu=np.where(zip_, devices.zipv[:, 6], 0.0),
    )
