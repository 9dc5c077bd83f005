"""The plant and its devices in scaled real time, behind Modbus/TCP servers."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from vvcd.service.host.logs import log
from vvcd.service.host.notify import Notifier
from vvcd.service.host.signals import stop_on_signals
from vvcd.site import Site

from ..days.day import clock_text
from ..devices.rack import Rack
from ..devices.server import serving
from ..plant.plant import STEP_S, Plant, State

SHORTEST_PAUSE_S = 0.05  # real: three steps between two polls at 60 times real time
FINEST_STEP_S = 1  # simulated: about how often real devices refresh their registers
LOG_EVERY_S = 900  # simulated


def step_for(speed: float) -> int:
    """The plant's step at this speed, in simulated seconds."""
    return round(min(max(SHORTEST_PAUSE_S * speed, FINEST_STEP_S), STEP_S))


class Simulator:
    def __init__(self, site: Site, plant: Plant, speed: float) -> None:
        self.plant, self._speed = plant, speed
        self.rack = Rack(site, plant.points, lambda: time.monotonic() * speed)

    async def run(self, stop: asyncio.Event, after_step: Callable[[State], None]) -> None:
        """Keep the plant at the clock's time. A slow plant takes longer steps, and never lags."""
        period_s = min(step_for(self._speed) / self._speed, FINEST_STEP_S)
        start_s, began_s = self.plant.state.time_s, time.monotonic()
        while not stop.is_set():
            now_s = time.monotonic()
            self.rack.tick()
            after_step(self.plant.step(start_s + (now_s - began_s) * self._speed))
            busy_s = time.monotonic() - now_s
            with suppress(TimeoutError):  # the servers get at least half of the time
                await asyncio.wait_for(stop.wait(), max(period_s - busy_s, busy_s))


async def serve_until_signal(site: Site, plant: Plant, speed: float) -> None:
    simulator, notifier, stop = Simulator(site, plant, speed), Notifier(), stop_on_signals()
    log_at_s = plant.state.time_s

    def after_step(state: State) -> None:
        nonlocal log_at_s
        notifier.alive()
        if state.time_s >= log_at_s:
            log_at_s += LOG_EVERY_S * (1 + (state.time_s - log_at_s) // LOG_EVERY_S)
            summary = (
                f"At {clock_text(state.time_s)[:5]} the feeder is at {state.v_min_pu:.3f} to "
                f"{state.v_max_pu:.3f} pu, {'out of' if state.out_of_band else 'in'} band."
            )
            notifier.status(summary)
            log.info(summary, load_kw=round(state.load_kw), pv_kw=round(state.pv_kw.sum()))

    async with serving(simulator.rack):
        ports = sorted({device.port for device in site.devices if not device.serial_port})
        log.info(f"Serving {len(site.devices)} devices.", site=site.name, ports=ports, speed=speed)
        notifier.ready()
        await simulator.run(stop, after_step)
        notifier.stopping()
    log.info("Stopped.")
