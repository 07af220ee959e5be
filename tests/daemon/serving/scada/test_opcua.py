"""Through real sockets. A server is slow to build, so most tests share one."""

import asyncio
import struct
from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
import pytest_asyncio
from asyncua import Client, ua
from asyncua.client import ua_client
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties
from structlog.testing import capture_logs

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada import channel, opcua
from slurryd.daemon.serving.scada.servers import serve_scada
from slurryd.daemon.serving.scada.sessions import LEAST_INTERVAL_MS, MAX_SUBSCRIPTIONS
from slurryd.daemon.settings.scada import OpcUaServer
from slurryd.drivers.opcua.certificates import make_identity, save_identity
from tests.daemon.serving.scada.kit import Plant, failed
from tests.drivers.kit import until
from tests.loop import settings_of, thickeners
from tests.ports import free_port

pytestmark = pytest.mark.asyncio(loop_scope="module")
STATION = "ns=2;s=stations.thickeners"
DEMAND, FLOW = f"{STATION}.order_demand_m3h", f"{STATION}.lines.A.flow_m3h"
PASSWORD = "pässword of the test"


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scada")
    (folder / "password").write_bytes(f"\ufeff{PASSWORD}\r\n".encode())
    for name in ("client", "other"):
        identity = make_identity(name, "urn:client", ["localhost"], 1)
        save_identity(identity, folder / f"{name}.der", folder / f"{name}.key", replace=False)
    login = {"password_file": str(folder / "password")}
    server = {
        "port": free_port(),
        "users": {"operator": login | {"write": True}, "historian": login},
        "client_certificates": [str(folder / "client.der")],
    }
    scada = {"opcua": server, "orders": {"thickeners": {"demand_flow_m3h": [1200, 1800]}}}
    plant = Plant(thickeners(scada=scada), folder)
    async with serve_scada(plant.board):
        plant.run(12)
        yield SimpleNamespace(plant=plant, folder=folder, port=server["port"])
    assert not plant.board.troubles


@asynccontextmanager
async def session(site, user=None, password=PASSWORD, certificate="client"):
    client = Client(f"opc.tcp://127.0.0.1:{site.port}", timeout=30, watchdog_intervall=60)
    client.application_uri = "urn:client"
    if certificate:
        await client.set_security(
            SecurityPolicyBasic256Sha256,
            str(site.folder / f"{certificate}.der"),
            CertProperties(site.folder / f"{certificate}.key", "pem"),
            server_certificate=str(site.folder / opcua.CERTIFICATE),
        )
    if user:
        client.set_user(user)
        client.set_password(password)
    async with client:
        yield client


async def read(client, node):
    return await client.get_node(node).read_data_value(raise_on_bad_status=False)


async def write(client, node, value, kind=None):
    data = ua.DataValue(ua.Variant(value, kind))
    (result,) = await client.write_values([client.get_node(node)], [data], False)
    return result.name


class Changes(list):
    def datachange_notification(self, node, value, data):
        self.append((value, data.monitored_item.Value.StatusCode.name))


async def test_nodes_can_be_browsed_and_carry_values_and_units(site):
    report = site.plant.run()
    async with session(site) as client:
        assert await client.get_namespace_index("urn:slurryd:scada") == 2
        flow = await client.nodes.objects.get_child(
            ["2:slurryd", "2:thickeners", "2:A", "2:flow_m3h"]
        )
        assert flow.nodeid.to_string() == FLOW
        assert await flow.read_value() == report.lines["A"].flow_m3h
        unit = await (await flow.get_child("0:EngineeringUnits")).read_value()
        assert (unit.DisplayName.Text, unit.UnitId) == ("m³/h", 5067080)  # MQH
        assert await client.get_node(f"{DEMAND}.EURange").read_value() == ua.Range(1200, 1800)
        assert (await read(client, f"{STATION}.reason")).Value.Value == report.reason
        nodes = await (await flow.get_parent()).get_children()
        nodes += await client.get_node(STATION).get_variables()
        assert len(await client.read_values(nodes)) > 60


