"""One OPC UA connection. asyncua's own would take messages of 100 MB, as fast as they come."""

import asyncio
from typing import Any

from asyncua import ua
from asyncua.ua.object_ids import ObjectIds

from slurryd.daemon.serving.scada.nodes import standard
from slurryd.daemon.serving.scada.sessions import ServerContext, Session, fault
from slurryd.daemon.serving.scada.time_share import TimeShare, Usage
from slurryd.drivers.link import LinkError
from slurryd.drivers.listener import Client
from slurryd.drivers.opcua.adapter.messages import Buffer, decode
from slurryd.drivers.opcua.adapter.server import RawProcessor, error_message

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
    "BrowseNext": ("MaxNodesPerBrowse", 50, 1),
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
        decode(ua.ViewDescription, ahead)
    if int.from_bytes(ahead.read(before + 4)[before:], "little", signed=True) > most:
        raise fault("BadTooManyOperations")


class _Processor(RawProcessor):
    def __init__(self, context: ServerContext, share: TimeShare, client: Client) -> None:
        super().__init__(
            context.server,
            client.writer.transport,
            lambda: Session(context, client.address),
            MAX_CHUNK,
            MAX_REQUEST,
        )
        self._share, self._client, self.usage = share, client, Usage()

    async def intercept(self, kind: ua.NodeId, body: Buffer) -> Any:
        if not (service := _SERVICES.get(kind)):
            raise fault("BadServiceUnsupported")
        if service in OPERATION_LIMITS:
            _check_count(service, body)
        if service == "CreateSession":
            await self.end_session()
        if service != "BrowseNext":
            return None
        if not (isinstance(self.session, Session) and self.session.is_activated()):
            raise fault("BadSessionNotActivated")
        response = ua.BrowseNextResponse()
        response.Parameters.Results = await self.session.browse_next(
            decode(ua.BrowseNextParameters, body)
        )
        return response

    async def forward_publish_response(self, result: ua.PublishResult, requestdata: Any) -> None:
        async with self._share.take(self.usage):
            if isinstance(self.session, Session):
                self.session.shape_notifications(result)
            if not self._client.writer.is_closing():
                await super().forward_publish_response(result, requestdata)


def _objection(head: bytes, size: int, pending: int) -> str:
    if head[:3] not in _KINDS or size <= len(head):
        return "BadTcpMessageTypeInvalid"
    return "BadTcpMessageTooLarge" if size > MAX_CHUNK or pending + size > MAX_REQUEST else ""


async def serve_client(context: ServerContext, share: TimeShare, client: Client) -> None:
    processor, pending = _Processor(context, share, client), 0
    try:
        while processor.smallest_chunk >= _LEAST_CHUNK:
            head = await client.reader.readexactly(8)
            size = int.from_bytes(head[4:], "little")
            if objection := _objection(head, size, pending):
                client.writer.write(error_message(objection))
                raise LinkError(objection)
            pending = pending + size if head[3:4] == b"C" else 0
            chunk = head + await client.reader.readexactly(size - len(head))
            async with share.take(processor.usage):
                if not await processor.feed(chunk):
                    return
            await client.writer.drain()
            if isinstance(session := processor.session, Session) and session.refused:
                session.refused = False
                await asyncio.sleep(_AFTER_BAD_LOGIN_S)
            elif session and session.is_activated():
                client.served()
    finally:
        await processor.end_session()
