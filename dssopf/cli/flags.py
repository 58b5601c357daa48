"""The commands' flags. Each is a keyword of the Python function of the same job."""

import logging
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from dssopf.errors import InputError
from dssopf.problem import planning, study
from dssopf.problem.settings import Declaration, choices, declarations


class Flag(NamedTuple):
    kind: Any  # bool for a switch, and list for a flag that may be repeated
    placeholder: str
    help: str
    section: str = "Options"
    negatable: bool = False  # has a --no- form, since a study file may set it
    hidden: bool = False


Flags = dict[str, Flag]  # by keyword


def flags_of(settings: type, *sections: str) -> Flags:
    """The flags that a dataclass of settings declares, in these sections or in all."""
    return {
        declared.key: _flag(declared)
        for declared in declarations(settings)
        if declared.flag is not None and (declared.section in sections or not sections)
    }


def _flag(declared: Declaration) -> Flag:
    hint, text, placeholder = declared.hint, declared.help, declared.flag or ""
    choice = typing.get_args(hint)[0] if typing.get_origin(hint) is tuple else hint
    if words := choices(choice):
        if placeholder:
            text += f": {', '.join(words)}"
        else:
            placeholder = "|".join(words)
    if declared.default not in (None, ()) and hint is not bool:
        text += f" (default {declared.default})"
    kind = hint if hint in (bool, int, float) else str
    return Flag(kind, placeholder, f"{text}.", declared.section, negatable=hint is bool)


JSON = {"json": Flag(bool, "", "Print the summary alone, as JSON.")}
OUTPUT = {
    "out": Flag(Path, "DIR", "Write the output files here."),
    "report": Flag(bool, "", "Also write report.html (to ./results without --out)."),
    **JSON,
}
LIVE = {"controls": Flag(str, "fixed|live", "Replay again with the controls live.", hidden=True)}
CONTROLLERS = flags_of(study.Study, study.CONTROLLERS)
CLAIM = {
    "dispatch": Flag(
        Path,
        "FILE",
        "A table (element, kw, kvar, tap, states, closed; time_h with --hours) or a .dss file.",
    ),
    "dispatch_phases": Flag(
        Path, "FILE", "Setpoints by phase (element, node, kw, kvar), if not beside the dispatch."
    ),
    "voltages": Flag(Path, "FILE", "Predicted voltages (bus, node, volts or pu)."),
    "currents": Flag(Path, "FILE", "Predicted currents (element, conductor, amps)."),
}
BATCH = {
    "scenarios": Flag(Path, "FILE", "A table with a row for each scenario."),
    "out": Flag(Path, "DIR", "Write results.csv here; a killed run resumes from it."),
    "workers": Flag(int, "N", "Local processes (default: one for each core)."),
    "scheduler": Flag(str, "ADDRESS", "Run on this Dask scheduler."),
    **JSON,
}
ENGINE = {
    "freeze_unsupported": Flag(
        bool, "", "Hold elements that cannot be modelled at their solved current.", "Engine"
    ),
    "engine_timeout": Flag(
        float, "SECONDS", "Time limit of each call into OpenDSS (default 300).", "Engine"
    ),
}
STUDY_FILE = {"study": Flag(Path, "FILE.toml", "A study file. Flags override it.")}
LIMITS = STUDY_FILE | flags_of(study.Study, study.OBJECTIVE, study.LIMITS) | CONTROLLERS
SOLVING = flags_of(study.Study, study.SOLVING) | {
    "option": Flag(
        list, "KEY=VALUE", "One of the formulation's own options. Repeatable.", study.SOLVING
    )
}
SWITCHING = flags_of(study.Study, study.SWITCHING)
HORIZON = flags_of(study.Study, study.HORIZON, study.SCHEDULING)
POOL = {
    "workers": Flag(int, "N", "Spread the work over this many local processes."),
    "scheduler": BATCH["scheduler"],
}


def _planning_flags(own: Flags) -> Flags:
    """With the limits and the horizon. Unlike an OPF, these studies tolerate by default."""
    flags = OUTPUT | POOL | STUDY_FILE | own | flags_of(study.Study, study.LIMITS, study.HORIZON)
    existing = flags["existing_violations"]
    text = existing.help.replace("default fix", "default tolerate")
    return flags | {"existing_violations": existing._replace(help=text)}


HOSTING = _planning_flags(flags_of(planning.HostingSettings) | CONTROLLERS)
ENVELOPES = _planning_flags(flags_of(planning.EnvelopeSettings))


class FeederCommand(click.Command):
    """Takes FEEDER and flags, and hands its function only the flags that were given."""

    def __init__(
        self, function: Callable[..., int], name: str, flags: Flags, required: tuple[str, ...]
    ) -> None:
        self._sections = {key: flag.section for key, flag in flags.items()}
        options = [_option(key, flag, key in required) for key, flag in flags.items()]
        options.append(
            click.Option(
                ["-v", "--verbose"],
                count=True,
                expose_value=False,
                callback=_log_to_stderr,
                help="Log each stage on standard error. Twice: each call into OpenDSS too.",
            )
        )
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
        if clashes := options.keys() & ctx.params.keys():
            key = min(clashes)
            raise InputError("bad_setting", f"{key} has a flag of its own, and is no --option")
        ctx.params = options | given
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and (record := flag.get_help_record(ctx)):
                title = self._sections.get(str(flag.name), "Options")
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _option(key: str, flag: Flag, required: bool) -> click.Option:
    name = key.replace("_", "-")
    if flag.kind is bool:
        opposite = name.removeprefix("no-") if name.startswith("no-") else f"no-{name}"
        names = f"--{name}/--{opposite}" if flag.negatable else f"--{name}"
        return click.Option([names], is_flag=True, help=flag.help, hidden=flag.hidden)
    kinds = {Path: click.Path(path_type=Path, readable=False), list: str}
    return click.Option(
        [f"--{name}"],
        type=kinds.get(flag.kind, flag.kind),
        metavar=flag.placeholder,
        help=flag.help,
        multiple=flag.kind is list,
        required=required,
        hidden=flag.hidden,
    )


def _log_to_stderr(context: click.Context, _: click.Parameter, count: int) -> None:
    if not count:
        return
    log, handler = logging.getLogger("dssopf"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("dssopf: %(relativeCreated)6.0f ms  %(message)s"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if count == 1 else logging.DEBUG)
    context.call_on_close(lambda: log.removeHandler(handler))
    context.call_on_close(lambda: log.setLevel(level))


def _options(texts: tuple[str, ...]) -> dict[str, str]:
    options = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError("bad_setting", f"--option takes KEY=VALUE, not '{text}'")
        options[key.strip().lower().replace("-", "_")] = value
    return options
