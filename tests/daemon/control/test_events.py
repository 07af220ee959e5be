"""Events that could move pumps wrongly, each judged by the plant's true values."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.control.records import Snapshot
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.runtime.demo import demo_plant
from slurryd.daemon.settings.load import load_settings
from slurryd.drivers.base import Quality, Sample, Signal
from tests.daemon.control.kit import (
    alarmed,
    in_state,
    lost,
    on_a_deadband,
    order,
    reads,
    refreshed_every,
    scaled,
    settled,
    site,
    stored,
    suspects,
)
from tests.loop import ClosedLoop, merged, thickeners, trains

CASES = Path(__file__).parents[2] / "cases"
AUTO = {"start_stop": "auto", "min_rest_s": 600}


def moa(flow_m3h=1000, running="ABC", station=None, **simulation):
    """Lines A, B and C on the realistic plant."""
    own = {
        "demand": {"flow_m3h": flow_m3h, "solids_min_pct": None, "solids_max_pct": None},
        "control": {"start_stop": "operator"},
        "lines": dict.fromkeys("DEF"),
    }
    data = merged(thickeners(own), {"stations": {"thickeners": station or {}}})
    lines = data["stations"]["thickeners"]["lines"]
    start = {"thickeners": {"lines": {name: {"running": name in running} for name in lines}}}
    simulation = {"realistic": True, "seed": 3, "stations": start} | simulation
    return data | {"simulation": simulation}


def sump(inflow_m3h=330):
    start = {"cyclone_feed": {"tank_flow_m3h": inflow_m3h}}
    simulation = {"realistic": True, "seed": 3, "stations": start, "local_flow_pct": 100}
    return site("sump", cycle_s=2, simulation=simulation)


def fail(loop, fault, *places):
    loop.faults |= {loop.signal(*place.split(".")): fault for place in places}


def flows(loop, seconds):
    return loop.run(seconds, lambda x: x.flow)


def level(loop):
    return loop.plc.stations[loop.name].tank.level_m


def stays_at(loop, flow_m3h, seconds, within):
    assert flows(loop, seconds) == approx([flow_m3h] * seconds, rel=within)
    assert loop.report.state == "control"


@pytest.mark.parametrize("without", [(), ("running",), ("running", "discharge_kpa", "suction_kpa")])
def test_a_drives_speed_and_power_both_read_zero(without):
    loop = settled(moa(), 90, without=without)
    fail(loop, reads(0), "A.speed_rpm", "A.power_kw")
    stays_at(loop, 1000, 120, 0.06)
    assert suspects(loop) == {("A", "speed_rpm"), ("A", "power_kw")}


@pytest.mark.parametrize("after_s", [8, 90])
def test_every_pressure_reads_zero_for_twenty_seconds(after_s):
    loop = settled(moa(local_flow_pct=100), after_s)
    loop.faults = {s: reads(0) for s in loop.signals if s.name.endswith("_kpa")}
    stays_at(loop, 1000, 20, 0.06)
    loop.faults.clear()
    stays_at(loop, 1000, 100, 0.06)
    assert not suspects(loop) and loop.report.lines["A"].solids_pct == approx(46, abs=3)


def test_two_meters_read_zero():
    loop = settled(moa(), 90)
    fail(loop, reads(0), "A.flow_m3h", "B.flow_m3h")
    stays_at(loop, 1000, 150, 0.08)
    assert suspects(loop) == {("A", "flow_m3h"), ("B", "flow_m3h")}
    assert "line_blocked" not in {name for name, _ in loop.alarms}


def test_a_meter_reads_zero_just_after_another_pump_has_stopped():
    loop = settled(moa(800), 90)
    loop.disturb("C", running=False)
    loop.run(15)
    fail(loop, reads(0), "A.flow_m3h")
    assert max(flows(loop, 30)) < 1.15 * 800
    stays_at(loop, 800, 100, 0.1)


def test_a_manual_pump_with_no_good_speed_is_counted_by_its_meter():
    loop = ClosedLoop(moa(station={"lines": {"A": {"manual": True}}}))
    fail(loop, lost, "A.speed_rpm")
    loop.run(70)
    stays_at(loop, 1000, 40, 0.04)


def test_a_spare_that_is_started_by_hand_with_no_good_speed_is_counted_by_its_meter():
    loop = ClosedLoop(moa(800, "AB"))
    fail(loop, lost, "C.speed_rpm")
    loop.run(60)
    speed = loop.true("A", "speed_rpm")
    loop.lines["C"].motor.set_local(speed)
    loop.plc.write(loop.signal("C", "speed_ref_rpm"), speed)
    loop.disturb("C", running=True)
    loop.run(100)
    assert loop.lines["C"].flow_m3h > 100
    stays_at(loop, 800, 40, 0.04)


@pytest.mark.parametrize("from_s", [0, 40])
def test_a_stopped_drive_that_is_switched_off_stops_nothing(from_s):
    loop = ClosedLoop(moa(800, "AB", {"lines": {"C": {"available": False}}}))
    loop.run(from_s)
    own = [signal for signal in loop.signals if signal.line == "C"]
    loop.faults = {signal: lost for signal in own if signal.name != "running"}
    loop.refuse |= set(own)
    loop.run(10)
    assert set(loop.run(50, lambda x: x.report.state)) == {"control"}
    stays_at(loop, 800, 20, 0.04)


def test_an_underflow_goes_to_a_short_recirculation():
    pipe = [{"diameter_m": 0.25, "length_m": 420, "rise_m": 6}]
    one = {"header": None, "lines": {"A": {"pipe": pipe}, "B": None, "C": None}}
    data = moa(240, "A", one)
    data["pumps"]["b1"]["min_speed_rpm"] = 300
    loop = settled(data, 90)
    loop.disturb(friction_multiplier=45 / 420, over_s=10)
    loop.run(120)
    assert sum(flows(loop, 120)) / 120 == approx(240, rel=0.02) and not suspects(loop)


def test_every_value_is_refreshed_only_each_ten_seconds():
    loop = ClosedLoop(moa(800))
    analogue = ("_m3h", "speed_rpm", "_m3", "_kpa", "_kw")
    loop.faults = {s: refreshed_every(10) for s in loop.signals if s.name.endswith(analogue)}
    loop.run(120)
    stays_at(loop, 800, 300, 0.08)
    assert not suspects(loop)


def test_a_reference_that_the_plc_has_clamped_follows_the_demand_down():
    one = {"lines": {"B": None, "C": None}}
    loop = settled(moa(300, "A", one), 60)
    motor = loop.lines["A"].motor
    motor.limits = replace(motor.limits, max_speed_rpm=motor.speed_rpm + 10)
    order(loop, demand_flow_m3h=460)
    loop.until(alarmed("drive_not_following", "A"), 60)
    loop.run(60)
    order(loop, demand_flow_m3h=200)
    loop.run(60)
    stays_at(loop, 200, 30, 0.06)


def test_a_spare_starts_when_a_protection_caps_a_line():
    data = moa(850, "AB", {"control": AUTO | {"min_saving_pct": 100}})
    loop = settled(merged(data, {"learning": {"enabled": False}}), 60)
    loop.disturb("A", efficiency_multiplier=0.42)
    loop.until(lambda x: "C" in x.running, 90)
    loop.run(150)
    stays_at(loop, 850, 20, 0.04)
    assert loop.true("A", "shaft_kw") < 1.03 * 250


def test_a_spare_starts_when_a_drive_idles_in_local():
    loop = settled(moa(800, "AB", {"control": AUTO | {"min_saving_pct": 100}}), 60)
    motor = loop.lines["A"].motor
    motor.limits = replace(motor.limits, max_speed_rpm=620)
    loop.until(lambda x: "C" in x.running, 90)
    loop.run(150)
    stays_at(loop, 800, 20, 0.04)


def test_a_start_that_never_delivers_times_out():
    quick = {"control": {"min_run_s": 0, "start_timeout_s": 20}, "demand": {"flow_m3h": 400}}
    loop = settled(thickeners(quick), 40)
    order(loop, demand_flow_m3h=800)
    loop.until(lambda x: len(x.running) == 2, 30)
    (new,) = {name for name in loop.running if not loop.lines[name].flow_m3h}
    motor = loop.lines[new].motor
    motor.limits = replace(motor.limits, max_speed_rpm=620)
    loop.until(lambda x: x.flow == approx(800, rel=0.02), 300)
    assert not loop.lines[new].flow_m3h


def test_a_motor_is_kept_within_its_limit_at_a_low_flow():
    lines = dict.fromkeys("ABCDE") | {"F": {"min_flow_m3h": 20}}
    own = {"lines": lines, "demand": {"flow_m3h": 100}, "control": {"start_stop": "operator"}}
    loop = settled(thickeners(own), 60)
    loop.disturb(efficiency_multiplier=0.7, friction_multiplier=1.7, over_s=20)
    loop.run(90)
    assert max(loop.run(60, lambda x: x.true("F", "shaft_kw"))) < 1.02 * 250
    assert alarmed("motor_overload", "F")(loop) or alarmed("demand_not_met")(loop)


def test_a_trains_interstage_gauge_reads_zero():
    loop = settled(trains(simulation={"realistic": True, "seed": 3}), 90)
    before = loop.true("A", "interstage_kpa")
    fail(loop, reads(0), "A.interstage_kpa")
    assert max(loop.run(150, lambda x: x.true("A", "interstage_kpa"))) < before + 60
    assert suspects(loop) == {("A", "interstage_kpa")} and loop.flow == approx(336, rel=0.02)


@pytest.mark.parametrize("fault", [reads(0), lost], ids=["zero", "lost"])
def test_a_sump_goes_on_from_its_level_when_its_only_meter_dies(fault):
    loop = settled(sump(380), 120, without=("discharge_kpa",))
    fail(loop, fault, "P1.flow_m3h")
    loop.disturb(tank_flow_m3h=300)
    assert min(loop.run(1500, level)) > 1 and loop.report.state == "control"


@pytest.mark.parametrize("deadband_m", [0, 0.05])
@pytest.mark.parametrize("inflow_m3h", [0, 230, 330])
def test_a_sound_level_gauge_is_believed(inflow_m3h, deadband_m):
    loop = ClosedLoop(merged(sump(), {"simulation": {"gauge_noise_pct": 0.2}}), substeps=1)
    fail(loop, on_a_deadband(deadband_m), ".level_m")
    loop.run(120)
    loop.disturb(tank_flow_m3h=inflow_m3h)
    levels, named = zip(*loop.run(1200, lambda x: (level(x), suspects(x))), strict=True)
    assert not any(named) and min(levels) > 0.9


def test_a_suspect_meter_stays_suspect_over_a_restart():
    loop = settled(moa(), 150)
    fail(loop, scaled(0.5), "A.flow_m3h")
    loop.run(30)
    loop.restart(stored(loop))
    loop.until(in_state("control"), 20)
    loop.run(60)
    stays_at(loop, 1000, 60, 0.06)
    assert suspects(loop) == {("A", "flow_m3h")}
    loop.faults.clear()
    loop.until(lambda x: not suspects(x), 90)


def test_a_stations_meter_is_vouched_for_only_with_all_of_its_lines():
    loop = settled(site("one-meter"), 100)
    fail(loop, scaled(0.6), ".flow_m3h")
    loop.run(20)
    before = loop.flow
    for lines, named in (("C", {("", "flow_m3h")}), ("ABC", set())):
        assert loop.flow == approx(before, rel=0.05)
        order(loop, out_of_service=frozenset(lines))
        loop.step()
        order(loop)
        loop.run(60)
        assert suspects(loop) == named


def test_a_full_tank_with_no_draw_cycles_no_pump():
    start = {"thickeners": {"level_m": 9.3, "tank_flow_m3h": 0}}
    data = site("storage", simulation={"realistic": True, "seed": 3, "stations": start})
    loop = ClosedLoop(data, substeps=1)
    loop.run(900)
    assert not any(loop.run(3 * 3600, lambda x: x.running)) and level(loop) < 10


def test_nothing_is_learned_from_a_routine_stop():
    loop = settled(
        moa(800, station={"control": AUTO | {"min_run_s": 0, "min_saving_pct": 100}}), 150
    )

    def learned():
        line = loop.report.lines["A"]
        return line.head_multiplier, line.efficiency_multiplier

    before = learned()
    order(loop, out_of_service=frozenset("A"))
    loop.until(lambda x: "A" not in x.running, 200)
    loop.run(30)
    assert learned() == approx(before, abs=0.015)


def test_a_speed_that_never_rests_condemns_no_meter():
    controller = Controller(load_settings(CASES / "hunting.yaml"), InlineSolver())
    with (CASES / "hunting.csv").open() as file:
        rows = list(csv.DictReader(file))
    for time_s, row in enumerate(rows):
        samples = {
            Signal("s", "A", name): Sample(float(row[f"s.A.{name}"]), Quality.GOOD, time_s)
            for name in ("flow_m3h", "speed_rpm")
        }
        report = controller.step(Snapshot(time_s, samples), 1.0).stations["s"]
        assert not {"sensor_suspect", "model_failed"} & {alarm.name for alarm in report.alarms}
    assert len(rows) > 18 * 60


def test_the_demo_holds_its_demand_through_a_flush_and_a_failed_meter():
    loop = ClosedLoop(merged(demo_plant("moa"), {"stations": {"autoclave_feed": None}}), substeps=1)
    loop.run(60)
    seen, named, alarms = zip(
        *loop.run(860, lambda x: (x.flow, suspects(x), x.alarms)), strict=True
    )
    assert set().union(*named) == {("A", "flow_m3h")} and not named[-1]
    assert not {name for name, _ in set().union(*alarms)} & {"shed", "model_failed", "line_blocked"}
    errors = np.abs(np.array(seen) / 1600 - 1)
    assert errors.mean() < 0.02 and np.percentile(errors, 90) < 0.04


def test_a_slow_cycle_blames_no_sound_drive_meter_or_loop():
    data = moa(700, "AB", {"control": AUTO}) | {"cycle_s": 30}
    loop = ClosedLoop(data, substeps=3)
    blames = {"drive_not_following", "sensor_suspect", "model_failed"}
    for flow_m3h in (700, 1150, 640):
        order(loop, demand_flow_m3h=flow_m3h)
        raised = loop.run(3 * 3600, lambda x: {alarm.name for alarm in x.report.alarms} & blames)
        assert not any(raised) and loop.flow == approx(flow_m3h, rel=0.05)
