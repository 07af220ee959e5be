from datetime import datetime

import pytest
from pydantic import ValidationError
from pytest import approx

from slurryd.daemon.settings.energy import Energy

DAY = [{"from": "07:00", "per_kwh": 0.3}, {"from": "22:30", "per_kwh": 0.1}]


def at(text):
    return datetime.fromisoformat(text + "Z").timestamp()


def test_a_price_lasts_until_the_next_and_through_midnight():
    energy = Energy.model_validate({"tariff": DAY, "tariff_per_kwh": 9})
    times = ("00:00", "06:59:59", "07:00", "22:29", "22:30")
    assert [energy.price_at(at(f"2027-01-04T{t}")) for t in times] == [0.1, 0.1, 0.3, 0.3, 0.1]
    assert energy.mean_per_kwh == approx((15.5 * 0.3 + 8.5 * 0.1) / 24)
    assert energy.mean_prices(at("2027-01-04T05:59:30"), 3660, 2) == approx([0.1 + 0.2 / 122, 0.3])
    assert Energy(tariff_per_kwh=0.2).mean_prices(0, 60, 2) == [0.2, 0.2]


def test_named_days_win():
    weekend = {"from": "07:00", "per_kwh": 0.15, "days": ["sat", "sun"]}
    energy = Energy.model_validate({"tariff": [weekend, *DAY]})
    friday_on = [energy.price_at(at(f"2027-01-0{day}T12:00")) for day in (1, 2, 3, 4)]
    assert friday_on == [0.3, 0.15, 0.15, 0.3]


def test_the_tariff_follows_daylight_saving():
    energy = Energy.model_validate({"tariff": DAY, "time_zone": "Europe/Madrid"})
    assert [energy.price_at(at(f"2027-03-{day}T05:30")) for day in (27, 28)] == [0.1, 0.3]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"time_zone": "Mars/Olympus"}, "is not a time zone"),
        ({"time_zone": "Europe"}, "is not a time zone"),
        ({"tariff": [{"from": "24:00", "per_kwh": 1}]}, "must be a time"),
        ({"tariff": DAY + DAY}, "two prices start at 07:00"),
    ],
)
def test_mistakes_are_refused(given, message):
    with pytest.raises(ValidationError, match=message):
        Energy.model_validate(given)
