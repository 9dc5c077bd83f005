"""Prints all that users and their programs can see of the installed vvcd, one fact a line.

It uses nothing internal, so that it runs on any release. Its output on 8c9f5c8 is
`data/surface.txt`. The other files in `data/` are that release's too. Never edit any of them.
"""

import io
import json
import re
import shutil
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module, metadata
from pathlib import Path

import typer
from prometheus_client.parser import text_string_to_metric_families

import vvcd
from tests.processes import Substation, fetch, until
from tests.support import free_ports

DATA = Path(__file__).with_name("data")
APPS = {"vvcd": "vvcd.cli.main", "vvcd-sim": "vvcd_sim.cli"}
ROUTES = ("/", "/status", "/status.json", "/profile.json", "/healthz", "/metrics", "/none")
TABLES_LEFT_OUT = """
[[control.level]]
kv = 12.47
[[group]]
name = "north"
inverters = ["near"]
"""
WITH_NO_DAEMON = (
    "vvcd --version",
    "vvcd init site/feeder.dss -o new",
    "vvcd check site/site.toml",
    "vvcd check missing.toml",
    "vvcd powerflow site/feeder.dss --json",
    "vvcd log site/site.toml --json -n 999",
    "vvcd status site/site.toml",
    "vvcd mode site/site.toml advisry",
    "vvcd group site/site.toml",
    "vvcd run site/site.toml --no-such-flag",
    "vvcd-sim study site/site.toml --start 12:00 --hours 0.05 --json",
)
WITH_A_DAEMON = (
    "vvcd status site/site.toml --json",
    "vvcd release site/site.toml vra",
    "vvcd release site/site.toml vrc",
    "vvcd release site/site.toml",
    "vvcd mode site/site.toml off",
)


class ReleasedSite(Substation):
    """The release's files, moved to ports that are free."""

    def __init__(self, folder):
        self.folder, self.speed, self.processes, self.port = folder, 20, [], free_ports(8)
        self.site_file = shutil.copytree(DATA, folder / "site") / "site.toml"
        text = self.site_file.read_text()
        self.site_file.write_text(
            re.sub(r"95(\d\d)", lambda m: f"{self.port + int(m[1]) - 34}", text)
        )
        (state := folder / "site/site.toml.state").mkdir()
        shutil.move(folder / "site/journal.sqlite", state)


def flags():
    for program, module in APPS.items():
        top = typer.main.get_command(import_module(module).app)
        commands = {f"{program} {name}": command for name, command in top.commands.items()}
        for name, command in {program: top, **commands}.items():
            arguments = [p for p in command.params if p.param_type_name == "argument"]
            yield from (f"command {name}: argument {n + 1}" for n in range(len(arguments)))
            options = [p for p in command.params if p not in arguments]
            yield from (f"command {name}: {flag}" for p in options for flag in p.opts)


def attributes(value, name):
    """Of the first entry in each list, with the values of those that are plain."""
    if isinstance(value, list) and value:
        yield from attributes(value[0], f"{name}[0]")
    elif hasattr(type(value), "model_fields"):
        own = set(dir(value)) - set(dir(import_module("pydantic").BaseModel))
        for key in sorted(key for key in own if not key.startswith("_")):
            yield from attributes(getattr(value, key), f"{name}.{key}")
    else:
        plain = not (isinstance(value, Path) or callable(value))
        yield f"python {name} = {value!r}" if plain else f"python {name}"


def python_names(folder):
    yield from (f"python vvcd.{name}" for name in vvcd.__all__ if getattr(vvcd, name))
    yield f"python InputError is a VvcdError: {issubclass(vvcd.InputError, vvcd.VvcdError)}"
    (path := folder / "whole.toml").write_text((DATA / "site.toml").read_text() + TABLES_LEFT_OUT)
    yield from attributes(vvcd.load_site(path), "site")


def keys(value, name):
    """Every path into a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"json {name}.{key}"
            yield from keys(inner, f"{name}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{name}[]")


def call(line, folder):
    """Through the console script's own function, in this process, which saves its imports."""
    sys.argv = [
        str(folder / word) if "/" in word or word == "new" else word for word in line.split()
    ]
    (script,) = metadata.entry_points(group="console_scripts", name=sys.argv[0])
    with redirect_stdout(output := io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            script.load()()
        except SystemExit as end:
            status = end.code or 0
    yield f"exit {status}: {line}"
    if "--json" in line:
        text, command = output.getvalue(), line.split()[1]
        documents = text.splitlines() if command == "log" else [text]
        for document in map(json.loads, documents):
            # What the latest events hold depends on the moment.
            yield from (key for key in keys(document, command) if ".latest[].data." not in key)


def served(site):
    for route in ROUTES:
        reply = fetch(site.port, route)
        yield f"route {route}: {reply.status} {reply.headers.get_content_type()}"
    yield f"route POST /: {fetch(site.port, '/', 'POST').status}"
    row = json.loads(fetch(site.port, "/profile.json").text)[0]
    yield f"json profile[]: {', '.join(type(cell).__name__ for cell in row)}"
    for family in text_string_to_metric_families(fetch(site.port, "/metrics").text):
        for sample in family.samples if family.name.startswith("vvcd_") else ():
            yield f"metric {family.type} {sample.name}{{{','.join(sorted(sample.labels))}}}"
            for label in sample.labels.keys() - {"device", "le", "name", "version"}:
                yield f"metric {sample.name}: {label}={sample.labels[label]}"


def remembered(status):
    yield f"journal: mode {status['mode']}"
    for device in status["devices"][:4]:
        yield "journal: {name} has spent {steps_last_day}, locked out {locked_out}".format(**device)


def survey(folder):
    yield from flags()
    yield from python_names(folder)
    with ReleasedSite(folder) as site:
        for line in WITH_NO_DAEMON:
            yield from call(line, folder)
        site.start_devices()
        daemon = site.start_daemon()
        yield from remembered(site.status())
        yield from call("vvcd mode site/site.toml auto", folder)
        until(lambda: ("vvcd_device_setpoint_kvar", "near") in site.metrics())
        yield from served(site)
        for line in WITH_A_DAEMON:
            yield from call(line, folder)
        yield f"exit {daemon.stop()}: SIGTERM"
        yield from (f"json standard error.{key}" for key in daemon.logged()[0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print("\n".join(sorted(set(survey(Path(temporary))))))
