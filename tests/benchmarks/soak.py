"""Ten minutes on real sockets with 100 reconnects, and cycle jitter at two sizes of plant."""

import asyncio
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil

from slurryd.daemon.cli.servers import service_for
from slurryd.daemon.runtime import logs
from slurryd.daemon.runtime.demo import example, wire, write_settings
from slurryd.daemon.settings.load import load_settings
from tests.drivers.proxy import Proxy
from tests.live import slurryd
from tests.ports import free_port


def moa(copies, modbus_port, opcua_port):
    data = example("moa.yaml") | {"http": {"port": 0}}
    stations = [example("moa.yaml")["stations"] for _ in range(copies)]
    data["stations"] = {f"{n}{i}": s for i, group in enumerate(stations) for n, s in group.items()}
    wire(data, modbus_port, opcua_port)
    return data


async def measured_daemon(file, seconds):
    """The daemon, in a process of its own, printing what each of its cycles measured."""
    service, process, rows = service_for(lambda: load_settings(file)), psutil.Process(), []

    def note(published):
        rows.append(
            {
                "late_ms": 1000 * published.timings.late_s,
                "total_ms": 1000 * published.timings.total_s,
                "mb": process.memory_info().rss / 1e6,
                "descriptors": process.num_fds(),
                "control": all(s.state == "control" for s in published.outcome.stations.values()),
                "overruns": service.board.overruns,
                "tags": len(published.snapshot.samples),
            }
        )

    service.board.listeners.append(note)
    with file.with_suffix(".log").open("w") as log:
        logs.configure(log)
        await service.run(seconds)
    print(json.dumps(rows))


async def trial(folder, copies, seconds, drops):
    ports = free_port(), free_port()
    async with (
        slurryd("plc", write_settings(moa(copies, *ports), folder / "plc.yaml")) as plc,
        Proxy(ports[0]) as modbus,
        Proxy(ports[1]) as opcua,
    ):
        await plc.wait_for_log("virtual PLC started")
        file = write_settings(moa(copies, modbus.port, opcua.port), folder / "daemon.yaml")
        daemon = await asyncio.create_subprocess_exec(
            sys.executable, "-m", __name__, str(file), str(seconds), stdout=asyncio.subprocess.PIPE
        )
        await asyncio.sleep(20)
        before = modbus.connections + opcua.connections
        for i in range(drops):
            (modbus, opcua)[i % 2].drop()
            await asyncio.sleep((seconds - 40) / drops)
        rows = json.loads((await daemon.communicate())[0])[10:]
        # Counted here: to the Modbus driver, a socket that it reopens at once is the same link.
        reconnects = modbus.connections + opcua.connections - before
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    late, total = (
        np.percentile(columns[key], [50, 99, 100]).round(1) for key in ("late_ms", "total_ms")
    )
    print(
        f"{columns['tags'][0]} tags, {seconds} s: start jitter {late} ms and cycle time {total} ms"
        f" (median, 99 %, worst); {columns['overruns'][-1]} overruns;"
        f" in control {columns['control'].mean():.0%} of cycles; {columns['mb'].max():.0f} MB"
    )
    return columns, reconnects


async def soak(folder):
    run, reconnects = await trial(folder, 1, 600, 100)
    early, late = slice(50, 110), slice(-60, None)
    growth = run["mb"][late].mean() / run["mb"][early].mean()
    descriptors = run["descriptors"][early].max(), run["descriptors"][late].max()
    print(
        f"  {reconnects} reconnects; memory × {growth:.3f};"
        f" descriptors {descriptors[0]}, then {descriptors[1]}"
    )
    await trial(folder, 10, 90, 0)
    flat = growth < 1.02 and descriptors[1] <= descriptors[0]
    return flat and reconnects >= 100 and run["mb"].max() < 250 and run["control"][-1]


def main():
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(soak(Path(folder)))


if __name__ == "__main__":
    asyncio.run(measured_daemon(Path(sys.argv[1]), float(sys.argv[2])))
