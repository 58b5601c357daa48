"""The commands' flags. Each is a keyword of the Python function of the same job."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dssopf.errors import InputError

Flags = dict[str, tuple[Any, str, str]]  # keyword: type, placeholder, help

JSON: Flags = {"json": (bool, "", "Print the summary alone, as JSON.")}
OUTPUT: Flags = {
    "out": (Path, "DIR", "Write the output files here."),
    "report": (bool, "", "Also write report.html (to ./results without --out)."),
    **JSON,
}
LIVE: Flags = {
    "controls": (str, "fixed|live", "live: replay again with the feeder's own controls acting.")
}
CLAIM: Flags = {
    "dispatch": (
        Path,
        "FILE",
        "A table (element, kw, kvar, tap, states; time_h with --hours) or a .dss file.",
    ),
    "voltages": (Path, "FILE", "Predicted voltages (bus, node, volts or pu)."),
    "currents": (Path, "FILE", "Predicted currents (element, conductor, amps)."),
}
BATCH: Flags = {
    "scenarios": (Path, "FILE", "A table with a row for each scenario."),
    "out": (Path, "DIR", "Write results.csv here; a killed run resumes from it."),
    "workers": (int, "N", "Local processes (default: one for each core)."),
    "scheduler": (str, "ADDRESS", "Run on this Dask scheduler."),
    **JSON,
}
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
        "stated|all|none",
        "Enforce the ratings that the script or study gives (default), OpenDSS's too, or none.",
    ),
    "existing_violations": (
        str,
        "fix|tolerate",
        "A limit that the feeder breaks as given must be met (default), or must get no worse.",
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
    "option": (list, "KEY=VALUE", "One of the formulation's own options. Repeatable."),
}
HORIZON: Flags = {
    "hours": (float, "H", "The length of the horizon."),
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
SECTIONS = {"Problem": LIMITS, "Solving": SOLVING, "Horizon": HORIZON, "Engine": ENGINE}
NEGATABLE = ("repair", "certify")  # since a study file may set them


class FeederCommand(click.Command):
    """Takes FEEDER and flags, and hands its function only the flags that were given."""

    def __init__(
        self, function: Callable[..., int], name: str, flags: Flags, required: tuple[str, ...]
    ) -> None:
        options = [_option(key, *flag, key in required) for key, flag in flags.items()]
        super().__init__(
            name,
            callback=function,
            params=[click.Argument(["feeder"]), *options],
            help=f"{function.__doc__}\n\nFEEDER: an OpenDSS script, its folder or a bundled name.",
            short_help=function.__doc__,
        )

    def invoke(self, ctx: click.Context) -> Any:
        unset = click.core.ParameterSource.DEFAULT
        given = {k: v for k, v in ctx.params.items() if ctx.get_parameter_source(k) != unset}
        options = _options(given.pop("option", ()))
        for key in options.keys() & ctx.params.keys():
            raise InputError("bad_setting", f"{key} has a flag of its own, and is no --option")
        ctx.params = options | given
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and (record := flag.get_help_record(ctx)):
                title = next((t for t, flags in SECTIONS.items() if flag.name in flags), "Options")
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _option(key: str, kind: Any, placeholder: str, text: str, required: bool) -> click.Option:
    flag = "--" + key.replace("_", "-")
    if kind is bool:
        return click.Option([flag + f"/--no-{key}" * (key in NEGATABLE)], is_flag=True, help=text)
    as_type = {Path: click.Path(path_type=Path, readable=False), list: str}.get(kind, kind)
    return click.Option(
        [flag],
        type=as_type,
        metavar=placeholder,
        help=text,
        multiple=kind is list,
        required=required,
    )


def _options(texts: tuple[str, ...]) -> dict[str, str]:
    options = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError("bad_setting", f"--option takes KEY=VALUE, not '{text}'")
        options[key.strip().lower().replace("-", "_")] = value
    return options
