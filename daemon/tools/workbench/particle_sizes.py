"""`fit sizes`: from a sieve or laser analysis to d50 and the polydispersity."""

from pathlib import Path
from typing import Any

import numpy as np

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import Choices, Records, read_first_kind
from slurryd.daemon.files.quantities import (
    IN_CLASS,
    MESH,
    OVERSIZE,
    PASSING,
    RETAINED,
    SAMPLE,
    SIZE,
    VOLUME_DENSITY,
    WHOLE_WITHIN_PCT,
)
from slurryd.daemon.files.size_classes import passing_of_classes, read_size_classes
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import Listing, Report, blaming, figure, inline, span
from slurryd.daemon.tools.workbench.samples import Sample, samples
from slurryd.models.fits.sizes import Distribution, fit_sizes, measured_size_um, sieves_around
from slurryd.models.numeric import Array

_SHARES = (PASSING, OVERSIZE, RETAINED, IN_CLASS, VOLUME_DENSITY)
_ON_THE_READINGS = 0.002
"""A curve this near two readings, as a fraction, is a better guide between them than a line."""
_POOR_FIT = 0.03
_MOST_SAMPLES = 200


def _passing(sample: Sample, key: str) -> tuple[Array, Array]:
    """The sizes, without the pan, and the fraction that passes each."""
    sizes, shares = sample.column(SIZE.key), sample.column(key)
    order = np.argsort(sizes)
    if key == RETAINED.key and (sizes.min() > 0 or not shares.any()):
        raise ValueError("masses retained need a row for the pan, of size 0 or `pan`")
    if key == IN_CLASS.key and abs(shares.sum() - 100) > WHOLE_WITHIN_PCT:
        raise ValueError(
            f"the shares add up to {shares.sum():.4g} %: add the pan, or, if they are cumulative, "
            f"give --column {OVERSIZE.key}=HEADING"
        )
    if key == VOLUME_DENSITY.key:
        if len(sizes) < 2 or not shares.any():
            raise ValueError("the volume density needs several sizes, with values above zero")
        curve = passing_of_classes(sizes[order].tolist(), shares[order].tolist(), "middle")
        sizes, passing = (np.array(curve) / [1, 100]).T
    elif key in (RETAINED.key, IN_CLASS.key):
        finer = np.append(0, np.cumsum(shares[order]))
        passing = finer[np.searchsorted(sizes[order], sizes)] / shares.sum()
    else:
        passing = shares / 100 if key == PASSING.key else 1 - shares / 100
    return sizes[sizes > 0], passing[sizes > 0]


def _d50(curve: Distribution, sizes: Array, passing: Array) -> float:
    """The equation does not suit every shape, so the readings have the last word."""
    around = sieves_around(sizes, passing, 0.5)
    if around is None or abs(curve.passing(around[0]) - around[1]).max() <= _ON_THE_READINGS:
        return curve.d50_um
    return measured_size_um(sizes, passing, 0.5) or curve.d50_um


def _d80(curve: Distribution, sizes: Array, passing: Array) -> tuple[float | None, str | None]:
    """The equation levels off, often below 80 %, so the sieves have the last word."""
    fitted, around = curve.size_um(0.8), sieves_around(sizes, passing, 0.8)
    if around is None:
        outcome = (
            "is extrapolated" if fitted else "is not known: the fitted curve levels off below it"
        )
        return fitted, f"the readings do not span 80 % passing, so d80 {outcome}"
    if fitted and around[0][0] <= fitted <= around[0][1]:
        return fitted, None
    measured = measured_size_um(sizes, passing, 0.8)
    return measured, "the fitted curve misses the readings at 80 %, so d80 is read between them"


def _add(report: Report, sample: Sample, key: str, prefix: str, series: list[Series]) -> None:
    with blaming(sample.place):
        sizes, passing = _passing(sample, key)
        fit = fit_sizes(sizes, passing)
    curve = fit.distribution
    d80, remark = _d80(curve, sizes, passing)
    warnings = [remark] if remark else []
    d50 = _d50(curve, sizes, passing)
    if not sizes.min() <= d50 <= sizes.max():
        warnings.append("d50 lies outside the sizes measured")
    if fit.rms_error > _POOR_FIT:
        warnings.append(f"the fit is {100 * fit.rms_error:.1f} points off: look at it with --plot")
    report.warnings += [prefix + warning for warning in warnings]
    report.data["samples"][sample.name] = {
        **curve._asdict(),
        "d50_um": d50,
        "fitted_d50_um": curve.d50_um,
        "d80_um": d80,
        "measured_d50_um": measured_size_um(sizes, passing, 0.5),
        "rms_error_pct": 100 * fit.rms_error,
        "intervals": fit.intervals,
    }
    fine, colour = np.geomspace(sizes.min(), sizes.max(), 100), len(series) // 2
    series.append(
        Series(prefix.removesuffix(": ") or "Measured", sizes, 100 * passing, "points", colour)
    )
    series.append(
        Series("" if prefix else "Fitted", fine, 100 * curve.passing(fine), "line", colour)
    )


def _rows(name: str, entry: dict[str, Any]) -> list[list[str]]:
    values = [
        figure(entry[key]) for key in ("d50_um", "d80_um", "fitted_d50_um", "b", "polydispersity")
    ]
    return [
        [name, *values, number(entry["rms_error_pct"], 2)],
        ["  95 % interval", "", "", *map(span, entry["intervals"].values()), ""],
    ]


def _read(path: Path, choices: Choices) -> Records:
    kinds = [((size, share), (SAMPLE,)) for size in (SIZE, MESH) for share in _SHARES]
    try:
        return read_first_kind(path, kinds, choices)
    except InputError:
        if not choices.columns and (records := read_size_classes(path, choices)):
            return records
        raise


def fit_particle_sizes(path: Path, choices: Choices, only: str | None) -> Report:
    records = _read(path, choices)
    key = next(share.key for share in _SHARES if share.key in records.keys)
    if key not in (PASSING.key, OVERSIZE.key, IN_CLASS.key):
        records.complete([SIZE.key, key])  # one missing share would move all the others
    found = samples(records, records.having([SIZE.key, key]), only)
    if len(found) > _MOST_SAMPLES:
        raise records.error(None, f"more than the limit of {_MOST_SAMPLES} samples: give --sample")
    alone = len(found) == 1
    entries: dict[str, dict[str, Any]] = {}
    report = Report({"samples": entries}, warnings=records.notes)
    series: list[Series] = []
    yaml = ["# Paste under slurry:" if alone else "# Paste one sample's lines under slurry:"]
    for sample in found:
        _add(report, sample, key, "" if alone else f"{sample.name}: ", series)
        yaml += [] if alone else [f"  # {sample.name}"]
        yaml += [f"  {k}: {inline(entries[sample.name][k])}" for k in ("d50_um", "polydispersity")]
    if alone:
        report.data = {**entries[found[0].name], **report.data}
    headings = ["Sample", "d50 µm", "d80 µm", "Fitted d50", "B", "Polydispersity", "rms points"]
    rows = [row for name, entry in entries.items() for row in _rows(name, entry)]
    report.listings = [Listing("Size distribution", headings, rows)]
    report.panels = [Panel("Size distribution", "Size (µm)", "Passing (%)", series, log_x=True)]
    report.settings_yaml = "\n".join(yaml)
    return report
