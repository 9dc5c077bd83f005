"""However a command ends, it shows no traceback."""

import os
import subprocess
import sys

import pytest

import vvcd
from tests.support import BIN, CASE
from vvcd import site

POWERFLOW = [BIN / "vvcd", "powerflow", CASE / "feeder.dss"]


def test_a_full_disk_is_one_message():
    with open("/dev/full", "w") as full:  # noqa: PTH123
        result = subprocess.run(POWERFLOW, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (1, "Stopped: No space left on device.\n")


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(POWERFLOW, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, "")


@pytest.mark.parametrize("command", ["vvcd", "vvcd-sim"])
def test_help_prints_on_an_ascii_terminal(command):
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    result = subprocess.run([BIN / command, "--help"], capture_output=True, env=env)
    assert (result.returncode, result.stderr) == (0, b"")


def test_ctrl_c_during_the_imports_is_silent(tmp_path):
    (tmp_path / "pydantic.py").write_text("raise KeyboardInterrupt")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run([sys.executable, *POWERFLOW], capture_output=True, env=env)
    assert (result.returncode, result.stderr) == (130, b"")


def test_the_public_names_import():
    assert all(getattr(vvcd, name) for name in vvcd.__all__)
    assert vvcd.load_site is site.load_site
