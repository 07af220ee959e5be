"""The metrics, the rules and the dashboard, against Prometheus and promtool."""

import asyncio
import json
import math
import re
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp
import pytest
from ruamel.yaml import YAML

from tests.daemon.serving.web.kit import AWKWARD, Plant, renamed
from tests.loop import CONFIG, rig
from tests.ports import free_port

pytestmark = pytest.mark.interop
RULES = CONFIG / "prometheus"
DASHBOARD = json.loads((CONFIG / "grafana/slurryd.json").read_text(encoding="utf-8"))


def promtool(*arguments, text=None):
    done = subprocess.run(
        ["promtool", *arguments], input=text, cwd=RULES, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_scrape_example_and_the_rules_pass():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts.test.yml")


async def test_metrics_pass_at_start_with_awkward_names_and_when_stale():
    data = renamed(rig(), "loop", "B1", AWKWARD + '"\\ñ')
    for cycles, age_s in ((0, 0), (10, 0), (10, 500)):
        async with Plant(data).served() as plant:
            plant.run(cycles, age_s)
            promtool("check", "metrics", text=(await plant.get("/metrics"))[1])


@asynccontextmanager
async def running(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command))
    try:
        yield
    finally:
        process.terminate()  # so that the demo stops its own virtual PLC
        await process.wait()


def prometheus_command(folder, target, port):
    """The example as it ships, but for its target and its pace."""
    config = YAML().load(RULES / "prometheus.yml")
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [target]
    YAML().dump(config, folder / "prometheus.yml")
    shutil.copy(RULES / "alerts.yml", folder)
    return (
        "prometheus",
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    )


def queries(instance):
    for station in ("thickeners", "autoclave_feed"):
        values = {
            "instance": instance,
            "station": station,
            "__rate_interval": "1m",
            "__range": "1h",
        }
        for panel in DASHBOARD["panels"]:
            for target in panel.get("targets", []):
                yield re.sub(r"\$(\w+)", lambda m, values=values: values[m[1]], target["expr"])


class Prometheus:
    def __init__(self, session, port):
        self._session, self._api = session, f"http://127.0.0.1:{port}/api/v1"

    async def ask(self, route, **params):
        async with self._session.get(f"{self._api}/{route}", params=params) as response:
            assert response.status == 200, await response.text()
            return (await response.json())["data"]

    async def numbers(self, query):
        values = [float(r["value"][1]) for r in (await self.ask("query", query=query))["result"]]
        return [value for value in values if math.isfinite(value)]

    async def until(self, query):
        for _ in range(90):
            await asyncio.sleep(1)
            try:
                if await self.numbers(query):
                    return
            except (aiohttp.ClientError, AssertionError):
                continue  # it is still starting
        raise AssertionError(f"never {query}")

    async def variable(self, name, instance):
        [query] = [v["query"] for v in DASHBOARD["templating"]["list"] if v["name"] == name]
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", query).groups()
        match = {"match[]": series.replace("$instance", instance)}
        return await self.ask(f"label/{label}/values", **match)


async def test_prometheus_scrapes_the_demo_and_answers_every_query(tmp_path):
    http, port = free_port(), free_port()
    target, slurryd = f"127.0.0.1:{http}", Path(sys.executable).with_name("slurryd")
    async with (
        running(slurryd, "demo", "--port", http, "--for", 150, "--json"),
        running(*prometheus_command(tmp_path, target, port)),
        aiohttp.ClientSession() as session,
    ):
        prometheus = Prometheus(session, port)
        await prometheus.until(
            "count(max by (station) (count_over_time(slurryd_line_trim_rpm[1m])) > 1) == 2"
        )
        promtool(
            "check", "metrics", text=await (await session.get(f"http://{target}/metrics")).text()
        )

        [flow] = await prometheus.numbers('slurryd_station_flow_m3h{station="thickeners"}')
        assert flow == pytest.approx(1600, rel=0.15)
        assert await prometheus.variable("instance", target) == [target]
        assert await prometheus.variable("station", target) == ["autoclave_feed", "thickeners"]
        asked = set(queries(target))
        assert len(asked) > 50
        # A steady plant is not searched in every cycle, so the search's time comes last.
        await prometheus.until("sum(rate(slurryd_optimiser_duration_seconds_count[1m])) > 0")
        empty = [query for query in asked if not await prometheus.numbers(query)]
        # Moa has no tank.
        assert len(empty) == 2 and all("level_meters" in query for query in empty)

        [group] = (await prometheus.ask("rules"))["groups"]
        assert {rule["health"] for rule in group["rules"]} == {"ok"}
