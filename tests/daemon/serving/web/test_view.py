import json
from dataclasses import replace

import numpy as np
import pytest

from slurryd.daemon.serving.web.history import POINTS, STEP_S, History
from tests.daemon.serving.web.kit import Plant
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
