"""The `vvcd` command line."""

from importlib.metadata import version
from typing import Annotated

import typer

from vvcd.cli import operate, orders
from vvcd.cli.app import new_app
from vvcd.cli.check import check
from vvcd.cli.commission import commission
from vvcd.cli.group import group
from vvcd.cli.init import init
from vvcd.cli.powerflow import powerflow
from vvcd.cli.probe import probe
from vvcd.cli.report import report
from vvcd.cli.savings import savings

app = new_app("Volt/Var control for feeders with a lot of solar.")
for command in (
    init,
    check,
    probe,
    commission,
    powerflow,
    operate.run,
    operate.status,
    operate.log,
    report,
    operate.mode,
    operate.switch,
    operate.release,
    orders.tag,
    orders.untag,
    orders.reduce,
    orders.reload,
    orders.points,
    savings,
    group,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"vvcd {version('vvcd')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass
