"""The cycle, when its journal fails or outlives a device."""

from tests.control.support import alarms_of, run_away
from tests.faults.small import CONTROLLED, small_site
from tests.service.scripted import in_control
from vvcd.service.journal import Journal


async def test_a_full_disk_stops_the_pulse_and_hands_back_until_there_is_room(tmp_path):
    journal = Journal(tmp_path / "journal.sqlite")
    bench = await in_control(journal=journal)
    journal._db.execute("PRAGMA max_page_count = 1")
    journal._write_failed = True  # or the last page would first have to fill up
    bench.ask("vra", -1)
    await bench.run(60)
    assert alarms_of(bench, "journal")
    assert (bench.device("vra").pulses, bench.held()) == (0, set())
    assert "restart would undo" in (await bench.cycle.set_mode("auto"))[-1].message

    journal._db.execute("PRAGMA max_page_count = 100000")
    await bench.run(200)
    assert (bench.position("vra"), bench.held()) == (bench.targets["vra"], CONTROLLED)
    assert not bench.cycle.status().alarms


async def test_a_journal_damaged_under_the_daemon_is_kept_and_its_lock_outs_carry_over(tmp_path):
    path = tmp_path / "journal.sqlite"
    bench = await in_control(journal=Journal(path))
    await run_away(bench, "vra")
    await bench.run(30)
    path.write_bytes(junk := b"junk" * 5000)
    await bench.run(330)
    assert alarms_of(bench, "journal")
    assert (bench.held(), path.read_bytes()) == (set(), junk)

    path.rename(tmp_path / "damaged")
    await bench.run(30)
    bench.journal = Journal(path)
    bench.restart()
    await bench.run(30)
    assert (bench.held(), bench.alarmed("locked_out")) == (CONTROLLED - {"vra"}, ["vra"])


async def test_a_device_that_leaves_the_site_file_keeps_its_record_for_its_return():
    first = await in_control()
    first.ask("vra", -1)
    await first.run(30)
    await run_away(first, "vrb")
    await first.run(60)

    site = small_site()
    fewer = site.model_copy(update={"tap_changer": site.tap_changer[::3]})
    second = await in_control(fewer, journal=first.journal)
    assert second.held() == CONTROLLED - {"vra", "vrb"}
    assert second.alarmed("locked_out") == ["vrb"]
    await second.cycle.clear("vrb")
    await second.cycle.hand_back()

    third = await in_control(journal=first.journal)
    assert third.held() == CONTROLLED
    assert [device.steps_last_hour for device in third.cycle.status().devices[:3]] == [0, 1, 0]
