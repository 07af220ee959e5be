import doctest

import pytest
from scipy import constants as si

from slurryd.drivers.signals import SIGNALS
from slurryd.models import units
from slurryd.models.units import find_unit, unit_names


@pytest.mark.parametrize(
    ("name", "text", "value", "own"),
    [
        ("flow_m3h", "M3/HR", 5, 5),
        ("flow_m3h", "m^3 per hour", 5, 5),
        ("flow_m3h", "L/s", 10, 36),
        ("flow_m3h", "GPM", 1, 60 * si.gallon_US),
        ("flow_m3h", "IGPM", 1, 60 * si.gallon_imp),
        ("discharge_kpa", "psig", 1, si.psi / 1e3),
        ("discharge_kpa", "bar(g)", 2.5, 250),
        ("discharge_kpa", "MPa", 0.3, 300),
        ("stress_pa", "mpa", 1200, 1.2),
        ("stress_pa", "dyne/cm²", 1, si.dyn * 1e4),
        ("stress_pa", "lbf/100 ft²", 1, si.lbf / (100 * si.foot**2)),
        ("density_kg_m3", "S.G.", 1.44, 1440),
        ("density_kg_m3", "lb/ft3", 1, si.pound / si.foot**3),
        ("temperature_c", "degF", 212, 100),
        ("temperature_c", "ºC", 20, 20),
        ("temperature_c", "K", si.zero_Celsius, 0),
        ("power_kw", "BHP", 1, si.hp / 1e3),
        ("power_kw", "MW", 1.2, 1200),
        ("level_m", "ft", 10, 10 * si.foot),
        ("demand_solids_t_h", "stph", 1, si.short_ton / 1e3),
        ("tariff_per_kwh", "EUR/MWh", 85, 0.085),
        ("tariff_per_kwh", "$/kWh", 0.1, 0.1),
        ("tariff_per_kwh", "US$ per MWh", 85, 0.085),
        ("tariff_per_kwh", "¢/kWh", 12, 0.12),
        ("speed_ref_rpm", "Hz", 50, 1450),
        ("speed_rpm", "%", 50, 870),
    ],
)
def test_units_agree_with_scipy_and_convert_back(name, text, value, own):
    unit = find_unit(name, text, rpm_per_hz=29, max_speed_rpm=1740)
    assert unit.to_own(value) == pytest.approx(own, abs=1e-12)
    assert unit.from_own(own) == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("speed_rpm", "Hz", "needs rpm_per_hz"),
        ("speed_rpm", "%", "needs max_speed_rpm"),
        ("running", "rpm", "has no unit"),
        ("discharge_kpa", "bar(a)", "use kPa, Pa, MPa"),
        ("discharge_kpa", "mpa", "not a unit"),
        ("stress_pa", "MPa", "not a unit"),
        ("power_kw", "mW", "not a unit"),
        ("level_m", "%", "not a unit"),
    ],
)
def test_a_unit_that_cannot_be_converted_says_why(name, text, cause):
    with pytest.raises(ValueError, match=cause):
        find_unit(name, text)


def test_every_listed_unit_is_found_and_the_first_changes_nothing():
    for name in SIGNALS:
        found = [find_unit(name, t, rpm_per_hz=29, max_speed_rpm=1740) for t in unit_names(name)]
        assert len(set(found)) == len(found)
        assert found[:1] in ([], [(1, 0)])


def test_the_examples():
    assert doctest.testmod(units).failed == 0
