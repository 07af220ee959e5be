"""Through real sockets, with pymodbus's client and the addresses of the manual."""

import asyncio
import math
import struct
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest
from pymodbus.client import AsyncModbusTcpClient
from structlog.testing import capture_logs

from slurryd.daemon.control.alarms import Annunciator
from slurryd.daemon.control.records import Condition
from slurryd.daemon.errors import InputError
from slurryd.daemon.serving.scada import modbus as server
from slurryd.daemon.serving.scada.servers import serve_scada
from slurryd.daemon.serving.scada.time_share import CLIENTS
from tests.daemon.serving.scada.kit import Plant, failed, with_modbus
from tests.loop import thickeners, trains

STATION, A, B, D = 1000, 1100, 1200, 1400
UNKNOWN = 0xFFFF
READ_TEST_FLOAT = bytes.fromhex("0001 0000 0006 01 03 0000 0002")


class Master(AsyncModbusTcpClient):
    async def words(self, at, count=1):
        return (await self.read_holding_registers(at, count=count)).registers

    async def real(self, at):
        return struct.unpack("<f", struct.pack("<2H", *await self.words(at, 2)))[0]

    async def put(self, at, words):
        """The exception code, or 0."""
        return (await self.write_registers(at, list(words))).exception_code


def low_first(value):
    return struct.unpack("<2H", struct.pack("<f", value))


@asynccontextmanager
async def served(data=None, cycles=12):
    plant = Plant(data or with_modbus(thickeners()))
    port = plant.board.settings.scada.modbus.port
    async with serve_scada(plant.board), Master("127.0.0.1", port=port, retries=0) as master:
        if cycles:
            plant.run(cycles)
        yield plant, master


@pytest.mark.parametrize(
    ("order", "words"), [({}, [0xE979, 0x42F6]), ({"word_order": "big"}, [0x42F6, 0xE979])]
)
async def test_the_map_starts_with_the_test_float(order, words):
    async with served(with_modbus(thickeners(), **order), cycles=0) as (_, master):
        assert await master.words(0, 2) == words
        assert (await master.read_input_registers(0, count=2, device_id=255)).registers == words


async def test_the_registers_hold_the_report_and_have_no_holes():
    async with served() as (plant, master):
        report = plant.loop.report
        assert await master.words(3, 2) == [12, 2]
        assert await master.words(STATION, 9) == [2, 0, 0, 0, 0, 0, 3, 1, 1]
        assert await master.words(D + 6, 3) == [1, 0, 0]
        expected = {
            STATION + 10: 1600,
            STATION + 14: report.flow_m3h,
            STATION + 20: report.power_kw,
            STATION + 80: 1600,
            STATION + 92: 1800,
            B + 10: report.lines["B"].flow_m3h,
            B + 20: report.lines["B"].advised_speed_rpm,
            B + 28: report.lines["B"].yield_stress_pa,
            B + 34: report.lines["B"].head_ratio,
        }
        assert {at: await master.real(at) for at in expected} == pytest.approx(expected, rel=1e-6)
        for start in (*range(0, 1800, 120), 65_416):
            assert len(await master.words(start, 120)) == 120


async def test_a_booster_line_shows_its_second_pump():
    async with served(with_modbus(trains())) as (plant, master):
        line = plant.loop.report.lines["A"]
        assert await master.real(A + 60) == pytest.approx(line.interstage_kpa)
        assert await master.real(A + 62) == pytest.approx(line.displacement_speed_rpm)


@pytest.mark.parametrize("cycles", [0, 12])
async def test_nothing_looks_fresh_before_the_first_cycle_or_after_the_last(cycles):
    async with served(cycles=cycles) as (plant, master):
        if cycles:
            assert await master.real(A + 10) > 0
            plant.stall()
        assert await master.words(3, 4) == [UNKNOWN, 0, 0, 1]
        for block in (STATION, A):
            assert await master.words(block, 9) == [0, UNKNOWN, 1, 0, 0, 0, *[UNKNOWN] * 3]
            assert all([math.isnan(await master.real(block + at)) for at in range(10, 32, 2)])
        assert (await master.read_discrete_inputs(STATION)).bits[0]
        plant.run()
        assert await master.words(STATION) == [2]


async def test_values_that_rest_on_a_lost_signal_are_not_shown():
    async with served() as (plant, master):
        plant.loop.faults[plant.loop.signal("A", "density_kg_m3")] = failed
        assert plant.run(6).lines["A"].solids_pct > 40  # the last good value
        assert all([math.isnan(await master.real(at)) for at in (A + 22, A + 28, STATION + 16)])
        assert all([await master.real(at) > 0 for at in (A + 10, B + 22, STATION + 14)])
        assert await master.words(A, 3) == await master.words(STATION, 3) == [1, 1, 1 << 4]
        assert await master.words(B, 3) == [2, 0, 0]
        bits = (await master.read_discrete_inputs(STATION, count=8)).bits
        assert bits == [number == 4 for number in range(8)]


