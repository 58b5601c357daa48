"""Walks a script and its includes, and writes one flat text that is safe to run."""

import re
from contextlib import suppress
from pathlib import Path

from dssopf.errors import InputError, suggest
from dssopf.opendss.preprocessor import paths, policy, settings
from dssopf.opendss.preprocessor.data import capture_optional
from dssopf.opendss.preprocessor.names import COMMANDS, PROPERTIES, command_index
from dssopf.opendss.preprocessor.state import ScriptState
from dssopf.opendss.preprocessor.syntax import Param, attention, split, whole

MAX_DEPTH = 64

_NEW = re.compile(r"""\n[ \t]*new[ \t]+(?:"([^"\n]+)|([^ \t\n,!]+))""", re.IGNORECASE)
_STATEMENT = re.compile(r"\n[ \t]*([^ \t\n!/])")
_NOT_IN_FILE_NAMES = re.compile(r"[\\/:]")
_BUILT_IN = re.compile(r"vsource\.source|(?:load|growth)shape\.default|(?:spectrum|tcc_curve)\..*")
# After these, the text no longer tells which elements exist.
_RENAMING = frozenset({"reduce", "remove", "obfuscate"})


class Flattener:
    """Gives one output line for each input line, so that line numbers carry over."""

    def __init__(self, state: ScriptState) -> None:
        self.state = state
        self.chunks: list[str] = []  # each line is preceded by its line end
        self.origins: list[tuple[int, str, int]] = []
        self._lines = 0
        self._open: list[Path] = []
        self._circuit = ""
        self._kind = ""  # class of the element that `~` continues
        self._default = ""  # class that `name.property=` assumes; Set Class changes only this
        self._defined: set[str] | None = None  # None until this text creates a circuit
        self._indexed = 0
        self._cloned = False

    def file(self, path: Path) -> None:
        """Adds a script file, with relative paths starting at its folder."""
        state = self.state
        folder = path.parent if path.parent == state.root else path.parent.resolve()
        path = path if folder == path.parent else folder / path.name
        if path in self._open:
            chain = [*self._open[self._open.index(path) :], path]
            raise state.error(
                "redirect_cycle",
                f"scripts include each other without end: {' > '.join(map(state.label, chain))}",
            )
        if len(self._open) > MAX_DEPTH:
            raise state.error(
                "include_too_deep", f"includes are nested deeper than the limit of {MAX_DEPTH}"
            )
        text = state.text(path)
        self._open.append(path)
        state.folder = folder
        self.text(text, state.label(path))
        self._open.pop()
        state.folder = folder

    def text(self, text: str, label: str) -> None:
        """Adds a text whose line ends are `\\n`."""
        state, search = self.state, attention().search
        text = f"\n{text}" if text.endswith("\n") else f"\n{text}\n"
        last = len(text) - 1
        state.file, state.line = label, 0
        self.origins.append((self._lines + 1, label, 1))
        at = 0
        while at < last:
            found = search(text, at)
            start = found.start() if found else last
            if start > at:
                self._bulk(text[at:start])
            if start == last:
                break
            at = text.index("\n", start + 1)
            line = text[start + 1 : at]
            if line.lstrip(" \t").startswith("/*"):
                at = self._block_comment(text, start)
                continue
            state.line += 1
            self._lines += 1
            slot = len(self.chunks)
            self.chunks.append("\n")
            self.chunks[slot] += self._statement(split(line))

    def _bulk(self, lines: str) -> None:
        """Passes on lines that hold only comments, `New` and `~`."""
        state = self.state
        if state.after_skip and (first := _STATEMENT.search(lines)):
            if first[1] == "~":
                state.line += lines.count("\n", 0, first.end())
                self._continued()
            state.after_skip = ""
        end = len(lines)
        while end > 0:
            end = lines.rfind("\n", 0, end)
            if new := _NEW.match(lines, end):
                self._kind = self._default = (new[1] or new[2]).partition(".")[0].lower()
                break
        count = lines.count("\n")
        state.line += count
        self._lines += count
        self.chunks.append(lines)

    def _block_comment(self, text: str, start: int) -> int:
        """Blank a block comment. As in the engine, that includes the whole of its last line."""
        state = self.state
        close = text.find("*/", start)
        end = len(text) - 1 if close < 0 else text.index("\n", close)
        count = text.count("\n", start, end)
        state.line += 1
        if close < 0:
            state.warn("this /* comment is never closed, so the rest of the file is ignored")
        state.line += count - 1
        if close >= 0 and split(rest := text[close + 2 : end].strip(" \t*/")):
            state.warn(f"OpenDSS ignores '{rest[:40]}' after */; move it to a line of its own")
        self._lines += count
        self.chunks.append("\n" * count)
        return end

    def _statement(self, params: list[Param]) -> str:
        """What the engine gets for one line."""
        state = self.state
        if not params or not params[0].value:
            if any(param.value for param in params):
                state.warn("OpenDSS ignores this line, because it starts with an empty value")
            return ""
        if params[0].name:
            line = self._assignment(params)
            state.after_skip = ""
            return line
        word = state.known(params[0].value)
        position = command_index().get(word.lower())
        if position is None:
            raise state.error(
                "unknown_command", f"unknown command {word[:40]!r}{suggest(word[:40], COMMANDS)}"
            )
        command = COMMANDS[position]
        name, rule = policy.RULES[command]
        if rule.verdict == "refused":
            raise state.refusal(
                "refused_command", f"{name} {rule.why.lower()}, which dssopf does not allow"
            )
        if rule.verdict == "skipped":
            self._skip(name, params[1:])
            return ""
        if command in ("redirect", "compile"):
            self._include(command, params[1:])
            return ""
        command = policy.STAND_INS.get(command, command)
        kept = self._arguments(command, params[1:])
        if kept is None:
            return ""
        state.after_skip = ""
        return " ".join([command, *map(str, kept)])

    def _arguments(self, command: str, params: list[Param]) -> list[Param] | None:
        """The checked arguments of a command that runs, or None if nothing is left to run."""
        state = self.state
        first = params[0].value if params else ""
        if command in ("new", "edit", "batchedit"):
            return self._element(command, params)
        if command in ("more", "m", "~"):
            return settings.properties(state, self._continued(), params)
        if command in ("set", "solve"):
            return self._options(command, params)
        if command in ("buscoords", "latlongcoords"):
            name = capture_optional(state, state.known(first))
            return [Param("", name)] if name else None
        if command == "cd":
            settings.change_folder(state, state.known(first), must_exist=True)
            return None
        if command == "clear":
            state.variables.clear()
            self._kind, self._default, self._defined = "", "", None
            self._circuit, self._cloned = "", False
            return []
        if command == "var":
            return self._variables(params)
        if command in ("enable", "disable"):  # the engine ignores a missing element here
            self._check_exists(command, *self._target(first))
        elif command in ("select", "open", "close", "?"):
            self._select(first)
        elif command in _RENAMING:
            self._defined = None
        stop = next((i for i, param in enumerate(params) if not param.value), len(params))
        return [settings.value(state, param) for param in params[:stop]]

    def _element(self, command: str, params: list[Param]) -> list[Param]:
        state = self.state
        if not params or not params[0].value or not "object".startswith(params[0].name.lower()[:6]):
            raise state.error("missing_element", f"{command} must be followed by Class.name")
        kind, name = self._target(params[0].value)
        start = 0
        if command == "new" and kind == "circuit":
            self._circuit = name
            # The engine builds the names of its scratch files from the circuit's name.
            name = _NOT_IN_FILE_NAMES.sub("_", name)
            self._select("vsource")
            self._defined, self._indexed = set(), len(self.chunks)
            start = 1  # the engine has just set the source's bus1
        elif kind == "circuit":
            state.warn(f"{command} does nothing to a circuit; edit Vsource.source")
            params = params[:1]
        elif command == "edit":
            self._check_exists(command, kind, name)
        target = whole(f"{kind}.{name}")
        return [target, *settings.properties(state, self._kind or "vsource", params[1:], start)]

    def _assignment(self, params: list[Param]) -> str:
        """`Class.name.property=value`, where the class, or class and name, may be left out."""
        state = self.state
        *owner, written = params[0].name.split(".", 2)
        if len(owner) < 2:
            active = self._continued()
            owner.insert(0, self._default if owner else active)
        kind, name = self._target(".".join(owner)) if len(owner) == 2 else (owner[0], "")
        if kind == "circuit":
            raise state.error("unknown_class", "a circuit has no properties; edit Vsource.source")
        kept = settings.properties(state, kind, [params[0]._replace(name=written), *params[1:]])
        if not kept:
            return f"select {whole(f'{kind}.{name}')}" if name else ""
        # The engine wraps this value in double quotes and parses the line again.
        if '"' in state.expand(kept[0].value):
            raise state.error("stray_quote", f"{kept[0]} holds a double quote; use Edit")
        if name:
            kept[0] = kept[0]._replace(name=whole(f"{kind}.{name}.{kept[0].name}").text)
        return " ".join(map(str, kept))

    def _options(self, command: str, params: list[Param]) -> list[Param] | None:
        if command == "solve" and params and str(params[0]).lower() == "all":
            params = params[1:]
        for param in params if self._cloned else ():
            if param.name.lower().startswith("activ") and param.value != "*":
                raise self.state.refusal(
                    "refused_command",
                    "ActiveActor picks one of several cloned circuits, and dssopf studies one",
                )
        kept = settings.options(self.state, params)
        for option in kept:
            if option.name in ("class", "type"):
                self._default = self.state.known(option.value).lower()
            elif option.name in ("object", "element"):
                self._select(option.value)
            elif option.name == "mode" and option.value.lower().startswith("a"):
                self._defined = None  # AutoAdd creates elements
            elif option.name == "mode" and option.value.lower() in ("m2", "m3"):
                self.state.warn(
                    "this mode leaves a random load multiplier, so the replay will differ; "
                    "set LoadMult after it"
                )
        return kept if kept or command == "solve" else None

    def _variables(self, params: list[Param]) -> list[Param] | None:
        """Notes the variables. The engine gets them too, and evaluates them in plain values."""
        state, kept = self.state, []
        for param in params:
            if not param.name or not param.value:
                break
            state.variables[param.name.lower()] = state.expand(param.value)
            kept.append(param._replace(name=whole(param.name).text))
        return kept or None

    def _include(self, command: str, params: list[Param]) -> None:
        state = self.state
        if not params or not params[0].value.strip():
            raise state.error("file_not_found", f"{command} names no file")
        reference = state.known(params[0].value)
        if params[1:] and not params[0].quote and not state.find(reference, ".dss"):
            spaced = " ".join(str(param) for param in params)
            raise state.error(
                "file_not_found",
                f"cannot find '{reference}': a path with a space needs quotes, as in "
                f'{command} "{spaced}"',
            )
        path = state.require(reference, ".dss")
        file, line, folder = state.file, state.line, state.folder
        self.file(path)
        state.file, state.line = file, line
        if command == "redirect":  # Compile stays in the folder of its file
            state.folder = folder
        state.variables["@lastfile"] = state.variables[f"@last{command}file"] = str(path)
        self.origins.append((self._lines + 1, file, line + 1))

    def _skip(self, name: str, params: list[Param]) -> None:
        state = self.state
        state.skipped[name] += 1
        state.after_skip = name
        self._cloned |= name == "Clone"
        if name == "NewActor" and self._circuit:
            raise state.refusal(
                "refused_command", "NewActor starts a second circuit, and dssopf studies one"
            )
        if name not in ("Save", "Export", *policy.WRITTEN_SCRIPTS) or state.folder is None:
            return
        # A later line must not read a stale copy of what this one would have written.
        places = [p.value for p in params[1:] if p.value and p.name.lower()[:1] in ("", "d", "f")]
        if name in policy.WRITTEN_SCRIPTS:
            places = [*policy.WRITTEN_SCRIPTS[name], *(p.value for p in params)]
        if name == "Save" and not places and params and params[0].value.lower()[:2] == "ci":
            places = ["master.dss", self._circuit]  # where Save Circuit writes by default
        for place in filter(None, places):
            with suppress(InputError):
                state.saved.add(paths.find(state.folder, state.variables.get(place.lower(), place)))

    def _target(self, token: str) -> tuple[str, str]:
        """The class and name in `Class.name`, which becomes the element that `~` continues."""
        state = self.state
        kind, dot, name = state.known(token).partition(".")
        kind = kind.lower() if dot else ""
        if kind in PROPERTIES:
            self._kind = self._default = kind
        elif kind != "circuit":
            hint = suggest(kind, [*PROPERTIES, "circuit"]) if dot else "; write Class.name"
            raise state.error("unknown_class", f"unknown class in '{token}'{hint}")
        return kind, state.known(name)

    def _select(self, token: str) -> None:
        kind = self.state.expand(token).partition(".")[0].lower()
        if kind in PROPERTIES:
            self._kind = self._default = kind

    def _continued(self) -> str:
        """The class of the element that a line with no element of its own applies to."""
        state = self.state
        if state.after_skip:
            raise state.refusal(
                "continues_skipped_command",
                f"this line continues {state.after_skip}, which dssopf skips and which can "
                "change the active element; start the line with Edit Class.name",
            )
        if not self._kind:
            raise state.error("missing_element", "this line continues no New or Edit")
        return self._kind

    def _check_exists(self, command: str, kind: str, name: str) -> None:
        if self._defined is None or kind == "circuit" or name == "*":
            return
        for chunk in self.chunks[self._indexed : -1]:
            self._defined.update((a or b).lower() for a, b in _NEW.findall(chunk))
        self._indexed = len(self.chunks) - 1
        element = f"{kind}.{name.lower()}"
        if element not in self._defined and not _BUILT_IN.fullmatch(element):
            hint = ""
            if len(self.state.warnings) < 3:  # the search is slow on a large feeder
                known = [e.partition(".")[2] for e in self._defined if e.startswith(f"{kind}.")]
                hint = suggest(name, known[:5000])
            self.state.warn(f"{command} of {kind}.{name}, which does not exist{hint}")
