"""`fit rheology`: a site's own model, from a table of parameters or from flow curves."""

import json
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import Choices, Records, read_first_kind
from slurryd.daemon.files.quantities import CONDITIONS, PARAMETERS, YIELD_STRESS
from slurryd.daemon.files.rheology_table import MAX_ROWS
from slurryd.daemon.files.spreadsheet import write_rows
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench import flow_curve
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import LABELS, Listing, Report, blaming, figure, inline
from slurryd.models.fits import site_rheology as site
from slurryd.models.fits.flow_curve import fit_model, fit_published
from slurryd.models.fits.regression import Regression
from slurryd.models.rheology import Conditions, HerschelBulkley, LogLinear, Table, Upd, table_ranges

_FITTERS: dict[str, site.Fitter] = {
    "log_linear": LogLinear.fit,
    "upd": Upd,
    "linear": site.LinearRheology.fit,
}
_POOR_PREDICTION_PCT = 30


class _Source(NamedTuple):
    table: dict[str, list[float]]
    names: list[str]
    curves: list[site.Curve] | None


def _from_table(records: Records, model: str) -> _Source:
    table = records.complete(records.keys)
    zeros = [row.line for row in records.rows if row.values[YIELD_STRESS.key] == 0]
    if zeros and model == "log_linear":
        raise records.error(zeros[0], "log_linear needs a yield stress above zero: try --model upd")
    return _Source(table, [f"line {row.line}" for row in records.rows], None)


def _from_curves(records: Records, model: str, method: str | None) -> _Source:
    found = flow_curve.curve_samples(records)
    curves = [flow_curve.curve_of(sample) for sample in found]

    def fit_each(published: bool) -> list[HerschelBulkley]:
        fits = []
        for sample, curve in zip(found, curves, strict=True):
            with blaming(sample.place):
                fit = fit_published(*curve) if published else fit_model("herschel_bulkley", *curve)
            fits.append(fit.rheology)
        return fits

    fits = fit_each(method == "published")
    zeros = sum(fit.yield_stress_pa == 0 for fit in fits)
    if zeros and model == "log_linear" and method is None:
        records.notes.append(
            f"least squares finds no yield stress in {zeros} of {len(fits)} curves, and log_linear "
            "needs its logarithm, so every curve is fitted by the published method"
        )
        fits = fit_each(True)
    names = [name for name in Conditions._fields if name in records.keys]
    for sample, fit in zip(found, fits, strict=True):
        if gaps := [name for name in names if name not in sample.conditions]:
            raise InputError(f"{sample.place}: {gaps[0]} has no value")
        if fit.yield_stress_pa == 0 and model == "log_linear":
            raise InputError(
                f"{sample.place}: no yield stress, which log_linear needs: try --model upd"
            )
    table = {name: [sample.conditions[name] for sample in found] for name in names}
    table |= {name: [getattr(fit, name) for fit in fits] for name in HerschelBulkley._fields}
    return _Source(table, [sample.name for sample in found], curves)


def _check_size(records: Records, table: Table, model: str) -> None:
    count, varying = len(table["flow_index"]), list(table_ranges(table))
    if count > MAX_ROWS:
        raise records.error(None, f"more than the limit of {MAX_ROWS} samples")
    if not varying:
        raise records.error(
            None, f"none of {', '.join(Conditions._fields)} varies: use slurryd fit flow-curve"
        )
    needed = 3 if model == "upd" else len(varying) + 2
    if count < needed:
        raise records.error(
            None,
            f"{model} on {', '.join(varying)} needs {needed} samples, and there are {count}: "
            f"add samples, or leave a condition out, as with --column {varying[-1]}=none",
        )


def _save(source: _Source, origin: Path, path: Path) -> None:
    if path.exists() and path.samefile(origin):
        raise InputError(f"{path}: --save-table would overwrite the measurements")
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            rows = zip(source.names, *source.table.values(), strict=True)
            write_rows(file, [["sample", *source.table], *rows])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _section(table: Table, model: str) -> dict[str, object]:
    lines = {
        name: {term: found.coefficient for term, found in fit.terms.items()}
        for name, fit in site.regressions(table, logarithmic=model == "log_linear").items()
    }
    return {"model": model, **lines, "valid": table_ranges(table)}


def _yaml(section: dict[str, object]) -> str:
    body = [f"    {key}: {inline(value)}" for key, value in section.items()]
    return "\n".join(["# Paste under slurry:", "  rheology:", *body])


def _upd_yaml(table_path: Path) -> str:
    quoted = json.dumps(str(table_path.resolve()), ensure_ascii=False)
    return f"# Paste under slurry:\n  rheology: {{model: upd, table: {quoted}}}"


