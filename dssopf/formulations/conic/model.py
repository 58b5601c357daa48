"""Solve a relaxation, recover phasors from it, and check whether they are a power flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from dssopf.errors import InputError, SolverError
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.conic.blocks import gather, scaled
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.program import POWER_SHARE, Affine, LiftedProgram
from dssopf.formulations.convex.model import Constraint, ConvexModel, ConvexOptions, Expression
from dssopf.network.arrays import Complexes, Floats
from dssopf.network.grid import Grid
from dssopf.network.load_models import LoadModels
from dssopf.powerflow.equations import TINY_VOLTS, Equations
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.limits import LimitSet
from dssopf.problem.problem import Problem

# An answer is exact if its mismatch is under this share of the devices' power and would move no
# voltage by more than this many pu, and its value is within this share of that of its phasors.
EXACT_SHARE = 1e-4
EXACT_PU = 2e-5
EXACT_VALUE = 2e-4
SETTLED_SHARE = 1e-6  # of the devices' power, for the error of the linearised load models
SETTLED_PENALTY = 1e-5  # in the scaled objective
BRANCH_WEIGHT = 1e-5  # makes the current of a lossless switch unique
EARTH_WEIGHT = 100.0  # on a current that is zero in every power flow, so it biases nothing
RAISE, MOST_RAISES = 4.0, 6


@dataclass(frozen=True)
class ConicOptions(ConvexOptions):
    max_rounds: int = 30
    recovery: Literal["centred", "penalty", "postprocess"] = "centred"
    penalty: float = 0.03  # on |I|², per unit of the devices' total power

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.penalty < np.inf:
            raise InputError("bad_setting", "penalty must be 0 or more, and finite")


@dataclass(frozen=True)
class Recovered:
    """The phasors of one round, with device currents from their powers (Zhou's Algorithm 1)."""

    kva: Complexes
    x: Complexes
    volts: Complexes
    phase_amps: Complexes
    objective: float
    load_models: LoadModels
    exact: bool
    figures: dict[str, Any]


def flow_volts(problem: Problem, kva: Complexes, otherwise: Complexes | None = None) -> Complexes:
    """Our power flow at these setpoints, as a point to linearise at."""
    return grid_volts(problem.grid.dispatched(problem.dispatch(kva)), otherwise)


def grid_volts(grid: Grid, otherwise: Complexes | None = None) -> Complexes:
    """The grid's power flow. If it has none: `otherwise`, or that with loads as impedances."""
    try:
        return solve_flow(grid).volts
    except SolverError:
        equations = Equations(grid)
        return equations.nominal_lu.solve(equations.source_amps) if otherwise is None else otherwise


class ConicModel(LiftedProgram, ConvexModel):
    """A conic relaxation. `lift(volts)` lifts the feeder, with floating zones fixed at `volts`."""

    options: ConicOptions
    _last: Recovered
    _reached: Complexes  # the x of the power flow at the last round's setpoints

    def __init__(
        self, problem: Problem, options: ConicOptions, lift: Callable[[Complexes], Lifting]
    ) -> None:
        kva = problem.controls.nearest(problem.controls.base_kva)
        volts = flow_volts(problem, kva)
        super().__init__(problem, options, lift(volts))
        self._lift, self._raises, self._descents = lift, 0, 0
        self._equations = Equations(self.pairs.grid)
        self._linearise(kva, volts)

    @property
    def tightens(self) -> bool:
        """Whether a higher penalty can make the relaxation exact."""
        return True

    @property
    def follows_band(self) -> bool:
        """Whether the load models are OpenDSS's own, linearised."""
        return self.options.load_model == "linearised"

    def restart(self, start: SolverResult) -> None:
        controls = self.problem.controls
        if np.array_equal(start.dispatch.devices, controls.device):
            kva = controls.nearest(start.dispatch.kva)
            self._move(kva, flow_volts(self.problem, kva))

    def _move(self, kva: Complexes, volts: Complexes) -> None:
        if self.lifting.pinned:
            self.lifting = self._lift(volts)
        self._linearise(kva, volts)

    def _phase_pu(self, volts: Complexes) -> Floats:
        device_phases = self.pairs.grid.device_phases
        return abs(device_phases.incidence @ volts) / device_phases.base_volts

    def _linearise(self, kva: Complexes, volts: Complexes) -> None:
        pairs, v_pu = self.pairs, self._phase_pu(volts)
        self.point_volts, self.zp = volts, self.zp_terms(v_pu)
        phase_va = pairs.grid.device_phases.load_models.power_va(v_pu) + 1e3 * (
            pairs.phase_share @ kva
        )
        amps = np.conj(pairs.collect @ phase_va / (pairs.incidence @ volts + TINY_VOLTS))
        self._centre = self.lifting.coordinates(volts, amps)

    def zp_terms(self, v_pu: Floats) -> Any:
        return self.options.zp_terms(self.pairs.grid.device_phases.load_models, v_pu)

    def divisor_sq(self, limit_set: LimitSet) -> Floats:
        return abs(limit_set.reference @ self.point_volts) ** 2

    def load_model_va(self) -> tuple[Affine, list[Constraint]]:
        return Affine(self.zp.p, (scaled(self.zp.z, self.phase_sq), self.m)), []

    def penalty(self) -> Expression:
        """λ·Σ|I|² over the devices' currents, or its centred form λ·Σ|I − y·U|²."""
        lifting, pairs, options = self.lifting, self.pairs, self.options
        from_earth = lifting.blocks.squares(gather(lifting.from_earth, lifting.blocks.width))
        self._penalty_row = np.full(from_earth.shape[0], EARTH_WEIGHT) @ from_earth
        if not self.rounds:  # each solve starts from the stated penalty
            self._raises = 0
        if options.recovery == "postprocess":
            return self._penalty_row @ self.m
        devices = scaled(pairs.base_volts[lifting.lifted], lifting.lifted_amps)
        branches, x = lifting.received_va, self._centre
        weight = options.penalty * RAISE**self._raises
        branch_weight = BRANCH_WEIGHT * pairs.total_va / lifting.received_size_va
        if options.recovery == "centred":
            volts, anchors = lifting.lifted_volts, lifting.anchors(x)
            devices -= scaled((devices @ x) / (volts @ x + TINY_VOLTS), volts)
            block = lifting.blocks.block[branches.indices[branches.indptr[:-1]]]
            branches = branches - scaled(branches @ x, anchors[block])
            if self._raises:
                branch_weight = branch_weight + weight / RAISE
        weights = np.append(np.full(devices.shape[0], weight), branch_weight)
        squares = lifting.blocks.squares(sp.vstack([devices, branches]) / pairs.total_va)
        self._penalty_row += weights @ squares / POWER_SHARE
        return self._penalty_row @ self.m

    def phase_va_at(self, volts: Complexes) -> Complexes:
        """What each device phase injects in this model, at the recovered phasors."""
        return self.phase_va.value

    def _recover(self) -> Recovered:
        lifting, pairs, m = self.lifting, self.pairs, self.m.value
        grid, equations = pairs.grid, self._equations
        x = lifting.recovered(m)
        volts = lifting.volts @ x
        kva, phase_va = self.solved_kva(), self.phase_va_at(volts) * (pairs.of_phase >= 0)
        phase_amps = np.conj(phase_va / (grid.device_phases.incidence @ volts + TINY_VOLTS))
        phase_amps[self._phase_pu(volts) < 1e-6] = 0
        stray_amps = grid.admittance @ volts - grid.injection_amps - equations.spread @ phase_amps
        # Weighted by base volts, so that a current mismatch at a neutral counts too.
        mismatch_va = float((abs(stray_amps) * grid.nodes.base_volts).max())
        stray_va = (volts * stray_amps.conj())[pairs.nodes]
        mismatch_pu = equations.step_pu(equations.nominal_lu.solve(stray_amps))
        ratios, branches = lifting.blocks.eigenvalue_ratios(m), lifting.branch_blocks
        setpoints = {"kw": kva.real, "kvar": kva.imag}
        objective = self.problem.objective.value(
            lambda name: setpoints[name] if name in setpoints else self.quantity(name).value
        )
        figures = {
            "branch_eigenvalue_ratio": float(ratios[:branches].max()),
            "device_eigenvalue_ratio": float(ratios[branches:].max(initial=0)),
            "mismatch_kw": mismatch_va / 1e3,
            "mismatch_pu": mismatch_pu,
            "load_mismatch_w": float(abs(stray_va.view(float)).max(initial=0)),
            "blocks": len(ratios),
            "penalty": self.options.penalty
            * RAISE**self._raises
            * (self.options.recovery != "postprocess"),
        }
        astray = abs(objective - self.problem.value(grid.state(volts, phase_amps)))
        exact = mismatch_va <= EXACT_SHARE * pairs.total_va and mismatch_pu <= EXACT_PU
        exact &= astray <= EXACT_VALUE * max(abs(objective), self.objective_scale)
        load_models = LoadModels.of_zp(phase_va - self.zp.z * (self.phase_sq @ m), self.zp.z)
        return Recovered(kva, x, volts, phase_amps, float(objective), load_models, exact, figures)

    def advance(self) -> bool:
        last = self._recover()
        descended = self.rounds > 1 and self._last.exact and last.objective < self._last.objective
        self._descents = self._descents + 1 if descended and last.exact else 0
        self._last = last
        before, pinned_at = self.zp, self.point_volts
        volts = flow_volts(self.problem, last.kva, last.volts)
        self._move(last.kva, volts)
        drift_va = before.p - self.zp.p + (before.z - self.zp.z) * self._phase_pu(volts) ** 2
        moving = abs(drift_va).sum() > SETTLED_SHARE * self.pairs.total_va
        if self.lifting.pinned:
            moving |= not last.exact and self._equations.step_pu(volts - pinned_at) > EXACT_PU
        if self.options.recovery != "centred":
            return bool(moving)
        if last.exact and not self.follows_band:  # the true power flow is not this model's
            self._centre = last.x
        reached = self._centre
        if self._descents:  # Nesterov's momentum, since a penalty holds back each step
            momentum = self._descents / (self._descents + 3)
            self._centre = reached + momentum * (reached - self._reached)
        self._reached = reached
        pull = self._penalty_row @ self.lifting.blocks.lift(last.x)
        if not last.exact and self.tightens and self._raises < MOST_RAISES and not self.elastic:
            ratio = max(last.figures[f"{kind}_eigenvalue_ratio"] for kind in ("branch", "device"))
            if ratio > 1e-4 or not moving:
                self._raises += 1
            return True
        # A step's gradient is √(λ·pull), so a higher λ needs a smaller pull to show an optimum.
        size = np.clip(abs(last.objective) / self.objective_scale, 1e-2, 1)
        return bool(moving or (last.exact and pull > SETTLED_PENALTY * size / RAISE**self._raises))

    def answer(self, status: Status, message: str) -> SolverResult:
        last, problem, notes = self._last, self.problem, []
        dispatch = problem.dispatch(last.kva)
        if not last.exact:
            status = "inexact" if status in ("optimal", "iteration_limit") else status
            notes.append(
                f"the relaxation is inexact: its phasors miss the power balance by "
                f"{last.figures['mismatch_kw']:.3g} kW, and its value is not that of a power "
                f"flow; certify gives a proven lower bound, or may show the limits out of reach"
            )
        elif self._raises:
            notes.append(
                f"the penalty was raised to {last.figures['penalty']:.3g} to make the relaxation "
                f"exact, so the optimum may be a local one"
            )
        return SolverResult(
            status,
            message,
            dispatch,
            self.pairs.grid.state(last.volts, last.phase_amps),
            last.objective,
            details={"exact": bool(last.exact), "rounds": self.rounds, **last.figures},
            notes=tuple(notes),
            load_models=last.load_models,
            follows_band=self.follows_band,
        )
