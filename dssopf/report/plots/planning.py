"""The figures of a hosting study and of operating envelopes."""

from typing import Any

import numpy as np
import pandas as pd

from dssopf.errors import InputError, suggest
from dssopf.network.names import matching
from dssopf.report.planning_wording import kw
from dssopf.report.plots import capacity_map, places, require_plotly, style
from dssopf.report.plots.style import Spec
from dssopf.report.results import floats

CELLS = 300, 150  # points that share a cell of the plot are drawn as one
MOST_NAMED = 60
MOST_MENU_VALUES = 100_000  # customers times steps
BAND, BAND_FILL = style.COLOURS[0], "rgba(0, 114, 178, 0.2)"
NET_POWER = "Net power, kW (export is positive)"


def plot_hosting(result: Any, kind: str, colour: str) -> Any:
    _check_choice("plot", kind, ["map", "distance"])
    _check_choice("colour", colour, ["capacity", "limit"])
    figure, table = require_plotly().Figure, result.table
    labels = [
        f"{kw(row.kw)}<br>{style.text(row.limit)}"
        + (f" at {style.text(row.where)}" if isinstance(row.where, str) else "")
        + (f", {row.time_h:g} h" if "time_h" in table else "")
        for row in table.itertuples()
    ]
    rows = table.assign(label=labels)
    title = f"Hosting capacity for {result.summary['settings']['kind']}"
    if kind == "distance":
        return figure(_against_distance(title, result.buses, rows))
    if colour == "limit":
        return figure(capacity_map.by_limit("The limit that binds", result.buses, rows))
    return figure(capacity_map.by_kw(title, result.buses, rows))


def plot_envelopes(result: Any, kind: str, customer: str | None) -> Any:
    _check_choice("plot", kind, ["bands", "time", "map", "distance"])
    if customer is not None and kind != "time":
        raise InputError("bad_setting", "only the time plot takes a customer")
    figure, summary, table = require_plotly().Figure, result.summary, result.table
    if kind == "time":
        return figure(_over_time(summary, table, customer))
    by_customer = table.groupby(["element", "bus"], sort=False, as_index=False)
    bands = by_customer[["export_kw", "import_kw"]].min()
    when = ", the least of any step" if "horizon" in summary else ""
    if kind == "bands":
        return figure(_bands(f"Each customer's envelope{when}", result.buses, bands))
    direction = summary["settings"]["direction"]
    rows = bands.assign(kw=bands[f"{direction}_kw"], limit="Customers")
    rows["label"] = [f"{style.text(row.element)}: {kw(row.kw)}" for row in rows.itertuples()]
    title = f"Granted {direction}{when}"
    if kind == "distance":
        return figure(_against_distance(title, result.buses, rows))
    least_by_bus = rows.sort_values("kw").drop_duplicates("bus")
    return figure(capacity_map.by_kw(title, result.buses, least_by_bus))


