"""A study as one HTML page that needs nothing else."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from vvcd.site import Site, TapChanger

from ..days.day import Day, clock_text
from . import charts
from .calendar import calendar
from .period import Period
from .run import Study, notes_on
from .verdict import counted, duration, score_rows, verdict, worst_loaded

MOST_LISTED = 500  # rows of moves, nodes or alarms for one strategy


def moves_of(study: Study, site: Site) -> list[charts.Move]:
    columns = {
        entry.name: f"{'tap' if isinstance(entry, TapChanger) else 'cap'}.{entry.element_name}"
        for entry in (*site.tap_changer, *site.capacitor)
    }
    return [
        charts.Move(
            time_s,
            event.data["device"],
            columns[event.data["device"]],
            round(event.data["origin"] + event.data["value"]),
            event.data["reason"],
            event.data["escalated"],
        )
        for time_s, event in study.events
        if event.kind == "command"
    ]


def render_report(
    site: Site,
    day: Day,
    studies: Sequence[Study],
    meter_error_pct: float = 0,
    cautions: Sequence[str] = (),
    period: Period | None = None,
) -> str:
    """The first of the studies is the one that is judged. In a period, `day` is its worst."""
    record, summaries = studies[0].record, [study.summary for study in studies]
    plant, start_s = record.plant, record.series("time_s")[0]
    moves = [moves_of(study, site) for study in studies]
    largest = int(plant.inverters.rating_kva.argmax()) if plant.inverters.names else None
    has_taps = any(stepper.column.startswith("tap.") for stepper in plant.steppers)
    with charts.style():
        pictures = {
            "calendar": period and _svg(calendar(period)),
            "day": _svg(charts.load_and_pv(studies)),
            "voltages": _svg(charts.voltages(studies, site)),
            "taps": _svg(charts.taps(studies, moves)) if has_taps else None,
            "inverter": None if largest is None else _svg(charts.inverter(studies, largest)),
            "loss": _svg(charts.loss(studies)),
            "profiles": _svg(charts.profiles(studies, site)),
        }
    end = clock_text(start_s + record.count * record.step_s)[:5].replace("00:00", "24:00")
    return _template().render(
        site=site,
        cautions=cautions,
        notes=dict.fromkeys([*(period.notes if period else notes_on(studies)), *day.notes]),
        day_name=Path(day.name).name,
        hours=f"{clock_text(start_s)[:5]} to {end}",
        plant=plant,
        model_name=site.resolve(site.feeder).name,
        meter_error_pct=meter_error_pct,
        period=period,
        totals=period.summaries if period else summaries,
        summaries=summaries,
        pictures=pictures,
        moves=moves,
        inverter=None if largest is None else plant.inverters.names[largest],
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        clock=clock_text,
        duration=duration,
        counted=counted,
        rows=score_rows,
        verdict=verdict,
        worst_loaded=worst_loaded,
    )
    text = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    return environment.from_string(text, {"colours": charts.COLOURS, "most": MOST_LISTED})


def _svg(figure: Figure) -> Markup:
    """Matplotlib escapes the text in it."""
    text = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure.savefig(text, format="svg", dpi=150)
    svg = text.getvalue()
    size = re.search(r'viewBox="[^"]*"', svg)
    body = svg[svg.index("</metadata>") + len("</metadata>") :]

    def shorten(tag: re.Match[str]) -> str:
        plain = re.sub(r' id="[a-z0-9A-Z.]+_\d+"', "", " ".join(tag[0].split()))
        if not plain.startswith("<path"):
            return plain
        if " C " not in plain:  # more points after a line are more lines
            plain = plain.replace(" L ", " ")
        return re.sub(r"(\d\.\d)\d{3,}", r"\1", plain)

    return Markup(f'<svg role="img" {size[0] if size else ""}>{re.sub("<[^>]*>", shorten, body)}')
