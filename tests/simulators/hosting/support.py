"""A stiff 10 kV source at 1 pu, and 5 ohms of line to the bus "far".

A plant of P MW there raises it to V where V * (V - 1) = 0.05 * P: 1,050 kW takes it to 1.05 pu.
"""

from dataclasses import replace

from vvcd.service.binding import load_station
from vvcd.site import Site
from vvcd_sim.hosting.connection import Buses
from vvcd_sim.hosting.growth import MorePV, NewPlant
from vvcd_sim.hosting.limits import Limits
from vvcd_sim.hosting.proof import Question
from vvcd_sim.plant.plant import open_plant

FEEDER = """
New Circuit.stiff bus1=source basekv=10 pu=1 mvasc3=1e6 mvasc1=1e6
New LineCode.wire nphases=3 r1=5 x1=0.001 r0=5 x0=0.001 c1=0 c0=0
New Line.head bus1=source bus2=near linecode=wire length=0.0001
New Line.main bus1=near bus2=far linecode=wire length=1
New Load.lamp bus1=near kv=10 kw=1 kvar=0
{}
Set VoltageBases=[10 0.48 0.208]
CalcVoltageBases
"""
LIMITS = Limits(added_s=60, added_pu=0.0075, loading_pct=100, added_steps=50, lost_pct=1)
HEAD = {"name": "head", "element": "line.head", "profile": "eastron-sdm630", "port": 1}


def site_of(folder, text="", **tables):
    (path := folder / "it's a feeder.dss").write_text(FEEDER.format(text))
    return Site.model_validate(
        {"format": 1, "name": "test", "feeder": str(path), "meter": [HEAD], **tables}
    )


def question_of(site, day, bus="far", kva_ratio=1.1, most_kw=100_000, **limits):
    """With the site's station."""
    station, path = load_station(site), site.resolve(site.feeder)
    dss = open_plant(path, site, [])
    if bus:
        growth = NewPlant.at(Buses(station.feeder).connect(bus), kva_ratio, site, dss)
    else:
        growth = MorePV.of(dss, path)
    return Question(site, day, growth, replace(LIMITS, **limits), most_kw, 0.05), station
