import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.faults.small import FEEDER
from vvcd.errors import InputError
from vvcd.service.binding import load_station
from vvcd.service.host import folders, unit_user
from vvcd.site import load_site

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
SITE = 'format = 1\nname = "s"\nfeeder = "feeder.dss"\n[[inverter]]\nname = "near"\n'


@pytest.fixture
def site_file(monkeypatch, real_imports):
    """A unit's site, in a folder that the user `nobody` can reach."""
    with tempfile.TemporaryDirectory() as temporary:
        top = Path(temporary).resolve()
        (site := top / "etc/main").mkdir(parents=True)
        (top / "lib/main").mkdir(parents=True)
        shutil.copy(FEEDER, site / "included.dss")
        (site / "feeder.dss").write_text("Redirect included.dss\n")
        (site / "site.toml").write_text(SITE)
        for path in (top, *top.rglob("*")):
            path.chmod(0o755)
        monkeypatch.setattr(folders, "UNIT_SITES", top / "etc")
        monkeypatch.setattr(folders, "UNIT_STATE", top / "lib")
        monkeypatch.setattr(unit_user, "USER", "nobody")
        monkeypatch.setattr(unit_user, "HIDDEN", ())
        monkeypatch.delenv("STATE_DIRECTORY", raising=False)
        yield site / "site.toml"


def check(site_file):
    def load():
        return load_station(load_site(site_file))

    unit_user.check_for_unit(load().site, load)


@pytest.mark.parametrize("name", ["site.toml", "included.dss", "."])
def test_a_file_that_only_root_can_read_fails_the_check(site_file, name):
    check(site_file)
    (site_file.parent / name).chmod(0o700)
    with pytest.raises(InputError, match="nobody cannot"):
        check(site_file)
    assert (os.geteuid(), os.getegid()) == (0, os.getgid())


def test_so_do_a_journal_of_roots_and_a_folder_that_the_sandbox_hides(site_file, monkeypatch):
    (journal := folders.UNIT_STATE / "main/journal.sqlite").touch(0o644)
    with pytest.raises(InputError, match="chown"):
        check(site_file)
    shutil.chown(journal, "nobody")
    check(site_file)
    monkeypatch.setattr(unit_user, "HIDDEN", (str(site_file.parent),))
    with pytest.raises(InputError, match="cannot see"):
        check(site_file)


def test_root_may_run_any_site_but_a_units(site_file):
    unit_user.refuse_root(site_file.with_name("trial.toml"))
    with pytest.raises(InputError, match="systemctl start vvcd@main"):
        unit_user.refuse_root(site_file)
