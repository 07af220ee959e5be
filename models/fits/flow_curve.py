"""Newton, Bingham, power-law and Herschel-Bulkley fits to a flow curve, on relative error.

At a given flow index the stress is linear in τ0 and K, so those two have an exact solution.
That leaves a search along one axis, which is scanned whole: there is no starting guess, and no
local minimum to be caught in.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from slurryd.models.fits.regression import margins, rms
from slurryd.models.numeric import Array
from slurryd.models.rheology import HerschelBulkley

INDEX_RANGE = (0.01, 3.0)
VISCOMETER_RATES_1_S = np.geomspace(6.45, 231.6, 8)
"""The span over which the laterite slurries were measured."""
FREE = {
    "newton": ("consistency_pa_sn",),
    "bingham": ("yield_stress_pa", "consistency_pa_sn"),
    "power_law": ("consistency_pa_sn", "flow_index"),
    "herschel_bulkley": HerschelBulkley._fields,
}
_SCAN_POINTS = 120
# Below this relative error, the difference between two fits is rounding.
_EXACT = 1e-6


class CurveFit(NamedTuple):
    model: str
    rheology: HerschelBulkley
    rms_error: float
    """Of the relative error in stress, as a fraction."""
    aicc: float
    intervals: dict[str, tuple[float, float]]
    """At 95 %, for the free parameters."""

    @property
    def determines_yield_stress(self) -> bool:
        return self.intervals.get("yield_stress_pa", (0.0, 0.0))[0] > 0


def relative_errors(rheology: HerschelBulkley, rates: Array, stresses: Array) -> Array:
    return np.asarray(rheology.stress_pa(rates) / stresses - 1)


def check_curve(rates: Array, stresses: Array) -> None:
    """Raises ValueError if the readings are no flow curve."""
    if not (np.isfinite([rates, stresses]).all() and min(rates.min(), stresses.min()) >= 1e-12):
        raise ValueError("every shear rate and stress must be above zero")
    if len(np.unique(rates)) < 3:
        raise ValueError("a flow curve needs readings at three shear rates or more")
    if np.cov(np.log(rates), np.log(stresses))[0, 1] <= 1e-12:
        raise ValueError("the stress does not rise with the shear rate: check the columns")


def _at_index(
    rates: Array, stresses: Array, index: float, plastic: bool
) -> tuple[float, HerschelBulkley]:
    """The least sum of squares with τ0 ≥ 0 and K > 0, and its parameters."""
    constant, rising = 1 / stresses, rates**index / stresses
    tau0, k = 0.0, rising.sum() / (rising @ rising)
    if plastic:
        across = rising - constant * (constant @ rising) / (constant @ constant)
        slope = max(across.sum() / max(across @ across, 1e-300), 1e-9 * k)
        intercept = constant @ (1 - slope * rising) / (constant @ constant)
        if intercept > 1e-9 * stresses.min():
            tau0, k = intercept, slope
    residuals = tau0 * constant + k * rising - 1
    return float(residuals @ residuals), HerschelBulkley(float(tau0), float(k), float(index))


def _best_index(rates: Array, stresses: Array, plastic: bool, span: tuple[float, float]) -> float:
    def cost(index: float) -> float:
        return _at_index(rates, stresses, index, plastic)[0]

    grid = np.linspace(*span, _SCAN_POINTS)
    costs = np.array([math.inf, *map(cost, grid), math.inf])
    found = []
    for i in np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:])).tolist():
        around = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        polished = minimize_scalar(cost, bounds=around, options={"xatol": 1e-10})
        found += [float(grid[i]), float(polished.x)]
    return min(found, key=cost)


def _intervals(
    model: str, rheology: HerschelBulkley, rates: Array, stresses: Array
) -> dict[str, tuple[float, float]]:
    _, k, n = rheology
    rising = k * rates**n / stresses
    # K is taken by its logarithm, which keeps its interval above zero.
    slopes = dict(
        zip(rheology._fields, (1 / stresses, rising, rising * np.log(rates)), strict=True)
    )
    jacobian = np.column_stack([slopes[name] for name in FREE[model]])
    widths = margins(jacobian, relative_errors(rheology, rates, stresses)).tolist()
    result = {}
    for name, width in zip(FREE[model], widths, strict=True):
        value, factor = getattr(rheology, name), math.exp(width) if width < 50 else math.inf
        by_ratio = name == "consistency_pa_sn"
        result[name] = (
            (k / factor, k * factor) if by_ratio else (max(value - width, 0.0), value + width)
        )
    return result


def _aicc(error: float, readings: int, parameters: int) -> float:
    """Akaike's criterion, corrected for few readings. Lower is better."""
    penalty = 2 * parameters * (1 + (parameters + 1) / max(readings - parameters - 1, 1))
    return 2 * readings * math.log(max(error, _EXACT)) + penalty