async def test_the_meter_of_a_stopped_line_does_not_blank_the_total():
    async with served() as (plant, master):
        plant.loop.faults[plant.loop.signal("D", "flow_m3h")] = failed
        plant.run(6)
        assert math.isnan(await master.real(D + 10)) and await master.real(STATION + 14) > 1000


async def test_the_daemon_says_why_its_cycle_has_stopped():
    async with served() as (plant, master):
        plant.stall()
        plant.board.alarms = Annunciator().step([Condition("cycle_failed", "a bug")], 1, 0)
        assert await master.words(4, 3) == [0, 2, 0b101]


async def test_orders_reach_the_plant_and_read_back():
    async with served() as (plant, master):
        assert await master.put(STATION + 80, low_first(1400.1)) == 0
        assert not (await master.write_register(STATION + 86, 3)).isError()
        assert await master.put(B + 80, [1]) == 0
        assert await master.words(STATION + 80, 7) == [*low_first(1400.1), 0, 0, 1, 0, 3]
        report = plant.run(200)
        assert plant.loop.flow == pytest.approx(1400, rel=0.01) and "B" not in plant.loop.running
        assert (report.demand_flow_m3h, report.objective) == (1400.1, "even_flow")
        assert await master.put(STATION + 84, [0]) == 0
        assert plant.run().demand_flow_m3h == await master.real(STATION + 80) == 1600


async def test_bad_writes_get_their_exception_and_a_log_line():
    low, high = low_first(1600)
    writes = [
        (STATION + 80, [low], 2),
        (STATION + 81, [high], 2),
        (STATION + 81, [low, high], 2),
        (STATION + 80, [low, high, 0], 2),
        (STATION + 10, [low, high], 2),
        (5000, [1], 2),
        (STATION + 80, [high, low], 3),
        (STATION + 80, low_first(math.nan), 3),
        (STATION + 80, low_first(1801), 3),
        (A + 80, [2], 3),
    ]
    data = with_modbus(thickeners(), {"demand_flow_m3h": [0, 1800]})
    async with served(data, cycles=0) as (plant, master):
        with capture_logs() as logs:
            assert [await master.put(at, words) for at, words, _ in writes] == [
                w[2] for w in writes
            ]
            assert (await master.write_coil(A + 80, True)).exception_code == 2
        assert [entry["event"] for entry in logs] == ["order refused"] * (len(writes) + 1)
        assert plant.board.orders == {}


@pytest.mark.parametrize("allowed", [[], ["127.0.0.2", "127.0.1.0/24", "::1"]])
async def test_only_a_listed_address_may_write(allowed):
    async with served(with_modbus(thickeners(), write_from=allowed), cycles=0) as (plant, master):
        assert await master.put(STATION + 80, low_first(1500)) == 1
        assert plant.board.orders == {}


async def test_a_port_in_use_is_bad_input():
    async with served(cycles=0) as (plant, _):
        with pytest.raises(InputError, match=r"scada\.modbus: cannot listen"):
            async with serve_scada(plant.board):
                pass


async def connect(stack, plant):
    port = plant.board.settings.scada.modbus.port
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    stack.callback(writer.close)
    return reader, writer


async def answer(reader, writer, request=READ_TEST_FLOAT):
    writer.write(request)
    with suppress(ConnectionError):
        return await reader.read(100)
    return b""


async def test_silent_connections_make_room_and_working_ones_are_kept(monkeypatch):
    monkeypatch.setattr(server, "CLIENTS", CLIENTS._replace(connections=3))
    async with served(cycles=0) as (plant, master), AsyncExitStack() as stack:
        await master.words(0)
        silent = [await connect(stack, plant) for _ in range(2)]
        for _ in range(2):
            assert await answer(*await connect(stack, plant))
        assert [await answer(*one) for one in silent] == [b"", b""]
        assert not await answer(*await connect(stack, plant))
        assert await master.words(2) == [1]


async def test_idle_and_garbled_connections_are_closed(monkeypatch):
    monkeypatch.setattr(server, "CLIENTS", CLIENTS._replace(idle_s=0.05))
    async with served(cycles=0) as (plant, _), AsyncExitStack() as stack:
        reader, writer = await connect(stack, plant)
        assert await answer(reader, writer)
        assert await reader.read() == b""
        assert not await answer(*await connect(stack, plant), b"GET / HTTP/1.1\r\n\r\n")
