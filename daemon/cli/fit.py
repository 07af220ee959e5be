"""`slurryd fit`: from laboratory files to settings."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import Choices
from slurryd.daemon.files.table import Dialect
from slurryd.daemon.tools.workbench.options import Plot, bounded

app = typer.Typer(
    no_args_is_help=True, help="Fit laboratory measurements, and print their settings."
)


class Method(StrEnum):
    least_squares = "least_squares"
    published = "published"


class SiteModel(StrEnum):
    log_linear = "log_linear"
    upd = "upd"
    linear = "linear"


def _reading(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Reading the file")


File = Annotated[Path, typer.Argument(metavar="FILE", help="A table: CSV, text, xlsx, xls or ods.")]
Sample = Annotated[str | None, typer.Option(metavar="NAME", help="Fit this sample only.")]
Columns = Annotated[
    list[str] | None,
    _reading("KEY=COLUMN", "A quantity's column, by heading or number, or none. Repeatable."),
]
Units = Annotated[
    list[str] | None, _reading("KEY=UNIT", "A quantity's unit, or a factor. Repeatable.")
]
Decimal = Annotated[str | None, _reading("MARK", "The decimal mark: . or ,")]
Encoding = Annotated[str | None, _reading("NAME", "The code page, such as cp1251.")]
Sheet = Annotated[str | None, _reading("NAME", "The workbook's sheet.")]


def _pairs(option: str, given: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in given or []:
        key, _, value = (part.strip() for part in text.partition("="))
        if not value:
            raise InputError(f"{option} {text}: write KEY=VALUE, with a key such as stress_pa")
        if key in pairs:
            raise InputError(f"{option}: {key} is given twice")
        pairs[key] = value
    return pairs


def _choices(column: Columns, unit: Units, *dialect: str | None) -> Choices:
    return Choices(Dialect(*dialect), _pairs("--column", column), _pairs("--unit", unit))


@app.command("flow-curve")
def flow_curve(
    file: File,
    method: Annotated[
        Method, typer.Option(help="How to fit Herschel-Bulkley.")
    ] = Method.least_squares,
    sample: Sample = None,
    plot: Plot = None,
    as_json: AsJson = False,
    column: Columns = None,
    unit: Units = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Rank four rheologies on viscometer readings.

    Columns: shear_rate_1_s and stress_pa; perhaps sample.
    """
    from slurryd.daemon.tools.workbench.flow_curve import fit_flow_curves

    choices = _choices(column, unit, decimal, encoding, sheet)
    fit_flow_curves(file, choices, method, sample).show(as_json, plot)


@app.command()
def rheology(
    file: File,
    model: Annotated[SiteModel, typer.Option(help="The model to fit.")] = SiteModel.log_linear,
    method: Annotated[Method | None, typer.Option(help="How to fit each flow curve.")] = None,
    save_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the samples' parameters as CSV.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    column: Columns = None,
    unit: Units = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a site's rheology against solids, temperature and ore.

    Columns: yield_stress_pa, consistency_pa_sn and flow_index, or those of flow-curve.
    And any of solids_pct, temperature_c, mineral_number and polydispersity.
    """
    from slurryd.daemon.tools.workbench.site_rheology import fit_site_rheology

    choices = _choices(column, unit, decimal, encoding, sheet)
    fit_site_rheology(file, choices, model, method, save_table).show(as_json, plot)


@app.command()
def pump(
    file: File,
    speed: Annotated[
        float | None, bounded(1, 20_000, "RPM", "The reference speed. Default: the highest tested.")
    ] = None,
    density: Annotated[
        float | None, bounded(500, 4_000, "KG_M3", "The density that the pump was tested on.")
    ] = None,
    plot: Plot = None,
    as_json: AsJson = False,
    column: Columns = None,
    unit: Units = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a pump's curves to a throttling test.

    Columns: flow_m3h and head_m; perhaps speed_rpm, power_kw and efficiency_pct.
    """
    from slurryd.daemon.tools.workbench.pump_curves import fit_pump

    choices = _choices(column, unit, decimal, encoding, sheet)
    fit_pump(file, choices, speed, density).show(as_json, plot)


@app.command()
def sizes(
    file: File,
    sample: Sample = None,
    plot: Plot = None,
    as_json: AsJson = False,
    column: Columns = None,
    unit: Units = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a particle size distribution.

    Columns: size_um, and one of passing_pct, oversize_pct and retained_g; perhaps sample.
    """
    from slurryd.daemon.tools.workbench.particle_sizes import fit_particle_sizes

    choices = _choices(column, unit, decimal, encoding, sheet)
    fit_particle_sizes(file, choices, sample).show(as_json, plot)
