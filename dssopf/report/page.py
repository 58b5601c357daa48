"""report.html: what it says of a validation or a comparison, verdict first."""

from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd

from dssopf.errors import InputError
from dssopf.report import markup, wording
from dssopf.report.document import card, document, figure_card, scrolling, section, tabs
from dssopf.report.plots import accuracy_against_time, plot, require_plotly
from dssopf.report.results import Result, snapshot
from dssopf.report.wording import Summary

MOST_ROWS = 200
JOBS = {"run": "optimal power flow", "flow": "power flow", "validate": "a given dispatch"}
IN_SUMMARY = "summary.json has them all"


def report_html(validation: Result) -> str:
    require_plotly()
    summary, step = validation.summary, snapshot(validation)
    at: dict[str, Any] = {} if step.time_h is None else {"time_h": step.time_h}

    def drawn(kind: str, caption: str = "", **options: Any) -> str:
        return _if_any(lambda: plot(validation, kind, **options), caption)

    maps = {
        "Voltage": drawn("map", **at),
        "Loading": drawn("map", _ratings_caption(step.currents), colour="loading", **at),
        "Error": drawn("map", colour="error", **at),
    }
    chosen = (
        f"The plots of one step show {step.time_h:g} h, the nearest to the limits." if at else ""
    )
    parts = [
        _subject(summary["feeder"], _job(summary), f"{len(step.voltages):,} nodes"),
        _verdict(wording.verdict(summary), summary["validated"]),
        *(f'<p class="warning">{escape(text)}.</p>' for text in wording.advice(summary)),
        *_warnings(summary),
        _tiles(summary),
        _violations(summary),
        _rows("Limits moved", wording.moved_limits(summary), "The feeder breaks these as given."),
        drawn("envelope"),
        drawn("profile", chosen, **at),
        section("Result", _figures(summary), _moved(summary)),
        section("Over time", drawn("schedule"), drawn("energy")),
        section("Map", tabs(maps)),
        section(
            "Dispatch",
            drawn("capability", **at),
            _dispatch(step.dispatch, step.when),
            _rows(
                "Binding limits",
                summary["binding"],
                "The shadow price is what easing the limit by one unit would gain.",
            ),
        ),
        section(
            "Accuracy",
            drawn("parity", **at),
            drawn("errors", **at),
            _errors(summary),
            _error_sources(summary),
        ),
        section(
            "Record", _notes(summary), _rows("Repair", summary.get("repair", ())), _record(summary)
        ),
        _footer(summary),
    ]
    outcome = wording.verdict(summary).partition(":")[0]
    return document(f"{summary['feeder']}: {outcome}", "\n".join(filter(None, parts)))


def comparison_html(table: pd.DataFrame, validations: Mapping[str, Result]) -> str:
    require_plotly()
    rows = (table if "formulation" in table else table.reset_index()).to_dict("records")
    passed = [row["formulation"] for row in rows if row["validated"]]
    verdict = f"{wording.tally(rows)}: "
    verdict += (
        f"in OpenDSS every limit holds and every setpoint is delivered for {', '.join(passed)}"
        if passed
        else "no dispatch holds in OpenDSS"
    )
    first = next((validation.summary for validation in validations.values()), None)
    aim = (
        f"The objective is {first['objective']['name']} ({first['objective']['unit']})."
        if first
        else ""
    )
    reasons = [(row["formulation"], row["reason"]) for row in rows if markup.shown(row["reason"])]
    parts = [
        _subject(first["feeder"] if first else "dssopf", "formulations compared"),
        _verdict(verdict, bool(passed)),
        _rows(
            "Formulations, each replayed in OpenDSS", [wording.compared(row) for row in rows], aim
        ),
        card("Without an answer", markup.pairs(reasons)) if reasons else "",
        _if_any(lambda: accuracy_against_time(table)),
        section("Each formulation", tabs({name: _brief(v) for name, v in validations.items()})),
        _footer(first) if first else "",
    ]
    title = f"{first['feeder']}: formulations compared" if first else "Formulations compared"
    return document(title, "\n".join(filter(None, parts)))


def _brief(validation: Result) -> str:
    summary = validation.summary
    parts = [
        _verdict(wording.verdict(summary), summary["validated"], "h3"),
        *_warnings(summary),
        _figures(summary),
        _violations(summary),
        _if_any(lambda: plot(validation, "parity")),
    ]
    return "".join(parts)


def _if_any(draw: Callable[[], Any], caption: str = "") -> str:
    try:
        return figure_card(draw(), caption)
    except InputError as fault:
        if fault.code != "nothing_to_plot":
            raise
        return ""


def _job(summary: Summary) -> str:
    job = JOBS.get(summary.get("job", ""), "validation")
    if summary["formulation"]:
        job += f" by {summary['formulation']}"
    if "horizon" in summary:
        job += f" over {summary['horizon']['hours']:g} h in {summary['horizon']['steps']} steps"
    return job


def _subject(feeder: str, *facts: str) -> str:
    return f'<p class="subject"><strong>{escape(feeder)}</strong> · {escape(" · ".join(facts))}</p>'


def _verdict(sentence: str, good: bool, tag: str = "h1") -> str:
    outcome, _, why = sentence.partition(": ")
    why = why[:1].upper() + why[1:]
    return (
        f'<div class="verdict {"good" if good else "bad"}">'
        f"<{tag}>{escape(outcome)}</{tag}><p>{escape(why)}.</p></div>"
    )


