"""The report as one HTML page that needs nothing else."""

from pathlib import Path

from vvcd.evidence.report import charts
from vvcd.evidence.report.document import Document
from vvcd.evidence.report.totals import Totals, moment
from vvcd.evidence.report.verdict import percent, span
from vvcd.evidence.suspects.search import Search
from vvcd.pages.drawing import style, svg
from vvcd.pages.render import render
from vvcd.site import Site

MOST_PLOTS = 4  # of suspects


def render_page(site: Site, report: Document, totals: Totals, search: Search) -> str:
    times_s = [state.summary.calendar_s for state in search.states]
    with style():
        pictures = {"timeline": svg(charts.timeline(totals, site.control))}
        plots = [svg(charts.evidence(it.shown, times_s)) for it in search.findings[:MOST_PLOTS]]
    return render(
        Path(__file__).with_name("report.html"),
        {"percent": percent, "span": span, "pu": lambda pu: f"{pu:.4f}" if pu else ""},
        report=report,
        control=site.control,
        pictures=pictures,
        plots=plots,
        bar=charts.WIDTHS_S[charts.bar_width_s(totals)],
        searched=[f"{moment(each):%Y-%m-%d %H:%M}" for each in times_s],
    )