def _check_choice(what: str, given: Any, choices: list[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        hint = suggest(str(given), choices)
        message = f"unknown {what} {given!r}{hint}; the choices are {', '.join(choices)}"
        raise InputError("bad_setting", message)


def _distances(buses: pd.DataFrame, names: pd.Series) -> tuple[np.ndarray, str]:
    """How far these buses are from the source, and the title of that axis."""
    rows, distance_km = places.rows_of(buses, names), floats(buses["distance_km"])
    if np.nanmax(distance_km, initial=0) > 0:
        return distance_km[rows], "Distance from the source, km"
    return places.depths(places.parents(buses))[rows], "Branches from the source"


def _against_distance(title: str, buses: pd.DataFrame, rows: pd.DataFrame) -> Spec:
    (distance, x_title), size_kw = _distances(buses, rows["bus"]), floats(rows["kw"])
    logarithmic = size_kw.min() > 0 and capacity_map.is_wide(size_kw)
    shown = np.ones(len(rows), bool)
    if len(rows) > style.MOST_MARKERS:
        x, y = np.nan_to_num(distance), np.log(size_kw) if logarithmic else size_kw
        cells = {
            axis: np.round(count * values / (np.ptp(values) or 1))
            for axis, values, count in zip("xy", (x, y), CELLS, strict=True)
        }
        shown = ~pd.DataFrame(cells).assign(limit=rows["limit"].to_numpy()).duplicated().to_numpy()
    labels, traces = capacity_map.hover_texts(rows), []
    for limit in rows["limit"].value_counts().index:
        own = shown & (rows["limit"] == limit).to_numpy()
        tint, across = capacity_map.limit_colour(limit), 4 if len(rows) > 300 else 7
        pointing = {"hovertext": labels[own], "hoverinfo": "text"}
        traces.append(
            style.dots(style.text(limit), distance[own], size_kw[own], tint, across, **pointing)
        )
    scale = {"type": "log", "dtick": "D2"} if logarithmic else {"rangemode": "tozero"}
    return style.figure(
        f"{title}, against distance",
        traces,
        xaxis=style.axis(x_title),
        yaxis=style.axis("kW", tickformat=",~r", **scale),
        showlegend=True,
    )


def _bands(title: str, buses: pd.DataFrame, bands: pd.DataFrame) -> Spec:
    bands = bands.iloc[np.argsort(_distances(buses, bands["bus"])[0], kind="stable")]
    names, place = style.texts(bands["element"]), np.arange(len(bands)) + 1
    named, traces = len(bands) <= MOST_NAMED, []
    for side, sign, tint in (("export", 1, BAND), ("import", -1, style.COLOURS[1])):
        size_kw = floats(bands[f"{side}_kw"])
        trace = {"type": "bar", "name": side.capitalize(), "x": place, "y": sign * size_kw}
        trace |= {"marker": {"color": tint}, "customdata": size_kw, "textposition": "none"}
        traces.append(trace | style.hover(names, f"{side} up to %{{customdata:.4g}} kW"))
    ticks = {"tickvals": place, "ticktext": [name.removeprefix("load.") for name in names]}
    return style.figure(
        title,
        traces,
        xaxis=style.axis("Customers, outwards from the source", **(ticks if named else {})),
        yaxis=style.axis(NET_POWER),
        barmode="relative",
        bargap=0.25 if named else 0,
    )


def _over_time(summary: Any, table: pd.DataFrame, customer: str | None) -> Spec:
    if "horizon" not in summary:
        raise style.nothing_to_plot("the time plot needs a horizon, and this is one snapshot")
    names = table["element"].unique().astype(object)
    edges_h = np.append(summary["horizon"]["start_h"], np.unique(table["time_h"]))
    # By customer and edge. The first step's value is repeated, to draw it from the start.
    top, bottom = (
        np.pad(
            sign * table.pivot(index="element", columns="time_h", values=key).loc[names],
            [(0, 0), (1, 0)],
            "edge",
        )
        for key, sign in (("export_kw", 1), ("import_kw", -1))
    )
    title, offered = "Each customer's envelope over time", list(range(len(names)))
    if customer is not None:
        offered = matching(str(customer), np.asarray(names), "customer")
    elif top.size > MOST_MENU_VALUES:
        narrowest = np.argsort((top - bottom).sum(axis=1), kind="stable")
        offered = sorted(narrowest[: max(MOST_MENU_VALUES // len(edges_h), 1)].tolist())
        title = f"Envelopes over time, for the {len(offered):,} narrowest of {len(names):,}"
    steps, first = {"line": {"shape": "vh"}}, offered[0]
    filled = {"fill": "tonexty", "fillcolor": BAND_FILL}
    traces = [
        style.line("Import limit", edges_h, bottom[first], style.COLOURS[1], 2, **steps),
        style.line("Export limit", edges_h, top[first], BAND, 2, **steps, **filled),
    ]
    buttons = [
        {"label": style.text(names[i]), "method": "restyle"}
        | {"args": [{"y": [bottom[i].round(4).tolist(), top[i].round(4).tolist()]}]}
        for i in offered
    ]
    menu = {"buttons": buttons, "x": 1, "xanchor": "right", "y": 1.02, "yanchor": "bottom"}
    return style.figure(
        title,
        traces,
        xaxis=style.axis("Time, h"),
        yaxis=style.axis(NET_POWER, zeroline=True, zerolinecolor=style.FAINT),
        updatemenus=[menu | {"bgcolor": "white"}],
        hovermode="x unified",
    )
