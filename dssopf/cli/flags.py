"""The flags that commands share. Each is a keyword of the Python function of the same job."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from dssopf.errors import InputError

Feeder = Annotated[
    str, typer.Argument(metavar="FEEDER", help="An OpenDSS script, its folder, or a bundled name.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the output files here.")]
Report = Annotated[
    bool, typer.Option("--report", help="Also write report.html (to ./results without --out).")
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary alone, as JSON.")]
Live = Annotated[
    str,
    typer.Option(
        "--controls",
        metavar="fixed|live",
        help="live: replay again with the feeder's own controls acting.",
    ),
]

Flags = dict[str, tuple[Any, str, str]]  # keyword: type, placeholder, help

ENGINE: Flags = {
    "freeze_unsupported": (
        bool,
        "",
        "Hold elements that cannot be modelled at their solved current.",
    ),
    "engine_timeout": (float, "SECONDS", "Time limit of each call into OpenDSS (default 300)."),
}
LIMITS: Flags = {
    "study": (Path, "FILE.toml", "A study file. Flags override it."),
    "objective": (
        str,
        "NAME",
        "losses (default), import, curtailment, cost, deviation, unbalance or tracking.",
    ),
    "vmin": (float, "PU", "Lowest voltage (default 0.95)."),
    "vmax": (float, "PU", "Highest voltage (default 1.05)."),
    "current_limits": (
        str,
        "stated|none",
        "Enforce the ratings that the script or study gives (default), or none.",
    ),
    "max_neutral_pu": (float, "PU", "Highest neutral voltage."),
    "max_unbalance_pct": (float, "PCT", "Highest ratio of negative to positive sequence."),
}
SOLVING: Flags = {
    "control": (str, "LIST", "Any of p,q,storage,taps,caps,commit,loads,capvars; or none."),
    "formulation": (str, "NAME", "See `dssopf formulations` (default exact)."),
    "min_pf": (float, "PF", "Lowest power factor of every unit."),
    "solver": (str, "NAME", "Any solver that CVXPY has."),
    "load_model": (str, "NAME", "linearised (default), constant, bam or lrm."),
    "time_limit": (float, "SECONDS", "Stop the solver after this long."),
    "mip_gap": (float, "SHARE", "Stop an integer search at this relative gap."),
    "repair": (bool, "", "Solve an approximation again until its limits hold in OpenDSS."),
    "certify": (bool, "", "Also prove a lower bound, and report the gap."),
    "option": (list[str], "KEY=VALUE", "One of the formulation's own options. Repeatable."),
}
HORIZON: Flags = {
    "hours": (float, "H", "Optimise over this many hours."),
    "step": (str, "15m", "The length of a step, in s, m or h (default 1h)."),
    "start_hour": (float, "H", "When the horizon starts (default 0)."),
    "profiles": (str, "FILE", "A table of multipliers and prices, a row for each step."),
    "shapes": (str, "daily|yearly|duty", "Which of the script's shapes to follow."),
    "storage_end_pct": (float, "PCT", "Least charge at the end (default: as at the start)."),
    "max_tap_moves": (int, "N", "Most positions that each regulator may move in all."),
    "max_cap_moves": (int, "N", "Most steps that each capacitor may switch in all."),
    "tap_move_cost": (float, "COST", "Added to the objective for each position moved."),
    "cap_move_cost": (float, "COST", "Added to the objective for each step switched."),
}
PANELS = {"Problem": LIMITS, "Solving": SOLVING, "Horizon": HORIZON, "Engine": ENGINE}


def with_flags(
    *groups: Flags, without: tuple[str, ...] = ()
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a command these flags, which reach its `**settings` only when they are set."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        added = []
        for panel, flags in PANELS.items():
            for key, (kind, placeholder, text) in flags.items() if flags in groups else ():
                option = typer.Option(
                    "--" + key.replace("_", "-"),
                    metavar=placeholder or None,
                    help=text,
                    rich_help_panel=panel,
                    show_default=False,
                )
                hint: Any = Annotated[kind | None, option]
                added.append(
                    inspect.Parameter(
                        key, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint
                    )
                )
        added = [parameter for parameter in added if parameter.name not in without]

        @functools.wraps(command)
        def wrapper(**given: Any) -> Any:
            unset = {p.name for p in added if given[p.name] is None or given[p.name] is False}
            kept = {key: value for key, value in given.items() if key not in unset}
            options = _options(kept.pop("option", ()))
            return command(**{**options, **kept})

        wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
        return wrapper

    return decorate


def _options(texts: list[str]) -> dict[str, str]:
    options = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError("bad_setting", f"--option takes KEY=VALUE, not '{text}'")
        options[key.strip().lower().replace("-", "_")] = value
    return options
