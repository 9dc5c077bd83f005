"""`vvcd init`: a site file for a feeder, with every device at a simulated address."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vvcd.cli.app import FeederFile
from vvcd.cli.progress import Progress
from vvcd.errors import InputError

if TYPE_CHECKING:
    from vvcd.grid.model import Feeder

DEFAULT_PORT = 9534
# A gateway answers one request at a time: keep its units few, and yet the ports few too.
FEWEST_UNITS, MOST_UNITS, GATEWAYS = 8, 50, 24
SWITCHES_SHOWN = 20  # a utility's model has hundreds, and few of them report

Keys = dict[str, str | int | float | bool]

_HEADER = """\
# Written by `vvcd init`. Every device is at a loopback address that `vvcd-sim serve` answers.
# For real equipment, set mode = "advisory", give each device its own host, port, unit and
# profile, and try them with `vvcd check --live`.

format = 1
name = {name}
feeder = {feeder}  # paths are relative to this file
mode = "auto"  # "off"; "advisory" decides and records, but never writes; "auto" controls

[control]
strategy = "adaptive"  # or "shi-baran", the published method
objective = "loss"  # or "energy": conservation voltage reduction
dispatch = "curve"  # volt-var curves, which act between polls; or "setpoint": fixed vars
# curtail = true  # let vvcd limit solar output where nothing else holds the band
# on_off_days = true  # control on alternate days only, to measure the saving
# head_power_factor = 0.95  # vvcd adds no vars at the head beyond this, unless the band needs them
v_min_pu = 0.95
v_max_pu = 1.05
poll_s = 10
var_loop_s = 300
tap_loop_s = 900

