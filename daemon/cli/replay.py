"""`slurryd replay`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.fit import Decimal, Encoding, Sheet
from slurryd.daemon.cli.options import AsJson, SettingsFile
from slurryd.daemon.files.table import Dialect
from slurryd.daemon.tools.printing import console, print_json
from slurryd.daemon.tools.workbench.options import bounded

_READING = "Reading the file"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="HEADING=SIGNAL",
        help="What a column or a tag holds: a signal, time or none. Repeatable.",
        rich_help_panel=_READING,
    ),
]
ColumnMap = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="A file with a HEADING=SIGNAL on each line.", rich_help_panel=_READING
    ),
]
Hold = Annotated[
    float | None,
    bounded(1, 1e8, "SECONDS", "Rows come on change: hold each value this long.", _READING),
]
Order = Annotated[
    DateOrder | None,
    typer.Option(help="How to read a date such as 03/04/2024.", rich_help_panel=_READING),
]


@contextmanager
def _progress_bar() -> Iterator[Callable[[str, float], None]]:
    from rich.progress import Progress

    terminal = console(stderr=True)
    with Progress(console=terminal, transient=True, disable=not terminal.is_terminal) as bar:
        task = bar.add_task("Opening", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)


def replay(
    file: SettingsFile,
    history: Annotated[
        Path,
        typer.Argument(
            metavar="HISTORY", help="A historian's or Citect's export, or a file of `run --record`."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="REPORT.html",
            help="The default is the history's name with -replay.html, in the current folder.",
        ),
    ] = None,
    as_json: AsJson = False,
    every_row: Annotated[
        bool, typer.Option("--every-row", help="Make a cycle for each row, even in steady runs.")
    ] = False,
    column: Columns = None,
    column_map: ColumnMap = None,
    hold: Hold = None,
    date_order: Order = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Run a history through the cycle, and report the model's fit and the modelled saving."""
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.tools.replay.history import Choices, History
    from slurryd.daemon.tools.replay.page import check_destination, write_page
    from slurryd.daemon.tools.replay.player import play
    from slurryd.daemon.tools.replay.tables import print_summary

    settings = load_settings(file)
    output = output or Path(f"{history.stem}-replay.html")
    check_destination(output, inputs=(file, history, *filter(None, [column_map])))
    choices = Choices(Dialect(decimal, encoding, sheet), column or (), date_order, column_map, hold)
    with _progress_bar() as progress:
        result = play(settings, History(history, settings, choices, progress), every_row=every_row)
    write_page(output, result)
    if as_json:
        print_json(vars(result.summary) | {"report": str(output)})
    else:
        print_summary(result.summary, output)
