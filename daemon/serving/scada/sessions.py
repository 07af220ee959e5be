"""What an OPC UA session may do, and how much of it."""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import structlog
from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from slurryd.daemon.serving.scada.audit import Origin
from slurryd.daemon.serving.scada.browsing import Continuations
from slurryd.daemon.serving.scada.nodes import READ, Nodes
from slurryd.daemon.serving.scada.orders import OrderHandler, Verdict
from slurryd.daemon.settings.slots import Block
from slurryd.drivers.opcua.adapter.server import RawServer, RawSession, ServiceError
from slurryd.drivers.opcua.reading import as_asked, parse_range
from slurryd.drivers.opcua.values import content, status

log = structlog.get_logger()
MAX_SUBSCRIPTIONS = 16
LEAST_INTERVAL_MS = 200.0
_LONGEST_INTERVAL_MS = 20_000.0
_SPARE_ITEMS = 200
_MAX_REFERENCES = 2_000
_STATUSES = {
    Verdict.ACCEPTED: "Good",
    Verdict.DENIED: "BadUserAccessDenied",
    Verdict.TOO_FAST: "BadTooManyOperations",
    Verdict.NOT_WRITABLE: "BadNotWritable",
    Verdict.WRONG_TYPE: "BadTypeMismatch",
    Verdict.OUT_OF_RANGE: "BadOutOfRange",
}


def fault(name: str) -> ServiceError:
    return ServiceError(status(name).value)


def _check_timestamps(asked: ua.TimestampsToReturn) -> None:
    if asked == ua.TimestampsToReturn.Invalid:
        raise fault("BadTimestampsToReturnInvalid")


@dataclass(frozen=True)
class ServerContext:
    """What all the sessions of a server share."""

    server: RawServer
    nodes: Nodes
    handler: OrderHandler
    writers: Set[str]


