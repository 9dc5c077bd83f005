"""One day under one strategy, scored on the plant's true voltages."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from vvcd.control.intents import some
from vvcd.errors import VvcdError
from vvcd.grid.floating import floating_nodes
from vvcd.site import Site, takes_set_voltage
from vvcd.values import Event

from ..days.day import DAY_S, Day, clock_text
from ..devices.inverter import SunSpecInverter
from ..devices.mapped import MappedStepper
from ..devices.rack import Rack
from ..plant.plant import STEP_S, Plant
from ..plant.protection import HIGH_PU, LOW_PU
from ..plant.switches import Switching
from ..plant.wiring import bus_of
from .bench import Bench, Reducing
from .record import Record

WARM_UP_S = 3600  # unscored, so that the controller starts the day settled
UNSUPERVISED = ("volt-var", "local")

Progress = Callable[[float], None]  # takes the share that is done
Watch = Callable[[Plant], None]  # called after each scored step; it may raise to end the study


@dataclass(frozen=True, eq=False)
class Study:
    strategy: str
    record: Record
    events: list[tuple[int, Event]]  # of the scored time, each with its second of the day
    setpoint_writes: int = 0
    lease_renewals: int = 0
    escalations: int = 0
    curves: int = 0  # requests to adopt one
    set_voltages: int = 0  # changes, to the regulator that had most
    inverters: int = 0  # those that vvcd drives
    notes: tuple[str, ...] = ()  # what the score would mislead about

    @property
    def alarms(self) -> list[tuple[int, Event]]:
        return [(time_s, event) for time_s, event in self.events if event.kind == "alarm"]

    @cached_property
    def summary(self) -> dict[str, Any]:
        inverters, nodes = max(self.inverters, 1), self.record.nodes_outside()
        return {
            "strategy": self.strategy,
            **self.record.score(),
            "setpoint_writes_per_inverter": round(self.setpoint_writes / inverters, 1),
            "lease_renewals_per_inverter": round(self.lease_renewals / inverters, 1),
            "escalations": self.escalations,
            "curves_per_inverter": round(self.curves / inverters, 1),
            "most_set_voltages": self.set_voltages,
            "alarms": len(self.alarms),
            "alarm_texts": [
                {
                    "time": clock_text(time_s),
                    "kind": alarm.data.get("alarm", ""),
                    "subject": alarm.data.get("subject", ""),
                    "message": alarm.message,
                }
                for time_s, alarm in self.alarms
            ],
            "nodes_out_of_band": len(nodes),
            "nodes": nodes,
        }


def run_study(
    site: Site,
    day: Day,
    *,
    strategy: str | None = None,
    plant_path: Path | None = None,
    meter_error_pct: float = 0,
    seed: int = 1,
    start_s: int = 0,
    duration_s: int | None = None,
    warm_up_s: int | None = None,
    step_s: int = STEP_S,
    switching: Iterable[Switching] = (),
    reductions: Iterable[Reducing] = (),
    progress: Progress = lambda share: None,
    watch: Watch = lambda plant: None,
) -> Study:
    """`strategy` is the site's unless given; the run lasts until midnight unless told."""
    strategy = strategy or site.control.strategy
    steps = max(int(DAY_S - start_s if duration_s is None else duration_s) // step_s, 1)
    if strategy in UNSUPERVISED:
        plant = Plant(
            plant_path or site.resolve(site.feeder),
            site,
            day,
            start_s=start_s,
            step_s=step_s,
            switching=switching,
            volt_var=strategy == "volt-var",
            supervised=False,
        )
        record = Record(plant, steps)
        for step in range(steps):
            record.add(plant.step(start_s + step * step_s))
            watch(plant)
            progress((step + 1) / steps)
        return Study(strategy, record, [], notes=_notes_on_plant(record))
    # Margins shrink with the poll period, so the controller must know the one that it gets.
    poll_s = max(site.control.poll_s, step_s)
    control = site.control.model_copy(update={"strategy": strategy, "poll_s": poll_s})
    taps, notes = site.tap_changer, list[str]()
    if strategy == "shi-baran" and any(map(takes_set_voltage, taps)):
        taps = [entry.model_copy(update={"drive": "steps"}) for entry in taps]
        notes.append("shi-baran needs steps, so for it every tap changer was driven by steps.")
    unscored = (WARM_UP_S if warm_up_s is None else warm_up_s) // step_s
    bench = Bench(
        site.model_copy(update={"control": control, "tap_changer": taps}),
        day,
        plant_path=plant_path,
        meter_error_pct=meter_error_pct,
        seed=seed,
        start_s=start_s,
        warm_up_s=unscored * step_s,
        step_s=step_s,
        switching=switching,
        reductions=reductions,
    )
    study = asyncio.run(_supervise(bench, unscored, steps, progress, watch))
    return replace(study, notes=(*study.notes, *notes))


async def _supervise(
    bench: Bench, unscored: int, steps: int, progress: Progress, watch: Watch
) -> Study:
    for step in range(unscored):
        await bench.step()
        progress(step / (unscored + steps))
    status = bench.cycle.status()
    record, before = Record(bench.plant, steps), status.counts
    curves_before, set_before = curves_asked(bench.rack), _set_voltages(bench.rack)
    events = [
        (
            bench.time_s,
            Event("alarm", alarm.message, {"alarm": alarm.kind, "subject": alarm.subject}),
        )
        for alarm in status.alarms
    ]
    for step in range(steps):
        time_s = bench.time_s
        events += [(time_s, event) for event in await bench.step() if worth_keeping(event)]
        record.add(bench.plant.state)
        watch(bench.plant)
        progress((unscored + step + 1) / (unscored + steps))
    after = bench.cycle.status().counts
    await bench.fleet.close()
    bench.journal.close()
    return Study(
        bench.site.control.strategy,
        record,
        events,
        setpoint_writes=after.setpoint_writes - before.setpoint_writes,
        lease_renewals=after.lease_renewals - before.lease_renewals,
        escalations=sum(after.escalations.values()) - sum(before.escalations.values()),
        inverters=len(bench.site.inverter),
        curves=curves_asked(bench.rack) - curves_before,
        set_voltages=max((_set_voltages(bench.rack) - set_before).values(), default=0),
        notes=(
            *_notes_on_plant(record),
            *_notes_on_floating(bench),
            *_notes_on_reductions(bench, events),
        ),
    )


def _set_voltages(rack: Rack) -> Counter[str]:
    devices = {entry.name: rack.device(entry.name) for entry in rack.site.tap_changer}
    return Counter(
        {n: it.set_voltages for n, it in devices.items() if isinstance(it, MappedStepper)}
    )


def curves_asked(rack: Rack) -> int:
    devices = (rack.device(entry.name) for entry in rack.site.inverter)
    return sum(device.adoptions for device in devices if isinstance(device, SunSpecInverter))


def _notes_on_plant(record: Record) -> tuple[str, ...]:
    plant, notes = record.plant, list(record.plant.warnings)
    if plant.unsettled_steps:
        notes.append(
            f"At times the controls in {plant.path.name} did not settle, and were left where "
            "their last iteration put them. Raise MaxControlIter in it, or damp them."
        )
    abnormal = record.lowest.v_min_pu < LOW_PU or record.highest.v_max_pu > HIGH_PU
    if abnormal and plant.step_s == STEP_S and plant.inverters.names:
        notes.append(
            f"Voltages left {LOW_PU} to {HIGH_PU} pu, where real inverters trip. "
            "Give --step 5 or less to simulate that."
        )
    return tuple(notes)


def _notes_on_reductions(bench: Bench, events: list[tuple[int, Event]]) -> list[str]:
    control = bench.site.control
    got = [
        f"The reduction under {control.strategy}, by {clock_text(time_s)}: {event.message}"
        for time_s, event in events
        if "got_percent" in event.data
    ]
    scored = (
        f"While a reduction lasts, the score's band reaches down to {control.emergency_v_min_pu:g} "
        "pu. local and volt-var take no such order."
    )
    return [*got, scored] if got else []


def _notes_on_floating(bench: Bench) -> tuple[str, ...]:
    feeder = bench.station.feeder
    floating = {feeder.nodes[node] for node in floating_nodes(feeder).nonzero()[0]}
    if not (buses := sorted({bus_of(node) for node in floating & set(bench.plant.nodes)})):
        return ()
    return (
        f"The score counts ungrounded buses to which vvcd applies no band: {some(buses)}. "
        "Add them to ignore_buses to leave them out.",
    )


def attempt(run: Callable[..., Study], strategy: str, **options: Any) -> Study | VvcdError:
    """One strategy's failure, of whatever kind, must not lose the others' scores."""
    try:
        return run(strategy=strategy, **options)
    except VvcdError as error:
        return error
    except Exception as error:
        return VvcdError(f"The study stopped on a fault in vvcd: {error!r}.")


def notes_on(studies: Iterable[Study]) -> list[str]:
    return list(dict.fromkeys(note for study in studies for note in study.notes))


def worth_keeping(event: Event) -> bool:
    """Set points and their outcomes run to millions on a large feeder."""
    return event.kind in ("decision", "alarm", "cleared") or (
        event.kind == "command" and event.data.get("action") == "step"
    )
