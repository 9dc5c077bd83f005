import re
import shlex
import socket
import subprocess
from contextlib import suppress

import pytest

from tests.processes import tool
from tests.support import BIN, ROOT
from vvcd.service.host import folders

FOLDER = ROOT / "deploy" / "systemd"
UNITS = ["vvcd@.service", "vvcd-group@.service", "vvcd-sim@.service"]


def setting(unit, key):
    return re.search(f"(?m)^{key}=(.*)", (FOLDER / unit).read_text())[1]


@pytest.mark.parametrize("unit", UNITS)
def test_systemd_accepts_the_unit_and_finds_it_locked_down(unit, tmp_path):
    copy = tmp_path / unit
    copy.write_text((FOLDER / unit).read_text().replace("/opt/vvcd/bin", str(BIN)))
    analyze = tool("systemd-analyze")
    subprocess.run([analyze, "verify", "--recursive-errors=no", copy], check=True)
    subprocess.run([analyze, "security", "--offline=true", "--threshold=20", copy], check=True)


def test_the_commands_look_where_the_unit_keeps_its_files():
    unit = "vvcd@.service"
    assert setting(unit, "ExecStart").endswith(f" {folders.UNIT_SITES}/%i/site.toml")
    assert f"/var/lib/{setting(unit, 'StateDirectory')}" == f"{folders.UNIT_STATE}/%i"
    assert f"/run/{setting(unit, 'RuntimeDirectory')}" == f"{folders.UNIT_RUN}/%i"


@pytest.mark.parametrize("unit", UNITS)
def test_the_units_command_reports_ready_alive_and_stopping(unit, substation):
    inverter = substation.site.inverter[0].name
    if "group" in unit:
        with substation.site_file.open("a") as file:
            file.write(f'\n[[group]]\nname = "north"\ninverters = ["{inverter}"]\n')
            file.write(f"port = {substation.spare_port}\n")
    line = re.sub(r"/etc/\S+", shlex.quote(str(substation.site_file)), setting(unit, "ExecStart"))
    program, *arguments = shlex.split(line.replace("%i", "north"))
    messages = []

    def heard():
        with suppress(BlockingIOError):
            while True:
                messages.extend(listener.recv(999, socket.MSG_DONTWAIT).decode().splitlines())
        return messages

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")  # the kernel picks a free abstract name
        name = listener.getsockname()[1:].decode()
        env = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "2000000"}
        process = substation.start(BIN / program.rpartition("/")[2], *arguments, env=env)
        process.until(lambda: "READY=1" in heard() and heard().count("WATCHDOG=1") > 1)
        assert process.stop() == 0
        assert "STOPPING=1" in heard()
