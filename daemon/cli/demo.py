"""`slurryd demo`."""

import asyncio
import gc
import sys
import tempfile
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from slurryd.daemon.cli.options import Seconds
from slurryd.daemon.tools.printing import print_json

if TYPE_CHECKING:
    from slurryd.daemon.runtime.status import Published
    from slurryd.daemon.settings.schema import Settings


class Site(StrEnum):
    MOA = "moa"
    ONE_METER = "one-meter"
    SUMP = "sump"
    TAILINGS = "tailings"
    STORAGE = "storage"


def demo(
    seconds: Seconds = None,
    site: Annotated[Site, typer.Option(help="The example plant to run.")] = Site.MOA,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65_535, help="Of the status page; 0 takes any. Default: 9750 if it is free."
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print only the final status, as JSON.")
    ] = False,
) -> None:
    """Run an example plant as a virtual PLC, and control it over OPC UA and Modbus on loopback."""
    from slurryd.daemon.runtime.demo import demo_settings

    # Until the first cycle: two OPC UA servers make many objects, and hardly any garbage.
    gc.disable()
    try:
        with (
            tempfile.TemporaryDirectory(prefix="slurryd-demo-") as folder,
            demo_settings(Path(folder), port, site) as file,
        ):
            uncontrolled = asyncio.run(_run(file, seconds, as_json))
    finally:
        gc.enable()
    if seconds is not None and uncontrolled:
        for name, reason in uncontrolled.items():
            print(f"{name} never reached control: {reason}", file=sys.stderr)
        raise typer.Exit(1)


def _directions(file: Path, settings: "Settings") -> list[str]:
    from slurryd.daemon.serving.scada.registers import registers

    opcua, modbus = settings.scada.opcua, settings.scada.modbus
    assert opcua and modbus
    ((user, login),) = opcua.users.items()
    name, flag, value = (
        ("order_demand_m3h", "", " 1500") if settings.scada.orders else ("flow_m3h", "-1 ", "")
    )
    address = next(r.address for r in registers(settings) if r.point.name == name)
    return [
        f"OPC UA: opc.tcp://{opcua.host}:{opcua.port}, encrypted; "
        f"user {user}, password in {login.password_file}",
        f"Modbus: {modbus.host}:{modbus.port}; try "
        f"mbpoll {flag}-p {modbus.port} -r {address.start + 1} -t 4:float {modbus.host}{value}",
        f"Settings: {file}",
    ]


async def _run(file: Path, seconds: float | None, as_json: bool) -> dict[str, str]:
    """Returns the stations that never reached control, each with the last reason."""
    from contextlib import nullcontext

    from slurryd.daemon.cli.live import watching
    from slurryd.daemon.cli.servers import service_for
    from slurryd.daemon.runtime import logs
    from slurryd.daemon.runtime.rehearsal import virtual_plc
    from slurryd.daemon.settings.load import load_settings

    service = service_for(lambda: load_settings(file), file.parent / "state")
    service.handle_signals()
    service.board.listeners.append(lambda _: gc.enable())
    uncontrolled = dict.fromkeys(service.board.settings.stations, "no cycle was completed")

    def note_states(published: "Published") -> None:
        for name, report in published.outcome.stations.items():
            if report.state == "control":
                uncontrolled.pop(name, None)
            elif name in uncontrolled:
                uncontrolled[name] = report.reason

    service.board.listeners.append(note_states)
    notes = _directions(file, service.board.settings)
    with nullcontext() if as_json else watching(service.board, notes):
        logs.configure(sys.stderr)  # on a terminal, this now prints above the live table
        async with virtual_plc(service.board.settings):
            await service.run(seconds)
    if as_json:
        print_json(service.board.as_json())
    return uncontrolled
