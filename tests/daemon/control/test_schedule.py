import pytest
from pytest import approx

from slurryd.daemon.control.records import Orders
from slurryd.daemon.control.solver import InlineSolver, Reply
from slurryd.daemon.runtime.demo import example
from slurryd.drivers.base import Sample
from tests.loop import ClosedLoop, merged

STORAGE = example("sites/storage.yaml")
READY_S = 720


class Unreliable(InlineSolver):
    """Only the schedule suffers."""

    fault = None

    def exchange(self, client, request):
        if not (self.fault and client.endswith("schedule")):
            return super().exchange(client, request)
        return Reply(request.key, None, "it broke") if request and self.fault == "fails" else None


def started(data=STORAGE, **options):
    loop = ClosedLoop(data, **options)
    loop.run(READY_S)
    return loop


def source(loop):
    return loop.controller.stations[loop.name].records.demand.source


def test_it_fills_the_tank_in_the_cheap_hours_from_the_first_hour():
    loop = started()
    loop.run(600)
    schedule = loop.report.schedule
    assert schedule.in_force and (schedule.start_unix_s, schedule.step_s) == (900, 900)
    assert schedule.price_per_kwh[0] == approx(0.10) and len(schedule.level_m) >= 96
    assert loop.flow == approx(schedule.flow_m3h[0], rel=0.03)
    assert len(loop.running) == schedule.pumps[0]
    assert loop.flow > 1.2 * schedule.forecast_m3h[0]
    assert min(schedule.level_m) > 2.5 and max(schedule.level_m) < 9.5


@pytest.mark.parametrize("fault", ["fails", "hangs"])
def test_level_control_carries_on_without_the_scheduler_and_an_alarm_says_so(fault):
    solver = Unreliable()
    loop = started(solver=solver)
    solver.fault = fault
    loop.until(lambda loop: "the level" in source(loop), 1300)
    assert ("optimiser_failed", "") in loop.alarms and loop.report.schedule is None
    assert loop.report.state == "control" and loop.flow > 300
    solver.fault = None
    loop.until(lambda loop: loop.report.schedule, 300)
    loop.until(lambda loop: ("optimiser_failed", "") not in loop.alarms, 120)


def test_switched_off_or_in_advisory_mode_it_is_only_advice():
    loop = started()
    loop.orders[loop.name] = Orders(schedule_off=True)
    loop.step()
    assert "the level" in source(loop) and not loop.report.schedule.in_force
    advisory = started(STORAGE | {"mode": "advisory"})
    assert not advisory.report.schedule.in_force and not advisory.outcome.writes


def test_a_failed_level_gauge_ends_it():
    loop = started()
    loop.faults[loop.signal("", "level_m")] = lambda sample: Sample.bad(sample.time_s, "gone")
    loop.until(lambda loop: loop.report.schedule is None, 120)
    assert source(loop) != "the schedule"


def test_a_high_live_price_cuts_the_flow_at_once():
    tags = {"tags": {"tariff_per_kwh": {"source": "plant"}}, "control": {"min_run_s": 0}}
    loop, price = ClosedLoop(merged(STORAGE, {"stations": {"thickeners": tags}})), [0.1]
    loop.faults[loop.signal("", "tariff_per_kwh")] = lambda s: s._replace(value=price[0])
    loop.run(1800)
    price[0] = 2.0
    loop.run(180)
    assert loop.report.schedule.price_per_kwh[0] == 2.0 and loop.report.schedule.flow_m3h[0] < 480


def test_a_restart_keeps_the_forecast_and_a_damaged_one_is_named():
    loop = started()
    loop.run(1800)
    memory = loop.controller.remember()
    stored = memory.stations[loop.name].demand
    again = ClosedLoop(STORAGE)
    assert again.controller.recall(type(memory).model_validate_json(memory.model_dump_json())) == []
    assert again.controller.remember().stations[loop.name].demand == stored
    assert stored["flow"]["pattern_m3h"][0] == approx(loop.report.schedule.forecast_m3h[0], rel=0.1)
    stored["flow"]["days"] = ["many"]
    assert ClosedLoop(STORAGE).controller.recall(memory) == ["thickeners.demand"]


@pytest.mark.parametrize("site", ["sump", "tailings"])
def test_a_sump_and_pumps_in_series_can_be_scheduled_too(site):
    data = example(f"sites/{site}.yaml") | {"cycle_s": 5}
    (station,) = data["stations"].values()
    station["tank"] = {"side": "suction", "area_m2": 300, "min_level_m": 1, "max_level_m": 4}
    station["demand"] = {"level_m": 2.5, "schedule_h": 6}
    station["tags"].pop("demand_flow_m3h", None)
    station["tags"]["level_m"] = {"source": "plant"}
    loop = started(data)
    loop.run(150)
    schedule = loop.report.schedule
    assert schedule.in_force and min(schedule.level_m) > 1 and max(schedule.level_m) < 4
    assert loop.report.flow_m3h == approx(schedule.flow_m3h[0], rel=0.05)
