"""The objective and the limits as smooth functions of the voltages, with their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Complexes, Floats, Ints, Sparse, equal, with_ground
from dssopf.problem.objectives import ONE
from dssopf.problem.problem import Problem

Action = Callable[[Complexes], Complexes]  # a Hessian, applied to columns of voltage changes


class Cost:
    """The problem's objective."""

    def __init__(self, problem: Problem, like: "Cost | None" = None) -> None:
        self.problem = problem
        self.terms = [term for term in problem.objective.terms if term.weight.any()]
        elements = problem.grid.elements
        # Each of these is Re Σ weight·V·conj(I) over the ports.
        weights = {
            "losses_kw": 1e-3 * elements.series_ports,
            "source_kw": -1e-3 * elements.source_ports,
            "source_kvar": 1e-3j * elements.source_ports,
        }
        self.port_weights = {
            t.quantity: weights[t.quantity] for t in self.terms if t.quantity in weights
        }
        self.uncontrolled = _UnitOutput(problem) if len(problem.objective.uncontrolled) else None
        self.forms: dict[str, tuple[Sparse, Complexes]] = {}
        if like and problem.grid.has_network_of(like.problem.grid):
            ours, theirs = (
                np.append(e.emf_volts, e.fixed_amps) for e in (elements, like.problem.grid.elements)
            )
            self.forms = like.forms if np.array_equal(ours, theirs) else {}

    def form(self, name: str) -> tuple[Sparse, Complexes]:
        """K and k, with which this power's gradient is K·V + k."""
        if name not in self.forms:
            grid, weight = self.problem.grid, self.port_weights[name].conj()
            half = grid.nodal(grid.elements.siemens * weight[grid.elements.entry_ports[0]])
            idle_amps = grid.elements.amps(np.zeros(len(grid.nodes)))
            self.forms[name] = half + half.conj().T, grid.incidence.T @ (weight * idle_amps)
        return self.forms[name]

    def quantities(self, volts: Complexes, kva: Complexes) -> dict[str, Floats]:
        elements, values = self.problem.grid.elements, {"kw": kva.real, "kvar": kva.imag}
        if self.port_weights:  # port by port, since a switch's large admittance then cancels
            va = with_ground(volts)[elements.node] * elements.amps(volts).conj()
            values |= {name: (w * va).real.sum() * ONE for name, w in self.port_weights.items()}
        if self.uncontrolled:
            values["uncontrolled_kw"] = self.uncontrolled.kw(volts)
        for term in self.terms:
            if term.quantity not in values:
                values[term.quantity] = abs(self.problem.square_rows[term.quantity] @ volts) ** 2
        return values

    def residuals(self, volts: Complexes, quantities: dict[str, Floats]) -> Floats:
        """Values whose squares add up to those terms of the objective that are squares."""
        parts = [np.zeros(0)]
        for term in self.terms:
            if term.target is not None:
                parts.append(np.sqrt(term.weight) * (quantities[term.quantity] - term.target))
            elif term.quantity in self.problem.square_rows:
                rows = self.problem.square_rows[term.quantity]
                parts.append((np.sqrt(term.weight) * (rows @ volts)).view(float))
        return np.concatenate(parts)

    def in_setpoints(self, quantities: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The gradient and the diagonal Hessian in (kW of every control, then kvar)."""
        derivatives = np.zeros((2, 2, len(self.problem.controls)))
        for term in self.terms:
            if term.quantity in ("kw", "kvar"):
                part = int(term.quantity == "kvar")
                derivatives[0, part] += term.slope(quantities[term.quantity])
                derivatives[1, part] += 0 if term.target is None else 2 * term.weight
        return derivatives[0].ravel(), derivatives[1].ravel()

    def in_volts(
        self, volts: Complexes, quantities: dict[str, Floats]
    ) -> tuple[Complexes, list[Action]]:
        """The gradient in V, and the parts of the Hessian."""
        gradient, actions = np.zeros(len(volts), complex), []
        for term in self.terms:
            slope = term.slope(quantities[term.quantity])
            bend = None if term.target is None else 2 * term.weight
            if term.quantity in self.port_weights:
                matrix, offset = self.form(term.quantity)
                own = matrix @ volts + offset
                gradient += slope * own
                actions.append(_power_action(matrix, own, slope, bend))
            elif term.quantity in self.problem.square_rows:
                rows = self.problem.square_rows[term.quantity]
                gradient += rows.conj().T @ (2 * slope * (rows @ volts))
                actions.append(_square_action(rows, rows @ volts, slope, bend))
            elif term.quantity == "uncontrolled_kw" and self.uncontrolled:
                own, action = self.uncontrolled.derivatives(volts, slope)
                gradient += own
                actions += [action] if own.any() else []
        return gradient, actions


class _UnitOutput:
    """The kW of the uncontrolled units that count in the objective, as a function of voltage."""

    def __init__(self, problem: Problem) -> None:
        device_phases = problem.grid.device_phases
        sums = problem.objective.uncontrolled_device_phases(problem.grid)
        own = np.unique(sums.indices)
        self.sums, self.load_models = sums[:, own], device_phases.load_models.take(own)
        self.rows = sp.diags_array(1 / device_phases.base_volts[own]) @ device_phases.sense[own]

    def kw(self, volts: Complexes) -> Floats:
        return self.sums @ self.load_models.power_va(abs(self.rows @ volts)).real

    def derivatives(self, volts: Complexes, weight: Floats) -> tuple[Complexes, Action]:
        """The gradient in V of Σ weight·kW, and its Hessian."""
        u, adjoint = self.rows @ volts, self.rows.conj().T
        v_pu = np.maximum(abs(u), 1e-9)
        direction = (u / v_pu)[:, None]
        _, slope, bend = (
            (weight @ self.sums * s.real)[:, None]
            for s in self.load_models.derivatives(v_pu, order=2)
        )

        def act(dv: Complexes) -> Complexes:
            du = direction.conj() * (self.rows @ dv)
            return adjoint @ (direction * (bend * du.real + 1j * slope / v_pu[:, None] * du.imag))

        return adjoint @ (slope * direction).ravel(), act


def _power_action(
    matrix: Sparse, gradient: Complexes, slope: Floats, bend: Floats | None
) -> Action:
    def act(dv: Complexes) -> Complexes:
        acted = matrix @ dv * slope
        return (
            acted
            if bend is None
            else acted + np.outer(bend * gradient, (gradient.conj() @ dv).real)
        )

    return act


def _square_action(rows: Sparse, z: Complexes, slope: Floats, bend: Floats | None) -> Action:
    adjoint = rows.conj().T

    def act(dv: Complexes) -> Complexes:
        dz = rows @ dv
        acted = 2 * slope[:, None] * dz
        if bend is not None:
            acted += (4 * bend * z)[:, None] * (z.conj()[:, None] * dz).real
        return adjoint @ acted

    return act


@dataclass(frozen=True, eq=False)
class ConstraintResiduals:
    """Constraints g = mix·|rows·V| + offset ≤ 0."""

    rows: Sparse
    mix: Sparse
    offset: Floats
    limit_set: Ints  # the limit set that each constraint comes from, or -1
    member: Ints  # its index within that set
    is_upper: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, like: "ConstraintResiduals | None" = None
    ) -> "ConstraintResiduals":
        blocks, entries, columns = [], [], []
        count = first = 0
        for number, limit_set in enumerate(problem.limits.limit_sets):
            for sign, bound in ((1.0, limit_set.upper), (-1.0, limit_set.lower)):
                member = np.flatnonzero(np.isfinite(bound) & (bound > 0))
                index, ones = count + np.arange(len(member)), np.ones(len(member))
                weight = sign * problem.limits.weights(limit_set)[member]
                entries.append((weight, index, first + member))
                offset = -weight * bound[member]
                if limit_set.reference is not None:
                    entries.append((offset, index, first + len(limit_set) + member))
                columns.append(
                    (offset * (limit_set.reference is None), number * ones, member, sign * ones)
                )
                count += len(member)
            blocks += (
                [limit_set.rows]
                if limit_set.reference is None
                else [limit_set.rows, limit_set.reference]
            )
            first = sum(block.shape[0] for block in blocks)
        values, row, column = map(np.concatenate, zip(*entries, strict=True))
        offset, origin, member, signs = map(np.concatenate, zip(*columns, strict=True))
        rows = blocks[0] if len(blocks) == 1 else sp.vstack(blocks, format="csr")
        order = np.argsort(row, kind="stable")
        pointers = np.append(0, np.cumsum(np.bincount(row, minlength=count)))
        mix = sp.csr_array((values[order], column[order], pointers), shape=(count, first))
        margins = cls(rows, mix, offset, origin.astype(int), member, signs > 0)
        if like and equal(rows, like.rows) and equal(mix, like.mix):
            vars(margins).update(adjoint=like.adjoint, unmix=like.unmix)
        return margins

    def __len__(self) -> int:
        return len(self.offset)

    def extended(self, rows: Sparse, lower: Floats, upper: Floats) -> "ConstraintResiduals":
        """These constraints, then |rows·V| ≤ upper, then |rows·V| ≥ lower."""
        identity, count = sp.eye_array(len(lower)), 2 * len(lower)
        return ConstraintResiduals(
            sp.vstack([self.rows, rows], format="csr"),
            sp.block_diag([self.mix, sp.vstack([identity, -identity])], format="csr"),
            np.concatenate([self.offset, -upper, lower]),
            np.append(self.limit_set, np.full(count, -1)),
            np.append(self.member, np.arange(count) % len(lower)),
            np.append(self.is_upper, np.arange(count) < len(lower)),
        )

    @cached_property
    def adjoint(self) -> Sparse:
        return self.rows.conj().T.tocsr()

    @cached_property
    def unmix(self) -> Sparse:
        return self.mix.T.tocsr()

    def values(self, volts: Complexes) -> Floats:
        return self.mix @ abs(self.rows @ volts) + self.offset

    def directions(self, volts: Complexes) -> tuple[Complexes, Floats]:
        z = self.rows @ volts
        size = np.maximum(abs(z), 1e-9)
        return z / size, size

    def curvature(self, volts: Complexes, multipliers: Floats) -> Action:
        """The constraints' Hessian. A magnitude curves only at right angles to its phasor."""
        weight = self.unmix @ multipliers
        used = np.flatnonzero(weight)
        direction, size = (part[used, None] for part in self.directions(volts))
        rows = self.rows[used]
        adjoint, factor = rows.conj().T, 1j * direction * weight[used, None] / size
        return lambda dv: adjoint @ (factor * (direction.conj() * (rows @ dv)).imag)