[http]  # the status page and /metrics, read-only
listen = "127.0.0.1:{port}"
"""
_NOTES = {
    "tap_changer": "Tap changers. pt_ratio is the primary volts for each volt that one reports.\n"
    '# With drive = "set_voltage", one keeps its own control, and vvcd moves its set voltage.',
    "capacitor": "Capacitors. A bank with no CapControl is taken to be fixed, and commented out.",
    "meter": "The feeder-head meter: all of the feeder's power passes this terminal.",
    "inverter": "Inverters, several behind each gateway.",
    "switch": "Line switches: {shown} of the model's {count}, the open ones first. Uncomment those "
    "that\n# report their position. Any other Line can be added in the same way.",
}


@dataclass(frozen=True)
class _Entry:
    kind: str
    name: str
    keys: Keys
    commented_out: bool = False
    remark: str = ""


def init(
    feeder: FeederFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for site.toml.")
    ] = Path(),
    base_port: Annotated[
        int, typer.Option(metavar="N", help="The HTTP port. Devices get the ports above it.")
    ] = DEFAULT_PORT,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing site.toml.")] = False,
) -> None:
    """Write a site file for an OpenDSS feeder, with its devices at simulated addresses."""
    from vvcd.escaping import printable

    warnings: list[str] = []
    with Progress("Reading the feeder"):
        path = write_site(feeder, output, base_port, force=force, warn=warnings.append)
    for warning in warnings:
        print(printable(warning), file=sys.stderr)
    print(path)


def write_site(
    feeder: Path,
    folder: Path,
    base_port: int = DEFAULT_PORT,
    *,
    force: bool = False,
    warn: Callable[[str], None] = lambda warning: None,
) -> Path:
    """Write `folder`/site.toml and return its path."""
    from vvcd.grid.opendss.importer import load_feeder
    from vvcd.site import MAX_DEVICES

    path = folder / "site.toml"
    if os.path.lexists(path) and not force:
        raise InputError(f"{path}: it exists already. Choose another folder, or add --force.")
    model = load_feeder(feeder)
    for warning in model.warnings:
        warn(warning)
    entries = [*_entries(model), *_switches(model)]
    if (count := sum(not entry.commented_out for entry in entries)) > MAX_DEVICES:
        raise InputError(f"{feeder}: {count} devices; the limit is {MAX_DEVICES}. Split it.")
    addresses = _addresses(entries, base_port)
    ports = max(port for port, _ in addresses) - base_port
    if not 0 < base_port <= 65535 - ports:
        raise InputError(
            f"--base-port {base_port}: this site needs {ports} more ports above it. "
            f"Choose one from 1024 to {65535 - ports}."
        )
    name, relative = _toml(model.name or feeder.stem), _toml(_path_from(folder, feeder))
    lines = [_HEADER.format(name=name, feeder=relative, port=base_port)]
    notes, switches = dict(_NOTES), len(model.wiring.switches)
    notes["switch"] = notes["switch"].format(shown=min(switches, SWITCHES_SHOWN), count=switches)
    for entry, name, (port, unit) in zip(entries, _names(entries), addresses, strict=True):
        if note := notes.pop(entry.kind, None):
            lines.append(f"# {note}\n")
        keys: Keys = {"name": name} if name == entry.name else {"name": name, "element": entry.name}
        keys |= entry.keys | {"host": "127.0.0.1", "port": port, "unit": unit}
        table = [f"[[{entry.kind}]]" + (entry.remark and f"  # {entry.remark}")]
        table += [f"{key} = {_toml(value)}" for key, value in keys.items()]
        lines += [*(f"# {line}" if entry.commented_out else line for line in table), ""]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join(lines), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}. Choose another -o.") from None
    return path


def _entries(feeder: "Feeder") -> Iterator[_Entry]:
    for stepper in feeder.steppers:
        ratio = round(float(stepper.pt_ratio), 6)
        if stepper.kind == "capacitor":
            keys: Keys = {"profile": "generic-capacitor", "pt_ratio": ratio}
            yield _Entry("capacitor", stepper.name, keys, commented_out=not stepper.automatic)
        else:
            terminals = feeder.terminals.get(f"transformer.{stepper.name}")
            is_ganged = terminals is None or len(terminals[0].nodes) > 2
            profile = "generic-ltc" if is_ganged else "generic-regulator"
            yield _Entry("tap_changer", stepper.name, {"profile": profile, "pt_ratio": ratio})
    element, terminal = feeder.head
    keys = {"element": element, "terminal": terminal, "profile": "eastron-sdm630"}
    yield _Entry("meter", "head", keys | {"pt_ratio": 1, "ct_ratio": 1})
    for inverter in feeder.inverters:
        quirks: Keys = {
            "line_to_line": inverter.line_to_line,
            "no_vars_below_kw": round(inverter.no_vars_below_kw, 4),
            "full_vars_above_kw": round(inverter.full_vars_above_kw, 4),
        }
        keys = {"profile": "sunspec", **{key: value for key, value in quirks.items() if value}}
        yield _Entry("inverter", inverter.name, keys)


def _switches(feeder: "Feeder") -> Iterator[_Entry]:
    open_first = sorted(feeder.wiring.switches.items(), key=lambda each: each[1].closed)
    for name, line in open_first[:SWITCHES_SHOWN]:
        remark = f"normally {'closed' if line.closed else 'open'}"
        keys: Keys = {"profile": "generic-switch"}
        yield _Entry("switch", name, keys, commented_out=True, remark=remark)


def _names(entries: list[_Entry]) -> list[str]:
    """A name for each entry: its element's, unless an earlier entry or the meter has that."""
    wanted, given = {entry.name for entry in entries}, {"head"}
    names = []
    for entry in entries:
        name = entry.name
        if name in given and entry.kind != "meter":
            while name in given or name in wanted:
                name += f"-{entry.kind}"
        given.add(name)
        names.append(name)
    return names


def _addresses(entries: list[_Entry], base_port: int) -> list[tuple[int, int]]:
    """A port and a unit for each entry. Commented-out entries come last, and hold no port."""
    inverters = [i for i, entry in enumerate(entries) if entry.kind == "inverter"]
    units = min(max(ceil(len(inverters) / GATEWAYS), FEWEST_UNITS), MOST_UNITS)
    alone = [
        [i]
        for i, entry in enumerate(entries)
        if entry.kind != "inverter" and not entry.commented_out
    ]
    gateways = [inverters[i : i + units] for i in range(0, len(inverters), units)]
    unused = [[i] for i, entry in enumerate(entries) if entry.commented_out]
    addresses = {
        i: (port, unit)
        for port, sharing in enumerate([*alone, *gateways, *unused], base_port + 1)
        for unit, i in enumerate(sharing, 1)
    }
    return [addresses[i] for i in range(len(entries))]


def _path_from(folder: Path, feeder: Path) -> str:
    """Relative where the two are near, so that they can move together; otherwise absolute."""
    target = feeder.parent.resolve() / feeder.name
    relative = Path(os.path.relpath(target, folder.resolve()))
    return (relative if relative.parts.count("..") <= 1 else target).as_posix()


def _toml(value: str | int | float | bool) -> str:
    """TOML's strings, numbers and booleans are JSON's, but for the one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
