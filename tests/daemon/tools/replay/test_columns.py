"""Which signal a column holds."""

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import example
from slurryd.daemon.tools.replay.history import Choices, History
from tests.daemon.tools.replay.histories import save
from tests.loop import rig, settings_of, thickeners

RIG, MOA, THICKENERS = map(settings_of, (rig(), example("moa.yaml"), thickeners()))


@pytest.fixture
def mapped(tmp_path):
    """Each signal's value, from a file that has 10 in its first column, 20 in its second..."""

    def run(settings, *headings, options=(), units=()):
        values = [10 * (i + 1) for i in range(len(headings))]
        rows = [["time", *headings], units, *([f"2024-01-20 10:0{i}", *values] for i in range(3))]
        history = History(save(tmp_path / "h.csv", rows), settings, Choices(columns=options))
        return {str(s): sample.value for s, sample in next(iter(history)).samples.items()}

    return run


@pytest.mark.parametrize(
    "heading",
    [
        *("loop.B1.flow_m3h", "LOOP_B1_FLOW_M3H", "loop/b1/flow_m3h", "B1 Flow (m³/h)"),
        *("flow_m3h", "Flow", "B1.flow_m3h.PV", "hr:0", "HR_0", "40001", "400001", "plc.40001"),
    ],
)
def test_names_of_a_flow(mapped, heading):
    assert mapped(RIG, heading) == {"loop.B1.flow_m3h": 10}


@pytest.mark.parametrize(
    "heading", ["DT301", "dt301.PV", "nsu=urn:ismmm:rig;s=DT301", "Cluster1.DT301", "DT301 [kg/m3]"]
)
def test_names_of_a_node(mapped, heading):
    assert mapped(RIG, heading) == {"loop.B1.density_kg_m3": 10}


def test_registers_alone_as_headings(mapped):
    assert mapped(RIG, "40001", "40007") == {"loop.B1.flow_m3h": 10, "loop.B1.speed_rpm": 20}


@pytest.mark.parametrize("heading", ["B2.flow_m3h", "overflow", "flow_setpoint", "DT3010", "hr:1"])
def test_near_misses_are_not_taken(mapped, heading):
    assert mapped(RIG, heading, "speed") == {"loop.B1.speed_rpm": 20}


def test_units_are_converted(mapped):
    found = mapped(RIG, "flow (l/s)", "discharge_bar", "PT1 (K)", "suction (MPa)")
    assert list(found.values()) == pytest.approx([36, 2000, -243.15, 40_000])
    assert mapped(RIG, "flow", "speed", units=["", "l/s", "rpm"])["loop.B1.flow_m3h"] == 36
    assert mapped(RIG, "FT (l/s)", options=["FT=flow_m3h"]) == {"loop.B1.flow_m3h": 36}


def test_a_unit_that_cannot_be_converted_is_refused(mapped):
    with pytest.raises(InputError, match=r"is in Hz, but a speed in Hz needs rpm_per_hz"):
        mapped(RIG, "speed (Hz)")


def test_a_line_needs_its_station_only_where_two_share_its_name(mapped):
    assert mapped(MOA, "K flow", "A interstage", "header_kpa") == {
        "autoclave_feed.K.flow_m3h": 10,
        "autoclave_feed.A.interstage_kpa": 20,
        "thickeners.header_kpa": 30,
    }
    with pytest.raises(InputError, match=r"thickeners.A.flow_m3h, autoclave_feed.A.*--column"):
        mapped(MOA, "A.flow_m3h")
    with pytest.raises(InputError, match="may be"):
        mapped(THICKENERS, "flow_m3h")


def test_a_stations_slurry_serves_the_lines_without_their_own(mapped):
    found = mapped(THICKENERS, "solids_pct", "B.solids_pct")
    assert list(dict(sorted(found.items())).values()) == [10, 20, 10, 10, 10, 10]


def test_two_columns_for_one_signal_are_refused_until_one_is_left_out(mapped):
    with pytest.raises(InputError, match=r"'flow' and 'hr:0' both hold .*--column 3=none"):
        mapped(RIG, "flow", "hr:0")
    assert mapped(RIG, "flow", "hr:0", options=["3=none"]) == {"loop.B1.flow_m3h": 10}


def test_the_option_outranks_the_name_and_takes_equals_signs(mapped):
    found = mapped(RIG, "flow", "ns=2;s=X", options=["flow=B1.power_kw", "ns=2;s=X=flow"])
    assert found == {"loop.B1.power_kw": 10, "loop.B1.flow_m3h": 20}


def test_a_file_without_headings(tmp_path):
    path = save(tmp_path / "h.csv", [["20/01/2024", f"10:0{i}:00", 61 + i] for i in range(3)])
    ticks = list(History(path, RIG, Choices(columns=["3=flow_m3h"])))
    assert [tick.samples["loop", "B1", "flow_m3h"].value for tick in ticks] == [61, 62, 63]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], r"h.csv:1: no column names a signal.*'FT101'.*--column HEADING=loop.B1.flow_m3h"),
        (["FT101"], "write HEADING=SIGNAL"),
        (["FT102=flow"], "no such column; the headings are 'time', 'FT101'"),
        (["FT101=B7.flow"], "no signal 'B7.flow'"),
        (["FT101=flow", "2=speed"], "given twice"),
    ],
)
def test_what_is_wrong_is_named(mapped, options, cause):
    with pytest.raises(InputError, match=cause):
        mapped(RIG, "FT101", options=options)
