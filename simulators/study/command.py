"""What `vvcd-sim study` does once its options are read: run, print, and save."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from io import TextIOWrapper
from pathlib import Path
from typing import TextIO

from vvcd.errors import VvcdError
from vvcd.grid.opendss.importer import slips_in
from vvcd.pages.words import counted
from vvcd.site import Site
from vvcd.textfile import writing

from ..days.choose import Days
from ..days.day import Day
from ..options import tell
from .business import business_case
from .period import Period, Run, run_period
from .run import Study, attempt, notes_on
from .terminal import print_scores, progress_for
from .verdict import Summary, distrust

MOST_FAILURES = 5  # of days, on the terminal


@dataclass(frozen=True)
class StudyCommand:
    """Whatever finished is printed and saved before any failure is raised."""

    site: Site
    run: Run
    strategies: list[str]
    meter_error_pct: float
    as_json: bool
    trace: Path | None
    report: Path | None
    plant: Path | None = None  # the feeder that is simulated, if it is not the site's

    @cached_property
    def slips(self) -> list[str]:
        """What is plainly wrong in the model or the plant. Those that fail to load say so later."""
        inverters = [entry.element_name for entry in self.site.inverter]
        found: list[str] = []
        for path in filter(None, (self.site.resolve(self.site.feeder), self.plant)):
            with suppress(VvcdError):
                found += slips_in(path, inverters)
        return list(dict.fromkeys(found))

    def one_day(self, day: Day) -> None:
        studies, failures = self._study(day, self.strategies)
        errors = {name: str(error) for name, error in failures.items()}
        tell(notes_on(studies))
        try:
            self._print([study.summary for study in studies], errors)
        finally:  # a closed pipe must not cost the files
            if self.trace and self.strategies[0] not in failures:
                save(self.trace, studies[0].record.write_trace)
            self._save_report(day, studies, _sentences(failures))
        raise_any(failures, alone=not studies)

    def many_days(self, days: Days, notes: list[str]) -> None:
        with progress_for(counted(len(days), "day"), lines=20) as progress:
            period = run_period(self.run, days, self.strategies, progress)
        failures = {f"{name} on {on}": error for (name, on), error in period.failures.items()}
        errors = {name: str(error) for (name, _), error in period.failures.items()}
        tell(period.notes)
        try:
            self._print(period.summaries, errors)
        finally:
            if self.report and period.days:
                worst = days[period.worst]()
                studies, _ = self._study(worst, period.days, f"{period.worst}, the worst day, ")
                self._save_report(worst, studies, [*_sentences(failures), *notes], period)
        raise_any(failures, alone=not period.days)

    def _study(
        self, day: Day, strategies: Iterable[str], label: str = ""
    ) -> tuple[list[Study], dict[str, VvcdError]]:
        studies, failures = [], {}
        for name in strategies:
            with progress_for(label + name) as progress:
                result = attempt(partial(self.run, day), name, progress=progress)
            if isinstance(result, Study):
                studies.append(result)
            else:
                failures[name] = result
        return studies, failures

    def _print(self, summaries: Sequence[Summary], errors: dict[str, str]) -> None:
        if self.as_json or not summaries:
            tell(slip for slip in self.slips if slip not in "".join(errors.values()))
        if summaries and self.as_json:
            scores = {name: {"strategy": name} for name in self.strategies}
            for summary in summaries:
                scores[summary["strategy"]] |= summary
            for name, error in errors.items():
                scores[name]["error"] = error
            first, *others = scores.values()
            more = {
                "compared": others,
                "business_case": business_case(summaries),
                "model_warnings": self.slips,
            }
            print(json.dumps(first | {key: each for key, each in more.items() if each}), flush=True)
        elif summaries:
            print_scores(summaries, self.slips)

    def _save_report(
        self, day: Day, studies: list[Study], warnings: list[str], period: Period | None = None
    ) -> None:
        if self.report and studies:
            from .report import render_report  # Matplotlib takes a second to load

            warnings = [*distrust(self.slips), *warnings]
            page = render_report(self.site, day, studies, self.meter_error_pct, warnings, period)
            save(self.report, lambda file: file.write(page))


def _sentences(failures: dict[str, VvcdError]) -> list[str]:
    lines = [f"No score for {name}: {error}" for name, error in failures.items()]
    if len(lines) > MOST_FAILURES:
        lines[MOST_FAILURES:] = [f"And {len(lines) - MOST_FAILURES} more have no score."]
    return lines


def raise_any(failures: dict[str, VvcdError], *, alone: bool) -> None:
    """`alone`: nothing finished, so one cause that stopped them all is told once, as it is."""
    if failures:
        first = next(iter(failures.values()))
        if alone and len(set(map(str, failures.values()))) == 1:
            raise first
        raise type(first)("\n".join(_sentences(failures)))


def save(path: Path, write: Callable[[TextIO], object]) -> None:
    with writing(path) as raw, TextIOWrapper(raw, encoding="utf-8", newline="") as file:
        write(file)
    print(f"Wrote {path}", file=sys.stderr)
