import re
import time

import pytest

from tests.control.adaptive.support import FEEDERS
from tests.grid.reference import small, written
from tests.support import ROOT
from vvcd.cli.check import check
from vvcd.cli.init import write_site
from vvcd.cli.progress import Progress
from vvcd.site import load_site
from vvcd_sim.days.generated import cloudy_day
from vvcd_sim.study.run import run_study

RURAL = """New Circuit.rural bus1=src basekv=13.8 pu=1.03
New Transformer.reg buses=[src r] kvs=[13.8 13.8] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=66.4
New Line.town bus1=r bus2=town r1=0.3 x1=0.4 r0=0.5 x0=1.7 length=2 units=km
New Load.town bus1=town kv=13.8 kw=2500 pf=0.92
"""
BRANCH = """New Line.{0} bus1=r bus2={0} r1=1.5 x1=0.5 r0=1.7 x0=1.9 length=40 units=km
New Load.{0} bus1={0} kv=13.8 kw=450 pf=0.92 vminpu=0.7
"""


def checked(path, capsys):
    check(path)
    return capsys.readouterr().out


def is_blind_in_a_study(path):
    site = load_site(path)
    study = run_study(site, cloudy_day(site.resolve(site.feeder)), duration_s=60, warm_up_s=300)
    return any(alarm.data["alarm"] == "blind" for _, alarm in study.alarms)


@pytest.mark.parametrize("branches", [["north"], ["north", "west"]])
def test_the_meters_that_check_names_let_vvcd_see(tmp_path, capsys, branches):
    path = write_site(written(tmp_path, RURAL + "".join(map(BRANCH.format, branches))), tmp_path)
    advice = checked(path, capsys)
    assert "will never take control" in advice and is_blind_in_a_study(path)
    meters = re.findall(r"at bus (\w+) would leave .*: (element = .*), (terminal = \d)", advice)
    assert sorted(bus for bus, _, _ in meters) == branches
    with path.open("a") as file:
        for unit, (bus, element, terminal) in enumerate(meters, 1):
            file.write(f'[[meter]]\nname = "{bus}"\n{element}\n{terminal}\nunit = {unit}\n')
            file.write('profile = "eastron-sdm630"\nhost = "127.0.0.1"\nport = 9000\n')
    advice = checked(path, capsys)
    assert "take control" not in advice and not is_blind_in_a_study(path)
    assert advice.count('"eastron-sdm630", no source confirms') == 1


def test_nothing_to_control_and_the_files_faults_are_warned_of(tmp_path, capsys):
    out = checked(write_site(small(tmp_path, "Load.a.daily=absent"), tmp_path), capsys)
    assert "nothing to control" in out and "does not need daily=absent" in out
    path = write_site(small(tmp_path, "New PVSystem.p bus1=b"), tmp_path, force=True)
    assert "Warning" not in checked(path, capsys)


def test_a_high_voltage_in_sun_points_to_curtailment(tmp_path, capsys):
    farm = ROOT / "tests/control/adaptive/feeders/solar-farm-long.dss"
    assert checked(write_site(farm, tmp_path), capsys).count("curtail = true") == 1


def test_only_slow_work_shows_progress(monkeypatch, capsys):
    with Progress("Quick"):
        pass
    monkeypatch.setattr("vvcd.cli.progress.QUIET_S", 0)
    with Progress("Slow"):
        while not (shown := capsys.readouterr().err):
            time.sleep(0.01)
    assert shown.startswith("Slow... ")


def test_check_judges_the_corners_as_the_daemon_would(tmp_path, capsys):
    def advice(name):
        return checked(write_site(FEEDERS / f"{name}.dss", tmp_path / name), capsys)

    assert "Warning: at" not in advice("oversized_panels")
    assert re.findall(r"(?m)^  (\S+) at ", advice("long_service_drop")) == ["house.1"]


def test_check_says_that_only_adaptive_curtails(tmp_path, capsys):
    path = write_site(written(tmp_path, RURAL), tmp_path)
    text = re.sub(r"(?m)^#? *curtail = \w+", "curtail = true", path.read_text())
    path.write_text(text.replace('strategy = "adaptive"', 'strategy = "shi-baran"'))
    assert "curtail = true does nothing" in checked(path, capsys)
