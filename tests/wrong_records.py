"""Feeders whose records are a little off, as all are, and perhaps wrong in one place."""

import asyncio
import random
import re
from math import exp, log

from tests.varied_feeder import varied_feeder
from vvcd.cli.init import write_site
from vvcd.evidence.record import Record
from vvcd.grid.opendss.script import open_circuit
from vvcd.service.binding import load_station
from vvcd.service.recording.tally import Tally
from vvcd.site import load_site
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.study.bench import Bench

CAUSES = "impedance", "phase", "no_vars", "missing_pv", "pt_ratio", "tap_offset"
MIDNIGHT_S = 20_000 * 86_400


class Built:
    """Each line is up to 10% off its record, each load up to 25%, and each sensor up to 0.2%."""

    def __init__(self, model, seed):
        self.model, self.random, self.dss = model, random.Random(seed), open_circuit(model)
        between = self.random.uniform
        self.lengths = {it.Name(): it.Length() * between(0.9, 1.1) for it in self.dss.Lines}
        self.edits = [f"Edit Line.{name} length={km:.5g}" for name, km in self.lengths.items()]
        self.edits += [
            f"Edit Load.{it.Name()} kw={it.kW() * between(0.75, 1.25):.5g} "
            f"pf={min(it.PF() + between(-0.02, 0.02), 1):.3f}"
            for it in self.dss.Loads
        ]
        self.site = load_site(write_site(model, model.parent, force=True))
        self.pt_factors = []

    def go_wrong(self, cause):
        """Gives the element, drawn from all of its kind; or None if the feeder has none."""
        return getattr(self, f"_{cause}")(self.random.choice, self.random.uniform)

    def _impedance(self, pick, between):
        name, times = pick(sorted(self.lengths)), exp(between(log(2), log(4)))
        self.dss.Lines.Name(name)
        r1, r0 = times * self.dss.Lines.R1(), times * self.dss.Lines.R0()
        longer, thinner = f"length={times * self.lengths[name]:.5g}", f"r1={r1:.4g} r0={r0:.4g}"
        self.edits.append(f"Edit Line.{name} {pick([longer, thinner])}")
        return f"line.{name}"

    def _phase(self, pick, between):
        laterals = [(it.Name(), it.Bus1()) for it in self.dss.Lines if it.Phases() == 1]
        if laterals := [each for each in laterals if not each[0].endswith("h")]:  # service drops
            name, node = pick(laterals)
            other = pick([phase for phase in "123" if phase != node[-1]])
            self.edits.append(f"Edit Line.{name} bus1={node[:-1]}{other}")
            return f"line.{name}"
        return None

    def _no_vars(self, pick, between):
        if banks := [it.Name() for it in self.dss.Capacitors]:
            self.edits.append(f"Edit Capacitor.{(name := pick(banks))} kvar=0.001")
            return f"capacitor.{name}"
        return None

    def _missing_pv(self, pick, between):
        """A tenth to a third of the feeder's peak load, at the end of a three-phase line."""
        kw = sum(it.kW() for it in self.dss.Loads) * between(0.1, 0.33)
        bus = pick([it.Bus2().partition(".")[0] for it in self.dss.Lines if it.Phases() == 3])
        self.dss.Circuit.SetActiveBus(bus)
        size = f"kv={self.dss.Bus.kVBase() * 3**0.5:.4g} pmpp={kw:.4g} kva={kw:.4g}"
        self.edits.append(f"New PVSystem.unknown bus1={bus} {size} vminpu=0.7 vmaxpu=1.3")
        return f"bus.{bus}"

    def _pt_ratio(self, pick, between):
        site = self.site
        classes = {"pvsystem.": site.inverter, "transformer.": site.tap_changer}
        classes |= {"capacitor.": site.capacitor, "": site.meter}
        prefix, entry = pick([(key, entry) for key, each in classes.items() for entry in each])
        self.pt_factors.append((entry, 1 + pick([-1, 1]) * between(0.015, 0.05)))
        return prefix + entry.element_name

    def _tap_offset(self, pick, between):
        if not self.site.tap_changer:
            return None
        taps = self.dss.Transformers
        taps.Name(name := pick(self.site.tap_changer).element_name)
        taps.Wdg(2)
        steps = pick([-1, 1]) * pick([2, 3, 4])
        kv = taps.kV() * (1 + steps * (taps.MaxTap() - taps.MinTap()) / taps.NumTaps())
        self.edits.append(f"Edit Transformer.{name} wdg=2 kv={kv:.6g}")
        return f"transformer.{name}"

    def studied(self, seed, poll_s=120, hours=(0, 24), mode="auto"):
        """Runs vvcd on it, and leaves the record where `vvcd report` finds it."""
        plant = self.model.with_name("plant.dss")
        plant.write_text("\n".join([f'Redirect "{self.model.name}"', *self.edits, ""]))
        text = self.site.path.read_text().replace("poll_s = 10", f"poll_s = {poll_s}")
        self.site.path.write_text(text)
        site, start_s = load_site(self.site.path), int(3600 * hours[0])
        options = {"meter_error_pct": 0.2, "seed": seed, "start_s": start_s, "step_s": poll_s}
        bench = Bench(site, cloudy_day(plant, seed), plant_path=plant, mode=mode, **options)
        for entry, factor in self.pt_factors:
            text = _with_ratio(text, entry, factor * entry.pt_ratio)
        self.site.path.write_text(text)
        bench.site = load_site(site.path)
        bench.station = load_station(bench.site)
        bench.restart(mode)
        asyncio.run(recorded(bench, 3600 * (hours[1] - hours[0]), site.path.parent))


def _with_ratio(text, entry, ratio):
    before, name, after = text.partition(f']]\nname = "{entry.name}"\n')
    own, gap, rest = after.partition("\n\n")
    own = re.sub(r"(?m)^pt_ratio = .*", "", own)
    return f"{before}{name}pt_ratio = {ratio:.6f}\n{own}{gap}{rest}"


async def recorded(bench, seconds, folder):
    """Run the bench, and add its intervals to the record of the site in `folder`."""
    tally, intervals, end_s = Tally(), [], bench.time_s + seconds
    while (at_s := MIDNIGHT_S + bench.time_s) < MIDNIGHT_S + end_s:
        await bench.step()
        intervals.append(tally.add(bench.cycle.status(), bench.cycle.view, at_s, at_s))
    (state_dir := folder / "site.toml.state").mkdir(exist_ok=True)
    (record := Record(state_dir)).write([*filter(None, intervals), tally.so_far])
    return record


def varied(seed, folder, cause=None):
    """A generated feeder, and its wrong element. It is drawn anew until it can have that error."""
    folder.mkdir(parents=True, exist_ok=True)
    for attempt in range(100):
        (model := folder / "model.dss").write_text(varied_feeder(100 * seed + attempt))
        built = Built(model, seed)
        if not cause or (element := built.go_wrong(cause)):
            return built, cause and element
    raise AssertionError(cause)
