"""One HTTP connection. It carries one request: no body, and none pipelined behind it."""

import asyncio
from collections.abc import Callable

from slurryd.drivers.listener import Client, ClientLimits

LIMITS = ClientLimits(connections=128, first_request_s=10.0)
MAX_HEADER_BYTES = 16_384
# A client that sends a byte at a time must not have its header searched for each one.
_BETWEEN_PIECES_S = 0.05


async def serve_client(
    http: Callable[[], asyncio.Protocol], refused: Callable[[], None], client: Client
) -> None:
    """Hand the HTTP parser one whole header, and nothing else."""
    received, transport = b"", client.writer.transport
    assert isinstance(transport, asyncio.Transport)
    try:
        while piece := await client.reader.read(MAX_HEADER_BYTES - len(received)):
            received += piece
            transport.pause_reading()
            header, end, _ = received.replace(b"\r\n", b"\n").partition(b"\n\n")
            if end:
                await _answer(http(), (header + end).replace(b"\n", b"\r\n"), client)
                return
            if len(received) >= MAX_HEADER_BYTES:
                refused()
                client.writer.write(b"HTTP/1.1 431 Request Header Fields Too Large\r\n\r\n")
                return
            await asyncio.sleep(_BETWEEN_PIECES_S)
            transport.resume_reading()
    except asyncio.CancelledError:
        if received:  # browsers open spare connections, and that is no offence
            refused()
        raise


async def _answer(parser: asyncio.Protocol, header: bytes, client: Client) -> None:
    parser.connection_made(client.writer.transport)
    try:
        parser.data_received(header)
        await client.writer.wait_closed()
    finally:
        parser.connection_lost(None)
