import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from slurryd.models.fits.step_response import find_bumps, fit_step_response

TIMES = np.arange(600.0)
STEPS = {100: 40, 200: -80, 300: 80, 400: -80, 500: 40}


def bump_test(lag=6.0, dead=2.5, gain=0.8, steps=STEPS):
    """The exact answer of a lag with dead time."""
    speed = 900 + sum(size * (at <= TIMES) for at, size in steps.items())
    moves = (
        size * -np.expm1(-np.maximum(TIMES - at - dead, 0) / lag) for at, size in steps.items()
    )
    return speed.astype(float), 400 + gain * sum(moves)


def noise(seed, size):
    return lfilter([0.7], [1, -0.7], np.random.default_rng(seed).normal(0, size, len(TIMES)))


def fit(speed, flow, **options):
    return fit_step_response(1.0, speed, flow, find_bumps(speed[:, None]), **options)


@pytest.mark.parametrize(("lag", "dead"), [(2, 0), (6, 2.5), (3, 12), (20, 4)])
def test_a_clean_test_gives_the_true_figures(lag, dead):
    found = fit(*bump_test(lag, dead))
    assert (found.gain, found.lag_s) == approx((0.8, lag), rel=0.05)
    assert found.dead_time_s == approx(dead, abs=0.25) and len(found.bumps) == 5


def test_noise_drift_spikes_and_bad_rows_leave_it_unbiased():
    errors = []
    for seed in range(12):
        speed, flow = bump_test()
        flow += noise(seed, 4) + 0.1 * TIMES + 8 * np.sin(TIMES / 70)
        flow[[107, 215, 395]], flow[310:313] = 0, np.nan
        found = fit(speed, flow)
        errors.append([found.gain - 0.8, found.lag_s - 6, found.dead_time_s - 2.5])
    assert (abs(np.mean(errors, axis=0)) < [0.04, 0.6, 0.3]).all()
    assert (np.std(errors, axis=0) < [0.06, 1.2, 0.5]).all()


def test_a_noisy_measured_speed_that_ramps_serves_too():
    fine = np.arange(0, 600, 0.05)
    speed = 900 + sum(size * np.clip((fine - at) / 4, 0, 1) for at, size in STEPS.items())
    flow = 400 + 0.8 * lfilter([0.01], [1, -0.99], speed - 900)
    shaken = speed[::20] + np.random.default_rng(0).normal(0, 1.5, 600)
    found = fit(shaken, np.interp(TIMES - 3, fine, flow), held=False)
    assert (found.gain, found.lag_s, found.dead_time_s) == approx((0.8, 5, 3), rel=0.1)


@pytest.mark.parametrize("seed", range(10))
def test_noise_alone_is_never_taken_for_an_answer(seed):
    speed, _ = bump_test(steps={300: 40} if seed % 2 else STEPS)
    with pytest.raises(ValueError, match="lost in the noise"):
        fit(speed, 400 + noise(seed, 4))


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"gain": -0.8}, "falls when the speed rises"),
        ({"gain": 0}, "lost in the noise"),
        ({"lag": 0.1, "dead": 0}, "record more often"),
        ({"lag": 90}, "hold each bump longer"),
        ({"gain": np.nan}, "missing or bad"),
    ],
)
def test_a_test_that_cannot_settle_it_is_refused(changes, why):
    with pytest.raises(ValueError, match=why):
        fit(*bump_test(**changes))


def test_a_start_a_gap_and_a_loops_wandering_are_no_bumps():
    gapped = 900.0 + 40 * (TIMES > 300)
    gapped[300] = np.nan
    for speed in (900.0 * (TIMES > 300), gapped, 900 + 30 * np.sin(TIMES / 9), 900 + noise(0, 9)):
        assert find_bumps(speed[:, None]) == []