def _warnings(summary: Summary) -> list[str]:
    texts = list(summary["warnings"])
    if summary.get("job") == "run" and summary["status"] != "optimal":
        # A replay can hold although the solver gave up; the verdict alone would hide that.
        why = f" ({summary['message']})" if summary["message"] else ""
        texts.insert(0, f"the solver's status is {summary['status']}{why}")
    return [f'<p class="warning">Warning: {escape(text)}</p>' for text in texts]


def _tiles(summary: Summary) -> str:
    objective, limits, flow = summary["objective"], summary["limits"], summary.get("job") == "flow"
    other = "model" if flow else "before"
    tiles = [
        (
            f"{objective['name'].capitalize()} in OpenDSS",
            f"{wording.figure(objective['opendss'])} {objective['unit']}",
            f"{other} {wording.figure(objective[other])}",
        )
    ]
    if summary["min_voltage_pu"] is not None:
        span = f"{summary['min_voltage_pu']:.4f} to {summary['max_voltage_pu']:.4f}"
        allowed = f"limits {wording.figure(limits['vmin'])} to {wording.figure(limits['vmax'])}"
        tiles.append(
            ("Voltages in OpenDSS, pu", span, "limits are not judged" if flow else allowed)
        )
    for name, key, unit in (
        ("voltage", "max_voltage_error_pu", "pu"),
        ("current", "max_current_error_a", "A"),
    ):
        size, how = "n/a", f"no {name} was predicted"
        if summary[key] is not None:
            size, how = f"{wording.error_size(summary[key])} {unit}", "model against OpenDSS"
        tiles.append((f"Largest {name} error", size, how))
    body = "".join(
        '<div class="tile"><span>{}</span><strong>{}</strong><span>{}</span></div>'.format(
            *map(escape, tile)
        )
        for tile in tiles
    )
    return f'<div class="tiles">{body}</div>'


def _figures(summary: Summary) -> str:
    return f'<div class="card">{markup.pairs(wording.headline(summary))}</div>'


def _rows(title: str, rows: Sequence[markup.Row], caption: str = "") -> str:
    if not rows:
        return ""
    return card(title, scrolling(markup.table(rows, MOST_ROWS, rest=IN_SUMMARY)), caption)


def _violations(summary: Summary) -> str:
    rows = wording.worst_first(summary["violations"])
    kinds = pd.Series([row["kind"] for row in rows]).value_counts(sort=False)
    counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    return _rows("Violations", rows, f"{counts}. The worst of each kind come first.")


def _moved(summary: Summary) -> str:
    return _rows("Moved by the feeder's own controls", summary.get("live", {}).get("moved", ()))


def _ratings_caption(currents: pd.DataFrame) -> str:
    rated = currents[currents["loading_pct"].notna()]
    if rated["enforced"].all():
        return ""
    which = "Some of these ratings are" if rated["enforced"].any() else "These ratings are"
    return f"{which} not enforced. Where a script states none, OpenDSS assumes its own."


def _dispatch(dispatch: pd.DataFrame, when: str) -> str:
    if dispatch.empty:
        return ""
    wanted = ["element", "tap_position", "opendss_kwh"]
    for setting in ("kw", "kvar", "tap", "states"):
        wanted[-1:-1] = [setting, f"opendss_{setting}", f"before_{setting}"]
    rows = markup.without_noise(dispatch[[key for key in wanted if key in dispatch]])
    body = scrolling(markup.frame_table(rows, MOST_ROWS, "dispatch.csv has them all"))
    caption = (
        "What each element was asked for, what it delivered in OpenDSS, and what it did before."
    )
    return card(f"Setpoints{when}", body, caption)


def _errors(summary: Summary) -> str:
    rows = [
        row | {key: wording.rounded(row[key], 3) for key in ("max", "mean", "rmse")}
        for row in summary["errors"]
    ]
    return _rows("Errors" + " over all steps" * ("horizon" in summary), rows)


def _error_sources(summary: Summary) -> str:
    rows = [
        {"cause": name.replace("_", " "), "pu": wording.rounded(size, 3)}
        for name, size in summary["error_sources_pu"].items()
    ]
    caption = "The largest change in a voltage when only that cause is switched."
    return _rows("Where the voltage error comes from", rows, caption)


def _notes(summary: Summary) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in summary["notes"])
    return card("Notes", f"<ul>{items}</ul>") if items else ""


def _record(summary: Summary) -> str:
    seconds = {stage: wording.rounded(value, 2) for stage, value in summary["seconds"].items()}
    kept = {"limits": {} if summary.get("job") == "flow" else summary["limits"]}
    kept |= {"horizon": summary.get("horizon"), "details": summary["details"], "seconds": seconds}
    rows = list(markup.flattened(kept))
    cut = f"The first {MOST_ROWS} entries; {IN_SUMMARY}." * (len(rows) > MOST_ROWS)
    return card("Settings, details and times", scrolling(markup.pairs(rows[:MOST_ROWS])), cut)


def _footer(summary: Summary) -> str:
    versions = " · ".join(f"{name} {version}" for name, version in summary["versions"].items())
    return f"<footer>{escape(versions)}</footer>"