class Session(RawSession):
    """Ends with its connection. In asyncua, another could take it over by guessing its token."""

    def __init__(self, context: ServerContext, address: str) -> None:
        super().__init__(context.server, address)
        self._continuations = Continuations()
        self._asked: dict[tuple[int, int], tuple[ua.ReadValueId, ua.TimestampsToReturn]] = {}
        """By subscription and monitored item."""
        self._context, self._address = context, address
        self.refused = False
        """A login has failed."""

    @property
    def _origin(self) -> Origin:
        user = self.user.name or ""
        return Origin("opcua", self._address, user, may_write=user in self._context.writers)

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        try:
            return super().activate_session(params, peer_certificate)
        except ServiceError:
            self.refused = True
            name = getattr(params.UserIdentityToken, "UserName", None) or ""
            origin = Origin("opcua", self._address, name[:64])
            if self._context.handler.audit.admits(origin):
                log.warning("login refused", **origin.fields)
            raise

    async def close_session(self, delete_subs: bool = True) -> None:
        await super().close_session(delete_subs=True)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        _check_timestamps(params.TimestampsToReturn)
        if params.MaxAge < 0:
            raise fault("BadMaxAgeInvalid")
        results = await super().read(params)
        if not self._origin.may_write:
            for i, item in enumerate(params.NodesToRead):
                if item.AttributeId == AttributeIds.UserAccessLevel and content(results[i]):
                    results[i].Value = ua.Variant(READ, ua.VariantType.Byte)
        return results

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return [status(_STATUSES[self._write(item)]) for item in params.NodesToWrite]

    def _write(self, item: ua.WriteValue) -> Verdict:
        whole = item.AttributeId == AttributeIds.Value and not item.IndexRange
        block, point = (whole and self._context.nodes.points.get(item.NodeId)) or (Block(), None)
        vouched = item.Value.StatusCode is None or item.Value.StatusCode.is_good()
        value = content(item.Value) if vouched else None
        return self._context.handler.write(
            self._origin, block, point, value, item.NodeId.to_string()
        )

    def _check_references(self, nodes: Sequence[ua.NodeId]) -> None:
        counts = (self._context.server.count_references(node) or 0 for node in nodes)
        if len(nodes) > 1 and sum(counts) > _MAX_REFERENCES:
            raise fault("BadTooManyOperations")

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        self._check_references([item.NodeId for item in params.NodesToBrowse])
        most = params.RequestedMaxReferencesPerNode
        return [self._continuations.first(one, most) for one in await super().browse(params)]

    async def browse_next(self, parameters: ua.BrowseNextParameters) -> list[ua.BrowseResult]:
        release = bool(parameters.ReleaseContinuationPoints)
        return [self._continuations.next(p, release=release) for p in parameters.ContinuationPoints]

    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        if len(self.monitored_items()) >= MAX_SUBSCRIPTIONS:
            raise fault("BadTooManySubscriptions")
        asked = params.RequestedPublishingInterval
        interval = (
            min(asked, _LONGEST_INTERVAL_MS) if asked > LEAST_INTERVAL_MS else LEAST_INTERVAL_MS
        )
        params.RequestedPublishingInterval = ua.Double(interval)
        # A quiet subscription must still draw a request well before its connection counts as idle.
        most = int(_LONGEST_INTERVAL_MS / interval)
        params.RequestedMaxKeepAliveCount = ua.UInt32(
            min(params.RequestedMaxKeepAliveCount or most, most)
        )
        self.hide_next_subscription()
        return await super().create_subscription(params, callback, request_callback)

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        _check_timestamps(params.TimestampsToReturn)
        own = self.monitored_items()
        self._asked = {
            key: one for key, one in self._asked.items() if key[1] in own.get(key[0], ())
        }
        held = sum(map(len, own.values()))
        room = max(len(self._context.nodes.points) + _SPARE_ITEMS - held, 0)
        params.ItemsToCreate, surplus = params.ItemsToCreate[:room], params.ItemsToCreate[room:]
        for item in params.ItemsToCreate:
            if item.ItemToMonitor.AttributeId != AttributeIds.EventNotifier:
                # asyncua's dead band would hide a slow drift, and a change of quality.
                item.RequestedParameters.Filter = ua.ExtensionObject()
        refusal = ua.MonitoredItemCreateResult(StatusCode=status("BadTooManyMonitoredItems"))
        results = [await self._monitor(params, item) for item in params.ItemsToCreate]
        return results + [refusal] * len(surplus)

    async def _monitor(
        self, params: ua.CreateMonitoredItemsParameters, item: ua.MonitoredItemCreateRequest
    ) -> ua.MonitoredItemCreateResult:
        target = item.ItemToMonitor
        if target.IndexRange and not parse_range(target.IndexRange):
            return ua.MonitoredItemCreateResult(StatusCode=status("BadIndexRangeInvalid"))
        [result] = await super().create_monitored_items(replace(params, ItemsToCreate=[item]))
        self._asked[params.SubscriptionId, result.MonitoredItemId] = (
            target,
            params.TimestampsToReturn,
        )
        return result

    def shape_notifications(self, result: ua.PublishResult) -> None:
        """Give each value the timestamps and the index range that its item asked for."""
        number = result.SubscriptionId
        asked = {
            item.client_handle: self._asked.get((number, key))
            for key, item in self.monitored_items().get(number, {}).items()
        }
        for data in result.NotificationMessage.NotificationData or ():
            for change in getattr(data, "MonitoredItems", ()):
                if how := asked.get(change.ClientHandle):
                    change.Value = as_asked(change.Value, *how)

    async def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        """Only the handle and the timestamps can change; the rest is revised to what it was."""
        _check_timestamps(params.TimestampsToReturn)
        if (items := self.monitored_items().get(params.SubscriptionId)) is None:
            raise fault("BadSubscriptionIdInvalid")
        results = []
        for change in params.ItemsToModify:
            result = ua.MonitoredItemModifyResult(StatusCode=status("BadMonitoredItemIdInvalid"))
            if item := items.get(change.MonitoredItemId):
                key = params.SubscriptionId, change.MonitoredItemId
                self._asked[key] = self._asked[key][0], params.TimestampsToReturn
                item.client_handle = change.RequestedParameters.ClientHandle
                interval = self.interval_of(params.SubscriptionId)
                result = ua.MonitoredItemModifyResult(status("Good"), interval, item.queue_size)
            results.append(result)
        return results

    async def transfer_subscriptions(  # type: ignore[override]
        self, params: ua.TransferSubscriptionsParameters, callback: Callable[..., Any]
    ) -> list[ua.TransferResult]:
        """None outlives its session, so a client that has reconnected makes them anew."""
        return [
            ua.TransferResult(status("BadSubscriptionIdInvalid")) for _ in params.SubscriptionIds
        ]
