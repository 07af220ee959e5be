"""Engineering units on tags, and tags that do not suit their station."""

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import example, wire, write_settings
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.wiring import wiring
from slurryd.drivers.base import Signal
from slurryd.drivers.serve import serve
from tests.drivers.kit import (
    FLOW,
    PERMIT,
    REFERENCE,
    RUNNING,
    SPEED,
    Store,
    good,
    modbus,
    node,
    opcua,
    started,
)
from tests.drivers.modbus_device import Device
from tests.loop import rig


@pytest.fixture
def load(tmp_path):
    return lambda data: load_settings(write_settings(data, tmp_path / "plant.yaml"))


def rig_with(name, rpm_per_hz=29, **keys):
    data = rig(pumps={"sand_pump": {"rpm_per_hz": rpm_per_hz}})
    data["stations"]["loop"]["lines"]["B1"]["tags"][name] = {
        "source": "plc",
        "register": "hr:50",
    } | keys
    return data, Signal("loop", "B1", name)


HUNDREDTHS = {"raw": [0, 10_000], "scaled": [0, 100]}


@pytest.mark.parametrize(
    ("name", "keys", "held", "value"),
    [
        ("flow_m3h", {"unit": "l/s"}, 20, 72),
        ("flow_m3h", {"unit": "gpm"}, 1000, 227.1247),
        ("discharge_kpa", {"unit": "bar"} | HUNDREDTHS, 410, 410),
        ("discharge_kpa", {"unit": "psi"}, 100, 689.4757),
        ("density_kg_m3", {"unit": "SG"} | HUNDREDTHS, 143, 1430),
        ("temperature_c", {"unit": "°F"}, 86, 30),
        ("speed_rpm", {"unit": "Hz"}, 50, 1450),
        ("speed_ref_rpm", {"unit": "Hz"} | HUNDREDTHS, 5000, 1450),
        ("speed_ref_rpm", {"unit": "%"} | HUNDREDTHS, 10_000, 1740),
    ],
)
async def test_a_value_is_converted_both_ways(load, name, keys, held, value):
    data, signal = rig_with(name, **keys)
    tags = {signal: wiring(load(data))[signal]}
    async with Device({50: held}) as device, started(modbus(port=device.port), tags) as driver:
        assert good(await driver.read()) == {signal: pytest.approx(value)}
        assert await driver.write({signal: value}) == {} and device.writes == [(16, 50, held)]
    source, plain = (
        modbus(),
        {signal: tags[signal].model_validate({"source": "plc", "register": "hr:50"})},
    )
    async with serve(source, tags, Store({signal: value})), started(source, plain) as driver:
        assert good(await driver.read()) == {signal: held}


def test_the_step_and_the_span_are_in_rpm_and_both_kinds_of_unit_can_be_given(load):
    data, signal = rig_with("speed_ref_rpm", unit="Hz", unit_id=7, **HUNDREDTHS)
    settings = load(data)
    tag = wiring(settings)[signal]
    assert (tag.resolution, tag.span) == (pytest.approx(0.29), (0, 2900))
    assert tag.unit_id_on(settings.sources["plc"]) == 7
    tag = wiring(load(rig_with("speed_ref_rpm", unit=7)[0]))[signal]
    assert (tag.unit_id_on(settings.sources["plc"]), tag.resolution) == (7, 1)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("flow_m3h", {"unit": "bar"}, "unit: 'bar' is not a unit of flow_m3h"),
        ("flow_m3h", {"unit": 300}, "or a Modbus unit from 0 to 255"),
        ("flow_m3h", {"unit": 2, "unit_id": 3}, "unit_id gives already"),
        ("flow_m3h", {"index": 1}, "index is for OPC UA"),
        ("running", {"unit": "%"}, "running has no unit"),
        ("speed_rpm", {"unit": "Hz", "rpm_per_hz": None}, "needs rpm_per_hz"),
        ("speed_ref_rpm", {"unit": "Hz", "raw": [0, 500], "scaled": [0, 50]}, "does not cover"),
    ],
)
def test_a_wrong_unit_is_refused(load, name, keys, message):
    with pytest.raises(InputError, match=message):
        load(rig_with(name, **keys)[0])


async def test_the_virtual_plc_serves_units_arrays_and_bits_over_opc_ua(load):
    data, signal = rig_with("speed_ref_rpm", unit="Hz")
    hertz = wiring(load(data))[signal].scale.unit
    tags = {FLOW: node("values", index=0), REFERENCE: node("values", index=2).converted_by(hertz)}
    tags |= {PERMIT: node("word", bit=15, type="int16"), RUNNING: node("word", bit=0)}
    source, memory = opcua(), Store({FLOW: 64, PERMIT: 1, RUNNING: 1})
    asked = tags | {SPEED: node("values", index=2)}
    async with serve(source, tags, memory), started(source, asked) as driver:
        assert await driver.write({REFERENCE: 1450}) == {}
        assert good(await driver.read()) == memory.values | {SPEED: 50}
    assert memory.writes == [(REFERENCE, 1450)]


def test_two_lines_cannot_count_one_meter(load):
    data = example("moa.yaml")
    wire(data, 5020, 4841)
    lines = data["stations"]["thickeners"]["lines"]
    lines["B"]["tags"]["density_kg_m3"] = lines["A"]["tags"]["density_kg_m3"]
    assert load(data)
    lines["B"]["tags"]["flow_m3h"] = lines["A"]["tags"]["flow_m3h"]
    with pytest.raises(InputError, match=r"B.tags.flow_m3h: has the same address as thickeners.A"):
        load(data)


@pytest.mark.parametrize(
    ("file", "station", "name", "message"),
    [
        ("moa.yaml", "thickeners", "level_m", "has no tank"),
        ("moa.yaml", "thickeners", "demand_solids_t_h", "demand is flow_m3h"),
        ("moa.yaml", "autoclave_feed", "flow_m3h", "move it to its line"),
        ("sites/tailings.yaml", None, "header_kpa", "have no header"),
    ],
)
def test_a_tag_that_its_station_cannot_use_is_refused(load, file, station, name, message):
    data = example(file) | {"mode": "advisory"}
    section = data["stations"][station or next(iter(data["stations"]))]
    section.setdefault("tags", {})[name] = {"source": next(iter(data["sources"]))}
    with pytest.raises(InputError, match=f"tags.{name}: .*{message}"):
        load(data)
