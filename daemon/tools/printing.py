"""What commands print: tables for people, JSON for programs."""

import json
import math
from collections.abc import Iterable, Sequence

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from slurryd.daemon.jsonable import jsonable


def printable(text: str) -> str:
    """Spell out control characters, so that a user's text cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup in text, and does not squeeze tables in a pipe."""
    result = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not result.is_terminal:
        result.width = 200
    return result


def say(text: str = "", *, stderr: bool = False) -> None:
    typer.echo(printable(text), err=stderr)


def number(value: float | None, digits: int = 1) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{digits}f}"


def _is_number(cell: str) -> bool:
    return cell.lstrip("+-")[:1].isdigit() or cell in ("-", "")


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """A table of text, with the columns of numbers aligned right."""
    body = list(rows)
    result = Table(
        title=Text(printable(title), "bold") if title else None,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for i, heading in enumerate(headings):
        numeric = all(_is_number(row[i]) for row in body)
        result.add_column(
            Text(printable(heading)), justify="right" if numeric else "left", overflow="fold"
        )
    for row in body:
        result.add_row(*(Text(printable(cell)) for cell in row))
    return result


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    # A title inside the table would wrap at the table's width.
    if title:
        console().print(Text(printable(title), "bold"), soft_wrap=True)
    console().print(table("", headings, rows))
    say()


def print_json(data: object) -> None:
    typer.echo(json.dumps(jsonable(data), indent=2))
