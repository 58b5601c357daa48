"""The mixed-integer linear model of Giraldo, Vergara, López, Nguyen and Paterakis.

"A Novel Linear Optimal Power Flow Model for Three-Phase Electrical Distribution Systems".

    Y·V = I₀ + Cᵀ·i                                    current balance and branch drops, (2)–(5)
    i = conj(s/u₀) − conj(s₀·(u − u₀)/u₀²)             each device phase's injection, (16)–(17)
    vmin ≤ a·max(|x|, |y|) + b·(|x| + |y|) ≤ vmax      x + jy = u·e^(−jθ), (20)
    Re(I·e^(−jφₖ)) ≤ ρ·rating, k = 1 … planes          (18)
    μ·Pmin ≤ P ≤ μ·Pmax,  |Q| ≤ P·tan(acos pf)         (7), (8), (15)

Y holds every element's own admittance, so that a line gives Vₖ − Vⱼ = (R + jX)·I. A tap position
or a capacitor step adds the current (∂Y/∂position)·V₀ for each whole position that it moves.

The published form drops the second term of i, holds each load at its power at u₀, and has θ = 0
and fixed φₖ. The rotated form turns each voltage and current to its own angle, where its
planes meet on the circle: they are exact there, and err on the safe side around it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from dssopf.errors import InputError, SolverError, listing
from dssopf.formulations.base import SolverResult
from dssopf.formulations.convex.model import Constraint, ConvexOptions, Expression
from dssopf.formulations.linear import norms
from dssopf.formulations.linear.decisions import half_range
from dssopf.formulations.linear.model import LinearModel, refuse_floating_device_phases
from dssopf.formulations.linear.response import Expansion, Response, flat_volts
from dssopf.formulations.prices import Linearisation, ac_linearisation
from dssopf.network.arrays import Complexes, Floats, Sparse, Texts
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.load_models import LoadModels
from dssopf.powerflow.equations import TINY_VOLTS
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.limits import LimitSet
from dssopf.problem.problem import Problem

ACCURATE_PU = 5e-7
HIGHS_SETTINGS = {
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
    # With few integers and dense rows, these cost more than the search that they save.
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
NOMINAL_STEP_DEG = 30  # every winding connection shifts by a multiple of this


@dataclass(frozen=True)
class Options(ConvexOptions):
    solver: str = "HIGHS"
    max_rounds: int = 60
    mip_gap: float = 1e-6
    form: Literal["rotated", "published"] = "rotated"
    linearise_at: Literal["dispatch", "base", "flat"] = "dispatch"
    angle_range_deg: float = 1.0
    current_planes: int = 8


def check(problem: Problem) -> None:
    """Accept the problem: a first-order expansion can represent any network."""


def why_no_prices(options: Options) -> str | None:
    if options.form == "published" or options.linearise_at != "dispatch":
        return (
            "another load would move the point that it is linearised at, which only "
            "form rotated with linearise_at dispatch accounts for"
        )
    return None


def linearisation(problem: Problem, answer: SolverResult) -> Linearisation:
    """At the power flow that it was expanded at, so each load is on the same side of a kink."""
    grid = problem.grid.dispatched(answer.dispatch)
    if answer.load_models is not None:
        grid = grid.with_load_models(answer.load_models)
    return ac_linearisation(problem, replace(answer, state=solve_flow(grid).state))


def build(problem: Problem, options: Options) -> "Milp":
    rules = {
        "mip_gap must be from 0 to 1": 0 <= options.mip_gap < 1,
        "angle_range_deg must be from 0.01 to 15": 0.01 <= options.angle_range_deg <= 15,
        "current_planes must be from 4 to 256": 4 <= options.current_planes <= 256,
    }
    if faults := [rule for rule, holds in rules.items() if not holds]:
        raise InputError("bad_setting", f"options of milp: {'; '.join(faults)}")
    if options.form == "published":
        refuse_floating_device_phases(problem)
    return Milp(problem, options)


@dataclass(frozen=True, eq=False)
class AngleCheck:
    """Warns if the replay's voltages leave the range that their magnitudes were fitted for."""

    name: Texts
    rows: Sparse
    axis: Complexes
    range_deg: float

    def __call__(self, replayed: State) -> list[str]:
        off_deg = abs(np.angle((self.rows @ replayed.volts) * self.axis.conj(), deg=True))
        outside = np.argsort(-off_deg)[: (off_deg > self.range_deg).sum()]
        if not len(outside):
            return []
        return [
            f"voltage angles leave the fitted range of ±{self.range_deg:g}° by up to "
            f"{off_deg.max() - self.range_deg:.2g}°, at {listing(self.name[outside])}; "
            "raise angle_range_deg"
        ]


