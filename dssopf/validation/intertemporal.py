"""Check what spans a horizon's steps: stored energy, and the moves of discrete controls."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl
from dssopf.network.arrays import Floats
from dssopf.network.storage import StorageUnit
from dssopf.opendss.replay import Replays
from dssopf.problem.intertemporal import end_kwh, excess_moves
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.study import Study
from dssopf.validation.capability import base_kva
from dssopf.validation.claim import Claim
from dssopf.validation.violations import StepRow, violation

ENERGY_TOLERANCE = 1e-4  # of the capacity


def _tolerance_kwh(store: StorageUnit) -> float:
    return ENERGY_TOLERANCE * store.capacity_kwh + 1e-6


def energy_errors_kwh(claim: Claim, replays: Replays) -> Floats:
    """Each storage unit's largest error in stored energy, or NaN with no prediction."""
    predicted = np.nan if claim.stored_kwh is None else claim.stored_kwh
    return abs(predicted - replays.stored_kwh).max(axis=0)


def energy_warnings(claim: Claim, replays: Replays) -> Iterator[str]:
    for store, error in zip(claim.horizon.stores, energy_errors_kwh(claim, replays), strict=True):
        if error > _tolerance_kwh(store):
            yield f"the energy of {store.name} is up to {error:.3g} kWh off"


def energy_violations(claim: Claim, replays: Replays) -> Iterator[StepRow]:
    """Energy limits apply to scheduled storage, and to any whose kW departs from the script's."""
    horizon, moved = claim.horizon, set[int]()
    if not horizon.stores:
        return
    for step, (problem, dispatch) in enumerate(zip(claim.problems, claim.dispatches, strict=True)):
        at, asked_kw = dispatch.devices, dispatch.kva.real
        kw = np.where(np.isnan(asked_kw), replays.states.device_kva[step, at].real, asked_kw)
        moved.update(at[abs(kw - base_kva(problem)[at].real) > 1e-6].tolist())
    for store, after in zip(horizon.stores, replays.stored_kwh.T, strict=True):
        if store.name not in claim.scheduled_storage and moved.isdisjoint(store.devices):
            continue
        # The engine gives full power over a step that crosses a limit, and then clamps the energy.
        kw = store.total_kw(replays.states.device_kva)
        before = np.append(store.initial_kwh, after[:-1])
        needed = before - horizon.step_h * store.drain_kw(kw)
        possible = np.clip(needed, np.minimum(store.reserve_kwh, before), store.capacity_kwh)
        for step in np.flatnonzero(abs(needed - possible) > _tolerance_kwh(store)).tolist():
            yield step, violation("energy", store.name, needed[step], possible[step], "kWh")
        least_kwh = end_kwh(store, horizon.studies[0].storage_end_pct)
        if after[-1] < least_kwh - _tolerance_kwh(store):
            yield len(after) - 1, violation("end_energy", store.name, after[-1], least_kwh, "kWh")


def discrete_problem(problem: Problem, study: Study) -> Problem:
    """The problem with every discrete control, to count their moves."""
    names = tuple(control.name for control in registry.of_kind(DiscreteControl))
    discrete = replace(study, control=names, units={}, objective="losses")
    return make_problem(problem.grid, problem.base, discrete)


def move_violations(claim: Claim) -> Iterator[StepRow]:
    """Each element that moves more often than the study allows, at the last step."""
    if claim.horizon.clock:
        ungrouped = replace(claim.horizon.studies[0], gangs=(), branches={})
        problem = discrete_problem(claim.problems[0], ungrouped)
        for name, made, most in excess_moves(problem, claim.dispatches):
            yield len(claim.problems) - 1, violation("moves", name, made, most, "moves")
