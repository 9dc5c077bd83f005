"""A study as one HTML page that needs nothing else."""

from collections.abc import Sequence
from pathlib import Path

from vvcd.pages.drawing import style, svg
from vvcd.pages.render import render
from vvcd.site import Site, TapChanger

from ..days.day import Day, clock_text
from . import charts
from .business import business_sentences
from .calendar import calendar
from .period import Period
from .run import Study, notes_on
from .verdict import score_rows, side_of, verdict, worst_loaded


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
    with style():
        pictures = {
            "calendar": period and svg(calendar(period)),
            "day": svg(charts.load_and_pv(studies)),
            "voltages": svg(charts.voltages(studies, site)),
            "taps": svg(charts.taps(studies, moves)) if has_taps else None,
            "inverter": None if largest is None else svg(charts.inverter(studies, largest)),
            "loss": svg(charts.loss(studies)),
            "profiles": svg(charts.profiles(studies, site)),
        }
    end = clock_text(start_s + record.count * record.step_s)[:5].replace("00:00", "24:00")
    return render(
        Path(__file__).with_name("report.html"),
        {"clock": clock_text, "rows": score_rows, "verdict": verdict, "worst_loaded": worst_loaded},
        business=business_sentences(period.summaries if period else summaries),
        side_of=side_of,
        colours=charts.COLOURS,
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
