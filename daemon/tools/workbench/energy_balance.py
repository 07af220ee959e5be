"""Where a line's head goes, and what simpler rheologies would have made of it."""

from dataclasses import replace
from functools import partial
from typing import Any

from slurryd.daemon.settings.stations import SeriesLine
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench.line_study import Study
from slurryd.daemon.tools.workbench.report import Listing, figure
from slurryd.models.fits.flow_curve import nearest
from slurryd.models.header import Blend, blend
from slurryd.models.pipe import Segment, static_kpa
from slurryd.models.pipe_diagnostics import diagnose
from slurryd.models.rheology import HerschelBulkley
from slurryd.models.settling import settling_velocity_m_s, suspension
from slurryd.models.slurry import Slurry, water_density_kg_m3, water_viscosity_pa_s

Entry = dict[str, Any]


def _segment(
    study: Study, name: str, segment: Segment, load: Blend, settling: float | None
) -> Entry:
    flow, density, rheology = load.flow_m3h, load.density_kg_m3, load.rheology
    wall, fittings = segment.losses_kpa(flow, density, rheology, load.settling)
    carrier = density - (load.settling.coarse_kg_m3 if load.settling else 0.0)
    found = diagnose(segment, flow, carrier, rheology, settling)
    ratio = found.homogeneity_ratio
    return {
        "name": name,
        "diameter_m": segment.diameter_m,
        "flow_m3h": flow,
        "static_m": study.line.metres(static_kpa([segment], density)),
        "wall_m": study.line.metres(wall),
        "fittings_m": study.line.metres(fittings),
        **found._asdict(),
        "suspension": None if ratio is None else suspension(ratio),
    }


def segments(study: Study, flow_m3h: float, d50_um: float | None) -> list[Entry]:
    """Heads are in metres of the line's own slurry, in the header too, so that they add up."""
    slurry, settling = study.line.slurry, None
    if d50_um:
        viscosity = water_viscosity_pa_s(slurry.temperature_c)
        solid, liquid = slurry.solids_density_kg_m3, slurry.liquid_density_kg_m3
        settling = settling_velocity_m_s(d50_um, solid, liquid, viscosity)
    own = blend([slurry], [flow_m3h])._replace(rheology=slurry.rheology)
    return [
        _segment(study, f"{'suction' if segment.suction else name} {i}", segment, load, settling)
        for name, pipe, load in (
            ("pipe", study.line.pipe, own),
            ("header", study.header.segments, study.blend(flow_m3h)),
        )
        for i, segment in enumerate(pipe, 1)
    ]


def _as(model: str, slurry: Slurry) -> Slurry:
    return replace(slurry, rheology=nearest(model, slurry.rheology))


def _as_water(slurry: Slurry) -> Slurry:
    density = water_density_kg_m3(slurry.temperature_c)
    rheology = HerschelBulkley(0.0, water_viscosity_pa_s(slurry.temperature_c), 1.0)
    return replace(slurry, density_kg_m3=density, rheology=rheology, settling=None)


def alternatives(study: Study, flow_m3h: float) -> dict[str, Entry]:
    """The same flow through the same pipes. Each head is in metres of its own fluid."""
    studies = {
        "herschel_bulkley": study,
        "bingham": study.carrying(partial(_as, "bingham")),
        "power_law": study.carrying(partial(_as, "power_law")),
        "water": study.carrying(_as_water),
    }
    result = {}
    for name, each in studies.items():
        head = each.system_head_m(flow_m3h)
        rise = head / each.line.metres(1.0)
        result[name] = {**each.line.slurry.rheology._asdict(), "head_m": head, "rise_kpa": rise}
    return result


def listings(study: Study, parts: list[Entry], others: dict[str, Entry]) -> list[Listing]:
    heads = ("static_m", "wall_m", "fittings_m")
    balance = [
        [p["name"], *(number(p[k], 2) for k in heads), number(sum(p[k] for k in heads), 2)]
        for p in parts
    ]
    ends = {
        "inlet"
        if isinstance(study.model.settings, SeriesLine)
        else "tank level": -study.line.suction_level_m,
        "end pressure": study.line.metres(study.line.end_kpa),
        "interstage": study.line.metres(study.interstage_kpa),
    }
    balance += [
        [name, "", "", "", number(head, 2)] for name, head in ends.items() if round(head, 6)
    ]
    total = others["herschel_bulkley"]
    balance.append(["total", "", "", "", number(total["head_m"], 2)])
    kinds = [
        [
            p["name"],
            number(1000 * p["diameter_m"], 0),
            number(p["velocity_m_s"], 2),
            *(figure(p[key], 3) for key in ("reynolds", "hedstrom", "darcy_factor")),
            p["regime"],
            number(p["transition_velocity_m_s"], 2),
            f"{p['homogeneity_ratio']:.3f} {p['suspension']}" if p["suspension"] else "needs d50",
        ]
        for p in parts
    ]
    beside = [
        [
            name,
            *(figure(each[key]) for key in HerschelBulkley._fields),
            number(each["head_m"], 2),
            number(each["rise_kpa"]),
        ]
        for name, each in others.items()
    ]
    return [
        Listing(
            "Energy balance, in m of slurry",
            ["Segment", "Static", "Wall", "Fittings", "Sum"],
            balance,
        ),
        Listing(
            "Flow in each segment",
            [
                "Segment",
                "mm",
                "m/s",
                "Re",
                "He",
                "Darcy f",
                "Regime",
                "Turns at\nm/s",
                "Homogeneity",
            ],
            kinds,
        ),
        Listing(
            "The same duty by other models",
            ["Model", "τ0 Pa", "K Pa·sⁿ", "n", "Head m", "kPa"],
            beside,
        ),
    ]
