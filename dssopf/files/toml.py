"""Reads a TOML file into which a Windows path may have been pasted."""

import os
import re
import tomllib
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

from dssopf.errors import DssopfWarning, InputError
from dssopf.files.text import read_text


def read_toml(path: str | os.PathLike[str], path_key: str) -> dict[str, Any]:
    """TOML takes a backslash in double quotes as an escape. Under `path_key` it may be itself."""
    pattern = rf"""(?im)^([ \t]*["']?{path_key}["']?[ \t]*=[ \t]*)"([^"\n]*\\[^"\n]*)"(?!\S*")"""
    text = read_text(Path(path))
    try:
        return tomllib.loads(re.sub(pattern, _escaped, text))
    except tomllib.TOMLDecodeError as fault:
        message = f"{path} is not valid TOML: {fault}"
        if place := re.search(r"at line (\d+)", str(fault)):
            line = text.split("\n")[int(place[1]) - 1].strip()
            message += f", in: {line[:80]}"
        raise InputError("bad_study", message) from None


def _escaped(found: re.Match[str]) -> str:
    try:
        # `data\new.csv` is valid TOML, but no path has a line break.
        if not re.search(r"[\x00-\x1f]", tomllib.loads(f'path = "{found[2]}"')["path"]):
            return found[0]
    except tomllib.TOMLDecodeError:
        pass
    doubled = found[2].replace("\\", "\\\\")
    return f'{found[1]}"{doubled}"'


def locate(written: str, folder: Path) -> Path:
    """A file that is named in a file of this folder, perhaps on another computer."""
    path, windows = folder / Path(written).expanduser(), PureWindowsPath(written)
    if os.path.exists(path):  # noqa: PTH110  (Path.exists can raise)
        return path
    if not windows.drive:
        return folder / Path(written.replace("\\", "/")).expanduser()
    # As for scripts, the longest ending of the path that is here.
    for start in range(1, len(windows.parts)):
        if (near := folder.joinpath(*windows.parts[start:])).is_file():
            message = f"{written} is not on this computer, so {near} is read in its place"
            warnings.warn(message, DssopfWarning, stacklevel=3)
            return near
    return Path(written)
