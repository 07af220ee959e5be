"""The listening socket of every server, with the limits that keep clients from costing a cycle.

The kernel queues new connections in order of arrival and they are taken at a fixed pace, so the
work is bounded and every client gets its turn.
"""

import asyncio
import math
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import structlog

from slurryd.drivers.link import describe
from slurryd.drivers.listening import cannot_listen

log = structlog.get_logger()
CONNECTIONS_PER_S = 200
_BATCH = 4
_BACKLOG = 1024
_LOG_EVERY_S = 60.0


class ClientLimits(NamedTuple):
    connections: int
    first_request_s: float | None
    """How long a client may stay without being served."""
    idle_s: float | None = None
    """How long it may stay after that, from each request."""


class Client:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    def __init__(self, connection: socket.socket, address: str, limits: ClientLimits) -> None:
        self.address, self.established = address, False
        self._socket, self._idle_s = connection, limits.idle_s
        self._deadline = asyncio.timeout(limits.first_request_s)

    def served(self) -> None:
        """A proper request was answered, so the client keeps its place, and may stay longer."""
        self.established = True
        self._deadline.reschedule(self._idle_s and asyncio.get_running_loop().time() + self._idle_s)

    async def run(self, serve: "Serve") -> None:
        with suppress(OSError, EOFError):  # which a time-out is too
            async with self._deadline:
                self.reader, self.writer = await asyncio.open_connection(sock=self._socket)
                await serve(self)

    def close(self) -> None:
        if hasattr(self, "writer"):
            self.writer.transport.abort()
        else:
            self._socket.close()


Serve = Callable[[Client], Awaitable[None]]


class Listener:
    """Runs `serve` for each connection. Raises OSError if the port cannot be had."""

    def __init__(self, name: str, host: str, port: int, serve: Serve, limits: ClientLimits) -> None:
        self._name, self._serve, self._limits = name, serve, limits
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.create_server((host, port), family=family, backlog=_BACKLOG)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._clients: dict[Client, asyncio.Task[None]] = {}
        """Oldest first."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._logged_s: dict[str, float] = {}
        self._loop = asyncio.get_running_loop()
        self._next: asyncio.Handle = self._loop.call_soon(self._listen)

    def _listen(self) -> None:
        self._loop.add_reader(self._socket, self._accept)

    def _accept(self) -> None:
        self._loop.remove_reader(self._socket)
        self._next = self._loop.call_later(_BATCH / CONNECTIONS_PER_S, self._listen)
        for _ in range(_BATCH):
            try:
                connection, peer = self._socket.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            except OSError:  # none is waiting, it has left, or descriptors have run out
                return
            self._admit(Client(connection, peer[0], self._limits))

    def _admit(self, client: Client) -> None:
        """When it is full, a connection that has yet to be served makes room.

        That is the oldest of the address that holds the most, so no address can lock another out.
        """
        task = self._clients[client] = self._loop.create_task(self._attend(client))
        self._tasks.add(task)
        task.add_done_callback(lambda _: self._ended(client, task))
        if len(self._clients) > self._limits.connections:
            waiting = [other for other in self._clients if not other.established]
            [(address, _)] = Counter(other.address for other in waiting).most_common(1)
            self._clients.pop(next(other for other in waiting if other.address == address)).cancel()
            if waiting == [client]:
                self._warn("client refused", client, f"{len(self._clients)} are connected already")

    async def _attend(self, client: Client) -> None:
        try:
            await client.run(self._serve)
        except Exception as error:
            self._warn("client dropped", client, describe(error))

    def _ended(self, client: Client, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._clients.pop(client, None)
        client.close()

    def _warn(self, event: str, client: Client, cause: str) -> None:
        if time.monotonic() - self._logged_s.get(event, -math.inf) > _LOG_EVERY_S:
            self._logged_s[event] = time.monotonic()
            log.warning(event, protocol=self._name, client=client.address, cause=cause)

    async def close(self) -> None:
        self._next.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()
        for task in self._clients.values():
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


@asynccontextmanager
async def listening(
    name: str, host: str, port: int, serve: Serve, limits: ClientLimits
) -> AsyncIterator[None]:
    """Raises SourceError if the port cannot be had."""
    try:
        listener = Listener(name, host, port, serve, limits)
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    try:
        yield
    finally:
        await listener.close()
