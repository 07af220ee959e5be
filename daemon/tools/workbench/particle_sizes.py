"""`fit sizes`: from a sieve or laser analysis to d50 and the polydispersity."""

from pathlib import Path
from typing import Any

import numpy as np

from slurryd.daemon.cli.output import number
from slurryd.daemon.files.columns import Choices, read_first_kind
from slurryd.daemon.files.quantities import OVERSIZE, PASSING, RETAINED, SAMPLE, SIZE
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import Listing, Report, blaming, figure, inline, span
from slurryd.daemon.tools.workbench.samples import Sample, samples
from slurryd.models.fits.sizes import Distribution, fit_sizes, measured_size_um, sieves_around
from slurryd.models.numeric import Array

_SHARES = (PASSING, OVERSIZE, RETAINED)
_POOR_FIT = 0.03
_MOST_SAMPLES = 200


def _passing(sample: Sample, key: str) -> tuple[Array, Array]:
    """The sizes, without the pan, and the fraction that passes each."""
    sizes, shares = sample.column(SIZE.key), sample.column(key)
    if key == RETAINED.key:
        if sizes.min() > 0 or not shares.any():
            raise ValueError("masses retained need a row for the pan, of size 0 or `pan`")
        order = np.argsort(sizes)
        finer = np.append(0, np.cumsum(shares[order]))
        passing = finer[np.searchsorted(sizes[order], sizes)] / shares.sum()
    else:
        passing = shares / 100 if key == PASSING.key else 1 - shares / 100
    return sizes[sizes > 0], passing[sizes > 0]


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
    if not sizes.min() <= curve.d50_um <= sizes.max():
        warnings.append("d50 lies outside the sizes measured")
    if fit.rms_error > _POOR_FIT:
        warnings.append(f"the fit is {100 * fit.rms_error:.1f} points off: look at it with --plot")
    report.warnings += [prefix + warning for warning in warnings]
    report.data["samples"][sample.name] = {
        **curve._asdict(),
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
    values = [figure(entry[key]) for key in (*Distribution._fields, "d80_um")]
    return [
        [name, *values, number(entry["rms_error_pct"], 2)],
        ["  95 % interval", *map(span, entry["intervals"].values()), "", ""],
    ]


def fit_particle_sizes(path: Path, choices: Choices, only: str | None) -> Report:
    records = read_first_kind(path, [((SIZE, share), (SAMPLE,)) for share in _SHARES], choices)
    key = next(share.key for share in _SHARES if share.key in records.keys)
    if key == RETAINED.key:
        records.complete([SIZE.key, key])  # one missing mass would move every share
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
    headings = ["Sample", "d50 µm", "B", "Polydispersity", "d80 µm", "rms points"]
    rows = [row for name, entry in entries.items() for row in _rows(name, entry)]
    report.listings = [Listing("Size distribution", headings, rows)]
    report.panels = [Panel("Size distribution", "Size (µm)", "Passing (%)", series, log_x=True)]
    report.settings_yaml = "\n".join(yaml)
    return report
