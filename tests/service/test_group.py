import asyncio
import math
import os
import signal
import socket
import struct
import sys
from contextlib import asynccontextmanager, closing

import pytest

from tests.field.bench import LEASE_S, WAIT_S, Bench, over_tcp, site_of, until
from tests.field.sunspec.support import OURS, OWN, same
from tests.support import free_ports
from vvcd.cli.group import group as group_command
from vvcd.errors import InputError, StillHeldError
from vvcd.field.commission.check import survey
from vvcd.field.fleet import Fleet
from vvcd.field.group import documents
from vvcd.field.modbus.registers import parse_request
from vvcd.service.group import run_group
from vvcd.service.host.folders import folders_for
from vvcd.service.journal import Journal
from vvcd.service.release import NO_WAITING
from vvcd.values import Command
from vvcd_sim.devices.device import Fault
from vvcd_sim.devices.inverter import Build
from vvcd_sim.plant.points import InverterPoint

MEMBERS = ["a", "b", "c"]
INVERTERS = [{"name": name} for name in (*MEMBERS, "own")]


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))


def points():
    """Equation 10 leaves the members 80, 60 and 20 kvar."""
    sizes = {"a": (100, 60), "b": (100, 80), "c": (25, 15)}
    return {
        name: InverterPoint(kva, kva, kva, kva, 240, False, kw, 0, (241.0,), own_curve=OWN)
        for name, (kva, kw) in sizes.items()
    }


def hosted(builds=None, inverters=INVERTERS):
    group = [{"name": "g", "inverters": MEMBERS, "port": 1503}]
    return Bench(site_of(inverter=inverters, group=group), builds, points())


async def order(bench, **kvars):
    commands = [Command(name, "vars", kvar) for name, kvar in kvars.items()]
    return [outcome.result for outcome in await bench.carry_out(commands, WAIT_S)]


def in_force(bench):
    return [bench.points[name].setpoint_kvar for name in MEMBERS]


async def test_one_write_is_shared_by_capacity_beside_an_inverter_of_the_masters_own():
    bench = hosted()
    assert await order(bench, a=-30, own=7, b=-30, c=-20) == ["done"] * 4
    assert bench.device("g").writes == 1
    bench.wait(10)
    samples = await bench.poll()
    assert samples.keys() == {*MEMBERS, "own"}
    shares = {name: sample.reading.setpoint_kvar for name, sample in samples.items()}
    assert shares == pytest.approx({"a": -40, "b": -30, "c": -10, "own": 7})
    assert samples["c"].reading[:3] == (15, -10, (241,)) and samples["c"].at_s == bench.now_s


async def test_members_left_out_stay_as_they_are_and_no_share_passes_its_capacity():
    bench = hosted()
    await order(bench, a=40, b=30, c=10)
    await bench.carry_out([Command("b", "vars", 999), Command("c", "release")], WAIT_S)
    assert in_force(bench) == [40, 60, None]


async def test_no_share_takes_more_watts_than_the_master_allowed():
    bench = hosted({name: Build(watts_first=name == "b") for name in MEMBERS})
    await order(bench, a=-44, b=-60, c=-11)
    assert in_force(bench) == pytest.approx([-44, -43.125, -11], abs=0.1)


async def test_the_summary_gives_power_voltage_and_capacity():
    bench = hosted()
    await order(bench, a=8)
    bench.wait(10)
    await bench.poll()
    reply = bench.device("g").respond(b"\x03\x00\x04\x00\x0c")
    assert struct.unpack(">6f", reply[2:]) == (155, 8, 241, 160, 160, 8)


