"""Alarms: conditions that have lasted long enough to need an operator."""

from collections.abc import Container, Iterable, Iterator, Sequence

import numpy as np

from vvcd.control.intents import some
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.plan import Authority
from vvcd.control.safety.limiter import BARS, Limiter
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Alarm, AlarmKind, Event, InverterReading, StepperReading, Suspect

# How long a condition must last to raise its alarm. Kinds that are not here raise it at once.
DELAY_S: dict[AlarmKind, float] = {
    "out_of_band": 120,  # time for the taps to do what they can
    "device_down": 30,
    "bad_data": 30,
    "model_mismatch": 300,
    "blind": 30,
    "left_held": 60,  # time to hand it back
}
# And how long it must be gone to clear it, for those that could come and go with every poll.
LINGER_S: dict[AlarmKind, float] = {
    "out_of_band": 300,
    "model_mismatch": 300,
    "budget_spent": 900,
    "curves_spent": 900,
    "no_plan": 900,
    "no_room": 1800,
    "state_lost": 3600,
}


class Alarms:
    def __init__(self) -> None:
        self.active: tuple[Alarm, ...] = ()
        self._seen: dict[tuple[AlarmKind, str], tuple[Alarm, float, float, bool]] = {}

    def update(
        self, conditions: Iterable[Alarm], now_s: float, silenced: Container[str] = ()
    ) -> list[Event]:
        """Returns an event for each alarm that this raises or clears. `silenced` are devices."""
        events = []
        before, self._seen = self._seen, {}
        for alarm in conditions:
            # The worst node may change while the feeder stays out of band: that is one alarm.
            key = alarm.kind, "" if alarm.kind == "out_of_band" else alarm.subject
            if key in self._seen or (key[1] in silenced and alarm.kind != "left_held"):
                continue
            _, since_s, _, was_raised = before.pop(key, (alarm, now_s, now_s, False))
            raised = was_raised or now_s - since_s >= DELAY_S.get(alarm.kind, 0)
            self._seen[key] = alarm, since_s, now_s, raised
            if raised and not was_raised:
                events.append(Event("alarm", alarm.message, _data(alarm)))
        for key, (alarm, since_s, last_s, raised) in before.items():
            if raised and now_s - last_s < LINGER_S.get(alarm.kind, 0) and key[1] not in silenced:
                self._seen[key] = alarm, since_s, last_s, raised
            elif raised:
                events.append(Event("cleared", f"Cleared: {alarm.message}", _data(alarm)))
        self.active = tuple(
            alarm if last_s == now_s else alarm._replace(message=f"Earlier: {alarm.message}")
            for alarm, _, last_s, raised in self._seen.values()
            if raised
        )
        return events


def _data(alarm: Alarm) -> dict[str, str]:
    return {"alarm": alarm.kind, "subject": alarm.subject}


def device_conditions(snapshot: Snapshot, limiter: Limiter) -> Iterator[Alarm]:
    ledger = limiter.ledger
    inhibited = ledger.inhibits_by_kind()
    locked, handed_back = inhibited["locked_out"], inhibited["handed_back"]
    for name, why in snapshot.down.items():
        if not snapshot.samples[name].untried:
            yield Alarm("device_down", name, f"{name} is down: {why}.")
    for name, why in limiter.failures.lasting().items():
        if name in snapshot.trusted and name not in locked:
            yield Alarm("device_down", name, f"{name} answers, but its commands fail: {why}.")
    for name, why in snapshot.doubted.items():
        yield Alarm("bad_data", name, f"{name} is not believed: {why}.")
    for kind in BARS:
        for name, inhibit in inhibited[kind].items():
            yield Alarm(kind, name, f"{name} is not controlled: {inhibit.why}.")
    yield from _not_handed_back(snapshot, ledger, inhibited["tagged"])
    inverters = snapshot.inverters
    for name in snapshot.station.named(inverters.flags("curve_refused")):
        if reading := inverters[snapshot.station.inverters[name]]:
            yield Alarm(
                "curve_refused",
                name,
                f"{name} takes no curves: {reading.why_no_curves}. Meanwhile it gets set points, "
                "or is left to its own control. Check that it lets a master set its volt-var "
                "curve, and that it reports the right IEEE 1547 category and var limits.",
            )
    for name, inhibit in locked.items():
        mend = f"Inspect it, then run `vvcd release SITE {name}`"
        yield Alarm("locked_out", name, f"{name} is locked out: {inhibit.why}. {mend}.")
    for name, inhibit in handed_back.items():
        yield Alarm("handed_back", name, f"{name} is left to its own control: {inhibit.why}.")
    for name, left_s in limiter.steppers.kept_off(snapshot.now_s).items():
        yield Alarm(
            "moved_by_hand",
            name,
            f"Someone else has moved {name}, so vvcd leaves it there for {left_s / 60:.0f} "
            f"minutes, unless the voltage leaves the band. `vvcd release SITE {name}` ends that.",
        )
    for name, guard in limiter.guards.items():
        if name not in handed_back and not guard.budget.left(snapshot.now_s):
            yield Alarm(
                "budget_spent", name, f"{name} has spent its steps, so vvcd cannot move it."
            )


