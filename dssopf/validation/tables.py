"""The tables of a solution and of a validation, as columns of arrays.

Most are first made as arrays by step and row, in which a column that all steps share is stored
once. `long_form` then puts the steps under one another.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dssopf.network.arrays import GROUND, Complexes, Floats, Ints, with_ground
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE, ROLES
from dssopf.network.states import States, stacked
from dssopf.network.topology import Topology
from dssopf.opendss.replay import Replays
from dssopf.validation.claim import Claim
from dssopf.validation.horizon import Horizon
from dssopf.validation.setpoints import dispatch_columns
from dssopf.validation.violations import check_limits

Columns = dict[str, Any]

BASE_VA_PER_PHASE = 1e6 / 3
# Under these, a relative error or an angle says more about rounding than about the model.
LEAST_PU, LEAST_AMPS = 1e-3, 1e-2


def long_form(columns: Columns, ends_h: Floats | None, order: Any = slice(None)) -> Columns:
    """A row for each step and element. Over a horizon, the first column is `time_h`."""
    columns = {name: values[..., order] for name, values in columns.items()}
    if ends_h is not None:
        columns = {"time_h": ends_h[:, None]} | columns
    spread = np.broadcast_arrays(*columns.values())
    return {name: values.flatten() for name, values in zip(columns, spread, strict=True)}


def node_order(grid: Grid) -> Ints:
    return np.lexsort((grid.nodes.number, grid.nodes.bus))


def branch_ports(grid: Grid) -> Ints:
    return np.flatnonzero(grid.elements.series_ports & (grid.elements.node != GROUND))


def node_labels(grid: Grid) -> Columns:
    return {"bus": grid.buses.name[grid.nodes.bus], "node": grid.nodes.number}


def _port_labels(grid: Grid, ports: Ints) -> Columns:
    elements = grid.elements
    return {
        "element": elements.name[elements.owner[ports]],
        "terminal": elements.place[0][ports] + 1,
        "conductor": elements.place[1][ports] + 1,
    }


def predicted_voltages(grid: Grid, volts: Complexes, ends_h: Floats | None = None) -> Columns:
    pu, degrees = abs(volts) / grid.nodes.base_volts, np.angle(volts, deg=True)
    columns = node_labels(grid) | {"volts": abs(volts), "pu": pu, "deg": degrees}
    return long_form(columns, ends_h, node_order(grid))


def predicted_currents(grid: Grid, amps: Complexes, ends_h: Floats | None = None) -> Columns:
    ports = branch_ports(grid)
    values = {"amps": abs(amps[..., ports]), "deg": np.angle(amps[..., ports], deg=True)}
    return long_form(_port_labels(grid, ports) | values, ends_h)


def _percent(error: Floats, of: Floats, meaningful: Any) -> Floats:
    return np.divide(100 * error, of, out=np.full(error.shape, np.nan), where=meaningful)


def voltage_errors(claim: Claim, truth: States) -> Columns:
    """The prediction less the replay, by step and node."""
    nodes = claim.grid.nodes
    predicted, predicted_deg, replayed = claim.prediction.compared_with(claim.grid, truth.volts)
    volts = abs(replayed)
    error, turn_deg = predicted - volts, predicted_deg - np.angle(replayed, deg=True)
    meaningful = (nodes.role == PHASE) & (volts > LEAST_PU * nodes.base_volts)
    return {
        "error_volts": error,
        "error_pu": error / nodes.base_volts,
        "error_pct": _percent(error, volts, meaningful),
        "error_deg": np.where(meaningful, (turn_deg + 180) % 360 - 180, np.nan),
    }


def current_errors(claim: Claim, truth: States) -> Columns:
    """The prediction less the replay, by step and branch port."""
    grid, ports = claim.grid, branch_ports(claim.grid)
    amps = abs(truth.amps[:, ports])
    error = claim.prediction.amps[:, ports] - amps
    return {
        "error_amps": error,
        "error_pu": error * grid.nodes.base_volts[grid.elements.node[ports]] / BASE_VA_PER_PHASE,
        "error_pct": _percent(error, amps, amps > LEAST_AMPS),
    }


def loading_pct(claim: Claim, truth: States) -> Floats:
    """By step and branch port."""
    ports = branch_ports(claim.grid)
    return 100 * abs(truth.amps[:, ports]) / claim.problems[0].limits.rating_amps[ports]


def voltage_table(claim: Claim, truth: States, live: States | None) -> Columns:
    grid, model, limits = claim.grid, claim.prediction, claim.problems[0].limits
    base, volts = grid.nodes.base_volts, abs(truth.volts)
    before = check_limits([problem.limits for problem in claim.problems], None)[0]
    limited = {
        "limited_pu": limits.voltage.measure(truth),
        "limited_before_pu": before.values,
        "vmin": before.lower,
        "vmax": before.upper,
    }
    if given := limits.before_moving:
        limited |= {"given_vmin": given.voltage.lower, "given_vmax": given.voltage.upper}
    if live:
        limited["limited_live_pu"] = limits.voltage.measure(live)
    columns = {
        **node_labels(grid),
        "model_volts": model.volts,
        "opendss_volts": volts,
        "model_pu": model.volts / base,
        "opendss_pu": volts / base,
        "model_deg": model.degrees,
        "opendss_deg": np.angle(truth.volts, deg=True),
        **voltage_errors(claim, truth),
        "role": ROLES[grid.nodes.role],
        "base_volts": base,
    }
    for name, values in limited.items():  # a voltage between two nodes is shown at the first
        columns[name] = np.full(volts.shape, np.nan)
        columns[name][:, limits.start] = values
    return long_form(columns, claim.horizon.ends_h, node_order(grid))


def current_table(claim: Claim, truth: States) -> Columns:
    grid, limits, ports = claim.grid, claim.problems[0].limits, branch_ports(claim.grid)
    node, limit_amps = grid.elements.node[ports], np.full(truth.amps.shape, np.nan)
    if enforced := limits.by_kind.get("current"):
        upper = stacked([problem.limits.by_kind["current"].upper for problem in claim.problems])
        limit_amps[:, enforced.ports] = upper * enforced.scale
    columns = {
        **_port_labels(grid, ports),
        **{name: values[node] for name, values in node_labels(grid).items()},
        "model_amps": claim.prediction.amps[:, ports],
        "opendss_amps": abs(truth.amps[:, ports]),
        **current_errors(claim, truth),
        "rating_amps": limits.rating_amps[ports],
        "loading_pct": loading_pct(claim, truth),
        "enforced": ~np.isnan(limit_amps[0, ports]),
    }
    if limits.before_moving:
        columns["limit_amps"] = limit_amps[:, ports]
    return long_form(columns, claim.horizon.ends_h)


def dispatch_table(claim: Claim, replays: Replays) -> Columns:
    steps = zip(claim.problems, claim.dispatches, replays.steps, strict=True)
    blank, capacity_kwh = (
        np.nan * replays.stored_kwh,
        [s.capacity_kwh for s in claim.horizon.stores],
    )
    energy = {
        "model_kwh": blank if claim.stored_kwh is None else claim.stored_kwh,
        "opendss_kwh": replays.stored_kwh,
        "capacity_kwh": np.broadcast_to(capacity_kwh, blank.shape),
    }
    each = [dispatch_columns(p, dispatch, replay, p.base) for p, dispatch, replay in steps]
    return joined_dispatch(claim.horizon, each, energy)


def joined_dispatch(
    horizon: Horizon, steps: Sequence[Columns], energy_kwh: Mapping[str, Floats]
) -> Columns:
    """The steps' dispatch tables as one, with columns of stored energy by step and storage unit."""
    if horizon.ends_h is None:
        return steps[0]
    step_of_row = np.repeat(np.arange(len(steps)), [len(step["element"]) for step in steps])
    columns = {"time_h": horizon.ends_h[step_of_row]}
    columns |= {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}
    columns |= {name: np.full(len(step_of_row), np.nan) for name in energy_kwh}
    for i, store in enumerate(horizon.stores):
        rows = columns["element"] == store.name  # none, if it is not dispatched
        for name, values in energy_kwh.items():
            columns[name][rows] = values[step_of_row[rows], i]
    return columns


def bus_table(grid: Grid) -> Columns:
    buses, topology = grid.buses, Topology.of(grid)
    return {
        "bus": buses.name,
        "base_volts": buses.base_volts,
        "ungrounded": buses.ungrounded,
        "x": buses.x,
        "y": buses.y,
        "distance_km": np.where(np.isfinite(topology.distance_km), topology.distance_km, np.nan),
        "parent": with_ground(buses.name, None)[np.maximum(topology.parent, GROUND)],
    }
