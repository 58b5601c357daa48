"""The three-phase linear branch-flow model of Gan and Low.

With v = V·Vᴴ at each bus, Λ the power on each phase of a branch, and γ the matrix of ratios
between the phases' flat-start voltages V̄:

    Λᵢⱼ = Σ Λⱼₖ − sⱼ                                    balance without losses
    vⱼ = vᵢ − γ·diag(Λᵢⱼ)·zᴴ − z·(γ·diag(Λᵢⱼ))ᴴ         drop without the square of the current
    s = p + z·|u|²                                      ZP loads and capacitors, by phase

In I = conj(Λ/V̄) and v = V·V̄ᴴ + V̄·Vᴴ − V̄·V̄ᴴ these are Kirchhoff's laws, Y·V = I₀ + Cᵀ·conj(s/ū),
which is how they are built. Delta devices, transformers, neutrals and meshes then need no special
case. The losses, which the flows leave out, are estimated as Σ Re(Iᴴ·z·I).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.formulations import options_of
from dssopf.formulations.base import SolverResult, refuse_discrete
from dssopf.formulations.convex.model import ConvexOptions
from dssopf.formulations.linear import norms
from dssopf.formulations.linear.model import LinearModel, refuse_floating_device_phases
from dssopf.formulations.linear.response import Expansion, Response, flat_volts, without_banks
from dssopf.formulations.prices import Linearisation
from dssopf.network.arrays import GROUND, Complexes, Floats, Sparse
from dssopf.network.grid import Grid
from dssopf.network.load_models import LoadModels
from dssopf.network.nodes import PHASE
from dssopf.problem.limits import LimitSet
from dssopf.problem.problem import Problem

CURRENT_SIDES = 8
LIVE_PU = 1e-3  # a device phase with less at the flat start exchanges no power
LOADS_SETTLED = 1e-5  # of their total power
LOAD_ROUNDS = 12  # at a jump in a load model, the tangents may never converge


@dataclass(frozen=True)
class Options(ConvexOptions):
    max_rounds: int = 60


def check(problem: Problem) -> None:
    refuse_discrete(problem)
    refuse_floating_device_phases(problem)


def build(problem: Problem, options: Options) -> "LinDistFlow":
    return LinDistFlow(problem, options)


def linearisation(problem: Problem, answer: SolverResult) -> Linearisation:
    """The linear model's own equations at its answer, for nodal prices."""
    return build(problem, options_of(problem.study)).linearisation(answer)


def bank_correction(grid: Grid, flat: Complexes) -> Sparse:
    """The term that turns a capacitor's current y·u into conj(s/ū), with s linear in |u|²."""
    banks = sp.csr_array(grid.admittance - without_banks(grid).admittance)
    across, to_earth = sp.triu(banks, k=1).tocoo(), banks.sum(axis=1)
    earthed = np.flatnonzero(to_earth)
    start, end = np.append(across.row, earthed), np.append(across.col, GROUND + 0 * earthed)
    device_phases = grid.nodes.differences(start, end, 1.0)
    siemens = np.append(-across.data, to_earth[earthed])
    u = device_phases @ flat
    live = abs(u) > LIVE_PU * grid.nodes.base_volts[start]
    return (
        device_phases.T @ sp.diags_array(live * siemens * norms.direction(u) ** 2) @ device_phases
    )


