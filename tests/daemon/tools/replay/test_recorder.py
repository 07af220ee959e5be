"""`run --record`, and reading its files back."""

import asyncio
import csv
import errno
import json
import os
import threading
from pathlib import Path

import pytest

from slurryd.daemon.control.cycle import Snapshot
from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import write_settings
from slurryd.daemon.runtime.status import DaemonStatus, Published
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.wiring import wiring
from slurryd.daemon.tools.replay import recorder
from slurryd.daemon.tools.replay.history import Choices, History
from slurryd.daemon.tools.replay.recorder import recording
from slurryd.drivers.base import Quality, Sample
from slurryd.drivers.signals import SIGNALS
from tests.daemon.tools.replay.histories import replayed
from tests.daemon.tools.workbench.kit import CONFIG
from tests.loop import WRONG_MODEL, ClosedLoop, rig, settings_of, thickeners

TROUBLE = ("storage_failed", "recording")
STORED = Path(__file__).with_name("recording-1.csv")


class Daemon:
    """The cycle on a virtual clock, with a board."""

    def __init__(self, data=None):
        self.loop = ClosedLoop(data or rig(simulation=WRONG_MODEL))
        self.board = DaemonStatus(self.loop.settings)
        self.wall_s = 1_705_755_900.0

    def cycles(self, count, dt=None):
        loop = self.loop
        for _ in range(count):
            loop.step(dt)
            published = Published(
                0, self.wall_s + loop.time_s, loop.snapshot, loop.outcome, {}, None
            )
            for listener in self.board.listeners:
                listener(published)

    async def until(self, condition):
        async with asyncio.timeout(20):
            while not condition():
                self.cycles(1)
                await asyncio.sleep(0.005)

    async def record(self, path, count):
        async with recording(self.board, path):
            self.cycles(count)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.csv"


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


async def test_a_replay_ends_with_the_live_runs_estimates(path):
    """In control, the live estimator also has its own references, which a recording lacks."""
    daemon = Daemon(thickeners(simulation=WRONG_MODEL, mode="advisory"))
    loop = daemon.loop
    faults = {
        loop.signal("A", "discharge_kpa"): lambda s: Sample.bad(s.time_s, "down"),
        loop.signal("B", "power_kw"): lambda s: s._replace(quality=Quality.UNCERTAIN),
        loop.signal("C", "density_kg_m3"): lambda s: s._replace(time_s=s.time_s - 9),
        loop.signal("E", "temperature_c"): lambda s: s._replace(value=500),
    }
    async with recording(daemon.board, path):
        daemon.cycles(42)
        loop.faults = faults
        daemon.cycles(2, dt=1.03)
        loop.faults = {}
        daemon.wall_s -= 3000
        daemon.cycles(36)
    summary = replayed(loop.settings, path)
    station = summary.stations["thickeners"]
    for name in "ABCE":
        live = loop.controller.stations["thickeners"].records.plant.lines[name].multipliers
        assert live["head"].value == pytest.approx(0.85, rel=0.03)
        for key, estimate in live.items():
            found = station.lines[name].learned[key]
            assert found.multiplier == pytest.approx(estimate.value, rel=1e-6)
            assert found.uncertainty == pytest.approx(estimate.uncertainty, rel=1e-4)
    assert station.energy_kwh == pytest.approx(loop.report.energy_kwh, rel=1e-6)
    assert (summary.rows, summary.gap_count, summary.interval_s) == (80, 0, 1)
    marks = [column.bad for column in summary.columns if column.bad]
    assert marks[:4] == [{"BAD": 2}, {"UNCERTAIN": 2}, {"STALE": 2}, {"outside 0 to 150": 2}]


@pytest.mark.parametrize("site", ["one-meter", "sump", "storage", "tailings"])
async def test_a_stations_own_signals_are_recorded_and_read_back(path, site):
    settings = load_settings(CONFIG / f"sites/{site}.yaml")
    inputs = [signal for signal in wiring(settings) if not SIGNALS[signal.name].output]
    values = {signal: 100.0 + i for i, signal in enumerate(inputs) if signal.name != "permit"}
    samples = {signal: Sample(value, Quality.GOOD, 0.0) for signal, value in values.items()}
    board = DaemonStatus(settings)
    async with recording(board, path):
        board.listeners[-1](Published(0, 1.7e9, Snapshot(0.0, samples), None, {}, None))
    (tick,) = History(path, settings, Choices())
    assert {signal: sample.value for signal, sample in tick.samples.items()} == values
    assert any(not signal.line for signal in values)


def test_format_1_is_read():
    """The rig with 0.85 of its head and 1.25 of its friction, over a restart."""
    summary = replayed(settings_of(rig()), STORED)
    learned = summary.stations["loop"].lines["B1"].learned
    assert learned["head"].multiplier == pytest.approx(0.85, rel=0.01)
    assert learned["friction"].multiplier == pytest.approx(1.25, rel=0.02)
    assert (summary.rows, summary.interval_s, summary.columns[0].bad) == (24, 0.5, {"BAD": 1})
    assert [gap.cause for gap in summary.longest_gaps] == ["the daemon was restarted"]


