"""The successive linear programming that both linear formulations share."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dssopf.errors import InputError, SolverError, UnsupportedError, listing
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.convex.model import Constraint, ConvexModel, ConvexOptions, Expression
from dssopf.formulations.linear.decisions import Decisions
from dssopf.formulations.linear.limits import LinearLimits
from dssopf.formulations.linear.moves import MoveLimits
from dssopf.formulations.linear.norms import Planes, direction, inscribed
from dssopf.formulations.linear.quadratic import Quadratic
from dssopf.formulations.linear.response import Response
from dssopf.network.arrays import GROUND, Complexes, Floats, with_ground
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.zones import OPEN_SIEMENS
from dssopf.problem.limits import LimitSet
from dssopf.problem.objectives import Term
from dssopf.problem.problem import Problem

CIRCLE_SIDES = 32  # inscribed in a unit's kVA circle, they give up at most 0.5 % of it
SETTLED = 1e-6  # of the objective's scale
ACTIVE = 5e-6  # a limit this near counts as binding, in pu or as a share of its rating
STATIONARY = 1e-2  # the longest proximal step from an optimum, in z
FAR_OUTSIDE = 2e-3  # do not linearise at a solution that violates an omitted plane by more


def refuse_floating_device_phases(problem: Problem) -> None:
    """Refuse a device with no return path, which a fixed current injection needs."""
    grid = problem.grid.dispatched(problem.dispatch(problem.controls.base_kva))
    device_phases, nodes = grid.device_phases, grid.nodes
    floating = with_ground(abs(grid.admittance.diagonal()) <= OPEN_SIEMENS, False)
    unearthed = with_ground(nodes.floating, False)
    stranded = floating[device_phases.start] | floating[device_phases.end]
    stranded |= (unearthed[device_phases.start] | unearthed[device_phases.end]) & (
        (device_phases.start == GROUND) | (device_phases.end == GROUND)
    )
    if stranded.any():
        names = listing(dict.fromkeys(grid.devices.name[device_phases.device[stranded]]))
        raise UnsupportedError(
            "floating_star",
            f"it fixes the voltage that a device's current is taken at, and {names} "
            "returns through a floating star point or an unearthed zone",
        )


class LinearModel(ConvexModel):
    """Each round solves for the decisions alone, with the network linearised at a centre point.

    Planes that the answer breaks are added, and the centre moves to the answer, until that
    changes neither the limits nor the objective.
    """

    response: Response  # set by `relinearise`
    squares = True  # the solver takes squares and cones

    _smooth = False  # see `smoothed`

    def __init__(self, problem: Problem, options: ConvexOptions) -> None:
        if options.max_rounds < 1:
            raise InputError("bad_setting", "max_rounds must be at least 1")
        super().__init__(problem, options)
        self._start_at(Dispatch())
        self._forget()
        reach = self._quadratic(problem.objective.terms)
        self.objective_scale = float(abs(reach.gradient).sum() + np.trace(reach.curvature))
        self.objective_scale = max(self.objective_scale, 1e-6 * abs(reach.value)) or 1.0

    @abstractmethod
    def begin(self, z: Floats) -> None:
        """Set the first `response`."""

    @abstractmethod
    def relinearise(self, z: Floats) -> bool:
        """Move `response` to z, if it is to move. True if the last one was accurate there."""

    @abstractmethod
    def planes(self, limit_set: LimitSet, u: Complexes, upper: Floats) -> Planes:
        """A band's planes, for phasors near u."""

    @abstractmethod
    def source_kva(self, x: Complexes) -> tuple[complex, Complexes]:
        """The power from the sources, and its slope in z."""

    @abstractmethod
    def source_curves(self) -> bool:
        """Whether the power from the sources has the curvature of the losses."""

    def voltage_axis(self, x: Complexes) -> Complexes:
        """The limited voltages at which their squares are expanded."""
        return self.problem.limits.voltage.rows @ self.response.volts(x)

    def tangents(self, limit_set: LimitSet, u: Complexes, upper: Floats) -> Planes:
        """As `planes`, without the corners that those have at u."""
        if limit_set.kind == "voltage":
            return self.planes(limit_set, u, upper)
        return Planes(direction(u)[:, None], upper[:, None])

    def node_volts(self, x: Complexes) -> Complexes:
        return self.response.volts(x)

    def choices(self) -> tuple[Expression, list[Constraint]]:
        """The units' on/off status, and the integrality constraints on z."""
        return 1.0, []

    def described(self, answer: SolverResult) -> SolverResult:
        """The result with the formulation's own details. Called before `response` moves."""
        return answer

    def _start_at(self, dispatch: Dispatch) -> None:
        self.decisions = Decisions(self.problem)
        self._z = cp.Variable(self.decisions.count)
        self._centre = self.decisions.vector(dispatch)
        self.begin(self._centre)

    def _forget(self) -> None:
        """Start the rounds afresh: the bounds or the user's constraints may have changed."""
        if self.decisions.controls is not self.problem.controls:
            self._start_at(self.decisions.dispatch(self._centre))
        self._visited: list[Floats] = []
        self._moves = MoveLimits(self.decisions)
        self._answer: SolverResult | None = None
        self._recentre(self._centre)
        self._kept = self._limits.nearest(self._x)

    def _recentre(self, z: Floats) -> None:
        self._centre, self._x = z, self.response.x(z)
        self._limits = LinearLimits(self.problem.limits, self.response, self._x, self.planes)
        self._objective: Quadratic | None = None

    def restart(self, start: SolverResult) -> None:
        z = self.decisions.vector(start.dispatch)
        try:
            self.relinearise(z)
        except SolverError:  # a warm start is optional
            return
        self._centre = z

    def _tangent(self, name: str, x: Complexes, sloped: bool = True) -> tuple[Floats, Any]:
        """A quantity of the objectives at x, and its Jacobian in z."""
        response = self.response
        if name in self.problem.square_rows:
            rows = self.problem.square_rows[name]
            u = rows @ response.volts(x)
            axis = self.voltage_axis(x) if name == "voltage_sq" else u
            pull = response.padded(sp.diags_array(2 * axis.conj()) @ rows)
            slope = (pull @ response.slope).real if sloped else None
            return 2 * (axis.conj() * u).real - abs(axis) ** 2, slope
        if name == "losses_kw":
            value, slope = response.losses_kw(x)
            return np.array([value]), slope[None]
        if name == "uncontrolled_kw":
            objective = self.problem.objective
            slope = response.load_model_slope(
                objective.uncontrolled_device_phases(response.grid)
            ).real
            return response.device_kva(x).real[objective.uncontrolled], slope
        part = np.imag if name.endswith("kvar") else np.real
        if name.startswith("source"):
            kva, slope = self.source_kva(x)
            return part(np.array([kva])), part(slope[None])
        z = response.at.z + x[-self.decisions.count :].real
        return part(self.decisions.kva(z)), part(self.decisions.kva_slope.toarray())

    def _value(self, x: Complexes) -> float:
        return float(self.problem.objective.value(lambda name: self._tangent(name, x, False)[0]))

    def _quadratic(self, terms: tuple[Term, ...], constant: float = 0.0) -> Quadratic:
        count, response = self.decisions.count, self.response
        value, gradient, curvature = constant, np.zeros(count), np.zeros((count, count))
        for term in (term for term in terms if term.weight.any()):
            q, jacobian = self._tangent(term.quantity, self._x)
            value += term.weight @ (q if term.target is None else (q - term.target) ** 2)
            slope = term.slope(q)
            gradient += slope @ jacobian
            if term.target is not None:
                curvature += jacobian.T @ (term.weight[:, None] * jacobian)
            if term.quantity == "negative_sq":
                rows = response.padded(self.problem.square_rows[term.quantity])
                curvature += response.curvature(rows.conj().T @ sp.diags_array(slope) @ rows)
            elif term.quantity == "losses_kw" or (
                term.quantity == "source_kw" and self.source_curves()
            ):
                curvature += max(slope[0], 0) * response.loss_curvature_kw
        visited = None if self.squares or self._smooth else self._visited[-12:]
        return Quadratic(self._centre, value, gradient, curvature, visited)

    def equations(self) -> list[Constraint]:
        if self.rounds == 0:
            self._forget()
        z, decisions, objective = self._z, self.decisions, self.problem.objective
        on, constraints = self.choices()
        constraints += [z[-1] == 1, *self.capability(on)]
        if len(row := decisions.row):
            free = cp.hstack([self.kw, self.kvar])[row + len(decisions.controls) * decisions.part]
            constraints.append(z[decisions.setpoints] == free / decisions.controls.size_kva[row])
        if self._kept.any():
            constraints += self._kept_planes()
        self._objective = self._objective or self._quadratic(objective.terms, objective.constant)
        self._cost, stretches = self._objective.expression(z, self.objective_scale)
        constraints += stretches
        if "losses_kw" in self._exposed:
            losses = self._quadratic((Term("losses_kw", np.ones(1)),))
            self._losses, stretches = losses.expression(z, max(losses.value, 1e-3))
            constraints += stretches
        return constraints

    def circles(self, p: Expression, q: Expression, radius: Floats) -> Constraint:
        if self.squares or self._smooth:
            return super().circles(p, q, radius)
        kva = self.decisions.kva(self._centre)[self.problem.controls.kva_limited]
        normals, bounds = inscribed(kva, radius, CIRCLE_SIDES, turned=False)
        row = np.indices(bounds.shape)[0].ravel()
        along = cp.multiply(normals.real.ravel(), p[row]) + cp.multiply(
            normals.imag.ravel(), q[row]
        )
        return along <= bounds.ravel()

    def _on_polygon(self, kva: Complexes, x: Complexes) -> bool:
        """Whether a polygon binds, so that refining it at this solution may improve the result."""
        at, apothem = self.problem.controls.kva_limited, np.cos(np.pi / CIRCLE_SIDES)
        full = abs(kva[at]) >= (apothem - SETTLED) * self.problem.controls.rated_kva[at]
        return self._limits.circle_binds(x) or bool(full.any() and not self.squares)

    def _kept_planes(self) -> list[Constraint]:
        limits, kept = self._limits, self._kept
        excess = limits.slopes(kept) @ (self._z - self._centre)
        if not self._smooth:
            excess += limits.excess(self._x)[kept]
        constraints = [excess <= 0]
        if self.elastic:
            groups, group = np.unique(limits.group[kept], return_inverse=True)
            worst = cp.Variable(len(groups))
            constraints = [excess <= worst[group], self.at_most(worst, 0, held=groups % 2 == 1)]
        axis = self.voltage_axis(self._x)
        self.tracked.network.append(limits.origins(constraints[0], kept, axis))
        return constraints

    def cost(self) -> Expression:
        return self._cost

    def network_quantity(self, name: str) -> Expression:
        if name == "losses_kw":
            return cp.hstack([self._losses])
        value, jacobian = self._tangent(name, self._x)
        return value + jacobian @ (self._z - self._centre)

    def penalty(self) -> Expression:
        if self._smooth:
            return cp.sum_squares(self._z - self._centre)
        return self._moves.price(self._z - self._centre, sticky=not self.squares)

    @property
    def has_duals(self) -> bool:
        return self.squares

    @contextmanager
    def smoothed(self) -> Iterator[None]:
        """One proximal step from the answer, along the tangents of the limits that bind there.

        A linear problem has corners at its answer, where its dual values are not unique, and a
        mixed-integer one has no dual values at all.
        """
        rounds = self._limits, self._kept
        self._limits = LinearLimits(self.problem.limits, self.response, self._x, self.tangents)
        self._kept = self._limits.excess(self._x) > -ACTIVE
        self._smooth, self._objective = True, None
        try:
            yield
        finally:
            self._limits, self._kept = rounds
            self._smooth, self._objective = False, None

    def is_stationary(self) -> bool:
        """It is not where the answer rests on a kink in a load model."""
        return bool(abs(self._z.value - self._centre).max() < STATIONARY)

    def advance(self) -> bool:
        if not abs(self._z.value[-1] - 1) < 1e-3:  # stopped before it had any point
            return True
        kva = self.solved_kva() if len(self.decisions.controls) else np.zeros(0, complex)
        dispatch = replace(self.decisions.dispatch(self._z.value), kva=kva)
        z = self.decisions.vector(dispatch)
        x = self.response.x(z)
        self._answer = self.described(self._predicted(dispatch, x))
        self._measures = self._limits.measures(x)
        missing = self._limits.missing(x, self._kept)
        self._kept |= missing
        if (self._limits.excess(x)[missing] > FAR_OUTSIDE).any() and not self.elastic:
            return True
        move, on_polygon = z - self._centre, self._on_polygon(kva, x)
        try:
            accurate, gain = self._move_centre(z, x)
        except SolverError:  # no power flow exists there, so the step was too long
            self._moves.shorten(move)
            return True
        if missing.any():
            return True
        pressed, least = self._moves.record(move), SETTLED * self.objective_scale
        if not accurate or (pressed and gain > least) or (on_polygon and abs(gain) > least):
            return True
        return self._moves.lift_once()

    def _move_centre(self, z: Floats, x: Complexes) -> tuple[bool, float]:
        """Whether the last linearisation was accurate at z, and the gain that it predicted."""
        assert self._objective
        limits, move, expected = self._limits, z - self._centre, self._objective.at(z)
        gain = self._objective.value - expected
        exposed = {name: self._tangent(name, self._x) for name in self._exposed}
        accurate = self.relinearise(z)
        self._visited.append(self._centre)
        self._recentre(z)
        for name, (value, jacobian) in exposed.items():
            now = self._tangent(name, self._x, False)[0]
            accurate &= np.allclose(value + jacobian @ move, now, rtol=SETTLED, atol=SETTLED)
        accurate &= abs(self._value(self._x) - expected) <= SETTLED * self.objective_scale
        return accurate and self._limits.agrees(self._x, limits, x), gain

    def _predicted(self, dispatch: Dispatch, x: Complexes) -> SolverResult:
        response = self.response
        state = State(
            volts=self.node_volts(x),
            amps=response.amps(x),
            device_kva=response.device_kva(x),
            losses_kw=response.losses_kw(x)[0],
            source_kva=complex(self.source_kva(x)[0]),
        )
        details = {"rounds": self.rounds, "planes_used": int(self._kept.sum())}
        follows_band = self.options.load_model == "linearised"
        return SolverResult(
            "optimal", "", dispatch, state, self._value(x), (), details, follows_band=follows_band
        )

    def measures(self, answer: SolverResult) -> list[tuple[Floats, Floats]]:
        return self._measures if self._answer else self._limits.measures(self._x)

    def has_answer(self) -> bool:
        # The starting point will do, unless the user has constraints that it may break.
        return self._answer is not None or not self.constraints

    def answer(self, status: Status, message: str) -> SolverResult:
        if not self.has_answer():
            raise SolverError("solver_failed", f"the solver stopped with no answer: {message}")
        if self._answer is None:
            start = self.described(self._predicted(self.decisions.dispatch(self._centre), self._x))
            note = "the solver stopped before it had an answer, so this is its starting point"
            return replace(start, status=status, message=message, notes=(note,))
        status = "stalled" if status == "optimal" and self._moves.hold_steps else status
        return replace(self._answer, status=status, message=message)
