"""A client's limit on the references of a node, and the continuation points that give the rest."""

import secrets

from asyncua import ua

from slurryd.drivers.opcua.values import status

MAX_CONTINUATION_POINTS = 50
"""For each session. It is as many as one request can need."""


class Continuations:
    def __init__(self) -> None:
        self._rest: dict[bytes, tuple[list[ua.ReferenceDescription], int]] = {}

    def first(self, result: ua.BrowseResult, most: int) -> ua.BrowseResult:
        """`most` is 0 for no limit."""
        if not most or len(result.References) <= most:
            return result
        # The specification has the server free an earlier request's points for a new one.
        if len(self._rest) >= MAX_CONTINUATION_POINTS:
            del self._rest[next(iter(self._rest))]
        point = secrets.token_bytes(16)
        self._rest[point] = result.References[most:], most
        return ua.BrowseResult(result.StatusCode, ua.ByteString(point), result.References[:most])

    def next(self, point: bytes | None, *, release: bool) -> ua.BrowseResult:
        if point is None or point not in self._rest:
            return ua.BrowseResult(StatusCode=status("BadContinuationPointInvalid"))
        rest, most = self._rest.pop(point)
        return self.first(ua.BrowseResult(References=[] if release else rest), most)