class LinDistFlow(LinearModel):
    """The network stays at the flat start. Only the loads' ZP terms follow the rounds."""

    @property
    def squares(self) -> bool:  # type: ignore[override]
        return self.options.solver.upper() not in ("HIGHS", "SCIPY")

    def _grid(self, z: Floats) -> Grid:
        return self.problem.grid.dispatched(self.decisions.dispatch(z))

    def begin(self, z: Floats) -> None:
        grid = self._grid(z)
        self._flat = flat_volts(grid)
        self._banks = bank_correction(grid, self._flat)
        self._flat_u = grid.device_phases.sense @ self._flat / grid.device_phases.base_volts
        self._expand(z, abs(self._flat_u))
        self.relinearise(z)

    def _expand(self, z: Floats, v_pu: Floats, load_models: LoadModels | None = None) -> None:
        grid, flat_pu = self._grid(z), abs(self._flat_u)
        if load_models is not None:
            grid = grid.with_load_models(load_models)
        constant_va, impedance_va = (
            va * (flat_pu > LIVE_PU)
            for va in self.options.zp_terms(grid.device_phases.load_models, v_pu)
        )
        self._tangent_pu, self._zp = v_pu, LoadModels.of_zp(constant_va, impedance_va)
        va = constant_va + impedance_va * flat_pu**2
        siemens = impedance_va / grid.device_phases.base_volts**2
        at = Expansion(grid, z, self._flat, va, siemens, False, self._banks)
        self.response = Response(self.decisions, at)

    def relinearise(self, z: Floats) -> bool:
        if self.options.load_model != "linearised" or self.rounds > LOAD_ROUNDS:
            return True
        response, device_phases = self.response, self.response.grid.device_phases
        before = response.volts(response.x(z))
        v_pu = np.sqrt(
            _squared(self._flat_u, device_phases.sense @ before / device_phases.base_volts)
        )
        true_va = device_phases.load_models.power_va(v_pu)
        if abs(self._zp.power_va(v_pu) - true_va).sum() <= LOADS_SETTLED * abs(true_va).sum():
            return True
        self._expand(z, v_pu)
        return False

    def voltage_axis(self, x: Complexes) -> Complexes:
        return self._flat_limited

    @cached_property
    def _flat_limited(self) -> Complexes:
        return self.problem.limits.voltage.rows @ self._flat

    def planes(self, limit_set: LimitSet, u: Complexes, upper: Floats) -> norms.Planes:
        if limit_set.kind != "voltage":
            return norms.inscribed(u, upper, CURRENT_SIDES)
        # |u|² is 2·Re(conj(ū)·u) − |ū|², so each limit bounds u's projection on ū.
        axis, size = norms.direction(self._flat_limited), np.maximum(abs(self._flat_limited), 1e-6)
        lower, upper = ((limit**2 + size**2) / (2 * size) for limit in (limit_set.lower, upper))
        return norms.between(axis[:, None], axis, lower * (limit_set.lower > 0), upper)

    def node_volts(self, x: Complexes) -> Complexes:
        volts = self.response.volts(x).copy()
        nodes = self.problem.grid.nodes
        at = (nodes.role == PHASE) & (abs(self._flat) > 0.3 * nodes.base_volts)
        flat = self._flat[at]
        turn = np.exp(1j * (volts[at] / flat).imag)
        volts[at] = np.sqrt(_squared(flat, volts[at])) * norms.direction(flat) * turn
        return volts

    def source_kva(self, x: Complexes) -> tuple[complex, Complexes]:
        """The flow without losses, plus their estimate."""
        response, elements = self.response, self.response.grid.elements
        flat_x = np.append(self._flat, np.zeros(self.decisions.count))
        lost, lost_slope = response.kva(
            elements.series_ports,
            response.port_volts @ (x - flat_x),
            response.port_amps @ (x - flat_x),
        )
        held_kv = -(response.port_volts @ flat_x) * elements.source_ports / 1e3
        return held_kv @ response.amps(x).conj() + lost, response.amps_slope(held_kv) + lost_slope

    def source_curves(self) -> bool:
        return True

    def linearisation(self, answer: SolverResult) -> Linearisation:
        """The model at an answer. It cannot be solved afterwards."""
        z = self.decisions.vector(answer.dispatch)
        self._expand(z, self._tangent_pu, answer.load_models)
        x = self.response.x(z)
        self.response, volts = self.response.in_volts(), self.response.volts(x)
        gradient = np.zeros(2 * len(volts))
        for term in self.problem.objective.terms:
            if term.weight.any() and term.quantity not in ("kw", "kvar"):
                value, jacobian = self._tangent(term.quantity, x)
                gradient += term.slope(value) @ jacobian
        real, imaginary = np.split(gradient, 2)
        limited_pu = np.sqrt(_squared(self._flat_limited, self.problem.limits.voltage.rows @ volts))
        axis = self._flat_limited / np.maximum(limited_pu, LIVE_PU)
        grid, adjoint = self.response.grid, self.response.adjoint
        return Linearisation(grid, volts, self._flat, axis, real + 1j * imaginary, adjoint)

    def described(self, answer: SolverResult) -> SolverResult:
        dispatched = self.problem.grid.dispatched(answer.dispatch).device_phases.load_models
        terms = self.options.zp_terms(dispatched, self._tangent_pu)
        return replace(answer, load_models=LoadModels.of_zp(*terms))


def _squared(flat: Complexes, u: Complexes) -> Floats:
    """The model's |u|², kept from going negative under an extreme load."""
    return np.maximum(2 * (flat.conj() * u).real - abs(flat) ** 2, 0)
