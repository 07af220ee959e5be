"""`slurry`: the properties of one slurry, and how to mix it."""

from pathlib import Path

import numpy as np

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.slurry import (
    LATERITE,
    LateriteLinearRheology,
    LogLinearRheology,
    UpdRheology,
)
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import FLOW_CURVE_AXES, Listing, Report, blaming, figure
from slurryd.models.dilution import dilute
from slurryd.models.rheology import QUOTED_SHEAR_RATE_1_S, RheologyModel
from slurryd.models.slurry import Material, Slurry

HIGHEST_SOLIDS_PCT = 85
_SETTLES_WELL = (7, 14)
_LABELS = {
    "solids_pct": ("Solids by mass", "%"),
    "solids_volume_pct": ("Solids by volume", "%"),
    "solids_g_l": ("Dry solid", "g/l"),
    "density_kg_m3": ("Density", "kg/m³"),
    "solids_density_kg_m3": ("Solids density", "kg/m³"),
    "liquid_density_kg_m3": ("Liquid density", "kg/m³"),
    "temperature_c": ("Temperature", "°C"),
    "mineral_number": ("Mineral number", "ore settles well from {} to {}".format(*_SETTLES_WELL)),
    "polydispersity": ("Polydispersity", ""),
    "yield_stress_pa": ("Yield stress", "Pa"),
    "consistency_pa_sn": ("Consistency", "Pa·sⁿ"),
    "flow_index": ("Flow index", ""),
    "apparent_viscosity_pa_s": ("Apparent viscosity", f"Pa·s at {QUOTED_SHEAR_RATE_1_S} 1/s"),
}


def rheology_model(model: str, table: Path | None) -> RheologyModel:
    if model == "laterite_linear":
        if table:
            raise InputError("--table is for --model log_linear or upd")
        return LateriteLinearRheology(model="laterite_linear").build()
    name = str(table.absolute()) if table else LATERITE
    with blaming(table):
        if model == "upd":
            return UpdRheology(model="upd", table=name).build()
        return LogLinearRheology(table=name).build()


def solids_from(option: str, value: float, material: Material, temperature_c: float) -> float:
    """Per cent by mass, from whichever measure of concentration the option gives."""
    solid, liquid = material.solids_density_kg_m3, material.liquid_density(temperature_c)
    if solid <= liquid:
        raise InputError("--solids-density must be above the liquid's density")
    densities = {
        "--density": value,
        "--cv": liquid + (solid - liquid) * value / 100,
        "--grams-per-litre": liquid + (solid - liquid) * value / solid,
    }
    solids = material.solids_pct(densities[option], temperature_c) if option in densities else value
    if not 0 <= solids <= HIGHEST_SOLIDS_PCT:
        raise InputError(
            f"{option} {value:g} means {solids:.1f} % solids by mass, outside 0 to "
            f"{HIGHEST_SOLIDS_PCT}, with solids of {solid:g} and a liquid of {liquid:.1f} kg/m³"
        )
    return solids


def concentration(slurry: Slurry) -> dict[str, float]:
    return {
        "solids_pct": slurry.solids_pct,
        "solids_volume_pct": 100 * slurry.volume_fraction,
        "solids_g_l": slurry.solids_g_l,
        "density_kg_m3": slurry.density_kg_m3,
    }


def property_rows(values: dict[str, float]) -> list[list[str]]:
    return [
        [name, figure(values[k], 5), unit] for k, (name, unit) in _LABELS.items() if k in values
    ]


def describe(slurry: Slurry, model: str, pulp_pct: float | None, volume_ml: float) -> Report:
    values = {
        **concentration(slurry),
        "solids_density_kg_m3": slurry.solids_density_kg_m3,
        "liquid_density_kg_m3": slurry.liquid_density_kg_m3,
        **slurry.conditions._asdict(),
        **slurry.rheology._asdict(),
        "apparent_viscosity_pa_s": slurry.rheology.apparent_viscosity_pa_s(),
    }
    rates = np.linspace(0, 300, 301)
    title = f"{slurry.solids_pct:.4g} % solids at {slurry.temperature_c:g} °C, by {model}"
    report = Report(
        {**values, "model": model, "in_range": not slurry.warnings},
        [Listing(title, ["Property", "Value", ""], property_rows(values))],
        list(slurry.warnings),
        [
            Panel(
                title,
                *FLOW_CURVE_AXES,
                [Series("", rates, slurry.rheology.stress_pa(rates), "line", 0)],
            )
        ],
    )
    if pulp_pct is not None:
        with blaming("--dilute-from"):
            recipe = dilute(slurry, volume_ml, pulp_pct)
        report.data["dilution"] = {"volume_ml": volume_ml, **recipe._asdict()}
        rows = [
            [f"Pulp of {pulp_pct:g} % solids", figure(recipe.pulp_g)],
            ["Water", figure(recipe.water_g)],
            ["Dry solid in that pulp", figure(recipe.dry_solid_g)],
        ]
        report.listings.append(Listing(f"To make {volume_ml:g} ml", ["Take", "g"], rows))
    return report
