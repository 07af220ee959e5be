"""`slurryd curves`."""

from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson, SettingsFile
from slurryd.daemon.tools.workbench.options import Plot, bounded


def curves(
    file: SettingsFile,
    station: Annotated[str | None, typer.Option(metavar="NAME", help="Default: the first.")] = None,
    line: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the first that the plan runs.")
    ] = None,
    flow: Annotated[
        float | None, bounded(0.01, 1e5, "M3H", "The duty. Default: the plan's.")
    ] = None,
    speed: Annotated[
        list[float] | None, bounded(1, 20_000, "RPM", "A pump curve's speed. Repeatable.")
    ] = None,
    solids: Annotated[
        list[float] | None, bounded(0, 85, "CW", "A system curve's solids. Repeatable.")
    ] = None,
    d50_um: Annotated[
        float | None, bounded(0.01, 1e5, "UM", "For homogeneity, if the settings have none.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Show a line's pump and system curves, energy balance and cost."""
    from slurryd.daemon.tools.workbench.curves import Request, line_curves

    request = Request(station, line, flow, speed or (), solids or (), d50_um)
    line_curves(file, request).show(as_json, plot)
