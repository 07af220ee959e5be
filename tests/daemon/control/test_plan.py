"""A calm plan, and starting and stopping."""

import pytest
from pytest import approx

from tests.daemon.control.kit import order
from tests.loop import WRONG_MODEL, ClosedLoop, OneCycleLate, rig, thickeners, trains

QUICK = {"min_run_s": 0, "min_rest_s": 0, "confirm_s": 10}
# Moa's own F is too long to stand in for another line once friction is a quarter higher.
SHORT_F = {"lines": {"F": {"pipe": [{"diameter_m": 0.4064, "length_m": 300, "rise_m": 5.95}]}}}
F_FOR_A = {"stations": {"thickeners": {"lines": {"A": {"running": False}, "F": {"running": True}}}}}


def test_noise_moves_no_setpoint_and_no_pump():
    loop = ClosedLoop(thickeners({"control": QUICK}, simulation=WRONG_MODEL), substeps=1)
    loop.run(100)
    seen = loop.run(600, lambda x: (frozenset(x.running), *x.report.plan.flows_m3h.values()))
    assert len(set(seen)) == 1


@pytest.mark.parametrize("learning", [True, False])
@pytest.mark.parametrize(
    "truth", [{}, WRONG_MODEL, {"head_multiplier": 1.15, "friction_multiplier": 0.75}]
)
def test_a_changeover_starts_before_it_stops_and_keeps_the_flow(truth, learning):
    loop = ClosedLoop(thickeners(SHORT_F, simulation=truth, learning={"enabled": learning}))
    loop.run(40)
    assert len(loop.running) == 4
    order(loop, out_of_service=frozenset("A"))
    flows, counts = zip(*loop.run(170, lambda x: (x.flow, len(x.running))), strict=True)
    assert loop.running == set("BCEF")
    assert min(counts) == 4 and max(counts) == 5
    assert flows == approx([1600] * 170, rel=0.05)
    assert flows[-1] == approx(1600, rel=0.005)
    assert ("pump_tripped", "A") not in loop.alarms


def test_a_better_set_waits_for_the_minimum_run_time():
    loop = ClosedLoop(thickeners({"control": QUICK | {"min_run_s": 120}}, simulation=F_FOR_A))
    loop.until(lambda x: x.report.lines["F"].activity == "stopping", 300)
    assert loop.time_s > 120


def test_a_small_saving_changes_nothing():
    loop = ClosedLoop(thickeners({"control": QUICK | {"min_saving_pct": 50}}, simulation=F_FOR_A))
    assert set(loop.run(100, lambda x: frozenset(x.running))) == {frozenset("BCEF")}
    assert loop.report.plan.runner_up and not loop.report.plan.better


def test_a_stopped_pump_rests_before_it_starts_again():
    loop = ClosedLoop(thickeners({"control": QUICK | {"min_rest_s": 100}}))
    loop.run(20)
    order(loop, out_of_service=frozenset("A"))
    loop.until(lambda x: "A" not in x.running, 200)
    order(loop)
    assert loop.until(lambda x: "A" in x.running, 200) >= 100


def test_the_operators_pumps_are_kept_and_a_better_set_is_only_advised():
    loop = ClosedLoop(
        thickeners({"control": QUICK | {"start_stop": "operator"}}, simulation=F_FOR_A)
    )
    assert not any(loop.run(60, lambda x: any(s.name == "run_request" for s in x.outcome.writes)))
    assert loop.running == set("BCEF") and loop.flow == approx(1600, rel=0.005)
    assert set(loop.report.plan.better.flows_m3h) == set("ABCE")
    assert loop.report.modelled_saving_kw > 0
    loop.disturb("A", running=True)
    assert loop.run(90, lambda x: x.flow) == approx([1600] * 90, rel=0.05)
    assert loop.report.lines["A"].activity == "regulating"


def test_an_impossible_demand_runs_the_nearest_safe_plan_and_names_the_limit():
    loop = ClosedLoop(thickeners(SHORT_F))
    loop.run(20)
    order(loop, demand_flow_m3h=5000)
    loop.run(150)
    assert loop.running == set("ABCEF")
    assert (
        loop.flow == approx(sum(loop.report.plan.flows_m3h.values()), rel=0.01) and loop.flow > 2000
    )
    (alarm,) = [a for a in loop.report.alarms if a.name == "demand_not_met"]
    assert "max_flow_m3h" in alarm.message or "motor_kw" in alarm.message
    order(loop, demand_flow_m3h=1900)
    loop.run(60)
    assert loop.flow == approx(1900, rel=0.005) and not loop.alarms


