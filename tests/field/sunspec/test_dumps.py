"""Registers read from real devices, through `probe`, the live check and the daemon's cycle."""

import asyncio
import json

import pytest

from tests.control.support import day_of
from tests.faults.small import small_site
from tests.field.mocks import Registers, wired
from tests.support import SHARED
from vvcd.cli.probe import probe
from vvcd.field.commission.check import survey
from vvcd.field.fleet import Fleet
from vvcd_sim.study.bench import Bench as Daemon

DUMPS = SHARED / "dumps" / "sunspec.json"
pytestmark = pytest.mark.skipif(not DUMPS.exists(), reason=f"{DUMPS} is absent")

NO_TIMER, NO_VARS = "allow_no_timer", "takes no var command"
# By name: volts, kW, and what the live check holds against it.
INVERTERS = {
    "fronius_symo": ([247.4, 250.9, 246.1], 0.07, None),
    "fronius_ig": ([247], 0.798, None),
    "sma_50kw": ([239.0, 239.6, 237.8], 11.86, NO_VARS),
    "solaredge_33k": ([284.9, 285.1, 281.4], 24.767, NO_VARS),
    "outback": ([None, None], 0, None),  # off the grid
    "fimer_pvs": ([442.3, 441.6, 441.7], 141.38, None),
    "sunny_boy": ([239.2], 1.08, NO_TIMER),
    "sunny_boy_night": ([None], None, None),
}
METERS = {"acurev": [123.2, 123.9, 124.2], "elkor": [123.9, 125.32, None]}
ALARMS = {None: set(), NO_TIMER: {"no_timer"}, NO_VARS: {"no_var_control"}}
COMMANDED = {"fronius_symo", "fronius_ig", "fimer_pvs"}


def dumped(name, filler=0xFFFF):
    """Registers that the dump left out read as `filler`."""
    dump = json.loads(DUMPS.read_text())[name]
    words, starts = [0x5375, 0x6E53], {}
    for model, length, *rest in dump["models"]:
        if model == 1:
            text = b"".join(part.encode().ljust(32, b"\0") for part in rest).ljust(
                2 * length, b"\0"
            )
            body = [int.from_bytes(text[n : n + 2]) for n in range(0, 2 * length, 2)]
        else:
            body = [int(word, 16) for word in "".join(rest).split()]
        starts[model] = dump["base"] + len(words)
        words += [model, length, *body, *[filler] * (length - len(body))]
    device = Registers(enumerate([*words, 0xFFFF, 0], dump["base"]))
    device.starts = starts
    return device


def test_every_dump_is_covered():
    assert json.loads(DUMPS.read_text()).keys() >= {*INVERTERS, *METERS}


@pytest.mark.parametrize("filler", [0xFFFF, 0])
@pytest.mark.parametrize("name", INVERTERS)
async def test_an_inverter_is_probed_and_checked(name, filler, capsys):
    (volts, kw, trouble), device = INVERTERS[name], dumped(name, filler)
    async with wired(device) as bench:
        await asyncio.to_thread(probe, bench.address, as_json=True)
        [finding] = (await asyncio.to_thread(survey, bench.site, {"pv": volts[0] or 240})).findings
    found = json.loads(capsys.readouterr().out)
    assert [*found["volts"], found["kw"]] == pytest.approx([*volts, kw])
    assert finding.ok == (trouble is None) and (trouble or "") in finding.text
    assert "switch" not in finding.text and "wiring" not in finding.text and not device.written


@pytest.mark.parametrize("name", METERS)
async def test_a_meter_is_probed_and_checked(name, capsys):
    async with wired(dumped(name), meter=[{"name": "m", "profile": "sunspec"}]) as bench:
        await asyncio.to_thread(probe, bench.address, as_json=True)
        [finding] = (await asyncio.to_thread(survey, bench.site, {"m": 120})).findings
    assert json.loads(capsys.readouterr().out)["volts"] == pytest.approx(METERS[name])
    assert finding.ok


async def test_what_the_night_hides_is_read_at_dawn():
    device = dumped("sunny_boy_night")
    async with wired(device) as bench:
        night = await bench.read("pv")
        device.registers = dumped("sunny_boy").registers
        bench.wait(10)
        day = await bench.read("pv")
    assert (night.running, night.inject_kvar) == (False, None)
    assert (day.running, day.inject_kvar) == (True, pytest.approx(1.84))


@pytest.mark.parametrize("switch_off", [False, True])
async def test_an_enabled_curve_in_model_126_makes_way_if_the_profile_says_so(tmp_path, switch_off):
    path = tmp_path / "own.toml"
    path.write_text(
        f'format = 1\nkind = "sunspec"\nswitch_off_other_modes = {json.dumps(switch_off)}'
    )
    device = dumped("fimer_pvs")
    enable = device.starts[126] + 3
    device.registers[enable] = 1
    async with wired(device, inverter=[{"name": "pv", "profile": str(path)}]) as bench:
        owner = (await bench.read("pv")).owner
        await bench.do("pv", "vars", 10)
        assert device.registers[enable] == (not switch_off)
        await bench.fleet.close()
        bench.fleet = Fleet(bench.site, bench.clock)
        await bench.do("pv", "release", owner=owner)
    assert device.registers[enable] == 1


@pytest.mark.parametrize("name", [*INVERTERS, *METERS])
async def test_the_daemon_reads_each_and_commands_only_what_it_can(name):
    place, device = "head" if name in METERS else "near", dumped(name)
    volts = METERS[name][0] if name in METERS else INVERTERS[name][0][0] or 240
    keys = {"profile": "sunspec", "pt_ratio": 7300 / volts}
    daemon = Daemon(small_site(**{place: keys}), day_of((0, 0.4, 0.3), (7200, 0.45, 0.35)))
    daemon.rack.device(place).respond = device.answer
    await daemon.run(120)
    kinds = {alarm.kind for alarm in daemon.cycle.status().alarms if alarm.subject == place}
    trouble = None if name in METERS else INVERTERS[name][2]
    assert kinds - {"model_mismatch"} == ALARMS[trouble]
    assert name in COMMANDED or not device.written
    await daemon.cycle.hand_back()
    sample = (await daemon.fleet.poll(1))[place]
    assert sample.error is None and (name in METERS or not sample.reading.held)
