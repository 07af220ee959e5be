"""The daemon controlling a simulated rig through servers that we did not write."""

import asyncio
import json
import struct
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from pytest import approx

from slurryd.daemon.settings.virtual import build_virtual_plc
from slurryd.drivers.base import Signal
from slurryd.drivers.simulator.driver import run_in_real_time
from tests.drivers.kit import identity, until
from tests.interop.peers import ModbusPeer, OpcUaPeer
from tests.live import PATIENCE_S, daemon, local_rig
from tests.loop import merged, settings_of

pytestmark = pytest.mark.interop

FLOATS = ("flow_m3h", "discharge_kpa", "suction_kpa", "speed_rpm")
NODES = dict.fromkeys([*FLOATS, "density_kg_m3", "temperature_c", "speed_ref_rpm"], ("Float", 0))
NODES |= {"permit": ("Boolean", False), "plc_heartbeat": ("Int16", 0), "heartbeat": ("Int16", 0)}
FAKETIME = list(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
OUTPUTS = ("speed_ref_rpm", "heartbeat")


def signal(name):
    return Signal("loop", "" if name.endswith(("permit", "heartbeat")) else "B1", name)


@asynccontextmanager
async def mirrored(exchange):
    """A plant that runs on while `exchange` copies its values to and from a peer."""
    plc = build_virtual_plc(settings_of(local_rig()))
    turn = asyncio.Lock()

    async def mirror():
        while True:
            async with turn:
                await exchange(plc)
            await asyncio.sleep(0.05)

    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(mirror()), group.create_task(run_in_real_time(plc))]
        yield plc.stations["loop"], turn
        async with turn:
            for task in tasks:
                task.cancel()


def through_node_opcua(peer):
    async def exchange(plc):
        inputs = {name: plc.read(signal(name)) for name in NODES if name not in OUTPUTS}
        values = (await peer.set(inputs | {"permit": bool(inputs["permit"])}))["values"]
        for name in OUTPUTS:
            plc.write(signal(name), values[name])

    return mirrored(exchange)


def opcua_rig(peer, **source):
    data = local_rig(opcua_port=peer.port, sources={"plc": None, "gateway": source})
    station = data["stations"]["loop"]
    for owner in (station, station["lines"]["B1"]):
        owner["tags"] = {
            n: {"source": "gateway", "node": f"nsu=urn:plant;s={n}"} for n in owner["tags"]
        }
    return data


async def reaches_the_demand(run, station):
    await run.holds(64, 0.2)
    # The daemon reports an estimate, which may arrive before the true flow does.
    await until(lambda: station.lines["B1"].flow_m3h == approx(64, abs=1))
    await asyncio.sleep(1)
    assert station.lines["B1"].flow_m3h == approx(64, abs=1)


async def test_node_opcua_restarted_with_another_namespace_index(tmp_path):
    async with (
        OpcUaPeer(tmp_path, NODES, writable=OUTPUTS) as peer,
        through_node_opcua(peer) as (station, turn),
        daemon(tmp_path, opcua_rig(peer)) as run,
    ):
        await reaches_the_demand(run, station)
        index = peer.index
        async with turn:
            await peer.stop()
            await run.sheds()
            await until(lambda: station.lines["B1"].flow_m3h < 60, PATIENCE_S)
            peer.spare_namespaces = 2
            await peer.start()
        await reaches_the_demand(run, station)
        assert peer.index != index and (await peer.get())["sessions"] == 1


async def test_node_opcua_encrypted_with_a_login(tmp_path):
    ours = identity(tmp_path)
    (tmp_path / "gateway").write_text("correct horse\n")
    secured = {"trust": ours["certificate"], "login": ("slurryd", "correct horse")}
    async with OpcUaPeer(tmp_path, NODES, writable=OUTPUTS, **secured) as peer:
        files = {
            key: str(path)
            for key, path in (ours | {"server_certificate": peer.certificate}).items()
        }
        data = opcua_rig(
            peer, security=None, username="slurryd", password_credential="gateway", **files
        )
        async with (
            through_node_opcua(peer) as (station, _),
            daemon(tmp_path, data, CREDENTIALS_DIRECTORY=str(tmp_path)) as run,
        ):
            await reaches_the_demand(run, station)
            shown = [
                str(run.events),
                *[await run.get(route) for route in ("status", "metrics", "")],
            ]
    assert "correct horse" not in "".join(shown)


def through_libmodbus(peer):
    # The rig's register map, packed here by hand so that the driver's codec is not its own judge.
    async def exchange(plc):
        packed = struct.pack(">4f", *(plc.read(signal(name)) for name in FLOATS))
        await peer.set("hr:0", list(struct.unpack(">8H", packed)))
        await peer.set("hr:20", [int(plc.read(signal("plc_heartbeat")))])
        await peer.set("coil:0", [plc.read(signal("permit"))])
        reference, heartbeat = await peer.get("hr:100", 2)
        plc.write(signal("speed_ref_rpm"), reference * 1740 / 16384)
        plc.write(signal("heartbeat"), heartbeat)

    return mirrored(exchange)


def modbus_rig(peer):
    no_gateway = {"lines": {"B1": {"tags": {"density_kg_m3": None, "temperature_c": None}}}}
    data = merged(local_rig(cycle_s=0.4), {"stations": {"loop": no_gateway}})
    return data | {"sources": {"plc": peer.settings | {"timeout_s": 0.2}}}


@pytest.mark.parametrize("serial", [False, True], ids=["tcp", "rtu"])
async def test_libmodbus(tmp_path, serial):
    async with (
        ModbusPeer(tmp_path if serial else None) as peer,
        through_libmodbus(peer) as (station, _),
        daemon(tmp_path, modbus_rig(peer)) as run,
    ):
        await reaches_the_demand(run, station)


async def test_a_wall_clock_jump(tmp_path):
    (library,) = FAKETIME
    offset = tmp_path / "offset"
    offset.write_text("+0")
    clock = {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    async with (
        ModbusPeer() as peer,
        through_libmodbus(peer) as (station, _),
        daemon(tmp_path, modbus_rig(peer), **clock) as run,
    ):
        before = await run.holds(64)
        changes, times = len(run.logged("state changed")), set()
        for jump in ("+400d", "-400d"):
            offset.write_text(jump)
            await asyncio.sleep(3)
            times.add(json.loads(await run.get("status"))["time_unix_s"])
            await reaches_the_demand(run, station)
        assert max(times) - min(times) > 799 * 86_400
        assert len(run.logged("state changed")) == changes
        assert 0 < (await run.holds(64))["energy_kwh"] - before["energy_kwh"] < 1
