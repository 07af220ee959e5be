import numpy as np
import pytest
from pytest import approx

from slurryd.models.header import Header, blend
from slurryd.models.numeric import GRAVITY
from slurryd.models.pipe import Segment, deposit_flow_m3h, friction_kpa
from slurryd.models.rheology import Conditions
from slurryd.models.slurry import Material, Water, solids_pct
from tests.models.optimiser.plants import example, laterite


def sand(d50_um, volume_fraction, solids=2650):
    pct = solids_pct(998.2 + volume_fraction * (solids - 998.2), solids, 998.2)
    material = Material(solids, Water(), 998.2, d50_um, settles=True)
    return material.at(Conditions(pct, 20, 8, 0.6))


def gradient(slurry, diameter, velocity, rise=0.0):
    """In metres of water per metre."""
    pipe = Segment(diameter, 1, rise_m=rise, roughness_m=4.5e-5)
    flow = velocity * 3600 * pipe.area_m2
    loss = friction_kpa([pipe], flow, slurry.density_kg_m3, slurry.rheology, slurry.settling)
    return loss / (0.9982 * GRAVITY)


def test_wilsons_case_study():
    """Case study 6.1 of Wilson, Addie, Sellgren and Clift, Slurry Transport Using Centrifugal
    Pumps, 2nd edition, as the tests of the DHLLDV library quote it."""
    slurry = sand(700, 0.2)
    assert slurry.settling.v50_m_s == approx(3.47, rel=0.01)
    assert gradient(slurry, 0.65, 6.3) == approx(0.0612, rel=0.03)


def test_the_deposit_flow_is_that_of_the_pipe_that_needs_most():
    slurry, narrow = sand(212, 0.3246, 2800), Segment(0.1973, 10)
    assert narrow.velocity_m_s(deposit_flow_m3h([narrow], slurry)) == approx(2.45, abs=0.01)
    twin = Segment(0.1973, 10, parallel=2)
    assert deposit_flow_m3h([narrow, twin], slurry) == approx(
        2 * deposit_flow_m3h([narrow], slurry)
    )
    for other in (laterite(45), sand(212, 0), sand(212, 0.003)):
        assert deposit_flow_m3h([narrow], other) == 0


def test_the_gradient_has_its_minimum_near_the_deposit_velocity():
    slurry, speeds = sand(150, 0.2, 2700), np.linspace(1.3, 5, 300)
    assert speeds[gradient(slurry, 0.3, speeds).argmin()] == approx(2.0, abs=0.3)


@pytest.mark.parametrize("d50_um", [1, 40, 150, 700, 1e5])
@pytest.mark.parametrize("fraction", [1e-6, 0.2, 0.7])
def test_it_is_finite_and_continuous_down_to_rest_and_never_below_water(d50_um, fraction):
    slurry, speeds = sand(d50_um, fraction), np.linspace(0, 6, 3001)
    found = gradient(slurry, 0.3, speeds)
    assert found[0] == approx(0, abs=1e-9) and abs(np.diff(found)).max() < 0.01 * found.max()
    assert (found >= gradient(sand(d50_um, 0), 0.3, speeds)).all()
    assert gradient(slurry, 0.3, 3.0) == approx(found[1500])
    assert bool(slurry.warnings) == (fraction > 0.6)


def test_nothing_drags_on_the_wall_of_a_vertical_pipe():
    upright = gradient(sand(2000, 0.2), 0.3, 3.0, rise=1.0)
    assert upright == approx(gradient(sand(2000, 0), 0.3, 3.0), rel=0.01)


def test_a_header_carries_the_solids_of_its_blend():
    slurry, pipe = sand(400, 0.2), (Segment(0.3, 100),)
    own = friction_kpa(pipe, 800.0, slurry.density_kg_m3, slurry.rheology, slurry.settling)
    mix = blend([slurry, slurry], [300.0, 500.0])
    assert Header(pipe).pressure_kpa(mix) == approx(own)
    assert mix._replace(flow_m3h=1.0).settling == mix.settling and len(mix) == 4
    thinned = blend([slurry, sand(400, 0)], [400.0, 400.0]).settling
    assert thinned == approx((slurry.settling.coarse_kg_m3 / 2, slurry.settling.v50_m_s))


def test_the_flow_at_a_speed_is_the_crossing_above_the_bed():
    line = example("sites/tailings", "pipeline").lines["plant"].nominal
    assert line.flow_at(line.duty(650.0).speed_rpm) == approx(650)
