"""Declare settings as the fields of a dataclass, and check a mapping of values against it.

A setting is declared once, with `setting`. Its key in a study file, its flag and its line in the
help come from that.
"""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from dssopf.errors import InputError, suggest

Settings = TypeVar("Settings")

_hints = cache(partial(typing.get_type_hints, include_extras=True))


class Declaration(NamedTuple):
    key: str
    hint: Any  # the type, without None
    default: Any
    section: str
    help: str
    flag: str | None  # what stands for the flag's value in the help; None if it has no flag


def setting(default: Any, section: str, help: str, flag: str | None = None) -> Any:
    """A field of a dataclass of settings. `flag` is "" for a switch or a choice of words."""
    metadata = {"section": section, "help": help, "flag": flag}
    if default == {}:
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def declarations(kind: Any) -> list[Declaration]:
    """The settings of a dataclass, in their order."""
    found = []
    for entry in dataclasses.fields(kind):
        hint = _hints(kind)[entry.name]
        if typing.get_origin(hint) in (typing.Union, types.UnionType):
            hint = typing.get_args(hint)[0]
        default = None if entry.default is dataclasses.MISSING else entry.default
        found.append(Declaration(entry.name, hint, default, **entry.metadata))
    return found


def choices(hint: Any) -> tuple[str, ...]:
    """The words of a `Literal`, or of a text that is annotated with a function that lists them."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return arguments[1]()
    return arguments if origin is Literal else ()


class _WrongTypeError(Exception):
    """Carries what a value should have been."""


def parse(kind: type[Settings], given: Mapping[str, Any], where: str) -> Settings:
    """An instance of the dataclass from its fields' values. Numbers may be given as text."""
    faults: list[str] = []
    parsed = _record(kind, given, "", faults)
    if faults:
        raise InputError("bad_setting", f"{where}: {'; '.join(faults)}")
    return parsed


def normal_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def _record(kind: Any, given: Mapping[str, Any], path: str, faults: list[str]) -> Any:
    hints, values = _hints(kind), {}
    for written, value in given.items():
        key = normal_key(written)
        if key not in hints:
            hint = suggest(key, hints)
            if path and not hint:  # TOML gives a key to the table above it
                hint = " (if it is for the whole study, put it above the first table)"
            if isinstance(value, Mapping) and path.count(".") == 2:  # [units.class.name]
                table, start, _ = path.split(".")
                hint = f' (quote a name that has a dot: [{table}."{start}.{written}"])'
            faults.append(f"unknown key '{path}{written}'{hint}")
            continue
        if key in values:
            faults.append(f"{path}{key} is given twice")
        try:
            values[key] = _value(hints[key], value, f"{path}{key}.", faults)
        except _WrongTypeError as expected:
            faults.append(f"{path}{key} must be {expected}, not {value!r}")
    return kind(**values)


def _value(hint: Any, value: Any, path: str, faults: list[str]) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return value
    if origin in (typing.Union, types.UnionType):  # always `X | None`
        return None if value is None else _value(arguments[0], value, path, faults)
    if words := choices(hint):
        word = str(value).strip().lower()
        if word not in words:
            raise _WrongTypeError(f"one of {', '.join(words)}{suggest(word, words)}")
        return word
    if origin is tuple:
        items = [x for x in value.split(",") if x.strip()] if isinstance(value, str) else value
        if not isinstance(items, list | tuple):
            raise _WrongTypeError("a list")
        return tuple(_value(arguments[0], item, path, faults) for item in items)
    if origin is Mapping or dataclasses.is_dataclass(hint):
        if not isinstance(value, Mapping):
            raise _WrongTypeError("a table")
        if origin is None:
            return _record(hint, value, path, faults)
        return {str(k): _value(arguments[1], v, f"{path}{k}.", faults) for k, v in value.items()}
    return _scalar(hint, value)


def _scalar(hint: Any, value: Any) -> Any:
    if hint is str:
        if not isinstance(value, str):
            raise _WrongTypeError("a text")
        return value.strip()
    if hint is bool:
        words = {"true": True, "yes": True, "false": False, "no": False}
        if str(value).lower() not in words:
            raise _WrongTypeError("true or false")
        return words[str(value).lower()]
    usable = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
    try:
        number = float(value) if usable else math.nan
    except ValueError:
        number = math.nan
    if math.isnan(number) or (hint is int and not number.is_integer()):
        raise _WrongTypeError("a whole number" if hint is int else "a number")
    return hint(number)
