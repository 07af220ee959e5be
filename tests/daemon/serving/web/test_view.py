import json
from dataclasses import replace

import numpy as np
import pytest

from slurryd.daemon.runtime.demo import demo_plant
from slurryd.daemon.serving.scada.audit import Audit
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.view import View
from slurryd.daemon.serving.web.history import POINTS, STEP_S, History
from slurryd.daemon.settings.slots import Block
from tests.daemon.serving.web.kit import Plant, Scrape
from tests.loop import rig, thickeners, trains


async def records(plant):
    return [json.loads(line) for line in (await plant.get("/view"))[1].splitlines()]


@pytest.mark.parametrize("data", [rig, thickeners, trains])
async def test_the_curves_cross_where_the_true_plant_runs(data):
    async with Plant(data()).served() as plant:
        plant.run(60)
        drawn = {r["name"]: r["curves"] for r in await records(plant) if r.get("curves")}
    assert set(drawn) == plant.loop.running
    for name, curves in drawn.items():
        shortfall = np.subtract(curves["system_m"], curves["pump_m"])
        crossing = np.interp(0, shortfall, curves["flow_m3h"])
        assert crossing == pytest.approx(plant.loop.lines[name].flow_m3h, rel=0.05)


async def test_a_trend_has_a_gap_where_the_signal_was_bad():
    async with Plant().served() as plant:
        plant.run(40, age_s=10)
        plant.spoil("B1", "flow_m3h")
        plant.run(20)
        head, station, line = await records(plant)
    for flows, _ in (station["trend"], line["trend"]):
        assert len(flows) == len(head["trend_ages_s"])
        assert flows[9] == pytest.approx(64, rel=0.05)
        assert flows[-4:] == [None] * 4
    assert line["faults"] == {"flow_m3h": "wire break"}


def test_history_is_thinned_and_bounded():
    plant, history = Plant(), History()
    plant.run(1)
    latest = plant.board.latest
    for tick in range(8 * POINTS):
        snapshot = replace(latest.snapshot, time_s=tick * STEP_S / 4)
        history.record(replace(latest, snapshot=snapshot))
    assert history.trends().times_s == [STEP_S * i for i in range(POINTS, 2 * POINTS)]


@pytest.mark.parametrize("site", ["one-meter", "sump", "tailings", "storage"])
async def test_each_site_has_its_page_metrics_and_scada_values(site):
    async with Plant(demo_plant(site)).served() as plant:
        plant.run(20)
        _, station, *lines = await records(plant)
        scrape = Scrape((await plant.get("/metrics"))[1])
    report = plant.loop.report
    scada = View(plant.board, OrderHandler(plant.board, Audit())).values()[Block(station["name"])]
    assert scada["flow_m3h"].content == station["flow_m3h"] == report.flow_m3h > 0
    assert all(len(line["estimate"]) == len(station["trend"][0]) > 5 for line in lines)
    levels = [report.level_m] if site in ("sump", "storage") else []
    assert scrape.values("station_level_meters") == levels and bool(station["tank"]) == bool(levels)
    assert scada["level_m"].content == report.level_m
    if site == "tailings":
        assert [pump["at_m"] for pump in station["profile"]["pumps"]] == [0, 1900, 3400]
    if site == "one-meter":
        assert station["trend"][1][-1] == 750
