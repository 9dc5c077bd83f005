"""Remake docs/report.png: the report's voltages and taps, on the built-in case."""

from matplotlib.figure import Figure

from tests.support import ROOT
from vvcd.pages import drawing
from vvcd_sim.case import FEEDER, built_in_site
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.study import charts
from vvcd_sim.study.report import moves_of
from vvcd_sim.study.run import run_study
from vvcd_sim.study.verdict import figures

PICTURE = ROOT / "docs" / "report.png"
TITLES = {"local": "own controls", "volt-var": "default volt-var curve", "adaptive": "vvcd"}


def run(path=PICTURE) -> str:
    day = cloudy_day(FEEDER)
    with built_in_site() as site:
        studies = [run_study(site, day, strategy=name) for name in TITLES]
    outside, steps, loss = (cells for _, cells in figures(studies)[:3])
    with drawing.style():
        figure = Figure(figsize=(12, 5.4))
        volts, taps = figure.subplots(2, len(studies), sharex=True, sharey="row")
        keys = {}
        for i, (study, name) in enumerate(zip(studies, TITLES.values(), strict=True)):
            charts.draw_voltages(volts[i], study, site)
            keys |= charts.draw_taps(taps[i], study, moves_of(study, site))
            charts.time_axis(taps[i], study)
            taps[i].set_xticks(range(0, 24, 6))
            colour = charts.COLOURS[study.strategy]
            volts[i].set_title(f"{name}\n{outside[i]} out of band, {loss[i]} lost", color=colour)
            taps[i].set_title(f"{steps[i]} tap steps", color=colour)
        volts[0].set_ylabel("highest and lowest voltage, pu")
        taps[0].set_ylabel("tap position")
        drawing.with_legend(figure, list(keys.values()))
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=120, metadata={"Software": None})
    return "![Voltages and taps on a cloudy day, without and with vvcd](report.png)"
