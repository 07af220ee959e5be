"""The virtual PLC's memory, as OPC UA nodes."""

import asyncio
import math
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from datetime import UTC

from asyncua import ua
from asyncua.common.node import Node
from asyncua.crypto.permission_rules import User
from asyncua.server.server import Server

from slurryd.drivers.base import Memory, Signal
from slurryd.drivers.listening import check_free, loopback, shown
from slurryd.drivers.opcua.adapter.server import RawServer, WriteHandler
from slurryd.drivers.opcua.address import NodeName, parse_node, parse_url
from slurryd.drivers.opcua.certificates import Identity, load_identity
from slurryd.drivers.opcua.security import Security
from slurryd.drivers.opcua.server import Logins, listen, make_server
from slurryd.drivers.opcua.values import VARIANTS, content, node_id, status, variant
from slurryd.drivers.scaling import NUMBERS, Number
from slurryd.drivers.signals import SIGNALS
from slurryd.drivers.spec import OpcUaSource, SourceError, Tag

_PUBLISH_S = 0.05


@dataclass
class _Variable:
    """One node: a number, a word of bits, or an array of either."""

    number: Number
    memory: Memory
    tags: dict[Signal, Tag] = field(default_factory=dict)

    def read(self) -> ua.DataValue:
        held: dict[int | None, float] = {}
        # Of several inputs that name one place, the first shows.
        places = {(tag.index, tag.bit): (s, tag) for s, tag in reversed(self.tags.items())}
        for signal, tag in places.values():
            number = self.number if tag.bit is None else NUMBERS["bool"]
            if (value := shown(self.memory, signal, tag.scale, number)) is None:
                return ua.DataValue(StatusCode=status("BadSensorFailure"))
            if tag.bit is not None:
                value = int(held.get(tag.index, 0)) | int(value) << tag.bit
                value -= 2 ** (tag.bit + 1) if value > self.number.high else 0  # the sign bit
            held[tag.index] = value
        if None in held:
            return ua.DataValue(variant(held[None], self.number))
        size = 1 + max(index or 0 for index in held)
        return ua.DataValue(variant([held.get(at, 0) for at in range(size)], self.number))

    def write(self, item: ua.WriteValue, _: User) -> ua.StatusCode:
        outputs = {
            "" if tag.index is None else str(tag.index): signal
            for signal, tag in self.tags.items()
            if SIGNALS[signal.name].output
        }
        if not (signal := outputs.get(item.IndexRange or "")):
            return status("BadNotWritable")
        data, held = item.Value, content(item.Value)
        # As strict as a Siemens server, so that a rehearsal shows what the plant would do.
        if data.SourceTimestamp or data.ServerTimestamp:
            return status("BadWriteNotSupported")
        if item.IndexRange:
            held = held[0] if isinstance(held, list) and len(held) == 1 else None
        typed = data.Value is not None and data.Value.VariantType == VARIANTS[self.number.name]
        if not typed or not isinstance(held, int | float):
            return status("BadTypeMismatch")
        if not math.isfinite(held):
            return status("BadOutOfRange")
        self.memory.write(signal, self.tags[signal].scale.engineering(held))
        return status("Good")


def _number(signal: Signal, tag: Tag) -> Number:
    counter = signal.name in ("heartbeat", "plc_heartbeat")
    usual = "bool" if SIGNALS[signal.name].boolean else "uint16" if counter else "float32"
    return NUMBERS[tag.type or (usual if tag.bit is None else "uint32")]


def _server_identity(security: Security) -> Identity | None:
    """Find a certificate that the file's client trusts and whose key is at hand."""
    if security.identity is None:
        return None
    if pinned := security.source.server_certificate:
        if security.identity.certificate in security.trusted:
            return security.identity
        if pinned.with_suffix(".key").exists():
            return load_identity(pinned, pinned.with_suffix(".key"))
    raise SourceError(
        f"the virtual PLC cannot pass for {security.source.url} without that server's key. Run "
        "`slurryd certificate --name rehearsal` beside a copy of the file, and in the copy trust "
        "only server_certificate: rehearsal.der"
    )


async def _register_namespaces(server: Server, names: list[NodeName]) -> list[str]:
    namespaces = await server.get_namespace_array()
    last = max((name.namespace for name in names if isinstance(name.namespace, int)), default=0)
    namespaces += [f"urn:slurryd:ns{index}" for index in range(len(namespaces), last + 1)]
    uris = dict.fromkeys(name.namespace for name in names if isinstance(name.namespace, str))
    namespaces += [uri for uri in uris if uri not in namespaces]
    await server.nodes.namespace_array.write_value(namespaces)
    return namespaces


async def _add_nodes(
    server: RawServer, tags: Mapping[Signal, Tag], memory: Memory
) -> dict[ua.NodeId, _Variable]:
    names = {signal: parse_node(tag.node or "") for signal, tag in tags.items()}
    namespaces = await _register_namespaces(server, list(names.values()))
    folders: dict[tuple[str, str], Node] = {}
    variables: dict[ua.NodeId, _Variable] = {}
    for signal, tag in tags.items():
        node = node_id(names[signal], namespaces)
        if node is None:
            continue
        if node in variables:
            variables[node].tags[signal] = tag
            continue
        if server.count_references(node) is not None:
            raise SourceError(f"{signal}: {tag.node} is a standard node, which cannot be served")
        if signal[:2] not in folders:
            title = str(signal._replace(name=""))
            folders[signal[:2]] = await server.nodes.objects.add_folder(
                f"ns=1;s=slurryd/{title}", ua.QualifiedName(title, 1)
            )
        variable = variables[node] = _Variable(_number(signal, tag), memory, {signal: tag})
        zero = variant(0 if tag.index is None else [0], variable.number)
        await folders[signal[:2]].add_variable(node, ua.QualifiedName(signal.name, 1), zero)
        server.make_on_read(node, variable.read)
    for node, variable in variables.items():
        if any(SIGNALS[signal.name].output for signal in variable.tags):
            await server.get_node(node).set_writable()
    return variables


async def _publish(server: RawServer, variables: dict[ua.NodeId, _Variable]) -> None:
    """Values are made only when read, so tell the clients that subscribe."""
    watchers = [(variable, server.subscribers(node)) for node, variable in variables.items()]
    while True:
        await asyncio.sleep(_PUBLISH_S)
        for variable, callbacks in watchers:
            if callbacks:
                value = variable.read()
                value.SourceTimestamp = ua.DateTime.now(UTC)
                for handle, callback in list(callbacks.items()):
                    await callback(handle, value)


@asynccontextmanager
async def serve_opcua(
    source: OpcUaSource, tags: Mapping[Signal, Tag], memory: Memory
) -> AsyncIterator[None]:
    host, port = parse_url(source.url)
    host = loopback(host)
    security = Security.load(source)
    identity = _server_identity(security)
    if source.username and identity is None:
        raise SourceError(
            "the virtual PLC takes a login only on a secured link: in a copy of the file, "
            "remove username and its password"
        )
    check_free(host, port)
    logins = Logins(
        {source.username: security.password} if source.username and security.password else {},
        anonymous=source.username is None,
        clients=[security.identity.certificate] if security.identity else None,
    )
    handlers: dict[ua.NodeId, WriteHandler] = {}
    server = await make_server(
        source.url, "slurryd virtual PLC", logins, handlers, [source.security], identity
    )
    variables = await _add_nodes(server, tags, memory)
    handlers |= {node: variable.write for node, variable in variables.items()}
    async with listen(server, host, port):
        publisher = asyncio.create_task(_publish(server, variables))
        try:
            yield
        finally:
            publisher.cancel()
