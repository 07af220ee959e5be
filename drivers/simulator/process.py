"""The ideal plant: the daemon's own equations with other parameters, integrated in time."""

from dataclasses import dataclass, field, replace

from slurryd.drivers.simulator.station import Motor, PumpLine, SimulatedStation
from slurryd.models.displacement import DisplacementPump
from slurryd.models.header import Header, blend
from slurryd.models.line import Flanges, Line, Multipliers
from slurryd.models.numeric import SECONDS_PER_HOUR, clamp
from slurryd.models.pipe import Segment, column_kpa
from slurryd.models.rheology import Conditions
from slurryd.models.slurry import Material, vapour_pressure_kpa

_SETTLING_STEPS = 40


@dataclass(kw_only=True)
class SimulatedLine(PumpLine):
    line: Line
    material: Material
    displacement: tuple[DisplacementPump, Motor] | None = None
    _made_from: tuple[float, ...] = field(default=(), repr=False)

    @property
    def motors(self) -> dict[str, Motor]:
        return {"": self.motor} | (
            {"displacement_": self.displacement[1]} if self.displacement else {}
        )

    def refresh(self) -> None:
        if (state := (*self.truth.values(), self.drift_pct)) != self._made_from:
            self._made_from = state
            conditions = Conditions(*(self.truth[name] for name in Conditions._fields))
            solids = clamp(conditions.solids_pct + self.drift_pct, 0.0, 85.0)
            self.line = replace(
                self.line,
                slurry=self.material.at(conditions._replace(solids_pct=solids)),
                multipliers=Multipliers(
                    *(self.truth[f"{n}_multiplier"] for n in Multipliers._fields)
                ),
            )

    def surplus_kpa(self, flow_m3h: float) -> float:
        """What the pump has left at the end of its own pipe."""
        surplus = self.line.surplus_m(flow_m3h, self.motor.speed_rpm)
        return float(column_kpa(surplus, self.line.slurry.density_kg_m3))

    def readings(self) -> dict[str, float]:
        line, flow, speed = self.line, self.flow_m3h, self.motor.speed_rpm
        slurry, pump = line.slurry, line.pump
        suction = line.flanges(flow).suction_kpa
        discharge = suction + column_kpa(
            max(line.pump_head_m(flow, speed), 0.0), slurry.density_kg_m3
        )
        # Against a shut line a pump still churns, where ρgQH/η would say that it takes nothing.
        churn = max(flow, 0.02 * self.full_flow_m3h)
        shaft = line.duty_between(churn, Flanges(suction, discharge), speed).shaft_kw
        values = {
            **slurry.conditions._asdict(),
            "flow_m3h": flow,
            "speed_rpm": speed,
            "density_kg_m3": slurry.density_kg_m3,
            "suction_kpa": suction,
            "discharge_kpa": discharge,
            "shaft_kw": shaft if self.turning else 0.0,
            "power_kw": pump.electrical_kw(shaft) if self.turning else 0.0,
            "running": float(self.turning),
            "useful_volume_m3": self.useful_volume_m3,
        }
        if self.displacement:
            second, motor = self.displacement
            shaft = second.shaft_kw(flow, self.delivery_kpa - self.back_kpa)
            values |= {
                "interstage_kpa": self.back_kpa,
                "discharge_kpa": self.delivery_kpa,
                "displacement_speed_rpm": motor.speed_rpm,
                "displacement_shaft_kw": shaft,
                "displacement_power_kw": second.electrical_kw(shaft) if shaft else 0.0,
            }
        return values


class IdealStation(SimulatedStation):
    lines: dict[str, SimulatedLine]
    header = Header()

    def settle(self) -> None:
        for _ in range(_SETTLING_STEPS):
            self.advance(30.0)

    def advance(self, dt: float) -> None:
        self.turn_motors(dt)
        lines = list(self.lines.values())
        for line in lines:
            line.refresh()
            if line.displacement:
                advance_train(line, dt)
        if not lines[0].displacement:
            self.header_kpa = advance_parallel(lines, self.header, dt)

    def readings(self, line: str) -> dict[str, float]:
        return self.lines[line].readings() if line else {"header_kpa": self.header_kpa}


def _inertia(segments: tuple[Segment, ...], density: float) -> float:
    """ρL/A, in kPa for each m³/h gained in a second."""
    return density * sum(s.length_m / s.area_m2 for s in segments) / (1000 * SECONDS_PER_HOUR)


def advance_parallel(lines: list[SimulatedLine], header: Header, dt: float) -> float:
    """Move the flows on, and return the header's pressure.

    Each line obeys inertia·dQ/dt = surplus − header pressure, behind a check valve. The step is
    implicit, as the yield stress makes the equation stiff near standstill.
    """
    slurries = [item.line.slurry for item in lines]
    mix = blend(slurries, [item.flow_m3h for item in lines])
    pressure = float(header.pressure_kpa(mix))
    nudge = 0.02 * max(item.full_flow_m3h for item in lines)
    slope = (header.pressure_kpa(mix._replace(flow_m3h=mix.flow_m3h + nudge)) - pressure) / nudge
    shared = slope + _inertia(header.segments, mix.density_kg_m3) / dt
    moving = []
    for item in lines:
        if item.shut:
            item.flow_m3h = 0.0
            continue
        surplus = item.surplus_kpa(item.flow_m3h)
        if item.flow_m3h > 0 or surplus > pressure:
            own = max((surplus - item.surplus_kpa(item.flow_m3h + nudge)) / nudge, 1e-3)
            stiffness = own + _inertia(item.line.pipe, item.line.slurry.density_kg_m3) / dt
            moving.append((item, surplus - pressure, stiffness))
    # A line cannot lose more than it has: take out those that would, and solve again.
    lost = rise = 0.0
    while moving:
        gained = sum(force / stiffness for _, force, stiffness in moving) - lost
        rise = shared * gained / (1 + shared * sum(1 / stiffness for *_, stiffness in moving))
        halted = [m for m in moving if m[0].flow_m3h + (m[1] - rise) / m[2] < 0]
        if not halted:
            break
        for item, *_ in halted:
            lost, item.flow_m3h = lost + item.flow_m3h, 0.0
        moving = [m for m in moving if not any(m is h for h in halted)]
    for item, force, stiffness in moving:
        item.flow_m3h += (force - rise) / stiffness
    return pressure + rise


def advance_train(item: SimulatedLine, dt: float) -> None:
    """The displacement pump takes its flow, unless its inlet falls to the vapour pressure."""
    assert item.displacement is not None
    (pump, motor), line = item.displacement, item.line
    viscosity = line.slurry.rheology.apparent_viscosity_pa_s()
    flow = pump.flow_m3h(motor.speed_rpm, item.delivery_kpa - item.back_kpa, viscosity)
    accelerating = _inertia(line.pipe, line.slurry.density_kg_m3) * (flow - item.flow_m3h) / dt
    boiling = vapour_pressure_kpa(line.slurry.temperature_c) - line.atmosphere_kpa
    item.back_kpa = item.surplus_kpa(flow) - accelerating
    if item.back_kpa < boiling:
        item.back_kpa, flow = boiling, min(flow, line.flow_at(item.motor.speed_rpm, boiling))
    item.flow_m3h = flow
