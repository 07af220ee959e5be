"""The OPC UA server."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import structlog
from asyncua import ua
from asyncua.ua.object_ids import ObjectIds

from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada.browsing import MAX_CONTINUATION_POINTS
from slurryd.daemon.serving.scada.channel import OPERATION_LIMITS, serve_client
from slurryd.daemon.serving.scada.nodes import Nodes, standard
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.sessions import ServerContext
from slurryd.daemon.serving.scada.time_share import CLIENTS, IDLE_S, CyclePriority, TimeShare
from slurryd.daemon.serving.scada.view import View
from slurryd.daemon.settings.scada import OpcUaServer
from slurryd.drivers.listener import listening
from slurryd.drivers.listening import check_free
from slurryd.drivers.opcua import certificates
from slurryd.drivers.opcua.adapter.server import RawServer
from slurryd.drivers.opcua.server import Logins, make_server
from slurryd.drivers.secrets import locate, read_password
from slurryd.drivers.spec import SourceError

log = structlog.get_logger()
CERTIFICATE = "scada.der"
_KEY = "scada.key"


def server_identity(spec: OpcUaServer, daemon: DaemonStatus) -> certificates.Identity | None:
    if spec.security == "none":
        return None
    if spec.certificate:
        key = locate("private_key_credential", spec.private_key, spec.private_key_credential)
        return certificates.load_identity(spec.certificate, key)
    folder = daemon.state_dir
    if folder and (folder / CERTIFICATE).exists():
        try:
            return certificates.load_identity(folder / CERTIFICATE, folder / _KEY)
        except SourceError as error:  # the state directory must not stand in the way of control
            daemon.troubles["storage_failed", CERTIFICATE] = f"{error}; remove it for a new one"
            folder = None
    name = socket.gethostname()
    hosts = dict.fromkeys([name, "localhost", "127.0.0.1", spec.host])
    identity = certificates.make_identity("slurryd", f"urn:{name}:slurryd:scada", [*hosts], 3_650)
    if not folder:
        log.warning("the OPC UA certificate is not kept, so clients must trust each new one")
        return identity
    try:
        certificates.save_identity(identity, folder / CERTIFICATE, folder / _KEY, replace=True)
    except OSError as error:
        message = f"cannot write {folder / CERTIFICATE}: {error.strerror}"
        daemon.troubles["storage_failed", CERTIFICATE] = message
    return identity


def _logins(spec: OpcUaServer) -> Logins:
    passwords = {
        name: read_password(login.password_file, login.password_credential)
        for name, login in spec.users.items()
    }
    if passwords and spec.security == "none":
        log.warning("with security: none, OPC UA passwords cross the network in the clear")
    clients = [
        certificate
        for path in spec.client_certificates
        for certificate in certificates.load_certificates("client_certificates", path)
    ]
    return Logins(passwords, anonymous=spec.anonymous, clients=clients or None)


async def _set_limits(server: RawServer) -> None:
    server.limit_sessions(IDLE_S / 2, queue_size=1, unacknowledged=10)
    points = standard(ObjectIds.Server_ServerCapabilities_MaxBrowseContinuationPoints)
    await server.get_node(points).write_value(MAX_CONTINUATION_POINTS, ua.VariantType.UInt16)
    for name, most, _ in OPERATION_LIMITS.values():
        node = standard(getattr(ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
        await server.get_node(node).write_value(most, ua.VariantType.UInt32)
    # These are deprecated, and at 300 kB a client could ask for them a thousand times at once.
    for dictionary in (ObjectIds.OpcUa_BinarySchema, ObjectIds.OpcUa_XmlSchema):
        await server.get_node(standard(dictionary)).write_value(b"", ua.VariantType.ByteString)


@asynccontextmanager
async def serve_opcua(
    daemon: DaemonStatus,
    spec: OpcUaServer,
    view: View,
    handler: OrderHandler,
    priority: CyclePriority,
) -> AsyncIterator[None]:
    check_free(spec.host, spec.port)
    logins, identity = _logins(spec), server_identity(spec, daemon)
    url = f"opc.tcp://{f'[{spec.host}]' if ':' in spec.host else spec.host}:{spec.port}"
    server = await make_server(url, "slurryd", logins, {}, [spec.security], identity)
    server.application_type = ua.ApplicationType.Server
    if not spec.anonymous:
        server.set_identity_tokens([ua.UserNameIdentityToken])
    nodes = Nodes(server, daemon, view, handler)
    await nodes.build()
    await _set_limits(server)
    writers = {name for name, login in spec.users.items() if login.write}
    context = ServerContext(server, nodes, handler, writers)
    serve = partial(serve_client, context, TimeShare(priority.claimed))
    async with (
        server.running_without_listener(),
        listening("opcua", spec.host, spec.port, serve, CLIENTS),
    ):
        notifying = daemon.supervise(
            "OPC UA subscriptions", nodes.keep_notifying(TimeShare(priority.claimed))
        )
        log.info(
            "serving the SCADA",
            protocol="opcua",
            host=spec.host,
            port=spec.port,
            writers=sorted(writers),
            security=spec.security,
            thumbprint=identity and certificates.thumbprint(identity.certificate),
        )
        try:
            yield
        finally:
            notifying.cancel()
            await asyncio.wait([notifying])
