import itertools
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from slurryd.daemon.settings.load import load_settings
from slurryd.models.optimiser.parallel import solve
from slurryd.models.optimiser.series import SeriesProblem, solve_series
from slurryd.models.schedule.forecast import DailyForecast
from slurryd.models.schedule.options import Option, Tank, series_options, station_options
from slurryd.models.schedule.programme import ScheduleProblem, solve_schedule, time_steps
from tests.models.optimiser.plants import CONFIG, changed, example

STORAGE, TANK = example("sites/storage"), Tank("discharge", 700, 2, 10)
BARE = STORAGE.problem(
    [replace(STORAGE.candidate(name), line=line.nominal) for name, line in STORAGE.lines.items()]
)
OPTIONS = station_options(BARE, TANK, 300, 1500)
ENERGY = load_settings(CONFIG / "sites/storage.yaml").energy


def storage(draws, **changes):
    prices = ENERGY.mean_prices(0, 900, len(draws))
    problem = ScheduleProblem(
        TANK, OPTIONS, 6, [900] * len(draws), prices, draws, 2, 0.05, 3600, 1800
    )
    return replace(problem, **changes)


def small_case(seed):
    """Every move is a whole number of the programme's levels, so its answer should be exact."""
    chance = np.random.default_rng(seed)
    tank = Tank(("discharge", "suction")[seed % 2], 100, 0, 8)
    options = [Option((), np.zeros(1), np.zeros(1), np.zeros((1, 1)))]
    for pumps, flows in ((("A",), [100.0, 160.0]), (("A", "B"), [220.0, 300.0])):
        low = np.array(flows) * chance.uniform(0.3, 0.5, 2)
        power = np.array([low, low * (1 + 0.3 * tank.sign)])
        options.append(Option(pumps, np.array(flows), np.array([0.0, 8.0]), power))
    return ScheduleProblem(
        tank,
        tuple(options),
        level_m=float(chance.integers(2, 7)),
        steps_s=[3600.0] * 5,
        prices=chance.uniform(-0.05, 0.5, 5).tolist(),
        forecast_m3h=(10.0 * chance.integers(8, 24, 5)).tolist(),
        running=int(chance.integers(3)),
        min_run_s=3600.0 * chance.integers(4),
        min_rest_s=3600.0 * chance.integers(3),
        no_stop_for_s=3600.0 * chance.integers(2),
        start_charge=chance.uniform(0, 8),
    )


def walk(problem, choices):
    """The cost of a sequence of (option, index of flow), and its last level; None if barred."""
    level, count, cost, started, stopped = problem.level_m, problem.running, 0.0, -99, -99
    for hour, (option, i) in enumerate(choices):
        more, count = len(option.pumps) - count, len(option.pumps)
        if more < 0:
            if 3600 * (hour - started) < problem.min_run_s or 3600 * hour < problem.no_stop_for_s:
                return None
            stopped = hour
        if more > 0:
            if 3600 * (hour - stopped) < problem.min_rest_s:
                return None
            started, cost = hour, cost + more * problem.start_charge
        low, high = option.electrical_kw[0, i], option.electrical_kw[-1, i]
        cost += problem.prices[hour] * (low + (high - low) * level / 8)
        level += problem.tank.sign * (option.flows_m3h[i] - problem.forecast_m3h[hour]) / 100
        if not -1e-9 <= level <= 8 + 1e-9:
            return None
    return cost, level


@pytest.mark.parametrize("seed", range(20))
def test_no_sequence_is_cheaper(seed):
    """With a later price of next to nothing, the tank's content has no value to argue about."""
    problem = replace(small_case(seed), later_price=1e-12)
    moves = [(option, i) for option in problem.options for i in range(len(option.flows_m3h))]
    walks = filter(None, (walk(problem, each) for each in itertools.product(moves, repeat=5)))
    schedule, by_flow = solve_schedule(problem), {o.flows_m3h[i]: (o, i) for o, i in moves}
    cost, level = walk(problem, [by_flow[step.flow_m3h] for step in schedule.steps])
    assert cost == approx(min(walks)[0]) and level == approx(schedule.steps[-1].level_m)
    assert cost == approx(schedule.energy_cost + schedule.starts * problem.start_charge)


def test_the_options_power_is_within_a_per_cent_of_the_optimisers():
    assert [len(option.pumps) for option in OPTIONS] == [1, 2, 3, 4]
    for option in OPTIONS:
        flow, kw = option.flows_m3h[-3], option.power_kw(np.array([6.0]))[0, -3]
        problem = replace(STORAGE.problem(flow_m3h=flow), flow_tolerance_m3h=0)
        problem = changed(problem, option.pumps, must_run=True)
        assert kw == approx(solve(problem).best.electrical_kw, rel=0.01)


