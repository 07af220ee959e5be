"""`size`: a settling slurry's pipe, head and motor, with the methods side by side."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from slurryd.daemon.jsonable import jsonable
from slurryd.daemon.settings.load import load_document
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.properties import concentration, property_rows
from slurryd.daemon.tools.workbench.report import Listing, Report, blaming, figure
from slurryd.daemon.tools.workbench.size_case import SizeCase
from slurryd.daemon.tools.workbench.size_duty import SizedDuty, pipe_of, work_through
from slurryd.models import sizing
from slurryd.models.slurry import Slurry

NPSH_MARGIN_M = 1.0
# A suction pipe is made wide for NPSH's sake, and short so that little can settle in it.
_SHORT_SUCTION_DIAMETERS = 10


def _name(key: str) -> str:
    return "-".join(word.capitalize() for word in key.split("_"))


def _warnings(case: SizeCase, duty: SizedDuty) -> Iterator[str]:
    suction_is_long = case.suction.length_m > _SHORT_SUCTION_DIAMETERS * case.suction.diameter_m
    for name, pipe, checked in (
        ("discharge", duty.discharge, True),
        ("suction", duty.suction, suction_is_long),
    ):
        if checked and pipe.deposits:
            yield (
                f"solids deposit in the {name} pipe: {pipe.velocity_m_s:.2f} m/s in "
                f"{1000 * pipe.diameter_m:.1f} mm is below the deposit velocity of "
                f"{max(pipe.deposit_velocity_m_s.values()):.2f} m/s. Try a narrower pipe"
            )
    wilson = duty.discharge.deposit_velocity_m_s["wilson"]
    if not duty.discharge.deposits and duty.discharge.velocity_m_s <= wilson:
        yield f"control would ask for more flow: Wilson's deposit velocity is {wilson:.2f} m/s"
    if duty.discharge.reynolds < sizing.TURBULENT_ABOVE:
        yield f"Re is {duty.discharge.reynolds:.0f}: the deposit velocities assume turbulent flow"
    if duty.tip_speed_m_s > sizing.RUBBER_TIP_SPEED_M_S:
        yield (
            f"the tip speed of {duty.tip_speed_m_s:.1f} m/s is above the "
            f"{sizing.RUBBER_TIP_SPEED_M_S} m/s that a rubber impeller takes"
        )
    if (spare := duty.npsh_available_m - case.pump.npsh_required_m) < NPSH_MARGIN_M:
        outcome = "the pump will cavitate" if spare < 0 else "the margin is under 1 m"
        yield (
            f"NPSH available is {duty.npsh_available_m:.2f} m, and {case.pump.npsh_required_m:g} m "
            f"is required: {outcome}. Raise the tank's level, or widen the suction pipe"
        )
    if duty.head_m <= 0:
        yield "gravity alone drives this flow: no pump is needed"
    elif duty.motor_kw is None:
        yield "the motor is larger than the IEC sizes, which end at 1000 kW"


def _listings(case: SizeCase, slurry: Slurry, duty: SizedDuty) -> list[Listing]:
    def used(key: str, chosen: str) -> str:
        return "used" if key == chosen else ""

    viscosities = [
        [
            f"Viscosity, {_name(key)}",
            figure(1000 * value),
            f"mPa·s {used(key, case.slurry.viscosity)}",
        ]
        for key, value in duty.viscosity_pa_s.items()
    ]
    pipe = duty.discharge
    pipes = [
        [
            number(1000 * each.diameter_m),
            *(number(v, 2) for v in (each.velocity_m_s, *each.deposit_velocity_m_s.values())),
            ", ".join(["deposits"] * each.deposits + ["used"] * (each is pipe)),
        ]
        for each in duty.candidates
    ]
    friction = [
        [_name(key), number(f, 4), number(100 * pipe.gradient(key), 2), used(key, case.friction)]
        for key, f in pipe.darcy_factor.items()
    ]
    heads = [[k.replace("_", " ").capitalize(), number(v, 2)] for k, v in duty.head_parts_m.items()]
    pump = [
        ["Head ratio (Cave)", number(duty.head_ratio, 4), ""],
        ["Head on the water curve", number(duty.water_head_m, 2), "m"],
        ["Shaft power", number(duty.shaft_kw, 2), "kW"],
        ["Motor", figure(duty.motor_kw), f"kW, with a margin of {100 * case.motor_margin:g} %"],
        ["Tip speed", number(duty.tip_speed_m_s, 2), "m/s"],
        [
            "NPSH available",
            number(duty.npsh_available_m, 2),
            f"m, for {case.pump.npsh_required_m:g} required",
        ],
    ]
    return [
        Listing(
            "Slurry", ["Property", "Value", ""], property_rows(concentration(slurry)) + viscosities
        ),
        Listing(
            f"Velocity at {case.flow_m3h:g} m³/h against the deposit velocities, in m/s",
            ["Bore mm", "Velocity", *map(_name, pipe.deposit_velocity_m_s), ""],
            pipes,
        ),
        Listing(
            f"Friction in {1000 * pipe.diameter_m:.1f} mm, at Re {pipe.reynolds:.0f}",
            ["Method", "Darcy f", "m per 100 m", ""],
            friction,
        ),
        Listing("Head", ["Part", "m of slurry"], [*heads, ["Total", number(duty.head_m, 2)]]),
        Listing("Pump", ["Property", "Value", ""], pump),
    ]


def _panel(case: SizeCase, slurry: Slurry, duty: SizedDuty) -> Panel:
    bores = [1000 * pipe.diameter_m for pipe in duty.candidates]
    fine = np.linspace(0.85 * min(bores), 1.1 * max(bores), 60)
    viscosity = duty.viscosity_pa_s[case.slurry.viscosity]
    pipes = [pipe_of(case, slurry, viscosity, bore / 1000) for bore in fine.tolist()]
    series = [
        Series(f"At {case.flow_m3h:g} m³/h", fine, [p.velocity_m_s for p in pipes], "line", 0)
    ]
    for i, key in enumerate(duty.discharge.deposit_velocity_m_s, 1):
        deposit = [pipe.deposit_velocity_m_s[key] for pipe in pipes]
        series.append(Series(f"Deposit, {_name(key)}", fine, deposit, "dashed", i))
    series += [
        Series("Candidates", bores, [pipe.velocity_m_s for pipe in duty.candidates], "points", 0),
        Series("Used", [1000 * duty.discharge.diameter_m], [duty.discharge.velocity_m_s], "star"),
    ]
    return Panel("Choice of discharge pipe", "Bore (mm)", "Velocity (m/s)", series)


def size_pump(path: Path) -> Report:
    case = load_document(path, SizeCase)
    slurry = case.slurry.build()
    with blaming(path):
        duty = work_through(case, slurry)
    data = {
        "feasible": not duty.discharge.deposits,
        "diameter_m": duty.discharge.diameter_m,
        **concentration(slurry),
        **jsonable(duty),
    }
    listings = _listings(case, slurry, duty)
    return Report(data, listings, list(_warnings(case, duty)), [_panel(case, slurry, duty)])
