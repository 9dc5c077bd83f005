"""Run an OpenDSS script for the circuit that it defines, and for nothing else.

OpenDSS parses every element. This module only feeds it the lines: it follows redirects as
Windows would, and leaves out what reports, writes files or steps through time.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import opendssdirect

from vvcd.errors import InputError, suggest
from vvcd.grid.opendss.bases import fill_voltage_bases
from vvcd.textfile import read_text

Dss = Any  # an OpenDSSDirect context; the package has no usable types

# Some ten times the IEEE 8,500-node feeder. OpenDSS's time grows as the square of the elements.
MAX_NODES = 100_000
MAX_ELEMENTS = 80_000
MAX_MB = 64
MAX_FILES = 20_000
MAX_DEPTH = 50

_STATIC_CONTROL, _NO_CONTROL = 0, -1
CONTROLS_UNSETTLED = 485  # OpenDSS's error number
_REDEFINED = 266  # a second `New` of one name, which OpenDSS on Windows takes as an edit

_EDITS = {"new", "edit", "more", "m", "~", "batchedit"}
# Every other command reports, plots, saves or runs a study, and is left out.
_SHAPES_THE_CIRCUIT = {
    *("select", "enable", "disable", "open", "close", "remove", "reset", "init", "var"),
    *("clear", "clearall", "calcvoltagebases", "setkvbase", "setloadandgenkv", "buildy"),
    *("makebuslist", "reprocessbuses", "makeposseq", "reduce", "reconductor", "allocateloads"),
}
_IGNORED_OPTIONS = {
    *("mode", "number", "hour", "sec", "time", "stepsize", "h", "editor", "casename"),
    *("demandinterval", "diverbose", "overloadreport", "voltexceptionreport", "showexport"),
    *("tracecontrol", "log", "querylog", "recorder", "registryupdate", "dssvisualizationtool"),
    *("parallel", "activeactor", "cpu", "concatenatereports"),
}

_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|\{[^}]*}|[^\s,=)\]}]+"""
_COMMAND = re.compile(r"(~|[^\s,=!]+)\s*(=?)")
_PARAMETER = re.compile(rf"(?:([^\s,=]+)\s*=\s*)?({_VALUE})")
_CODE = re.compile(r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^]]*]?|\{[^}]*}?|[^!/]|/(?!/))*+""")
_DATA_FILE = re.compile(
    rf"""(?<![\w.])((?:[\w.]*\.)?(?:csv|pqcsv|sng|dbl)?file\s*=\s*)({_VALUE})""", re.IGNORECASE
)
_NEW = re.compile(r"^[ \t]*new\b", re.IGNORECASE | re.MULTILINE)
_PLUG_IN = re.compile(r"\b(?:userm|shaftm|dynadl)\w*\s*=\s*(?!none\b|\"\"|'')", re.IGNORECASE)
_HEADINGS = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|\bT[A-Z]\w+Obj\.\w+"
    r"|Previous error message follows\.|Error Description:|Probable Cause:"
)
_TRACE = re.compile(r"\b(debug\w*\s*=\s*)\w+", re.IGNORECASE)


def open_circuit(path: Path) -> Dss:
    """A new OpenDSS context with the file's circuit, in snapshot mode, with voltage bases."""
    basic = opendssdirect.Basic  # these switches are process-wide
    basic.AllowChangeDir(False)
    basic.AllowEditor(False)
    basic.AllowDOScmd(False)
    dss: Dss = opendssdirect.NewContext()
    dss.Basic.AllowForms(False)
    # Some properties write a file, such as a load shape's `action=dblsave`.
    with TemporaryDirectory(prefix="vvcd-") as scratch:
        dss.Basic.DataPath(scratch)
        try:
            reader = _Reader(dss)
            reader.read(Path(path))
            _finish(dss, path)
            reader.place_buses()
        except BaseException:
            dss.Basic.ClearAll()
            raise
    return dss


def describe(error: Exception) -> str:
    """An OpenDSS error on one line, without its numbers and headings."""
    return " ".join(_HEADINGS.sub(" ", str(error.args[-1])).split())[:400].rstrip(".")


