"""`slurryd replay` and its report."""

import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import suppress
from html.parser import HTMLParser
from pathlib import Path

import pytest

from slurryd.daemon.runtime.demo import write_settings
from slurryd.daemon.tools.replay.charts import Charts, Series
from slurryd.daemon.tools.replay.trends import MAX_POINTS, Trends
from tests.daemon.tools.replay.histories import save, simulate
from tests.loop import WRONG_MODEL, rig

PLANT = rig(simulation=WRONG_MODEL, energy={"tariff_per_kwh": 0.3})
ROWS = list(simulate(PLANT, 12))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += data


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_settings(PLANT, Path("plant.yaml"))
    save(Path("day.csv"), ROWS)


def test_summary_and_report(cli):
    done = cli("replay", "plant.yaml", "day.csv")
    assert (done.code, done.err) == (0, "")
    assert "Modelled saving" in done.out
    assert "day-replay.html" in done.out
    page = Page("day-replay.html")
    for part in ("Model against measurement", "What was learned", "advised plans", "Assumptions"):
        assert part in page.text
    assert "svg" in page.tags
    assert not page.attributes & {"src", "href"}
    assert "url(" not in page.text


def test_json(cli):
    found = json.loads(cli("replay", "plant.yaml", "day.csv", "--json", "-o", "r.html").out)
    assert (found["rows"], found["interval_s"], found["report"]) == (12, 60, "r.html")
    station = found["stations"]["loop"]
    assert station["lines"]["B1"]["learned"]["head"]["multiplier"] == pytest.approx(0.85, rel=0.03)
    assert station["cost"] == pytest.approx(0.3 * station["energy_kwh"])


def test_no_source_and_no_state_is_touched(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    with socket.create_server(("127.0.0.1", 0)) as plc:
        port = plc.getsockname()[1]
        sources = {"plc": {"port": port}, "gateway": {"url": f"opc.tcp://127.0.0.1:{port}"}}
        write_settings(rig(sources=sources), Path("plant.yaml"))
        assert cli("replay", "plant.yaml", "day.csv").code == 0
        plc.setblocking(False)
        with pytest.raises(BlockingIOError):
            plc.accept()
    assert {p.name for p in tmp_path.iterdir()} == {"plant.yaml", "day.csv", "day-replay.html"}


def test_users_text_stays_text(cli):
    name, data = "<i>=1+1", rig(name='"><img src=x>')
    data["stations"]["loop"]["lines"][name] = data["stations"]["loop"]["lines"].pop("B1")
    write_settings(data, Path("plant.yaml"))
    rows = [[*row, 1] for row in ROWS]
    rows[0] = [*(h.replace("B1", name) for h in ROWS[0]), "<script>\x1b[2J[red]"]
    rows[3][1] = "<u>down"
    save(Path("day.csv"), rows)
    done = cli("replay", "plant.yaml", "day.csv")
    page = Page("day-replay.html")
    assert not page.tags & {"i", "img", "script", "u"}
    for shown in (page.text, done.out):
        assert all(words in shown for words in (name, "<u>down", r"<script>\x1b[2J[red]"))


@pytest.mark.parametrize("output", ["day.csv", "plant.yaml", "link.html", "other.csv", "no/r.html"])
def test_the_report_overwrites_no_data(cli, output):
    Path("link.html").symlink_to("day.csv")
    Path("other.csv").write_text("a,b\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = cli("replay", "plant.yaml", "day.csv", "-o", output)
    assert (done.code, "--output" in done.err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("rows", [ROWS[:2], [["time_s", "flow"], [0, 0], [1, 0]]])
def test_one_row_or_a_plant_at_rest(cli, rows):
    save(Path("day.csv"), rows)
    assert cli("replay", "plant.yaml", "day.csv").code == 0
    assert "Energy used" in Page("day-replay.html").text


def test_a_chart_does_not_grow_with_the_history():
    def size(rows):
        trends = Trends(rows)
        for i in range(rows):
            trends.next_row(60.0 * i, after_gap=False)
            trends.add(("x",), i / rows)
        assert trends.series("x")[-1] == pytest.approx(1, abs=1 / MAX_POINTS)
        return len(Charts(trends, dated=True).draw("x", [Series("x", "", trends.series("x"))]))

    assert size(48_000) < 1.2 * size(480)


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", "from slurryd.daemon.cli import main; main()"]
    command += ["replay", "plant.yaml", "day.csv", "--json"]
    shown, environment = b"", {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
        assert json.load(run.stdout)["rows"] == 12
    assert b"Replaying" in shown
