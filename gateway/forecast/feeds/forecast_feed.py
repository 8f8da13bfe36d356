"""Receives external forecasts over MQTT."""

from functools import partial
from typing import Annotated, Any

from pydantic import AwareDatetime, Field, TypeAdapter, ValidationError

from gateway.base.series import Series
from gateway.base.validation import causes, dotted
from gateway.forecast.forecaster import Forecaster
from gateway.runtime.context import Context
from gateway.runtime.stored import restored
from gateway.runtime.topic_names import level, prefix
from gateway.sitefile.quantities import Quantity, quantities
from optimizer.spec import Number, Spec
from protocols.errors import DeviceError
from protocols.mqtt.link import MqttLink
from protocols.mqtt.payloads import read_object


class _Message(Spec):
    """The payload of a forecast topic. It is also stored in the ledger, as JSON."""

    start: AwareDatetime
    step_minutes: int = Field(default=15, ge=1, le=1440)
    power_kw: Annotated[list[Number], Field(min_length=1, max_length=5000)]


class ForecastFeed:
    """Subscribes to each quantity's forecast topic, and passes what arrives to the forecaster.

    An external forecast overrides the learned one for the time that it covers, and survives a restart.
    """

    def __init__(self, context: Context, link: MqttLink, forecaster: Forecaster) -> None:
        self._context, self._forecaster = context, forecaster
        self._applied: dict[str, Any] = {}
        for quantity in quantities(context.site):
            topic = "/".join([prefix(context.site), *map(level, quantity.column.split("/"))])
            # A retained message is safe to use, because a forecast carries its own times.
            link.subscribe(topic, partial(self._on_message, quantity), retained=True)
            if stored := restored(context.store, quantity.column, TypeAdapter(_Message)):
                self._apply(quantity, stored)

    def _on_message(self, quantity: Quantity, payload: bytes) -> None:
        """Validate, apply and store a forecast, and ask for a new plan. An empty payload withdraws the forecast."""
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
        if message != self._applied.get(column):
            self._apply(quantity, message)
            context.store.remember(column, message and message.model_dump(mode="json"))
            context.plan_soon("there is a new forecast")

    def _apply(self, quantity: Quantity, message: _Message | None) -> None:
        self._applied[quantity.column], forecast = message, None
        if message:
            start_s, step_s, values = message.start.timestamp(), 60 * message.step_minutes, message.power_kw
            forecast = Series(self._context.site.zone, start_s, step_s, len(values), {quantity.column: values})
        self._forecaster.override(quantity.column, forecast)
