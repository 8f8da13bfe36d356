"""How a sender is told what is wrong, on any transport."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from gateway.base.validation import causes

_MOST_WORDED = 15_000  # every key of the longest forecast; wording more would hold up the control step
_Body = TypeVar("_Body", bound=BaseModel)


class Refusal(Exception):
    """Nothing has changed."""

    def __init__(self, cause: str, status: int = 400) -> None:
        super().__init__(cause)
        self.status = status


def read(model: type[_Body], fields: object) -> _Body:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        count = error.error_count()
        raise Refusal(causes(error, model) if count <= _MOST_WORDED else f"the body has {count} mistakes") from None
