"""The paper's feeder as the controller and as OpenDSS see it."""

from dataclasses import replace

import numpy as np

from tests.support import CASE
from vvcd.cli.init import write_site
from vvcd.control.adaptive.survey import full_authority, supposed_state
from vvcd.control.columns import Answers
from vvcd.control.ledger.poll import Poll
from vvcd.control.paper.gradient import VarProblem
from vvcd.control.snapshot import Judge
from vvcd.controls import NOTHING
from vvcd.grid.opendss.script import open_circuit
from vvcd.site import load_site
from vvcd.values import Sample
from vvcd_sim.days.day import Day

PAPER = f'Redirect "{CASE / "feeder.dss"}"\n'
CASE_1_TAPS = np.array([8, 10, 7, 8])


def make_site(folder, feeder=CASE / "feeder.dss", edit=lambda text: text, **control):
    path = write_site(feeder, folder)
    path.write_text(edit(path.read_text()))
    site = load_site(path)
    return site.model_copy(update={"control": site.control.model_copy(update=control)})


def variant(tmp_path, text, **control):
    (tmp_path / "variant.dss").write_text(PAPER + text)
    return make_site(tmp_path, tmp_path / "variant.dss", **control)


def with_entries(site, kind, **settings):
    entries = [entry.model_copy(update=settings) for entry in getattr(site, kind)]
    return site.model_copy(update={kind: entries})


def var_problem(station, load, sun, taps):
    state = supposed_state(station, load, sun)
    return VarProblem(
        station.network,
        station.band,
        "loss",
        replace(state.point, positions=np.array(taps)),
        state.offset_pu,
        state.kw,
        *full_authority(station).limits_kvar(state.kw),
    )


def local_kvar(station, load):
    """What each inverter's own load draws: the paper's starting point."""
    dss = open_circuit(CASE / "feeder.dss")
    drawn = {each.Name()[1:]: each.kvar() for each in dss.Loads}
    return load * np.array([drawn[each.name[2:]] for each in station.feeder.inverters])


class Truth:
    """OpenDSS alone, at one load, sun and set of taps."""

    def __init__(self, load, sun, taps):
        self.dss = dss = open_circuit(CASE / "feeder.dss")
        dss(f"set controlmode=off loadmult={load} tolerance=1e-9 maxiterations=200")
        for each in dss.PVsystems:
            each.Irradiance(sun)
        for each, tap in zip(dss.RegControls, taps, strict=True):
            each.TapNumber(int(tap))

    def solve(self, kvar):
        """The loss in kW, and the voltages but for the source bus."""
        for each, value in zip(self.dss.PVsystems, kvar, strict=True):
            each.kvar(float(value))
        self.dss.Solution.Solve()
        assert self.dss.Solution.Converged()
        return self.dss.Circuit.Losses()[0] / 1e3, np.array(self.dss.Circuit.AllBusMagPu())[3:]


def day_of(*rows):
    """A day from (seconds, load, pv) rows."""
    table = np.array(rows, dtype=float)
    return Day("test", table[:, 0].tolist(), ("load", "pv"), table[:, 1:])


async def run_away(bench, name):
    """The tap keeps moving by itself, which locks it out."""
    for steps in 1, -1, 1, -1:
        bench.rack.device(name).move_unasked(steps)
        await bench.run(10)


def steps_in(events):
    return [e.data for e in events if e.kind == "command" and e.data["action"] == "step"]


def alarms_of(bench, kind):
    return [alarm for alarm in bench.cycle.status().alarms if alarm.kind == kind]


def seen_again(snapshot, now_s, changes=NOTHING, lost=()):
    """The same poll at another time, but for some fields of some devices' readings."""
    samples = {
        name: Sample(it.reading._replace(**changes.get(name, {})), now_s, "lost" * (name in lost))
        for name, it in snapshot.samples.items()
    }
    answers = Answers.of(snapshot.station, Poll(samples))
    return Judge(snapshot.station, 30).judge(answers, now_s, now_s, (), frozenset())
