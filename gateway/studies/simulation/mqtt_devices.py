"""A simulated main meter and water heater on a real broker."""

import json
import math

from gateway.base.clock import Clock
from gateway.studies.simulation.physics import Counters, ExpiringValue, Tank
from protocols.mqtt.link import MqttLink


class MqttDevices:
    """Publishes the readings of the main meter and the water heater, and applies the heater's relay commands."""

    def __init__(self, link: MqttLink, tank: Tank, clock: Clock, meter_topic: str, tank_topic: str) -> None:
        self._link, self._tank, self._clock = link, tank, clock
        self._meter_topic, self._tank_topic = meter_topic, tank_topic
        self.messages = 0
        link.subscribe(f"{tank_topic}/set", self._switch)

    def _switch(self, payload: bytes) -> None:
        self.messages += 1
        command = json.loads(payload)
        self._tank.off = ExpiringValue(not command["on"], self._clock.now() + command.get("for_seconds", math.inf))

    async def report(self, power_kw: float, currents_a: list[float], meter: Counters) -> None:
        tank = self._tank
        on = not tank.off.at(self._clock.now())
        await self._send(self._tank_topic, on=on, power_kw=tank.power_kw, import_kwh=round(tank.counters.import_kwh, 3))
        counters = {key: round(kwh, 3) for key, kwh in vars(meter).items()}
        # Like most real meters, it gives current without a sign.
        await self._send(
            self._meter_topic, power_kw=round(power_kw, 3), current_a=[round(abs(a), 2) for a in currents_a], **counters
        )

    async def _send(self, topic: str, **fields: object) -> None:
        self.messages += 1
        await self._link.send(topic, json.dumps(fields))
