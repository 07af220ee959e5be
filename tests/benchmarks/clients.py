"""Fifty slow or greedy clients on the demo's three servers must cause no cycle overrun.

The demo runs in this process, where each cycle's timings are at hand, and the clients in another.
"""

import asyncio
import itertools
import json
import struct
import sys
import tempfile
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties

from slurryd.daemon.cli.servers import service_for
from slurryd.daemon.runtime.demo import demo_settings
from slurryd.daemon.runtime.rehearsal import virtual_plc
from slurryd.daemon.serving.scada.points import catalogue
from slurryd.daemon.settings.load import load_settings
from slurryd.drivers.link import mute
from slurryd.drivers.opcua.certificates import make_identity, save_identity
from tests.loop import silence_logs

HOST = "127.0.0.1"
QUIET_S, LOADED_S = 20, 40
READ = struct.pack(">3H2B2H", 1, 0, 6, 1, 3, 1000, 125)
WRITE = struct.pack(">3H2B2H", 1, 0, 6, 1, 6, 1086, 0)
HELLO = b"HELF" + struct.pack("<I", 4000) + bytes(3992)


def get(path):
    return f"GET {path} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n".encode()


class Crowd:
    """Each client is a method that runs until its connection ends, and is then run again."""

    def __init__(self, file, http_port):
        settings, self.folder = load_settings(file), file.parent
        self.http, self.modbus = http_port, settings.scada.modbus.port
        self.opcua = settings.scada.opcua.port
        self.nodes = [
            ua.NodeId(block.node(point.name), 2)
            for block, points in catalogue(settings).items()
            for point in points
        ]
        identity = make_identity("crowd", "urn:crowd", ["localhost"], 1)
        save_identity(identity, self.folder / "c.der", self.folder / "c.key", replace=True)
        self.served, self.waits = Counter(), {}

    @asynccontextmanager
    async def socket(self, port):
        reader, writer = await asyncio.open_connection(HOST, port)
        try:
            yield reader, writer
        finally:
            writer.transport.abort()

    @asynccontextmanager
    async def session(self):
        client = Client(f"opc.tcp://{HOST}:{self.opcua}", timeout=30, watchdog_intervall=30)
        client.application_uri = "urn:crowd"
        await client.set_security(
            SecurityPolicyBasic256Sha256,
            str(self.folder / "c.der"),
            CertProperties(self.folder / "c.key", "pem"),
            server_certificate=str(self.folder / "state/scada.der"),
        )
        async with client:
            yield client

    async def drip(self, port, message):
        async with self.socket(port) as (_, writer):
            for byte in itertools.cycle(message):
                writer.write(bytes([byte]))
                await writer.drain()
                await asyncio.sleep(0.5)

    async def never_read(self, port, message):
        async with self.socket(port) as (_, writer):
            writer.transport.pause_reading()
            while True:
                writer.write(message * 100)
                await writer.drain()
                await asyncio.sleep(0.01)

    async def fetch(self, path):
        async with self.socket(self.http) as (reader, writer):
            writer.write(get(path))
            self.served[f"HTTP {(await reader.read())[9:12].decode() or 'cut off'}"] += 1

    async def poll(self, request, at_once=50):
        async with self.socket(self.modbus) as (reader, writer):
            writer.write(request * at_once)
            for _ in range(at_once):
                await reader.readexactly(int.from_bytes((await reader.readexactly(6))[4:]))
                self.served["Modbus replies"] += 1

    async def read_all(self):
        async with self.session() as client:
            while True:
                await client.uaclient.read_attributes(self.nodes, ua.AttributeIds.Value)
                self.served["OPC UA reads of every node"] += 1

    async def browse(self):
        async with self.session() as client:
            for node in itertools.cycle(("i=68", "ns=2;s=stations.thickeners")):
                await client.get_node(node).get_references()
                self.served["OPC UA browses"] += 1

    async def subscribe(self):
        async with self.session() as client:
            subscription = await client.create_subscription(0, self)
            await subscription.subscribe_data_change([client.get_node(n) for n in self.nodes])
            await asyncio.Event().wait()

    def datachange_notification(self, *_):
        self.served["OPC UA changes"] += 1

    async def reconnect(self):
        async with self.session():
            self.served["OPC UA sessions"] += 1

    async def be_polite(self):
        """A SCADA and a scraper among the crowd. Their waits include this process's own load."""
        async with self.session() as client:
            asks = {
                "HTTP": partial(self.fetch, "/healthz"),
                "Modbus": partial(self.poll, READ, 1),
                "OPC UA": client.get_node(self.nodes[0]).read_value,
            }
            for name, ask in itertools.cycle(asks.items()):
                began = time.monotonic()
                await ask()
                self.waits.setdefault(name, []).append(time.monotonic() - began)
                await asyncio.sleep(0.3)

    def fifty(self):
        return [
            *[partial(self.fetch, path) for path in ("/", "/status", "/metrics", "/view")] * 2,
            *[partial(self.drip, self.http, get("/metrics"))] * 4,
            *[partial(self.never_read, self.http, get("/metrics"))] * 4,
            *[partial(self.poll, READ)] * 8,
            *[partial(self.poll, WRITE)] * 3,
            *[partial(self.drip, self.modbus, READ)] * 3,
            *[partial(self.never_read, self.modbus, READ)] * 3,
            *[self.subscribe] * 6,
            *[self.read_all] * 5,
            *[self.browse, self.reconnect, partial(self.drip, self.opcua, HELLO)] * 2,
        ]

    async def run(self):
        async def persist(client):
            while True:
                with suppress(OSError, EOFError, ua.UaError):
                    await client()
                await asyncio.sleep(0.001)

        clients = self.fifty()
        assert len(clients) == 50
        tasks = [asyncio.create_task(persist(client)) for client in (*clients, self.be_polite)]
        print("begun", flush=True)
        died, _ = await asyncio.wait(tasks, timeout=LOADED_S)
        errors = [repr(task.exception()) for task in died]
        print(json.dumps([self.served, self.waits, errors]), flush=True)


