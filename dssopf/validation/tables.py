"""The tables of a validation, as columns of arrays."""

from typing import Any

import numpy as np

from dssopf.network.arrays import GROUND, Floats, Ints, with_ground
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE, ROLES
from dssopf.network.topology import Topology
from dssopf.problem.problem import Problem
from dssopf.validation.claim import Prediction

Columns = dict[str, Any]

BASE_VA_PER_PHASE = 1e6 / 3
# Under these, a relative error or an angle says more about rounding than about the model.
LEAST_PU, LEAST_AMPS = 1e-3, 1e-2


def _share(error: Floats, of: Floats, meaningful: Any) -> Floats:
    return np.divide(100 * error, of, out=np.full(len(error), np.nan), where=meaningful)


def node_order(grid: Grid) -> Ints:
    return np.lexsort((grid.nodes.number, grid.nodes.bus))


def judged(problem: Problem, values: Floats) -> Floats:
    """A value for each limited voltage, put at the node where that starts."""
    by_node = np.full(len(problem.grid.nodes), np.nan)
    by_node[problem.limits.start] = values
    return by_node


def voltage_columns(problem: Problem, model: Prediction, truth: State, before: State) -> Columns:
    grid, limit_set = problem.grid, problem.limits.voltage
    nodes, base = grid.nodes, grid.nodes.base_volts
    volts, degrees = abs(truth.volts), np.angle(truth.volts, deg=True)
    predicted, predicted_deg, replayed = model.compared_with(grid, truth.volts)
    error, turn_deg = predicted - abs(replayed), predicted_deg - np.angle(replayed, deg=True)
    meaningful = (nodes.role == PHASE) & (abs(replayed) > LEAST_PU * base)
    columns = {
        "bus": grid.buses.name[nodes.bus],
        "node": nodes.number,
        "model_volts": model.volts,
        "opendss_volts": volts,
        "model_pu": model.volts / base,
        "opendss_pu": volts / base,
        "model_deg": model.degrees,
        "opendss_deg": degrees,
        "error_volts": error,
        "error_pu": error / base,
        "error_pct": _share(error, abs(replayed), meaningful),
        "error_deg": np.where(meaningful, (turn_deg + 180) % 360 - 180, np.nan),
        "role": ROLES[nodes.role],
        "base_volts": base,
        "limited_pu": judged(problem, limit_set.measure(truth)),
        "limited_before_pu": judged(problem, limit_set.measure(before)),
        "vmin": judged(problem, limit_set.lower),
        "vmax": judged(problem, limit_set.upper),
    }
    if given := problem.limits.before_moving:
        columns["given_vmin"] = judged(problem, given.voltage.lower)
        columns["given_vmax"] = judged(problem, given.voltage.upper)
    order = node_order(grid)
    return {name: values[order] for name, values in columns.items()}


def branch_ports(grid: Grid) -> Ints:
    return np.flatnonzero(grid.elements.series_ports & (grid.elements.node != GROUND))


def current_columns(problem: Problem, model: Prediction, truth: State) -> Columns:
    grid, limits = problem.grid, problem.limits
    elements, ports = grid.elements, branch_ports(grid)
    node, amps = elements.node[ports], abs(truth.amps[ports])
    error = model.amps[ports] - amps
    limit_amps = np.full(len(elements.node), np.nan)
    if limit_set := limits.by_kind.get("current"):
        limit_amps[limit_set.ports] = limit_set.upper * limit_set.scale
    columns = {
        "element": elements.name[elements.owner[ports]],
        "terminal": elements.place[0][ports] + 1,
        "conductor": elements.place[1][ports] + 1,
        "bus": grid.buses.name[grid.nodes.bus[node]],
        "node": grid.nodes.number[node],
        "model_amps": model.amps[ports],
        "opendss_amps": amps,
        "error_amps": error,
        "error_pu": error * grid.nodes.base_volts[node] / BASE_VA_PER_PHASE,
        "error_pct": _share(error, amps, amps > LEAST_AMPS),
        "rating_amps": limits.rating_amps[ports],
        "loading_pct": 100 * amps / limits.rating_amps[ports],
        "enforced": ~np.isnan(limit_amps[ports]),
    }
    if limits.before_moving:
        columns["limit_amps"] = limit_amps[ports]
    return columns


def bus_columns(grid: Grid, topology: Topology) -> Columns:
    buses = grid.buses
    return {
        "bus": buses.name,
        "base_volts": buses.base_volts,
        "ungrounded": buses.ungrounded,
        "x": buses.x,
        "y": buses.y,
        "distance_km": np.where(np.isfinite(topology.distance_km), topology.distance_km, np.nan),
        "parent": with_ground(buses.name, None)[np.maximum(topology.parent, GROUND)],
    }


def error_statistics(voltages: Columns, currents: Columns) -> list[dict[str, Any]]:
    """The largest and the mean absolute error, and the RMSE, of whatever was predicted."""
    rows = []
    for quantity, columns, key, unit in (
        ("voltage", voltages, "error_volts", "V"),
        ("voltage", voltages, "error_pu", "pu"),
        ("voltage", voltages, "error_pct", "%"),
        ("angle", voltages, "error_deg", "deg"),
        ("current", currents, "error_amps", "A"),
        ("current", currents, "error_pu", "pu"),
        ("current", currents, "error_pct", "%"),
    ):
        errors = abs(columns[key][~np.isnan(columns[key])])
        if len(errors):
            figures = {
                "max": errors.max(),
                "mean": errors.mean(),
                "rmse": np.sqrt(np.mean(errors**2)),
            }
            rows.append(
                {"quantity": quantity, "unit": unit} | {k: float(x) for k, x in figures.items()}
            )
    return rows
