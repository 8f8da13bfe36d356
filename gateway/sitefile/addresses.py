"""The site file's keys for reaching a device over Modbus or MQTT."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from optimizer.spec import Spec, SpecError
from protocols.modbus.link import ModbusLine
from protocols.mqtt.profile import Term, Topic, Value
from protocols.profiles import Terms


def _host(text: str) -> str:
    if not 0 < len(text) <= 253 or not all(c.isascii() and (c.isalnum() or c in ".-_:%") for c in text):
        raise ValueError("must be a host name or an IP address, with no scheme")
    if text.count(":") == 1:
        raise ValueError("give the port under its own key, port")
    if any(not 0 < len(label) <= 63 for label in text.rstrip(".").split(".")):
        raise ValueError("is not a valid host name or IP address")
    return text


Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65535)]


class Tls(Spec):
    """A TLS certificate and its private key, as PEM files."""

    certificate: Path
    key: Path


class ModbusAddress(Spec):
    """How to reach a device over Modbus: a `host` or a `serial` port, and the profile of its registers."""

    profile: str = "sunspec"  # a shipped one, or a .yaml file
    host: Host | None = None
    port: Port = 502
    rtu_over_tcp: bool = False
    serial: str | None = Field(default=None, pattern=r"^/[^\x00]+$")
    baudrate: int = Field(default=9600, ge=300, le=1_000_000)
    parity: Literal["N", "E", "O"] = "N"
    stopbits: int = Field(default=1, ge=1, le=2)
    pause_seconds: float = Field(default=0, ge=0, le=2)  # between requests
    unit: int | None = Field(default=None, ge=0, le=255)  # unset: the profile's
    poll_seconds: float = Field(default=1, ge=0.1, le=300)
    invert: bool = False

    @model_validator(mode="after")
    def _one_line(self) -> Self:
        if (self.host is None) == (self.serial is None):
            raise SpecError((), "needs either host or serial")
        return self

    @property
    def line(self) -> ModbusLine:
        return ModbusLine(*(getattr(self, key) for key in ModbusLine._fields))


class MqttAddress(Spec):
    """How to reach a device over MQTT: its topic, and the profile of its messages."""

    profile: str = "json"
    topic: Topic
    channel: int = Field(default=0, ge=0, le=31)
    values: dict[Value, Terms[Term]] = Field(default_factory=dict)  # add to or replace the profile's
    invert: bool = False
