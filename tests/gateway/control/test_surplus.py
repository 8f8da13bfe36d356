"""Cars follow the real PV surplus, in the running daemon with the real solver."""

import pytest

from tests.support.rig import GRID_METER, chargers

SUNNY_KW, CLOUDY_KW = 9, 2  # of which the building takes 2.07 kW


async def sunny_site(
    rig, *, session=None, stale_s=15, sun=lambda h: SUNNY_KW * (h < 5), price=lambda h: 0.3, **sections
):
    """A car needs what five hours of surplus give, and stays for twelve."""
    await rig.serve_inverters()
    rig.write_series(sun=sun, price=price)
    rig.building_a, rig.solar.available_kw = [3, 3, 3], sun(0)
    pv = {"id": "roof", "forecast_kw": "sun", "rated_kw": 30, "curtail_price": 0, "modbus": rig.modbus(2)}
    meter = GRID_METER | {"stale_seconds": stale_s}
    keys = {"site": {"load_kw": 2.07}, "tariff": {"buy": "price", "sell": 0.05}, "planning": {"improve_seconds": 0}}
    await rig.start(series="series.csv", meters=[meter], pv=[pv], chargers=chargers(1), **keys | sections)
    rig.meter = "on"
    await rig.plug_in("CP1")
    await rig.run(2)
    reply = await rig.command("session", {"charger": "CP1", "departure": "22:00", "energy_kwh": 34.6} | (session or {}))
    assert reply["ok"]
    await rig.run(20, step=4)


async def amps_under(rig, available_kw, seconds):
    """Return the car's current after each 10 s."""
    rig.solar.available_kw, amps = available_kw, []
    for _ in range(seconds // 10):
        await rig.run(10, step=10)
        amps += rig.amps()
    return amps


def grid_kw(rig):
    return 0.23 * sum(rig.grid_a())


async def test_a_car_follows_the_surplus_down_and_up(rig):
    await sunny_site(rig)
    assert rig.amps() == [10]
    assert (await amps_under(rig, 7, 40))[-1] == 7 and abs(grid_kw(rig)) < 0.5
    assert "follows the surplus" in rig.daemon.controller.commands.cars["CP1", 1][1]
    rising = await amps_under(rig, 12, 60)
    assert rising[:2] == [7] * 2 and rising[-1] in (14, 15) and abs(grid_kw(rig)) < 0.5


async def test_a_car_stops_only_under_a_lasting_cloud_and_then_rests(rig):
    await sunny_site(rig)
    await amps_under(rig, SUNNY_KW, 160)
    assert (await amps_under(rig, CLOUDY_KW, 100))[3:] == [6] * 7
    assert (await amps_under(rig, SUNNY_KW, 60))[-1] == 10
    assert (await amps_under(rig, CLOUDY_KW, 150))[-1] == 0
    back = await amps_under(rig, SUNNY_KW, 200)
    assert not any(back[:14]) and back[-1] == 10


async def test_a_surplus_just_below_the_minimum_keeps_a_car_running(rig):
    await sunny_site(rig)
    assert (await amps_under(rig, 5.7, 220))[3:] == [6] * 19


async def test_a_battery_does_not_feed_the_car_through_a_cloud(rig):
    battery = {"id": "b", "capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "modbus": rig.modbus(1)}
    rig.battery.capacity_kwh, rig.battery.soc = 10, 0.1
    await sunny_site(rig, batteries=[battery], session={"energy_kwh": 25})
    planned_a = rig.amps()[0]
    assert planned_a >= 6
    assert (await amps_under(rig, CLOUDY_KW, 220))[-1] == 0
    assert abs(rig.battery.power_kw) < 0.3 and abs(grid_kw(rig)) < 0.3
    assert (await amps_under(rig, SUNNY_KW, 220))[-1] == pytest.approx(planned_a, abs=1) and abs(grid_kw(rig)) < 0.7


@pytest.mark.parametrize(
    "keys",
    [
        {"session": {"departure": "10:45", "energy_kwh": 5.17}},
        {"session": {"departure": "15:00"}, "site": {"load_kw": 2.07, "import_limit_kw": 8.97}},
        {"price": lambda h: 0.3 if h < 0.25 else 0.4},
    ],
    ids=["it leaves soon", "catching up would need the sun", "the grid costs more later"],
)
async def test_a_car_that_cannot_wait_charges_through_a_cloud(rig, keys):
    await sunny_site(rig, **keys)
    assert min(await amps_under(rig, 6, 40)) == 10


async def test_a_stated_departure_is_met_although_the_sun_never_comes(rig):
    await sunny_site(rig, session={"departure": "12:00", "energy_kwh": 10}, stale_s=300)
    rig.solar.available_kw = 0
    await rig.run(300, step=60)
    assert rig.amps() == [0]
    await rig.run(6878, step=181)
    assert rig.points["CP1"].car.counters.import_kwh - 100 >= 9.99


@pytest.mark.parametrize(("sell", "amps"), [(0.05, 10), (0.2, 0)])
async def test_a_waiting_car_takes_an_unexpected_surplus_unless_selling_pays_more(rig, sell, amps):
    tariff = {"buy": "price", "sell": sell}
    await sunny_site(rig, sun=lambda h: 0, price=lambda h: 0.3 if h < 6 else 0.1, tariff=tariff)
    assert rig.amps() == [0]
    assert (await amps_under(rig, SUNNY_KW, 190))[-1] == amps


async def test_a_car_finds_a_surplus_that_the_export_limit_hides(rig):
    await sunny_site(rig, site={"load_kw": 2.07, "export_limit_kw": 0})
    assert (await amps_under(rig, 7, 40))[-1] == 7
    assert (await amps_under(rig, SUNNY_KW, 340))[-1] == 10 and abs(grid_kw(rig)) < 0.5


async def test_without_a_meter_the_plan_applies(rig):
    await sunny_site(rig)
    assert (await amps_under(rig, 7, 40))[-1] == 7
    rig.meter = "off"
    assert (await amps_under(rig, 7, 30))[-1] == 10
