"""Regulation. ClosedLoop also holds every write against the limits and the ramp."""

from dataclasses import replace

import pytest
from pytest import approx

from slurryd.daemon.control.records import Orders
from tests.loop import WRONG_MODEL, ClosedLoop, rig, thickeners, trains

NO_LEARNING = {"enabled": False}
OPERATOR = {"control": {"start_stop": "operator"}}


def test_the_rig_holds_its_demand_inside_a_tolerance_narrower_than_the_grid():
    loop = ClosedLoop(rig())
    loop.run(25)
    assert loop.run(20, lambda x: x.flow) == approx([64] * 40, abs=0.5)
    assert loop.report.plan.feasible and not loop.alarms


@pytest.mark.parametrize("learning", [True, False])
@pytest.mark.parametrize(
    "truth", [WRONG_MODEL, {"head_multiplier": 1.15, "friction_multiplier": 0.75}]
)
def test_a_wrong_model_settles_and_rides_out_a_step_in_solids(truth, learning):
    loop = ClosedLoop(thickeners(simulation=truth, learning={"enabled": learning}))
    loop.run(25)
    assert loop.run(30, lambda x: x.flow) == approx([1600] * 30, rel=0.01)
    loop.disturb("A", solids_pct=47.5)
    assert min(loop.run(30, lambda x: x.flow)) < 1590
    assert loop.run(30, lambda x: x.flow) == approx([1600] * 30, rel=0.01)


def test_three_lines_hold_at_a_fifth_of_a_second():
    three = {"lines": dict.fromkeys("DEF"), "demand": {"flow_m3h": 1200}}
    loop = ClosedLoop(thickeners(three, cycle_s=0.2, simulation=WRONG_MODEL), substeps=1)
    loop.run(25)
    assert loop.run(10, lambda x: x.flow) == approx([1200] * 50, rel=0.01)


@pytest.mark.parametrize("cycle_s", [5, 60])
def test_a_cycle_slower_than_the_plant_is_stable(cycle_s):
    loop = ClosedLoop(
        rig(cycle_s=cycle_s, simulation=WRONG_MODEL, learning=NO_LEARNING), substeps=4
    )
    loop.run(30 * cycle_s)
    assert loop.run(10 * cycle_s, lambda x: x.flow) == approx([64] * 10, rel=0.01)


def test_a_drive_slower_than_its_setting_is_stable():
    loop = ClosedLoop(rig(simulation={"drive_lag_s": 6, "drive_ramp_rpm_s": 15}))
    assert max(loop.run(70, lambda x: x.flow)) < 66.5
    assert loop.flow == approx(64, abs=0.3)


def test_standby_tracks_and_the_hand_over_starts_from_the_measured_speed():
    loop = ClosedLoop(rig(simulation=WRONG_MODEL | {"permit_after_s": 10}))
    loop.until(lambda x: x.report.state == "standby", 5)
    speed = loop.true("B1", "speed_rpm")
    while loop.step().state == "standby":
        assert loop.report.lines["B1"].speed_ref_rpm == approx(speed, abs=2)
    assert loop.report.lines["B1"].speed_ref_rpm == approx(speed, abs=2)


def test_a_plant_already_at_its_demand_is_not_moved_by_a_wrong_model():
    loop = ClosedLoop(rig(simulation=WRONG_MODEL | {"local_flow_pct": 100.7}))
    speed = loop.true("B1", "speed_rpm")
    assert loop.run(40, lambda x: x.true("B1", "speed_rpm")) == approx([speed] * 80, abs=6)


def test_advisory_mode_writes_nothing_and_still_advises():
    loop = ClosedLoop(thickeners(mode="advisory"))
    assert not any(loop.run(20, lambda x: x.outcome.writes or x.outcome.heartbeats))
    assert loop.report.state == "advisory"
    assert sum(line.advised_flow_m3h for line in loop.report.lines.values()) == approx(1600)


def test_no_wind_up_behind_the_speed_limit():
    roomy = {"sand_pump": {"motor_kw": 200}}
    loop = ClosedLoop(rig(pumps=roomy, learning=NO_LEARNING))
    loop.run(15)
    loop.disturb(head_multiplier=0.35)
    loop.run(200)
    assert loop.report.lines["B1"].activity == "limited"
    loop.disturb(head_multiplier=1)
    assert loop.until(lambda x: x.report.lines["B1"].speed_ref_rpm < 1730, 5) <= 2
    loop.run(40)
    assert loop.flow == approx(64, rel=0.01)


def test_gains_follow_the_slurry_unless_they_are_given():
    loop = ClosedLoop(thickeners(OPERATOR))
    loop.run(20)
    before = loop.report.lines["E"].ki
    loop.disturb("E", solids_pct=46.5)
    loop.run(10)
    assert loop.report.lines["E"].ki > 1.05 * before
    loop = ClosedLoop(rig({"control": {"kp": 1.5, "ki": 0.7, "kd": 0.1}}))
    loop.run(50)
    assert (loop.report.lines["B1"].kp, loop.report.lines["B1"].ki) == (1.5, 0.7)
    assert loop.flow == approx(64, abs=0.5)