def curves_spent(station: Station, authority: Authority, ledger: Ledger) -> Iterator[Alarm]:
    """One for them all, as the same sun spends the curves of hundreds."""
    if not (is_spent := authority.out_of_curves).any():
        return
    names = station.named(is_spent)
    dropped = sum(not ledger[name].leases for name in names)
    yield Alarm(
        "curves_spent",
        "",
        f"vvcd cannot steer {len(names)} of {len(station.inverters)} inverters, which have had "
        f"all their curves for the hour or the day: {some(names)}. That leaves "
        f"{len(names) - dropped} on their last curve, and {dropped} on their own control.",
    )


def _not_handed_back(snapshot: Snapshot, ledger: Ledger, tagged: Iterable[str]) -> Iterator[Alarm]:
    """The devices that nothing will put back as their owners set them."""
    for name in snapshot.station.named(snapshot.believed.flags("mode_stays_off")):
        entry = ledger[name].entry
        if entry and not entry.allow_no_timer:
            yield Alarm(
                "no_timer",
                name,
                f"{name} runs one var mode at a time, so its own is off while it has fixed "
                "vars, and would stay off if vvcd died. "
                'Set dispatch = "curve", or accept that with allow_no_timer.',
            )
    for name in sorted(name for name in tagged if name in snapshot.trusted):
        record = ledger[name]
        if record.is_held or any(map(record.is_displaced, record.rows)):
            mend = "If no crew is at work on it, give the tag again"
            yield Alarm("left_held", name, f"{name} is tagged, but not handed back. {mend}.")
    for name in sorted(ledger.former):
        if ledger[name].is_open:
            yield Alarm(
                "left_held",
                name,
                f"{name} has left the site, and is not known to be as its owner set it. Put its "
                f"entry back, or see to it by hand and then run `vvcd release SITE '{name}'`.",
            )


def left_held(snapshot: Snapshot, limiter: Limiter) -> Iterator[Alarm]:
    """Outside auto mode, the devices that no timer will return to their own control."""
    for name, reading in snapshot.trusted.items():
        timeless = isinstance(reading, InverterReading | StepperReading) and not reading.has_timer
        mend = "Stop the daemon, then run `vvcd release SITE`"
        if isinstance(reading, StepperReading) and reading.latched:
            yield Alarm("no_timer", name, f"{name} has a raise or lower coil still set. {mend}.")
        elif timeless and limiter.ledger[name].reads_held:
            yield Alarm("no_timer", name, f"{name} is still held, and has no timer. {mend}.")


def mismatches(
    station: Station, state: FeederState, rejected: np.ndarray, suspects: Sequence[Suspect]
) -> Iterator[Alarm]:
    """The meters that disagree with the model and with their neighbours."""
    if not rejected.any():
        return
    mend = "Check its ratios and wiring, and the model near it."
    if suspects:
        first = suspects[0]
        rivals = f" An error in {' or '.join(first.rivals)} would fit too." * bool(first.rivals)
        mend = f"The likeliest cause: {first.text}{rivals} `vvcd report` has the evidence."
    worst: dict[str, int] = {}
    for slot in np.argsort(np.nan_to_num(np.abs(state.residual))):
        if rejected[slot] and not np.isnan(state.residual[slot]):
            worst[station.owners[slot]] = int(slot)
    for name, slot in worst.items():
        error = f"{state.residual[slot]:+.3f} pu"
        if slot >= station.sensors.voltage_count:
            error = f"{state.residual[slot] * station.sensors.base_kva:+.0f} kW or kvar"
        yield Alarm(
            "model_mismatch",
            name,
            f"{name} reads {error} off what the model and the other meters give, and is left "
            f"out of the estimate. {mend}",
        )


def violation(snapshot: Snapshot, state: FeederState | None, acting: bool) -> Iterator[Alarm]:
    """By the estimate and the sensors; with no estimate, by the sensors alone."""
    station, band = snapshot.station, snapshot.station.band
    if state:
        v_pu = band.witnessed_pu(state)
    else:
        v_pu = np.full(len(band.low_pu), np.nan)
        v_pu[station.sensors.nodes] = snapshot.measurements.readings[: len(station.sensors.nodes)]
    excess_pu = np.fmax(band.excess_pu(v_pu), 0)
    if excess_pu[node := int(excess_pu.argmax())] > BAND_TOLERANCE_PU:
        name = station.feeder.nodes[node]
        text = (
            f"Node {name} is at {v_pu[node]:.4f} pu, outside "
            f"{band.low_pu[node]:g} to {band.high_pu[node]:g}"
        )
        tail = (
            ", and vvcd has not been able to clear it. If that lasts, check the sensor and the "
            "feeder there, or add its bus to ignore_buses."
        )
        yield Alarm("out_of_band", name, text + (tail if acting and state else "."))