def test_the_options_keep_to_the_limits_and_to_the_pumps_that_must_run():
    weak = changed(changed(BARE, pump={"motor_kw": 150}), ["D"], must_run=True)
    options = station_options(changed(weak, ["C"], available=False), TANK)
    assert [option.pumps for option in options] == [("D",), ("D", "A"), ("D", "A", "B")]
    empty, full = np.isfinite(options[0].electrical_kw[[0, -1]]).sum(axis=1)
    assert 0 < full < empty and options[0].flows_m3h.max() < 478
    assert station_options(BARE, TANK)[0].pumps == ()


def test_a_sump_and_pumps_in_series_have_options_too():
    model, sump = example("sites/sump", "cyclone_feed"), Tank("suction", 12, 1, 4)
    bare = replace(model.candidate("P1"), line=model.lines["P1"].nominal, must_run=True)
    (option,) = station_options(model.problem([bare]), sump)
    assert (
        option.flows_m3h[0] == approx(297, abs=1)
        and (np.diff(option.electrical_kw[:, 0]) < 0).all()
    )
    line = example("sites/tailings", "pipeline").problem()
    (option,) = series_options(line, Tank("suction", 500, 0, 4), 560, 2000)
    top = solve_series(SeriesProblem(line.pumps, 2000))
    assert (option.flows_m3h[-1], option.electrical_kw[0, -1]) == approx(
        (top.flow_m3h, top.electrical_kw)
    )


def test_hindsight_saves_a_fifth_against_holding_the_level():
    """Over the third day, which starts and ends at the same level."""
    held = solve(replace(STORAGE.problem(flow_m3h=900), flow_tolerance_m3h=0)).best
    steps = solve_schedule(storage([900] * 96 * 4)).steps
    assert steps[191].level_m == approx(steps[287].level_m, abs=0.3)
    day = steps[192:288]
    per_m3 = sum(s.price * s.electrical_kw for s in day) / sum(s.flow_m3h for s in day)
    assert 0.18 < 1 - per_m3 / (held.electrical_kw * ENERGY.mean_per_kwh / 900) < 0.25


def test_emptying_the_tank_is_no_saving():
    flows = np.linspace(100, 900, 33)
    option = Option(("A",), flows, np.zeros(1), (0.3 * flows + 2e-4 * flows**2)[None])
    schedule = solve_schedule(
        ScheduleProblem(TANK, (option,), 6, [3600] * 6, [0.2] * 6, [500] * 6, 1)
    )
    assert [step.flow_m3h for step in schedule.steps] == [500] * 6


def test_a_draw_past_the_pumps_or_a_level_past_its_limit_gets_the_best_effort():
    drained = solve_schedule(storage([2500] * 40))
    assert not drained.feasible and {step.flow_m3h for step in drained.steps[:8]} == {1500}
    overfull = solve_schedule(storage([900] * 40, level_m=10.5))
    assert overfull.steps[0].flow_m3h == 300 and overfull.steps[-1].level_m < 10
    with pytest.raises(ValueError, match="finite"):
        solve_schedule(storage([np.nan] * 4))


def test_planning_again_every_step_on_a_forecast_keeps_most_of_the_saving():
    times, noise = 900 * np.arange(96 * 2), np.random.default_rng(0).normal
    wander = np.convolve(noise(0, 0.015, len(times) + 11), np.ones(12), "valid")
    draws = (900 * (1 + 0.1 * np.sin(2 * np.pi * times / 86_400) + wander)).tolist()
    forecast, level, running, changed_s, up = DailyForecast(), 6.0, 2, -1e9, True
    cost = starts = 0
    for now, draw in zip(times.tolist(), draws, strict=True):
        forecast.observe(now, draw, 900)
        if now < 86_400:
            continue
        steps = time_steps(now, 86_400)
        problem = storage(forecast.predict(now, steps).tolist(), level_m=level, running=running)
        problem = replace(
            problem,
            prices=ENERGY.mean_prices(now, 900, 96),
            margin_m=0.4 + forecast.margin_m3h / 2 / 700,
            no_stop_for_s=(changed_s + 3600 - now) * up,
            no_start_for_s=(changed_s + 1800 - now) * (not up),
        )
        step = solve_schedule(problem).steps[0]
        if more := len(step.pumps) - running:
            running, changed_s, up, starts = running + more, now, more > 0, starts + max(more, 0)
        level += (step.flow_m3h - draw) / 4 / 700
        cost += step.price * step.electrical_kw / 4
        assert 2 < level < 10
    best = solve_schedule(storage(draws[96:]))
    per_m = best.stored_value / (best.steps[-1].level_m - 6)
    held = [solve(STORAGE.problem(flow_m3h=q)).best for q in draws[96::4]]
    prices = ENERGY.mean_prices(0, 3600, 24)
    held_cost = sum(price * plan.electrical_kw for price, plan in zip(prices, held, strict=True))
    kept = (held_cost - cost + per_m * (level - 6)) / (
        held_cost - best.energy_cost + best.stored_value
    )
    assert kept > 0.8 and starts <= 12
