"""`slurryd export`: files for other programs, on standard output."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slurryd.daemon.cli.options import AsJson, SettingsFile
from slurryd.daemon.errors import InputError
from slurryd.daemon.files.spreadsheet import write_rows
from slurryd.daemon.tools.printing import print_json, print_table, say

if TYPE_CHECKING:
    from slurryd.daemon.settings.schema import Settings

app = typer.Typer(no_args_is_help=True, help="Print files for the SCADA, editors and systemd.")


def _load(file: Path) -> "Settings":
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.settings.slots import as_yaml, proposed

    settings = load_settings(file)
    if not settings.scada.modbus:
        say(
            f"{file} has no Modbus server yet. To serve this map, and to keep its addresses when "
            "a line is added, put in:\n"
            f"scada:\n  modbus:\n    slots: {{{as_yaml(proposed(settings), settings.stations)}}}",
            stderr=True,
        )
    return settings


def _print_csv(rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    write_rows(text, [rows[0].keys(), *(row.values() for row in rows)])
    # Excel and Citect take a file with no byte-order mark for the local code page.
    content = text.getvalue()
    typer.echo(content.encode("ascii" if content.isascii() else "utf-8-sig"), nl=False)


def _check_name(option: str, name: str, most: int) -> None:
    if len(name) > most or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise InputError(
            f"{option}: {name!r:.80} is not a Citect name: "
            f"use up to {most} letters, digits and underscores, with no digit first"
        )


@app.command()
def citect(
    file: SettingsFile,
    device: Annotated[str, typer.Option(help="The I/O device's name in Citect.")] = "slurryd",
    cluster: Annotated[str, typer.Option(help="The cluster, if the project has several.")] = "",
    as_json: AsJson = False,
) -> None:
    """The variable tags as CSV, for Citect's MODNET driver. Not tried on Citect itself."""
    from slurryd.daemon.tools.export.citect import citect_rows

    _check_name("--device", device, 31)
    if cluster:
        _check_name("--cluster", cluster, 16)
    rows = citect_rows(_load(file), device, cluster)
    if as_json:
        print_json({"tags": rows})
    else:
        _print_csv(rows)
    say("This list was not tried on Citect itself: check the test float first.", stderr=True)


@app.command()
def registers(
    file: SettingsFile,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV instead of tables.")] = False,
    as_json: AsJson = False,
) -> None:
    """The Modbus map. As CSV or JSON, it has each value's OPC UA node too."""
    from slurryd.daemon.settings.scada import ModbusServer
    from slurryd.daemon.tools.export.registers import register_rows

    if as_csv and as_json:
        raise InputError("give --csv or --json, not both")
    settings = _load(file)
    rows, order = register_rows(settings), (settings.scada.modbus or ModbusServer()).word_order
    if as_json:
        print_json({"word_order": order, "registers": rows})
    elif as_csv:
        _print_csv(rows)
    else:
        say(f"Floats have their {'low' if order == 'little' else 'high'} word first.\n")
        headings = ("Register", "SCADA", "Type", "Access", "Name", "Unit", "Description")
        keys = ("register", "scada_address", "type", "access", "name", "unit", "description")
        blocks: dict[str, list[list[str]]] = {}
        for row in rows:
            title = ", line ".join(filter(None, (row["station"], row["line"])))
            blocks.setdefault(title and f"Station {title}", []).append([row[key] for key in keys])
        for title, cells in blocks.items():
            print_table(title or "The daemon", headings, cells)


@app.command()
def schema(
    _: Annotated[bool, typer.Option("--json", help="The schema is JSON in any case.")] = False,
) -> None:
    """The JSON Schema of the settings, for an editor's completion and checks."""
    from slurryd.daemon.tools.export.schema import settings_schema

    print_json(settings_schema())


@app.command()
def systemd(
    template: Annotated[
        bool, typer.Option("--template", help="slurryd@.service, for one instance per plant area.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """The unit slurryd.service, with the path of this command."""
    from slurryd.daemon.tools.export.units import hidden_by_sandbox, installed_command, unit_text

    name, command = "slurryd@.service" if template else "slurryd.service", installed_command()
    text = unit_text(name, command)
    if as_json:
        print_json({"name": name, "text": text})
    else:
        typer.echo(text, nl=False)
    for path in hidden_by_sandbox(command)[:1]:
        say(f"Warning: the sandbox hides {path}. Install slurryd under /opt.", stderr=True)
