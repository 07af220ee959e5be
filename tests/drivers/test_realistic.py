"""The realistic plant against hand calculations and published equations."""

import math

import numpy as np
import pytest
from fluids.friction import Colebrook
from pytest import approx

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import example
from slurryd.daemon.settings.simulation import BlemishSizes
from slurryd.daemon.settings.virtual import build_virtual_plc
from slurryd.daemon.settings.wiring import wiring
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS
from slurryd.drivers.simulator.plc import Disturbance
from slurryd.drivers.simulator.realistic.blemishes import RANGES, Blemishes
from slurryd.drivers.simulator.realistic.pipes import Particles, Pipe
from slurryd.drivers.simulator.realistic.slurry import Parcel, laminar_stress_pa
from tests.loop import merged, rig, settings_of, silence_logs, thickeners, trains

WATER = Parcel(998.2, 0, 0, 1.002e-3, 1, 20)
FLOW = Signal("loop", "B1", "flow_m3h")


def plant(data, **simulation):
    """Any blemish, even of no size, brings in the plant's own physics."""
    silence_logs()
    data = merged(data, {"simulation": {"head_loss_pct": 0, "noise_pct": 0, **simulation}})
    plc = build_virtual_plc(settings_of(data))
    return plc, next(iter(plc.stations.values()))


def site(name):
    return example(f"sites/{name}.yaml")


def run(plc, seconds, watch=lambda: 0, dt=1.0):
    seen = []
    for _ in range(round(seconds / dt)):
        plc.advance(dt)
        seen.append(watch())
    return np.array(seen, dtype=float)


def disturb(plc, line=None, **values):
    plc.disturb(Disturbance(0, None, line, 0, values))


def test_a_plug_arrives_after_volume_over_flow():
    plc, station = plant(site("tailings"), density_distance_m=100)
    disturb(plc, solids_pct=43)
    later = [station.lines[name] for name in ("km2", "km3")]

    def watch():
        gauge = plc.true_values("pipeline", "")["solids_pct"]
        return station.flow_m3h, gauge, *(line.in_pump.solids_pct for line in later)

    flow, *solids = run(plc, 1500, watch).T
    for metres, seen in zip((100, 1900, 3400), solids, strict=True):
        passed_m3 = flow[: np.argmax(seen > 41.5)].sum() / 3600
        assert passed_m3 == approx(metres * math.pi * 0.3**2 / 4, abs=0.4)
        assert ((seen > 40.01) & (seen < 42.99)).sum() <= 3


def test_head_follows_the_pump_at_once_and_friction_follows_the_pipe():
    plc, station = plant(thickeners())
    line = station.lines["E"]

    def watch():
        return line.pump.rise_kpa(300, 1100), line.discharge.friction_kpa(300), line.flow_m3h

    head, friction, _ = watch()
    disturb(plc, "E", solids_pct=45)
    heads, frictions, flows = run(plc, 1200, watch).T
    assert heads[0] == heads[-1] > 1.005 * head
    filled = np.minimum(np.cumsum(flows) / 3600 / (490 * math.pi * 0.4064**2 / 4), 1)
    assert (frictions - friction) / (frictions[-1] - friction) == approx(filled, abs=0.02)


@pytest.mark.parametrize("dt", [0.1, 1, 30, 600])
def test_solids_are_conserved_through_the_branches_and_the_header(dt):
    plc, station = plant(thickeners(), realistic=True)
    pipes = station.header.pipes + [p for x in station.lines.values() for p in x.discharge.pipes]

    def held_kg():
        return sum(v * parcel.solids_kg_m3 for pipe in pipes for v, parcel in pipe.plug.parcels)

    before, gained, each = held_kg(), 0.0, max(dt, 1)
    for _ in range(round((300 if dt < 1 else 1800) / each)):
        flows = run(plc, each, lambda: [x.flow_m3h for x in station.lines.values()], dt)
        volumes = flows.sum(axis=0) * dt / 3600
        gained += volumes @ [line.entering.solids_kg_m3 for line in station.lines.values()]
        gained -= volumes.sum() * station.header.pipes[-1].plug.leaving.solids_kg_m3
    assert abs(gained) > 10
    assert held_kg() - before == approx(gained, abs=1e-3)
    assert sum(p.mean.solids_kg_m3 * p.plug.volume_m3 for p in pipes) == approx(held_kg())


