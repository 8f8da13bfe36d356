"""Passwords and tokens, which the site file holds directly or refers to."""

import os
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from optimizer.spec import Spec
from protocols.errors import InputError
from protocols.files.text import read_text


class Secret(Spec):
    """A password or token: the text itself, `{env: NAME}` for an environment variable, or `{file: PATH}`."""

    text: str | None = Field(default=None, repr=False)
    env: str | None = None
    file: Path | None = None

    @model_validator(mode="before")
    @classmethod
    def _plain(cls, written: Any) -> Any:
        return written if isinstance(written, dict) else {"text": written}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise ValueError("write the password itself, or {env: NAME}, or {file: PATH}")
        return self

    def reveal(self, folder: Path) -> str:
        """Read the value, with a relative path starting from `folder`. Raises ValueError if it is missing or empty."""
        if self.file:
            try:
                secret = read_text(folder / self.file, max_megabytes=1).strip("\n")
            except InputError as error:
                raise ValueError(str(error)) from None
        else:
            secret = os.environ.get(self.env, "") if self.env else self.text or ""
        if not secret:
            raise ValueError(f"the environment variable {self.env} is not set" if self.env else "is empty")
        return secret
