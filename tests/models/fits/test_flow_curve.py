import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

from slurryd.models.fits import flow_curve as fc
from slurryd.models.rheology import HerschelBulkley
from tests.daemon.tools.workbench.kit import measured_curve

RATES = np.geomspace(1, 1000, 15)


def noisy(rng, truth, spread):
    return HerschelBulkley(*truth).stress_pa(RATES) * (1 + spread * rng.standard_normal(len(RATES)))


@pytest.mark.parametrize(
    ("sample", "printed"),
    [("MC1-37-28", (5.0812, 1.7018, 0.7456)), ("MC4-43-28", (14.895, 5.2709, 0.6023))],
)
def test_hernandez_ramirez_worked_fits(sample, printed):
    curve = measured_curve(sample)
    published, ours = fc.fit_published(*curve), fc.fit_model("herschel_bulkley", *curve)
    assert published.rheology == pytest.approx(printed, rel=1e-4)
    assert round(100 * published.rms_error) in (6, 7)
    assert round(100 * ours.rms_error) == 2
    assert ours.rheology.yield_stress_pa == 0
    assert not ours.determines_yield_stress


def test_never_worse_than_a_multi_start_scipy_fit():
    rng = np.random.default_rng(1)
    for _ in range(12):
        stresses = noisy(
            rng, (rng.uniform(0, 50), 10 ** rng.uniform(-2, 1), rng.uniform(0.4, 1.4)), 0.04
        )

        def errors(p, stresses=stresses):
            return (p[0] + p[1] * RATES ** p[2]) / stresses - 1

        starts = rng.uniform([0, 0.01, 0.2], [20, 5, 1.3], (4, 3))
        best = min(
            least_squares(errors, x, bounds=([0, 0, 0.01], [1e4, 1e4, 3])).cost for x in starts
        )
        ours = errors(fc.fit_model("herschel_bulkley", RATES, stresses).rheology)
        assert ours @ ours / 2 <= best * (1 + 1e-9)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        ("newton", (0, 0.3, 1)),
        ("bingham", (9, 0.3, 1)),
        ("power_law", (0, 2, 0.6)),
        ("herschel_bulkley", (9, 2, 0.6)),
    ],
)
def test_the_model_that_made_the_data_ranks_first(model, truth):
    rng = np.random.default_rng(2)
    exact = fc.rank_models(RATES, noisy(rng, truth, 0))[0]
    assert (exact.model, exact.rheology) == (model, pytest.approx(truth, rel=1e-5))
    assert (
        sum(fc.rank_models(RATES, noisy(rng, truth, 0.02))[0].model == model for _ in range(20))
        >= 13
    )


def test_the_intervals_agree_with_scipys_covariance():
    stresses = noisy(np.random.default_rng(3), (9, 2, 0.6), 0.02)
    found, covariance = curve_fit(
        lambda x, a, k, n: a + k * x**n, RATES, stresses, (9, 2, 0.6), stresses
    )
    half = 2.1788 * np.sqrt(np.diag(covariance))  # Student's t at 12 degrees of freedom
    intervals = fc.fit_model("herschel_bulkley", RATES, stresses).intervals
    for name, i in (("yield_stress_pa", 0), ("flow_index", 2)):
        assert intervals[name] == pytest.approx((found[i] - half[i], found[i] + half[i]), rel=1e-4)


def test_the_intervals_hold_the_truth_95_times_in_100():
    rng, truth = np.random.default_rng(4), (9, 2, 0.6)
    fits = [fc.fit_model("herschel_bulkley", RATES, noisy(rng, truth, 0.02)) for _ in range(200)]
    for name, value in zip(HerschelBulkley._fields, truth, strict=True):
        assert (
            180 <= sum(f.intervals[name][0] <= value <= f.intervals[name][1] for f in fits) <= 198
        )


def test_replicates_give_the_repeatability_and_enter_the_published_method_as_their_mean():
    rates, stresses = measured_curve("MC1-37-28")
    twice = np.tile(rates, 2), np.concatenate([stresses * 0.99, stresses * 1.01])
    assert fc.repeatability(*twice) == pytest.approx(0.01 * 2**0.5)
    assert fc.repeatability(rates, stresses) is None
    assert fc.fit_published(*twice).rheology == pytest.approx(
        fc.fit_published(rates, stresses).rheology
    )


@pytest.mark.parametrize(
    ("rates", "stresses", "cause"),
    [
        ([1, 1, 2], [1, 2, 3], "three shear rates"),
        ([1, 2, 3], [3, 2, 1], "does not rise"),
        ([1, 2, 3], [2, 2, 2], "does not rise"),
        ([0, 2, 3], [1, 2, 3], "above zero"),
        ([1, 2, 30], [5, 4, 30], "published method fails"),
    ],
)
def test_curves_that_cannot_be_fitted(rates, stresses, cause):
    with pytest.raises(ValueError, match=cause):
        fc.fit_published(np.array(rates, float), np.array(stresses, float))
