"""A site's report, from its record and its model. It never writes to the state folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from vvcd.errors import VvcdError
from vvcd.evidence.record import Record
from vvcd.evidence.report.document import Document, document
from vvcd.evidence.report.totals import Totals
from vvcd.evidence.report.verdict import verdict
from vvcd.evidence.suspects.mends import mend_for
from vvcd.evidence.suspects.search import Search, search
from vvcd.grid.opendss.script import open_circuit
from vvcd.service.binding import load_station
from vvcd.site import Site


@contextmanager
def record_in(state_dir: Path) -> Iterator[Record]:
    """If only an older release has run, one that is made from its history."""
    record, history = Record(state_dir), state_dir / "history.jsonl"
    try:
        is_there, has_history = record.path.exists(), history.exists()
    except PermissionError:
        raise VvcdError(f"{state_dir}: this user may not read it. Run as the daemon's.") from None
    if is_there:
        yield record
    elif has_history:
        with TemporaryDirectory() as folder:
            (record := Record(Path(folder))).carry_over(history)
            yield record
    else:
        raise VvcdError(f"{record.path}: there is no record yet. `vvcd run` starts one.")


def refuse_empty(record: Record, since_s: float, until_s: float) -> None:
    if not next(record.batches(since_s, until_s), None):
        raise VvcdError(
            f"{record.path}: it has nothing of that time. Give an earlier --since, or let the "
            "daemon run first."
        )


class Report:
    def __init__(self, site: Site, record: Record, since_s: float, until_s: float) -> None:
        self._site, self._record, self._period = site, record, (since_s, until_s)
        self._totals = Totals(record.batches(*self._period))
        self._search, mends = Search([], []), list[Document]()
        try:
            self._search, mends = self._look_for_suspects()
            why = "" if self._search.states else "the record has no readings that fit this site."
        except VvcdError as error:
            why = str(error).splitlines()[0]
        notices = record.notices(*self._period)
        self.document = document(site, self._totals, notices, self._search.findings, mends)
        self.document["not_searched"] = why and f"The model was not checked: {why}"
        self.document["summary"] = verdict(self.document)

    def _look_for_suspects(self) -> tuple[Search, list[Document]]:
        site, station = self._site, load_station(self._site)
        found = search(station, self._record, *self._period)
        if not found.findings:
            return found, []
        dss = open_circuit(site.resolve(site.feeder))
        return found, [mend_for(dss, station, each)._asdict() for each in found.findings]

    def page(self) -> str:
        from vvcd.evidence.report.page import render_page  # Matplotlib takes a second to load

        return render_page(self._site, self.document, self._totals, self._search)
