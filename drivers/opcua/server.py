"""Starting an asyncua server with safe defaults in place of its own."""

import hmac
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SECURITY_POLICY_TYPE_MAP
from asyncua.server.server import Server
from asyncua.server.user_managers import UserManager
from cryptography import x509

from slurryd.drivers.listening import cannot_listen
from slurryd.drivers.opcua.adapter.server import RawServer, WriteHandler, stop_clock
from slurryd.drivers.opcua.certificates import Identity, der
from slurryd.drivers.opcua.security import MODES, POLICIES


class Logins(UserManager):
    """Who gets a session. asyncua's default lets `admin` in with any password.

    `User.name` is None for an anonymous session. With `clients`, only those certificates get in.
    """

    def __init__(
        self,
        passwords: Mapping[str, str],
        *,
        anonymous: bool,
        clients: Sequence[x509.Certificate] | None = None,
    ) -> None:
        self._passwords = passwords
        self._anonymous = anonymous
        self._clients = None if clients is None else {der(client) for client in clients}
        self.secured = False

    def get_user(
        self,
        iserver: Any,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        # asyncua keeps an unsecured channel for discovery, and would open a session on it.
        if self.secured and not certificate:
            return None
        if self._clients is not None and certificate not in self._clients:
            return None
        if username is None:
            return User(UserRole.User) if self._anonymous else None
        expected = self._passwords.get(username)
        if expected and hmac.compare_digest(expected.encode(), (password or "").encode()):
            return User(UserRole.User, username)
        return None


async def make_server(
    url: str,
    name: str,
    logins: Logins,
    handlers: Mapping[ua.NodeId, WriteHandler],
    security: Sequence[str] = ("none",),
    identity: Identity | None = None,
) -> RawServer:
    """Return a server that is ready for its nodes. `handlers` may be filled in later."""
    server = RawServer(user_manager=logins)
    server.name, server.product_uri, server.manufacturer_name = name, "urn:slurryd", "slurryd"
    await server.init()
    server.set_endpoint(url)
    await server.set_application_uri(identity.uri if identity else "urn:slurryd:server")
    if identity:
        server.set_identity(identity.certificate, identity.key)
    modes = [MODES[mode] for mode in security]
    server.set_security_policy(
        [
            kind
            for kind, (policy, mode, _) in SECURITY_POLICY_TYPE_MAP.items()
            if mode in modes and (policy in POLICIES or mode == MODES["none"])
        ]
    )
    logins.secured = "none" not in security
    server.set_identity_tokens([ua.AnonymousIdentityToken, ua.UserNameIdentityToken])
    server.route_writes(handlers)
    return server


@asynccontextmanager
async def listen(server: Server, host: str, port: int) -> AsyncIterator[None]:
    """Run the server at this address alone. Raises SourceError if the port cannot be had."""
    server.socket_address = (host, port)
    try:
        await server.start()
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    try:
        yield
    finally:
        await stop_clock(server)
        await server.stop()
