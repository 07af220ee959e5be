"""A sizing case worked through, from viscosity to motor."""

from dataclasses import dataclass
from typing import NamedTuple

from fluids.atmosphere import ATMOSPHERE_1976

from slurryd.daemon.tools.workbench.size_case import SizeCase
from slurryd.models import settling, sizing
from slurryd.models.centrifugal import hydraulic_kw
from slurryd.models.head_correction import cave_ratio
from slurryd.models.pipe import Segment, column_kpa
from slurryd.models.pipe_diagnostics import reynolds
from slurryd.models.rheology import HerschelBulkley
from slurryd.models.slurry import Slurry, settled, vapour_pressure_kpa


class Pipe(NamedTuple):
    diameter_m: float
    velocity_m_s: float
    deposit_velocity_m_s: dict[str, float]
    deposits: bool
    reynolds: float
    darcy_factor: dict[str, float]

    def gradient(self, method: str) -> float:
        """Metres of slurry per metre."""
        return (
            self.darcy_factor[method] / self.diameter_m * sizing.velocity_head_m(self.velocity_m_s)
        )


@dataclass(frozen=True)
class SizedDuty:
    viscosity_pa_s: dict[str, float]
    candidates: list[Pipe]
    discharge: Pipe
    suction: Pipe
    head_parts_m: dict[str, float]
    head_m: float
    head_ratio: float
    water_head_m: float
    shaft_kw: float
    motor_kw: float | None
    tip_speed_m_s: float
    npsh_available_m: float


def _velocity(case: SizeCase, diameter_m: float) -> float:
    return float(Segment(diameter_m, 0.0).velocity_m_s(case.flow_m3h))


def _wilson_darcy(case: SizeCase, slurry: Slurry, diameter_m: float) -> float:
    """The gradient that control uses in a level pipe, as a Darcy factor of the whole slurry."""
    mix, density = settled(slurry, case.slurry.d50_um), slurry.density_kg_m3
    pipe = Segment(diameter_m, diameter_m, 1.0, roughness_m=case.discharge.roughness)
    wall, velocity_head = pipe.losses_kpa(case.flow_m3h, density, mix.rheology, mix.settling)
    return float(wall / velocity_head)


def pipe_of(case: SizeCase, slurry: Slurry, viscosity_pa_s: float, diameter_m: float) -> Pipe:
    velocity = _velocity(case, diameter_m)
    gravity = slurry.solids_density_kg_m3 / slurry.liquid_density_kg_m3
    deposit = {
        "jergensen_samuell": settling.jergensen_samuell_velocity_m_s(
            diameter_m, gravity, case.slurry.d50_um, slurry.volume_fraction
        )
    }
    if case.durand_factor:
        deposit["durand"] = settling.durand_velocity_m_s(case.durand_factor, diameter_m, gravity)
    number = reynolds(
        velocity, diameter_m, slurry.density_kg_m3, HerschelBulkley(0, viscosity_pa_s, 1)
    )
    factors = sizing.darcy_factors(
        velocity, diameter_m, number, case.discharge.roughness, case.hazen_williams_c
    )
    factors["wilson"] = _wilson_darcy(case, slurry, diameter_m)
    wilson = settling.wilson_velocity_m_s(diameter_m, gravity, case.slurry.d50_um)
    deposits = velocity <= max(*deposit.values(), wilson if case.friction == "wilson" else 0.0)
    return Pipe(diameter_m, velocity, deposit | {"wilson": wilson}, deposits, number, factors)


def _cone_m(case: SizeCase, from_m: float, to_m: float) -> float:
    narrow = sizing.velocity_head_m(_velocity(case, min(from_m, to_m)))
    return sizing.cone_k(from_m, to_m, case.pump.cone_angle_deg) * narrow


def _suction_losses_m(case: SizeCase, pipe: Pipe) -> dict[str, float]:
    length = case.suction.length_m + case.suction.fittings_m(pipe.diameter_m)
    return {
        "tank_outlet": sizing.TANK_OUTLET_K * sizing.velocity_head_m(pipe.velocity_m_s),
        "suction_pipe": length * pipe.gradient(case.friction),
        "inlet_cone": _cone_m(case, pipe.diameter_m, case.pump.inlet_m),
    }


def work_through(case: SizeCase, slurry: Slurry) -> SizedDuty:
    """Chooses the widest pipe that does not deposit or, failing that, the narrowest."""
    liquid, cv = case.slurry.liquid_viscosity_pa_s, slurry.volume_fraction
    viscosities = {
        "thomas": liquid * settling.thomas_viscosity_ratio(cv),
        "concha": liquid * settling.concha_viscosity_ratio(cv),
    }
    viscosity = viscosities[case.slurry.viscosity]
    diameters = sorted(set(case.discharge.candidate_diameters_m), reverse=True)
    candidates = [pipe_of(case, slurry, viscosity, diameter) for diameter in diameters]
    pipe = next((each for each in candidates if not each.deposits), candidates[-1])
    suction = pipe_of(case, slurry, viscosity, case.suction.diameter_m)

    metre_kpa = column_kpa(1.0, slurry.density_kg_m3)
    suction_losses = _suction_losses_m(case, suction)
    gradient = pipe.gradient(case.friction)
    parts = {
        "static": case.discharge.rise_m - case.suction.level_m,
        **suction_losses,
        "outlet_cone": _cone_m(case, case.pump.outlet_m, pipe.diameter_m),
        "discharge_pipe": gradient * case.discharge.length_m,
        "discharge_fittings": gradient * case.discharge.fittings_m(pipe.diameter_m),
        # Even an open end carries its velocity head away.
        "end_pressure": max(
            case.discharge.end_pressure_kpa / metre_kpa, sizing.velocity_head_m(pipe.velocity_m_s)
        ),
    }
    head = sum(parts.values())
    ratio = cave_ratio(slurry.solids_pct, slurry.solids_density_kg_m3 / 1000, case.slurry.d50_um)
    useful = hydraulic_kw(case.flow_m3h, max(head, 0.0), slurry.density_kg_m3)
    shaft = useful / (case.pump.efficiency * ratio)
    above_vapour = ATMOSPHERE_1976(case.altitude_m).P / 1000 - vapour_pressure_kpa(
        slurry.temperature_c
    )
    return SizedDuty(
        viscosities,
        candidates,
        pipe,
        suction,
        parts,
        head,
        ratio,
        head / ratio,
        shaft,
        sizing.iec_motor_kw(shaft * (1 + case.motor_margin)) if head > 0 else None,
        sizing.tip_speed_m_s(case.pump.impeller_m, case.pump.speed_rpm),
        above_vapour / metre_kpa + case.suction.level_m - sum(suction_losses.values()),
    )