@pytest.mark.parametrize(("name", "sign", "area"), [("sump", 1, 12), ("storage", -1, 700)])
def test_a_tank_keeps_what_comes_in_less_what_goes_out(name, sign, area):
    plc, station = plant(site(name), realistic=True)
    before = station.tank.level_m
    gained = run(plc, 600, lambda: station.tank.flow_m3h - station.flow_m3h).sum() / 3600
    assert abs(gained) > 1
    assert area * (station.tank.level_m - before) == approx(sign * gained)


def test_an_empty_sump_gives_no_more_than_comes_in():
    plc, station = plant(site("sump"))
    disturb(plc, tank_flow_m3h=100)
    assert run(plc, 1500, lambda: station.flow_m3h)[-600:].mean() == approx(100, rel=0.03)


@pytest.mark.parametrize("share", [0.01, 0.2, 0.5, 0.8, 0.95, 0.999])
def test_the_bingham_stress_against_buckingham(share):
    wall = 30 / share
    rate = wall / 0.2 * (1 - 4 * share / 3 + share**4 / 3)
    assert laminar_stress_pa(30, 0.2, 1, rate) == approx(wall, rel=0.015)


def test_water_against_colebrook():
    pipe, velocity = Pipe(0.2, 100, 3, 0, 6e-5, 1, WATER), 2.0
    factor = Colebrook(998.2 * velocity * 0.2 / 1.002e-3, 6e-5 / 0.2)
    expected = (factor * 100 / 0.2 + 3) * 998.2 * velocity**2 / 2000
    assert pipe.friction_kpa(3600 * velocity * pipe.area_m2) == approx(expected, rel=0.015)


def test_the_two_laws_meet_at_the_duty_and_differ_in_slope():
    runs = [plant(thickeners(), bingham_pct=b)[1].lines["A"].discharge for b in (0, 100)]
    thinning, bingham = ([pipe.friction_kpa(q) for q in (420, 440)] for pipe in runs)
    assert sum(bingham) == approx(sum(thinning), rel=0.005)
    assert np.diff(thinning) > 2 * np.diff(bingham)


def test_gravel_against_durand_by_hand():
    # 2 mm quartz at 10 % by volume falls at 0.2 m/s or so, for a drag coefficient near 1.1.
    slurry = WATER._replace(density_kg_m3=998.2 * 0.9 + 265, solids_kg_m3=265)
    sand = Pipe(0.2, 100, 0, 0, 6e-5, 1, slurry, particles=Particles(2e-3, 2650))
    flow = 3600 * 4 * sand.area_m2
    psi = 4**2 * 1.1**0.5 / (9.81 * 0.2 * 1.65)
    ratio = sand.friction_kpa(flow) / Pipe(0.2, 100, 0, 0, 6e-5, 1, WATER).friction_kpa(flow)
    assert ratio == approx(1 + 81 * 0.1 * psi**-1.5, rel=0.05)


def test_below_the_deposit_velocity_the_gradient_rises_and_a_bed_forms():
    pipe = plant(site("tailings"))[1].first.discharge.pipes[0]
    deposit = 3600 * pipe.deposit_m_s * pipe.area_m2
    assert pipe.deposit_m_s == approx(2.0, rel=0.12)  # by Wilson's nomograph
    slow, least, fast = (pipe.friction_kpa(share * deposit) for share in (0.65, 0.9, 1.4))
    assert slow > least < fast
    pipe.deposit(0.8 * deposit, 3600)
    assert pipe.friction_kpa(0.9 * deposit) > 1.15 * least
    pipe.deposit(1.2 * deposit, 3600)
    assert pipe.friction_kpa(0.9 * deposit) == approx(least)


