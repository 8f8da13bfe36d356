"""Forecasts that arrive over MQTT. They override ours for as far as they reach, and outlive a restart."""

from functools import partial
from typing import Annotated, Any

from pydantic import AwareDatetime, Field, ValidationError

from gateway.base.series import Series
from gateway.base.validation import causes, dotted
from gateway.forecast.forecaster import Forecaster
from gateway.runtime.context import Context
from gateway.runtime.topic_names import level, prefix
from gateway.sitefile.quantities import Quantity, quantities
from optimizer.spec import Number, Spec
from protocols.errors import DeviceError
from protocols.mqtt.link import MqttLink
from protocols.mqtt.payloads import read_object


class _Message(Spec):
    start: AwareDatetime
    step_minutes: int = Field(default=15, ge=1, le=1440)
    power_kw: Annotated[list[Number], Field(min_length=1, max_length=5000)]


class ForecastFeed:
    def __init__(self, context: Context, link: MqttLink, forecaster: Forecaster) -> None:
        self._context, self._forecaster = context, forecaster
        self._taken: dict[str, Any] = {}
        for quantity in quantities(context.site):
            topic = "/".join([prefix(context.site), *map(level, quantity.column.split("/"))])
            link.subscribe(topic, partial(self._take, quantity), retained=True)  # it carries its own times
            if stored := context.store.recall(quantity.column):
                self._apply(quantity, _Message.model_validate(stored))

    def _take(self, quantity: Quantity, payload: bytes) -> None:
        context, column = self._context, quantity.column
        try:
            message = _Message.model_validate(read_object(payload)) if payload else None
            if message and quantity.signal.stated:
                raise DeviceError(f"the site file sets {dotted(quantity.keys)}, which comes first")
            if message and quantity.kind != "load" and min(message.power_kw) < 0:
                raise DeviceError("power_kw: output and demand are both written as positive")
        except (DeviceError, ValidationError) as error:
            cause = causes(error, _Message)
            context.event_log.fault("mqtt", column, f"ignored a message on {column}: {cause}")
            return
        if message != self._taken.get(column):
            self._apply(quantity, message)
            context.store.remember(column, message and message.model_dump(mode="json"))
            context.plan_soon("there is a new forecast")

    def _apply(self, quantity: Quantity, message: _Message | None) -> None:
        self._taken[quantity.column], given = message, None
        if message:
            start_s, step_s, values = message.start.timestamp(), 60 * message.step_minutes, message.power_kw
            given = Series(self._context.site.zone, start_s, step_s, len(values), {quantity.column: values})
        self._forecaster.override(quantity.column, given)
