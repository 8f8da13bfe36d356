"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print JSON for programs.")]
ReportFile = Annotated[
    Path | None,
    typer.Option(
        metavar="HTML",
        help="Write the report to this file. Default: named after the input, in this folder; none with --json.",
    ),
]
