"""A single period's power flow as a function of the free setpoints, and its quadratic model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dssopf.errors import SolverError
from dssopf.formulations.exact.functions import ConstraintResiduals, Cost
from dssopf.network.arrays import Complexes, Floats, Ints
from dssopf.powerflow.equations import Equations, Injection, Jacobian
from dssopf.powerflow.sensitivity import Sensitivity, Setpoints
from dssopf.powerflow.solver import Flow, find_volts, newton
from dssopf.powerflow.subnetworks import turns, within
from dssopf.problem.problem import Problem

JUMP_MARGIN_PU = 1e-5  # how far a pinned load stays from a jump in its power
SMALL_ENTRIES = 20_000  # entries of dV; below this, a full product is faster than indexing


@dataclass(frozen=True, eq=False)
class Point:
    """A solved power flow at the setpoints x."""

    x: Floats
    flow: Flow
    quantities: dict[str, Floats]
    cost: float
    margins: Floats  # positive where a constraint is violated


class Period:
    """A single-period continuous problem. x holds the free kW, then kvar, per unit of rating."""

    def __init__(self, problem: Problem, like: "Period | None" = None) -> None:
        """`like` is a similar period, from which whatever the two have in common is reused."""
        self.problem, controls = problem, problem.controls
        low = np.append(controls.min_kw, controls.min_kvar)
        high = np.append(controls.max_kw, controls.max_kvar)
        size = np.tile(controls.size_kva, 2)
        self.free = np.flatnonzero(~controls.is_fixed)
        self.scale = size[self.free]
        self.lower, self.upper = low[self.free] / self.scale, high[self.free] / self.scale
        self.held = high * controls.is_fixed.ravel()
        self.place = np.full(len(size), -1)  # of each kW and kvar in x
        self.place[self.free] = np.arange(len(self.free))

        alike = like is not None and self._moves_like(like)
        unchanged = like and like.problem.grid is problem.grid and alike
        if like and unchanged and np.array_equal(like.held, self.held):
            self.equations: Equations = like.equations
        else:
            grid = problem.grid.dispatched(problem.dispatch(self.kva(np.zeros(len(self.free)))))
            self.equations = Equations(grid, like.equations if like else None)
        if like and alike and self.equations.spread is like.equations.spread:
            self.setpoints: Setpoints = like.setpoints
        else:
            is_kvar, row = np.divmod(self.free, max(len(controls), 1))
            kva = self.scale * 1j**is_kvar
            self.setpoints = Setpoints(self.equations.grid, controls.device[row], kva)
        self.cost: Cost = Cost(problem, like.cost if like else None)
        self.limits: ConstraintResiduals = ConstraintResiduals.of(
            problem, like.limits if like else None
        )
        self.margins = self.limits
        self.pinned: Ints | None = None
        self.edge_margin_pu = JUMP_MARGIN_PU

    def _moves_like(self, other: "Period") -> bool:
        ours, theirs = (
            (s.free, s.scale, s.problem.controls.device, s.problem.grid.devices.phase_device)
            for s in (self, other)
        )
        return all(map(np.array_equal, ours, theirs))

    def kva(self, x: Floats) -> Complexes:
        values = self.held.copy()
        values[self.free] = x * self.scale
        kw, kvar = values.reshape(2, -1)
        return kw + 1j * kvar

    def x(self, kva: Complexes) -> Floats:
        """The nearest x to these setpoints that the units are capable of."""
        kva = self.problem.controls.nearest(kva)
        return np.append(kva.real, kva.imag)[self.free] / self.scale

    def point(
        self, x: Floats, volts: Complexes | None = None, jacobian: Jacobian | None = None
    ) -> Point:
        """Solve the power flow: by Newton given a nearby Jacobian, else as OpenDSS would."""
        injection = Injection(self.setpoints.phase_va @ x, self.pinned)
        if jacobian is None or volts is None:
            solved = find_volts(self.equations, injection, volts)
        elif (found := newton(self.equations, injection, volts, jacobian)) is not None:
            solved = found
        else:
            raise SolverError("no_convergence", "dssopf's power flow does not converge")
        return self.measured(x, Flow(self.equations, injection, solved))

    def measured(self, x: Floats, flow: Flow) -> Point:
        quantities = self.cost.quantities(flow.volts, self.kva(x))
        cost = float(self.problem.objective.value(quantities.__getitem__))
        return Point(x, flow, quantities, cost, self.margins.values(flow.volts))

    def pieces(self, point: Point) -> Ints:
        """The piece of its load model that each device phase's voltage lies on."""
        device_phases = self.equations.device_phases
        return device_phases.load_models.piece(
            abs(device_phases.sense @ point.flow.volts) / device_phases.base_volts
        )

    def pin(self, pinned: Ints) -> None:
        """Hold device phases on these load-model pieces (-1 frees one), so that all is smooth."""
        device_phases, at = self.equations.device_phases, np.flatnonzero(pinned >= 0)
        if not len(at):
            self.pinned, self.margins = None, self.limits
            return
        pad = ((0, 0), (1, 1))
        edges = np.pad(device_phases.load_models.edges_pu[at], pad, constant_values=(0, 100))
        clear = np.pad(device_phases.load_models.jumps[at], pad) * self.edge_margin_pu
        row, piece = np.arange(len(at)), pinned[at]
        lower, upper = (edges + clear)[row, piece], (edges - clear)[row, piece + 1]
        rows = sp.diags_array(1 / device_phases.base_volts[at]) @ device_phases.sense[at]
        self.pinned, self.margins = pinned, self.limits.extended(rows, lower, upper)

    def remeasured(self, point: Point) -> Point:
        """The point after a change of pins that leaves its power flow as it is."""
        flow = replace(point.flow, injection=replace(point.flow.injection, pinned=self.pinned))
        return replace(point, flow=flow, margins=self.margins.values(flow.volts))


