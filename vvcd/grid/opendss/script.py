"""Run an OpenDSS script for the circuit that it defines, and for nothing else.

OpenDSS parses every element. This module only feeds it the lines: it follows redirects as
Windows would, and leaves out what reports, writes files or steps through time.
"""

import re
from collections.abc import Callable, Collection
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from opendssdirect import DSSException

from vvcd.errors import InputError, suggest
from vvcd.grid.opendss.bases import fill_voltage_bases
from vvcd.grid.opendss.controls import Controls
from vvcd.grid.opendss.edits import JUDGED_WHOLE, Editor, MissingFileError
from vvcd.grid.opendss.engine import CONTROLS_UNSETTLED, Dss, Trail, describe, new_engine, run_apart
from vvcd.grid.opendss.notes import Notes
from vvcd.grid.opendss.open_loads import zero_open_loads
from vvcd.grid.opendss.places import OPTIONS
from vvcd.grid.opendss.solar import make_inverters, point_out_solar
from vvcd.grid.opendss.spellings import OTHER_COMMANDS
from vvcd.grid.opendss.syntax import (
    ENCLOSED,
    expand,
    first_value,
    locate,
    parameters,
    statements,
    unquoted,
)
from vvcd.textfile import read_text

# Some ten times the IEEE 8,500-node feeder. OpenDSS's time grows as the square of the elements.
MAX_NODES = 100_000
MAX_ELEMENTS = 80_000
MAX_MB = 64
MAX_FILES = 20_000
MAX_DEPTH = 50

_STATIC_CONTROL, _NO_CONTROL = 0, -1

_EDITS = {"new": "new", "edit": "edit", "batchedit": "batchedit", "more": "~", "m": "~", "~": "~"}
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
# A fault in any other option is passed with a warning.
_NEEDED_OPTIONS = (
    *("voltagebases", "frequency", "basefrequency", "defaultbasefrequency", "earthmodel", "year"),
    *("loadmult", "genmult", "loadmodel", "allocationfactors", "cfactors", "%growth", "cktmodel"),
    *("controlmode", "longlinecorrection"),
)

_COMMAND = re.compile(r"(~|[^\s,=!]+)\s*(=?)")
_DATA_FILE = re.compile(
    rf"(?<![\w.])((?:[\w.]*\.)?(?:csv|pqcsv|sng|dbl)?file\s*=\s*)({ENCLOSED}|[^\s,=)\]}}]+)"
    r"(?:\s+(?=[,)\]}]))?",  # after the quotes that it gets, OpenDSS would stumble on this space
    re.IGNORECASE,
)
_NEW = re.compile(r"^[ \t]*new\b", re.IGNORECASE | re.MULTILINE)


def open_circuit(
    path: Path, as_inverters: Collection[str] = (), warn: Callable[[str], object] | None = None
) -> Dss:
    """A new OpenDSS context with the file's circuit, in snapshot mode, with voltage bases.

    Each "generator.NAME" among `as_inverters` becomes a PVSystem of that name.
    """
    run_apart(path, partial(_rehearse, path, as_inverters))
    dss = read_circuit(path, as_inverters, notes := Notes(), Trail())
    if warn:
        for warning in notes.warnings():
            warn(warning)
    return dss


def _rehearse(path: Path, as_inverters: Collection[str], trail: Trail) -> None:
    dss = read_circuit(path, as_inverters, Notes(), trail)
    with suppress(DSSException):
        dss.Text.Command("solve")
    dss.Basic.ClearAll()


def read_circuit(path: Path, as_inverters: Collection[str], notes: Notes, trail: Trail) -> Dss:
    """As `open_circuit`, but a crash of the engine takes this process with it."""
    dss = new_engine()
    # Some properties write a file, such as a load shape's `action=dblsave`.
    with TemporaryDirectory(prefix="vvcd-") as scratch:
        dss.Basic.DataPath(scratch)
        reader = _Reader(dss, notes, trail)
        reader.read(Path(path))
        reader.finish(path, as_inverters)
    point_out_solar(dss, notes)
    return dss