def test_a_long_column_gathers_speed_by_newtons_law():
    plc, station = plant(site("tailings"))
    line, flow = station.first, station.flow_m3h
    before = line.pump.rise_kpa(flow, line.motor.speed_rpm)
    line.motor.stuck, line.motor.speed_rpm = True, line.motor.speed_rpm + 50
    push_pa = 1000 * (line.pump.rise_kpa(flow, line.motor.speed_rpm) - before)
    plc.advance(0.01)
    gained_m_s = (station.flow_m3h - flow) / 3600 / (math.pi * 0.3**2 / 4)
    assert gained_m_s == approx(0.01 * push_pa / (line.in_pump.density_kg_m3 * 4500), rel=0.01)


def test_flow_passes_through_a_tripped_pump_at_a_loss():
    plc, station = plant(site("tailings"), solids_pct=5)
    before = station.flow_m3h
    disturb(plc, "km2", tripped=1)
    run(plc, 120)
    seen = plc.true_values("pipeline", "km2")
    assert 0.3 * before < station.flow_m3h < 0.95 * before
    assert (seen["speed_rpm"], seen["power_kw"]) == (approx(0, abs=0.01), 0)
    assert seen["discharge_kpa"] < seen["suction_kpa"] - 10


@pytest.mark.parametrize("data", [thickeners, rig, trains])
def test_without_blemishes_it_agrees_with_the_ideal_plant(data):
    ideal, (own, station) = build_virtual_plc(settings_of(data())), plant(data())
    name = next(iter(own.stations))
    for line in (line for line, item in station.lines.items() if item.running):
        for key in ("flow_m3h", "speed_rpm", "discharge_kpa", "density_kg_m3"):
            expected = ideal.true_values(name, line)[key]
            assert own.true_values(name, line)[key] == approx(expected, rel=0.03), (line, key)


def test_power_follows_the_affinity_laws_and_the_motor_has_fixed_losses():
    pump = plant(thickeners(), motor_fixed_loss_pct=3)[1].lines["A"].pump
    assert pump.shaft_kw(600, 1600) == approx(8 * pump.shaft_kw(300, 800))
    assert pump.supply.electrical_kw(0) == approx(0.03 * 250)
    assert pump.supply.electrical_kw(250) == approx(250 / 0.91)


def test_a_drive_waits_for_its_dead_time_and_takes_whole_rpm():
    plc, station = plant(rig(), drive_dead_time_s=2, drive_step_rpm=1)
    motor = station.lines["B1"].motor
    before = run(plc, 1, lambda: motor.speed_rpm)[0]
    motor.local_rpm = before + 5.3
    speeds = run(plc, 30, lambda: motor.speed_rpm - before, dt=0.1)
    assert np.argmax(speeds > 1e-6) == 20
    assert speeds[-1] == approx(5)


def test_a_meter_has_the_noise_the_gain_and_the_damping_asked_for():
    plc, station = plant(rig(), flow_noise_pct=1.5, flow_gain_error_pct=4)
    seen = run(plc, 4000, lambda: plc.read(FLOW) / station.flow_m3h - 1)
    assert (abs(seen.mean()), seen.std()) == approx((0.04, 0.015), rel=0.1)
    assert 0.55 < np.corrcoef(seen[1:], seen[:-1])[0, 1] < 0.85
    plc, station = plant(rig(), flow_damping_s=6)
    before = plc.read(FLOW)
    station.lines["B1"].tripped, station.lines["B1"].motor.speed_rpm = True, 0
    assert run(plc, 6, lambda: plc.read(FLOW))[-1] == approx(before / math.e)