def _regression_listing(name: str, fit: Regression) -> Listing:
    return Listing(
        f"{name}: R² {number(fit.r_squared, 3)}, F {figure(fit.f)}, p {figure(fit.p, 2)}",
        ["Term", "Coefficient", "Standard error", "t", "p"],
        [
            [
                term,
                figure(t.coefficient, 5),
                figure(t.standard_error, 3),
                figure(t.t, 3),
                figure(t.p, 2),
            ]
            for term, t in fit.terms.items()
        ],
    )


def _panels(table: Table, predicted: Sequence[dict[int, HerschelBulkley]]) -> list[Panel]:
    panels = []
    for i, name in enumerate(HerschelBulkley._fields):
        span = [min(table[name]), max(table[name])]
        fitted, unseen = (
            ([table[name][row] for row in each], [guess[i] for guess in each.values()])
            for each in predicted
        )
        series = [
            Series("Perfect prediction", span, span, "dashed"),
            Series("Fitted", *fitted, "points", 0),
            Series("Left out", *unseen, "rings", 1),
        ]
        log = i < 2 and min(*span, *fitted[1], *unseen[1]) > 0
        label = LABELS[name]
        panels.append(Panel(name, f"Measured {label}", f"Predicted {label}", series, log, log))
    return panels


def _accuracy(source: _Source, model: str, report: Report) -> None:
    table = source.table
    fitted = site.predictions(_FITTERS[model](table), table)
    unseen = site.leave_one_out(_FITTERS[model], table)
    own, left_out = (site.errors(each, table, source.curves) for each in (fitted, unseen))
    ranges = table_ranges(table, Conditions._fields[: 3 if model == "upd" else 4])
    report.data |= {"fit_error": own, "leave_one_out_error": left_out, "valid": ranges}
    report.listings += [
        Listing(
            f"{model}: mean error in per cent",
            ["", "Samples", "Stress", "τ0", "K", "n"],
            [
                [label, str(errors.rows), *map(number, errors[1:])]
                for label, errors in (("Fitted", own), ("Left out in turn", left_out))
            ],
        ),
        Listing(
            "Valid range",
            ["Condition", "From", "To"],
            [[name, *map(figure, span)] for name, span in ranges.items()],
        ),
    ]
    report.panels = _panels(table, (fitted, unseen))
    if left_out.rows < min(own.rows, site.MOST_LEFT_OUT):
        report.warnings.append(
            "the model cannot be fitted without some samples, so their error is not known"
        )
    if left_out.stress_pct > _POOR_PREDICTION_PCT:
        report.warnings.append(
            f"a sample that is left out is predicted {left_out.stress_pct:.0f} % off: add samples, "
            "or leave out a condition that explains little, with --column NAME=none"
        )


def _linear_yaml(table: Table, report: Report) -> None:
    share = 100 * site.LinearRheology.fit(table).negative_share(table_ranges(table))
    report.data["negative_share_pct"] = share
    middle = {name: median(table[name]) for name in HerschelBulkley._fields}
    has_logarithm = min(table[YIELD_STRESS.key]) > 0
    fallback = _section(table, "log_linear") if has_logarithm else {"model": "fixed", **middle}
    report.settings_yaml = _yaml(_section(table, "linear") | {"fallback": fallback})
    if share:
        report.warnings.append(
            f"some parameter is negative on {share:.0f} % of the valid range, where the fallback "
            "stands in with a step: prefer log_linear for control"
        )


def fit_site_rheology(
    path: Path, choices: Choices, model: str, method: str | None, save_table: Path | None
) -> Report:
    records = read_first_kind(path, [(PARAMETERS, CONDITIONS), *flow_curve.KINDS], choices)
    tabulated = YIELD_STRESS.key in records.keys
    if tabulated and method:
        raise InputError(f"{path}: --method is for flow curves, and this is a table of parameters")
    source = _from_table(records, model) if tabulated else _from_curves(records, model, method)
    _check_size(records, source.table, model)
    report = Report({"model": model}, warnings=records.notes)
    with blaming(path):
        if model != "upd":
            fits = site.regressions(source.table, logarithmic=model == "log_linear")
            report.data["regressions"] = fits
            report.listings += [_regression_listing(name, fit) for name, fit in fits.items()]
        _accuracy(source, model, report)
    if save_table:
        _save(source, path, save_table)
    if model == "log_linear":
        report.settings_yaml = _yaml(_section(source.table, model))
    elif model == "linear":
        _linear_yaml(source.table, report)
    elif save_table or (tabulated and choices == Choices()):
        report.settings_yaml = _upd_yaml(save_table or path)
    else:
        report.warnings.append(
            "upd reads a plain table: give --save-table FILE for it and its YAML"
        )
    return report