async def test_quality_follows_the_signals(site):
    loop = site.plant.loop
    loop.faults = {loop.signal("A", name): failed for name in ("flow_m3h", "density_kg_m3")}
    site.plant.run(4)
    async with session(site) as client:
        held = await read(client, f"{STATION}.lines.A.solids_pct")
        assert held.StatusCode.name == "UncertainSubstituteValue"
        assert (await read(client, FLOW)).StatusCode.name == "BadSensorFailure"
        assert (
            await read(client, f"{STATION}.demand_discharge_kpa")
        ).StatusCode.name == "BadNoData"
        assert "A signal_bad" in (await read(client, f"{STATION}.alarm_text")).Value.Value
        steady = await read(client, f"{STATION}.demand_flow_m3h")
        site.plant.run()
        again = await read(client, f"{STATION}.demand_flow_m3h")
        assert again.SourceTimestamp == steady.SourceTimestamp
    loop.faults = {}
    site.plant.run(15)


async def test_a_subscriber_hears_of_changes_only_and_of_a_stopped_cycle(site):
    site.plant.run()
    async with session(site) as client:
        beats, states = Changes(), Changes()
        for changes, node in ((beats, "ns=2;s=heartbeat"), (states, f"{STATION}.state")):
            subscription = await client.create_subscription(200, changes)
            await subscription.subscribe_data_change(client.get_node(node))
        await until(lambda: beats and states)
        site.plant.run()
        await until(lambda: beats[-1] == (site.plant.board.latest.cycle, "Good"))
        site.plant.stall()
        await until(lambda: len(states) > 1)
        assert states == [(3, "Good"), (None, "BadNoCommunication")]
        site.plant.run()
        await until(lambda: states[-1] == (3, "Good"))


async def test_an_operator_gives_orders_and_the_log_names_them(site):
    async with session(site, "operator") as client:
        with capture_logs() as logs:
            assert await write(client, DEMAND, 1500, ua.VariantType.Float) == "Good"
            assert await write(client, DEMAND, 5000.0) == "BadOutOfRange"
            assert await write(client, DEMAND, "1400") == "BadTypeMismatch"
            assert await write(client, FLOW, 1.0) == "BadNotWritable"
            assert await write(client, "i=2255", ["urn:other"]) == "BadNotWritable"
        assert [(e["user"], e["client"]) for e in logs] == [("operator", "127.0.0.1")] * 5
        assert site.plant.run().demand_flow_m3h == 1500
        assert await write(client, f"{STATION}.order_demand_active", False) == "Good"
    assert site.plant.board.orders == {}


@pytest.mark.parametrize("user", [None, "historian"])
async def test_a_reader_cannot_write(site, user):
    async with session(site, user) as client:
        assert await write(client, DEMAND, 1500.0) == "BadUserAccessDenied"
        access = await client.get_node(DEMAND).get_user_access_level()
        assert ua.AccessLevel.CurrentWrite not in access
        with pytest.raises(ua.uaerrors.BadServiceUnsupported):
            await client.nodes.objects.add_folder(2, "mine")
    assert site.plant.board.orders == {}


@pytest.mark.parametrize(
    "who",
    [
        {"user": "admin", "password": "anything"},
        {"user": "operator", "password": "anything"},
        {"user": "operator", "certificate": "other"},
    ],
)
async def test_a_bad_login_is_refused_and_logged_without_its_password(site, who, monkeypatch):
    monkeypatch.setattr(channel, "_AFTER_BAD_LOGIN_S", 0)
    with capture_logs() as logs, pytest.raises(ua.uaerrors.BadUserAccessDenied):
        async with session(site, **who):
            pass
    assert [(entry["event"], entry["user"]) for entry in logs] == [("login refused", who["user"])]
    assert who.get("password", PASSWORD) not in str(logs)


