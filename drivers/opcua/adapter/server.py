"""The server's end."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, cast

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.server import Server
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import header_from_binary, uatcp_to_binary

from slurryd.drivers.opcua.adapter.messages import ChunkSizes
from slurryd.drivers.opcua.adapter.standard_nodes import load_standard_nodes
from slurryd.drivers.opcua.reading import conform
from slurryd.drivers.opcua.values import status

__all__ = ["ServiceError"]

WriteHandler = Callable[[ua.WriteValue, User], ua.StatusCode]
Subscribers = Mapping[int, Callable[[int, ua.DataValue], Awaitable[None]]]


def error_message(name: str) -> bytes:
    error = ua.ErrorMessage(status(name), ua.String(name))
    return uatcp_to_binary(ua.MessageType.Error, error)  # type: ignore[arg-type]


class _Writes(AttributeService):
    """Hands each write of a client to its node's handler, and refuses it if there is none."""

    def __init__(self, server: Server, handlers: Mapping[ua.NodeId, WriteHandler]) -> None:
        super().__init__(server.iserver.aspace)
        self._handlers = handlers

    async def write(
        self, params: ua.WriteParameters, user: User | None = None
    ) -> list[ua.StatusCode]:
        if user is None or user.role is UserRole.Admin:
            return await super().write(params)
        return [self._handle(item, user) for item in params.NodesToWrite]

    def _handle(self, item: ua.WriteValue, user: User) -> ua.StatusCode:
        if item.NodeId not in self._aspace:
            return status("BadNodeIdUnknown")
        handler = self._handlers.get(item.NodeId)
        if handler is None or item.AttributeId != AttributeIds.Value:
            return status("BadNotWritable")
        return handler(item, user)

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        return conform(params, super().read(params))


class RawServer(Server):
    async def init(self, shelf_file: Any = None) -> None:
        load = partial(load_standard_nodes, self.iserver)
        self.iserver.load_standard_address_space = load  # type: ignore[method-assign]
        await super().init()

    def set_identity(self, certificate: Any, key: Any) -> None:
        self.iserver.certificate, self.iserver.private_key = certificate, key

    def route_writes(self, handlers: Mapping[ua.NodeId, WriteHandler]) -> None:
        self.iserver.allow_remote_admin = False
        self.iserver.attribute_service = _Writes(self, handlers)

    def limit_sessions(self, timeout_s: float, queue_size: int, unacknowledged: int) -> None:
        self.iserver.max_session_timeout_ms = 1_000 * timeout_s
        self.iserver.max_monitored_item_queue_size = queue_size
        self.iserver.max_unacked_messages_per_subscription = unacknowledged

    def count_references(self, node: ua.NodeId) -> int | None:
        """None if there is no such node."""
        return len(self.iserver.aspace[node].references) if node in self.iserver.aspace else None

    def add_node(self, item: ua.AddNodesItem) -> None:
        self.iserver.node_mgt_service.add_nodes([item])[0].StatusCode.check()

    def make_on_read(self, node: ua.NodeId, make: Callable[[], ua.DataValue]) -> None:
        self.iserver.aspace.set_attribute_value_callback(
            node, AttributeIds.Value, lambda *_: make()
        )

    def subscribers(self, node: ua.NodeId) -> Subscribers:
        """A live view. Call each with its handle and the new value."""
        attribute = self.iserver.aspace[node].attributes[AttributeIds.Value]
        return cast(Subscribers, attribute.datachange_callbacks)

    @asynccontextmanager
    async def running_without_listener(self) -> AsyncIterator[None]:
        await self._setup_server_nodes()
        await self.iserver.start()
        try:
            yield
        finally:
            await stop_clock(self)
            await self.iserver.stop()


async def stop_clock(server: Server) -> None:
    """Otherwise stopping waits up to a second for the server's clock to tick."""
    clock, server.iserver.time_task = server.iserver.time_task, None
    if clock:
        clock.cancel()
        await asyncio.wait([clock])


class RawSession(InternalSession):
    def __init__(self, server: Server, name: str) -> None:
        iserver = server.iserver
        super().__init__(iserver, iserver.aspace, iserver.subscription_service, name)

    def monitored_items(self) -> dict[int, dict[int, Any]]:
        """This session's, by subscription and number. Each has `client_handle` and `queue_size`."""
        return {
            number: one.monitored_item_srv._monitored_items
            for number, one in self.subscription_service.subscriptions.items()
            if one.session_id == self.session_id
        }

    def interval_of(self, subscription: int) -> Any:
        return self.subscription_service.subscriptions[subscription].data.RevisedPublishingInterval

    def hide_next_subscription(self) -> None:
        """asyncua lets any session change a subscription whose number it can guess."""
        self.subscription_service._sub_id_counter = secrets.randbelow(2**31)


class _ServerForConnection:
    """The server as one connection sees it: it makes our kind of session, and finds no other's."""

    def __init__(self, server: Server, make_session: Callable[[], RawSession]) -> None:
        self._server, self._make_session = server, make_session

    def __getattr__(self, name: str) -> Any:
        return getattr(self._server.iserver, name)

    def create_session(self, *_: object, **__: object) -> RawSession:
        return self._make_session()


class RawProcessor(UaProcessor):
    """The server's end of one connection."""

    def __init__(
        self,
        server: Server,
        transport: asyncio.WriteTransport,
        make_session: Callable[[], RawSession],
        largest_chunk: int,
        largest_request: int,
    ) -> None:
        iserver = cast(InternalServer, _ServerForConnection(server, make_session))
        # Clients hold our replies to the count of chunks too, so that count cannot be tight.
        sizes = ChunkSizes(largest_chunk, largest_chunk, 256, largest_request)
        super().__init__(iserver, transport, sizes)
        self.set_policies(server._policies)  # type: ignore[no-untyped-call]

    async def intercept(self, kind: ua.NodeId, body: Buffer) -> Any:
        """Return a response, or None to leave the request to asyncua. May raise ServiceError."""

    async def feed(self, chunk: bytes) -> bool:
        """Returns whether the connection goes on."""
        data = Buffer(chunk)
        return bool(await self.process(header_from_binary(data), data))  # type: ignore[no-untyped-call]

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if (response := await self.intercept(typeid, body)) is None:
            return await super()._process_message(typeid, requesthdr, seqhdr, body)  # type: ignore[no-untyped-call]
        self.send_response(requesthdr.RequestHandle, seqhdr, response)  # type: ignore[no-untyped-call]
        return True

    async def _session_watchdog_loop(self) -> None:
        """The session times itself out, and the listener the connection."""

    async def end_session(self) -> None:
        self._publish_requests.clear()
        self._publish_results_subs.clear()
        if self.session:
            await self.session.close_session()

    @property
    def smallest_chunk(self) -> int:
        return min(self._limits.max_send_buffer, self._limits.max_recv_buffer)