class _Reader:
    def __init__(self, dss: Dss, notes: Notes, trail: Trail) -> None:
        executive = dss.Executive
        self.dss, self.notes, self.trail = dss, notes, trail
        self.editor, self.controls = Editor(dss, notes, self._with_paths), Controls(dss)
        self.commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self.options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self.folder = Path()
        self.open_files: list[Path] = []
        self.files = self.size = self.elements = 0
        self.placings: list[str] = []  # commands that give buses their coordinates

    def read(self, path: Path) -> None:
        text = read_text(path, MAX_MB, stray_nuls=True)
        self._count(path, text)
        self.open_files.append(path.resolve())
        self.folder = path.parent
        for number, line in statements(text, JUDGED_WHOLE):
            if not self.trail.admits(place := f"{path}:{number}"):
                break
            try:
                self._run(line, place)
            except MissingFileError as error:
                mend = "Copy the file there, or mend the path; quote one that has spaces."
                raise InputError(f"{place}: {error}. {mend}") from None
            except DSSException as error:
                # The controls get more time to settle once the whole file is read.
                if error.args[0] != CONTROLS_UNSETTLED:
                    raise InputError(f"{place}: {describe(error)}. Mend that line.") from None
        self.open_files.pop()

    def finish(self, path: Path, as_inverters: Collection[str]) -> None:
        dss = self.dss
        if not dss.Basic.NumCircuits():
            raise InputError(f'{path}: it has no "New Circuit". Name the feeder\'s master file.')
        try:
            make_inverters(dss, as_inverters)
            self._list_nodes(str(path))
            fill_voltage_bases(dss)
            zero_open_loads(dss)
        except DSSException as error:
            raise InputError(f"{path}: {describe(error)}. Mend that in the feeder.") from None
        if dss.Solution.ControlMode() != _NO_CONTROL:
            dss.Solution.ControlMode(_STATIC_CONTROL)
        for command in self.placings:
            with suppress(DSSException):  # only the page's map uses coordinates
                dss.Text.Command(command)

    def _list_nodes(self, place: str) -> None:
        self.controls.settle_in()
        self.dss.Text.Command("makebuslist")
        if (nodes := self.dss.Circuit.NumNodes()) > MAX_NODES:
            raise InputError(
                f"{place}: {nodes:,} nodes; the limit is {MAX_NODES:,}. "
                "Give each feeder its own file."
            )

    def _count(self, path: Path, text: str) -> None:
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

    def _run(self, line: str, place: str) -> None:
        start = _COMMAND.match(line)
        if start is None:
            raise InputError(f"{place}: no command starts this line. Mend or remove it.")
        word, rest = start[1].lower(), line[start.end() :]
        if start[2]:  # such as `Load.a.kW=5`, or `kW=5` for the last element
            element, _, name = start[1].rpartition(".")
            self.editor.run("edit" if element else "~", f"{element} {name}={rest}", place)
            return
        command = expand(word, self.commands)
        if command in _EDITS:
            self.editor.run(_EDITS[command], rest, place)
        elif command in ("redirect", "compile"):
            self._redirect(self._find(first_value(rest)), command == "compile", place)
        elif command == "cd":  # like DataPath, often to the author's own folder
            self._change_folder(first_value(rest))
        elif command in ("set", "solve"):
            self._set(rest, place)
            if command == "solve":
                self._list_nodes(place)
                zero_open_loads(self.dss)
                self.dss.Text.Command("solve")
        elif command in _SHAPES_THE_CIRCUIT:
            if command in ("calcvoltagebases", "allocateloads"):
                self._list_nodes(place)
            elif command == "select":
                self.editor.select(rest)
            elif command in ("clear", "clearall"):
                self.notes.places.clear()
            self.dss.Text.Command(line)
        elif command == "setbusxy":
            self.placings.append(line)
        elif command in ("buscoords", "latlongcoords"):
            if (path := locate(self.folder, self._plain(first_value(rest)))) and path.is_file():
                self.placings.append(f'{command} "{path.resolve()}"')
        elif command == "rephase":
            raise InputError(f"{place}: Rephase writes a script. Run it in OpenDSS, and use that.")
        elif command is None and word.startswith(OTHER_COMMANDS):
            self.notes.add("command", place, f"{start[1]} is another version's, and is left out.")
        elif command is None:
            raise InputError(f'{place}: unknown command "{word}". {suggest(word, self.commands)}')

    def _redirect(self, path: Path, stay: bool, place: str) -> None:
        if path.resolve() in self.open_files or len(self.open_files) >= MAX_DEPTH:
            raise InputError(f"{place}: {path.name} redirects back to itself. Remove this line.")
        folder = self.folder
        self.read(path)
        self.folder = path.parent if stay else folder

    def _change_folder(self, value: str) -> None:
        self.folder = locate(self.folder, self._plain(value)) or self.folder

    def _set(self, text: str, place: str) -> None:
        self.notes.places.note(OPTIONS, text, place)
        for name, value in parameters(text):
            option = expand(name.lower(), self.options)
            if option == "datapath":
                self._change_folder(value)
            elif name and option not in _IGNORED_OPTIONS:
                try:
                    self.dss.Text.Command(self._with_paths(f"set {name}={value}"))
                except (DSSException, MissingFileError) as error:
                    misspelt = not option and get_close_matches(
                        name.lower(), _NEEDED_OPTIONS, 1, 0.8
                    )
                    if misspelt or option in _NEEDED_OPTIONS:
                        raise
                    self.notes.add("option", place, f"{describe(error)}. That option is left out.")

    def _with_paths(self, line: str) -> str:
        def absolute(match: re.Match[str]) -> str:
            # In `mult="file=a.csv"` the last quote closes the array, not the name.
            name = match[2] if match[2][0] in "\"'" else match[2].rstrip("\"'")
            quote = "'" if line[: match.start()].count('"') % 2 else '"'
            return f"{match[1]}{quote}{self._find(name).resolve()}{quote}{match[2][len(name) :]}"

        return _DATA_FILE.sub(absolute, line) if "file" in line.lower() else line

    def _plain(self, value: str) -> str:
        """A file name without its quotes, and with a script variable filled in."""
        name = unquoted(value)
        if name.startswith("@"):
            variable, dot, suffix = name.partition(".")
            self.dss.Text.Command(f"var {variable}")
            name = self.dss.Text.Result().strip("{}") + dot + suffix
        return name.strip()

    def _find(self, value: str) -> Path:
        name = self._plain(value)
        path = locate(self.folder, name) or locate(self.folder, f"{name}.dss")
        if path is None or not name:
            raise MissingFileError(f'cannot find "{name}" from {self.folder.resolve()}')
        return path
