"""A simulated grid operator, which asks for flexibility once a day."""

import json
from datetime import datetime, timedelta

from protocols.mqtt.link import MqttLink

ASKS_AT_HOUR = 10
_TOPIC = "sitegate/demo/flexibility/grid"


class GridOperator:
    """Sends a flexibility request over MQTT, and sums the gateway's delivery reports."""

    def __init__(self, link: MqttLink) -> None:
        self._link = link
        self.totals_kwh = dict.fromkeys(("requested_kwh", "available_kwh", "delivered_kwh"), 0.0)
        link.subscribe(f"{_TOPIC}/delivery", self._count)

    def _count(self, payload: bytes) -> None:
        report = json.loads(payload)
        self.totals_kwh = {key: round(kwh + (report[key] or 0), 3) for key, kwh in self.totals_kwh.items()}

    async def ask(self, now: datetime) -> None:
        """Request 10 kW less for an hour that starts in three hours, when the site would like to charge."""
        start, end = (now + timedelta(hours=hours) for hours in (3, 4))
        block = {"start": start.isoformat(), "end": end.isoformat(), "up_kw": 10}
        await self._link.send(f"{_TOPIC}/request", json.dumps({"id": f"congestion-{now:%m-%d}", "blocks": [block]}))
