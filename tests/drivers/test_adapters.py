"""Each name that we need of the libraries' insides. An upgrade that moves one fails here."""

import asyncio
import os
import re
from operator import attrgetter
from pathlib import Path

import pytest
import pytest_asyncio
from asyncua import Client, Server, ua
from asyncua.common.connection import TransportLimits
from asyncua.server.address_space import AttributeService
from asyncua.server.monitored_item_service import MonitoredItemData

from slurryd.drivers.modbus import adapter as modbus
from slurryd.drivers.opcua.adapter.server import RawServer
from slurryd.drivers.opcua.server import listen
from tests.ports import free_port

ROOT = Path(__file__).parents[2]
OPCUA_ADAPTER = sorted((ROOT / "drivers/opcua/adapter").glob("[a-z]*.py"))
hexed = bytes.fromhex


# The examples of the Modbus Application Protocol Specification V1.1b3, section 6.
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("read_pdu", (1, 19, 19), hexed("01 0013 0013")),
        ("read_pdu", (2, 196, 22), hexed("02 00c4 0016")),
        ("read_pdu", (3, 107, 3), hexed("03 006b 0003")),
        ("read_pdu", (4, 8, 1), hexed("04 0008 0001")),
        ("write_pdu", (5, 172, [1]), hexed("05 00ac ff00")),
        ("write_pdu", (6, 1, [3]), hexed("06 0001 0003")),
        ("write_pdu", (16, 1, [10, 258]), hexed("10 0001 0002 04 000a 0102")),
        ("unpack_bits", (hexed("cd"),), [1, 0, 1, 1, 0, 0, 1, 1]),
        ("decode_request", (hexed("03 006b 0003"),), (107, 3, [])),
        ("decode_request", (hexed("10 0001 0002 04 000a 0102"),), (1, 2, [10, 258])),
        ("decode_request", (hexed("03 006b"),), None),
    ],
)
def test_pymodbus_makes_the_specifications_messages(name, arguments, expected):
    assert getattr(modbus, name)(*arguments) == expected


def test_pymodbus_makes_the_specifications_replies():
    assert modbus.reply_body([555, 0, 100], bits=False) == hexed("06 022b 0000 0064")
    assert modbus.reply_body([1, 0, 1, 1, 0, 0, 1, 1, 1], bits=True) == hexed("02 cd 01")


@pytest.mark.parametrize(
    ("rtu", "data"), [(True, "11 03 006b 0003 7687"), (False, "0007 0000 0006 11 03 006b 0003")]
)
def test_pymodbus_frames(rtu, data):
    framer = modbus.Framer(rtu=rtu, server=True)
    frame = modbus.Frame(17, 0 if rtu else 7, hexed("03 006b 0003"))
    assert framer.encode(frame) == hexed(data) and framer.decode(hexed(data)) == frame
    assert not framer.decode(hexed(data)[:-2]).pdu


async def test_pymodbus_opens_a_serial_port():
    far, near = os.openpty()
    reader = asyncio.StreamReader()
    protocol = asyncio.StreamReaderProtocol(reader)
    transport = modbus.serial_transport(protocol, os.ttyname(near), 19_200, "N", 1)
    os.write(far, b"ping")
    assert await reader.readexactly(4) == b"ping"
    transport.abort()
    os.close(far)
    os.close(near)


