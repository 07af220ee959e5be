"""The listening socket, with the limits that keep clients from costing a cycle.

A connection carries one request. The kernel queues new connections in order of arrival and they
are taken at a fixed pace, so the work is bounded and every client gets its turn.
"""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable
from typing import cast

MAX_CONNECTIONS = 128
MAX_HEADER_BYTES = 16_384
CONNECTION_S = 10.0
CONNECTIONS_PER_S = 200
_BATCH = 4
_BACKLOG = 1024


class _Connection(asyncio.Protocol):
    """Hands the HTTP parser one whole header and nothing else: no body, no pipelined request."""

    def __init__(self, listener: "Listener", address: str) -> None:
        self.address, self._listener = address, listener
        self._received = b""
        self._http: asyncio.Protocol | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._deadline = asyncio.get_running_loop().call_later(CONNECTION_S, self.cut_off)
        self._listener.admit(self)

    def data_received(self, data: bytes) -> None:
        if self._http:
            self.transport.pause_reading()
            return
        self._received += data[: MAX_HEADER_BYTES - len(self._received)]
        header, end, _ = self._received.replace(b"\r\n", b"\n").partition(b"\n\n")
        if end:
            self._http = self._listener.http()
            self._http.connection_made(self.transport)
            self._http.data_received((header + end).replace(b"\n", b"\r\n"))
        elif len(self._received) >= MAX_HEADER_BYTES:
            self._listener.refused()
            self.transport.write(b"HTTP/1.1 431 Request Header Fields Too Large\r\n\r\n")
            self.transport.close()
        else:
            # A client that sends a byte at a time must not wake the loop for each one.
            self.transport.pause_reading()
            asyncio.get_running_loop().call_later(0.05, self.transport.resume_reading)

    def eof_received(self) -> bool:
        return self._http is not None  # a client may close its own side and still read the reply

    def cut_off(self) -> None:
        if self._received:  # browsers open spare connections, and that is no offence
            self._listener.refused()
        self._listener.connections.pop(self, None)
        self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._deadline.cancel()
        self._listener.connections.pop(self, None)
        if self._http:
            self._http.connection_lost(error)


class Listener:
    def __init__(
        self,
        host: str,
        port: int,
        http: Callable[[], asyncio.Protocol],
        refused: Callable[[], None],
    ) -> None:
        self.http, self.refused = http, refused
        self.connections: dict[_Connection, None] = {}
        """Oldest first."""
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._socket = socket.create_server((host, port), family=family, backlog=_BACKLOG)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[None]] = set()
        self._next: asyncio.Handle = self._loop.call_soon(self._listen)

    def _listen(self) -> None:
        self._loop.add_reader(self._socket, self._accept)

    def _accept(self) -> None:
        self._loop.remove_reader(self._socket)
        self._next = self._loop.call_later(_BATCH / CONNECTIONS_PER_S, self._listen)
        for _ in range(_BATCH):
            try:
                client, peer = self._socket.accept()
            except OSError:  # none is waiting, it has left, or descriptors have run out
                return
            task = self._loop.create_task(self._open(client, peer[0]))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)

    async def _open(self, client: socket.socket, address: str) -> None:
        try:
            await self._loop.connect_accepted_socket(lambda: _Connection(self, address), client)
        except OSError:
            client.close()

    def admit(self, connection: _Connection) -> None:
        """When full, the address that holds the most loses its oldest, so none is locked out."""
        self.connections[connection] = None
        if len(self.connections) > MAX_CONNECTIONS:
            [(greediest, _)] = Counter(c.address for c in self.connections).most_common(1)
            next(c for c in self.connections if c.address == greediest).cut_off()

    async def close(self) -> None:
        self._next.cancel()
        self._loop.remove_reader(self._socket)
        self._socket.close()
        await asyncio.gather(*self._opening)
        for connection in list(self.connections):
            connection.transport.abort()
