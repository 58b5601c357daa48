"""The constraints that all conic models share, including that of the certificate."""

from abc import abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dssopf.formulations.conic.blocks import gather, real_part, scaled
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.convex.duals import LimitRows
from dssopf.formulations.convex.model import Constraint, ConvexOptions, ConvexProgram, Expression
from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.problem.limits import LimitSet, sequence_rows
from dssopf.problem.problem import Problem

# The solver sees the objective in units of this share of the devices' power: about the losses.
POWER_SHARE = 1e-2
SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "chordal_decomposition_enable": False,  # the blocks are small and dense
        "equilibrate_enable": False,  # each row is already scaled by the power that it carries
        "static_regularization_constant": 1e-7,  # at its default it stalls short of rank one
        "max_threads": 1,
    },
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7},
}

SPARE_SETTINGS = {"CLARABEL": {"equilibrate_enable": True, "static_regularization_constant": 1e-6}}


class Affine:
    """A complex vector, constant + Σ matrix·(a real CVXPY expression)."""

    def __init__(self, constant: Complexes, *terms: tuple[Sparse, Expression]) -> None:
        self.constant, self.terms = constant, [term for term in terms if min(term[0].shape)]

    def __add__(self, other: "Affine") -> "Affine":
        return Affine(self.constant + other.constant, *self.terms, *other.terms)

    def mapped(self, matrix: Sparse) -> "Affine":
        return Affine(matrix @ self.constant, *((matrix @ own, x) for own, x in self.terms))

    def real(self, turn: complex = 1) -> Expression:
        """The real part of `turn` times the vector."""
        parts = [real_part(turn * matrix) @ x for matrix, x in self.terms]
        return sum(parts, cp.Constant((turn * self.constant).real))

    @property
    def value(self) -> Complexes:
        return sum((matrix @ x.value for matrix, x in self.terms), self.constant)


class LiftedProgram(ConvexProgram):
    """The lifted network equations and limits. Subclasses supply the devices' injections."""

    def __init__(self, problem: Problem, options: ConvexOptions, lifting: Lifting) -> None:
        super().__init__(problem, options)
        self.lifting, self.pairs = lifting, lifting.pairs
        self.m = cp.Variable(lifting.blocks.count)
        objective = problem.objective
        if objective.unit == "pu²":  # scaled as if each voltage were 2 % off its target
            self.objective_scale = 4e-4 * max(len(objective.terms[0].weight), 1)
        else:
            linear = [abs(t.weight).max(initial=0) for t in objective.terms if t.target is None]
            self.objective_scale = (max(linear) or 1.0) * POWER_SHARE * self.pairs.total_va / 1e3

    @abstractmethod
    def load_model_va(self) -> tuple[Affine, list[Constraint]]:
        """Each device phase's injection apart from its setpoint, and the constraints on it."""

    def cones(self) -> list[Constraint]:
        return self.lifting.blocks.semidefinite(self.m)

    def fed(self, phase_va: Affine) -> Affine:
        """The right-hand side of the lifting's balance."""
        return phase_va.mapped(self.lifting.feeds @ self.pairs.collect)

    @property
    def phase_sq(self) -> Sparse:
        """The square of each device phase's voltage, in pu."""
        device_phases = self.pairs.grid.device_phases
        return (
            gather(self.pairs.of_phase, len(self.pairs), device_phases.base_volts**-2.0)
            @ self.lifting.pair_sq
        )

    def equations(self) -> list[Constraint]:
        lifting, share = self.lifting, 1e3 * self.pairs.phase_share
        load_models, constraints = self.load_model_va()
        none = np.zeros(share.shape[0], complex)
        self.phase_va = load_models + Affine(none, (share, self.kw), (1j * share, self.kvar))
        if rows := lifting.balance.shape[0]:
            gap = self.fed(self.phase_va) + Affine(np.zeros(rows), (-lifting.balance, self.m))
            constraints += [gap.real() == 0, gap.real(-1j) == 0]
        if lifting.linking.shape[0]:
            constraints.append(lifting.linking @ self.m == 0)
        for limit_set in self.problem.limits.limit_sets:
            constraints += self._limits(limit_set)
        return [self.m[0] == 1, *constraints, *self.cones(), *self.capability()]

    def _limits(self, limit_set: LimitSet) -> list[Constraint]:
        lifting, squares = self.lifting, self.lifting.blocks.squares
        if limit_set.ports is not None:
            rows = squares(scaled(1 / limit_set.scale, lifting.port_amps[limit_set.ports]))
        else:
            rows = squares(limit_set.rows @ lifting.volts)
        if limit_set.reference is not None:
            rows = scaled(0.5 / limit_set.upper, rows) - scaled(
                0.5 * limit_set.upper, squares(limit_set.reference @ lifting.volts)
            )
            limit = self.at_most(rows @ self.m, 0, limit_set.held_in_base)
            self._track(limit, limit_set, np.arange(len(limit_set)), self.divisor_sq(limit_set))
            return [limit]
        limits = []
        for sign, bound in ((1, limit_set.upper), (-1, limit_set.lower)):
            at = np.flatnonzero(np.isfinite(bound) & (bound > 0))
            if len(at):
                value = scaled(sign / bound[at], sp.csr_array(rows)[at]) @ self.m
                limits.append(self.at_most(value, sign * bound[at], limit_set.held_in_base[at]))
                self._track(limits[-1], limit_set, at, np.full(len(at), 2.0 * sign))
        return limits

    def _track(self, limit: Constraint, limit_set: LimitSet, at: Ints, slope: Floats) -> None:
        self.tracked.network.append(
            LimitRows(limit, np.full(len(at), limit_set.kind, object), at, slope)
        )

    def divisor_sq(self, limit_set: LimitSet) -> Floats:
        """The square of a ratio's divisor, near the optimum."""
        return np.ones(len(limit_set))

    def cost(self) -> Expression:
        """With each weight inside its square, so that the solver's own variables are near 1."""
        objective, scale = self.problem.objective, self.objective_scale
        total = cp.Constant(objective.constant)
        for term in (term for term in objective.terms if term.weight.any()):
            q = self.quantity(term.quantity)
            if term.target is None:
                total += term.weight @ q
            else:
                root = np.sqrt(term.weight / scale)
                total += scale * cp.sum_squares(cp.multiply(root, q - term.target))
        return total

    def network_quantity(self, name: str) -> Expression:
        lifting = self.lifting
        if name in lifting.totals:
            return lifting.totals[name] @ self.m
        problem = self.problem
        if name == "uncontrolled_kw":
            return self.phase_va.mapped(
                problem.objective.uncontrolled_device_phases(self.pairs.grid)
            ).real()
        rows = (
            problem.limits.voltage.rows if name == "voltage_sq" else sequence_rows(problem.grid)[2]
        )
        return lifting.blocks.squares(rows @ lifting.volts) @ self.m

    def solver_settings(self) -> dict[str, Any]:
        return dict(SETTINGS.get(self.options.solver.upper(), {}))

    def spare_settings(self) -> dict[str, Any]:
        return dict(SPARE_SETTINGS.get(self.options.solver.upper(), {}))
