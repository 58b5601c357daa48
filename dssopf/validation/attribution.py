"""Where a voltage error comes from, measured by switching one thing at a time.

A chain of our own power flows leads from OpenDSS's answer to the model's assumptions. Each link
changes one thing, and its size is the largest change in a voltage magnitude.
"""

from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.network.arrays import Complexes
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.network.load_models import BAND, LoadModels
from dssopf.opendss.replay import Replay
from dssopf.powerflow.solver import solve_flow
from dssopf.validation.claim import Prediction
from dssopf.validation.setpoints import changed_settings

WORTH_EXPLAINING_PU = 1e-6


def error_sources(
    grid: Grid,
    dispatch: Dispatch,
    prediction: Prediction,
    replay: Replay,
    remainder: str,
    model_loads: tuple[LoadModels | None, bool] | None,
) -> dict[str, float]:
    """The size of each cause in pu. What no switch explains is put down to `remainder`.

    `model_loads` gives the laws that the model used, and whether they follow the band's edges.
    Where that is not known, the model is taken to use whichever laws fit its prediction best.
    """
    truth = replay.state.volts
    if not prediction.error_pu(grid, truth) > WORTH_EXPLAINING_PU:
        return {}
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
    sources[remainder] += prediction.error_pu(grid, chain[-1])
    return dict(sorted(sources.items(), key=lambda item: -item[1]))
