"""The status page, in headless Chromium."""

import pytest

from slurryd.daemon.runtime.demo import demo_plant
from tests.daemon.serving.web.browser import browser
from tests.daemon.serving.web.kit import AWKWARD, Plant, renamed
from tests.loop import rig, thickeners, trains

pytestmark = pytest.mark.interop

STALE = "getComputedStyle(document.getElementById('stale')).display !== 'none'"
COLOURED = """[...document.querySelectorAll('body *')].filter(e => {
    if (!e.checkVisibility()) return false;
    const style = getComputedStyle(e);
    return [style.color, style.backgroundColor, style.borderColor, style.fill, style.stroke]
        .some(colour => new Set(colour.match(/\\d+/g)?.slice(0, 3)).size > 1);
}).map(e => e.textContent)"""
DUTY_IS_ON_BOTH_CURVES = """[...document.querySelectorAll('.curves')].map(figure => {
    figure.scrollIntoView();
    const dot = figure.querySelector('circle').getBoundingClientRect();
    return [...figure.querySelectorAll('path')].every(path => {
        const length = path.getTotalLength();
        return Array.from({length: 400}, (_, i) => path.getPointAtLength(length * i / 400))
            .map(point => point.matrixTransform(path.getScreenCTM()))
            .some(({x, y}) => x > dot.left && x < dot.right && y > dot.top && y < dot.bottom);
    });
})"""


@pytest.fixture
async def tab(tmp_path):
    async with browser(tmp_path) as tab:
        yield tab
        assert tab.seen("Runtime.exceptionThrown") == []
        entries = [event["entry"] for event in tab.seen("Log.entryAdded")]
        assert [entry for entry in entries if entry["source"] != "network"] == []


async def column(tab, heading):
    index = (await tab.texts(".lines thead th")).index(heading)
    return await tab.texts(f".lines tbody tr > :nth-child({index + 1})")


async def test_a_plant_is_grey_until_something_is_wrong(tab):
    async with Plant(renamed(thickeners(), "thickeners", "A", AWKWARD)).served() as plant:
        plant.run(60)
        await tab.open(plant.board.url)
        lines = plant.loop.report.lines
        assert await tab.texts(".state") == ["control"]
        assert await tab.texts(".station header p") == [plant.loop.report.reason]
        assert await column(tab, "Line") == [AWKWARD, *"BCDEF"]
        flows = [float(text) for text in await column(tab, "Flowm³/h")]
        assert flows == pytest.approx([line.flow_m3h for line in lines.values()], abs=0.051)
        assert plant.loop.report.plan.chosen_because in (await tab.texts(".plan"))[0]
        assert await tab.value(DUTY_IS_ON_BOTH_CURVES) == [True] * len(plant.loop.running)
        trend = await tab.value("document.querySelector('.trend .value').getAttribute('d')")
        assert trend.count("L") >= 29
        assert await tab.value(COLOURED) == []

        plant.spoil(AWKWARD, "flow_m3h")
        plant.run(6)
        await tab.until("document.querySelector('.alarm') !== null")
        assert await tab.texts(".alarm h3") == [f"thickeners · {AWKWARD}"]
        assert (await column(tab, "Flowm³/h"))[0] == "bad"
        assert {"signal_bad", "bad", AWKWARD} <= set(await tab.value(COLOURED))
        assert await tab.texts("b") == []

        await tab.resize(360, 700)
        root = "document.documentElement"
        assert await tab.value(f"{root}.scrollWidth <= {root}.clientWidth")
        asked = {event["request"]["url"] for event in tab.seen("Network.requestWillBeSent")}
        assert asked - {"data:,"} == {plant.board.url, f"{plant.board.url}view"}


async def test_stale_data_is_plain_to_see(tab):
    async with Plant().served() as plant:
        await tab.open(plant.board.url)
        assert await tab.texts("#stale") == ["STALE: no cycle has finished yet."]
        plant.run(10)
        await tab.until(f"!({STALE})")
        plant.run(1, age_s=500)
        await tab.until(STALE)
        assert "the cycle has stalled. What is shown is 50" in (await tab.texts("#stale"))[0]
        struck = "getComputedStyle(document.querySelector('td')).textDecorationLine"
        assert await tab.value(struck) == "line-through"
        plant.run(1)
        await tab.until(f"!({STALE})")
        # A daemon that is frozen takes the request and never replies.
        await tab.call("Fetch.enable")
        await tab.until(STALE)
        await tab.call("Fetch.disable")
        await tab.until(f"!({STALE})")
    await tab.until(STALE)
    assert "slurryd does not answer" in (await tab.texts("#stale"))[0]
    assert (await tab.value("document.title")).startswith("STALE")


async def test_trains_a_pressure_demand_and_a_lost_plc(tab):
    async with Plant(trains()).served() as plant:
        plant.run(60)
        await tab.open(plant.board.url)
        lines = plant.loop.report.lines.values()
        assert await column(tab, "InterstagekPa") == [f"{x.interstage_kpa:.0f}" for x in lines]
        limit = plant.loop.report.plan.binding[0].removeprefix("A ")
        assert limit.startswith("min_interstage_kpa")
        assert f"{limit} (A, B)" in (await tab.texts(".plan"))[0]
        assert await tab.value(DUTY_IS_ON_BOTH_CURVES) == [True, True]

    demand = {"flow_m3h": None, "flow_tolerance_m3h": None, "discharge_kpa": 250}
    async with Plant(rig({"demand": demand})).served() as plant:
        plant.run(60)
        await tab.open(plant.board.url)
        assert "Demand250 kPa" in await tab.texts("dl div")
        assert (await tab.texts(".trend h3"))[0].startswith("Discharge pressure")

        plant.spoil("B1", "flow_m3h", "speed_rpm", "discharge_kpa", "suction_kpa", "temperature_c")
        plant.run(10)
        await tab.until("document.querySelector('.state.critical')?.textContent === 'shed'")
        assert {"Flowbad m³/h", "Dischargebad kPa"} <= set(await tab.texts("dl div"))
        assert await tab.texts(".curves") == []
        assert await tab.texts("summary") == ["and 4 more signal_bad"]
        await tab.value("document.querySelector('summary').click()")
        plant.spoil("B1", "density_kg_m3")
        plant.run(10)
        await tab.until("document.querySelectorAll('details[open] .alarm').length === 5")
        assert not await tab.value(STALE)


async def test_a_series_line_a_tank_and_a_schedule_are_drawn(tab):
    async with Plant(demo_plant("tailings")).served() as plant:
        plant.run(20)
        await tab.open(plant.board.url)
        assert await tab.texts(".strip h3") == ["plant", "km2", "km3"]
        path = await tab.value("document.querySelector('.profile .value').getAttribute('d')")
        assert path.count("L") == 6 and "NaN" not in path

    async with Plant(demo_plant("storage") | {"cycle_s": 30}).served() as plant:
        plant.run(40)
        await tab.open(plant.board.url)
        assert await tab.texts(".schedule > h3") == ["The coming hours the schedule is in force"]
        paths = "[...document.querySelectorAll('.schedule .value, .tank .value')]"
        drawn = await tab.value(f"{paths}.map(path => path.getAttribute('d'))")
        assert "+18 h" in await tab.texts(".schedule text")
        assert len(drawn) == 5 and all("L" in path and "NaN" not in path for path in drawn)
        await tab.resize(360, 700)
        root = "document.documentElement"
        assert await tab.value(f"{root}.scrollWidth <= {root}.clientWidth")
