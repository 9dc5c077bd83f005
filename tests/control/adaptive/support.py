from pathlib import Path

from tests.control.support import day_of

FEEDERS = Path(__file__).with_name("feeders")
FARM, LONG_FARM = FEEDERS / "solar-farm.dss", FEEDERS / "solar-farm-long.dss"


def cloud_edges(first_s, load, edge_s=12, spell_s=90, count=4):
    """A dull sky, from which full sun breaks and vanishes again."""
    rows = [(0, load, 0.3)]
    for n in range(count):
        at_s, (before, after) = first_s + n * spell_s, ((0.3, 1), (1, 0.3))[n % 2]
        rows += [(at_s, load, before), (at_s + edge_s, load, after)]
    return day_of(*rows)


async def states(bench, seconds):
    """The plant's state after each step."""
    seen, end_s = [], bench.time_s + seconds
    while bench.time_s < end_s:
        await bench.step()
        seen.append(bench.plant.state)
    return seen