class Milp(LinearModel):
    """`positions` holds the position of each integer variable."""

    options: Options
    squares = False

    def __init__(self, problem: Problem, options: Options) -> None:
        self._rotated = options.form == "rotated"
        super().__init__(problem, options)
        commit = problem.controls.commit
        self._integers = [
            cp.Variable(integer=True, bounds=[variable.positions[0], variable.positions[-1]])
            if variable.control.small_steps
            else cp.Variable(len(variable.positions) - 1, boolean=True)
            for variable in problem.controls.integers
        ]
        self.positions: list[Expression] = [
            own if variable.control.small_steps else variable.positions[0] + cp.sum(own)
            for variable, own in zip(problem.controls.integers, self._integers, strict=True)
        ]
        self._on: Expression = 1.0
        if commit.any():
            running = cp.Variable(int(commit.sum()), boolean=True)
            self._on = 1.0 * ~commit + cp.multiply(1.0 * commit, running[commit.cumsum() - 1])

    def choices(self) -> tuple[Expression, list[Constraint]]:
        constraints = []
        for (variable, columns), own in zip(self.decisions.integers, self._integers, strict=True):
            scale = half_range(variable) if variable.control.small_steps else 1.0
            constraints.append(scale * self._z[columns] == own)
            if own.size > 1:  # steps come into service in their order
                constraints.append(own[1:] <= own[:-1])
        return self._on, constraints

    def solver_settings(self) -> dict[str, Any]:
        solver, gap = self.options.solver.upper(), self.options.mip_gap
        if solver == "HIGHS":
            return HIGHS_SETTINGS | {"mip_rel_gap": gap}
        if gap != Options.mip_gap:
            raise InputError("bad_setting", f"dssopf cannot give {solver} a mip_gap")
        return {}

    def _grid(self, z: Floats) -> Grid:
        grid = self.problem.grid.dispatched(self.decisions.dispatch(z))
        if self.options.load_model == "linearised":
            return grid
        load_models = grid.device_phases.load_models
        terms = self.options.zp_terms(load_models, np.ones(len(load_models)))
        return grid.with_load_models(LoadModels.of_zp(*terms))

    def _expand(self, grid: Grid, z: Floats, volts: Complexes) -> None:
        device_phases = grid.device_phases
        u = abs(device_phases.sense @ volts + TINY_VOLTS)
        va, slope = device_phases.load_models.derivatives(u / device_phases.base_volts)
        siemens = self._rotated * slope / (2 * u * device_phases.base_volts)
        at = Expansion(grid, z, volts, va, siemens, newton=self._rotated)
        self.response = Response(self.decisions, at)

    def begin(self, z: Floats) -> None:
        grid, at = self._grid(z), self.options.linearise_at
        try:
            volts = flat_volts(grid) if at == "flat" else solve_flow(grid).volts
        except SolverError:
            if at != "dispatch":
                raise
            volts = flat_volts(grid)  # some other dispatch may still have a power flow
        self._expand(grid, z, volts)

    def relinearise(self, z: Floats) -> bool:
        if self.options.linearise_at != "dispatch":
            return True
        grid, predicted = self._grid(z), self.response.volts(self.response.x(z))
        volts = solve_flow(grid).volts
        self._expand(grid, z, volts)
        return bool((abs(volts - predicted) / grid.nodes.base_volts).max() <= ACCURATE_PU)

    def source_kva(self, x: Complexes) -> tuple[complex, Complexes]:
        response = self.response
        ports = response.grid.elements.source_ports
        kva, slope = response.kva(ports, response.port_volts @ x, response.amps(x))
        return -kva, -slope

    def source_curves(self) -> bool:
        # No one linearisation has that curvature, but a sequence of them follows it.
        return self._rotated and self.options.linearise_at == "dispatch"

    @cached_property
    def _nominal_deg(self) -> Floats:
        flat = self.problem.limits.voltage.rows @ flat_volts(self.problem.grid)
        return NOMINAL_STEP_DEG * np.rint(np.angle(flat, deg=True) / NOMINAL_STEP_DEG)

    def _axis(self, u: Complexes) -> Complexes:
        """The middle of each limited voltage's angle range."""
        return norms.direction(u) if self._rotated else np.exp(1j * np.radians(self._nominal_deg))

    def planes(self, limit_set: LimitSet, u: Complexes, upper: Floats) -> norms.Planes:
        options = self.options
        if limit_set.kind != "voltage":
            sides = options.current_planes
            return (
                norms.inscribed(u, upper, sides) if self._rotated else norms.polygon(upper, sides)
            )
        axis = self._axis(u)
        if self._rotated:
            a, b, _ = norms.fit_norms(0.0, options.angle_range_deg)
            # The floor leaves out b·|y|, which would make it non-convex.
            ceilings = np.outer(axis, 1 + np.array([1j, -1j]) * b / (a + b))
            return norms.between(ceilings, axis, limit_set.lower, upper)
        fits = [norms.fit_norms(angle, options.angle_range_deg) for angle in self._nominal_deg]
        a_each, b_each, _ = np.reshape(fits, (-1, 3)).T
        ends = axis[:, None] * np.exp(np.array([1j, -1j]) * np.radians(options.angle_range_deg))
        ceilings = norms.mixed_normal(ends, a_each[:, None], b_each[:, None])
        return norms.between(
            ceilings, norms.mixed_normal(u, a_each, b_each), limit_set.lower, upper
        )

    def tangents(self, limit_set: LimitSet, u: Complexes, upper: Floats) -> norms.Planes:
        if not self._rotated:
            return self.planes(limit_set, u, upper)
        if limit_set.kind != "voltage":
            return super().tangents(limit_set, u, upper)
        axis = norms.direction(u)
        return norms.between(axis[:, None], axis, limit_set.lower, upper)

    def described(self, answer: SolverResult) -> SolverResult:
        limit_set, options = self.problem.limits.voltage, self.options
        axis = self._axis(limit_set.rows @ self.response.volts(self._x))
        z = self.decisions.vector(answer.dispatch)
        return replace(
            answer,
            load_models=None if answer.follows_band else self._grid(z).device_phases.load_models,
            check_replay=AngleCheck(limit_set.name, limit_set.rows, axis, options.angle_range_deg),
        )