async def test_there_is_no_session_without_encryption(site):
    with pytest.raises(ua.UaError):
        async with session(site, certificate=None):
            pass


async def test_a_greedy_session_meets_its_limits(site):
    async with session(site) as client:
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.read_values([client.get_node(FLOW)] * 1001)
        assert not await client.get_node("i=8252").read_value()  # the bulky XML schema
        for _ in range(MAX_SUBSCRIPTIONS):
            subscription = await client.create_subscription(0, Changes())
        with pytest.raises(ua.uaerrors.BadTooManySubscriptions):
            await client.create_subscription(0, Changes())
        revised = await subscription.update(
            ua.ModifySubscriptionParameters(subscription.subscription_id)
        )
        assert revised.RevisedPublishingInterval == LEAST_INTERVAL_MS
        results = await subscription.subscribe_data_change([client.get_node(FLOW)] * 600)
        assert isinstance(results[300], int) and results[-1].name == "BadTooManyMonitoredItems"


async def test_an_oversized_message_is_refused_at_its_header(site):
    reader, writer = await asyncio.open_connection("127.0.0.1", site.port)
    writer.write(b"HELF" + (channel.MAX_CHUNK + 1).to_bytes(4, "little"))
    assert (await reader.read()).startswith(b"ERRF")
    writer.close()


async def test_the_made_certificate_is_kept_and_a_damaged_one_stops_nothing(tmp_path):
    board = DaemonStatus(settings_of(thickeners()), tmp_path)
    first = opcua.server_identity(OpcUaServer(), board)
    assert opcua.server_identity(OpcUaServer(), board).certificate == first.certificate
    (tmp_path / opcua.CERTIFICATE).write_text("damaged")
    assert opcua.server_identity(OpcUaServer(), board).certificate != first.certificate
    assert (tmp_path / opcua.CERTIFICATE).read_text() == "damaged"
    assert ("storage_failed", opcua.CERTIFICATE) in board.troubles


async def test_a_missing_password_is_bad_input():
    server = {"port": free_port(), "users": {"citect": {"password_credential": "citect"}}}
    with pytest.raises(InputError, match=r"scada\.opcua: .*LoadCredential=citect"):
        async with serve_scada(DaemonStatus(settings_of(thickeners(scada={"opcua": server})))):
            pass


async def test_unsecured_when_asked_for_and_closed_to_anonymous_clients(tmp_path, monkeypatch):
    monkeypatch.setattr(channel, "_AFTER_BAD_LOGIN_S", 0)
    (tmp_path / "password").write_text(PASSWORD)
    users = {"historian": {"password_file": str(tmp_path / "password")}}
    server = {"port": free_port(), "security": "none", "anonymous": False, "users": users}
    site = SimpleNamespace(port=server["port"])
    async with serve_scada(DaemonStatus(settings_of(thickeners(scada={"opcua": server})))):
        async with session(site, "historian", certificate=None) as client:
            assert (await read(client, FLOW)).StatusCode.name == "BadNoCommunication"
        with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
            async with session(site, certificate=None):
                pass


STAMPS = ua.TimestampsToReturn


async def read_as(client, node, stamps=STAMPS.Both, index_range=None, attribute=13):
    item = ua.ReadValueId(ua.NodeId.from_string(node), attribute, index_range)
    asked = ua.ReadParameters(TimestampsToReturn=stamps, NodesToRead=[item])
    return (await client.uaclient.read(asked))[0]


async def test_a_read_has_the_timestamps_asked_for_and_a_fresh_one_of_the_server(site):
    async with session(site) as client:
        given = [await read_as(client, FLOW, STAMPS(asked)) for asked in range(4)]
        stamps = [(bool(data.SourceTimestamp), bool(data.ServerTimestamp)) for data in given]
        assert stamps == [(True, False), (False, True), (True, True), (False, False)]
        later = await read_as(client, FLOW)
        assert later.SourceTimestamp == given[2].SourceTimestamp
        assert later.ServerTimestamp > given[2].ServerTimestamp
        assert (await read_as(client, FLOW, attribute=3)).SourceTimestamp is None
        with pytest.raises(ua.uaerrors.BadTimestampsToReturnInvalid):
            await read_as(client, FLOW, STAMPS.Invalid)


