"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer


def _finite(seconds: float | None) -> float | None:
    if seconds is not None and not math.isfinite(seconds):
        raise typer.BadParameter("must be a number of seconds")
    return seconds


Seconds = Annotated[
    float | None,
    typer.Option("--for", metavar="SECONDS", min=0, callback=_finite, help="Stop after this long."),
]
StateDir = Annotated[
    Path | None,
    typer.Option(
        envvar="STATE_DIRECTORY",
        metavar="DIR",
        help="Where estimates, counters and the operator's orders are kept.",
    ),
]
SettingsFile = Annotated[Path, typer.Argument(metavar="FILE", help="The settings file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
