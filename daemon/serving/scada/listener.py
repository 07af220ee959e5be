"""The listening socket of either server, with limits on connections and on silence."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import structlog

from slurryd.daemon.serving.scada.time_share import TimeShare, Usage
from slurryd.drivers.link import describe
from slurryd.drivers.listening import cannot_listen

log = structlog.get_logger()
MAX_CLIENTS = 32
GREETING_S = 10.0
IDLE_S = 120.0
_COMPLAIN_EVERY_S = 60.0


class Client:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, share: TimeShare
    ) -> None:
        self.reader, self.writer, self.share, self.usage = reader, writer, share, Usage()
        self.address: str = (writer.get_extra_info("peername") or ("",))[0]
        self.established = False
        self.deadline = asyncio.timeout(GREETING_S)

    def served(self) -> None:
        """A proper request was answered, so the client may stay for IDLE_S more."""
        self.established = True
        self.deadline.reschedule(asyncio.get_running_loop().time() + IDLE_S)


class _Door:
    def __init__(
        self, name: str, serve_client: Callable[[Client], Awaitable[None]], share: TimeShare
    ) -> None:
        self._name, self._converse, self._turns = name, serve_client, share
        self._complained_s: dict[str, float] = {}
        self._seated: list[Client] = []
        self._tasks: dict[asyncio.Task[None], Client] = {}
        self._open = True

    def _complain(self, event: str, client: Client, cause: str) -> None:
        if time.monotonic() - self._complained_s.get(event, -math.inf) > _COMPLAIN_EVERY_S:
            self._complained_s[event] = time.monotonic()
            log.warning(event, protocol=self._name, client=client.address, cause=cause)

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = Client(reader, writer, self._turns)
        # When it is full, the oldest connection that has yet to ask for anything makes room.
        silent = next((other for other in self._seated if not other.established), None)
        if len(self._seated) >= MAX_CLIENTS and silent:
            self._dismiss(silent)
        if len(self._seated) >= MAX_CLIENTS:
            self._complain("client refused", client, f"{MAX_CLIENTS} are connected already")
        if len(self._seated) >= MAX_CLIENTS or not self._open:
            writer.transport.abort()
            return
        self._seated.append(client)
        task = asyncio.create_task(self._attend(client))
        self._tasks[task] = client
        task.add_done_callback(self._ended)

    async def _attend(self, client: Client) -> None:
        try:
            with suppress(OSError, EOFError):  # which a time-out is too
                async with client.deadline:
                    await self._converse(client)
        except Exception as error:
            self._complain("client dropped", client, describe(error))

    def _ended(self, task: asyncio.Task[None]) -> None:
        client = self._tasks.pop(task)
        if client in self._seated:
            self._seated.remove(client)
        client.writer.transport.abort()

    def _dismiss(self, client: Client) -> None:
        self._seated.remove(client)
        next(task for task, owner in self._tasks.items() if owner is client).cancel()

    async def close(self) -> None:
        self._open = False
        for client in list(self._seated):
            self._dismiss(client)
        await asyncio.gather(*self._tasks, return_exceptions=True)


@asynccontextmanager
async def listen(
    name: str,
    host: str,
    port: int,
    serve_client: Callable[[Client], Awaitable[None]],
    share: TimeShare,
) -> AsyncIterator[None]:
    """Run `serve_client` for each connection. Raises SourceError if the port cannot be had."""
    door = _Door(name, serve_client, share)
    try:
        server = await asyncio.start_server(door.accept, host, port)
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    try:
        yield
    finally:
        server.close()
        await door.close()