async def test_a_read_takes_an_index_range(site):
    async with session(site) as client:
        assert (await read_as(client, "i=2255", index_range="2:9")).Value.Value == [
            "urn:slurryd:scada"
        ]
        assert (await read_as(client, "i=2255", index_range="2,0:2")).Value.Value == ["urn"]
        refused = [(FLOW, "0"), ("i=2255", "3"), ("i=2255", "2:1"), ("i=2255", "x")]
        codes = [(await read_as(client, n, index_range=r)).StatusCode.name for n, r in refused]
        assert codes == ["BadIndexRangeNoData"] * 2 + ["BadIndexRangeInvalid"] * 2


async def test_a_subscription_has_the_timestamps_and_the_range_asked_for(site):
    published = []
    async with session(site) as client:
        asked = ua.CreateSubscriptionParameters(200, 100, 10, 0, True)
        made = await client.uaclient.create_subscription(asked, published.append)
        item = ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId(2255), 13, "2"),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(ClientHandle=7),
        )
        await client.uaclient.create_monitored_items(
            ua.CreateMonitoredItemsParameters(made.SubscriptionId, STAMPS.Server, [item])
        )
        [data] = await until(
            lambda: [d for p in published for d in p.NotificationMessage.NotificationData]
        )
    value = data.MonitoredItems[0].Value
    assert value.Value.Value == ["urn:slurryd:scada"]
    assert value.ServerTimestamp and not value.SourceTimestamp


async def test_a_browse_keeps_to_the_clients_limit_and_continues(site):
    node = ua.BrowseDescription(ua.NodeId.from_string(STATION), ResultMask=63)
    async with session(site) as client:

        async def browse(most):
            asked = ua.BrowseParameters(RequestedMaxReferencesPerNode=most, NodesToBrowse=[node])
            return (await client.uaclient.browse(asked))[0]

        async def go_on(part, release=False):
            asked = ua.BrowseNextParameters(release, [part.ContinuationPoint])
            return (await client.uaclient.browse_next(asked))[0]

        parts = [await browse(10)]
        while parts[-1].ContinuationPoint:
            parts.append(await go_on(parts[-1]))
        assert len(parts) > 3 and max(len(part.References) for part in parts) == 10
        assert [r for part in parts for r in part.References] == (await browse(0)).References
        assert not (await go_on(first := await browse(10), release=True)).References
        assert (await go_on(first)).StatusCode.name == "BadContinuationPointInvalid"


@pytest.mark.parametrize(("receives", "sends"), [(8_192, 60_000), (60_000, 8_192)])
async def test_chunks_keep_to_what_each_end_can_receive(site, receives, sends):
    reader, writer = await asyncio.open_connection("127.0.0.1", site.port)
    writer.write(b"HELF" + struct.pack("<6Ii", 32, 0, receives, sends, 0, 0, -1))
    assert struct.unpack("<4s6I", await reader.readexactly(28))[3:5] == (sends, receives)
    writer.close()


async def test_a_long_reply_comes_in_the_clients_chunk_size(site, monkeypatch):
    sizes, encode = [], ua_client.uatcp_to_binary
    monkeypatch.setattr(
        ua_client,
        "uatcp_to_binary",
        lambda kind, hello: encode(kind, replace(hello, ReceiveBufferSize=8_192)),
    )
    async with session(site) as client:
        channel = client.uaclient.protocol._connection
        receive = channel.receive_from_header_and_body
        channel.receive_from_header_and_body = lambda head, body: (
            sizes.append(head.packet_size) or receive(head, body)
        )
        assert len(await client.read_values([client.get_node(FLOW)] * 900)) == 900
    assert sum(sizes) > 16_384 and max(sizes) <= 8_192
