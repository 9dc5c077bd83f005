"""A reload takes an edited site, and lets go only of what the edit touches."""

import shutil

import pytest

from tests.control.ledger.test_hand_back import Running, site_with
from tests.control.support import alarms_of, day_of, make_site
from tests.faults.small import FEEDER, INVERTERS, STEPPERS
from vvcd.errors import InputError
from vvcd.field.profile import FOLDER
from vvcd.service.reloading import edit_to, read_again
from vvcd.values import Command
from vvcd_sim.study.bench import Bench


async def reload(bench, site):
    events = await bench.cycle.reload(edit_to(bench.cycle.loaded, site), bench.patience(), "ann")
    return events[0].data["changes"], await bench.run(40)


async def test_only_what_changed_is_handed_back():
    bench = Running()
    bench.edit(without=["farb"])
    await bench.run(60)
    adoptions = {name: bench.device(name).adoptions for name in INVERTERS}
    held, polls = bench.changed(), bench.cycle.status().counts.cycles["poll"]
    changes, events = await reload(bench, site_with(without=["near"], vra={"dwell_s": 20}))
    assert changes == [
        'tap_changer "vra": dwell_s from 15 to 20.',
        'inverter "near": removed.',
        'inverter "farb": added.',
    ]
    assert bench.changed() >= held - {"near"} and "near" not in bench.changed()
    assert not [event for event in events if event.data.get("action") == "release"]
    assert all(bench.device(n).adoptions == adoptions[n] for n in ("middle", "fara", "enda"))
    status = bench.cycle.status()
    assert status.counts.cycles["poll"] == polls + 4 and not status.alarms
    assert all(device.controlled for device in status.devices if device.name in STEPPERS)
    assert not await bench.stop() and not bench.changed()


async def test_keys_that_need_a_restart_are_named_and_stay_as_they_were():
    bench = Running()
    site = site_with(lease_s=300, http={"listen": "127.0.0.1:99"}, scada={})
    changes, _ = await reload(bench, site)
    assert changes == [
        "[control] lease_s from 780 to 300. That needs a restart.",
        '[http] listen from "127.0.0.1:9534" to "127.0.0.1:99". That needs a restart.',
        "[scada] is added. That needs a restart.",
    ]
    assert bench.device("ltc")._left_s() > 700


async def test_an_edit_of_the_mode_wins_and_an_alarm_is_not_raised_again():
    bench = Running()
    bench.device("farb").dead = True
    await bench.run(60)
    await bench.cycle.set_mode("off", bench.patience())
    _, events = await reload(bench, site_with())
    assert bench.cycle.mode == "off" and alarms_of(bench, "device_down")
    assert not [event for event in events if event.kind in ("alarm", "cleared")]
    await reload(bench, site_with(mode="advisory"))
    assert bench.cycle.mode == "advisory"


async def test_a_model_and_a_profile_are_read_again_and_a_bad_one_is_refused(tmp_path):
    model, profile = shutil.copy(FEEDER, tmp_path / FEEDER.name), tmp_path / "own.toml"
    shutil.copy(FOLDER / "generic-ltc.toml", profile)
    site = make_site(
        tmp_path, tmp_path / FEEDER.name, lambda t: t.replace("generic-ltc", "own.toml")
    )
    loaded = Bench(site, day_of((0, 0.5, 0.5))).cycle.loaded
    assert not read_again(loaded).lines
    profile.write_text(profile.read_text().replace("most_v = 135", "most_v = 130"))
    model.write_text(FEEDER.read_text() + "Line.third.length=6\n")
    assert read_again(loaded).lines == [
        'tap_changer "ltc": its profile has changed.',
        "The feeder's model has changed.",
    ]
    profile.write_text("format = 1")
    with pytest.raises(InputError, match=r"own\.toml"):
        read_again(loaded)


async def test_a_limit_on_watts_ends_with_the_leave_to_curtail():
    bench = Running()
    await bench.run(30)
    await bench.cycle.books.carry_out([Command("near", "limit", 50)], 5)
    assert bench.plant.points["near"].limit_kw
    site = site_with()
    control = site.control.model_copy(update={"curtail": False})
    await reload(bench, site.model_copy(update={"control": control}))
    assert bench.plant.points["near"].limit_kw is None and bench.plant.points["near"].curve


async def test_a_frozen_meter_is_not_believed_again_until_it_moves():
    bench = Running()
    await bench.run(30)
    bench.device("head").frozen = True
    for _ in range(4):
        bench.device("ltc").move_unasked(-1)
        await bench.run(10)
    assert "head" in bench.cycle.view.snapshot.doubted
    await bench.cycle.reload(edit_to(bench.cycle.loaded, site_with(vra={"dwell_s": 20})))
    await bench.run(10)
    assert "head" in bench.cycle.view.snapshot.doubted
    bench.device("head").frozen = False
    await bench.run(20)
    assert "head" not in bench.cycle.view.snapshot.doubted
