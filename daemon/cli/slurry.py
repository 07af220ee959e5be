"""`slurryd slurry`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.workbench.options import Plot, bounded

_DEFAULT_MINERAL_NUMBER = 8.0


class Model(StrEnum):
    log_linear = "log_linear"
    upd = "upd"
    laterite_linear = "laterite_linear"


def _mineral_number(given: float | None, assay: tuple[float, float, float, float] | None) -> float:
    from slurryd.models.slurry import mineral_number

    if assay is None:
        return given or _DEFAULT_MINERAL_NUMBER
    if given:
        raise InputError("give --mineral-number or --assay, not both")
    if not (all(share >= 0 for share in assay) and sum(assay) <= 100 and sum(assay[2:]) >= 1e-6):
        raise InputError("--assay takes four percentages of one ore, with some cobalt or manganese")
    return mineral_number(*assay)


def slurry(
    temperature: Annotated[float, bounded(0, 150, "T", "In °C.")],
    solids: Annotated[float | None, bounded(0, 85, "CW", "Per cent solids by mass.")] = None,
    density: Annotated[float | None, bounded(500, 20_000, "KG_M3", "Or the density.")] = None,
    cv: Annotated[float | None, bounded(0, 100, "PCT", "Or per cent solids by volume.")] = None,
    grams_per_litre: Annotated[
        float | None, bounded(0, 20_000, "G_L", "Or the dry solid in a litre.")
    ] = None,
    mineral_number: Annotated[float | None, bounded(0.1, 100, "N", "The default is 8.")] = None,
    assay: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="MG SIO2 CO MN", help="Or the ore's assay, in per cent."),
    ] = None,
    polydispersity: Annotated[float, bounded(0.05, 5, "S", "From fit sizes.")] = 0.6,
    solids_density: Annotated[float, bounded(1_100, 20_000, "KG_M3", "Of the dry solid.")] = 3550,
    liquid_density: Annotated[
        float | None, bounded(500, 2_000, "KG_M3", "The default is water at that temperature.")
    ] = None,
    model: Annotated[Model, typer.Option(help="The rheology model.")] = Model.log_linear,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A site's parameters, in place of laterite.")
    ] = None,
    dilute_from: Annotated[
        float | None, bounded(0, 100, "CW", "Give the recipe from a pulp of these solids.")
    ] = None,
    volume_ml: Annotated[float, bounded(1, 1e9, "ML", "How much the recipe makes.")] = 1000,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Give a slurry's density and rheology, and a recipe to mix it."""
    from slurryd.daemon.tools.workbench.properties import describe, rheology_model, solids_from
    from slurryd.models.rheology import Conditions
    from slurryd.models.slurry import Material

    options = {
        "--solids": solids,
        "--density": density,
        "--cv": cv,
        "--grams-per-litre": grams_per_litre,
    }
    given = [(option, value) for option, value in options.items() if value is not None]
    if len(given) != 1:
        raise InputError(f"give exactly one of {', '.join(options)}")
    material = Material(solids_density, rheology_model(model, table), liquid_density)
    conditions = Conditions(
        solids_from(*given[0], material, temperature),
        temperature,
        _mineral_number(mineral_number, assay),
        polydispersity,
    )
    describe(material.at(conditions), model, dilute_from, volume_ml).show(as_json, plot)
