import dataclasses
import math
import typing

import pytest

from slurryd.daemon.control.alarms import ALARMS
from slurryd.daemon.control.report import Alarm, LineReport, StationReport
from slurryd.daemon.serving.web import gauges
from slurryd.daemon.serving.web.health import Health
from slurryd.daemon.serving.web.metrics import Metrics
from tests.daemon.serving.web.kit import Plant, Scrape, renamed
from tests.loop import rig, trains


class Metered(Plant):
    def __init__(self, data=None):
        super().__init__(data)
        health = Health(self.board)
        self.metrics = Metrics(self.board, health)
        self.board.listeners += [health.record, self.metrics.record]

    def text(self):
        return b"".join(self.metrics.render()).decode()

    def scrape(self):
        return Scrape(self.text())


@pytest.fixture
def plant():
    plant = Metered()
    plant.run(40)
    return plant


@pytest.mark.parametrize(
    ("report", "exported"),
    [(LineReport, gauges.LINE), (StationReport, gauges.STATION | gauges.STATION_COUNTERS)],
)
def test_every_number_of_a_report_has_a_metric(report, exported):
    numbers = {
        field.name
        for field in dataclasses.fields(report)
        if {field.type, *typing.get_args(field.type)} & {float, int, bool}
        and typing.get_origin(field.type) is not tuple
    }
    assert numbers == set(exported)


def test_values_are_the_cycles(plant):
    scrape, report = plant.scrape(), plant.loop.report
    line = report.lines["B1"]
    assert scrape.values("line_flow_m3h", station="loop", line="B1") == [line.flow_m3h]
    assert scrape.values("line_speed_ref_rpm") == [line.speed_ref_rpm]
    assert scrape.values("line_head_meters") == [line.head_m]
    assert scrape.values("signal_value", signal="flow_m3h") == [line.flow_m3h]
    assert scrape.values("station_demand_flow_m3h") == [64]
    assert scrape.values("station_energy_kwh_total") == [report.energy_kwh]
    assert scrape.values("station_state", state="control") == [1]
    assert sum(scrape.values("station_state")) == sum(scrape.values("line_activity")) == 1
    assert scrape.values("link_errors_total", source="plc") == [3]
    assert scrape.values("cycles_total") == [40]
    assert scrape.values("line_interstage_kpa") == []


def test_each_timing_goes_to_its_own_histogram(plant):
    scrape = plant.scrape()
    for name, seconds in {
        "cycle_lateness": 0.002,
        "cycle_compute": 0.004,
        "cycle_duration": 0.03,
        "link_read": 0.02,
        "link_write": 0.006,
        "optimiser_duration": 0.2,
    }.items():
        assert scrape.values(f"{name}_seconds_sum") == [pytest.approx(40 * seconds)]


def test_every_alarm_has_a_series_before_the_first_cycle():
    scrape = Metered().scrape()
    assert scrape.values("healthy") == [0]
    for name, definition in ALARMS.items():
        assert set(scrape.values("alarm", alarm=name, severity=definition.severity)) == {0}


def test_a_raised_alarm_turns_its_series_to_one(plant):
    before = len(plant.scrape().values("alarm"))
    plant.spoil("B1", "flow_m3h")
    plant.spoil("", "permit")
    plant.run(10)
    plant.board.alarms = [Alarm("link_down", "critical", "", "plc", "", "")]
    scrape = plant.scrape()
    assert scrape.values("alarm", alarm="signal_bad") == [1, 1]
    assert scrape.values("alarm", alarm="shed", station="loop") == [1]
    assert scrape.values("alarm", alarm="link_down", station="") == [1]
    assert len(scrape.values("alarm")) == before


def test_a_bad_signal_takes_away_what_rests_on_it(plant):
    plant.spoil("B1", "density_kg_m3")
    plant.run(2)
    scrape = plant.scrape()
    assert scrape.values("signal_good", signal="density_kg_m3") == [0]
    assert scrape.values("signal_rejected_total", signal="density_kg_m3") == [2]
    assert scrape.values("signal_value", signal="density_kg_m3") == []
    for name in ("line_solids_pct", "line_yield_stress_pa", "station_solids_pct"):
        assert scrape.values(name) == []
    assert scrape.values("station_flow_m3h") == [plant.loop.report.flow_m3h]


def test_a_lost_plc_leaves_no_operating_point(plant):
    plant.spoil("B1", "flow_m3h")
    plant.run(1)
    assert plant.scrape().values("line_counted_flow_m3h") == [pytest.approx(64, abs=3)]
    plant.spoil("B1", "speed_rpm")
    plant.run(1)
    scrape = plant.scrape()
    for name in ("line_counted_flow_m3h", "line_power_kw", "station_flow_m3h", "station_power_kw"):
        assert scrape.values(name) == []


def test_a_stalled_cycle_keeps_only_its_counters_and_alarms(plant):
    plant.run(1, age_s=500)
    scrape = plant.scrape()
    assert scrape.values("healthy") == [0]
    assert scrape.values("cycle_age_seconds")[0] >= 500
    assert set(scrape.values("signal_good")) == {0}
    for name in ("signal_value", "line_flow_m3h", "station_state", "plan_power_kw", "link_up"):
        assert scrape.values(name) == []
    assert scrape.values("station_energy_kwh_total") == [plant.loop.report.energy_kwh]


def test_a_number_that_is_not_finite_has_no_series(plant):
    plant.loop.report.lines["B1"].head_m = math.nan
    assert plant.scrape().values("line_head_meters") == []


def test_names_stay_text():
    name = 'a"} 1\\n<b>ñ'
    plant = Metered(renamed(rig(), "loop", "B1", name))
    plant.run(2)
    assert len(plant.scrape().values("line_flow_m3h", line=name)) == 1


def test_a_family_in_several_pieces_is_whole_and_declared_once():
    lines = {name: trains()["stations"]["autoclave_feed"]["lines"]["A"] for name in "CDEFGHJK"}
    plant = Metered(trains({"lines": lines}))
    plant.run(2)
    assert len(plant.scrape().values("signal_good")) == len(plant.loop.outcome.readings) > 100
    assert plant.text().count("# TYPE slurryd_signal_good ") == 1
