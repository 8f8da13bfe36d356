"""Options and choices that several modules of commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Supply(StrEnum):
    """The supplies that `sitegate init` writes a site file for."""

    WYE_400 = "400v"
    SINGLE_PHASE = "230v-single-phase"
    DELTA = "230v-delta"
    WYE_208 = "208v"
    SPLIT_PHASE = "240v-split-phase"


Json = Annotated[bool, typer.Option("--json", help="Print JSON for programs.")]
ReportFile = Annotated[
    Path | None,
    typer.Option(
        metavar="HTML",
        help="Write the report to this file. Default: named after the input, in this folder; none with --json.",
    ),
]
