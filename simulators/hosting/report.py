"""A hosting study as one HTML page that needs nothing else."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from vvcd.grid.model import Feeder
from vvcd.pages.drawing import style, svg
from vvcd.pages.render import render

from ..study.verdict import title_of
from . import charts, words
from .growth import NewPlant
from .proof import Answer, Question
from .screen import Screened


def render_report(
    question: Question,
    feeder: Feeder,
    answers: Sequence[Answer],
    screened: Mapping[str, Screened],
    method: Sequence[str],
    cautions: Sequence[str],
) -> str:
    growth = question.growth
    asked = growth.connection.bus if isinstance(growth, NewPlant) else None
    with style():
        pictures = {
            "bars": svg(charts.bars(answers)),
            "map": svg(charts.maps(feeder, screened, asked)),
        }
    return render(
        Path(__file__).with_name("report.html"),
        {"kilowatts": words.kilowatts, "reason": words.reason, "title_of": title_of},
        question=question,
        day_name=Path(question.day.name).name,
        headline=words.headline(answers, growth),
        cautions=[*words.comparison(answers), *cautions],
        answers=answers,
        asked=asked,
        screened=sorted(screened.items(), key=lambda each: -each[1].vvcd),
        method=method,
        pictures=pictures,
    )
