"""The plain numbers from which the realistic plant's slurries, pipes and pumps are made."""

import math
from collections.abc import Sequence

from slurryd.daemon.settings.stations import SegmentSettings
from slurryd.drivers.simulator.realistic.blemishes import Blemishes
from slurryd.drivers.simulator.realistic.pipes import Particles, Pipe, Run
from slurryd.drivers.simulator.realistic.pumps import Centrifugal, Derating, Displacement, Supply
from slurryd.drivers.simulator.realistic.slurry import GRAVITY, Ore, Parcel
from slurryd.models.centrifugal import CentrifugalPump, Drive, EfficiencyMap, runout_m3h
from slurryd.models.displacement import DisplacementPump
from slurryd.models.head_correction import Ratios
from slurryd.models.rheology import Conditions
from slurryd.models.slurry import Material

Owner = tuple[str, ...]
# Settings with one fixed flow curve say nothing of solids. Laterite thickens this much a point.
_THICKENING_PER_POINT = 0.14
_POWER_POINTS = 40
# A data sheet's power says nothing this far past its best flow, so it is held from there on.
_POWER_KNOWN_TO = 1.4


def ore_of(material: Material, nominal: Conditions, sizes: Blemishes, station: str) -> Ore:
    """The model's flow curve at the nominal conditions and its slopes there, each a little off."""
    base = material.at(nominal).rheology
    slopes = {}
    for name in ("solids_pct", "temperature_c", "mineral_number"):
        moved = material.at(nominal._replace(**{name: getattr(nominal, name) + 1})).rheology
        of_yield, of_consistency = (
            math.log(new / old) if new > 0 and old > 0 else 0.0
            for new, old in zip(moved[:2], base[:2], strict=True)
        )
        slopes[name] = (of_yield, of_consistency)
    if sizes.realistic and base.yield_stress_pa > 0 and not any(slopes["solids_pct"]):
        slopes["solids_pct"] = (_THICKENING_PER_POINT, _THICKENING_PER_POINT)
    effect = 1 + sizes.either_way("solids_effect_error_pct", station) / 100
    slopes["solids_pct"] = (effect * slopes["solids_pct"][0], effect * slopes["solids_pct"][1])
    stress = 1 + sizes.either_way("stress_error_pct", station) / 100
    return Ore(
        material.solids_density_kg_m3,
        material.liquid_density_kg_m3,
        nominal._asdict(),
        stress * float(base.yield_stress_pa),
        stress * float(base.consistency_pa_sn),
        float(base.flow_index),
        slopes,
    )


def shear_rate_1_s(pipe: Sequence[SegmentSettings], flow_m3h: float) -> float:
    """8V/D, weighted by each segment's part in the friction."""
    weights = [s.length_m / s.diameter_m + 1e-9 for s in pipe]
    rates = [32 * flow_m3h / (3600 * s.parallel * math.pi * s.diameter_m**3) for s in pipe]
    return sum(w * rate for w, rate in zip(weights, rates, strict=True)) / sum(weights)


def run_of(
    segments: Sequence[SegmentSettings],
    first: Parcel,
    particles: Particles | None,
    fitting_reynolds: float,
) -> Run:
    keys = {"diameter_m", "length_m", "loss_coefficient", "rise_m", "roughness_m", "parallel"}
    return Run(
        [
            Pipe(
                **segment.model_dump(include=keys),
                first=first,
                fitting_reynolds=fitting_reynolds,
                particles=particles,
            )
            for segment in segments
        ]
    )


def _supply(drive: Drive, sizes: Blemishes, owner: Owner) -> Supply:
    fixed = sizes.size("motor_fixed_loss_pct", *owner) / 100
    return Supply(drive.motor_kw, drive.motor_efficiency, fixed)


def _water_kw(pump: CentrifugalPump, flow_m3h: float) -> float:
    """On the data sheet. A map is not used: only its best point, with a parabola through it."""
    a, b, c = pump.head_curve
    head, share = a + (b + c * flow_m3h) * flow_m3h, flow_m3h / pump.best.flow_m3h
    if isinstance(pump.efficiency_curve, EfficiencyMap):
        efficiency = pump.best.efficiency * share * (2 - share)
    else:
        efficiency = float(pump.efficiency_curve.at(flow_m3h, head, 1.0, Ratios(1.0, 1.0, 1.0)))
    return GRAVITY * flow_m3h * head / 3600 / max(efficiency, 1e-6)


def centrifugal_of(
    pump: CentrifugalPump, material: Material, nominal: Conditions, sizes: Blemishes, owner: Owner
) -> Centrifugal:
    last = min(_POWER_KNOWN_TO * pump.best.flow_m3h, 0.75 * runout_m3h(pump.head_curve))
    step = last / _POWER_POINTS
    solids, speed = nominal.solids_pct, (pump.min_speed_rpm + pump.max_speed_rpm) / 2
    here, thicker = (
        pump.ratios(material.at(nominal._replace(solids_pct=s)), pump.best.flow_m3h, speed)
        for s in (solids, solids + 1)
    )
    head, _, efficiency = (
        Derating(float(now), solids, float(then - now))
        for now, then in zip(here, thicker, strict=True)
    )
    a, b, c = pump.head_curve
    steeper = 1 + sizes.size("curve_steeper_pct", *owner) / 100
    return Centrifugal(
        pump.reference_speed_rpm,
        (a, min(b, b * steeper), c * steeper / float(here.flow) ** 2),
        tuple(_water_kw(pump, max(i, 0.01) * step) for i in range(_POWER_POINTS + 1)),
        step,
        head,
        efficiency,
        _supply(pump, sizes, owner),
        1 - sizes.size("head_loss_pct", *owner) / 100,
        1 - sizes.size("efficiency_loss_pct", *owner) / 100,
    )


def displacement_of(
    pump: DisplacementPump, viscosity_pa_s: float, sizes: Blemishes, owner: Owner
) -> Displacement:
    worn = 1 + sizes.size("curve_steeper_pct", *owner) / 100
    return Displacement(
        pump.displacement_m3h_per_rpm,
        worn * float(pump.slip_m3h(1.0, viscosity_pa_s)),
        pump.efficiency * (1 - sizes.size("efficiency_loss_pct", *owner) / 100),
        _supply(pump, sizes, owner),
    )
