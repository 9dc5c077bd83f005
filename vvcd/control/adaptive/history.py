"""What the feeder has done of late."""

from math import exp, inf

import numpy as np

from vvcd.control.curves import UPDATE_S, feedback_of
from vvcd.control.plan import Authority, differ
from vvcd.control.station import Station
from vvcd.grid.estimate.correction import LEVEL_S, average
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.grid.sensitivity import Sensitivity

# A spell of weather, or a level of load, lasts about this long. So a change must earn its price
# within it, and what happened before it is forgotten.
HORIZON_H = 2.0
SWING_MEMORY_S = 900  # the load's extremes fade sooner, as it follows the hour and does not return
RAMP_MEMORY_S = 1800  # and so do ramps and surprises, which come with broken cloud
LAG_S = 2 * UPDATE_S  # an inverter sees its voltage, and then answers
MOST_SURPRISE_PU = 0.01  # a larger jump is a single event, such as a load that trips
PATIENT_POLLS = 3  # beyond its delay: the write, the motor and the reading each take up to one


class Extremes:
    """Of some quantities: the least and the most, which fade towards the present, and the ramps."""

    def __init__(self, poll_s: float, memory_s: float = 3600 * HORIZON_H) -> None:
        self._memory_s, self._poll_s, self._noted_s = memory_s, poll_s, -inf
        self.now = self.least = self.most = self.rise = np.zeros(())
        self._steepest = 0.0  # of their sum, in one poll

    def note(self, values: Floats, now_s: float) -> None:
        after_s, self._noted_s = now_s - self._noted_s, now_s
        self.rise, self.now = (values - self.now) / max(after_s / self._poll_s, 1), values
        fade = exp(-after_s / self._memory_s)
        self.least = values + fade * np.minimum(self.least - values, 0)
        self.most = values + fade * np.maximum(self.most - values, 0)
        self._steepest = max(abs(self.rise.sum()), self._steepest * exp(-after_s / RAMP_MEMORY_S))

    def shift(self, by: Floats) -> None:
        """The same past, counted from another zero."""
        self.now, self.least, self.most = self.now + by, self.least + by, self.most + by

    def next(self, way: int) -> Floats:
        """After one more poll up (1) or down (-1): towards the extreme, or on along a ramp."""
        gap = (self.most if way > 0 else self.least) - self.now
        ahead = way * np.maximum(way * gap, way * self.rise)
        return np.asarray(self.now + ahead * min(self._steepest / (abs(ahead.sum()) + 1e-9), 1))


class Offsets:
    """What each control reads beyond the model, whose compensation may not be the real one.

    One that rests for longer than its delay is within its bandwidth, whatever the model says.
    """

    def __init__(self, station: Station) -> None:
        self._station, count = station, len(station.feeder.steppers)
        self.offset_v, self._learnt_v, self._beyond_v, self._since_s = np.zeros((4, count))
        self._positions, self._set_v = np.full((2, count), np.nan)

    def note(self, state: FeederState, authority: Authority, now_s: float) -> None:
        if not authority.set_voltages:
            return
        own, positions = self._station.own_controls, state.point.positions
        sensed_v = (state.offset_pu + state.correction.now_pu)[own.sensed_nodes] * own.base_v
        set_v = authority.of_set_voltages("now_v")
        beyond_v = own.beyond_band_v(positions, state.volts, set_v - sensed_v - self._learnt_v)
        rests = (beyond_v * self._beyond_v > 0) & (positions == self._positions)
        rests &= ~differ(set_v, self._set_v)
        self._since_s = np.where(rests, self._since_s, now_s)
        is_nearer = ~rests | (np.abs(beyond_v) < np.abs(self._beyond_v))
        self._beyond_v = np.where(is_nearer, beyond_v, self._beyond_v)  # the least, meanwhile
        patience_s = own.delay_s + PATIENT_POLLS * self._station.site.control.poll_s
        if (overdue := now_s - self._since_s > patience_s).any():
            inside_v = self._beyond_v + np.sign(self._beyond_v) * own.step_v / 2
            self._learnt_v = self._learnt_v - inside_v * overdue
            self._beyond_v = self._beyond_v * ~overdue
        self._positions, self._set_v = positions, set_v
        self.offset_v = sensed_v + self._learnt_v


class History:
    """`sun` outlives a change of configuration, as the weather does."""

    def __init__(self, station: Station, sun: Extremes) -> None:
        poll_s, self._station, self.sun = station.site.control.poll_s, station, sun
        self.load = Extremes(poll_s, SWING_MEMORY_S)  # as a share of the peak
        self.risked = Extremes(poll_s)  # how far above the band no daemon might go, and below
        self.surprise_pu = self._seen_pu = self._rise_pu = np.zeros(len(station.feeder.nodes))
        self.unseen_kw = np.zeros(len(station.feeder.inverters))  # to be added to `sun`
        self._offset_pu = np.full(len(station.feeder.inverters), np.nan)
        self.controls = Offsets(station)
        self._noted_s = -inf

    @property
    def meter_offset_pu(self) -> Floats:
        """What each inverter reads beyond the corrected estimate."""
        return np.where(np.isnan(self._offset_pu), 0, self._offset_pu)

    def note(self, state: FeederState, authority: Authority, sun_kw: Floats, now_s: float) -> None:
        station = self._station
        after_s, self._noted_s = now_s - self._noted_s, now_s
        # The estimate cannot tell an unseen inverter's swings from the load's: both count as load.
        peak_kw = max(station.network.load_kva.real.sum(), 1e-9)
        seen_again_kw = self.unseen_kw * ~state.unseen
        self.sun.shift(seen_again_kw)
        self.load.shift(seen_again_kw.sum() / peak_kw)
        self.sun.note(np.where(state.unseen, self.sun.now, sun_kw), now_s)
        self.unseen_kw = sun_kw - self.sun.now
        load_kw = state.point.power_kva.real @ station.feeder.legs.is_load - self.unseen_kw.sum()
        self.load.note(load_kw / peak_kw, now_s)

        self.controls.note(state, authority, now_s)
        seen_pu = state.both_pu
        read_pu = authority.readings.own_pu - feedback_of(station).at_inverters(seen_pu[1])
        self._offset_pu = average(self._offset_pu, read_pu, after_s / LEVEL_S)
        self.surprise_pu = self.surprise_pu * exp(-after_s / RAMP_MEMORY_S)
        polls = max(after_s / station.site.control.poll_s, 1)
        self._rise_pu, self._seen_pu = (seen_pu - self._seen_pu) / polls, seen_pu

    def note_surprise(self, foreseen_pu: Floats, sensitivity: Sensitivity) -> None:
        """How far beyond all of `foreseen_pu` each node has gone within one poll.

        Polls miss the peaks, so it is at least what the sun's ramp does before any vars answer.
        """
        station, seen_pu = self._station, self._seen_pu
        beyond_pu = seen_pu - seen_pu.clip(foreseen_pu.min(axis=0), foreseen_pu.max(axis=0))
        sudden_pu = np.minimum(np.abs(beyond_pu), np.abs(self._rise_pu)).max(axis=0)
        by_kw = sensitivity.voltage[station.groups.count : 2 * station.groups.count]
        ramp_pu = np.abs(station.groups.total(self.sun.rise) @ by_kw)
        surprise_pu = np.maximum(sudden_pu, ramp_pu * LAG_S / station.site.control.poll_s)
        self.surprise_pu = surprise_pu.clip(self.surprise_pu, MOST_SURPRISE_PU)
