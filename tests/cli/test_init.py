import re
import shutil
import subprocess
from collections import Counter

import pytest

from tests import warm
from tests.grid.reference import small
from tests.support import BIN, CASE
from vvcd.cli.init import write_site
from vvcd.errors import InputError
from vvcd.service.binding import load_station
from vvcd.site import load_site


def test_the_papers_feeder_gets_every_device(tmp_path):
    site = load_site(write_site(CASE / "feeder.dss", tmp_path / "new" / "site", 20_000))
    assert (site.mode, site.http.listen) == ("auto", "127.0.0.1:20000")
    assert (site.control.dispatch, site.control.curtail) == ("curve", False)
    assert site.resolve(site.feeder).samefile(CASE / "feeder.dss")
    assert [(t.name, t.profile, t.pt_ratio) for t in site.tap_changer] == [
        ("ltc", "generic-ltc", 119.8),
        *((name, "generic-regulator", 120) for name in ("vr1a", "vr1b", "vr1c")),
    ]
    assert [(m.name, m.element, m.terminal) for m in site.meter] == [("head", "transformer.ltc", 2)]
    assert len(site.inverter) == (CASE / "pv.dss").read_text().count("New PVSystem")
    ports = Counter(device.port for device in site.devices)
    assert sorted(ports) == list(range(20_001, 20_001 + len(ports)))
    assert all(ports[device.port] == 1 for device in (*site.tap_changer, *site.meter))


def test_a_site_beside_its_feeder_can_move_with_it(tmp_path):
    write_site(small(tmp_path / "old" / "my feeder"), tmp_path / "old" / "site")
    shutil.move(tmp_path / "old", tmp_path / "new")
    site = load_site(tmp_path / "new" / "site")
    assert site.resolve(site.feeder).exists()


def test_names_that_collide_or_need_escapes(tmp_path):
    extra = r"""New PVSystem.head bus1=b kv=12.47
        New PVSystem.x bus1=b kv=12.47 conn=delta pmpp=100 %pminnovars=5 %pminkvarmax=20
        New PVSystem.x-inverter bus1=b kv=12.47
        New PVSystem.é"\#{a} bus1=b kv=12.47
        New Capacitor.x bus1=b kv=12.47 kvar=100
        New CapControl.x capacitor=x element=line.l2 type=voltage ptratio=61 on=100 off=140"""
    site = load_site(write_site(small(tmp_path, extra), tmp_path))
    assert [i.element_name for i in site.inverter] == ["head", "x", "x-inverter", 'é"\\#{a}']
    assert [(c.name, c.pt_ratio) for c in site.capacitor] == [("x", 60)]
    delta = site.inverter[1]
    assert (delta.line_to_line, delta.no_vars_below_kw, delta.full_vars_above_kw) == (True, 5, 20)


def test_a_fixed_bank_works_once_it_is_uncommented(tmp_path):
    path = write_site(small(tmp_path, "New Capacitor.c bus1=b kv=12.47"), tmp_path)
    assert load_site(path).capacitor == []
    before, mark, rest = path.read_text().partition("# [[capacitor]]")
    entry, _, after = (mark + rest).partition("\n\n")
    path.write_text(f"{before}{entry.replace('# ', '')}\n\n{after}")
    assert [(c.name, c.pt_ratio) for c in load_site(path).capacitor] == [("c", 60)]


def test_switches_are_listed_ties_first_and_work_once_uncommented(tmp_path):
    lines = [f"New Line.s{i} bus1=b bus2=c{i} switch=yes" for i in range(30)]
    feeder = small(tmp_path, "\n".join([*lines, "Open Line.s29 1"]))
    path = write_site(feeder, tmp_path)
    assert load_site(path).switch == []
    before, mark, rest = path.read_text().partition("# [[switch]]  # normally open")
    path.write_text(before + re.sub("(?m)^# ", "", mark + rest))
    assert "20 of the model's 30" in before
    assert list(load_station(load_site(path)).switches)[:2] == ["s29", "s0"]


def test_a_thousand_inverters_need_few_ports(shared, tmp_path):
    site = load_site(write_site(shared / "feeders" / "ieee8500-pv.dss", tmp_path))
    ports = Counter(device.port for device in site.devices)
    assert (len(site.inverter), len(site.tap_changer), len(site.capacitor)) == (1177, 12, 9)
    assert len(ports) < 80 and max(ports.values()) <= 50
    assert all(inverter.line_to_line for inverter in site.inverter)


@pytest.mark.parametrize("port", [0, 65_535])
def test_ports_that_do_not_fit_are_refused(tmp_path, port):
    with pytest.raises(InputError, match=f"--base-port {port}"):
        write_site(small(tmp_path), tmp_path, port)
    assert not (tmp_path / "site.toml").exists()


def test_the_command_replaces_a_site_only_when_forced(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("mine")
    command = [BIN / "vvcd", "init", small(tmp_path, "New Load.pv bus1=b kw=-5"), "-o", tmp_path]
    refused = warm.run(command)
    assert (refused.returncode, path.read_text()) == (2, "mine")
    assert "--force" in refused.stderr
    done = subprocess.run([*command, "--force"], check=True, capture_output=True, text=True)
    assert done.stdout == f"{path}\n" and "Warning: load.pv: a negative load" in done.stderr
    assert load_site(path).name == "small"
