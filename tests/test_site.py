"""Mistakes in a site file, as `vvcd check` reports them."""

import subprocess

import pytest

from tests import warm
from tests.control.support import make_site
from tests.support import BIN, CASE, ROOT
from vvcd.cli.init import write_site
from vvcd.errors import InputError
from vvcd.service.binding import load_station
from vvcd.site import Site, load_site


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path = write_site(CASE / "feeder.dss", tmp_path_factory.mktemp("site"))
    site = load_site(path)
    return path.read_text().replace(site.feeder, (CASE / "feeder.dss").as_posix())


def refusal(tmp_path, text):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError) as error:
        load_station(load_site(tmp_path / "site.toml"))
    assert str(error.value).startswith(str(tmp_path / "site.toml"))
    return str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"pv830b"', '"pv803b"', ['inverter "pv803b"', "no PVSystem", 'Did you mean "pv8']),
        ('"pv830b"', '"pv830b"\nprot = 1', ['inverter "pv830b"', '"prot"', 'mean "port"']),
        ('"pv830b"', '"pv830a"', ["has that name too"]),
        ('"pv830b"', '"pv830b"\nline_to_line = true', ["line_to_line = false"]),
        ('name = "vr1a"', 'name = "vr1a"\ntap_max = 40', ['tap_changer "vr1a"', "-16 to 16"]),
        ('name = "vr1a"', "", ["tap_changer number 2", '"name" is missing']),
        ('mode = "auto"', 'mode = "on"', ["mode = 'on'", "'advisory'"]),
        ("format = 1", "format = 2", ["later vvcd"]),
        ("format = 1", "format = 1\nformat = 1", ["line"]),
        ("feeder.dss", "fedeer.dss", ["no file", "fedeer.dss"]),
        ('"transformer.ltc"', '"transformer.lct"', ['meter "head"', "transformer.ltc"]),
        ("terminal = 2", "terminal = 3", ["terminals 1 to 2"]),
        ("127.0.0.1:9534", "9534", ["HOST:PORT"]),
        ("127.0.0.1:9534", "localhost:9535", ["the one in [http]"]),
    ],
)
def test_a_mistake_is_told_with_its_place_and_its_mend(tmp_path, text, old, new, words):
    assert old in text
    message = refusal(tmp_path, text.replace(old, new, 1))
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("[control]\nv_min_pu = 1.06", ["control", "below v_max_pu"]),
        ("[control]\npoll_s = nan", ["control: poll_s"]),
        ("[control]\nignore_buses = ['809']", ['no bus "809"']),
        ("[[control.level]]\nkv = 12.47", ["24.9, 69"]),
        ("[[control.level]]\nvk = 1", ["level number 1", '"kv" is missing']),
        ("[[inverter]]\nname = 'pv830a'\n[[inverter]]\nname = 'pv830b'", ["own port or unit"]),
        ("[[group]]\nname = 'g'\ninverters = ['pv1']", ['group "g"', '"pv1"']),
        ("[inverter]\nname = 'pv830a'", ["[[inverter]]"]),
        ("", ["no devices"]),
    ],
)
def test_mistakes_in_a_site_written_by_hand(tmp_path, more, words):
    head = f"format = 1\nname = 'a'\nfeeder = '{CASE / 'feeder.dss'}'\n"
    message = refusal(tmp_path, head + more)
    assert all(word in message for word in words), message


def test_all_mistakes_are_told_at_once(tmp_path, text):
    message = refusal(tmp_path, text.replace("pv830b", "x1").replace("vr1c", "x2"))
    assert len(message.splitlines()) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_site_saved_on_windows_reads_the_same(tmp_path, text, encoding):
    text = text.replace('name = "ieee34"', 'name = "Süd"')
    (tmp_path / "plain.toml").write_text(text, encoding="utf-8")
    (tmp_path / "saved.toml").write_text(text, encoding=encoding, newline="\r\n")
    plain, saved = (load_site(tmp_path / name) for name in ("plain.toml", "saved.toml"))
    assert saved.model_dump() == plain.model_dump()
    assert saved.name == "Süd"


def test_the_mode_is_advisory_when_left_out(tmp_path):
    assert make_site(tmp_path, edit=lambda t: t.replace('mode = "auto"', "")).mode == "advisory"


def test_check_names_the_nodes_that_no_setting_brings_into_band(tmp_path):
    spur = "New Line.far bus1=890.1 bus2=far.1 phases=1 linecode=302 length=60 units=mi\n"
    spur += "New Load.far bus1=far.1 phases=1 kv=14.376 kw=120 kvar=30\nCalcVoltageBases"
    (tmp_path / "far.dss").write_text(f'Redirect "{CASE / "feeder.dss"}"\n{spur}')
    site = make_site(tmp_path, tmp_path / "far.dss")
    done = warm.run([BIN / "vvcd", "check", site.path])
    assert done.returncode == 0, done.stderr
    assert "The best leaves out:\n  far.1 at 0." in done.stdout


def test_bad_input_exits_2_without_a_traceback(tmp_path):
    done = subprocess.run([BIN / "vvcd", "check", tmp_path / "no.toml"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (2, b"", 1)


def test_the_reference_names_every_key():
    reference = (ROOT / "docs" / "site.md").read_text()
    schema = Site.model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table["properties"]}
    assert [key for key in keys if f"{key}`" not in reference and f"{key}]" not in reference] == []