def _finish(dss: Dss, path: Path) -> None:
    if not dss.Basic.NumCircuits():
        raise InputError(f'{path}: it has no "New Circuit". Name the feeder\'s master file.')
    try:
        dss.Text.Command("makebuslist")
        _check_size(dss, str(path))
        fill_voltage_bases(dss)
    except opendssdirect.DSSException as error:
        raise InputError(f"{path}: {describe(error)}. Mend that in the feeder.") from None
    if dss.Solution.ControlMode() != _NO_CONTROL:
        dss.Solution.ControlMode(_STATIC_CONTROL)


def _check_size(dss: Dss, place: str) -> None:
    if (nodes := dss.Circuit.NumNodes()) > MAX_NODES:
        raise InputError(
            f"{place}: {nodes:,} nodes; the limit is {MAX_NODES:,}. Give each feeder its own file."
        )


class _Reader:
    def __init__(self, dss: Dss) -> None:
        executive = dss.Executive
        self.dss = dss
        self.commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self.options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self.folder = Path()
        self.open_files: list[Path] = []
        self.files = self.size = self.elements = 0
        self.placings: list[str] = []  # commands that give buses their coordinates

    def read(self, path: Path) -> None:
        text = read_text(path, MAX_MB)
        self.files += 1
        self.size += len(text)
        if self.size > MAX_MB * 2**20 or self.files > MAX_FILES:
            raise InputError(
                f"{path}: the feeder's files pass the limit of {MAX_MB} MB or {MAX_FILES:,} "
                "files in all. Give each feeder its own master file."
            )
        self.elements += len(_NEW.findall(text))
        if self.elements > MAX_ELEMENTS:
            raise InputError(
                f"{path}: this makes {self.elements:,} elements; the limit is {MAX_ELEMENTS:,}. "
                "Give each feeder its own master file."
            )
        self.open_files.append(path.resolve())
        self.folder = path.parent
        for number, line in _statements(text):
            place = f"{path}:{number}"
            try:
                self._run(line, place)
            except opendssdirect.DSSException as error:
                # The controls get more time to settle once the whole file is read.
                if error.args[0] != CONTROLS_UNSETTLED:
                    raise InputError(f"{place}: {describe(error)}. Mend that line.") from None
        self.open_files.pop()

    def place_buses(self) -> None:
        """Only the page's map uses coordinates, so no fault in them refuses a feeder."""
        for command in self.placings:
            with suppress(opendssdirect.DSSException):
                self.dss.Text.Command(command)

    def _run(self, line: str, place: str) -> None:
        start = _COMMAND.match(line)
        if start is None:
            raise InputError(f"{place}: no command starts this line. Mend or remove it.")
        word, rest = start[1].lower(), line[start.end() :]
        command = "edit" if start[2] else _expand(word, self.commands)
        if command in _EDITS:
            try:
                self.dss.Text.Command(self._edit(f"~ {rest}" if word == "~" else line, place))
            except opendssdirect.DSSException as error:
                if error.args[0] != _REDEFINED:
                    raise
                self.dss.Text.Command(self._edit(f"edit {rest}", place))
        elif command in ("redirect", "compile"):
            self._redirect(self._find(_first_value(rest), place), command == "compile", place)
        elif command == "cd":
            self.folder = self._find(_first_value(rest), place)
        elif command in ("set", "solve"):
            self._set(rest, place)
            if command == "solve":
                self._count_nodes(place)
                self.dss.Text.Command("solve")
        elif command in _SHAPES_THE_CIRCUIT:
            if command == "calcvoltagebases":
                self._count_nodes(place)
            self.dss.Text.Command(line)
        elif command == "setbusxy":
            self.placings.append(line)
        elif command in ("buscoords", "latlongcoords"):
            if (path := _locate(self.folder, self._plain(_first_value(rest)))) and path.is_file():
                self.placings.append(f'{command} "{path.resolve()}"')
        elif command == "rephase":
            raise InputError(f"{place}: Rephase writes a script. Run it in OpenDSS, and use that.")
        elif command is None:
            raise InputError(f'{place}: unknown command "{word}". {suggest(word, self.commands)}')

    def _count_nodes(self, place: str) -> None:
        self.dss.Text.Command("makebuslist")
        _check_size(self.dss, place)

    def _redirect(self, path: Path, stay: bool, place: str) -> None:
        if path.resolve() in self.open_files or len(self.open_files) >= MAX_DEPTH:
            raise InputError(f"{place}: {path.name} redirects back to itself. Remove this line.")
        folder = self.folder
        self.read(path)
        self.folder = path.parent if stay else folder

    def _set(self, parameters: str, place: str) -> None:
        for name, value in _PARAMETER.findall(parameters):
            option = _expand(name.lower(), self.options)
            if option == "datapath":  # often the author's own folder, which is not here
                self.folder = _locate(self.folder, self._plain(value)) or self.folder
            elif name and option not in _IGNORED_OPTIONS:
                self.dss.Text.Command(self._with_paths(f"set {name}={value}", place))

    def _edit(self, line: str, place: str) -> str:
        lower = line.lower()  # a search for plain text is far quicker than the patterns
        if ("userm" in lower or "shaftm" in lower or "dynadl" in lower) and _PLUG_IN.search(line):
            named = re.search(r"\b(?:generator|pvsystem|storage|capcontrol)\.[^\s.\"]+", lower)
            element = named[0] if named else self.dss.Element.Name().lower()
            raise InputError(
                f"{place}: {element}: vvcd loads no user-written model. Use a built-in one."
            )
        if "debug" in lower:
            line = _TRACE.sub(r"\1no", line)
        return self._with_paths(line, place) if "file" in lower else line

    def _with_paths(self, line: str, place: str) -> str:
        def absolute(match: re.Match[str]) -> str:
            # In `mult="file=a.csv"` the last quote closes the array, not the name.
            name = match[2] if match[2][0] in "\"'" else match[2].rstrip("\"'")
            quote = "'" if line[: match.start()].count('"') % 2 else '"'
            path = self._find(name, place).resolve()
            return f"{match[1]}{quote}{path}{quote}{match[2][len(name) :]}"

        return _DATA_FILE.sub(absolute, line)

    def _plain(self, value: str) -> str:
        """A file name without its quotes, and with a script variable filled in."""
        name = value[1:-1] if value[:1] in tuple("\"'([{") else value
        if name.startswith("@"):
            variable, dot, suffix = name.partition(".")
            self.dss.Text.Command(f"var {variable}")
            name = self.dss.Text.Result().strip("{}") + dot + suffix
        return name.strip()

    def _find(self, value: str, place: str) -> Path:
        name = self._plain(value)
        path = _locate(self.folder, name) or _locate(self.folder, f"{name}.dss")
        if path is None or not name:
            raise InputError(
                f'{place}: cannot find "{name}" from {self.folder.resolve()}. '
                "Copy the file there, or mend the path; quote one that has spaces."
            )
        return path


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without comments. As in OpenDSS, a block comment takes whole lines."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip(" \t\f\x1a\ufeff\xa0")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        if ("!" in line or "//" in line) and (code := _CODE.match(line)):
            line = code[0].rstrip()
        if line:
            yield number, line


def _expand(word: str, names: list[str]) -> str | None:
    """OpenDSS takes an abbreviation for the first name in its list that starts so."""
    return word if word in names else next((n for n in names if n.startswith(word)), None)


def _first_value(parameters: str) -> str:
    match = re.match(r"""(?:\w+\s*=\s*)?("[^"]*"|'[^']*'|\(.*\)|\[.*]|\{.*}|\S*)""", parameters)
    return match[1] if match else ""


def _locate(folder: Path, name: str) -> Path | None:
    """Find a path as Windows would. One from a drive is sought by its tail, from `folder`."""
    parts = Path(name.replace("\\", "/")).parts
    from_drive = bool(parts) and parts[0].endswith(":")
    for first in range(1, len(parts)) if from_drive else [0]:
        if path := _walk(folder, parts[first:]):
            return path
    return None


def _walk(path: Path, parts: tuple[str, ...]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
            else:
                path = min(entry for entry in path.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):
        return None
    return path
