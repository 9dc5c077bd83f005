"""What `vvcd-sim hosting` does once its options are read: screen, prove, print, and save."""

import json
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from vvcd.errors import VvcdError
from vvcd.grid.opendss.importer import slips_in
from vvcd.service.binding import load_station
from vvcd.site import Site

from ..days.day import Day
from ..options import tell
from ..plant.plant import open_plant
from ..study.command import raise_any, save
from ..study.terminal import progress_for
from ..study.verdict import distrust
from . import words
from .connection import Buses
from .growth import Growth, MorePV, NewPlant, grown_site
from .limits import Limits
from .proof import Answer, Question
from .survey import Survey
from .together import prove_all

TOKEN_KW = 1e-3  # enough for the plant to be in the feeder, and too little to matter


@dataclass(frozen=True)
class HostingCommand:
    """Whatever finished is printed and saved before any failure is raised."""

    site: Site
    bus: str | None
    kva_ratio: float
    strategies: list[str]
    limits: Limits
    most_kw: float
    resolution: float | None
    whole_day: bool
    meter_error_pct: float
    seed: int
    as_json: bool
    report: Path | None

    def run(self, load_day: Callable[[Path], Day]) -> None:
        """`load_day` takes a feeder's file, since a day may be drawn for the elements in it."""
        site, path = self.site, self.site.resolve(self.site.feeder)
        station, dss = load_station(site), open_plant(path, site, [])
        buses = Buses(station.feeder)
        growth: Growth
        if self.bus is None:
            growth = MorePV.of(dss, path)
        else:
            growth = NewPlant.at(buses.connect(self.bus), self.kva_ratio, site, dss)
        tell(cautions := distrust(slips_in(path, [it.element_name for it in site.inverter])))
        with _scratch() as scratch:
            token = grown_site(site, growth, TOKEN_KW, scratch)
            load_station(token)  # so that a fault in it is not taken for a size that is too large
            question = self._question(load_day(Path(token.feeder)), growth)
            survey = Survey(question, station, {load.Name(): load.kW() for load in dss.Loads})
            starts = [survey.start(strategy, self.whole_day) for strategy in self.strategies]
            with progress_for("Proving", lines=10) as progress:
                results = prove_all(question, starts, scratch, progress)
        answers = [result for result in results.values() if isinstance(result, Answer)]
        failures = {name: each for name, each in results.items() if isinstance(each, VvcdError)}
        tell(dict.fromkeys(note for answer in answers for note in answer.notes))
        method = words.method(question, survey.sunshine.best, bool(station.feeder.rating_amps))
        try:
            if answers and self.as_json:
                print(json.dumps({n: _json(it, growth) for n, it in results.items()}), flush=True)
            elif answers:
                words.print_answers(answers, growth, method)
        finally:  # a closed pipe must not cost the report
            if answers and self.report:
                from .report import render_report  # Matplotlib takes a second to load

                with progress_for("Screening every bus") as progress:
                    screened = survey.every_bus(buses, self.kva_ratio, progress)
                cautions += [f"No answer for {name}: {error}" for name, error in failures.items()]
                page = render_report(question, station.feeder, answers, screened, method, cautions)
                save(self.report, lambda file: file.write(page))
        raise_any(failures, alone=not answers)

    def _question(self, day: Day, growth: Growth) -> Question:
        sizes, sensors = (self.most_kw, self.resolution), (self.meter_error_pct, self.seed)
        return Question(self.site, day, growth, self.limits, *sizes, *sensors)


def _json(result: Answer | VvcdError, growth: Growth) -> dict[str, object]:
    if isinstance(result, VvcdError):
        return {"kw": None, "limit": None, "error": str(result)}
    return words.as_json(result, growth)


@contextmanager
def _scratch() -> Iterator[Path]:
    """A folder that is removed after Ctrl-C, and after SIGTERM too."""
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with TemporaryDirectory(prefix="vvcd-hosting-", ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    finally:
        signal.signal(signal.SIGTERM, before)