def test_a_later_format_is_refused(path):
    path.write_text(STORED.read_text().replace(",1\n", ",2\n"))
    with pytest.raises(InputError, match="recording_version is 2"):
        replayed(settings_of(rig()), path)


async def test_a_second_run_appends_even_after_a_row_that_was_cut_short(path):
    await Daemon().record(path, 5)
    path.write_bytes(kept := path.read_bytes()[:-12])
    second = Daemon()
    second.wall_s += 600
    await second.record(path, 5)
    assert path.read_bytes().startswith(kept)
    summary = replayed(second.loop.settings, path)
    assert (summary.rows, summary.gap_count) == (9, 1)
    assert [(s.reason, s.first_line) for s in summary.skipped] == [("it is cut short", 6)]


async def test_tags_in_another_order_go_to_their_own_columns(path):
    await Daemon().record(path, 1)
    data = rig(simulation=WRONG_MODEL)
    line = data["stations"]["loop"]["lines"]["B1"]
    line["tags"] = dict(reversed(line["tags"].items()))
    await Daemon(data).record(path, 1)
    _, first, second = rows(path)
    assert list(map(float, second[2:])) == pytest.approx(list(map(float, first[2:])), rel=0.05)


async def test_another_file_is_refused_and_kept(path):
    await Daemon().record(path, 2)
    for content, cause in ((path.read_bytes(), "not this plant's"), (b"a\0,b\n", "not a record")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"run.csv: .*{cause}.*--record"):
            await Daemon(thickeners()).record(path, 1)
        assert path.read_bytes() == content


async def test_a_missing_folder_and_a_second_daemon_are_refused(path):
    with pytest.raises(InputError, match="No such file"):
        await Daemon().record(path / "inside.csv", 1)
    async with recording(Daemon().board, path):
        with pytest.raises(InputError, match="another daemon"):
            await Daemon().record(path, 1)


async def test_headings_stay_text_and_are_read_back(path):
    data = rig()
    data["stations"]["=1+1,;"] = data["stations"].pop("loop")
    for _ in range(2):
        await Daemon(data).record(path, 2)
    assert "'=1+1,;.B1.flow_m3h" in rows(path)[0]
    assert len(replayed(settings_of(data), path).columns) == 6


async def test_a_full_disk_raises_an_alarm_and_leaves_whole_rows(path, monkeypatch):
    daemon, write, room = Daemon(), os.write, [700]

    def limited(descriptor, data):
        if not os.path.samestat(os.fstat(descriptor), path.stat()):
            return write(descriptor, data)
        if not room[0]:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written = write(descriptor, data[: room[0]])
        room[0] -= written
        return written

    monkeypatch.setattr(os, "write", limited)
    async with recording(daemon.board, path):
        await daemon.until(lambda: TROUBLE in daemon.board.troubles)
        assert "No space left" in daemon.board.troubles[TROUBLE]
        room[0] = 10**6
        await daemon.until(lambda: not daemon.board.troubles)
    assert len({len(row) for row in rows(path)}) == 1
    assert max(float(row[1]) for row in rows(path)[2:]) > 0.5


async def test_a_hung_disk_holds_up_no_cycle_and_fills_no_memory(path, monkeypatch):
    daemon, awake, add = Daemon(), threading.Event(), recorder._File.add
    monkeypatch.setattr(recorder, "QUEUE_ROWS", 5)
    monkeypatch.setattr(recorder._File, "add", lambda *a: awake.wait(20) and add(*a))
    async with recording(daemon.board, path):
        daemon.cycles(20)
        assert "does not keep up" in daemon.board.troubles[TROUBLE]
        awake.set()
    assert len(rows(path)) - 1 in (5, 6)


async def test_a_rotated_file_is_started_again(path):
    daemon = Daemon()
    async with recording(daemon.board, path):
        await daemon.until(lambda: path.stat().st_size)
        old = path.rename(path.with_suffix(".1"))
        daemon.cycles(3)
    assert rows(path)[0] == rows(old)[0]
    assert replayed(daemon.loop.settings, path).rows >= 3


def test_the_real_daemon_records_what_replay_reads(cli, path):
    settings = write_settings(rig(cycle_s=0.1, http={"port": 0}), path.with_name("plant.yaml"))
    assert cli("run", settings, "--simulate", "--for", 1, "--record", path).code == 0
    done = cli("replay", settings, path, "--json", "-o", path.with_suffix(".html"))
    found = json.loads(done.out)
    assert found["rows"] == len(rows(path)) - 1
    assert found["stations"]["loop"]["energy_kwh"] > 0
