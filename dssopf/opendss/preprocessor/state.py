"""What the preprocessor remembers while it walks a script."""

import hashlib
import os
import re
from collections import Counter
from pathlib import Path

from dssopf.errors import InputError, UnsupportedError
from dssopf.files.text import decode, read_bytes, shown
from dssopf.opendss.preprocessor import paths

MAX_TOTAL_BYTES = 2**30
MAX_READS = 200_000
MAX_WARNINGS = 20

_VARIABLE = re.compile(r"@\w+")
_BUILT_IN = frozenset(
    {"@result", "@lastfile"}
    | {f"@last{kind}file" for kind in ("export", "show", "plot", "redirect", "compile")}
)


class ScriptState:
    """The position in the user's files, the engine's variables, and all that was captured."""

    def __init__(self, folder: Path | None) -> None:
        self.root = folder
        self.folder = folder  # where relative paths start
        self.file = ""
        self.line = 0
        self.variables: dict[str, str] = {}
        self.files: dict[str, bytes] = {}
        self.digests: dict[Path, str] = {}
        self.legacy: list[bytes] = []  # files that are not UTF-8
        self.skipped: Counter[str] = Counter()
        self.notes: list[str] = []
        self.warnings: dict[str, None] = {}
        self.after_skip = ""  # the command just skipped, if any
        self.saved: set[Path | None] = set()  # where skipped commands would have written
        self._bytes = 0
        self._reads = 0

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, code: str, message: str) -> InputError:
        return InputError(code, f"{self.where}: {message}")

    def refusal(self, code: str, message: str) -> UnsupportedError:
        return UnsupportedError(code, f"{self.where}: {message}")

    def warn(self, message: str) -> None:
        self.warnings[f"{self.where}: {message}"] = None

    def expand(self, token: str) -> str:
        """A token with its leading `@variable` replaced, as the engine does it."""
        for name in _VARIABLE.findall(token.lower()):
            if name in _BUILT_IN and name not in self.variables:
                raise self.refusal(
                    "runtime_variable",
                    f"{name} is the output of another command; write its value here",
                )
        if len(token) < 2 or token[0] != "@":
            return token
        cut = token.find("^") if "^" in token else token.find(".")
        name, rest = (token, "") if cut < 0 else (token[:cut], token[cut:])
        return self.variables.get(name.lower(), name) + rest

    def known(self, token: str) -> str:
        """As `expand`, for a token that decides what runs or is read."""
        value = self.expand(token) if "@" in token else token
        if value != token and value.startswith("@"):
            raise self.refusal(
                "runtime_variable", f"{token} stands for another variable; write its value here"
            )
        return value

    def find(self, reference: str, suffix: str = "") -> Path | None:
        """The file that `reference` names, with `suffix` added if need be."""
        endings = ("", suffix) if suffix else ("",)
        moved = paths.tails(reference) if paths.is_absolute(reference) else []
        for name in (reference, *moved):
            for ending in endings:
                try:
                    path = paths.find(self.folder, name + ending)
                except InputError as error:
                    raise self.error(error.code, error.message) from None
                if path is None or path.is_dir():
                    continue
                if name is not reference:
                    self.warn(f"'{reference}' does not exist; read {self.label(path)} instead")
                return path
        return None

    def require(self, reference: str, suffix: str = "") -> Path:
        """As `find`, for a file without which the circuit would differ."""
        path = self.find(reference, suffix)
        if path is None:
            raise self.error("file_not_found", self.missing(reference))
        if self.saved and (path in self.saved or path.parent in self.saved):
            raise self.refusal(
                "reads_own_output",
                f"'{reference}' is written by a command above, which dssopf skips; "
                "run that part in OpenDSS first, then load its result",
            )
        return path

    def missing(self, reference: str) -> str:
        return f"cannot find '{reference}'{paths.hint(self.folder, reference)}"

    def label(self, path: Path) -> str:
        """A file's name in messages: relative to the first script where that is possible."""
        if path.parent == self.root:
            return shown(path.name)
        try:
            return shown(os.path.relpath(path, self.root) if self.root else path)
        except ValueError:  # another drive
            return shown(path)

    def read(self, path: Path) -> bytes:
        """A user's file, counted against the limits and remembered by its digest."""
        try:
            data = read_bytes(path)
        except InputError as error:
            raise self._placed(error) from None
        self._bytes += len(data)
        self._reads += 1
        if self._bytes > MAX_TOTAL_BYTES or self._reads > MAX_READS:
            raise self.error(
                "script_too_large",
                f"the script reads more than the limit of {MAX_TOTAL_BYTES // 2**20} MB "
                f"or {MAX_READS} files",
            )
        self.digests[path] = hashlib.sha256(data).hexdigest()
        return data

    def text(self, path: Path) -> str:
        """As `read`, decoded."""
        data = self.read(path)
        try:
            text, encoding = decode(data, self.label(path))
        except InputError as error:
            raise self._placed(error) from None
        if encoding == "cp1252":
            self.legacy.append(data)
        return text

    def _placed(self, error: InputError) -> InputError:
        return self.error(error.code, error.message) if self.file else error
