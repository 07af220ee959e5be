"""The `scada` section of the settings. Imports no protocol library."""

import ipaddress
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from slurryd.daemon.settings.fields import Name, require_one
from slurryd.drivers.section import FilePath, KeyProblem, Port, Range, Section
from slurryd.drivers.sources import Credential, Order, refuse_keys
from slurryd.models.optimiser.problem import Objective

LAST_SLOT = 654
"""The last whole block of 100 registers."""


def _address(text: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if text == "localhost" else text))
    except ValueError:
        raise ValueError("give an IP address of this machine, or 0.0.0.0 for all of them") from None


def _network(text: str) -> str:
    try:
        network = ipaddress.ip_network(text)
    except ValueError:
        raise ValueError("give an address (192.0.2.7) or a network (192.0.2.0/24)") from None
    if network.network_address.is_unspecified:
        raise ValueError("name the clients that may write: Modbus has no other protection")
    return text


Host = Annotated[str, AfterValidator(_address)]
Slot = Annotated[int, Field(ge=1, le=LAST_SLOT)]


class Slots(Section):
    """Slot N is the 100 registers from address 100 × N."""

    station: Slot
    """The slot of the station itself."""
    lines: dict[Name, Slot] = Field(default_factory=dict, max_length=LAST_SLOT)
    """The slot of each line, by name."""


class ModbusServer(Section):
    host: Host = "127.0.0.1"
    """An IP address of this machine, or 0.0.0.0 for all of them."""
    port: Port = 5502
    """The port to listen on. Port 502 needs a capability under systemd."""
    word_order: Order = "little"
    """`little` puts the low word of a float first, as Citect expects."""
    write_from: list[Annotated[str, AfterValidator(_network)]] = Field(
        default_factory=list, max_length=100
    )
    """The addresses or networks of the clients that may write. Without any, it is read-only."""
    slots: dict[Name, Slots] = Field(default_factory=dict, max_length=LAST_SLOT)
    """Where each station and line lies in the map. `slurryd check` proposes what is missing."""


class Login(Section):
    model_config = ConfigDict(hide_input_in_errors=True)

    password_file: FilePath | None = None
    """A file whose one line is the password."""
    password_credential: Credential | None = None
    """The systemd credential with the password, in place of password_file."""
    write: bool = False
    """Whether this user may give orders."""

    @model_validator(mode="after")
    def _has_password(self) -> Self:
        require_one(self, "password_file", "password_credential")
        return self


class OpcUaServer(Section):
    host: Host = "127.0.0.1"
    """An IP address of this machine, or 0.0.0.0 for all of them."""
    port: Port = 4840
    """The port to listen on."""
    security: Literal["none", "sign", "sign_and_encrypt"] = "sign_and_encrypt"
    """With `none`, anyone on the network can read and forge the traffic, passwords included."""
    certificate: FilePath | None = None
    """The server's own certificate. Without one, slurryd makes `scada.der` in the state directory,
    and logs its thumbprint."""
    private_key: FilePath | None = None
    """The file with that certificate's key."""
    private_key_credential: Credential | None = None
    """The systemd credential with that key, in place of private_key."""
    client_certificates: list[FilePath] = Field(default_factory=list, max_length=100)
    """If any are given, only the clients that hold one of them get a session."""
    anonymous: bool = True
    """Whether a client may read without a login. It can never write."""
    users: dict[Name, Login] = Field(default_factory=dict, max_length=100)
    """The logins, by user name."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        key = ("private_key", "private_key_credential")
        if self.security == "none":
            refuse_keys(self, ("certificate", *key), "has no effect with security: none")
            if self.client_certificates:
                raise KeyProblem("client_certificates", "has no effect with security: none")
        if self.certificate:
            require_one(self, *key)
        else:
            refuse_keys(self, key, "needs a certificate")
        if not self.anonymous and not self.users:
            raise KeyProblem("anonymous", "nobody could connect: add users")
        return self


class OrderLimits(Section):
    """What the operator may ask of one station."""

    demand_flow_m3h: Range | None = None
    """The range that the operator may ask for. Without it, the demand cannot be set."""
    objectives: list[Objective] | None = Field(None, max_length=10)
    """The objectives that the operator may choose. The default is all that suit the station."""
    max_out_of_service: int | None = Field(None, ge=0, le=1_000)
    """How many lines may be out of service at once. The default leaves one available."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if (span := self.demand_flow_m3h) and not (span[0] >= 0 and span[1] <= 1e6):
            raise KeyProblem("demand_flow_m3h", "must lie within 0 and 1000000")
        return self


class Scada(Section):
    """The servers that the SCADA connects to. Each is off unless it is given."""

    opcua: OpcUaServer | None = None
    """The OPC UA server."""
    modbus: ModbusServer | None = None
    """The Modbus TCP server."""
    orders: dict[Name, OrderLimits] = Field(default_factory=dict, max_length=50)
    """Limits on the operator's orders, by station."""

    @property
    def writable(self) -> bool:
        users = self.opcua.users.values() if self.opcua else ()
        return any(user.write for user in users) or bool(self.modbus and self.modbus.write_from)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("opcua", "modbus"):
            if key in self.model_fields_set and getattr(self, key) is None:
                raise KeyProblem(
                    key, f"is empty: write `{key}: {{}}` for the defaults, or remove it"
                )
        if self.opcua and self.modbus and self.opcua.port == self.modbus.port:
            raise KeyProblem("modbus", "has the same port as opcua: give each its own")
        return self
