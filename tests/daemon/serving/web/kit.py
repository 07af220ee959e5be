"""A board that is fed from a plant on a virtual clock, and ways to read its server."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from slurryd.daemon.runtime.status import DaemonStatus, Published, Timings
from slurryd.daemon.serving.web.server import serve_http
from slurryd.drivers.base import LinkHealth, Sample
from tests.loop import ClosedLoop, merged, rig

AWKWARD = "<b>=1+1"


def renamed(data, station, old, new):
    lines = data["stations"][station]["lines"]
    data["stations"][station]["lines"] = {new if n == old else n: v for n, v in lines.items()}
    return data


class Plant:
    """Its cycle is long, so that a slow test machine does not make the data stale."""

    def __init__(self, data=None):
        self.loop = ClosedLoop(merged(data or rig(), {"http": {"port": 0}}))
        self.board = DaemonStatus(self.loop.settings.model_copy(update={"cycle_s": 60}))

    def run(self, cycles, age_s=0.0):
        """Publish cycles as if the last had been `age_s` ago."""
        board, last_s = self.board, time.monotonic() - age_s
        for left in reversed(range(cycles)):
            self.loop.step()
            time_s = last_s - left * self.loop.settings.cycle_s
            board.latest = Published(
                board.latest.cycle + 1 if board.latest else 1,
                time.time() - age_s,
                replace(self.loop.snapshot, time_s=time_s),
                self.loop.outcome,
                {"plc": LinkHealth(True, 2, 3)},
                Timings(0.002, 0.004, 0.03, {"plc": 0.02}, {"plc": 0.006}, {self.loop.name: 0.2}),
            )
            for listener in board.listeners:
                listener(board.latest)

    def spoil(self, line, *names):
        for name in names:
            signal = self.loop.signal(line, name)
            self.loop.faults[signal] = lambda sample: Sample.bad(sample.time_s, "wire break")

    @asynccontextmanager
    async def served(self):
        async with serve_http(self.board), aiohttp.ClientSession(self.board.url) as self.session:
            yield self

    async def get(self, path, method="GET", **options):
        async with self.session.request(method, path, **options) as response:
            return response.status, await response.text(), response.headers

    async def connect(self, **options):
        port = int(self.board.url.rstrip("/").rpartition(":")[2])
        return await asyncio.open_connection("127.0.0.1", port, **options)


class Scrape:
    def __init__(self, text):
        self.families = list(text_string_to_metric_families(text))
        self.names = {line.split()[2] for line in text.splitlines() if line.startswith("# TYPE")}

    def values(self, name, **labels):
        return [
            sample.value
            for family in self.families
            for sample in family.samples
            if sample.name == f"slurryd_{name}" and labels.items() <= sample.labels.items()
        ]
