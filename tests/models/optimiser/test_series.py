from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from slurryd.models.line import Flanges, Multipliers
from slurryd.models.optimiser.series import SeriesProblem, SeriesPump, solve_series
from tests.models.optimiser.plants import example, keys

MODEL = example("sites/tailings", "pipeline")
TAILINGS = MODEL.problem()


def with_pump(problem, i, **changes):
    pumps = list(problem.pumps)
    pumps[i] = replace(pumps[i], **changes)
    return replace(problem, pumps=tuple(pumps))


def random_line(seed):
    draw = np.random.default_rng(seed).uniform
    pumps = []
    for pump in TAILINGS.pumps:
        conditions = pump.line.slurry.conditions._replace(solids_pct=draw(30, 48))
        worn = Multipliers(draw(0.85, 1), draw(0.7, 1.1), draw(0.85, 1))
        line = MODEL.lines[pump.name].at(conditions, worn)
        drive = replace(line.pump, motor_kw=draw(230, 500), npsh_required_m=draw(2, 9))
        pumps.append(
            SeriesPump(pump.name, replace(line, pump=drive), draw(-20, 35), draw(800, 1400))
        )
    return SeriesProblem(tuple(pumps), draw(600, 900))


def least_kw_by_enumeration(problem):
    """Over a grid of the first two pumps' rises. Infinite if no point is safe."""
    rises = [*np.meshgrid(*[np.linspace(1, 1300, 260)] * 2), None]
    inlet, power, safe = 0.0, 0.0, True
    for pump, rise in zip(problem.pumps, rises, strict=True):
        own, drive = pump.line.flanges(problem.flow_m3h), pump.line.pump
        suction = inlet + own.suction_kpa
        discharge = own.discharge_kpa if rise is None else suction + rise
        duty = pump.line.duty_between(problem.flow_m3h, Flanges(suction, discharge))
        safe = safe & (suction >= pump.min_suction_kpa) & (discharge <= pump.max_discharge_kpa)
        safe &= (duty.speed_rpm >= drive.min_speed_rpm) & (duty.speed_rpm <= drive.max_speed_rpm)
        safe &= (duty.shaft_kw <= drive.motor_kw) & (duty.npsh_available_m >= drive.npsh_required_m)
        inlet, power = discharge - own.discharge_kpa, power + duty.shaft_kw
    return np.where(safe, power, np.inf).min()


@pytest.mark.parametrize("seed", range(30))
def test_it_is_as_good_as_enumeration_and_breaks_no_limit(seed):
    problem = random_line(seed)
    plan, least = solve_series(problem), least_kw_by_enumeration(problem)
    assert not [limit for limit in plan.broken if limit.line]
    if np.isfinite(least):
        assert plan.feasible and plan.shaft_kw <= 1.002 * least
    elif not plan.feasible:
        nearer = plan.flow_m3h + 0.2 * (problem.flow_m3h - plan.flow_m3h)
        assert least_kw_by_enumeration(replace(problem, flow_m3h=nearer)) == np.inf


def test_the_pressures_are_those_along_the_line():
    last = replace(TAILINGS.pumps[2].line, end_kpa=150.0)
    problem = with_pump(TAILINGS, 2, line=last)
    duties, inlet = solve_series(problem).duties, 0.0
    for pump in problem.pumps:
        duty, own = duties[pump.name], pump.line.flanges(750.0)
        assert duty.suction_kpa == approx(inlet + own.suction_kpa)
        assert pump.line.pump_head_m(750.0, duty.speed_rpm) == approx(duty.head_m)
        inlet = duty.discharge_kpa - own.discharge_kpa
    assert inlet == approx(0, abs=1e-6)


def test_like_pumps_share_equally_and_a_small_change_moves_them_little():
    free = SeriesProblem(tuple(SeriesPump(p.name, p.line) for p in TAILINGS.pumps), 750.0)
    speeds = [duty.speed_rpm for duty in solve_series(free).duties.values()]
    assert speeds == approx([speeds[0]] * 3)
    lines = [replace(free.pumps[1].line, multipliers=Multipliers(efficiency=e))
             for e in np.linspace(1, 0.95, 51)]  # fmt: skip
    worn = [solve_series(with_pump(free, 1, line=x)).duties["km2"].speed_rpm for x in lines]
    assert np.diff(worn).max() < 0 and np.diff(worn).min() > -10


def test_too_high_a_demand_gives_the_nearest_safe_flow_and_its_limits():
    plan = solve_series(replace(TAILINGS, flow_m3h=1500.0))
    assert not plan.feasible and ("plant", "max_speed_rpm") in keys(plan.binding)
    assert solve_series(replace(TAILINGS, flow_m3h=plan.flow_m3h)).feasible
    assert not solve_series(replace(TAILINGS, flow_m3h=plan.flow_m3h + 1)).feasible


def test_after_a_trip_the_others_keep_within_their_pressures():
    plan = solve_series(with_pump(TAILINGS, 1, running=False))
    assert list(plan.duties) == ["plant", "km3"] and not plan.feasible
    assert plan.duties["plant"].discharge_kpa <= 1200.01 and plan.duties["km3"].suction_kpa > 49.99


def test_the_others_work_around_a_fixed_speed():
    plan = solve_series(with_pump(TAILINGS, 2, fixed_speed_rpm=550.0))
    assert plan.feasible and plan.duties["km3"].speed_rpm == 550
    assert plan.duties["km3"].head_m == approx(TAILINGS.pumps[2].line.pump_head_m(750.0, 550.0))
    own = solve_series(TAILINGS).duties
    fixed = tuple(replace(p, fixed_speed_rpm=own[p.name].speed_rpm) for p in TAILINGS.pumps)
    assert solve_series(SeriesProblem(fixed, 900.0)).flow_m3h == approx(750, abs=1)


def test_no_demand_and_no_pump():
    assert solve_series(replace(TAILINGS, flow_m3h=0.0)).feasible
    stopped = tuple(replace(pump, running=False) for pump in TAILINGS.pumps)
    plan = solve_series(replace(TAILINGS, pumps=stopped))
    assert not plan.feasible and plan.flow_m3h == 0 and not plan.duties