class Slopes(NamedTuple):
    """The derivatives that are expensive to compute, kept for reuse at a nearby point."""

    jacobian: Jacobian
    rows: Mapping[int, Floats]  # by constraint


class QuadraticModel:
    """The objective to second order and the constraints to first, about one point."""

    def __init__(self, period: Period, point: Point, nearby: Slopes | None = None) -> None:
        """With `nearby`, the derivatives are those of a point nearby, and so only approximate."""
        self.period, self.point, self.margins = period, point, period.margins
        volts = point.flow.volts
        self.sensitivity = Sensitivity(point.flow, period.setpoints, nearby and nearby.jacobian)
        self._in_volts, self._actions = period.cost.in_volts(volts, point.quantities)
        slope, self._bend = period.cost.in_setpoints(point.quantities)
        self.gradient = slope[period.free] * period.scale + self.sensitivity.adjoint(self._in_volts)
        self._rows: dict[int, Floats] = dict(nearby.rows) if nearby else {}
        self.approximate = nearby is not None
        self.tilt: Floats | float = 0.0  # added to the gradient in a step

    def keep_rows(self, earlier: "QuadraticModel", multipliers: Floats) -> None:
        """Reuse a nearby point's constraint gradients. `tilt` keeps the Lagrangian's one exact."""
        active = np.flatnonzero(multipliers)
        rows = earlier.rows(active)
        self._rows = dict(zip(active.tolist(), rows, strict=True))
        self.tilt = self.combined_row(multipliers) - multipliers[active] @ rows

    def slopes(self) -> Slopes:
        rows = {k: row for k, row in self._rows.items() if k < len(self.period.limits)}
        return Slopes(self.sensitivity.jacobian, rows)

    @cached_property
    def _direction(self) -> Complexes:
        return self.margins.directions(self.point.flow.volts)[0]

    def _pushed(self, weights: Floats) -> Complexes:
        """The gradient in V of a weighted sum of constraints, for weights in columns."""
        return self.margins.adjoint @ (self._direction * (self.margins.unmix @ weights).T).T

    def combined_row(self, weights: Floats) -> Floats:
        return self.sensitivity.adjoint(self._pushed(weights))

    def rows(self, constraints: Ints) -> Floats:
        """The constraints' gradients in x, each from one adjoint solve."""
        if (kept := self.sensitivity.kept) is not None and kept.size > SMALL_ENTRIES:
            gradients = (self.margins.mix[constraints] * self._direction.conj()) @ self.margins.rows
            used = np.unique(gradients.indices)
            return (gradients[:, used] @ kept[:, used].T).real
        new = np.array([k for k in constraints.tolist() if k not in self._rows], int)
        if len(new):
            self._rows.update(zip(new.tolist(), self._adjoint_rows(new), strict=True))
        shape = len(constraints), len(self.point.x)
        return np.reshape([self._rows[k] for k in constraints.tolist()], shape)

    def _adjoint_rows(self, constraints: Ints) -> Floats:
        parts, turn, found = self.sensitivity.parts, np.arange(len(constraints)), []
        if parts:
            touched = abs(self.margins.mix[constraints]) @ abs(self.margins.rows)
            part = np.maximum.reduceat(parts[0][touched.indices], touched.indptr[:-1])
            turn = turns(part)
        for first in range(0, turn.max() + 1, 16):
            weights = np.zeros((len(self.margins), min(16, turn.max() + 1 - first)))
            block = (turn >= first) & (turn < first + 16)
            weights[constraints[block], turn[block] - first] = 1
            found.append(self.sensitivity.adjoint(self._pushed(weights).T))
        rows = np.vstack(found)[turn]
        return rows * within(part, parts[1]) if parts else rows

    def predict(self, dx: Floats) -> tuple[Complexes, Floats]:
        """The voltages and every constraint after a step."""
        dv = self.sensitivity.forward(dx)
        change = self.margins.mix @ (self._direction.conj() * (self.margins.rows @ dv)).real
        return self.point.flow.volts + dv, self.point.margins + change

    def true_hessian(self, multipliers: Floats) -> Floats:
        """The Hessian of the Lagrangian."""
        gradient, actions = self._in_volts, self._actions
        if multipliers.any():
            gradient = gradient + self._pushed(multipliers)
            actions = [*actions, self.margins.curvature(self.point.flow.volts, multipliers)]
        period, size = self.period, len(self.point.x)
        hessian = np.diag(self._bend[period.free] * period.scale**2)
        if actions and size:
            hessian += self.sensitivity.hessian(
                gradient, lambda dv: sum((act(dv) for act in actions[1:]), actions[0](dv))
            )
        return hessian

    def hessian(self, multipliers: Floats) -> Floats:
        """The Hessian of the Lagrangian, with any negative curvature removed."""
        hessian = self.true_hessian(multipliers)
        try:
            np.linalg.cholesky(hessian)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(hessian)
            hessian = (vectors * np.maximum(values, 0)) @ vectors.T
        return hessian
