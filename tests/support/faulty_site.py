"""A site with one faulty charger, and no meter, which would hide its faults.

Unless a test says otherwise, 27 A of a 32 A fuse are free for two cars, and their fallback limits are 6 A.
"""

from functools import partial

import pytest

from tests.support.rig import chargers
from tests.support.station import TRANSACTION, Station

FUSE_A, BUILDING_A = 32, 5
SCHEDULES = pytest.mark.parametrize("composite", ["true", "none"])


async def site(rig, *, connectors=1, fuse_a=FUSE_A, keys=None, **faults):
    """Start a site whose first charger has the faults. The second has none, and is left out beside a double one."""
    first, second = chargers(2)
    entries = [first | {"connectors": connectors} | (keys or {}), second][: 3 - connectors]
    rig.building_a = [BUILDING_A] * 3
    await rig.start(site={"fuse_a": fuse_a, "reserve_a": BUILDING_A}, chargers=entries)
    station = await rig.connect("CP1", partial(Station, connectors=connectors, **faults))
    if connectors == 2:
        rig.points["CP1/2"] = station.outlets[1]
    else:
        await rig.connect("CP2", Station)
    return station


async def run(rig, seconds, step=2):
    """Let time pass, with chargers that reconnect. Return for how many seconds on end the fuse was overloaded."""
    longest_s = over_s = 0
    fuse_a = rig.daemon.settings.loaded.site.site.fuse_a
    for _ in range(seconds // step):
        for name in [name for name in rig.reporting if not rig.points[name].connected]:
            await rig.reconnect(name)
        over_s = over_s + step if (await rig.run(step, step))[0] > fuse_a else 0
        longest_s = max(longest_s, over_s)
    return longest_s


async def plug_in(rig):
    await rig.plug_in(*rig.points)


async def without_gateway_a(rig):
    """Stop the gateway, and return the limits of new cars at several times of the day after."""
    await rig.crash()
    for point in rig.points.values():
        point.car.plugged = True
        if isinstance(point, Station):
            point.held = [p for p in point.held if p["chargingProfilePurpose"] != TRANSACTION]
    later_s = [rig.clock.now() + 700 + 3600 * hours for hours in range(0, 24, 3)]
    return [max(map(point.car.limit_a, later_s)) for point in rig.points.values()]
