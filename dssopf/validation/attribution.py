"""Where a voltage error comes from, measured by switching one thing at a time.

A chain of our own power flows leads from OpenDSS's answer to the model's assumptions. Each link
changes one thing, and its size is the largest change in a voltage magnitude.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError, listing
from dssopf.network.arrays import Complexes, Floats
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.load_models import BAND, LoadModels
from dssopf.opendss.replay import Replay, Replays
from dssopf.powerflow.equations import Equations
from dssopf.powerflow.rounding import blurring_branches
from dssopf.powerflow.solver import solve_flow
from dssopf.validation.claim import Claim, Prediction
from dssopf.validation.setpoints import changed_settings

AGREEMENT_PU = 1e-6  # a smaller error needs no explanation


def model_warnings(claim: Claim, replays: Replays, error_pu: Floats) -> Iterator[str]:
    """Why an exact model disagrees with OpenDSS, and which of a model's assumptions failed."""
    solver, is_flow = claim.solver, claim.job == "flow"
    is_exact = is_flow or (solver is not None and solver.kind == "exact")
    for step, (problem, dispatch) in enumerate(zip(claim.problems, claim.dispatches, strict=True)):
        truth = replays.steps[step].state
        if is_flow and claim.horizon.write([dispatch]) == claim.horizon.write([Dispatch()]):
            yield from _other_solution(problem.grid, problem.base.volts, truth, "the base state")
        if is_exact and error_pu[step] > AGREEMENT_PU:
            grid, whose = problem.grid.dispatched(dispatch), "dssopf" if is_flow else "the model"
            yield from _other_solution(grid, claim.prediction[step].phasors, truth, whose)
            if names := listing(blurring_branches(Equations(grid))):
                yield (
                    f"the impedance of {names} is so far under that of its supply that rounding "
                    "shows in the voltages, in OpenDSS too; give it 1e-6 ohm or more"
                )
        if solver and (check_replay := solver.assumptions[step].check_replay):
            yield from check_replay(truth)


def _other_solution(grid: Grid, volts: Complexes, truth: State, whose: str) -> Iterator[str]:
    """A warning, if the voltages and the replay's lie on either side of a jump in a load model."""
    phases, models = grid.device_phases, grid.device_phases.load_models
    ours, theirs = (
        (abs(phases.sense @ each) / phases.base_volts)[:, None] > models.edges_pu
        for each in (volts, truth.volts)
    )
    across = ((ours != theirs) & models.jumps).any(axis=1)
    if names := listing(dict.fromkeys(grid.devices.name[phases.device[across]])):
        cause = f"the power of {names} jumps at the edge of its voltage band"
        yield f"the replay found another solution than {whose}: {cause}"


def error_sources(claim: Claim, replays: Replays, error_pu: Floats) -> dict[str, float]:
    """The size of each cause in pu, at the step where it is largest."""
    if claim.job == "flow" or claim.problems[0].controllers_act:
        return {}
    solver, largest = claim.solver, dict[str, float]()
    relaxed = solver is not None and solver.kind == "relaxation"
    for step in np.flatnonzero(error_pu > AGREEMENT_PU).tolist():
        sources = _sources_at_step(
            claim.problems[step].grid,
            claim.dispatches[step],
            claim.prediction[step],
            replays.steps[step],
            "relaxation_gap" if relaxed else "network_approximation",
            solver.assumptions[step][:2] if solver else None,
        )
        largest |= {name: max(size, largest.get(name, 0.0)) for name, size in sources.items()}
    return largest


def _sources_at_step(
    grid: Grid,
    dispatch: Dispatch,
    prediction: Prediction,
    replay: Replay,
    remainder: str,
    model_loads: tuple[LoadModels | None, bool] | None,
) -> dict[str, float]:
    """The size of each cause in pu. What no switch explains is put down to `remainder`.

    `model_loads` gives the load models that were used, and whether they change outside the band.
    Where that is not known, the model is taken to use whichever ones fit its prediction best.
    """
    truth = replay.state.volts
    delivered = replay.state.device_kva[dispatch.devices]
    kw, kvar = (
        np.where(np.isnan(part(dispatch.kva)), part(delivered), part(dispatch.kva))
        for part in (np.real, np.imag)
    )
    settings = changed_settings(grid, replay)
    asked = grid.dispatched(Dispatch(dispatch.devices, kw + 1j * kvar, settings))
    load_models = asked.device_phases.load_models
    in_band = replace(load_models, edges_pu=np.tile([0.0, 0.0, np.inf], (len(load_models), 1)))
    nominal_va = load_models.power_va(np.ones(len(load_models)), np.full(len(load_models), BAND))
    used, follows_band = model_loads or (LoadModels.of_zp(nominal_va, 0 * nominal_va), False)
    grids = {
        "unexplained": grid.dispatched(Dispatch(dispatch.devices, delivered, settings)),
        "units_off_setpoint": asked,
        "loads_outside_band": asked if follows_band else asked.with_load_models(in_band),
        "load_approximation": asked if used is None else asked.with_load_models(used),
    }
    chain: list[Complexes] = [truth]
    try:
        chain += [solve_flow(each).volts for each in grids.values()]
    except SolverError:
        return {}
    if model_loads is None:
        best = min((2, 3, 4), key=lambda link: round(prediction.error_pu(grid, chain[link]), 9))
        chain[best:] = [chain[best]] * (len(chain) - best)
    weight = ~np.isnan(prediction.volts) / grid.nodes.base_volts
    sizes = (abs(np.diff(np.abs(chain), axis=0)) * weight).max(axis=1)
    sources = dict(zip(grids, sizes.tolist(), strict=True))
    sources |= {"network_approximation": 0.0, "relaxation_gap": 0.0}
    sources[remainder] += float(prediction.error_pu(grid, chain[-1]))
    return dict(sorted(sources.items(), key=lambda item: -item[1]))
