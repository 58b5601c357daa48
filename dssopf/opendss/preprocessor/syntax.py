"""Splits a line as the engine does, and recognises the lines that need no further checks."""

import re
from functools import cache
from typing import NamedTuple

from dssopf.errors import InputError
from dssopf.opendss.preprocessor.names import PROPERTIES
from dssopf.opendss.preprocessor.policy import GUARDED_PROPERTIES

_CLOSERS = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
_WORD = re.compile(r"[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*")
_SPACE = re.compile(r"[ \t]*")
# The usual `name=value` or bare word, taken in one step.
_SIMPLE = re.compile(
    r"""(?:([\w%.-]++)=)?([^ \t,=!/(\[{"'][^ \t,=!/]*+)(?:[ \t]++(?![,=])|$)""", re.ASCII
)


class Param(NamedTuple):
    """One `name=value`, or a bare value with an empty name."""

    name: str
    value: str
    quote: str = ""  # the opening quote or bracket, which makes the engine evaluate the value
    glued: bool = False  # follows a comma with no space
    closed: bool = True

    @property
    def text(self) -> str:
        """The value as it is written."""
        return self.quote + self.value + _CLOSERS[self.quote] if self.quote else self.value

    def __str__(self) -> str:
        return f"{self.name}={self.text}" if self.name else self.text


def split(line: str) -> list[Param]:
    """The parameters of a line, up to its comment. The engine stops at one with no value."""
    params = []
    at = len(line) - len(line.lstrip(" \t"))
    while at < len(line) and not line.startswith(("!", "//"), at):
        glued = at > 0 and line[at - 1] == ","
        if simple := _SIMPLE.match(line, at):
            params.append(Param(simple[1] or "", simple[2], "", glued))
            at = simple.end()
            continue
        name = ""
        value, quote, closed, delimiter, at = _token(line, at, first=True)
        if delimiter == "=":
            name = value
            value, quote, closed, delimiter, at = _token(line, at, first=False)
        params.append(Param(name, value, quote, glued, closed))
    return params


def _token(line: str, at: int, first: bool) -> tuple[str, str, bool, str, int]:
    quote, closed = line[at : at + 1], True
    if quote in _CLOSERS:
        end = line.find(_CLOSERS[quote], at + 1)
        if end < 0:
            end, closed = len(line), False
        value, at = line[at + 1 : end], end + 1
    else:
        end = _end(_WORD, line, at)
        value, quote, at = line[at:end], "", end
    # After `name=[...]` the engine does not look past a space for the comma.
    if first or not quote:
        at = _end(_SPACE, line, at)
    delimiter = line[at : at + 1]
    if delimiter in (",", "="):
        at += 1
    return value, quote, closed, delimiter, _end(_SPACE, line, at)


def _end(pattern: re.Pattern[str], line: str, at: int) -> int:
    found = pattern.match(line, at)
    return max(at, found.end()) if found else at


def whole(value: str) -> Param:
    """A bare value, in quotes if it needs them to stay in one piece."""
    if value[:1] not in _CLOSERS and _WORD.fullmatch(value):
        return Param("", value)
    quote = next((quote for quote in "\"'[({" if _CLOSERS[quote] not in value), None)
    if quote is None:
        raise InputError("stray_quote", f"the name {value} holds every kind of quote")
    return Param("", value, quote)


@cache
def attention() -> re.Pattern[str]:
    """Matches the line end before each line that needs checking.

    Harmless are comments, and `New` or `~` with nothing but `name=value` pairs that hold no
    variable, no file, no guarded property and no comma that could be a decimal one.
    """
    inside = r"(?![-+\d |]*+,\d[-+\d ,|]*+[\])}\"'])"
    brackets = "|".join(
        rf"{re.escape(a)}{inside}[^{re.escape(b)}=@\n]++{re.escape(b)}" for a, b in _CLOSERS.items()
    )
    pair = rf"""[\w%-]++[ \t]*+=[ \t]*+(?:[^ \t\n,=!@(\[{{"'][^ \t\n,=!]*+|{brackets}),?+[ \t]*+"""
    # Each guarded name and its abbreviations, as `a(?:c(?:t)?)?`
    guarded = "|".join(
        "(?:".join(name) + ")?" * (len(name) - 1) for name in sorted(GUARDED_PROPERTIES)
    )
    plain = "|".join(
        sorted(
            (kind for kind, names in PROPERTIES.items() if GUARDED_PROPERTIES.isdisjoint(names)),
            key=lambda kind: kind not in ("line", "load", "transformer"),  # the commonest first
        )
    )

    def new(kinds: str) -> str:
        name = r"""[^ \t\n,=!@"/]++(?:/[^ \t\n,=!@"/]++)*"""
        return rf"""(?i:new)[ \t]++(?:(?i:{kinds})\.{name}|"(?i:{kinds})\.{name}"),?+[ \t]*+"""

    others = "|".join(kind for kind in PROPERTIES if kind not in plain.split("|"))
    end = r"(?:[\n!]|//)"
    return re.compile(
        rf"\n(?![ \t]*+(?:{end}|{new(plain)}(?:{pair})*{end}"
        rf"|(?:~[ \t]++|{new(others)})(?:(?!(?i:{guarded})[ \t=]){pair})*{end}))",
        re.ASCII,
    )
