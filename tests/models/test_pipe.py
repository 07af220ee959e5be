import math
import random

import numpy as np
import pytest
from fluids.friction import Colebrook
from pytest import approx
from scipy.integrate import quad

from slurryd.models import pipe
from slurryd.models.rheology import HerschelBulkley

RIG = HerschelBulkley(9.96, 3.7, 0.68)
RIG_FLOWS_M3H = 3600 * np.array([0.0028, 0.0055, 0.0075, 0.0142, 0.0201, 0.0207])
RIG_MEASURED_PA_M = np.array([665.7, 895.4, 1036.7, 1422.2, 1767, 1783.4])


def darcy(velocity, diameter, density, rheology, roughness=0.0):
    return (
        8
        * pipe.wall_stress(velocity, diameter, density, rheology, roughness)
        / (density * velocity**2)
    )


def test_the_rigs_gradients():
    gradients = 1000 * pipe.friction_kpa([pipe.Segment(0.154, 1)], RIG_FLOWS_M3H, 1426, RIG)
    assert gradients == approx([745.9, 992.8, 1149.4, 1596.1, 1933.6, 1966.0], abs=0.05)
    assert set(np.round(100 * (gradients / RIG_MEASURED_PA_M - 1))) <= {9, 10, 11, 12}
    assert 0.9 * gradients == approx(RIG_MEASURED_PA_M, rel=0.016)


def test_laminar_flow_against_the_integral_of_the_shear_rate():
    tau0, k, n = RIG
    for wall in (10.0, 12.0, 80.0):
        integral = quad(lambda t: t * t * ((t - tau0) / k) ** (1 / n), tau0, wall)[0]
        velocity = 0.077 * integral / wall**3
        assert pipe.laminar_velocity(wall, 0.154, RIG) == approx(velocity)
        assert pipe.laminar_wall_stress(velocity, 0.154, RIG) == approx(wall)


def test_newtonian_flow_is_poiseuille_then_colebrook():
    water = HerschelBulkley(0, 1e-3, 1)
    assert darcy(0.005, 0.1, 1000, water) == approx(64 / 500)
    assert darcy(1.0, 0.1, 1000, water, 1.5e-4) == approx(Colebrook(1e5, 1.5e-3))


def test_wilson_thomas_meets_smooth_colebrook_in_the_newtonian_limit():
    assert darcy(1.0, 0.1, 1000, HerschelBulkley(1e-9, 1e-3, 1)) == approx(
        Colebrook(1e5, 0), rel=0.01
    )


def test_darbys_bingham_example():
    assert darcy(2.3, 0.254, 1300, HerschelBulkley(6, 0.02, 1)) == approx(0.0179, abs=5e-5)


@pytest.mark.parametrize("seed", range(30))
def test_wall_stress_is_continuous_and_rising_and_the_same_for_floats(seed):
    chance = random.Random(seed)
    tau0 = chance.choice([0, 10 ** chance.uniform(-2, 3)])
    rheology = HerschelBulkley(tau0, 10 ** chance.uniform(-4, 2), chance.uniform(0.1, 1.5))
    diameter, speeds = 10 ** chance.uniform(-1.7, 0.2), np.geomspace(1e-6, 20, 2000)
    stress = pipe.wall_stress(speeds, diameter, 1400.0, rheology)
    slopes = np.diff(np.log(stress)) / np.diff(np.log(speeds))
    assert (stress >= tau0).all() and slopes.min() > -1e-6 and slopes.max() < 4
    for i in (0, 1500, 1999):
        assert pipe.wall_stress(float(speeds[i]), diameter, 1400.0, rheology) == approx(stress[i])


def test_at_rest_the_wall_holds_the_yield_stress():
    assert pipe.wall_stress(0.0, 0.154, 1426, RIG) == approx(9.96, rel=1e-3)


def test_parallel_pipes_share_the_flow_and_fittings_cost_velocity_heads():
    twin, single = pipe.Segment(0.5, 300, 10, parallel=2), pipe.Segment(0.5, 300, 10)
    assert twin.losses_kpa(1600.0, 1490, RIG) == approx(single.losses_kpa(800.0, 1490, RIG))
    velocity = 800 / 3600 / (math.pi * 0.25**2)
    assert single.losses_kpa(800.0, 1490, RIG)[1] == approx(10 * 1490 * velocity**2 / 2000)


@pytest.mark.parametrize("seed", range(40))
def test_a_vanishing_yield_stress_changes_nothing_and_no_slurry_flows_easier_than_water(seed):
    chance = random.Random(seed)
    diameter, density = 10 ** chance.uniform(-1.5, 0), chance.uniform(1000, 1900)
    roughness, viscosity = 10 ** chance.uniform(-6, -2.8), 10 ** chance.uniform(-3, -1.3)
    speeds = np.geomspace(0.01, 8, 400)

    def stress(tau0, k=viscosity, n=1.0, density=density):
        return pipe.wall_stress(speeds, diameter, density, HerschelBulkley(tau0, k, n), roughness)

    assert stress(1e-9) == approx(stress(0), rel=1e-3)
    assert stress(0, n=1 - 1e-7) == approx(stress(0), rel=1e-3)
    water = stress(0, 1e-3, density=1000)
    for tau0 in (1e-3, 0.1, 1, 10):
        assert (stress(tau0) >= water * (1 - 1e-6)).all()
        assert (np.diff(stress(tau0, n=chance.uniform(0.4, 1))) > 0).all()


def test_the_quick_newtonian_path_is_colebrook_over_its_whole_range():
    for reynolds in (3e3, 1e4, 1e6, 1e8):
        for relative in (0, 1e-5, 1e-3, 0.05):
            found = darcy(reynolds / 1e5, 0.1, 1000, HerschelBulkley(0, 1e-3, 1), 0.1 * relative)
            assert found == approx(Colebrook(reynolds, relative), rel=1e-7)