async def phase(board, name, work):
    cycles, overruns, cpu_s, began = [], board.overruns, time.process_time(), time.monotonic()
    board.listeners.append(cycles.append)
    result = await work
    board.listeners.remove(cycles.append)
    overruns = board.overruns - overruns
    in_control = sum(all(s.state == "control" for s in c.outcome.stations.values()) for c in cycles)
    print(
        f"{name:>10}: {len(cycles)} cycles, {in_control} in control, {overruns} overruns; "
        f"worst lateness {1e3 * max(c.timings.late_s for c in cycles):.0f} ms, "
        f"longest cycle {1e3 * max(c.timings.total_s for c in cycles):.0f} ms; "
        f"{(time.process_time() - cpu_s) / (time.monotonic() - began):.0%} of a core"
    )
    for reason in {
        s.reason for c in cycles for s in c.outcome.stations.values() if s.state == "shed"
    }:
        print(f"{'shed':>10}: {reason}")
    return overruns == 0 and in_control == len(cycles), result


async def measure(file, board):
    async with asyncio.timeout(120):
        while not (board.latest and board.latest.cycle >= 10):  # noqa: ASYNC110
            await asyncio.sleep(0.2)
    await phase(board, "quiet", asyncio.sleep(QUIET_S))
    command = ("-m", "tests.benchmarks.clients", str(file), str(urlsplit(board.url).port))
    crowd = await asyncio.create_subprocess_exec(
        sys.executable, *command, stdout=asyncio.subprocess.PIPE
    )
    try:
        async with asyncio.timeout(LOADED_S + 90):
            await crowd.stdout.readline()
            held, line = await phase(board, "50 clients", crowd.stdout.readline())
    finally:
        with suppress(ProcessLookupError):
            crowd.kill()
        await crowd.wait()
    served, waits, errors = json.loads(line)
    print("Served:", ", ".join(f"{name}: {count}" for name, count in sorted(served.items())))
    for name, times in waits.items():
        median, worst = sorted(times)[len(times) // 2], max(times)
        print(f"A polite {name} client waited {1e3 * median:.0f} ms, at worst {1e3 * worst:.0f} ms")
    for error in errors:
        print("A client died:", error)
    loaded = all(served.get(name) for name in ("HTTP 200", "Modbus replies", "OPC UA changes"))
    return held and loaded and len(waits) == 3 and not errors


async def run_demo(file):
    service = service_for(lambda: load_settings(file), file.parent / "state")
    async with virtual_plc(service.board.settings):
        running = asyncio.create_task(service.run())
        try:
            return await measure(file, service.board)
        finally:
            service.stop.set()
            await running


def main() -> bool:
    silence_logs()
    with tempfile.TemporaryDirectory() as folder, demo_settings(Path(folder), 0) as file:
        return asyncio.run(run_demo(file))


if __name__ == "__main__":
    if sys.argv[1:]:
        mute("asyncua")
        asyncio.run(Crowd(Path(sys.argv[1]), int(sys.argv[2])).run())
    else:
        sys.exit(not main())
