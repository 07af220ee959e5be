"""The manual, the rules and the dashboard name what the daemon really serves."""

import dataclasses
import re

import pytest

from slurryd.daemon.control.report import Activity, Alarm, ScheduleReport, State
from tests.daemon.serving.web.kit import Plant, Scrape
from tests.loop import CONFIG

MANUAL = (CONFIG.parent / "docs/monitoring.md").read_text(encoding="utf-8")
METRIC = re.compile(r"\bslurryd_\w+")


@pytest.fixture
async def plant():
    async with Plant().served() as plant:
        plant.run(12)
        yield plant


def keys_under(heading):
    section = MANUAL.partition(f"### {heading}\n")[2].partition("\n#")[0]
    cells = [row.split("|")[1] for row in section.splitlines() if row.startswith("|")]
    return set(re.findall(r"`(\w+)`", "".join(cells)))


async def test_the_manual_lists_every_metric_and_no_other(plant):
    names = Scrape((await plant.get("/metrics"))[1]).names
    assert set(METRIC.findall(MANUAL)) == {n for n in names if not n.startswith("process_")}


async def test_the_manual_lists_every_key_of_the_status(plant):
    status = plant.board.as_json()
    station = status["stations"]["loop"]
    assert keys_under("The daemon") == set(status)
    assert keys_under("Sources") == set(status["sources"]["plc"])
    assert keys_under("Stations") == set(station)
    assert keys_under("Plans") == set(station["plan"])
    assert keys_under("Lines") == set(station["lines"]["B1"])
    assert keys_under("Schedules") == {field.name for field in dataclasses.fields(ScheduleReport)}
    words = [*State, *Activity, *(field.name for field in dataclasses.fields(Alarm))]
    assert [word for word in words if f"`{word}`" not in MANUAL] == []


@pytest.mark.parametrize("file", ["prometheus/alerts.yml", "grafana/slurryd.json"])
async def test_queries_name_real_metrics(plant, file):
    used = METRIC.findall((CONFIG / file).read_text(encoding="utf-8"))
    families = {re.sub("_(bucket|sum|count)$", "", name) for name in used}
    assert families
    assert families <= Scrape((await plant.get("/metrics"))[1]).names


def test_every_alert_is_tested_and_in_the_manual():
    rules, tests = (
        (CONFIG / "prometheus" / n).read_text() for n in ("alerts.yml", "alerts.test.yml")
    )
    alerts = set(re.findall(r"alert: (\w+)", rules))
    assert alerts == set(re.findall(r"alertname: (\w+)\n +exp_alerts", tests))
    assert alerts == set(re.findall(r"`(Slurryd\w+)`", MANUAL))
