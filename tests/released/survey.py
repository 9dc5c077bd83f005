"""Prints all that users and their programs can see of the installed vvcd, one fact a line.

It uses nothing internal, so that it runs on the latest release too. Each release has a folder
here: `surface.txt` is what the survey printed on it, and the other files are what it took or
wrote. Never edit any of them.

To pin another release, extend the survey to what that added, and save what
`python -m tests.released.survey` prints on it.
"""

import io
import json
import re
import shlex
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

RELEASES = SET_POINTS, CURVES = [Path(__file__).with_name(name) for name in ("8c9f5c8", "7af39ac")]
APPS = {"vvcd": "vvcd.cli.main", "vvcd-sim": "vvcd_sim.cli"}
ROUTES = ("/", "/status", "/status.json", "/profile.json", "/healthz", "/metrics", "/none")
PAGE_ROUTES = ("/map.json", "/voltages.json", "/history.json")
# What these hold depends on the moment, or on what the strategy decides.
PASSING = re.compile(r"\.(latest\[]\.data|minutes\[]\.alarms|curve|advised_curve)\.")
PASSING_METRICS = ("vvcd_device_setpoint_kvar", "vvcd_device_limit_kw")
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
CURVES_WITH_NO_DAEMON = (
    "vvcd check curves/site.toml",
    "vvcd log curves/site.toml --json -n 999",
    "vvcd switch curves/site.toml",
    "vvcd commission curves/site.toml near",
    "vvcd commission curves/site.toml none",
    "vvcd release curves/site.toml near --left-held",
    "vvcd-sim study curves/site.toml --day curves/overload.csv --days all --hours 0.02 --step 5"
    " --event '00:01 close tie' --strategy local --json",
    "vvcd-sim study curves/site.toml --hours 0.02 --strategy local --strategy volt-var --json",
)
CURVES_WITH_A_DAEMON = (
    "vvcd status curves/site.toml --json",
    "vvcd switch curves/site.toml",
    "vvcd switch curves/site.toml tie auto",
    "vvcd switch curves/site.toml tie ajar",
    "vvcd switch curves/site.toml none open",
)


class ReleasedSite(Substation):
    """A release's files, moved to ports and a serial line that are free."""

    def __init__(self, release, folder):
        self.folder, self.speed, self.processes, self.port = folder, 20, [], free_ports(8)
        self.site_file = shutil.copytree(release, folder) / "site.toml"
        text = self.site_file.read_text()
        text = re.sub(r"95(\d\d)", lambda m: f"{self.port + int(m[1]) - 34}", text)
        self.site_file.write_text(text.replace("/dev/", f"{folder}/"))
        (state := folder / "site.toml.state").mkdir()
        for path in (*folder.glob("journal.sqlite"), *folder.glob("history.jsonl")):
            shutil.move(path, state)

    @property
    def site(self):
        """Without its meters, since one on a serial line has no port to wait for."""
        return super().site.model_copy(update={"meter": []})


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
    text = (SET_POINTS / "site.toml").read_text() + TABLES_LEFT_OUT
    (path := folder / "whole.toml").write_text(text)
    yield from attributes(vvcd.load_site(path), "site")
    site = vvcd.load_site(CURVES)
    for table in ("control", "inverter", "meter", "switch", "tap_changer"):
        yield from attributes(getattr(site, table), f"curves.{table}")


def keys(value, name):
    """Every path into a JSON value."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not PASSING.search(path := f"{name}.{key}"):
                yield f"json {path}"
                yield from keys(inner, path)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{name}[]")


def call(line, folder):
    """Through the console script's own function, in this process, which saves its imports."""
    words = shlex.split(line)
    sys.argv = [str(folder / word) if "/" in word or word == "new" else word for word in words]
    (script,) = metadata.entry_points(group="console_scripts", name=sys.argv[0])
    with redirect_stdout(output := io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            script.load()()
        except SystemExit as end:
            status = end.code or 0
    yield f"exit {status}: {line}"
    if "--json" in line:
        text, command = output.getvalue(), words[1]
        documents = text.splitlines() if command == "log" else [text]
        for document in map(json.loads, documents):
            yield from keys(document, command)


def served(site):
    for route in (*ROUTES, *PAGE_ROUTES):
        reply = fetch(site.port, route)
        yield f"route {route}: {reply.status} {reply.headers.get_content_type()}"
    yield f"route POST /: {fetch(site.port, '/', 'POST').status}"
    row = json.loads(fetch(site.port, "/profile.json").text)[0]
    yield f"json profile[]: {', '.join(type(cell).__name__ for cell in row)}"
    for route in PAGE_ROUTES:
        yield from keys(json.loads(fetch(site.port, route).text), route)


def metrics(site, unsampled=()):
    for family in text_string_to_metric_families(fetch(site.port, "/metrics").text):
        if not family.name.startswith("vvcd_"):
            continue
        yield f"metric {family.type} {family.name}"
        for sample in () if family.name in unsampled else family.samples:
            yield f"metric {family.type} {sample.name}{{{','.join(sorted(sample.labels))}}}"
            for label in sample.labels.keys() - {"device", "le", "name", "switch", "version"}:
                yield f"metric {sample.name}: {label}={sample.labels[label]}"


def remembered(status):
    yield f"journal: mode {status['mode']}"
    for device in status["devices"][:4]:
        yield "journal: {name} has spent {steps_last_day}, locked out {locked_out}".format(**device)


def on_set_points(folder):
    with ReleasedSite(SET_POINTS, folder / "site") as site:
        for line in WITH_NO_DAEMON:
            yield from call(line, folder)
        site.start_devices()
        daemon = site.start_daemon()
        yield from remembered(site.status())
        yield from call("vvcd mode site/site.toml auto", folder)
        until(lambda: ("vvcd_device_setpoint_kvar", "near") in site.metrics())
        yield from metrics(site)
        for line in WITH_A_DAEMON:
            yield from call(line, folder)
        yield f"exit {daemon.stop()}: SIGTERM"
        yield from (f"json standard error.{key}" for key in daemon.logged()[0])


def on_curves(folder):
    with ReleasedSite(CURVES, folder / "curves") as site:
        for line in CURVES_WITH_NO_DAEMON:
            yield from call(line, folder)
        site.start_devices()
        site.start_daemon()
        until(lambda: (now := site.status())["estimate"] and all(d["up"] for d in now["devices"]))
        for switch in site.status()["switches"]:
            yield "journal: {name} is {known}, closed {closed}".format(**switch)
        yield from served(site)
        yield from metrics(site, PASSING_METRICS)
        for line in CURVES_WITH_A_DAEMON:
            yield from call(line, folder)


def survey(folder):
    yield from flags()
    yield from python_names(folder)
    yield from on_set_points(folder)
    yield from on_curves(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print("\n".join(sorted(set(survey(Path(temporary))))))