def fit_model(
    model: str, rates: Array, stresses: Array, index_range: tuple[float, float] = INDEX_RANGE
) -> CurveFit:
    """Bounded least squares on the relative error in stress.

    >>> rates = np.array([1.0, 10, 100, 1000])
    >>> [round(x, 4) for x in fit_model("herschel_bulkley", rates, 5 + 2 * rates**0.6).rheology]
    [5.0, 2.0, 0.6]
    """
    check_curve(rates, stresses)
    plastic = "yield_stress_pa" in FREE[model]
    index = _best_index(rates, stresses, plastic, index_range) if "flow_index" in FREE[model] else 1
    rheology = _at_index(rates, stresses, index, plastic)[1]
    error = rms(relative_errors(rheology, rates, stresses))
    score = _aicc(error, len(rates), len(FREE[model]))
    return CurveFit(model, rheology, error, score, _intervals(model, rheology, rates, stresses))


def rank_models(rates: Array, stresses: Array) -> list[CurveFit]:
    """All four models, the best first."""
    return sorted((fit_model(model, rates, stresses) for model in FREE), key=lambda fit: fit.aicc)


def _means(rates: Array, stresses: Array) -> tuple[Array, Array, Array]:
    """The distinct rates in order, the mean stress at each, and each reading's own mean."""
    distinct, group = np.unique(rates, return_inverse=True)
    means = np.bincount(group, stresses) / np.bincount(group)
    return distinct, means, means[group]


def fit_published(rates: Array, stresses: Array) -> CurveFit:
    """τ0 from the line through the two lowest rates, then a line of ln(τ − τ0) on ln γ̇.

    Replicates enter as their mean. A negative intercept counts as no yield stress.
    """
    check_curve(rates, stresses)
    x, y, _ = _means(rates, stresses)
    tau0 = max(float(y[0] - x[0] * (y[1] - y[0]) / (x[1] - x[0])), 0.0)
    if y.min() <= tau0:
        raise ValueError(
            f"the two lowest shear rates give a yield stress of {tau0:.4g} Pa, which is not below "
            "every reading: the published method fails here, so use least squares"
        )
    index, ln_k = np.polyfit(np.log(x), np.log(y - tau0), 1)
    if not INDEX_RANGE[0] <= index <= INDEX_RANGE[1]:
        raise ValueError(
            f"the published method gives a flow index of {index:.3g}: use least squares"
        )
    rheology = HerschelBulkley(tau0, math.exp(ln_k), float(index))
    error = rms(relative_errors(rheology, rates, stresses))
    return CurveFit("published", rheology, error, _aicc(error, len(rates), 3), {})


def repeatability(rates: Array, stresses: Array) -> float | None:
    """The pooled relative standard deviation of replicates: what no model can beat."""
    distinct, _, means = _means(rates, stresses)
    spare = len(rates) - len(distinct)
    return float(np.sqrt(np.sum((stresses / means - 1) ** 2) / spare)) if spare else None


def nearest(model: str, rheology: HerschelBulkley) -> HerschelBulkley:
    """What a simpler model would have made of this slurry on the viscometer."""
    return fit_model(model, VISCOMETER_RATES_1_S, rheology.stress_pa(VISCOMETER_RATES_1_S)).rheology
