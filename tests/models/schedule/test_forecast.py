import json
import math
from dataclasses import asdict

import numpy as np
import pytest
from pytest import approx

from slurryd.models.schedule.forecast import DailyForecast

START_S = 20_000 * 86_400


def daily(time_s):
    return 900 + 200 * np.sin(2 * np.pi * time_s / 86_400)


def fed(flow, hours, forecast=None, start_s=START_S):
    forecast = forecast or DailyForecast()
    for time_s in np.arange(start_s, start_s + 3600 * hours, 120).tolist():
        forecast.observe(time_s, float(flow(time_s)), 120)
    return forecast


def test_from_the_first_minutes_it_expects_what_it_has_seen():
    assert not DailyForecast().ready
    for hours in (0.1, 1):
        forecast = fed(lambda _: 800, hours)
        assert forecast.ready and forecast.margin_m3h > 100
        assert forecast.predict(START_S + 3600 * hours, [3600] * 24) == approx([800] * 24)


def test_it_learns_the_day_through_noise():
    noise = np.random.default_rng(1).normal
    forecast = fed(lambda t: daily(t) + noise(0, 60), 72)
    assert forecast.predict(START_S + 72 * 3600, [3600] * 24) == approx(
        daily(1800 + 3600 * np.arange(24)), rel=0.04
    )


def test_a_jump_is_expected_to_last_a_while_and_then_fade():
    forecast = fed(lambda _: 1200, 1, fed(lambda _: 900, 96), START_S + 96 * 3600)
    coming = forecast.predict(START_S + 97 * 3600, [900, 20 * 3600, 900])
    assert coming[0] > 1170 and coming[2] == approx(900, abs=10)


@pytest.mark.parametrize("spread", [10, 100])
def test_the_margin_follows_the_errors_and_covers_nearly_all(spread):
    noise, forecast, covered = np.random.default_rng(2).normal, fed(daily, 48), []
    for slot in range(96, 480):
        now = START_S + 1800 * slot
        flow = daily(now + 900) + noise(0, spread)
        covered.append(abs(flow - forecast.predict(now, [1800])[0]) < forecast.margin_m3h)
        fed(lambda _, flow=flow: flow, 0.5, forecast, now)
    assert np.mean(covered) > 0.95 and forecast.margin_m3h < 5 * spread


def test_it_carries_on_from_its_stored_numbers_and_takes_no_others():
    forecast = fed(daily, 30.2)
    forecast.observe(START_S, math.nan, 1)
    stored = json.loads(json.dumps(asdict(forecast)))
    assert DailyForecast(**stored) == forecast == fed(daily, 30.2)
    for damage in ({"days": [1]}, {"error_m3h": math.inf}, {"seen_s": -1.0}):
        with pytest.raises(ValueError):
            DailyForecast(**stored | damage)
