"""The site file's keys for grid operators and buyers of flexibility."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from gateway.sitefile.addresses import Host, Port, Tls
from gateway.sitefile.secrets import Secret
from optimizer.spec import Name, Spec, SpecError
from protocols.oscp.client import URL_PATTERN

Role = Literal["grid_operator", "balance_party"]
OSCP_SENDER = "oscp"  # the name of the OSCP grid operator among the buyers


class Oscp(Spec):
    """The OSCP 2.0 connection to a grid operator, which sends capacity limits for the site."""

    group_id: Name | None = None  # unset: the site's name
    token: Secret | None = None
    registration_token: Secret | None = None
    operator_url: str | None = Field(default=None, pattern=URL_PATTERN)
    operator_token: Secret | None = None
    register_with_operator: bool = False
    own_url: str | None = Field(default=None, pattern=URL_PATTERN)
    heartbeat_seconds: int = Field(default=60, ge=0, le=86400)
    host: Host | None = None
    port: Port | None = None
    tls: Tls | None = None
    ca_file: Path | None = None
    mqtt: bool = False
    advise_only: bool = False

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not (self.token or self.registration_token or self.register_with_operator or self.mqtt):
            raise SpecError((), "needs token, registration_token, register_with_operator or mqtt")
        if (self.operator_url is None) != (self.operator_token is None):
            raise SpecError((), "operator_url and operator_token go together")
        if self.register_with_operator and not self.operator_url:
            raise SpecError(("register_with_operator",), "needs operator_url and operator_token")
        if (self.registration_token or self.register_with_operator) and not self.own_url:
            raise SpecError((), "registering needs own_url: the address at which the operator reaches this gateway")
        if (self.host or self.tls) and self.port is None:
            raise SpecError(("host" if self.host else "tls",), "needs a port of its own")
        return self

    @property
    def path(self) -> str:
        """The base path of the gateway's endpoints, as Capacity Optimizer (co) or Flexibility Provider (fp)."""
        return f"/oscp/{'co' if self.advise_only else 'fp'}/2.0"


class Buyer(Spec):
    """A grid operator or balance responsible party that may request flexibility, over HTTP or MQTT."""

    name: Name
    role: Role
    token: Secret | None = None
    mqtt: bool = False

    @model_validator(mode="after")
    def _can_reach_us(self) -> Self:
        if not (self.token or self.mqtt):
            raise SpecError((), "needs a token for HTTP, or `mqtt: true`")
        if self.name == OSCP_SENDER:
            raise SpecError(("name",), "is taken by the OSCP operator")
        return self
