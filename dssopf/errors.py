"""Every fault that dssopf raises, each with a stable code and the command's exit status."""

import difflib
import importlib.util
import sys
from collections.abc import Iterable

# The packages that each extra of pyproject.toml brings.
EXTRAS = {
    "nlp": ("casadi",),
    "plot": ("plotly",),
    "xlsx": ("openpyxl",),
    "dask": ("dask[distributed]",),
}


class DssopfError(Exception):
    """The base of all dssopf's errors.

    Attributes
    ----------
    code : str
        Names the cause, and stays the same in later releases. The manual's page "Statuses and
        errors" lists the codes.
    message : str
        For people. Its wording may change.
    exit_status : int
        The status with which the command ends after this error.
    """

    exit_status = 4

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class InputError(DssopfError):
    """A script, table, study file or option is wrong."""

    exit_status = 2


class UnsupportedError(InputError):
    """The input is valid, but dssopf or the chosen formulation cannot represent it."""


class EngineError(DssopfError):
    """OpenDSS aborted, ran out of time or did not converge."""


class SolverError(DssopfError):
    """An optimiser, or dssopf's own power flow, gave no usable answer."""


class ValidationError(DssopfError):
    """The replay in OpenDSS does not support the answer."""

    exit_status = 3


class DssopfWarning(UserWarning):
    """The result stands, but rests on something that the user should know."""


def unknown_format(where: object, found: object, known: int) -> InputError:
    message = f"{where} has format {found!r}, and this dssopf reads format {known}"
    if isinstance(found, int) and found > known:
        message += "; upgrade dssopf"
    return InputError("unknown_format", message)


def install_advice(extra: str) -> str:
    """The tail of a message: a command that adds an extra to the Python that is running.

    It names the extra's own packages, since dssopf is in no package index.
    """
    python = sys.executable or "python"
    packages = " ".join(f'"{name}"' if "[" in name else name for name in EXTRAS[extra])
    quoted = python if all(c.isalnum() or c in "/\\:._-" for c in python) else f'"{python}"'
    if importlib.util.find_spec("pip") is None:  # an environment that uv made
        command = f"uv pip install --python {quoted} {packages}"
    elif sys.platform == "win32" and quoted != python:
        command = f"& {quoted} -m pip install {packages}"  # PowerShell's way to run a quoted path
    else:
        command = f"{quoted} -m pip install {packages}"
    return f"install the extra '{extra}' with: {command}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The tail of a message that offers the nearest known word, or nothing if none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" (did you mean '{nearest[0]}'?)" if nearest else ""


def listing(names: Iterable[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
