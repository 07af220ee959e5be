"""`fit flow-curve`: from viscometer readings to a fixed rheology."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import Choices, Records, read_first_kind
from slurryd.daemon.files.quantities import CONDITIONS, SAMPLE, SHEAR_RATE, STEP, STRESS, VISCOSITY
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import (
    FLOW_CURVE_AXES,
    LABELS,
    Listing,
    Report,
    blaming,
    figure,
    inline,
    span,
)
from slurryd.daemon.tools.workbench.samples import Sample, samples
from slurryd.models.fits.flow_curve import (
    CurveFit,
    check_curve,
    fit_model,
    fit_published,
    rank_models,
    relative_errors,
    repeatability,
)
from slurryd.models.fits.site_rheology import Curve
from slurryd.models.numeric import Array
from slurryd.models.rheology import PHYSICAL_RANGES, HerschelBulkley

KINDS = [((SHEAR_RATE, each), (SAMPLE, STEP, *CONDITIONS)) for each in (STRESS, VISCOSITY)]
_SAME_RATE = 0.05
"""A rheometer holds a set shear rate closer than this."""
_SAME_STRESS = 0.001
"""And a set stress closer than this. A sweep of a stiff paste moves it by more."""
_POOR_FIT = 0.1
_NAMES = {
    "newton": "Newton",
    "bingham": "Bingham",
    "power_law": "Power law",
    "herschel_bulkley": "Herschel-Bulkley",
    "published": "Published method",
}
_PARAMETERS = [LABELS[name] for name in HerschelBulkley._fields]


def _held(values: Array, within: float) -> float:
    """The share of the readings that are at one value."""
    return float(np.mean(abs(values / np.median(values) - 1) <= within))


def _why_no_curve(sample: Sample, most_held: float) -> str:
    rates, stresses = curve_of(sample)
    try:
        check_curve(rates, stresses)
    except ValueError as error:
        return str(error)
    if _held(rates, _SAME_RATE) > most_held:
        return "it is a step at one shear rate"
    return "it is a step at one stress" if _held(stresses, _SAME_STRESS) > most_held else ""


def curve_samples(records: Records, only: str | None = None) -> list[Sample]:
    """The flow curves among the steps of a test. What is left out is noted."""
    rate, stress = keys = SHEAR_RATE.key, STRESS.key
    if stress not in records.keys:
        records.notes.append("the file has no stress, so it is taken as viscosity times shear rate")
        for row in records.rows:
            if {rate, VISCOSITY.key} <= row.values.keys():
                row.values[stress] = row.values[rate] * row.values[VISCOSITY.key]
    rows = records.having(keys)
    # A reading at rest has no relative error, and noise can take it below zero.
    for sign, words in ((0, "of zero"), (-1, "below zero")):
        unusable = [row for row in rows if np.sign(min(row.values[key] for key in keys)) == sign]
        records.leave_out(unusable, f"a shear rate or stress {words}")
    found = samples(records, [r for r in rows if min(r.values[key] for key in keys) > 0], only)
    if SAMPLE.key in records.keys and STEP.key not in records.keys:
        # A name on only a row or two is more likely mistyped than a step of the test.
        for sample in (each for each in found if len(each.rows) < 3):
            raise InputError(f"{sample.place}: {_why_no_curve(sample, 1)}")
    # A hold starts with a ramp, so it is told by most of its readings. But where nothing else is
    # left, those readings may be a curve that begins with a long pre-shear.
    for most_held in (0.6, 0.99):
        causes = [_why_no_curve(sample, most_held) for sample in found]
        if not all(causes):
            break
    else:
        raise InputError(f"{found[0].place}: {causes[0]}")
    for cause in dict.fromkeys(filter(None, causes)):
        names = [sample.name for sample, own in zip(found, causes, strict=True) if own == cause]
        records.notes.append(f"{_some(names)}: left out, since {cause}")
    return [sample for sample, cause in zip(found, causes, strict=True) if not cause]


def curve_of(sample: Sample) -> Curve:
    return sample.column(SHEAR_RATE.key), sample.column(STRESS.key)


class _Result(NamedTuple):
    sample: Sample
    ranked: list[CurveFit]
    chosen: CurveFit
    pasted: HerschelBulkley | None
    warnings: list[str]

    @property
    def shown(self) -> list[CurveFit]:
        return self.ranked if self.chosen in self.ranked else [*self.ranked, self.chosen]


def _beyond_settings(rheology: HerschelBulkley) -> list[str]:
    return [
        f"{name} is outside {low:g} to {high:g}, which the settings take"
        for name, (low, high) in PHYSICAL_RANGES.items()
        if not low <= getattr(rheology, name) <= high
    ]


def _fit(sample: Sample, method: str) -> _Result:
    curve = curve_of(sample)
    with blaming(sample.place):
        ranked = rank_models(*curve)
        full = next(fit for fit in ranked if fit.model == "herschel_bulkley")
        chosen = fit_published(*curve) if method == "published" else full
    warnings = []
    if not full.determines_yield_stress:
        warnings.append(
            "the data does not determine the yield stress: measure at lower shear rates"
        )
    if len(sample.rows) < 5:
        warnings.append("with fewer than five readings, the ranking and intervals say little")
    if full.rms_error > _POOR_FIT:
        warnings.append(f"the fit is {100 * full.rms_error:.0f} % off: look at it with --plot")
    pasted: HerschelBulkley | None = chosen.rheology
    if beyond := _beyond_settings(chosen.rheology):
        held = fit_model("herschel_bulkley", *curve, PHYSICAL_RANGES["flow_index"])
        pasted = None if _beyond_settings(held.rheology) else held.rheology
        instead = (
            f"the best fit within it, {100 * held.rms_error:.1f} % off" if pasted else "left out"
        )
        warnings.append(f"{beyond[0]}, so the YAML is {instead}")
    return _Result(sample, ranked, chosen, pasted, warnings)


def _fit_data(fit: CurveFit) -> dict[str, Any]:
    return {
        **fit.rheology._asdict(),
        "rms_error_pct": 100 * fit.rms_error,
        "intervals": fit.intervals,
    }


def _data(result: _Result) -> dict[str, Any]:
    rates, stresses = curve_of(result.sample)
    scatter = repeatability(rates, stresses)
    full = next(fit for fit in result.ranked if fit.model == "herschel_bulkley")
    return {
        **_fit_data(result.chosen),
        "yield_stress_determined": full.determines_yield_stress,
        "readings": len(rates),
        "shear_rate_range_1_s": (rates.min(), rates.max()),
        "repeatability_pct": None if scatter is None else 100 * scatter,
        "best_model": result.ranked[0].model,
        "models": {fit.model: {**_fit_data(fit), "aicc": fit.aicc} for fit in result.ranked},
    }


def _cells(fit: CurveFit) -> list[str]:
    return [*map(figure, fit.rheology), number(100 * fit.rms_error, 2)]


def _ranking(result: _Result) -> Listing:
    rates, stresses = curve_of(result.sample)
    title = f"{result.sample.name}: {len(rates)} readings, {rates.min():g} to {rates.max():g} 1/s"
    if (scatter := repeatability(rates, stresses)) is not None:
        title += f", replicates within {figure(100 * scatter, 2)} %"
    rows = []
    for fit in result.shown:
        rows.append([_NAMES[fit.model], *_cells(fit), number(fit.aicc - result.ranked[0].aicc)])
        if any(spans := [span(fit.intervals.get(name)) for name in HerschelBulkley._fields]):
            rows.append(["  95 % interval", *spans, "", ""])
    return Listing(f"{title}; best model first", ["Model", *_PARAMETERS, "rms %", "ΔAICc"], rows)


def _overview(results: Sequence[_Result]) -> Listing:
    return Listing(
        f"{_NAMES[results[0].chosen.model]} for each sample; --sample NAME gives the detail",
        ["Sample", *_PARAMETERS, "rms %", "Best model"],
        [[r.sample.name, *_cells(r.chosen), _NAMES[r.ranked[0].model]] for r in results],
    )


def _panels(results: Sequence[_Result]) -> list[Panel]:
    alone = len(results) == 1
    curves, errors = [], []
    for i, result in enumerate(results):
        rates, stresses = curve_of(result.sample)
        fine = np.geomspace(rates.min(), rates.max(), 100)
        name = "Measured" if alone else result.sample.name
        curves.append(Series(name, rates, stresses, "points", None if alone else i))
        for j, fit in enumerate(result.shown if alone else [result.chosen]):
            label, colour = (_NAMES[fit.model], j) if alone else ("", i)
            main = fit is result.chosen
            fitted = fit.rheology.stress_pa(fine)
            curves.append(Series(label, fine, fitted, "line" if main else "dashed", colour))
            if main:
                off = 100 * relative_errors(fit.rheology, rates, stresses)
                errors.append(Series("", rates, off, "points", colour))
    title = f"Flow curve: {results[0].sample.name}" if alone else "Flow curves"
    method = _NAMES[results[0].chosen.model]
    return [
        Panel(title, *FLOW_CURVE_AXES, curves, log_x=True, log_y=True),
        Panel(method, FLOW_CURVE_AXES[0], "Fitted less measured (%)", errors, log_x=True),
    ]


def _yaml(results: Sequence[_Result]) -> str | None:
    alone = len(results) == 1
    lines = [
        f"  rheology: {inline({'model': 'fixed', **result.pasted._asdict()})}"
        + ("" if alone else f"  # {result.sample.name}")
        for result in results
        if result.pasted
    ]
    heading = "# Paste under slurry:" if alone else "# Paste one line under slurry:"
    return "\n".join([heading, *lines]) if lines else None


def fit_flow_curves(path: Path, choices: Choices, method: str, only: str | None) -> Report:
    records = read_first_kind(path, KINDS, choices)
    results = [_fit(sample, method) for sample in curve_samples(records, only)]
    alone = len(results) == 1
    entries = {result.sample.name: _data(result) for result in results}
    affected: dict[str, list[str]] = {}
    for result in results:
        for warning in result.warnings:
            affected.setdefault(warning, []).append(result.sample.name)
    return Report(
        {
            **(entries[results[0].sample.name] if alone else {}),
            "method": method,
            "samples": entries,
        },
        [_ranking(results[0]) if alone else _overview(results)],
        records.notes + [w if alone else f"{_some(names)}: {w}" for w, names in affected.items()],
        _panels(results),
        _yaml(results),
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
