"""What the terminal, the report and a notebook say of a hosting study or of envelopes."""

from collections.abc import Mapping
from typing import Any

from dssopf.report.wording import Summary, counted, figure

LIMIT_MEANINGS = {
    "vmax": "highest voltage",
    "vmin": "lowest voltage",
    "current": "a branch's rating",
    "neutral": "neutral voltage",
    "unbalance": "voltage unbalance",
    "voltage_change": "voltage change on a trip",
    "reverse_flow": "reverse power at the source",
    "max_kw": "none up to max_kw",
    "no_convergence": "the power flow stops converging first",
    "controllers_hunt": "the controllers never come to rest",
    "no_return_path": "a lone phase with no return path",
}
FAIRNESS = {
    "equal": "in equal shares",
    "total": "for the largest total",
    "proportional": "with proportional fairness",
}


def kw(value: float) -> str:
    return f"{value:,.0f} kW" if value >= 1000 else f"{value:.4g} kW"


def _buses(count: int) -> str:
    return "1 bus" if count == 1 else f"{count:,} buses"


def _fault(limit: str, where: str | None) -> str:
    """What a replay that disagrees shows."""
    if limit == "no_convergence":
        return "OpenDSS does not converge"
    if limit == "setpoint":
        return "OpenDSS does not deliver the power asked for"
    return f"the {limit} limit is broken at {where}"


def verdict(summary: Summary) -> str:
    return _hosting_verdict(summary) if summary["job"] == "hosting" else _envelope_verdict(summary)


def _hosting_verdict(summary: Summary) -> str:
    replay, total = summary["replay"], summary["capacity"]["buses"]
    count = len(replay["buses"])
    if not count:
        return "Validated: no bus can take a unit, so there is nothing to replay"
    if summary["validated"] and count == total:
        return f"Validated: OpenDSS confirms every capacity ({_buses(total)})"
    if summary["validated"]:
        which = "a sample of " if summary["settings"]["verify"] == "sample" else ""
        return f"Validated: OpenDSS confirms {which}{count:,} of the {total:,} capacities"
    first = replay["disagreements"][0]
    if first["safe"]:
        why = f"bus {first['bus']} takes more than {kw(first['kw'])}"
    else:
        why = f"with up to {kw(first['kw'])} at bus {first['bus']}, "
        why += _fault(first["limit"], first["where"])
    wrong = len(replay["disagreements"])
    return f"NOT validated: OpenDSS disagrees at {wrong:,} of the {_buses(count)} replayed; {why}"


def _envelope_verdict(summary: Summary) -> str:
    steps = summary["steps"]
    if summary["validated"]:
        corners = counted(summary["replay"]["corners"], "worst corner")
        return f"Validated: in OpenDSS the limits hold at the envelopes' {corners}"
    failed = [row for row in steps if row["status"] == "infeasible" or not row["confirmed"]]
    first, when = failed[0], ""
    if "time_h" in first:
        when = f"{len(failed)} of {len(steps)} steps fail; at {first['time_h']:g} h, "
    if first["status"] == "infeasible":
        return (
            f"NOT validated: {when}ordinary use, from nothing to the base draw, can already break "
            f"the {first['limit']} limit at {first['where']}, so nothing more is granted"
        )
    fault = _fault(first["opendss_limit"], first["opendss_where"])
    return f"NOT validated: {when}{fault} when a corner of the envelopes is replayed"


def subject(summary: Summary) -> str:
    """What was studied."""
    settings = summary["settings"]
    if summary["job"] == "hosting":
        text = f"hosting capacity for {settings['kind']}"
        if abs(settings["pf"]) != 1:
            text += f" at power factor {abs(settings['pf']):g} (absorbing)"
        text += f", controllers {settings['controllers']}"
    else:
        text = f"{settings['direction']} envelopes {FAIRNESS[settings['fairness']]}"
    if "horizon" in summary:
        horizon = summary["horizon"]
        text += f", over {horizon['hours']:g} h in {counted(horizon['steps'], 'step')}"
    return text


def _span(figures: Mapping[str, Any]) -> str:
    least, most = kw(figures["min_kw"]), kw(figures["max_kw"])
    return least if least == most else f"{least} to {most}, median {kw(figures['median_kw'])}"


def binding_limit(row: Mapping[str, Any]) -> str:
    return f"{row['limit']} at {row['where']}" if row["where"] else LIMIT_MEANINGS[row["limit"]]


def headline(summary: Summary) -> list[tuple[str, str]]:
    """Labelled lines, for under the verdict."""
    lines = [("Study", subject(summary))]
    if summary["job"] == "hosting":
        capacity = summary["capacity"]
        lines.append(("Capacity", f"{_span(capacity)}, at {_buses(capacity['buses'])}"))
        lines.append(("Least", f"bus {capacity['min_at']}"))
    else:
        grants, steps = summary["grants"], summary["steps"]
        lines.append(("Grants", f"{_span(grants)}, for {counted(grants['customers'], 'customer')}"))
        tightest = min(steps, key=lambda row: row["total_kw"])
        when = f" at {tightest['time_h']:g} h, the tightest step" if "time_h" in tightest else ""
        lines.append(("Total", f"{kw(tightest['total_kw'])}{when}"))
        lines.append(("Binding limit", binding_limit(tightest)))
    return [*lines, *limit_lines(summary)]


def limit_lines(summary: Summary) -> list[tuple[str, str]]:
    limits = {**summary["limits"], **summary["settings"]}
    parts = [f"{figure(limits['vmin'])} to {figure(limits['vmax'])} pu"]
    ratings = {"stated": "stated ratings", "all": "all ratings", "none": "no ratings"}
    parts.append(ratings[limits["current_limits"]])
    for key, template in (
        ("max_neutral_pu", "neutral {:g} pu"),
        ("max_unbalance_pct", "unbalance {:g} %"),
        ("max_voltage_change_pct", "voltage change {:g} %"),
        ("no_reverse_flow", "no reverse flow"),
    ):
        if limits.get(key):
            parts.append(template.format(limits[key]))
    count = len(summary["existing_violations"])
    broken = f"the base state breaks {counted(count, 'limit') if count else 'no limit'}"
    if limits["existing_violations"] == "tolerate":
        existing = f"tolerated: {broken}" + (", which may get no worse" if count else "")
    else:
        existing = f"not tolerated: {broken}" + (", which leaves no room" if count else "")
    return [("Limits", ", ".join(parts)), ("Existing violations", existing)]


def binding_rows(summary: Summary) -> list[dict[str, Any]]:
    """Each limit that binds some bus, with what its name means."""
    return [
        {"limit": row["limit"], "meaning": LIMIT_MEANINGS.get(row["limit"])} | row
        for row in summary["binding"]
    ]


def step_rows(summary: Summary) -> list[dict[str, Any]]:
    keys = ("time_h", "min_kw", "max_kw", "total_kw", "limit", "where", "status", "confirmed")
    return [{key: row.get(key) for key in keys} for row in summary["steps"]]


def disagreement_rows(summary: Summary) -> list[dict[str, Any]]:
    return [
        {"bus": row["bus"], "kw": row["kw"]}
        | {"in OpenDSS": "it takes more" if row["safe"] else _fault(row["limit"], row["where"])}
        for row in summary["replay"].get("disagreements", ())
    ]
