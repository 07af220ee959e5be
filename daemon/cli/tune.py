"""`slurryd tune`."""

from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.fit import Decimal, Encoding, Sheet
from slurryd.daemon.cli.output import AsJson, SettingsFile
from slurryd.daemon.cli.replay import DateOrder
from slurryd.daemon.files.table import Dialect
from slurryd.daemon.tools.workbench.options import Plot


def tune(
    file: SettingsFile,
    history: Annotated[
        Path,
        typer.Argument(metavar="HISTORY", help="A bump test, in any file that replay reads."),
    ],
    plot: Plot = None,
    as_json: AsJson = False,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="HEADING=SIGNAL", help="What a column holds. Repeatable."),
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(help="How to read a date such as 03/04/2024.")
    ] = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit gain, lag and dead time to a recorded bump test, and print the settings to paste."""
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.tools.replay.history import Choices, History
    from slurryd.daemon.tools.workbench.bump_test import tune_from

    settings = load_settings(file)
    choices = Choices(Dialect(decimal, encoding, sheet), column or (), date_order)
    tune_from(settings, History(history, settings, choices)).show(as_json, plot)
