"""Read somebody else's predicted voltages and currents, and name every fault at once."""

import math
from functools import partial

import numpy as np

from dssopf.errors import listing, suggest
from dssopf.files.tables import Table, TableSource, read_table
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE
from dssopf.validation.claim import Prediction
from dssopf.validation.external import Names, is_element, raise_all
from dssopf.validation.tables import branch_ports

PHASE_LETTERS = {"a": 1, "b": 2, "c": 3}
MOST_FAULTS = 20  # thousands of rows usually share one cause
PLAUSIBLE_PU = (0.3, 1.5)  # outside, the unit is wrong: kV, or line to line


def _magnitudes(
    table: Table, choices: tuple[str, ...], faults: list[str]
) -> tuple[str, list[float]]:
    """The first of these columns that the table has."""
    name = next((name for name in choices if name in table), "")
    before, values = len(faults), table.numbers(name or choices[0], faults)
    if not name:
        wanted = ", ".join(choices)
        faults.append(
            f"{table.label} needs one of the columns {wanted}; found {listing(table.columns, 8)}"
        )
    elif len(faults) == before and all(map(math.isnan, values)):
        faults.append(f"{table.label}: {name} is empty")
    faults += [
        f"{table.where(row)}: {name} is a magnitude, and cannot be {value:g}"
        for row, value in enumerate(values)
        if value < 0
    ]
    return name, values


def is_bus(grid: Grid, written: str) -> bool:
    return written.lower() in grid.buses.name


def read_prediction(
    grid: Grid, voltages: "TableSource | None", currents: "TableSource | None"
) -> Prediction:
    prediction, faults = Prediction.blank(grid), list[str]()
    if voltages is not None:
        is_name = partial(is_bus, grid)
        table = read_table(voltages, required=["bus", "node"], what="the voltages", is_name=is_name)
        _read_voltages(grid, table, prediction, faults)
    if currents is not None:
        required, is_name = ["element", "conductor"], partial(is_element, grid)
        table = read_table(currents, required=required, what="the currents", is_name=is_name)
        _read_currents(grid, table, prediction, faults)
    if len(faults) > MOST_FAULTS:
        faults[MOST_FAULTS:] = [f"and {len(faults) - MOST_FAULTS} more faults"]
    raise_all(faults, "bad_prediction")
    return prediction


def _read_voltages(grid: Grid, table: Table, into: Prediction, faults: list[str]) -> None:
    column, values = _magnitudes(table, ("model_volts", "volts", "model_pu", "pu"), faults)
    degrees = table.numbers("model_deg" if "model_deg" in table else "deg", faults)
    seen: set[int] = set()
    rows = zip(table.texts("bus"), table.texts("node"), values, degrees, strict=True)
    for row, (bus, node, value, angle) in enumerate(rows):
        name = f"{bus.lower()}.{PHASE_LETTERS.get(node.lower(), node.removesuffix('.0'))}"
        i = grid.nodes.index.get(name)
        if i is None:
            hint = suggest(name, grid.nodes.index) if len(faults) < 3 else ""
            faults.append(f"{table.where(row)}: unknown node '{name}'{hint}")
        elif i in seen:
            faults.append(f"{table.where(row)}: node {name} is a duplicate")
        else:
            seen.add(i)
            into.volts[i] = value * (grid.nodes.base_volts[i] if column.endswith("pu") else 1)
            into.degrees[i] = angle
    given = (grid.nodes.role == PHASE) & ~np.isnan(into.volts)
    typical_pu = np.median(into.volts[given] / grid.nodes.base_volts[given]) if given.any() else 1
    if not PLAUSIBLE_PU[0] < typical_pu < PLAUSIBLE_PU[1]:
        faults.append(
            f"{table.label}: {column} is typically {typical_pu:.3g} times the nominal voltage; "
            "give volts to ground under 'volts', or per unit under 'pu'"
        )


def _read_currents(grid: Grid, table: Table, into: Prediction, faults: list[str]) -> None:
    elements = grid.elements
    _, values = _magnitudes(table, ("model_amps", "amps"), faults)
    names, seen = Names(elements.name[elements.series]), set()
    places = table.numbers("terminal", faults), table.numbers("conductor", faults)
    for row, (written, terminal, conductor, amps) in enumerate(
        zip(table.texts("element"), *places, values, strict=True)
    ):
        name = names.find(written, table.where(row), faults)
        if name is None:
            continue
        i, terminal = elements.index[name], 1 if math.isnan(terminal) else terminal
        if terminal not in range(1, elements.terminals[i] + 1) or conductor not in range(
            1, elements.conductors[i] + 1
        ):
            faults.append(
                f"{table.where(row)}: {name} has no terminal {terminal:g}, conductor {conductor:g}"
            )
        elif (
            port := elements.first_port[i]
            + int((terminal - 1) * elements.conductors[i] + conductor - 1)
        ) in seen:
            faults.append(f"{table.where(row)}: this conductor of {name} is a duplicate")
        else:
            seen.add(port)
            into.amps[port] = amps


def coverage(grid: Grid, prediction: Prediction) -> list[str]:
    """Notes for a prediction of part of the feeder, whose errors say nothing of the rest."""
    return [
        f"the {quantity} errors cover only the {given.sum():,} predicted {of}, of {len(given):,}"
        for quantity, of, given in (
            ("voltage", "phase nodes", ~np.isnan(prediction.volts[grid.nodes.role == PHASE])),
            ("current", "conductor ends", ~np.isnan(prediction.amps[branch_ports(grid)])),
        )
        if given.any() and not given.all()
    ]
