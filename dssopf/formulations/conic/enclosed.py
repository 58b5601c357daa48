"""The relaxation behind a certificate. It contains every power flow within the variable bounds.

It has no penalty, and fixes no floating voltage. Each load model is bounded above and below by
lines in |U|², and each lifted current by convex envelopes of |I|²·|U|² = |S|².
"""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.conic.blocks import couples, gather, scaled
from dssopf.formulations.conic.duality import proven_minimum
from dssopf.formulations.conic.enclosure import Enclosure
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.program import Affine, LiftedProgram
from dssopf.formulations.convex.model import Constraint, ConvexOptions
from dssopf.formulations.convex.solver import run_solver
from dssopf.network.arrays import Complexes, Floats
from dssopf.problem.objectives import Term
from dssopf.problem.problem import Problem

AFFINE_SHARE = 1e-12  # a load model this close to a line is taken as that line
TIGHTENED = 4  # ranges of each quantity tightened in one pass, at two solves each


class Enclosed(LiftedProgram):
    """`near_volts` only places the tangents to the load models. Any choice is valid."""

    def __init__(
        self, problem: Problem, lifting: Lifting, enclosure: Enclosure, near_volts: Complexes
    ) -> None:
        super().__init__(problem, ConvexOptions(), lifting)
        self._enclosure, self._most = enclosure, dict[int, Floats]()
        device_phases, load_models = self.pairs.grid.device_phases, enclosure.load_models
        v_pu = np.nan_to_num(abs(device_phases.incidence @ near_volts)) / device_phases.base_volts
        self._near_pu = np.clip(v_pu, load_models.low_pu, load_models.high_pu)

    def load_model_va(self) -> tuple[Affine, list[Constraint]]:
        """P and Q as the chord of the load model, plus a deviation that other lines bound."""
        ranged, phase_sq = self._enclosure.load_models, self.phase_sq
        load_models, low, high = ranged.load_models, ranged.low_pu, ranged.high_pu
        chord = (load_models.power_va(high) - load_models.power_va(low)) / np.maximum(
            high**2 - low**2, 1e-12
        )
        touching = (self._near_pu, (3 * low + high) / 4, (low + 3 * high) / 4)
        tangents = [load_models.derivatives(v)[1] / (2 * v) for v in touching]
        total, constraints = Affine(0 * chord, (scaled(chord, phase_sq), self.m)), []
        size_va, joined = self.pairs.size_va[self.pairs.of_phase], self.pairs.of_phase >= 0
        for turn in (1 + 0j, -1j):
            slope = (turn * chord).real
            least, most = ranged.span(turn, slope)
            middle, half = (least + most) / 2, (most - least) / 2
            total += Affine(middle / turn)
            if not len(at := np.flatnonzero((half > AFFINE_SHARE * size_va) & joined)):
                continue
            departure = cp.Variable(len(at))
            self._most[departure.id] = np.ones(len(at))
            total += Affine(0 * chord, (gather(at, len(load_models), half[at] / turn).T, departure))
            constraints += [departure <= 1, departure >= -1]
            scale = 1 / np.maximum(half, 1e-3 * size_va)[at]
            for tangent in tangents:
                tilt = (turn * tangent).real
                least, most = (ranged.span(turn, tilt) - middle)[:, at] * scale
                value = scaled((slope - tilt)[at] * scale, phase_sq[at]) @ self.m
                value += cp.multiply(half[at] * scale, departure)
                constraints += [value >= least, value <= most]
        return total, constraints

    def equations(self) -> list[Constraint]:
        constraints = super().equations()
        lifting, pairs, box = self.lifting, self.pairs, self._enclosure
        w = scaled(pairs.base_volts**-2.0, lifting.pair_sq) @ self.m
        power = self.phase_va.mapped(scaled(1 / pairs.size_va, pairs.collect))
        self._measures = w, power.real(), power.real(-1j)
        w_range = (box.boxes[0] / pairs.base_volts) ** 2
        constraints += [w >= w_range[0], w <= w_range[1]]
        if not len(at := np.flatnonzero(lifting.lifted)):
            return constraints

        # ρ·w = P² + Q², where each square lies under its chord.
        size_va, w, w_range = pairs.size_va[at], w[at], w_range[:, at]
        rho = lifting.blocks.squares(scaled(pairs.base_volts[at] / size_va, lifting.lifted_amps))
        rho, power = rho @ self.m, self.phase_va.mapped(scaled(1 / size_va, pairs.collect[at]))
        chords, squares = 0, np.zeros((2, len(at)))
        for turn, ends in ((1, box.boxes[1]), (-1j, box.boxes[2])):
            low, high = ends[:, at] / size_va
            chords += cp.multiply(low + high, power.real(turn)) - low * high
            squares += [np.clip(0, low, high) ** 2, np.maximum(low**2, high**2)]
        for w_edge, rho_edge in zip(w_range, squares / w_range[::-1], strict=True):
            constraints.append(
                cp.multiply(w_edge, rho) + cp.multiply(rho_edge, w - w_edge) <= chords
            )
        inverse_chord = cp.multiply(squares[1] / w_range.prod(axis=0), w_range.sum(axis=0) - w)
        return [*constraints, rho <= inverse_chord]

    def _most_lifted(self) -> Floats:
        """The most that each entry of m can be, at a power flow."""
        box, lifting = self._enclosure, self.lifting
        centre = lifting.coordinates(
            box.unloaded + box.impedance @ box.amps_centre, box.amps_centre
        )
        nodes = len(box.unloaded)
        gain = (
            lifting.from_flow[:, 1 : 1 + nodes] @ box.impedance + lifting.from_flow[:, 1 + nodes :]
        )
        most = 1.01 * (abs(centre) + abs(gain) @ box.amps_radius) + 0.01
        i, j = couples(lifting.blocks.block)
        return most[i] * most[j]

    def _linear(self) -> None:
        """Replace each square in the objective by its tangent at the relaxation's optimum."""
        cost, constraints = self.program()
        program = cp.Problem(cp.Minimize(cost), constraints)
        outcome = run_solver(program, "CLARABEL", np.inf, self.solver_settings())
        objective, terms = self.problem.objective, []
        constant = objective.constant
        if not outcome.solved and outcome.status != "infeasible":
            raise SolverError("solver_failed", f"the relaxation was not solved: {outcome.message}")
        for term in objective.terms:
            if term.target is not None and term.weight.any():
                q = self.quantity(term.quantity).value if outcome.solved else term.target
                constant += term.weight @ (q - term.target) ** 2 - term.slope(q) @ q
                term = Term(term.quantity, term.slope(q))
            terms.append(term)
        linear = replace(objective, terms=tuple(terms), constant=constant)
        self.problem = replace(self.problem, objective=linear)

    def minimum(self) -> float:
        """A proven bound on the objective; inf if nothing is feasible."""
        if any(term.target is not None for term in self.problem.objective.terms):
            self._linear()
        self._cost, self._constraints = self.program()
        self._most[self.m.id] = self._most_lifted()
        self._most[self._setpoints.id] = np.ones(self._setpoints.shape)
        return self.objective_scale * self._proven(
            cp.Problem(cp.Minimize(self._cost), self._constraints)
        )

    def _proven(self, program: cp.Problem) -> float:
        return proven_minimum(program, self._most, self.solver_settings())

    def _loosest(self) -> list[tuple[int, int]]:
        """The ranges, as (quantity, pair), whose width weakened the last `minimum` most."""
        lifting, pairs, m = self.lifting, self.pairs, self.m.value
        if m is None:
            return []
        true_va = pairs.grid.device_phases.load_models.power_va(np.sqrt(abs(self.phase_sq @ m)))
        true_va += 1e3 * (pairs.phase_share @ self.solved_kva())
        load_error = abs(pairs.collect @ (self.phase_va.value - true_va))
        spare = np.zeros(len(pairs))
        spare[lifting.lifted] = lifting.blocks.squares(lifting.lifted_amps) @ m
        spare = spare * (lifting.pair_sq @ m) - abs(pairs.collect @ self.phase_va.value) ** 2
        free = ~self.problem.controls.is_fixed @ (pairs.collect @ pairs.phase_share).T > 0
        chosen = []
        for quantity, gain in enumerate([load_error, *(spare * free)]):
            best = np.argsort(-gain)[:TIGHTENED]
            chosen += [(quantity, int(p)) for p in best if gain[p] > 0.1 * abs(gain[best[0]])]
        return chosen

    def tightened(self, cutoff: float, deadline: float) -> Floats:
        """Tighter variable bounds, valid for power flows whose objective is at most `cutoff`."""
        boxes, pairs = self._enclosure.boxes.copy(), self.pairs
        if not (loosest := self._loosest()):
            return boxes
        # One programme with a parameter, since compiling it costs more than solving it.
        weights = cp.Parameter(len(loosest))
        measures = cp.hstack([self._measures[quantity][pair] for quantity, pair in loosest])
        under = self._cost <= cutoff / self.objective_scale
        program = cp.Problem(cp.Minimize(weights @ measures), [*self._constraints, under])
        for chosen, (quantity, pair) in zip(np.eye(len(loosest)), loosest, strict=True):
            if time.perf_counter() > deadline:
                break
            span = np.zeros(2)
            for end, sign in enumerate((1, -1)):
                weights.value = sign * chosen
                span[end] = sign * self._proven(program)
            if quantity:
                span *= pairs.size_va[pair]
            else:
                span = np.sqrt(np.maximum(span, 0)) * pairs.base_volts[pair]
            if span[0] <= span[1]:
                boxes[quantity, :, pair] = np.clip(span, *boxes[quantity, :, pair])
        return boxes