def test_a_blend_that_no_tank_can_give_stops_no_flow():
    loop = ClosedLoop(thickeners())
    loop.run(20)
    loop.disturb(solids_pct=43)
    loop.run(80)
    assert loop.flow == approx(1600, rel=0.01)
    assert "solids" in loop.report.plan.shortfall


def test_the_blend_is_restored_after_a_tank_thins():
    loop = ClosedLoop(thickeners())
    loop.run(20)
    loop.disturb("B", solids_pct=42.5)
    loop.run(100)
    assert loop.report.solids_pct > 44.85 and loop.flow == approx(1600, rel=0.02)


def test_a_pump_that_will_not_start_is_given_up_and_the_old_one_stays():
    loop = ClosedLoop(
        thickeners({"control": {"start_timeout_s": 15}, "demand": {"flow_m3h": 1600}})
    )
    loop.run(20)
    loop.disturb("F", tripped=True)
    order(loop, demand_flow_m3h=2000)
    loop.until(lambda x: ("pump_tripped", "F") in x.alarms, 40)
    loop.run(30)
    assert loop.outcome.writes[loop.signal("F", "run_request")] == 0
    assert loop.running == set("ABCE") and loop.flow > 1750


def test_an_ordered_objective_takes_effect():
    loop = ClosedLoop(thickeners({"control": {"start_stop": "operator"}}))
    order(loop, objective="even_flow")
    loop.run(50)
    assert [loop.lines[name].flow_m3h for name in "ABCE"] == approx([400] * 4, rel=0.015)


def test_a_demand_of_zero_stops_the_pumps_and_a_new_one_starts_them():
    loop = ClosedLoop(thickeners({"control": QUICK}))
    loop.run(20)
    order(loop, demand_flow_m3h=0)
    loop.until(lambda x: not x.running, 200)
    order(loop, demand_flow_m3h=800)
    loop.run(160)
    assert loop.flow == approx(800, rel=0.01)
    assert not {name for name, _ in loop.alarms} & {"pump_tripped", "line_blocked"}


@pytest.mark.parametrize(("plant", "start"), [(rig, 64), (trains, 300)])
def test_a_demand_that_moves_in_every_cycle_is_followed(plant, start):
    loop = ClosedLoop(plant(), solver=OneCycleLate())
    for step in range(60):
        order(loop, demand_flow_m3h=start * (1 + 0.003 * step))
        loop.step()
    assert loop.flow == approx(1.18 * start, rel=0.04)


def test_flows_modelled_from_speeds_alone_are_steady():
    loop = ClosedLoop(thickeners(mode="advisory"), without=("flow_m3h",))
    loop.run(5)
    flows = loop.run(10, lambda x: x.report.flow_m3h)
    assert sum(flows) / 10 == approx(loop.flow, rel=0.03)
    assert max(flows) - min(flows) < 0.03 * loop.flow


def test_a_late_answer_does_not_restart_a_pump_that_has_tripped():
    loop = ClosedLoop(thickeners(SHORT_F), solver=OneCycleLate())
    loop.run(20)
    order(loop, demand_flow_m3h=2100)
    loop.until(lambda x: "F" in x.running, 20)
    loop.run(3)
    loop.disturb("F", tripped=True)
    loop.run(5)
    loop.disturb("F", tripped=False)
    assert not any(loop.run(20, lambda x: "F" in x.running))


def test_a_pump_that_loses_its_meter_as_it_starts_is_stopped_again():
    loop = ClosedLoop(thickeners(SHORT_F))
    loop.run(20)
    order(loop, demand_flow_m3h=2100)
    loop.until(lambda x: "F" in x.running, 20)
    loop.faults[loop.signal("F", "flow_m3h")] = lambda s: s._replace(value=float("nan"))
    loop.until(lambda x: "F" not in x.running, 40)
    loop.run(15)
    assert loop.running == set("ABCE") and ("demand_not_met", "") in loop.alarms
