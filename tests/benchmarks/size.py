"""`vvcd check` on generated feeders of growing size, beside OpenDSS's own compile and solve."""

import random
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.support import measured, table
from tests.support import BIN
from vvcd.cli.init import write_site

SIZES = (5_000, 12_000, 24_000, 48_000)
FEEDERS = 4
SECTIONS = 24  # of each feeder's trunk
PEAK_KW = 28_000  # at every size: more nodes describe the same district more finely
ROOFS = 0.2  # the share of homes with PV

HEAD = """Clear
New Circuit.large bus1=source basekv=115 pu=1.02 mvasc3=3000 mvasc1=2800
New Transformer.sub buses=[source bus] conns=[delta wye] kvs=[115 24.9] kvas=[5e4 5e4] xhl=9
New RegControl.sub transformer=sub winding=2 vreg=123 band=2 ptratio=119.8
New LineCode.trunk r1=0.19 x1=0.39 r0=0.5 x0=1.2 units=km
New LineCode.lateral nphases=1 r1=0.7 x1=0.6 r0=0.7 x0=0.6 units=km
New LineCode.drop nphases=2 r1=0.55 x1=0.1 r0=0.55 x0=0.1 units=km
New XfmrCode.pole phases=1 windings=3 kvs=[14.376 0.12 0.12] kvas=[{kva} {kva} {kva}]
~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36"""
TAIL = "Set VoltageBases=[115 24.9 0.208] MaxIterations=50 MaxControlIter=100\nCalcVoltageBases\n"
OPENDSS_ALONE = """import sys, time
from opendssdirect import dss
start = time.process_time()
dss(f'redirect "{sys.argv[1]}"')
dss("solve")
assert dss.Solution.Converged()
print(time.process_time() - start)"""


def large_feeder(nodes):
    """A substation with regulated feeders, fused laterals, pole transformers and two homes each."""
    chance, poles = random.Random(nodes), round(nodes / 7 / FEEDERS / SECTIONS)
    home_kw = PEAK_KW / (2 * poles * FEEDERS * SECTIONS)
    lines = [HEAD.format(kva=round(4 * home_kw))]
    for feeder in range(FEEDERS):
        bus = "bus"
        for section in range(SECTIONS):
            before, bus = bus, f"f{feeder}s{section}"
            lines.append(f"New Line.{bus} bus1={before} bus2={bus} linecode=trunk length=0.7")
            lines += _lateral(bus, section % 3 + 1, poles, home_kw, chance)
            if section == SECTIONS // 3:
                lines += _regulators_and_capacitor(bus)
                bus += "r"
    return "\n".join([*lines, TAIL])


def _regulators_and_capacitor(bus):
    for phase in "123":
        name = f"{bus}_{phase}"
        yield f"New Transformer.{name} phases=1 buses=[{bus}.{phase} {bus}r.{phase}]"
        yield "~ kvs=[14.376 14.376] kvas=[4000 4000] xhl=0.01 %loadloss=0.001"
        yield f"New RegControl.{name} transformer={name} winding=2 vreg=123 band=2 ptratio=119.8"
    yield f"New Capacitor.{bus} bus1={bus} kv=24.9 kvar=900"
    yield f"New CapControl.{bus} line.{bus} 2 {bus} type=voltage ptratio=119.8 on=119 off=126"


def _lateral(trunk, phase, poles, home_kw, chance):
    bus = trunk
    for number in range(poles):
        before, bus = bus, f"{trunk}p{number}"
        yield (
            f"New Line.{bus} bus1={before}.{phase} bus2={bus}.{phase} linecode=lateral "
            f"length={3 / poles:.4f}"
        )
        yield f"New Transformer.{bus} xfmrcode=pole buses=[{bus}.{phase} {bus}x.1.0 {bus}x.0.2]"
        for home in (f"{bus}a", f"{bus}b"):
            km, kw = chance.uniform(0.05, 0.2) / home_kw, home_kw * chance.uniform(0.5, 1.5)
            place = f"bus1={home}.1.2 phases=1 kv=0.24"
            yield f"New Line.{home} bus1={bus}x.1.2 bus2={home}.1.2 linecode=drop length={km:.4f}"
            yield f"New Load.{home} {place} kw={kw:.2f} pf=0.96"
            if chance.random() < ROOFS:
                yield f"New PVSystem.{home} {place} kva={2.2 * kw:.2f} pmpp={2 * kw:.2f}"
    yield f"New Fuse.{trunk} Line.{trunk}p0 1 ratedcurrent=100"


def run(sizes=SIZES):
    rows = []
    for size in sizes:
        with TemporaryDirectory() as folder:
            (feeder := Path(folder, "large.dss")).write_text(large_feeder(size))
            site = write_site(feeder, Path(folder))
            opendss_s = float(measured(sys.executable, "-c", OPENDSS_ALONE, feeder)[0])
            text, check_s, peak_mb = measured(BIN / "vvcd", "check", site)
        nodes, inverters = (
            int(text.split(mark)[1].split()[0]) for mark in ("large:", "Inverters:")
        )
        times = f"{opendss_s:.1f} s", f"{check_s:.1f} s", f"{check_s / opendss_s:.1f}"
        rows.append([f"{nodes:,}", f"{inverters:,}", *times, f"{peak_mb:.0f} MB"])
    return table(["nodes", "inverters", "OpenDSS", "`vvcd check`", "ratio", "memory"], rows)
