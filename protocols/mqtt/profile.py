"""The format of an MQTT device profile. Topics, paths and payloads may use $topic and the other variables."""

from string import Template
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from protocols.profiles import ProfilePart, Terms
from protocols.readings import Quantity

ADDRESS_VARIABLES = ("topic", "channel", "relay")
_COMMAND_VARIABLES = ("seconds", "milliseconds", "setpoint_c", "own_setpoint_c", "limit_kw")
Value = Quantity | Literal["on", "online", "tripped", "setpoint_c"]
CommandName = Literal["on", "off", "setpoint", "limit", "setpoint_and_limit", "poll"]


def _topic(text: str) -> str:
    if not 0 < len(text) <= 256 or not text.isprintable() or set(text) & set("+#"):
        raise ValueError("a topic has 1 to 256 printable characters, and no '+' or '#'")
    return text


def _using(*variables: str) -> AfterValidator:
    """Return a validator that allows only these $variables in a template."""

    def check(text: str) -> str:
        template = Template(text)
        if not template.is_valid() or not set(template.get_identifiers()) <= set(variables):
            raise ValueError(f"may use only {', '.join(f'${name}' for name in variables)}")
        return text

    return AfterValidator(check)


Topic = Annotated[str, AfterValidator(_topic)]
_Topic = Annotated[Topic, _using(*ADDRESS_VARIABLES)]
_Path = Annotated[str, _using(*ADDRESS_VARIABLES)]


class Message(ProfilePart):
    """A topic on which the device publishes JSON."""

    topic: _Topic
    root: _Path = ""  # where in its JSON the paths start


class Term(ProfilePart):
    """Where to find a value, or one term of a sum, and the factor that converts it to the unit of its quantity."""

    topic: _Topic | None = None  # unset: any of the profile's messages
    path: _Path = ""  # keys and list positions between dots, with | between alternatives; empty for a bare value
    scale: float = 1
    zero_is_unknown: bool = False


class MqttCommand(ProfilePart):
    """The topic and payload to publish for a command."""

    topic: _Topic
    payload: Annotated[str, _using(*ADDRESS_VARIABLES, *_COMMAND_VARIABLES)]


class MqttProfile(ProfilePart):
    """An MQTT device model: the messages that it publishes, the values in them, and the commands that it takes."""

    messages: tuple[Message, ...] = Field(default_factory=lambda: (Message(topic="$topic"),), max_length=32)
    values: dict[Value, Terms[Term]]
    commands: dict[CommandName, MqttCommand] = Field(default_factory=dict)
    expires: bool = False  # the device goes back to its own control after $seconds
    hourly_counters: bool = False  # energy counters arrive just after the hour that they belong to
