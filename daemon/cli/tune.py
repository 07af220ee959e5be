"""`slurryd tune`."""

from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.fit import Decimal, Encoding, Sheet
from slurryd.daemon.cli.options import AsJson, SettingsFile
from slurryd.daemon.cli.replay import ColumnMap, Columns, Hold, Order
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
    column: Columns = None,
    column_map: ColumnMap = None,
    hold: Hold = None,
    date_order: Order = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit gain, lag and dead time to a recorded bump test, and print the settings to paste."""
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.tools.replay.history import Choices, History
    from slurryd.daemon.tools.workbench.bump_test import tune_from

    settings = load_settings(file)
    choices = Choices(
        Dialect(decimal, encoding, sheet),
        column or (),
        date_order,
        column_map,
        hold,
        references=True,
    )
    tune_from(settings, History(history, settings, choices)).show(as_json, plot)
