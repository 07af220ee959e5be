"""`slurryd plc`."""

import asyncio
from contextlib import suppress

from slurryd.daemon.cli.options import Seconds, SettingsFile
from slurryd.daemon.errors import InputError


def plc(file: SettingsFile, seconds: Seconds = None) -> None:
    """Serve the simulated plant at the file's loopback addresses, for a rehearsal."""
    import structlog

    from slurryd.daemon.runtime import logs
    from slurryd.daemon.runtime.rehearsal import virtual_plc
    from slurryd.daemon.runtime.service import stop_on_signals
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.settings.wiring import wiring

    settings = load_settings(file)
    if all(settings.sources[tag.source].driver == "simulator" for tag in wiring(settings).values()):
        raise InputError(f"{file}: no Modbus or OPC UA tag to serve: use `slurryd run --simulate`")

    async def serve() -> None:
        stop = asyncio.Event()
        stop_on_signals(stop)
        async with virtual_plc(settings):
            structlog.get_logger().info("virtual PLC started", name=settings.name)
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), seconds)

    logs.configure()
    asyncio.run(serve())
