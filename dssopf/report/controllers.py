"""The feeder's own controllers in words and short tables, for the terminal and the report."""

from collections.abc import Iterable, Mapping
from typing import Any

from dssopf.report.wording import Summary, counted, figure, violation

Row = Mapping[str, Any]


def caution(summary: Summary, in_python: bool = False) -> str:
    """The line under the verdict, if acting controllers would undo a dispatch that holds them."""
    replay = summary.get("if_controllers_act")
    if not replay or not (replay["reason"] or replay["added_violations"]):
        return ""
    setting = "controllers='active'" if in_python else "--controllers active"
    if replay["reason"]:
        outcome = f"the replay fails: {replay['reason']}"
    else:
        verb = "breaks" if replay["added_violations"] == 1 else "break"
        outcome = f"{counted(replay['added_violations'], 'limit')} {verb}"
        outcome += f"; {violation(replay['worst'])}"
    return f"If the feeder's own controllers act, {outcome}. To allow for them, give {setting}"


def headline(summary: Summary) -> list[tuple[str, str]]:
    """With active controllers: their moves, and how the limits fare from other starting taps."""
    if "controllers" not in summary:
        return []
    moves, texts = summary["controllers"]["moves"], []
    banks = [row for row in moves if row["element"].startswith("capacitor.")]
    taps = [row for row in moves if not row["element"].startswith("capacitor.")]
    for own, noun in ((taps, "tap move"), (banks, "capacitor move")):
        if own:
            after, before = (sum(row[key] for row in own) for key in ("opendss", "before"))
            texts.append(f"{counted(after, noun)} (before {before:,})")
    rows = [("Controllers", "; ".join(["active", *texts]))]
    for start, replay in summary["controllers"]["other_starts"].items():
        rows.append((f"From {start} taps", _outcome(replay, summary["objective"])))
    return rows


def _outcome(replay: Row, objective: Row) -> str:
    if replay["reason"]:
        return f"the replay fails: {replay['reason']}"
    text = "the limits hold"
    if not replay["limits_hold"]:
        text = f"the limits do NOT hold ({counted(replay['violations'], 'violation')})"
    if replay["min_voltage_pu"] is not None:
        text += f"; {replay['min_voltage_pu']:.4f} to {replay['max_voltage_pu']:.4f} pu"
    return f"{text}; {objective['name']} {figure(replay['objective'])} {objective['unit']}"


def moves(summary: Summary) -> list[Row]:
    """Over a horizon, how far each controlled tap and bank moves in all."""
    if "controllers" not in summary or "horizon" not in summary:
        return []
    return [
        {"element": row["element"], "before": row["before"], "in OpenDSS": row["opendss"]}
        for row in summary["controllers"]["moves"]
    ]


def before_and_after(rows: Iterable[Row], arrow: str = "->") -> list[Row]:
    """One step's rows of the table of controllers, with each pair of values in one cell."""
    return [
        {
            "controller": row["controller"],
            "mode": _change(row, arrow, "{mode}"),
            "setting": _change(row, arrow, "{setting:.5g}"),
            "band": _change(row, arrow, "{band_low:.5g} to {band_high:.5g}"),
            "sensed": _change(row, arrow, "{sensed:.2f}"),
            "unit": row["unit"],
            "position": _change(row, arrow, "{position:.3g}"),
        }
        for row in rows
    ]


def _change(row: Row, arrow: str, template: str) -> str:
    texts = []
    for prefix in ("before_", "opendss_"):
        own = {key.removeprefix(prefix): x for key, x in row.items() if key.startswith(prefix)}
        own["position"] = round(own["position"], 2) + 0.0
        texts.append(template.format(**own))
    return f" {arrow} ".join(dict.fromkeys(texts))
