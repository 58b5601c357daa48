"""The command's summary."""

import math
import os
import shlex
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from dssopf.report import controllers, wording
from dssopf.report.columns import added_settings

MOST_ROWS = 8


def _cell(value: Any) -> Text:
    """Text, never markup: a name may hold brackets."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return Text("")
    if isinstance(value, bool):
        return Text("yes" if value else "no")
    return Text(f"{round(value, 12) + 0.0:.6g}" if isinstance(value, float) else str(value))


def _without_noise(value: Any) -> Any:
    return round(value, 6) if isinstance(value, float) else value


def print_rows(
    console: Console,
    title: str,
    rows: Sequence[Mapping[str, Any]],
    columns: Iterable[str] = (),
    most: int = MOST_ROWS,
) -> None:
    """The first rows, without the columns that they all leave empty."""
    shown = rows[:most]
    if not shown:
        return
    kept = [key for key in columns or shown[0] if any(_cell(row.get(key)).plain for row in shown)]
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    for key in kept:
        numeric = any(isinstance(row.get(key), int | float) for row in shown)
        table.add_column(key, justify="right" if numeric else "left", overflow="fold")
    for row in shown:
        table.add_row(*(_cell(row.get(key)) for key in kept))
    count = f" ({len(shown)} of {len(rows)})" if len(rows) > most else ""
    if title:
        console.print(Text(f"\n{title}{count}", "bold"))
    console.print(table)


def print_summary(
    console: Console,
    summary: wording.Summary,
    dispatch: Sequence[Mapping[str, Any]],
    command: Sequence[str] = (),
    controller_rows: Sequence[Mapping[str, Any]] = (),
    phase_rows: Sequence[Mapping[str, Any]] = (),
) -> None:
    """`command` holds the words that the user typed, which advice repeats."""
    colour = "bold green" if summary["validated"] else "bold red"
    console.print(
        Text.assemble((f"{summary['feeder']}  ", "bold"), (wording.verdict(summary), colour))
    )
    if caution := controllers.caution(summary):
        console.print(Text(f"  {caution}.", "yellow"), soft_wrap=True)
    for entry in summary.get("advice", ()):
        words = _with_flags(command, wording.as_flags(entry["settings"]))
        line = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
        console.print(Text(f"  To {entry['to']}:"))
        console.print(Text(f"    {line}", "bold"), soft_wrap=True)
    print_figures(console, [*wording.headline(summary), *controllers.headline(summary)])
    print_rows(console, "Violations", wording.worst_first(summary["violations"]))
    print_rows(console, "Limits moved", wording.moved_limits(summary), most=5)
    print_rows(console, "Moved by the feeder's controls", summary.get("live", {}).get("moved", ()))
    if switching := summary.get("switching"):
        operations = switching["operations"]
        print_rows(console, "Switching order", operations, most=len(operations))
        print_rows(console, "Loads left dark", switching["dark_loads"])
        dispatch = [row for row in dispatch if not _cell(row.get("closed")).plain]
    if "steps" in summary:
        every = math.ceil(len(summary["steps"]) / 12)
        title = f"Steps (one in {every})" if every > 1 else "Steps"
        print_rows(console, title, _steps(summary, dispatch)[every - 1 :: every], most=12)
    else:
        columns = ["element", "kw", "kvar", "tap", "tap_position", "states"]
        columns += added_settings(dispatch[0] if dispatch else ())
        if summary["job"] == "validate":  # a given dispatch may leave part of a setpoint open
            columns += ["opendss_kw", "opendss_kvar"]
        rows = [{key: _without_noise(row[key]) for key in columns} for row in dispatch]
        print_rows(console, "Dispatch", rows, most=12)
        columns = ["element", "node", "to_node", "kw", "kvar"]
        rows = [{key: _without_noise(row[key]) for key in columns} for row in phase_rows]
        print_rows(console, "Dispatch by phase", rows, most=12)
    print_rows(console, "Controllers", controllers.before_and_after(controller_rows), most=12)
    print_rows(console, "Moves of the controllers", controllers.moves(summary), most=12)
    print_rows(console, "Binding limits", summary["binding"], most=5)
    print_remarks(console, summary)


def print_figures(console: Console, lines: Iterable[tuple[str, str]]) -> None:
    figures = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
    for label, text in lines:
        figures.add_row(Text(label, "dim"), Text(text))
    console.print(figures)


def print_remarks(console: Console, summary: wording.Summary) -> None:
    """The notes, then the warnings."""
    if summary["notes"] or summary["warnings"]:
        console.print()
    for note in summary["notes"]:
        console.print(Text(f"Note: {note}", "dim"))
    _print_warnings(console, summary)


def _with_flags(command: Sequence[str], flags: list[str]) -> list[str]:
    """The command with these flags and their values in the place of any that it has."""
    names, words = flags[::2], []
    for before, word in zip(["", *command], command, strict=False):
        if before not in names and word.partition("=")[0] not in names:
            words.append(word)
    return [*words, *flags]


def _steps(summary: wording.Summary, dispatch: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    keys = ("time_h", "price_per_kwh", "import_kw", "losses_kw", "min_voltage_pu", "max_voltage_pu")
    steps = {step["time_h"]: {key: step[key] for key in keys} for step in summary["steps"]}
    for row in dispatch:
        if row["element"].startswith("storage."):
            step = steps[row["time_h"]]
            for key, column in (("storage_kw", "opendss_kw"), ("stored_kwh", "opendss_kwh")):
                step[key] = round(step.get(key, 0.0) + row[column], 3)
    return list(steps.values())


def _print_warnings(console: Console, summary: wording.Summary) -> None:
    for warning in summary["warnings"]:
        console.print(Text(f"Warning: {warning}", "yellow"))


def print_comparison(console: Console, summary: wording.Summary) -> None:
    """One row for each formulation, then the reasons of those that gave no answer."""
    rows, objective = summary["formulations"], summary["objective"]
    passed = any(row["validated"] for row in rows)
    console.print(
        Text.assemble(
            (f"{summary['feeder']}  ", "bold"),
            (wording.tally(rows), "bold green" if passed else "bold red"),
            f"; the objective is {objective['name']} ({objective['unit']})",
        )
    )
    print_rows(console, "", [wording.compared(row) for row in rows], most=len(rows))
    for reason in dict.fromkeys(row["reason"] for row in rows if row["reason"]):
        names = ", ".join(row["formulation"] for row in rows if row["reason"] == reason)
        console.print(Text(f"{names}: {reason}", "dim"))
    _print_warnings(console, summary)
