"""The whole loop, with Mosquitto and a charge point that shares no code with us."""

import asyncio
from contextlib import suppress

from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from protocols.ocpp.times import timestamp
from tests.support.rig import ASSUMED, PASSWORD, chargers, until


class StockChargePoint(ChargePoint):
    """The library checks every frame, in both directions, against the 1.6 schemas."""

    limit_a = None

    @on("SetChargingProfile")
    def set_profile(self, connector_id, cs_charging_profiles):
        if cs_charging_profiles["charging_profile_purpose"] == "TxProfile":
            self.limit_a = cs_charging_profiles["charging_schedule"]["charging_schedule_period"][0]["limit"]
        return call_result.SetChargingProfile("Accepted")

    @on("GetConfiguration")
    def configuration(self, **_):
        return call_result.GetConfiguration([])

    async def listen(self):
        with suppress(ConnectionClosed):
            await self.start()


async def test_a_price_change_moves_the_car_the_battery_and_the_heater(rig, mosquitto):
    def prices(now, later):
        rig.write_series(price=lambda h: now if h < 1 else later, tank=lambda h: 2 * (h < 1))

    prices(now=0.5, later=0.1)
    await rig.serve_inverters()
    await rig.start(
        mqtt={"port": mosquitto.port},
        series="series.csv",
        tariff={"buy": "price", "sell": "price"},
        chargers=chargers(1),
        cars=ASSUMED,
        batteries=[{"id": "battery", "capacity_kwh": 40, "charge_kw": 15, "discharge_kw": 15, "modbus": rig.modbus(1)}],
        water_heaters=[{"id": "tank", "max_kw": 2, "baseline_kw": "tank", "mqtt": {"topic": "test/tank"}}],
    )
    url = f"ws://CP1:{PASSWORD}@127.0.0.1:{rig.ocpp_port}/ocpp/CP1"
    async with connect(url, subprotocols=["ocpp1.6"], proxy=None) as socket:
        charger = StockChargePoint("CP1", socket)
        listening = asyncio.create_task(charger.listen())
        assert (await charger.call(call.BootNotification("Stock", "Example"), suppress=False)).status == "Accepted"
        await charger.call(call.Heartbeat(), suppress=False)
        assert (await charger.call(call.Authorize("TAG"), suppress=False)).id_tag_info["status"] == "Accepted"
        await charger.call(call.StatusNotification(1, "NoError", "Preparing"), suppress=False)
        started = await charger.call(call.StartTransaction(1, "TAG", 1000, timestamp(rig.clock.now())), suppress=False)

        await rig.run(5)
        await until(lambda: rig.last("test/tank/set") == {"on": False, "for_seconds": 300})
        assert (charger.limit_a, round(rig.battery.power_kw)) == (0, -15)

        prices(now=0.1, later=0.5)
        await rig.run(5)
        await until(lambda: rig.last("test/tank/set") == {"on": True})
        assert (charger.limit_a, round(rig.battery.power_kw)) == (16, 15)
        # 11.04 kW for the car, 15 for the battery and 2 for the heater.
        assert (await rig.retained("sitegate/test/capacity/optimal"))["blocks"][0]["capacity_kw"] == 28.04

        stop = call.StopTransaction(1030, timestamp(rig.clock.now()), started.transaction_id)
        await charger.call(stop, suppress=False)
    await listening
    assert rig.energy("CP1") == {"10:00": 0.03}
