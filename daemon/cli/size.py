"""`slurryd size`."""

from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.tools.workbench.options import Plot


def size(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The sizing case, in YAML.")],
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Size the pipe, head and motor for a settling slurry."""
    from slurryd.daemon.tools.workbench.size_report import size_pump

    report = size_pump(file)
    report.show(as_json, plot)
    if not report.data["feasible"]:
        raise typer.Exit(1)
