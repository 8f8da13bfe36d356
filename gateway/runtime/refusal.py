"""Refuses a message with a cause and a status, in the same way on HTTP and on MQTT."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from gateway.base.validation import causes

# Enough for every key of the longest capacity forecast; describing more errors would delay the control step.
_MAX_DESCRIBED_ERRORS = 15_000
_Body = TypeVar("_Body", bound=BaseModel)


class Refusal(Exception):
    """A message was refused, and nothing has changed. `status` is the HTTP status code for its sender."""

    def __init__(self, cause: str, status: int = 400) -> None:
        super().__init__(cause)
        self.status = status


def read(model: type[_Body], fields: object) -> _Body:
    """Validate a message's fields against a model. Raise a Refusal that names what is wrong."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        count = error.error_count()
        raise Refusal(
            causes(error, model) if count <= _MAX_DESCRIBED_ERRORS else f"the body has {count} mistakes"
        ) from None
