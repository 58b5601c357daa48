"""Writes settings.md from the declarations of the study's keys and the commands' flags.

Run `python docs/settings_page.py` after changing either. A test holds the page current.
"""

import dataclasses
import typing
from pathlib import Path

import click

from dssopf.cli.app import app
from dssopf.problem.settings import Declaration, choices, declarations
from dssopf.problem.study import Study

PAGE = Path(__file__).with_name("settings.md")
INTRODUCTION = """\
<!-- Written by docs/settings_page.py. Change the declaration, and run that script. -->

# Commands and settings

A setting has one name: it is a key of the [study file](study-file.md) and a keyword in Python,
and with hyphens it is a flag. `dssopf COMMAND --help` lists the flags of one command.
"""


def table(title: str, head: list[str], rows: list[list[str]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    cells = (" | ".join(cell.replace("|", "\\|") for cell in line) for line in lines)
    return f"\n## {title}\n\n" + "".join(f"| {line} |\n" for line in cells)


def flags(command: click.Command) -> list[click.Option]:
    return [each for each in command.params if isinstance(each, click.Option) and not each.hidden]


def usage(flag: click.Option) -> str:
    if flag.metavar:
        return f"`{flag.opts[0]} {flag.metavar}`"
    return ", ".join(f"`{name}`" for name in [*flag.opts, *flag.secondary_opts])


def settings() -> list[Declaration]:
    """The study's keys. A table whose keys are declared too, as [hosting], gives those."""
    found = []
    for declared in declarations(Study):
        is_table = dataclasses.is_dataclass(declared.hint)
        if is_table and all(entry.metadata for entry in dataclasses.fields(declared.hint)):
            section = f"{declared.section}: the table `[{declared.key}]`"
            found += [inner._replace(section=section) for inner in declarations(declared.hint)]
        else:
            found.append(declared)
    return found


def setting_row(declared: Declaration) -> list[str]:
    hint, text, default = declared.hint, declared.help, declared.default
    if words := choices(typing.get_args(hint)[0] if typing.get_origin(hint) is tuple else hint):
        text += ": " + ", ".join(f"`{word}`" for word in words)
    flag = ""
    if declared.flag is not None:
        flag = f"`{' '.join(['--' + declared.key.replace('_', '-'), declared.flag]).strip()}`"
    shown = (
        f"`{str(default).lower().removesuffix('.0')}`"
        if isinstance(default, str | int | float)
        else ""
    )
    return [f"`{declared.key}`", flag, shown, text]


def page() -> str:
    commands = [[f"`{name}`", each.get_short_help_str(200)] for name, each in app.commands.items()]
    text = INTRODUCTION + table("Commands", ["`dssopf`", "What it does"], commands)

    sections: dict[str, list[list[str]]] = {}
    for declared in settings():
        sections.setdefault(declared.section or "Format", []).append(setting_row(declared))
    for title in sorted(sections, key=lambda title: title == "Format"):
        text += table(title, ["Key", "Flag", "Default", "Meaning"], sections[title])

    keys = {declared.key for declared in settings()}
    others: dict[tuple[str, str], list[str]] = {}
    for name, command in app.commands.items():
        for flag in flags(command):
            if flag.name not in keys:
                others.setdefault((usage(flag), flag.help or ""), []).append(f"`{name}`")
    on_a_feeder = sum(bool(flags(command)) for command in app.commands.values())
    rows = [
        [flag, "all" if len(names) == on_a_feeder else ", ".join(names), meaning]
        for (flag, meaning), names in others.items()
    ]
    return text + table("Flags that are not study keys", ["Flag", "Commands", "Meaning"], rows)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
