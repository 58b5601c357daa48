"""A user's OpenDSS script, captured whole, so that it can be compiled again anywhere."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path


@dataclass(frozen=True, eq=False, repr=False)
class Script:
    """One flat text that is safe to run, and the data files that it reads.

    The engine runs `text`, saved as UTF-8, with `Redirect` in a folder that holds `files`.
    """

    name: str
    text: str
    path: Path | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)
    # (first line in `text`, user's file, line there) for each run of consecutive lines
    origins: tuple[tuple[int, str, int], ...] = ()
    # SHA-256 of each of the user's files as it was read
    digests: Mapping[Path, str] = field(default_factory=dict)
    # a text that plain OpenDSS runs after this script must spell its names in this encoding
    encoding: str = "utf-8"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # a script that this one and many others begin with, so that one compile can serve them all
    stem: "Script | None" = None

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two scripts that give the engine the same input."""
        digest = hashlib.sha256(self.text.encode())
        for name in sorted(self.files):
            digest.update(name.encode())
            digest.update(self.files[name])
        return digest.hexdigest()

    def origin(self, line: int) -> str:
        """Where line `line` of `text`, counted from 1, stands in the user's files."""
        runs = [run for run in self.origins if run[0] <= line]
        first, file, there = runs[-1] if runs else (1, self.name, 1)
        return f"{file}, line {there + line - first}"

    def locate(self, element: str) -> str:
        """Where `class.name` is defined, or an empty text if that cannot be told."""
        pattern = rf"^[ \t]*new\s+(?:object\s*=\s*)?[\"']?{re.escape(element)}(?![^\s\"',])"
        found = re.search(pattern, self.text, re.IGNORECASE | re.MULTILINE)
        return self.origin(self.text.count("\n", 0, found.start()) + 1) if found else ""

    def changed(self) -> list[Path]:
        """The user's files that are gone or differ from what was read."""
        return [path for path, digest in self.digests.items() if _digest(path) != digest]

    def followed_by(self, other: "Script") -> "Script":
        """This script and then another, as one."""
        text = self.text.rstrip("\n") + "\n"
        shift = text.count("\n")
        later = other.origins or ((1, other.name, 1),)
        return replace(
            self,
            text=text + other.text,
            files={**self.files, **other.files},
            origins=(*self.origins, *((line + shift, file, there) for line, file, there in later)),
            notes=(*self.notes, *other.notes),
            warnings=(*self.warnings, *other.warnings),
        )


def _digest(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return ""
