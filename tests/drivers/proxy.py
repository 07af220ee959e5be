"""A TCP proxy on loopback that misbehaves on demand.

    async with Proxy(server_port, modbus="tcp") as proxy:  # connect the client to proxy.port
        proxy.silent = True

Without `modbus` it passes any protocol, and counts OPC UA writes if they are not encrypted.
"""

import asyncio
from contextlib import suppress

from pymodbus.framer import FramerRTU

from slurryd.drivers.modbus.transport import Framing

MODBUS_WRITES = (5, 6, 15, 16)
# The type id of a WriteRequest, where it stands in a message chunk.
OPCUA_WRITE = slice(24, 28), b"\x01\x00\xa1\x02"


class Proxy:
    def __init__(self, target_port, *, modbus=None, port=0):
        self.target_port = target_port
        self.modbus = modbus  # "tcp", "rtu" or None
        self.port = port
        self.connections = 0
        self.writes = 0  # write requests from clients, whether passed on or not
        self.requests = []  # (unit, PDU) of each Modbus request
        self.last_write = b""
        self.sent = bytearray()  # the last 64 KiB from clients
        self._writers = set()
        self._tasks = set()
        self._flowing = asyncio.Event()
        self.mend()

    def mend(self):
        """End every fault."""
        self.silent = False  # discard everything, with the sockets left open
        self.refuse_connections = False
        self.delay_s = 0.0  # hold each reply
        self.truncate = 0  # bytes to cut from the end of each reply
        self.refuse_writes = False  # answer Modbus writes with exception 4
        self.dead_units = set()  # discard Modbus requests to these
        self.rewrite = None  # a function from a Modbus reply's PDU to another
        self._flowing.set()

    def stall(self):
        """Hold all traffic until `mend()`, and lose none."""
        self._flowing.clear()

    def drop(self):
        """Cut the open connections."""
        for writer in self._writers:
            writer.transport.abort()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.drop()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        self.connections += 1
        if self.refuse_connections:
            writer.transport.abort()
            return
        self._writers.add(writer)
        task = asyncio.create_task(self._relay(reader, writer))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _relay(self, client_reader, client):
        ends, pumps = [client], []
        try:
            with suppress(OSError):
                server_reader, server = await asyncio.open_connection("127.0.0.1", self.target_port)
                ends.append(server)
                pumps.append(asyncio.create_task(self._ask(client_reader, client, server)))
                pumps.append(asyncio.create_task(self._answer(server_reader, client)))
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._writers.discard(client)
            for pump in pumps:
                pump.cancel()
            for end in ends:
                end.close()

    async def _messages(self, reader, *, requests):
        rtu = Framing(rtu=True, server=requests)
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                if self.modbus == "tcp":
                    head = await reader.readexactly(6)
                    yield head + await reader.readexactly(int.from_bytes(head[4:]))
                elif not (data := await reader.read(65_536)):
                    return
                elif self.modbus == "rtu":
                    for frame in rtu.feed(data):
                        yield rtu.encode(frame)
                else:
                    yield data

    async def _ask(self, reader, client, server):
        async for message in self._messages(reader, requests=True):
            unit, pdu = self._open(message) if self.modbus else (None, None)
            if self.modbus:
                self.requests.append((unit, pdu))
                write = pdu[0] in MODBUS_WRITES
            else:
                write = message[OPCUA_WRITE[0]] == OPCUA_WRITE[1]
            self.sent = (self.sent + message)[-65_536:]
            if write:
                self.writes, self.last_write = self.writes + 1, message
            await self._flowing.wait()
            if self.silent or unit in self.dead_units:
                continue
            if write and self.modbus and self.refuse_writes:
                client.write(self._refill(message, bytes([pdu[0] | 0x80, 4])))
            else:
                server.write(message)

    async def _answer(self, reader, client):
        async for message in self._messages(reader, requests=False):
            if self.rewrite:
                message = self._refill(message, self.rewrite(self._open(message)[1]))
            await asyncio.sleep(self.delay_s)
            await self._flowing.wait()
            if not self.silent:
                client.write(message[: len(message) - self.truncate])

    def _open(self, message):
        return (message[6], message[7:]) if self.modbus == "tcp" else (message[0], message[1:-2])

    def _refill(self, message, pdu):
        if self.modbus == "tcp":
            return message[:4] + (len(pdu) + 1).to_bytes(2) + message[6:7] + pdu
        frame = message[:1] + pdu
        return frame + FramerRTU.compute_CRC(frame).to_bytes(2)
