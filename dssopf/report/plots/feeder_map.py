"""The feeder from above, coloured by voltage, error, loading or price."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dssopf.errors import InputError, UnsupportedError
from dssopf.report.plots import places, style, switching
from dssopf.report.plots.style import Spec
from dssopf.report.results import ResultStep, excess_pu, floats

# No scale passes through white, where a branch would vanish.
DIVERGING = ("#1a3e8c", "#3b8fd0", "#b4bcc4", "#eb9a3c", "#b3261e")
SEQUENTIAL = ("#b9cbd6", "#4fa3b8", "#2f5fa8", "#6b2d90", "#c2185b")
SHADES = 21  # a path has one colour, so branches are sorted into this many
OPEN_AMPS = 1e-6
LEAST_ERROR_PU = 1e-16
MOST_NAMED = 40
WITHOUT_VALUE: Spec = {
    "name": "Open, or without a value",
    "showlegend": True,
    "line": {"color": style.MUTED, "width": 1, "dash": "dot"},
}


@dataclass(frozen=True, eq=False)
class Colouring:
    title: str
    value: np.ndarray  # by bus, on the scale of the colours; NaN where there is none
    label: list[str]  # by bus
    low: float
    high: float
    scale: tuple[str, ...]
    bar: Spec
    outside: np.ndarray  # by bus: a limit is broken there


def feeder_map(step: ResultStep, colour: str = "voltage") -> Spec:
    known = {"voltage": _by_voltage, "error": _by_error, "loading": _by_loading, "price": _by_price}
    if not isinstance(colour, str) or colour not in known:
        message = f"colour must be voltage, error, loading or price, not {colour!r}"
        raise InputError("bad_setting", message)
    colouring, branches = known[colour](step), _branches(step)
    at, to_scale = places.positions(switching.buses_to_draw(step, branches))
    at = normalised(at)
    start, end = (branches[key].to_numpy(int) for key in ("start", "end"))
    value = floats(branches["loading_pct"]) if colour == "loading" else colouring.value[end]
    value = np.where(branches["closed"], value, np.nan)
    large = len(at) > style.MOST_MARKERS
    share = np.clip((value - colouring.low) / (colouring.high - colouring.low), 0, 1)
    shade = np.nan_to_num(np.round(share * (SHADES - 1)), nan=-1).astype(int)
    # The most extreme shades are drawn on top.
    neutral_shade = (SHADES - 1) / 2 if colouring.scale is DIVERGING else 0
    shapes = []
    for level in sorted(np.unique(shade).tolist(), key=lambda n: (n >= 0, abs(n - neutral_shade))):
        tint = tint_at(colouring.scale, level / (SHADES - 1))
        stroke = {"color": tint, "width": 1.6 if large else 2.6}
        shape = strokes(at[start[shade == level]], at[end[shade == level]])
        shapes.append(shape | ({"line": stroke} if level >= 0 else WITHOUT_VALUE))
    traces = [*_buses(step, at, colouring, large), *switching.switching_traces(step, at)]
    return map_figure(f"{colouring.title}{step.when}", traces, shapes, to_scale, large)


def map_figure(
    title: str, traces: list[Spec], shapes: list[Spec], to_scale: bool, large: bool
) -> Spec:
    hidden = {"visible": False}
    return style.figure(
        title if to_scale else f"{title} (schematic)",
        traces,
        640 if large else 520,
        xaxis=hidden,
        yaxis=hidden | ({"scaleanchor": "x"} if to_scale else {}),
        margin={"l": 16, "r": 16, "t": 76, "b": 16},
        showlegend=True,
        shapes=shapes,
    )


def normalised(at: np.ndarray) -> np.ndarray:
    """Centred and scaled, so that any coordinates fit in the digits of `strokes`."""
    at = at - at.mean()
    return at / (abs(at).max() or 1)


def strokes(start: np.ndarray, end: np.ndarray) -> Spec:
    """Many strokes as one SVG element, which a trace with gaps would not be."""
    path = "".join(
        f"M{a.real:.7f},{a.imag:.7f}L{b.real:.7f},{b.imag:.7f}"
        for a, b in zip(start.tolist(), end.tolist(), strict=True)
    )
    shape = {"type": "path", "path": path, "xref": "x", "yref": "y"}
    return shape | {"layer": "below", "fillcolor": "rgba(0, 0, 0, 0)"}


def _buses(step: ResultStep, at: np.ndarray, colouring: Colouring, large: bool) -> list[Spec]:
    names, valued = style.texts(step.buses["bus"]), np.isfinite(colouring.value)
    labels = np.array([f"<b>{a}</b><br>{b}" for a, b in zip(names, colouring.label, strict=True)])
    pointing = {"hovertext": labels.astype(object), "hoverinfo": "text", "showlegend": False}
    stops = np.linspace(0, 1, len(colouring.scale)).tolist()
    coloured = {
        "colorscale": list(zip(stops, colouring.scale, strict=True)),
        "cmin": colouring.low,
        "cmax": colouring.high,
        "colorbar": {"thickness": 12, "len": 0.8, "outlinewidth": 0} | colouring.bar,
    }
    # One marker makes the colour bar appear, and a line of no width carries the hover labels.
    marked = np.flatnonzero(valued)[: 1 if large else None]
    size = 1 if large else 9 if len(at) <= MOST_NAMED else 6
    x, y, value = at.real[marked], at.imag[marked], colouring.value[marked]
    traces = [
        style.dots("Buses", x, y, value, size, marker=coloured, hoverinfo="skip", showlegend=False),
        style.line("Buses", at.real, at.imag, style.FAINT, 0, **pointing),
    ]
    if len(at) <= MOST_NAMED:
        traces.append(name_labels(at, names))
    source = step.buses["parent"].isna().to_numpy() & (floats(step.buses["distance_km"]) == 0)
    supplied = step.voltages.loc[step.voltages["role"] != "dead", "bus"]
    dead = ~step.buses["bus"].isin(supplied).to_numpy()
    outside = np.flatnonzero(colouring.outside)
    worst = outside[np.argsort(-abs(colouring.value[outside] - 1))][: style.MOST_MARKERS // 5]
    count = f"{len(outside):,}"
    count = count if len(worst) == len(outside) else f"worst {len(worst)} of {count}"
    for name, where, tint, symbol, across in (
        ("Buses without a supply", at[dead][: style.MOST_MARKERS], style.FAINT, "x-thin-open", 7),
        ("Source", at[source], style.INK, "square-open", 14),
        (
            f"Buses outside limits ({count})",
            at[worst],
            style.BAD,
            "circle-open",
            7 if large else 14,
        ),
    ):
        if len(where):
            look = {"marker": {"symbol": symbol, "line": {"width": 1.3}}, "hoverinfo": "skip"}
            traces.append(style.dots(name, where.real, where.imag, tint, across, **look))
    return traces


def name_labels(at: np.ndarray, names: np.ndarray) -> Spec:
    named = _apart(at)
    return (
        {"type": "scatter", "mode": "markers+text", "name": "Names", "hoverinfo": "skip"}
        | {"x": at.real[named], "y": at.imag[named], "text": names[named], "showlegend": False}
        | {"textposition": "top right", "textfont": {"size": 11, "color": style.MUTED}}
        | {"marker": {"size": 6, "opacity": 0}, "cliponaxis": False}
    )


def _apart(at: np.ndarray) -> list[int]:
    """Buses far enough from each other for their names to be read."""
    x, y = ((part - part.min()) / (np.ptp(part) or 1) for part in (at.real, at.imag))
    kept: list[int] = []
    for bus in range(len(at)):
        if all(abs(x[bus] - x[n]) > 0.04 or abs(y[bus] - y[n]) > 0.035 for n in kept):
            kept.append(bus)
    return kept


def _branches(step: ResultStep) -> pd.DataFrame:
    """A row for each pair of joined buses, with `end` the further from the source."""
    ports = step.currents.assign(end=places.rows_of(step.buses, step.currents["bus"]))
    ends = ports.groupby(["element", "end"], sort=False, as_index=False)["opendss_amps"].max()
    by_element = ends.groupby("element", sort=False)
    start, end = by_element["end"].transform("first").to_numpy(int), ends["end"].to_numpy(int)
    parent = places.parents(step.buses)
    backwards, in_tree = parent[start] == end, (parent[start] == end) | (parent[end] == start)
    columns = {
        "start": np.where(backwards, end, start),
        "end": np.where(backwards, start, end),
        "closed": in_tree | (floats(by_element["opendss_amps"].transform("min")) > OPEN_AMPS),
        "loading_pct": floats(ends["element"].map(ports.groupby("element")["loading_pct"].max())),
    }
    return pd.DataFrame(columns)[start != end].groupby(["start", "end"], as_index=False).max()


def _largest(step: ResultStep, table: pd.DataFrame, size: np.ndarray) -> pd.DataFrame:
    """For each bus, its row of the table with the largest size; blank if it has none."""
    ranked = table.assign(size=size).dropna(subset="size").sort_values("size", ascending=False)
    return ranked.drop_duplicates("bus").set_index("bus").reindex(step.buses["bus"])


def _by_voltage(step: ResultStep) -> Colouring:
    pu, excess = floats(step.voltages["limited_pu"]), excess_pu(step.voltages)
    broken = excess > style.VOLTAGE_TOLERANCE_PU
    rows = _largest(step, step.voltages.assign(excess=excess), abs(pu - 1) + broken)
    value = floats(rows["limited_pu"])
    if np.isnan(value).all():
        raise style.nothing_to_plot("no bus has a supply")
    reach = float(np.clip(np.nanmax(abs(value - 1)), 0.05, 0.15))
    label = [
        f"{v:.5f} pu at node {node:.0f}" if np.isfinite(v) else "no supply"
        for v, node in zip(value, rows["node"], strict=True)
    ]
    title, bar = "Voltage in OpenDSS, on the phase furthest from 1 pu", {"title": {"text": "pu"}}
    outside = floats(rows["excess"]) > style.VOLTAGE_TOLERANCE_PU
    return Colouring(title, value, label, 1 - reach, 1 + reach, DIVERGING, bar, outside)


def _by_error(step: ResultStep) -> Colouring:
    error_pu = floats(_largest(step, step.voltages, abs(floats(step.voltages["error_pu"])))["size"])
    if np.isnan(error_pu).all():
        raise style.nothing_to_plot("no voltage was predicted")
    value = np.log10(np.maximum(error_pu, LEAST_ERROR_PU))
    high = int(np.ceil(np.nanmax(value)))
    low = int(np.clip(np.floor(np.nanmin(value)), high - 3, high - 1))
    decades = list(range(low, high + 1))
    bar = {"title": {"text": "pu"}, "tickvals": decades, "ticktext": [f"1e{n}" for n in decades]}
    label = [f"error {e:.1e} pu" if np.isfinite(e) else "not predicted" for e in error_pu]
    title = "Largest voltage error at each bus"
    return Colouring(title, value, label, low, high, SEQUENTIAL, bar, np.zeros(len(value), bool))


def _by_loading(step: ResultStep) -> Colouring:
    loading_pct, enforced = floats(step.currents["loading_pct"]), step.currents["enforced"]
    broken = enforced.to_numpy(bool) & (loading_pct > 100.1)
    rows = _largest(step, step.currents.assign(broken=broken), loading_pct + 1e9 * broken)
    value = floats(rows["loading_pct"])
    if np.isnan(value).all():
        raise style.nothing_to_plot("no branch has a rating")
    label = [
        f"{style.text(row.element)}: {row.loading_pct:.1f} % of {row.rating_amps:.4g} A"
        + ("" if row.enforced else ", not enforced")
        if np.isfinite(row.loading_pct)
        else "no rating"
        for row in rows.itertuples()
    ]
    high = float(np.clip(np.nanmax(value), 100, 150))
    title, bar = "Loading in OpenDSS, on the busiest conductor", {"title": {"text": "%"}}
    return Colouring(title, value, label, 0, high, SEQUENTIAL, bar, floats(rows["broken"]) > 0)


def _by_price(step: ResultStep) -> Colouring:
    try:
        prices = step.prices
    except UnsupportedError as fault:
        raise style.nothing_to_plot(fault.message) from None
    if prices["per_kw"].isna().all():
        raise style.nothing_to_plot("this step has no prices")
    energy = float(prices["energy"].max())
    rows = _largest(step, prices, abs(floats(prices["per_kw"]) - energy))
    value, reach = floats(rows["per_kw"]), float(rows["size"].max()) or 1.0
    label = [
        f"{row.per_kw:.5g} per kW at node {row.node:.0f}<br>energy {row.energy:.4g}, "
        f"losses {row.losses:.4g}, voltage {row.voltage:.4g}, congestion {row.congestion:.4g}"
        if np.isfinite(row.per_kw)
        else "no price"
        for row in rows.itertuples()
    ]
    title = "Nodal price, on the phase furthest from the energy price"
    bar, outside = {"title": {"text": "per kW"}}, np.zeros(len(value), bool)
    return Colouring(title, value, label, energy - reach, energy + reach, DIVERGING, bar, outside)


def tint_at(scale: tuple[str, ...], share: float) -> str:
    channels = np.array([list(bytes.fromhex(colour[1:])) for colour in scale]).T
    stops = np.linspace(0, 1, len(scale))
    return "#" + bytes(round(np.interp(share, stops, channel)) for channel in channels).hex()
