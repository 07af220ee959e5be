"""Shared meters, tanks, settling slurries and pumps in series, judged by their true values."""

from itertools import pairwise

import pytest
from pytest import approx

from tests.daemon.control.kit import OPERATOR, alarmed, in_state, lost, order, reads, settled, site
from tests.daemon.control.kit import suspects as doubted
from tests.loop import ClosedLoop, thickeners


def truth(loop):
    return loop.plc.stations[loop.name]


def sump(inflow_m3h, station=None):
    start = {"stations": {"cyclone_feed": {"tank_flow_m3h": inflow_m3h}}}
    return site("sump", station, cycle_s=2, simulation=start)


def test_dry_tonnes_are_held_on_one_meter_through_a_step_in_solids():
    loop = settled(site("one-meter", cycle_s=2), 100)
    assert truth(loop).solids_t_h == approx(750, rel=0.01)
    before = truth(loop).flow_m3h
    loop.disturb(solids_pct=47)
    flows = loop.run(500, lambda x: [line.flow_m3h for line in x.lines.values()])
    assert truth(loop).solids_t_h == approx(750, rel=0.015)
    assert truth(loop).flow_m3h < 0.97 * before
    assert min(map(min, flows)) > 90 and max(map(max, flows)) < 478
    assert {line.flow_source for line in loop.report.lines.values()} == {"inferred"}


def test_a_pump_that_dead_heads_on_a_shared_meter_is_found_by_its_power():
    loop = settled(site("one-meter"), 100)
    loop.disturb("A", head_multiplier=0.85, over_s=120)
    loop.run(300)
    assert loop.lines["A"].flow_m3h > 90
    assert truth(loop).solids_t_h == approx(750, rel=0.02)


def test_several_pumps_hold_a_header_pressure():
    demand = {"demand": {"flow_m3h": None, "header_kpa": 290}}
    loop = settled(thickeners(OPERATOR | demand), 90, without=("flow_m3h",))
    assert truth(loop).header_kpa == approx(290, rel=0.01)
    loop.disturb(solids_pct=45.2, over_s=30)
    loop.run(150)
    assert truth(loop).header_kpa == approx(290, rel=0.01)


def test_a_sump_takes_a_step_gently_and_returns_to_its_level():
    loop = settled(sump(330), 100)
    loop.disturb(tank_flow_m3h=410)
    levels, flows = zip(*loop.run(1500, lambda x: (truth(x).tank.level_m, x.flow)), strict=True)
    assert 3.0 < max(levels) < 4 and levels[-1] < max(levels)
    assert max(abs(b - a) for a, b in zip(flows, flows[30:], strict=False)) < 20
    assert loop.report.tank_flow_m3h == approx(410, rel=0.03)


def test_the_deposit_velocity_outranks_the_demand_and_an_emptying_sump_outranks_it():
    loop = settled(sump(240), 100)
    assert loop.flow == approx(1.1 * loop.report.lines["P1"].deposit_flow_m3h, rel=0.02)
    assert alarmed("deposit_limit")(loop) and not alarmed("tank_level")(loop)
    assert min(loop.run(1300, lambda x: truth(x).tank.level_m)) > 1
    assert alarmed("tank_level")(loop) and loop.flow == approx(240, rel=0.04)


def test_a_full_tank_outranks_a_flow_demand():
    loop = settled(sump(400, {"demand": {"level_m": None, "flow_m3h": 310}}), 60)
    assert loop.flow == approx(310, rel=0.02)
    assert max(loop.run(800, lambda x: truth(x).tank.level_m)) < 4
    assert alarmed("tank_level")(loop) and loop.flow == approx(400, rel=0.04)


def test_a_failed_level_gauge_is_bridged_by_the_pumps_own_head():
    loop = settled(sump(330), 200)
    loop.faults[loop.signal("", "level_m")] = reads(0)
    loop.disturb(tank_flow_m3h=380)
    levels = loop.run(900, lambda x: truth(x).tank.level_m)
    assert doubted(loop) == {("", "level_m")} and loop.report.state == "control"
    assert min(levels) > 1 and max(levels) < 4


def test_a_quiet_level_gauge_that_freezes_does_not_let_the_schedule_overfill_the_tank():
    loop = ClosedLoop(site("storage", simulation={"noise_pct": 0}), substeps=1)
    loop.run(240)
    loop.faults[loop.signal("", "level_m")] = reads(truth(loop).tank.level_m)
    levels = loop.run(4 * 3600, lambda x: truth(x).tank.level_m)
    assert doubted(loop) == {("", "level_m")}
    assert min(levels) > 4.5 and max(levels) < 7.5


def test_a_level_that_nothing_can_show_sheds_the_station():
    loop = settled(sump(330), 60, without=("flow_m3h", "discharge_kpa"))
    loop.faults[loop.signal("", "level_m")] = lost
    loop.until(in_state("shed"), 900)
    assert "level" in loop.report.reason


def test_a_bed_is_shown_by_its_friction():
    loop = settled(sump(300), 300)
    assert not alarmed("bed_forming", "P1")(loop)
    loop.disturb(friction_multiplier=1.5, over_s=60)
    loop.until(alarmed("bed_forming", "P1"), 120)


@pytest.fixture
def tailings():
    return settled(site("tailings", cycle_s=2), 160)


def pressures(loop, name):
    return [loop.true(line, name) for line in loop.lines]


def test_pumps_in_series_change_their_flow_slowly_and_keep_their_suctions(tailings):
    loop = tailings
    assert truth(loop).flow_m3h == approx(750, rel=0.01)
    loop.disturb(demand_flow_m3h=820)
    flows, suctions = zip(
        *loop.run(120, lambda x: (truth(x).flow_m3h, min(pressures(x, "suction_kpa")[1:]))),
        strict=True,
    )
    assert flows[-1] == approx(820, rel=0.01) and min(suctions) > 50
    assert max(b - a for a, b in pairwise(flows)) < 3 * 2


def test_when_a_pump_in_series_trips_the_others_protect_the_line(tailings):
    loop = tailings
    loop.disturb("km2", tripped=True)
    loop.run(120)
    assert alarmed("pump_tripped", "km2")(loop) and alarmed("demand_not_met")(loop)
    assert loop.true("km3", "suction_kpa") > 45
    assert max(pressures(loop, "discharge_kpa")) == approx(1200, rel=0.005)
    loop.run(100)
    loop.disturb("km2", tripped=False, running=True)
    loop.until(lambda x: truth(x).flow_m3h > 735, 600)


def test_a_suction_gauge_that_fails_low_does_not_slow_the_line(tailings):
    loop = tailings
    loop.faults[loop.signal("km2", "suction_kpa")] = reads(0)
    assert min(loop.run(150, lambda x: truth(x).flow_m3h)) > 720
    assert doubted(loop) == {("km2", "suction_kpa")}


def test_a_pump_in_series_that_is_starved_is_slowed(tailings):
    loop, before = tailings, tailings.report.lines["km2"].speed_ref_rpm
    loop.disturb("plant", drive_stuck=True, friction_multiplier=1.25)
    loop.until(alarmed("low_suction", "km2"), 30)
    loop.run(120)
    assert loop.true("km2", "suction_kpa") > 45
    assert loop.report.lines["km2"].speed_ref_rpm < before


def test_the_demands_own_limits_hold():
    loop = ClosedLoop(thickeners(OPERATOR | {"demand": {"max_flow_m3h": 1500}}))
    order(loop, demand_flow_m3h=1700)
    loop.run(50)
    assert loop.flow == approx(1500, rel=0.01) and "limit" in loop.report.demand_source
