"""Command-line options that the workbench's commands share."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw a figure in this png, svg or pdf file.")
]
_MOST_REPEATS = 12


def _finite(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    if any(each is not None and math.isnan(each) for each in values):
        raise typer.BadParameter("nan is not a number")
    if len(values) > _MOST_REPEATS:
        raise typer.BadParameter(f"give it at most {_MOST_REPEATS} times")
    return value


def bounded(low: float, high: float, metavar: str, text: str, panel: str | None = None) -> Any:
    """An option for a number. NaN would pass the bounds alone."""
    return typer.Option(
        min=low, max=high, metavar=metavar, help=text, callback=_finite, rich_help_panel=panel
    )