async def test_polls_renew_nothing_and_a_quiet_master_loses_even_a_member_with_no_timer():
    inverters = [entry | {"allow_no_timer": entry["name"] == "a"} for entry in INVERTERS]
    bench = hosted({"a": Build(timer="absent"), "c": Build(timer="absent")}, inverters)
    assert await order(bench, a=8, b=6, c=0) == ["done", "done", "failed"]
    writes = bench.device("b").writes
    for _ in range(LEASE_S // 10 - 1):
        bench.wait(10)
        await bench.poll()
    assert in_force(bench) == [8, 6, None] and bench.device("b").writes == writes
    bench.wait(10)
    assert in_force(bench) == [None] * 3


async def test_a_lost_member_is_shown_as_stale_and_gets_no_share():
    bench = hosted()
    await bench.poll()
    read_s, bench.device("a").dead = bench.now_s, True
    bench.wait(60)
    sample = (await bench.poll())["a"]
    assert sample.at_s == read_s and sample.error
    assert await order(bench, a=0, b=6, c=2) == ["failed", "done", "done"]


async def test_a_dead_group_takes_its_members_down_and_their_own_timers_free_them():
    bench = hosted()
    await bench.poll()
    await order(bench, a=8, b=6, c=2)
    bench.device("g").dead = True
    bench.wait(LEASE_S)
    samples = await bench.poll()
    assert all(samples[name].error.startswith('group "g": ') for name in MEMBERS)
    assert in_force(bench) == [None] * 3 and await order(bench, a=1) == ["failed"]
    bench.device("g").restart()
    bench.device("g").dead = False
    assert await bench.recover("a") <= 60


async def test_doubt_on_either_hop_is_reported_as_unknown():
    bench = hosted()
    await order(bench, a=8, b=6)
    bench.device("a").inject(Fault("lost_reply"), on="write")
    assert await order(bench, a=4, b=3) == ["unknown", "done"]
    bench.device("g").inject(Fault("lost_reply"), on="write")
    assert await order(bench, a=4, b=3) == ["unknown", "unknown"]


async def results_of(bench, *commands):
    return [outcome.result for outcome in await bench.carry_out(commands, WAIT_S)]


async def test_a_member_reads_and_obeys_as_an_inverter_of_the_masters_own_does():
    bench = hosted()
    direct = Bench(site_of(inverter=INVERTERS[:1]), points=points())
    for command in [
        Command("a", "curve", curve=OURS, vars_first=True),
        Command("a", "hold"),
        Command("a", "limit", 50),
        Command("a", "vars", 90, vars_first=True),
        Command("a", "limit", math.inf),
        Command("a", "hold"),
        Command("a", "release"),
    ]:
        outcomes = [await it.carry_out([command], WAIT_S) for it in (bench, direct)]
        bench.wait(10), direct.wait(10)
        assert outcomes[0] == outcomes[1]
        assert (await bench.read("a"))[3:] == (await direct.read("a"))[3:]


async def test_a_members_category_is_passed_on_and_an_older_group_is_taken_to_mean_b():
    bench = hosted({"a": Build(category="A")})
    assert [(await bench.read(name)).takes_deadband for name in "ab"] == [False, True]
    sample = (await bench.poll())["a"]
    older = documents.unpack_details(documents.pack({"why_no_curves": "", "stale_s": 0}))
    assert documents.with_details(sample, *older).reading.takes_deadband


async def test_a_members_refusal_is_passed_on():
    bench = hosted({"a": Build(category="A")})
    await bench.do("a", "curve", curve=OURS)
    bench.wait(10)
    assert (await bench.read("a")).curve_refused


@pytest.mark.parametrize("journal", ["its own", "the master's, of release 7af39ac"])
async def test_a_restarted_group_has_the_owners_settings_from_a_journal(journal):
    bench = hosted()
    bench.device("a").put(705, 7, "I", 86_400)
    await bench.do("a", "curve", curve=OURS)
    assert (await bench.read("a")).adopting
    bench.wait(10)
    assert same((await bench.read("a")).curve, OURS)
    if journal != "its own":
        curve = [3, 50, 1, 10_000, 0, 300, 8, 9200, 2400, 9800, 0, 10_200, 0, 10_800, -2400]
        owner = [1, 3, 1, -1, 0, 0, 18, 705, 86_400, 0, *curve, 6, 0, 0, 1, 0, 0, 0]
        bench.journal.record([], {"held": ["a"], "owners": {"a": owner}})
        bench.crash()
        bench.device("g").journal = Journal(None)
    bench.device("g").restart()
    for result in ("unknown", "done"):
        assert await results_of(bench, Command("a", "release")) == [result]
        bench.wait(1)
    assert bench.points["a"].curve is None and bench.device("a").get(705, 7, "I") == 86_400


async def test_many_different_curves_go_in_several_writes_and_a_steady_poll_fetches_no_details():
    names = [f"pv{n}" for n in range(70)]
    group = [{"name": "g", "inverters": names, "port": 1503}]
    bench = Bench(site_of(inverter=[{"name": name} for name in names], group=group))
    curves = {name: OURS._replace(kvar=(20, n / 7, n / 7, -22)) for n, name in enumerate(names)}
    commands = [Command(name, "curve", curve=curve) for name, curve in curves.items()]
    assert set(await results_of(bench, *commands)) == {"done"} and bench.device("g").writes > 1
    bench.wait(10)
    assert all(same(it.reading.curve, curves[name]) for name, it in (await bench.poll()).items())
    bench.device("g").interfere = (asked := []).append
    await bench.poll()
    assert max(parse_request(pdu).address for pdu in asked) < documents.DETAILS_AT


async def test_a_group_of_the_first_release_still_shares_vars_and_says_why_it_takes_no_curve():
    bench = hosted()

    def first_release(pdu):
        address = parse_request(pdu).address
        is_new = address == documents.COMMANDS_AT or address >= documents.STAMPS_AT
        return Fault("exception", code=2) if is_new else None

    bench.device("g").interfere = first_release
    assert "older release" in (await bench.read("a")).why_no_curves
    assert "older release" in (await bench.send("a", "curve", curve=OURS)).detail
    assert await order(bench, a=16, b=0, c=0) == ["done"] * 3 and in_force(bench) == [8, 6, 2]
    await bench.do("b", "release")
    assert in_force(bench) == [8, None, 2]


async def test_one_stray_refusal_does_not_pass_for_the_first_release():
    bench = hosted()
    await bench.poll()

    def refusing(pdu):
        is_new = parse_request(pdu).address >= documents.STAMPS_AT
        return Fault("exception", code=2) if is_new else None

    bench.device("g").interfere = refusing
    sample = (await bench.poll())["a"]
    assert sample.error and not sample.reading.why_no_curves
    assert "older release" in (await bench.read("a")).why_no_curves


async def test_a_stop_keeps_trying_and_names_what_is_still_held(monkeypatch):
    monkeypatch.setattr("vvcd.service.release.stop_patience", lambda _: NO_WAITING)
    async with rack_for_group() as bench:
        path = folders_for(bench.site.path, bench.site.service).journal_of("g")
        with closing(Journal(path)) as bench.device("g").journal:
            bench.device("g").restart()
            bench.device("g").dead = False
            bench.fleet = Fleet(bench.site, bench.clock, bench.rack.connect)
            assert await order(bench, a=5, b=5, c=0) == ["done"] * 3
        bench.device("a").inject(Fault("exception", code=6), on="write", times=2)
        bench.device("b").inject(Fault("exception", code=6), on="write", times=math.inf)
        (stop := asyncio.Event()).set()
        with pytest.raises(StillHeldError, match=r"^b: it is busy.*until its timer ends.\nThese"):
            await run_group(bench.site, bench.site.group[0], 1, stop)
    assert in_force(bench) == [None, 3.75, None]


async def test_a_master_with_another_list_of_members_writes_nothing():
    bench = hosted()
    other = bench.site.group[0].model_copy(update={"inverters": MEMBERS[::-1]})
    site = bench.site.model_copy(update={"group": [other]})
    bench.fleet = Fleet(site, bench.clock, bench.rack.connect)
    assert "same site file" in (await bench.poll())["a"].error
    assert await order(bench, a=1) == ["failed"] and bench.device("g").writes == 0


@pytest.mark.parametrize(
    ("pdu", "code"),
    [
        (b"\x06\x01\x2c\x00\x01", 1),
        (b"\x03\x00\x0f\x00\x02", 2),
        (b"\x03\x04\x27\x00\x01", 2),
        (b"\x10\x00\x00\x00\x01\x02\x00\x01", 2),
        (b"\x10\x01\x2c\x00\x01\x02\x00\x01", 3),
        (b"\x03\x00", 3),
        (b"\x10\x01\x90\x00\x01\x02\x00\x00", 3),
        (b"\x10\x01\x90\x00\x01\x02\x00\x07", 3),
        (b"\x10\x01\x90\x00\x06\x0c" + bytes(9) + b"\x02ab", 3),
        (b"\x03\x75\x60\x00\x01", 2),
    ],
)
def test_a_stray_request_is_refused(pdu, code):
    assert hosted().device("g").respond(pdu) == bytes([pdu[0] | 0x80, code])


@asynccontextmanager
async def rack_for_group(**more):
    group = {"name": "g", "inverters": MEMBERS, "port": free_ports(1), "timeout_s": 20, **more}
    async with over_tcp(None, points(), inverter=INVERTERS[:3], group=[group]) as bench:
        yield bench


@pytest.mark.parametrize(("allow", "served"), [("127.0.0.0/8", True), ("127.0.0.2", False)])
async def test_only_allowed_addresses_are_served(allow, served):
    async with rack_for_group(allow=[allow]) as bench:
        stop = asyncio.Event()
        task = asyncio.create_task(run_group(bench.site, bench.site.group[0], 1, stop))
        asked = []
        bench.device("c").interfere = asked.append
        await until(lambda: asked)
        if served:
            await bench.recover("c")
        findings = (await asyncio.to_thread(survey, bench.site, {"a": 240})).findings
        stop.set()
        await task
    assert [finding.ok for finding in findings] == [served] * 3
    assert served or "closed" in findings[0].text


def write_site(folder, site):
    lines = ['format = 1\nname = "s"\nfeeder = "absent.dss"']
    for kind in ("inverter", "group"):
        for entry in getattr(site, kind):
            keys = entry.model_dump(exclude_unset=True)
            lines += [f"[[{kind}]]", *(f"{key} = {value!r}" for key, value in keys.items())]
    (folder / "site.toml").write_text("\n".join(lines))
    return folder / "site.toml"


async def test_the_process_tells_systemd_and_releases_on_sigterm(tmp_path):
    main = "import typer; from vvcd.cli.group import group; typer.run(group)"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0vvcd-group-{os.getpid()}")
        systemd.setblocking(False)
        env = os.environ | {"NOTIFY_SOCKET": f"@vvcd-group-{os.getpid()}"}
        env["WATCHDOG_USEC"] = "20000000"
        async with rack_for_group() as bench:
            path = write_site(tmp_path, bench.site)
            process = await asyncio.create_subprocess_exec(
                sys.executable, "-c", main, path, env=env
            )
            try:
                heard = asyncio.get_running_loop().sock_recv(systemd, 99)
                assert await asyncio.wait_for(heard, 2 * WAIT_S) == b"READY=1"
                await bench.recover("c")
                assert await order(bench, a=16, b=0, c=0) == ["done"] * 3
                assert in_force(bench) == [8, 6, 2]
            finally:
                process.send_signal(signal.SIGTERM)
                status = await process.wait()
            assert status == 0 and in_force(bench) == [None] * 3
        messages = [systemd.recv(99)]
        while messages[-1] == b"WATCHDOG=1":
            messages.append(systemd.recv(99))
        assert len(messages) > 1 and messages[-1] == b"STOPPING=1"


@pytest.mark.parametrize(
    ("groups", "name", "message"),
    [
        ([], None, r"no \[\[group\]\]"),
        ([{"name": "east"}], "eats", 'Did you mean "east"'),
        ([{"name": "east"}, {"name": "west", "inverters": ["b"]}], None, "Name one: east, west"),
        ([{"name": "east", "allow": ["master"]}], None, "not host names"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, groups, name, message):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("vvcd.service.host.logs.configure_logs", lambda: None)
    groups = [{"inverters": ["a"], **group} for group in groups]
    site = site_of(free_ports(1), inverter=INVERTERS, group=groups)
    with pytest.raises(InputError, match=message):
        group_command(write_site(tmp_path, site), name)
