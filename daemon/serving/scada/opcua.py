"""The OPC UA server."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import structlog
from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds

from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada.channel import OPERATION_LIMITS, serve_client
from slurryd.daemon.serving.scada.listener import IDLE_S, listen
from slurryd.daemon.serving.scada.nodes import Nodes, standard
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.sessions import ServerContext
from slurryd.daemon.serving.scada.time_share import CyclePriority, TimeShare
from slurryd.daemon.serving.scada.view import View
from slurryd.daemon.settings.scada import OpcUaServer
from slurryd.drivers.listening import check_free
from slurryd.drivers.opcua import certificates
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


async def _set_limits(server: Server) -> None:
    iserver = server.iserver
    iserver.max_session_timeout_ms = 1_000 * IDLE_S / 2
    iserver.max_monitored_item_queue_size = 1
    iserver.max_unacked_messages_per_subscription = 10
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
    attend = partial(
        serve_client, ServerContext(server.iserver, nodes, handler, writers), server._policies
    )

    # What Server.start() does, less its listener.
    await server._setup_server_nodes()
    await server.iserver.start()
    clock, server.iserver.time_task = server.iserver.time_task, None
    notifying = daemon.supervise(
        "OPC UA subscriptions", nodes.keep_notifying(TimeShare(priority.claimed))
    )
    try:
        async with listen("opcua", spec.host, spec.port, attend, TimeShare(priority.claimed)):
            log.info(
                "serving the SCADA",
                protocol="opcua",
                host=spec.host,
                port=spec.port,
                writers=sorted(writers),
                security=spec.security,
                thumbprint=identity and certificates.thumbprint(identity.certificate),
            )
            yield
    finally:
        tasks = [task for task in (clock, notifying) if task]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await server.iserver.stop()
