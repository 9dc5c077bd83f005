"""`vvcd-sim`: study a day, serve simulated devices, or watch the demo."""

import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from vvcd.cli.common import execute, new_app

app = new_app("Try vvcd on a simulated feeder.")


@app.callback()
def _root() -> None:
    pass


@app.command()
def study(
    site: Annotated[Path | None, typer.Argument()] = None,
    day: Path | None = None,
    plant: Path | None = None,
    strategy: str | None = None,
    meter_error: float = 0,
    seed: int = 1,
    start: str = "00:00",
    hours: float | None = None,
    trace: Path | None = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
) -> None:
    """Run a day in virtual time, and score it."""
    from vvcd.site import load_site

    from .dayfile import read_day
    from .study import run_study
    from .weather import cloudy_day

    with tempfile.TemporaryDirectory() as folder:
        if site is None:
            from vvcd.cli.init import write_site

            site = write_site(Path(__file__).parent / "ieee34" / "feeder.dss", Path(folder))
        loaded = load_site(site)
        path = plant or loaded.resolve(loaded.feeder)
        result = run_study(
            loaded,
            read_day(day) if day else cloudy_day(path, seed),
            strategy=strategy,
            plant_path=path,
            meter_error_pct=meter_error,
            seed=seed,
            start_s=int(start[:-3]) * 3600 + int(start[-2:]) * 60,
            duration_s=None if hours is None else round(hours * 3600),
        )
    if trace:
        with trace.open("w", encoding="utf-8", newline="") as file:
            result.record.write_trace(file)
    print(json.dumps(result.summary, indent=None if as_json else 2))


def main() -> None:
    execute(app)
