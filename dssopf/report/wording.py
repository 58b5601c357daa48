"""A summary in words, shared by the terminal, notebooks and the report."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from dssopf.errors import listing

Summary = Mapping[str, Any]

NOTHING_TO_CONTROL = "there is nothing to control, and the feeder breaks its limits as given"


def figure(value: float | None) -> str:
    """Enough digits to tell a claim from its replay."""
    return "n/a" if value is None else f"{value:.7g}"


def error_size(value: float) -> str:
    """Two digits or more, with an exponent only where it saves zeros."""
    return f"{value:.1e}" if value < 0.01 else f"{value:.2g}" if value < 10 else f"{value:.0f}"


def violation(row: Mapping[str, Any]) -> str:
    when = f" at {row['time_h']:g} h" if "time_h" in row else ""
    kind = row["kind"].removeprefix("live ")
    if kind == "energy":
        return f"{row['where']}{when} would be at {row['value']:.6g} kWh (limit {row['limit']:.6g})"
    if kind == "supply":
        return f"bus {row['where']} loses its supply"
    if kind == "loop":
        return f"{row['where']} is closed on a loop"
    if kind == "backfeed":
        return f"{row['where']} should be dark, and is at {row['value']:.3g} pu"
    if kind == "moves":
        return f"{row['where']} makes {row['value']:g} moves (limit {row['limit']:g})"
    against = {"setpoint": "asked for", "end_energy": "target"}.get(kind, f"{kind} limit")
    value = f"{row['value']:.6g} {row['unit']}".strip()
    return f"{row['where']}{when} is at {value} ({against} {row['limit']:.6g})"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" if count == 1 else f"{count:,} {thing}s"


def verdict(summary: Summary) -> str:
    """One sentence that starts with the outcome."""
    found = summary["violations"]
    if summary.get("job") == "flow" and not found:
        error = f"the largest voltage error is {summary['max_voltage_error_pu']:.1e} pu"
        return f"{'Agrees' if summary['validated'] else 'Does NOT agree'} with OpenDSS: {error}"
    existing = summary.get("existing_violations", ())
    if not found and existing and _tolerates(summary):
        return (
            "Validated: in OpenDSS every setpoint is delivered and every limit holds, after moving "
            f"{counted(len(existing), 'limit')} that the feeder breaks as given"
        )
    if not found:
        return "Validated: in OpenDSS every limit holds and every setpoint is delivered"
    live = sum(row["kind"].startswith("live ") for row in found)
    counts = []
    if live < len(found):
        counts.append(f"{counted(len(found) - live, 'violation')} in OpenDSS")
    if live:
        counts.append(f"{counted(live, 'violation')} once the feeder's own controls act")
    remaining = f"{', and '.join(counts)}; {violation(found[0])}"
    limits_broken = {(row["kind"], row["where"]) for row in found}
    if _tolerates(summary) or not any((r["kind"], r["where"]) in limits_broken for r in existing):
        return f"NOT validated: {remaining}"
    worst = ", and ".join(map(violation, _worst_of_each_kind(existing)))
    as_given = f"the feeder as given breaks {counted(len(existing), 'limit')}; at worst, {worst}"
    if summary["message"].startswith(NOTHING_TO_CONTROL):
        return f"NOT validated: {as_given}"
    return f"NOT validated: {as_given}. The dispatch leaves {remaining}"


def _tolerates(summary: Summary) -> bool:
    return summary.get("limits", {}).get("existing_violations") == "tolerate"


def _worst_of_each_kind(rows: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    kinds = dict.fromkeys(row["kind"] for row in rows)
    return [next(row for row in rows if row["kind"] == kind) for kind in kinds]


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    """Settings as the words of a command."""
    words = []
    for key, value in settings.items():
        words += [
            f"--{key.replace('_', '-')}",
            value if isinstance(value, str) else ",".join(value),
        ]
    return words


def advice(summary: Summary, in_python: bool = False) -> list[str]:
    """What to try next, each as a sentence with flags, or with Python's keywords."""
    texts = []
    for entry in summary.get("advice", ()):
        keywords = ", ".join(f"{key}={value!r}" for key, value in entry["settings"].items())
        settings = keywords if in_python else " ".join(as_flags(entry["settings"]))
        texts.append(f"To {entry['to']}, give {settings}")
    return texts


def worst_first(violations: Sequence[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """The worst of each kind in turn, so that many low voltages do not hide one overload."""
    kinds: dict[str, list[Mapping[str, Any]]] = {}
    for row in violations:
        kinds.setdefault(row["kind"], []).append(row)
    rows = (row for turn in zip_longest(*kinds.values()) for row in turn if row is not None)
    return [{**row, "excess": rounded(row["excess"], 3)} for row in rows]


def counts_by_kind(violations: Sequence[Mapping[str, Any]]) -> str:
    counts = Counter(row["kind"] for row in violations)
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())


def warnings(summary: Summary) -> list[str]:
    """The warnings, with one if the solver stopped early, which a validated replay would hide."""
    if summary.get("job") != "run" or summary["status"] == "optimal":
        return list(summary["warnings"])
    why = f" ({summary['message']})" if summary["message"] else ""
    return [f"the solver's status is {summary['status']}{why}", *summary["warnings"]]


def moved_limits(summary: Summary) -> list[dict[str, Any]]:
    """The tolerated violations: each limit as given, the base state's value, and the new limit."""
    labels = {"limit": "given", "value": "base state", "moved_to": "moved to", "unit": "unit"}
    return [
        {key: row[key] for key in ("time_h", "kind", "where") if key in row}
        | {label: row[key] for key, label in labels.items()}
        for row in worst_first(summary.get("existing_violations", ()))
        if "moved_to" in row
    ]


def rounded(value: float | None, digits: int = 2) -> float | None:
    return None if value is None else float(f"{value:.{digits}g}")


def tally(rows: Sequence[Mapping[str, Any]]) -> str:
    """How many of the formulations that apply to the problem are validated."""
    apt = [row for row in rows if row["status"] != "not_applicable"]
    text = f"{sum(row['validated'] for row in apt)} of {counted(len(apt), 'formulation')} validated"
    if len(apt) < len(rows):
        text += f" ({len(rows) - len(apt)} not applicable)"
    return text


def compared(row: Mapping[str, Any]) -> dict[str, Any]:
    """A formulation's row of a comparison, under short labels."""
    return {
        **{key: row[key] for key in ("formulation", "status", "validated")},
        "claimed": row["objective_model"],
        "in OpenDSS": row["objective_opendss"],
        "error pu": rounded(row["max_voltage_error_pu"]),
        "error A": rounded(row["max_current_error_a"]),
        **{key: row[key] for key in ("violations", "exact")},
        "seconds": rounded(row["seconds"]),
    }


def headline(summary: Summary) -> list[tuple[str, str]]:
    """The main figures, as labels and texts."""
    rows, objective, losses = [], summary["objective"], summary["losses_kw"]
    if summary["status"] and summary.get("job") != "flow":
        rows.append(
            ("Solver", f"{summary['formulation']}: {summary['status']} ({summary['message']})")
        )
        rows.append(("Controls", ", ".join(summary["controls"]) or "none"))
    if summary.get("job") != "flow":
        claimed = "" if objective["model"] is None else f"claimed {figure(objective['model'])}, "
        text = f"{figure(objective['opendss'])} {objective['unit']} in OpenDSS"
        text += f" ({claimed}before {figure(objective['before'])})"
        rows.append((objective["name"].capitalize(), text))
    if summary.get("job") == "flow":
        rows.append(
            (
                "Losses",
                f"{figure(losses['opendss'])} kW in OpenDSS, {figure(losses['model'])} in dssopf",
            )
        )
    elif objective["name"] != "losses":
        mean = " on average" if "horizon" in summary else ""
        rows.append(
            ("Losses", f"{figure(losses['opendss'])} kW{mean} (before {figure(losses['before'])})")
        )
    if summary["min_voltage_pu"] is not None:
        limits = summary["limits"]
        span = f"{summary['min_voltage_pu']:.4f} to {summary['max_voltage_pu']:.4f} pu"
        allowed = (
            ""
            if summary.get("job") == "flow"
            else f" (limits {figure(limits['vmin'])} to {figure(limits['vmax'])})"
        )
        if _tolerates(summary) and any(
            row["kind"] in ("vmin", "vmax") for row in summary["existing_violations"]
        ):
            allowed = allowed.replace(")", ", where the feeder meets them as given)")
        rows.append(("Voltages", span + allowed))
    for label, key, unit in (
        ("Voltage error", "max_voltage_error_pu", "pu"),
        ("Current error", "max_current_error_a", "A"),
        ("Energy error", "max_energy_error_kwh", "kWh"),
    ):
        if summary.get(key) is not None:
            rows.append((label, f"{error_size(summary[key])} {unit} at most"))
    sources = summary["error_sources_pu"]
    causes = [
        f"{name.replace('_', ' ')} {error_size(size)}"
        for name, size in sources.items()
        if size > 0.01 * max(sources.values())
    ]
    if causes:
        rows.append(("Error from", ", ".join(causes) + " pu"))
    return rows + _extras(summary)


def _switching(switching: Summary) -> list[tuple[str, str]]:
    rows = [("Outage", listing(switching["outage"]))] if switching["outage"] else []
    dark = "no load is left dark"
    if count := len(switching["dark_loads"]):
        dark = f"{counted(count, 'load')} left dark, of {switching['unserved_kw']:,.7g} kW"
    return [*rows, ("Switching", f"{counted(len(switching['operations']), 'operation')}; {dark}")]


def _extras(summary: Summary) -> list[tuple[str, str]]:
    rows = []
    if switching := summary.get("switching"):
        rows += _switching(switching)
    if "certificate" in summary:
        bound, gap = summary["lower_bound"], summary["gap"]
        text = f"none: {summary['certificate']['reason']}" if bound is None else figure(bound)
        if bound is not None:
            text += f" {summary['objective']['unit']}; "
            text += (
                f"no gap: {summary['certificate']['reason']}"
                if gap is None
                else f"gap {100 * gap:.3g} %"
            )
        rows.append(("Lower bound", text))
        rows += [("Assuming", text) for text in summary["certificate"]["assumptions"]]
    for entry in summary.get("repair", ()):
        text = (
            f"{counted(entry['violations'], 'violation')}, objective {figure(entry['objective'])}"
        )
        if entry["round"] > 0:
            text += f" ({entry['objective_change']:+.4g})"
        if entry.get("kept"):
            text += ", kept"
        rows.append((f"Repair round {entry['round']}", text))
    if "live" in summary:
        live = summary["live"]
        outcome = "hold" if live["limits_hold"] else "do NOT hold"
        text = f"{counted(len(live['moved']), 'setting')} moved; the limits {outcome}"
        if live.get("min_voltage_pu") is not None:
            text += f"; {live['min_voltage_pu']:.4f} to {live['max_voltage_pu']:.4f} pu"
        objective = summary["objective"]
        text += f"; {objective['name']} {figure(live['objective'])} {objective['unit']}"
        rows.append(("Controls live", text))
    return rows
