"""How far inside the band each node must stay, so that the next poll still finds it there."""

from collections.abc import Collection

import numpy as np

from vvcd.control.adaptive.optimiser import Optimiser
from vvcd.control.adaptive.recent import Recent
from vvcd.control.adaptive.situation import Situation, Sun
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.cascade import regions
from vvcd.control.curves import NARROWEST_SHOULDER_PU, feedback_of
from vvcd.control.plan import Authority
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.grid.sensitivity import Sensitivity
from vvcd.values import Loop

SIGMAS = 1.5  # of the estimate's uncertainty
RAMPS = 1.3  # times the largest recent change from one poll to the next
# Before any ramp is seen: the share of present output, and of peak load, that may change in 10 s.
FIRST_CLOUD, LOAD_STEP = 0.03, 0.01
CLEARING, SHADE = 5, 0.25  # times the present output: what clouds may yet give, and leave
LOAD_DRIFT = 0.02  # of the peak load: curves are rationed, so a margin must outlast this much
CURVE_LAG = 0.35  # of a ramp's 10 s: what gets past the steepest curve before it has answered
WEAK_PU = 0.05  # vars that move no node this far cannot afford a full margin anywhere
WIDEST = 0.3  # of the band, so that some of it is always left


class Margins:
    def __init__(self, station: Station, optimiser: Optimiser, recent: Recent) -> None:
        self._station, self._optimiser, self._recent = station, optimiser, recent
        network, peak_kw = station.network, station.network.peak_kw
        self._control, self._groups = station.site.control, station.groups
        self._peak_kw = peak_kw.sum() or 1
        self._tapped = regions(network)[~network.is_capacitor].any(axis=0)
        self._ratings_kva = station.groups.total(network.rating_kva)
        self._widest_pu = WIDEST * (station.band.high_pu - station.band.low_pu).clip(max=1)
        self._last: tuple[FeederState, tuple[Floats, Floats], float] | None = None

    def assess(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Situation:
        """Learn from this poll, and give each node's margin and each inverter's range."""
        self._learn(state, authority, self._optimiser.sensitivity(state, authority), now_s)
        most_kw = np.minimum(self._station.network.peak_kw, authority.ratings.rating_kva)
        recent = self._recent.sun
        possible = Sun(
            np.minimum(recent.dull_kw, SHADE * state.kw),
            np.maximum(recent.bright_kw, np.minimum(CLEARING * state.kw, most_kw)),
        )
        band, margin_pu = self._station.band, self.margin_pu(state, authority)
        return Situation(band, state, authority, margin_pu, recent, possible, due, now_s)

    def _learn(
        self, state: FeederState, authority: Authority, sensitivity: Sensitivity, now_s: float
    ) -> None:
        lowest, highest = var_limits_kvar(authority.ratings, state.kw)
        limits = lowest * authority.steered, highest * authority.steered
        last, last_limits, then_s = self._last or (state, limits, now_s)
        self._last = state, limits, now_s
        self._recent.note_sun(state.kw, now_s - then_s)
        # A poll in which a tap moved or a sensor came or went says little about the weather.
        same_taps = state.point.positions.tobytes() == last.point.positions.tobytes()
        if same_taps and state.used.tobytes() == last.used.tobytes():
            # Vars that rising watts squeezed out of an inverter are the weather's doing.
            asked = np.where(np.isnan(authority.setpoint_kvar), 0, authority.setpoint_kvar)
            squeezed = asked.clip(*last_limits) - asked.clip(*limits)
            own_pu = self._groups.total(state.kvar - last.kvar + squeezed) @ sensitivity.voltage
            polls = max((now_s - then_s) / self._control.poll_s, 1)
            self._recent.note_ramp(np.abs(state.v_pu - last.v_pu - own_pu) / polls)

    def margin_pu(self, state: FeederState, authority: Authority, polls: int = 1) -> Floats:
        """Enough for the recent ramps to go on for this many polls."""
        control, sensitivity = self._control, self._optimiser.sensitivity(state, authority)
        sun = self._recent.sun.bright_kw.sum() / self._peak_kw
        unforeseen = FIRST_CLOUD * sun * sensitivity.sun_pu + LOAD_STEP * sensitivity.load_pu
        change = np.maximum(
            polls * RAMPS * self._recent.ramp_pu, unforeseen * (control.poll_s / 10)
        )
        if authority.takes_curves.any():
            change = np.maximum(change, LOAD_DRIFT * sensitivity.load_pu) * self._past_curves(
                state, authority
            )
        margin: Floats = control.margin_pu + SIGMAS * state.uncertainty_pu + change
        # Above every tap changer, a margin costs vars in proportion to how stiff the node is.
        leverage = np.abs(self._ratings_kva @ sensitivity.voltage)
        widest_pu = self._widest_pu * np.where(
            self._tapped, 1, leverage / max(leverage.max(), WEAK_PU)
        )
        held: Floats = np.maximum(np.minimum(margin, widest_pu), BAND_TOLERANCE_PU / 2)
        return held

    def _past_curves(self, state: FeederState, authority: Authority) -> Floats:
        """The share of a ramp that each node sees, once the shoulders have done what they can."""
        feedback, (lowest, highest) = (
            feedback_of(self._station),
            var_limits_kvar(authority.ratings, state.kw, authority.vars_first),
        )
        band = self._station.band
        slopes = [
            np.minimum(spare_kvar.clip(0) / NARROWEST_SHOULDER_PU, feedback.steepest_kvar_per_pu)
            for spare_kvar in (state.kvar - lowest, highest - state.kvar)
        ]
        up, down = (
            self._groups.total(s * authority.takes_curves) @ feedback.on_nodes for s in slopes
        )
        gain = np.where(band.high_pu - state.v_pu < state.v_pu - band.low_pu, up, down)
        return np.asarray(np.maximum(1 / (1 + gain.clip(0)), CURVE_LAG))
