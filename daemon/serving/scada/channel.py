"""One OPC UA connection. asyncua's own would take messages of 100 MB, as fast as they come."""

import asyncio
from typing import Any, cast

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer
from asyncua.server.internal_server import InternalServer
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.ua_binary import header_from_binary, struct_from_binary, uatcp_to_binary

from slurryd.daemon.serving.scada.listener import Client
from slurryd.daemon.serving.scada.nodes import standard
from slurryd.daemon.serving.scada.sessions import ServerContext, Session, fault
from slurryd.drivers.link import LinkError
from slurryd.drivers.opcua.values import status

MAX_CHUNK = 65_535
MAX_REQUEST = 2 * MAX_CHUNK
_LEAST_CHUNK = 8_192  # by the standard
_AFTER_BAD_LOGIN_S = 1.0
_KINDS = (b"HEL", b"OPN", b"MSG", b"CLO")

# By request: the limit's name among the server's capabilities, the limit, and how many bytes
# come before the count of operations.
OPERATION_LIMITS = {
    "Read": ("MaxNodesPerRead", 1_000, 12),
    "Write": ("MaxNodesPerWrite", 100, 0),
    "Browse": ("MaxNodesPerBrowse", 50, 4),
    "TranslateBrowsePathsToNodeIds": ("MaxNodesPerTranslateBrowsePathsToNodeIds", 100, 0),
    "CreateMonitoredItems": ("MaxMonitoredItemsPerCall", 1_000, 8),
    "ModifyMonitoredItems": ("MaxMonitoredItemsPerCall", 1_000, 8),
    "RegisterNodes": ("MaxNodesPerRegisterNodes", 1_000, 0),
}
_OTHER_SERVICES = (
    *("GetEndpoints", "FindServers", "CloseSecureChannel", "UnregisterNodes"),
    *("CreateSession", "ActivateSession", "CloseSession", "Publish", "Republish"),
    *("CreateSubscription", "ModifySubscription", "DeleteSubscriptions", "TransferSubscriptions"),
    *("SetPublishingMode", "SetMonitoringMode", "DeleteMonitoredItems"),
)
_SERVICES = {
    standard(getattr(ObjectIds, f"{name}Request_Encoding_DefaultBinary")): name
    for name in (*OPERATION_LIMITS, *_OTHER_SERVICES)
}


def _check_count(service: str, body: Buffer) -> None:
    """Before the request is decoded, which is the costly part."""
    _, most, before = OPERATION_LIMITS[service]
    ahead = body.copy()
    if service == "Browse":
        struct_from_binary(ua.ViewDescription, ahead)
    if int.from_bytes(ahead.read(before + 4)[before:], "little", signed=True) > most:
        raise fault("BadTooManyOperations")


class _ServerForConnection:
    """The server as one connection sees it: it makes our kind of session, and finds no other's."""

    def __init__(self, context: ServerContext, address: str) -> None:
        self._context, self._address = context, address

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context.iserver, name)

    def create_session(self, *_: object, **__: object) -> Session:
        return Session(self._context, self._address)


class _Processor(UaProcessor):
    def __init__(self, context: ServerContext, client: Client) -> None:
        iserver = cast(InternalServer, _ServerForConnection(context, client.address))
        # Clients hold our replies to the count of chunks too, so MAX_REQUEST is enforced below.
        limits = TransportLimits(MAX_CHUNK, MAX_CHUNK, 256, MAX_REQUEST)
        super().__init__(iserver, client.writer.transport, limits)
        self._client = client

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if not (service := _SERVICES.get(typeid)):
            raise fault("BadServiceUnsupported")
        if service in OPERATION_LIMITS:
            _check_count(service, body)
        if service == "CreateSession":
            await self.end_session()
        return await super()._process_message(typeid, requesthdr, seqhdr, body)  # type: ignore[no-untyped-call]

    async def forward_publish_response(self, result: ua.PublishResult, requestdata: Any) -> None:
        async with self._client.share.take(self._client.usage):
            if not self._client.writer.is_closing():
                await super().forward_publish_response(result, requestdata)

    async def _session_watchdog_loop(self) -> None:
        """The session times itself out, and the listener the connection."""

    async def end_session(self) -> None:
        self._publish_requests.clear()
        self._publish_results_subs.clear()
        if self.session:
            await self.session.close_session()

    @property
    def buffers_too_small(self) -> bool:
        return min(self._limits.max_send_buffer, self._limits.max_recv_buffer) < _LEAST_CHUNK


def _objection(head: bytes, size: int, pending: int) -> str:
    if head[:3] not in _KINDS or size <= len(head):
        return "BadTcpMessageTypeInvalid"
    return "BadTcpMessageTooLarge" if size > MAX_CHUNK or pending + size > MAX_REQUEST else ""


async def serve_client(context: ServerContext, policies: list[Any], client: Client) -> None:
    processor, pending = _Processor(context, client), 0
    processor.set_policies(policies)  # type: ignore[no-untyped-call]
    try:
        while not processor.buffers_too_small:
            head = await client.reader.readexactly(8)
            size = int.from_bytes(head[4:], "little")
            if objection := _objection(head, size, pending):
                error = ua.ErrorMessage(status(objection), ua.String(objection))
                client.writer.write(uatcp_to_binary(ua.MessageType.Error, error))  # type: ignore[arg-type]
                raise LinkError(objection)
            pending = pending + size if head[3:4] == b"C" else 0
            chunk = Buffer(head + await client.reader.readexactly(size - len(head)))
            async with client.share.take(client.usage):
                if not await processor.process(header_from_binary(chunk), chunk):  # type: ignore[no-untyped-call]
                    return
            await client.writer.drain()
            if isinstance(session := processor.session, Session) and session.refused:
                session.refused = False
                await asyncio.sleep(_AFTER_BAD_LOGIN_S)
            elif session and session.is_activated():
                client.served()
    finally:
        await processor.end_session()
