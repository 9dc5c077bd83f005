"""Seeded random feeders, with every kind of element that the import claims."""

import random


def random_feeder(seed, buses=14):
    return "\n".join(_Writer(seed).feeder(buses)) + "\n"


class _Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick, self.between = self.random.choice, self.random.uniform
        self.kv = self.pick([11, 12.47, 24.9])
        self.kv_ln = self.kv / 3**0.5

    def feeder(self, buses):
        yield f"Set DefaultBaseFrequency={self.pick([50, 60])}"
        yield f"New Circuit.random basekv=69 pu={self.between(0.98, 1.05)} mvasc3=900 mvasc1=700"
        yield (
            f"New Transformer.sub buses=[sourcebus b0] conns=[{self.pick(['delta', 'wye'])} wye] "
            f"kvs=[69 {self.kv}] kvas=[2e4 2e4] xhl=7 %noloadloss=0.1 %imag=0.4"
        )
        yield f"New RegControl.sub transformer=sub winding=2 {self.setting(self.kv_ln)}"
        trunk = ["b0"]
        sections = [self.line] * 4 + [self.regulators, self.ganged, self.parallel, self.series]
        extras = [self.lateral, self.split_phase, self.delta_system, self.four_wire, self.shunt]
        extras += [self.open_wye, self.three_winding, self.dead_end, *[self.generation] * 3]
        for i in range(1, buses):
            parent, bus = self.pick(trunk), f"b{i}"
            section = self.pick(sections)
            yield from section(parent, bus)
            if section == self.line and self.random.random() < 0.3:
                yield from self.line(parent, f"{bus}loop")
                yield from self.line(f"{bus}loop", bus, name=f"{bus}tie")
            trunk.append(bus)
            conn = self.pick(["wye", "delta"])
            yield self.load(bus, f"bus1={bus} phases=3 conn={conn} kv={self.kv}", 3000 / buses)
            yield from self.pick(extras)(bus)
        yield f"Set VoltageBases=[69 {self.kv} 4.16 0.48 0.4 0.208]"
        yield "CalcVoltageBases"
        yield f"Set LoadMult={self.pick([1, 1, 0.6, 1.2])}"

    def setting(self, kv):
        return f"vreg={self.between(119, 125)} band=3.5 ptratio={kv / 0.12}"

    def load(self, name, wiring, kw, models=range(1, 9)):
        text = (
            f"New Load.{name} {wiring} kw={self.between(0.2, 1) * kw} "
            f"pf={self.pick([0.85, 0.95, 1, -0.9])} model={(model := self.pick(models))} "
            f"status={self.pick(['variable', 'variable', 'fixed', 'exempt'])} "
            f"cvrwatts=0.7 cvrvars={self.pick([2, 3, 2.6])} zipv=[0.3 0.3 0.4 1.2 -0.7 0.5 0.6]"
        )
        # Models that jump at a cut-over keep clear of it: on it there may be two solutions or none.
        spans = [(0.6, 1.4), (1.25, 1.4), (0.6, 0.75)]
        low, high = self.pick([*spans, *[(0.98, 1.01)] * 3] if model in (1, 2, 5) else spans)
        return f"{text} vminpu={low} vmaxpu={high}"

    def line(self, start, end, phases=3, name=None, km=1.0):
        yield (
            f"New Line.{name or end.split('.')[0]} bus1={start} bus2={end} phases={phases} r1=0.2 "
            f"x1=0.4 r0=0.5 x0=1.2 c1=10 c0=4 length={self.between(0.2, 1) * km} units=km"
        )

    def series(self, start, end):
        kind = self.pick(
            ["Reactor.{} r=0.1 x=0.8", "Capacitor.{} kv=1 kvar=2000", "Line.{} switch=y"]
        )
        yield f"New {kind.format(end)} bus1={start} bus2={end}"

    def regulators(self, start, end):
        taps = self.pick(["", "numtaps=16", "numtaps=20 maxtap=1.15 mintap=0.95"])
        for phase in (1, 2, 3):
            yield (
                f"New Transformer.{end}_{phase} phases=1 buses=[{start}.{phase} {end}.{phase}] "
                f"kvs=[{self.kv_ln} {self.kv_ln}] kvas=[5000 5000] xhl=0.1 wdg=2 {taps}"
            )
            yield (
                f"New RegControl.{end}_{phase} transformer={end}_{phase} winding=2 r=1 x=2 "
                f"{self.setting(self.kv_ln)}"
            )

    def ganged(self, start, end, name=None, setting=None):
        name = name or end
        yield (
            f"New Transformer.{name} buses=[{start} {end}] kvs=[{self.kv} {self.kv}] "
            "kvas=[9000 9000] xhl=3"
        )
        setting = setting or f"tapwinding={self.pick([1, 2])} {self.setting(self.kv_ln)}"
        yield f"New RegControl.{name} transformer={name} winding=2 ptphase=2 {setting}"

    def parallel(self, start, end):
        setting = self.setting(self.kv_ln)
        yield from self.ganged(start, end, f"{end}x", setting)
        yield from self.ganged(start, end, f"{end}y", setting)

    def lateral(self, bus):
        nodes = self.random.sample("123", self.pick([1, 2]))
        suffix = ".".join(nodes)
        yield from self.line(f"{bus}.{suffix}", f"{bus}l.{suffix}", len(nodes))
        wirings = [f"phases=1 kv={self.kv_ln}"]
        if len(nodes) == 2:
            wirings = [f"phases=2 kv={self.kv}", f"phases=1 conn=delta kv={self.kv}"]
        wiring = f"bus1={bus}l.{suffix} {self.pick(wirings)}"
        yield self.load(f"{bus}l", wiring, 100)
        limits = f"vminpu=0.7 vmaxpu={self.pick([0.8, 1.3])}"
        yield f"New PVSystem.{bus}l {wiring} pmpp=50 kva=55 {limits}"

    def split_phase(self, bus):
        yield (
            f"New Transformer.{bus}s phases=1 windings=3 kvs=[{self.kv_ln} 0.12 0.12] "
            f"buses=[{bus}.{self.pick('123')} {bus}s.1.0 {bus}s.0.2] kvas=[50 50 50] "
            "xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]"
        )
        yield self.load(f"{bus}s1", f"bus1={bus}s.1 phases=1 kv=0.12", 10)
        yield self.load(f"{bus}s2", f"bus1={bus}s.1.2 phases=1 kv=0.24", 20)
        yield f"New PVSystem.{bus}s bus1={bus}s.1.2 phases=1 kv=0.24 pmpp=9 kva=10 pf=-0.95"

    def delta_system(self, bus):
        yield (
            f"New Transformer.{bus}d buses=[{bus} {bus}d] conns=[delta delta] kvs=[{self.kv} 4.16] "
            "kvas=[900 900] xhl=4"
        )
        for name, nodes in (("ab", "1.2"), ("cb", "3.2")):  # regulators in open delta
            yield (
                f"New Transformer.{bus}{name} phases=1 buses=[{bus}d.{nodes} {bus}e.{nodes}] "
                "conns=[delta delta] kvs=[4.16 4.16] kvas=[900 900] xhl=1"
            )
            yield f"New RegControl.{bus}{name} {bus}{name} winding=2 {self.setting(4.16)}"
        yield f"New Line.{bus}j bus1={bus}d.2 bus2={bus}e.2 phases=1 r1=1e-3 r0=1e-3 x1=0 x0=0"
        yield from self.line(f"{bus}e", f"{bus}f")
        yield self.load(f"{bus}f", f"bus1={bus}f conn=delta kv=4.16", 300)
        yield self.load(f"{bus}g", f"bus1={bus}f.1.2.3 phases=2 conn=delta kv=4.16", 50)
        if self.random.random() < 0.5:  # all that ties the delta to ground
            yield self.load(f"{bus}h", f"bus1={bus}f kv=4.16", 50, models=[2])

    def open_wye(self, bus):
        for name, high, low in (("o", "1", "1.2"), ("p", "2", "2.3")):
            yield (
                f"New Transformer.{bus}{name} phases=1 buses=[{bus}.{high} {bus}o.{low}] "
                f"kvs=[{self.kv_ln} 0.48] kvas=[100 100] xhl=2"
            )
        yield self.load(f"{bus}o", f"bus1={bus}o conn=delta kv=0.48", 80)

    def four_wire(self, bus):
        yield (
            f"New Transformer.{bus}n buses=[{bus} {bus}n.1.2.3.4] conns=[delta wye] "
            f"kvs=[{self.kv} 0.4] kvas=[400 400] xhl=4"
        )
        yield f"New Reactor.{bus}n bus1={bus}n.4 phases=1 r=5 x=0"
        yield from self.line(f"{bus}n.1.2.3.4", f"{bus}m.1.2.3.4", 4, km=0.1)
        yield self.load(f"{bus}m", f"bus1={bus}m.1.4 phases=1 kv=0.23", 20)
        yield self.load(f"{bus}n", f"bus1={bus}m.1.2.3.4 kv=0.4", 60)
        yield self.load(f"{bus}z", f"bus1={bus}m.1.2.3.5 kv=0.4", 20, models=[2])  # a star afloat

    def three_winding(self, bus):
        yield (
            f"New Transformer.{bus}t windings=3 buses=[{bus} {bus}t {bus}u] conns=[wye wye delta] "
            f"kvs=[{self.kv} 4.16 0.48] kvas=[900 900 300] xhl=5 xht=9 xlt=6"
        )
        yield self.load(f"{bus}t", f"bus1={bus}t kv=4.16", 300)
        yield self.load(f"{bus}u", f"bus1={bus}u conn=delta kv=0.48", 100)

    def dead_end(self, bus):
        yield f"New Line.{bus}sw bus1={bus} bus2={bus}x switch=y"
        yield from self.line(f"{bus}x", f"{bus}y")
        yield self.load(f"{bus}y", f"bus1={bus}y kv={self.kv}", 100)
        yield self.pick([f"Open Line.{bus}sw 1", f"Open Line.{bus}sw 2", f"Disable Line.{bus}sw"])
        yield self.load(f"{bus}off", f"bus1={bus} kv={self.kv} enabled=no", 900)

    def shunt(self, bus):
        where = f"bus1={bus} kv={self.kv} conn={self.pick(['wye', 'delta'])}"
        yield f"New Reactor.{bus}r {where} kvar=100 rp=1e5"
        yield f"New Capacitor.{bus}c {where} kvar=300 {self.pick(['', 'r=2', 'states=[0]'])}"
        if self.random.random() < 0.5:
            yield (
                f"New CapControl.{bus}c capacitor={bus}c element=transformer.sub type=kvar "
                f"on={self.pick([100, 9000])} off={self.pick([-9000, -2000])}"
            )

    def generation(self, bus):
        common = (
            f"bus1={bus} kv={self.kv} conn={self.pick(['wye', 'delta'])} "
            f"{self.pick(['', 'vminpu=1.25 vmaxpu=1.4', 'vminpu=0.6 vmaxpu=0.8'])}"
        )
        inverter = self.pick(["", "", "model=2", "limitcurrent=yes", "balanced=yes"])
        yield self.pick(
            [
                f"New Generator.{bus} {common} kw=200 kvar=50 model={self.pick([1, 2, 4, 5, 7])}",
                f"New PVSystem.{bus} {common} pmpp=300 kva=280 {inverter} pf=0.95 kvarmax=60 "
                f"irradiance={self.pick([0.1, 0.5, 1])}",
                f"New Storage.{bus} {common} kwrated=100 kva=120 kwhrated=400 %stored=50 "
                f"{inverter} kw={self.pick([-80, 0, 90])}",
            ]
        )
