"""Seeded feeders such as a planner might bring: sound at peak load, and then given some PV.

`tests/grid/random_feeder.py` tries the import on every kind of element. These try the control.
"""

import random
from math import sqrt

LEVELS_KV = {60: (4.16, 12.47, 12.47, 13.2, 13.8, 24.9, 34.5), 50: (10, 11, 11, 20, 22)}
CONDUCTORS = ((0.19, 0.39), (0.35, 0.42), (0.55, 0.45), (0.25, 0.12))  # r and x, in ohm/km
LOW_VOLTAGE_CONDUCTORS = ((0.21, 0.08), (0.32, 0.08), (0.32, 0.28))
PANELS_PER_KVA = (0.8, 0.9, 1, 1, 1.1, 1.25)
OWN_CONTROLS = ("unity", "unity", "power factor", "volt-var", "mixed")
VOLT_VAR = "xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]"  # IEEE 1547
CUT_OVERS = "vminpu=0.7 vmaxpu=1.3"


def varied_feeder(seed):
    """The OpenDSS text. Its first line is a comment that says what kind of feeder it is."""
    return _Planner(seed).feeder()


class _Planner:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick, self.between = self.random.choice, self.random.uniform
        self.own_control = self.pick(OWN_CONTROLS)
        self.traits, self.lines, self.on_curves = [], [], []
        self.add = self.lines.append

    def chance(self, share):
        return self.random.random() < share

    def feeder(self):
        if self.chance(0.2):
            self.low_voltage_feeder()
        else:
            self.primary_feeder()
        self.add(f"New XYCurve.own npts=6 {VOLT_VAR}")
        for name in self.on_curves:
            self.add(
                f"New InvControl.{name} DERList=[PVSystem.{name}] mode=VOLTVAR vvc_curve1=own "
                "RefReactivePower=VARMAX deltaq_factor=0.2"
            )
        self.add("Set MaxIterations=100 MaxControlIter=1000\nCalcVoltageBases")
        traits = ", ".join(dict.fromkeys([*self.traits, f"own control {self.own_control}"]))
        return "\n".join([f"! {traits}", "Clear", *self.lines, ""])

    def low_voltage_feeder(self):
        """One grounded 400 V main, with single-phase homes and roofs."""
        self.traits.append("0.4 kV 50 Hz")
        kva, sections = self.pick([100, 160, 250, 400]), self.random.randint(3, 6)
        self.add("Set DefaultBaseFrequency=50")
        self.add(f"New Circuit.varied bus1=source basekv=11 pu={self.between(1, 1.03):.3f}")
        self.add("Set VoltageBases=[11 0.4]")
        self.add(
            f"New Transformer.sub buses=[source b0] conns=[delta wye] kvs=[11 0.4] "
            f"kvas=[{kva} {kva}] xhl=4 %loadloss=1.1"
        )
        if self.chance(0.25):
            self.traits.append("LTC")
            self.add("Edit Transformer.sub wdg=2 numtaps=16")
            self.add("New RegControl.sub transformer=sub winding=2 vreg=117 band=3 ptratio=2")
        peak_kw, sun = kva * self.between(0.15, 0.35), self.between(0.4, 1.6)
        conductor = self.pick(LOW_VOLTAGE_CONDUCTORS)
        km = self.length_km(0.4, peak_kw, conductor, self.between(0.01, 0.025)) / sections
        for i in range(1, sections + 1):
            self.line(f"b{i - 1}", f"b{i}", conductor, km)
            for phase in "123":
                home, kw = f"bus1=b{i}.{phase} phases=1 kv=0.231", peak_kw / sections / 3
                self.load(f"b{i}_{phase}", home, kw)
                if self.chance(0.45) or (i, phase) == (sections, "1"):
                    self.solar(f"b{i}_{phase}", home, 2 * sun * kw * self.between(0.6, 1.4))

    def primary_feeder(self):
        """A three-phase trunk, with what hangs on each of its buses."""
        self.hertz = self.pick([60, 60, 50])
        self.kv = kv = self.pick(LEVELS_KV[self.hertz])
        self.kv_ln = round(kv / sqrt(3), 4)
        self.traits.append(f"{kv} kV {self.hertz} Hz")
        peak_kw, sections = sqrt(3) * kv * self.between(60, 240), self.random.randint(4, 7)
        is_regulated = self.substation(peak_kw)
        is_long = self.chance(0.35)
        drop_pu = self.between(0.015, 0.04) + 0.01 * is_regulated + 0.03 * is_long
        conductor = self.pick(CONDUCTORS)
        km = self.length_km(kv, peak_kw, conductor, drop_pu) / sections
        sun_kw, bus = peak_kw * self.between(0.2, 1.3), "b0"
        farms = self.random.sample(range(1, sections + 1), self.random.randint(1, 3))
        for i in range(1, sections + 1):
            self.line(bus, bus := f"b{i}", conductor, km * self.between(0.6, 1.4))
            self.customers(bus, peak_kw / sections, km)
            if i in farms:
                self.solar(f"farm{i}", f"bus1={bus} kv={kv}", sun_kw / len(farms))
            if self.chance(0.2):
                self.capacitor(bus, peak_kw * self.between(0.08, 0.18))
            if is_long and i == sections // 3:
                self.traits.append("line regulators")
                self.regulators(bus, bus := f"{bus}r", peak_kw, delay_s=45)

    def substation(self, peak_kw):
        """Feeds b0. True if it holds b0's voltage."""
        kind = self.pick(["LTC", "LTC", "bus regulators", "fixed tap"])
        self.traits.append(kind)
        high_kv, kva = (69 if self.hertz == 60 else 110), round(peak_kw * self.between(2, 4))
        pu = self.between(1.025, 1.04) if kind == "fixed tap" else self.between(0.98, 1.03)
        self.add(f"Set DefaultBaseFrequency={self.hertz}")
        self.add(f"New Circuit.varied bus1=source basekv={high_kv} pu={pu:.3f}")
        self.add(f"Set VoltageBases=[{high_kv} {self.kv} {0.208 if self.hertz == 60 else 0.4}]")
        self.add(
            f"New Transformer.sub buses=[source {'bus' if kind == 'bus regulators' else 'b0'}] "
            f"conns=[delta wye] kvs=[{high_kv} {self.kv}] kvas=[{kva} {kva}] xhl=7 %loadloss=0.6"
        )
        if kind == "LTC":
            self.add(f"New RegControl.sub transformer=sub winding=2 {self.setting(peak_kw, 30)}")
        elif kind == "bus regulators":
            self.regulators("bus", "b0", peak_kw, delay_s=30)
        return kind != "fixed tap"

    def regulators(self, before, after, peak_kw, delay_s):
        setting, kva = self.setting(peak_kw, delay_s), round(peak_kw)
        for phase in "123":
            name = f"{after}_{phase}"
            self.add(
                f"New Transformer.{name} phases=1 buses=[{before}.{phase} {after}.{phase}] "
                f"kvs=[{self.kv_ln} {self.kv_ln}] kvas=[{kva} {kva}] xhl=0.01 %loadloss=0.001"
            )
            self.add(f"New RegControl.{name} transformer={name} winding=2 {setting}")

    def setting(self, peak_kw, delay_s):
        setting = f"band=2 ptratio={self.kv_ln / 0.12:.2f} delay={delay_s}"
        if self.chance(0.3):
            self.traits.append("line-drop compensation")
            return f"{setting} vreg=121.5 r=2 x=2 ctprim={peak_kw / 3 / self.kv_ln:.0f}"
        return f"{setting} vreg={self.pick([122, 123, 124, 124.5])}"

    def capacitor(self, bus, kvar):
        self.add(f"New Capacitor.{bus} bus1={bus} kv={self.kv} kvar={kvar:.0f}")
        if is_switched := self.chance(0.7):
            self.add(
                f"New CapControl.{bus} capacitor={bus} element=line.{bus} terminal=2 type=voltage "
                f"ptratio={self.kv_ln / 0.12:.2f} on=119 off=125 delay=60 delayoff=60"
            )
        self.traits.append("switched capacitor" if is_switched else "fixed capacitor")

    def customers(self, bus, kw, km):
        phase = self.pick("123")
        if self.chance(0.4):
            self.line(f"{bus}.{phase}", f"{bus}l.{phase}", CONDUCTORS[2], km, phases=1)
            lateral = f"bus1={bus}l.{phase} phases=1 kv={self.kv_ln}"
            self.load(f"{bus}l", lateral, 0.15 * kw)
            if self.chance(0.5):
                self.solar(f"{bus}l", lateral, kw * self.between(0.05, 0.25))
            kw *= 0.85
        self.load(bus, f"bus1={bus} kv={self.kv}", kw)
        if self.chance(0.35):
            self.secondary(bus, phase)

    def secondary(self, bus, phase):
        """A distribution transformer, and a house with a roof at the end of its service drop."""
        is_long = self.chance(0.25)
        self.traits.append("long service drop" if is_long else "secondaries")
        km = self.between(0.12, 0.3) if is_long else self.between(0.015, 0.04)
        if self.hertz == 60:
            self.add(
                f"New Transformer.{bus}s phases=1 windings=3 "
                f"buses=[{bus}.{phase} {bus}s.1.0 {bus}s.0.2] kvs=[{self.kv_ln} 0.12 0.12] "
                "kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36"
            )
            self.line(f"{bus}s.1.2", f"{bus}h.1.2", (0.55, 0.1), km, phases=2)
            house = f"bus1={bus}h.1.2 phases=1 kv=0.24"
        else:
            self.add(
                f"New Transformer.{bus}s buses=[{bus} {bus}s] conns=[delta wye] "
                f"kvs=[{self.kv} 0.4] kvas=[100 100] xhl=4 %loadloss=1.5"
            )
            self.line(f"{bus}s.{phase}", f"{bus}h.{phase}", (1.1, 0.2), km, phases=1)
            house = f"bus1={bus}h.{phase} phases=1 kv=0.231"
        self.load(f"{bus}h", house, self.between(3, 7))
        self.solar(f"{bus}h", house, self.between(8, 20) if is_long else self.between(4, 12))

    def length_km(self, kv, peak_kw, conductor, drop_pu):
        """Of a line that drops so much, with its load spread along it."""
        r, x = conductor
        return drop_pu * 1e3 * kv**2 / (0.6 * peak_kw * (r + 0.33 * x))

    def line(self, before, after, conductor, km, phases=3):
        r, x = conductor
        earth = 3 if phases == 3 else 1
        self.add(
            f"New Line.{after.partition('.')[0]} bus1={before} bus2={after} phases={phases} "
            f"r1={r} x1={x} r0={earth * r:.3g} x0={earth * x:.3g} length={km:.4g} units=km"
        )

    def load(self, name, place, kw):
        self.add(
            f"New Load.{name} {place} kw={kw * self.between(0.7, 1.3):.4g} "
            f"pf={self.between(0.92, 0.99):.2f} model={self.pick([1, 1, 2, 5])} {CUT_OVERS}"
        )

    def solar(self, name, place, kva):
        panels, control = self.pick(PANELS_PER_KVA), self.own_control
        if panels > 1:
            self.traits.append("oversized panels")
        if control == "mixed":
            control = self.pick(OWN_CONTROLS[:-1])
        if control == "volt-var":
            self.on_curves.append(name)
        factor = self.pick([-0.9, -0.95, -0.98]) if control == "power factor" else 1
        self.add(
            f"New PVSystem.{name} {place} kva={kva:.4g} pmpp={panels * kva:.4g} pf={factor} "
            + CUT_OVERS
        )