def test_each_blemish_is_drawn_from_its_range_by_seed():
    assert RANGES.keys() == BlemishSizes.model_fields.keys()
    sizes = [Blemishes(seed, True).size("head_loss_pct", "A") for seed in (*range(200), 0)]
    assert (min(sizes), max(sizes)) == approx((2, 15), abs=0.3)
    assert sizes[0] == sizes[-1] != Blemishes(0, True).size("head_loss_pct", "B")


@pytest.mark.parametrize(
    ("failure", "shares"),
    [
        ({"fault": "drift", "by": 0.75, "over_s": 10}, [0.875, 0.75]),
        ({"fault": "scale", "by": 0.5}, [0.5, 0.5]),
        ({"fault": "offset", "by": 5.76}, [1.1, 1.1]),
        ({"fault": "zero"}, [0, 0]),
        ({"fault": "lost"}, [math.nan, math.nan]),
    ],
)
@pytest.mark.parametrize("blemish", [0, None], ids=["own physics", "ideal"])
def test_a_meter_fails_and_is_mended(failure, shares, blemish):
    meter = {"line": "B1", "signal": "flow_m3h"}
    events = [{"at_s": 0, **meter, **failure}, {"at_s": 25, **meter, "fault": "none"}]
    plc, station = plant(rig(), events=events, head_loss_pct=blemish)
    seen = run(plc, 30, lambda: plc.read(FLOW)) / station.flow_m3h
    assert seen[[4, 19, 29]] == approx([*shares, 1], abs=0.002, nan_ok=True)


def test_a_stations_instruments_freeze_and_read_the_flush_water():
    events = [
        {"at_s": 5, "signal": "flow_m3h", "fault": "freeze"},
        {"at_s": 5, "signal": "density_kg_m3", "fault": "flush"},
    ]
    plc, station = plant(site("one-meter"), realistic=True, events=events)
    signals = [Signal("thickeners", "", event["signal"]) for event in events]
    flow, density = run(plc, 300, lambda: [plc.read(signal) for signal in signals]).T
    assert (len(set(flow[:4])), len(set(flow[4:]))) == (4, 1)
    assert density[-1] == approx(998, abs=25)
    assert station.solids_t_h > 500


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"signal": "flow_m3h"}, "needs signal and fault"),
        ({"signal": "speed_rpm", "fault": "zero"}, "give line"),
        ({"signal": "flow_m3h", "fault": "scale"}, "by: is missing"),
        ({"signal": "flow_m3h", "fault": "zero", "by": 2}, "is only for"),
        ({"signal": "flow_m3h", "fault": "drift", "by": 2}, "over_s: is missing"),
        ({"signal": "flow_m3h", "fault": "flush"}, "flush is for"),
    ],
)
def test_half_a_failure_is_refused(event, message):
    with pytest.raises(InputError, match=message):
        plant(rig(), events=[{"at_s": 1, **event}])


@pytest.mark.parametrize("name", ["one-meter", "sump", "tailings", "storage"])
def test_long_steps_end_where_short_ones_do(name):
    flows = []
    for dt in (0.5, 30):
        plc, station = plant(site(name), bingham_pct=100)
        for line in station.lines.values():
            line.motor.local_rpm *= 1.04
        before = station.flow_m3h
        flows.append(run(plc, 150, lambda station=station: station.flow_m3h, dt)[-1] - before)
    assert flows[0] > 10
    assert flows[1] == approx(flows[0], rel=0.05)


@pytest.mark.parametrize("name", ["one-meter", "sump", "tailings", "storage"])
def test_each_site_gives_all_its_signals_with_its_demo_simulation(name):
    settings = settings_of(site(name) | example(f"simulations/{name}.yaml"))
    plc, signals = build_virtual_plc(settings), list(wiring(settings))
    seen = run(plc, 300, lambda: [plc.read(signal) for signal in signals], dt=5)
    for signal, values in zip(signals, seen.T, strict=True):
        assert SIGNALS[signal.name].low <= values.min() <= values.max() <= SIGNALS[signal.name].high
    assert next(iter(plc.stations.values())).flow_m3h > 250