@pytest.mark.parametrize("learning", [True, False])
def test_a_pressure_demand(learning):
    demand = {"demand": {"flow_m3h": None, "discharge_kpa": 250}}
    loop = ClosedLoop(rig(demand, simulation=WRONG_MODEL, learning={"enabled": learning}))
    loop.run(30)
    assert loop.true("B1", "discharge_kpa") == approx(250, rel=0.005)
    loop.disturb(friction_multiplier=0.8)
    loop.run(30)
    assert loop.true("B1", "discharge_kpa") == approx(250, rel=0.005)


def test_new_settings_move_no_reference():
    loop = ClosedLoop(rig(simulation=WRONG_MODEL))
    loop.run(40)
    before = loop.report.lines["B1"].speed_ref_rpm
    pumps = {"sand_pump": {"head_m": [29, -0.03, -0.0001]}}
    dropped = loop.retune(
        rig({"control": {"kp": 4.0}}, pumps=pumps, slurry={"rheology": {"yield_stress_pa": 20}})
    )
    assert set(dropped) == {"loop.B1.head", "loop.B1.friction"}
    assert loop.run(30, lambda x: x.report.lines["B1"].speed_ref_rpm) == approx(
        [before] * 60, abs=3
    )


def test_a_lowered_speed_limit_is_reached_by_the_ramp():
    loop = ClosedLoop(rig())
    loop.run(20)
    loop.retune(rig(pumps={"sand_pump": {"max_speed_rpm": 900}}))
    loop.run(40)
    assert 885 < loop.report.lines["B1"].speed_ref_rpm <= 900
    assert "max_speed_rpm" in loop.report.plan.shortfall


def test_a_manual_line_is_counted_but_never_written():
    loop = ClosedLoop(thickeners({"lines": {"A": {"manual": True}}}))
    written = loop.run(60, lambda x: {signal.line for signal in x.outcome.writes})
    assert set().union(*written) == set("BCDEF")
    assert loop.flow == approx(1600, rel=0.005)
    loop.retune(thickeners())
    assert loop.run(30, lambda x: x.flow) == approx([1600] * 30, rel=0.01)
    assert loop.report.lines["A"].activity == "regulating"


def test_a_stopped_pump_without_a_start_command_gets_no_reference():
    loop = ClosedLoop(thickeners(OPERATOR), without=("running", "run_request"))
    loop.run(20)
    assert {signal.line for signal in loop.outcome.writes} == loop.running == set("ABCE")


def test_trains_hold_their_flow_and_the_best_interstage_pressure():
    loop = ClosedLoop(trains(simulation=WRONG_MODEL))
    loop.run(60)
    assert loop.flow == approx(2 * 168, rel=0.005)
    assert loop.true("A", "interstage_kpa") == approx(
        loop.report.lines["A"].interstage_setpoint_kpa, abs=2
    )


@pytest.mark.parametrize("without", [(), ("interstage_kpa",)])
def test_the_booster_leads_going_up_and_lags_going_down(without):
    loop = ClosedLoop(
        trains(simulation={"events": [{"at_s": 0, "demand_flow_m3h": 200}]}), without=without
    )
    loop.run(70)
    for demand in (370, 200):
        loop.disturb(demand_flow_m3h=demand)
        assert min(loop.run(80, lambda x: x.true("A", "interstage_kpa"))) > 50
        assert loop.flow == approx(demand, rel=0.01)


def test_a_pump_that_the_plc_has_just_started_is_taken_over_at_its_speed():
    loop = ClosedLoop(thickeners(OPERATOR))
    loop.plc.behaviour = replace(loop.plc.behaviour, permit_after_s=None)
    loop.run(8)
    loop.disturb("F", running=True)
    loop.run(16)
    speed = loop.true("F", "speed_rpm")
    loop.disturb(permit=True)
    assert loop.step().state == "control" and speed > 1100
    assert loop.report.lines["F"].speed_ref_rpm == approx(speed, abs=20)


def test_a_new_solids_density_moves_no_flow():
    loop = ClosedLoop(thickeners(OPERATOR))
    loop.run(30)
    loop.retune(thickeners(OPERATOR, slurry={"solids_density_kg_m3": 3400}))
    assert loop.run(30, lambda x: x.flow) == approx([1600] * 30, rel=0.01)


def test_a_pump_with_no_lowest_speed_comes_back_from_zero_demand():
    loop = ClosedLoop(rig(pumps={"sand_pump": {"min_speed_rpm": 0}}))
    loop.orders["loop"] = Orders(0)
    loop.run(60)
    assert loop.flow == 0
    loop.orders.clear()
    loop.run(90)
    assert loop.flow == approx(64, abs=0.5)


def test_a_train_that_is_started_under_control_does_not_starve():
    stopped = {"stations": {"autoclave_feed": {"lines": {"A": {"running": False}}}}}
    loop = ClosedLoop(trains(simulation=stopped))
    loop.run(40)
    loop.disturb("A", running=True)
    loop.run(12)
    assert min(loop.run(110, lambda x: x.true("A", "interstage_kpa"))) > 45
    assert loop.lines["A"].flow_m3h == approx(168, rel=0.01)
