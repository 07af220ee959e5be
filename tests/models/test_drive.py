import numpy as np
import pytest
from pytest import approx

from slurryd.models.centrifugal import Drive
from slurryd.models.fits.motor import fit_losses


def drive(efficiency, points=()):
    fixed, square = fit_losses(efficiency, points)
    limits = {"min_speed_rpm": 0, "max_speed_rpm": 1, "motor_kw": 200, "rating_kw": 200}
    return Drive(**limits, motor_efficiency=efficiency, fixed_loss=fixed, square_loss=square)


def test_typical_losses_are_three_per_cent_with_no_load_and_exact_at_full_load():
    assert drive(0.92).electrical_kw(np.array([0, 200.0])) == approx([6, 200 / 0.92])


@pytest.mark.parametrize(
    "points", [[(0.5, 0.9)], [(0.5, 0.925)], [(0.25, 0.87), (0.5, 0.915), (0.75, 0.922)]]
)
def test_the_curve_passes_through_the_data_sheets_points(points):
    for load, efficiency in points:
        shaft = 200 * load
        assert shaft / drive(0.92, points).electrical_kw(shaft) == approx(efficiency, abs=0.002)


@pytest.mark.parametrize("seed", range(50))
def test_whatever_the_points_power_is_never_made_and_the_inverse_holds(seed):
    draw = np.random.default_rng(seed).uniform
    full = draw(0.5, 1)
    each = drive(
        full, [(draw(0.05, 0.99), draw(0.2, min(full + 0.03, 1))) for _ in range(seed % 4)]
    )
    shaft = np.linspace(0, 200, 41)
    electrical = each.electrical_kw(shaft)
    assert (electrical >= shaft - 1e-9).all() and (np.diff(electrical) > 0).all()
    assert each.shaft_kw_from(electrical) == approx(shaft)
    assert each.shaft_kw_from(0.0) == 0