ASYNCUA = {
    "client": """uaclient.pre_request_hook uaclient.set_security uaclient.revolve_security_token
        uaclient.protocol.transport uaclient.protocol.on_connection_lost
        uaclient.protocol.send_request uaclient.protocol._connection._limits
        uaclient.protocol._connection.security_token.CreatedAt
        uaclient.protocol._connection.next_security_token.CreatedAt
        uaclient.session.authentication_token uaclient.session.restore_authentication_token
        _server_nonce _policy_ids security_policy.peer_certificate server_policy""",
    "server": """_policies _setup_server_nodes iserver.certificate iserver.private_key
        iserver.allow_remote_admin iserver.attribute_service iserver.max_session_timeout_ms
        iserver.max_monitored_item_queue_size iserver.max_unacked_messages_per_subscription
        iserver.node_mgt_service.add_nodes iserver.aspace.set_attribute_value_callback
        iserver.node_mgt_service._add_node_attributes iserver.load_standard_address_space
        iserver.time_task iserver.start iserver.stop iserver.create_session
        iserver.subscription_service._sub_id_counter""",
    "node": "references attributes",
    "value": "datachange_callbacks",
    "subscription": "session_id data.RevisedPublishingInterval monitored_item_srv._monitored_items",
    "item": "client_handle queue_size",
    "attributes": "_aspace read write",
    "limits": """update_client_limits create_acknowledge_and_set_limits max_send_buffer
        max_recv_buffer""",
    "processor": """_process_message _session_watchdog_loop _publish_requests _limits session
        _publish_results_subs forward_publish_response send_response set_policies process""",
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def insides():
    """Taken from asyncua's own classes, and before the adapter could have set any name."""
    port = free_port()
    url = f"opc.tcp://127.0.0.1:{port}"
    server = Server()
    await server.init()
    server.set_endpoint(url)
    async with listen(server, "127.0.0.1", port), Client(url) as client:
        await client.create_subscription(1_000, None)
        node = server.iserver.aspace[ua.NodeId(2255)]
        [connection] = server.bserver.clients
        yield {
            "client": client,
            "server": server,
            "node": node,
            "value": node.attributes[ua.AttributeIds.Value],
            "subscription": next(iter(server.iserver.subscription_service.subscriptions.values())),
            "item": MonitoredItemData(),
            "attributes": AttributeService(server.iserver.aspace),
            "limits": TransportLimits(),
            "processor": connection.processor,
        }


@pytest.mark.parametrize(
    ("owner", "name"), [(owner, name) for owner, names in ASYNCUA.items() for name in names.split()]
)
def test_asyncua_still_has(insides, owner, name):
    path, _, last = name.rpartition(".")
    assert hasattr(attrgetter(path)(insides[owner]) if path else insides[owner], last)


def test_every_private_name_in_the_adapter_is_tried():
    used = set(re.findall(r"\.(_[a-z]\w+)", "".join(map(Path.read_text, OPCUA_ADAPTER))))
    ours = {"_handlers", "_handle", "_server", "_make_session", "_all", "_link"}
    assert used - ours <= set(re.findall(r"\w+", " ".join(ASYNCUA.values())))


def test_only_the_adapters_reach_inside():
    inside = re.compile(
        r"from pymodbus\.(?!constants)|\.(iserver|uaclient|aspace|subscription_service)\b|ua_binary"
        r"|from asyncua\.(server\.(?!server|user_managers)|common\.(?!node)|client\.(?!client))"
    )
    files = [path for top in ("daemon", "drivers") for path in (ROOT / top).rglob("*.py")]
    found = {path for path in files if inside.search(path.read_text())}
    assert found == {ROOT / "drivers/modbus/adapter.py", *OPCUA_ADAPTER}


async def test_the_standard_nodes_are_those_that_asyncua_would_make():
    def described(node):
        values = {key: attribute.value.Value for key, attribute in node.attributes.items()}
        links = {
            (r.ReferenceTypeId, r.NodeId): (r.IsForward, r.BrowseName, r.DisplayName, r.NodeClass)
            for r in node.references
        }
        return values, links

    ours, theirs = RawServer(), Server()
    await ours.init()
    await theirs.init()
    made, expected = ours.iserver.aspace, theirs.iserver.aspace
    keys = set(expected.keys())
    assert set(made.keys()) == keys
    differing = {key.Identifier for key in keys if described(made[key]) != described(expected[key])}
    assert differing <= {2256, 2257, 2258, 2260, 2266}  # these hold the time of the start
