"""One centrifugal pump with its pipe and its slurry.

`back_kpa` is the pressure that the pipe delivers into: the header's in a parallel station,
the displacement pump's inlet in a booster station.
"""

from dataclasses import dataclass
from typing import NamedTuple

from slurryd.models.centrifugal import (
    HIGHEST_EFFICIENCY,
    CentrifugalPump,
    hydraulic_kw,
    runout_m3h,
)
from slurryd.models.numeric import Values, at_least, at_most, bracketed_root, last_root
from slurryd.models.pipe import Segment, column_kpa, friction_kpa, static_kpa
from slurryd.models.slurry import Slurry, vapour_pressure_kpa


class Multipliers(NamedTuple):
    """How a real line differs from its settings: learned by the daemon, given to the simulator."""

    head: float = 1.0
    friction: float = 1.0
    efficiency: float = 1.0


class Flanges(NamedTuple):
    """Gauge pressures at the pump."""

    suction_kpa: Values
    discharge_kpa: Values

    def against(self, back_kpa: Values) -> "Flanges":
        return Flanges(self.suction_kpa, self.discharge_kpa + back_kpa)


class Duty(NamedTuple):
    """An operating point. Both ratios include the multipliers; efficiency is a fraction."""

    flow_m3h: Values
    head_m: Values
    speed_rpm: Values
    efficiency: Values
    shaft_kw: Values
    suction_kpa: Values
    discharge_kpa: Values
    npsh_available_m: Values
    head_ratio: Values
    efficiency_ratio: Values


@dataclass(frozen=True)
class Line:
    pump: CentrifugalPump
    pipe: tuple[Segment, ...]
    slurry: Slurry
    multipliers: Multipliers = Multipliers()  # noqa: RUF009
    suction_level_m: float = 0.0
    """Height of the tank's surface above the start of the pipe."""
    atmosphere_kpa: float = 101.325
    end_kpa: float = 0.0
    """A steady pressure at the far end, such as a cyclone's or that of a tank's level."""

    def parts_kpa(self, flow_m3h: Values, *, suction: bool) -> tuple[Values, Values]:
        """The static pressure and the unmultiplied friction of one side of the pump."""
        side = [segment for segment in self.pipe if segment.suction == suction]
        if not side:
            return 0.0, 0.0 * flow_m3h
        density = self.slurry.density_kg_m3
        return static_kpa(side, density), friction_kpa(
            side, flow_m3h, density, self.slurry.rheology, self.slurry.settling
        )

    def flanges(self, flow_m3h: Values, back_kpa: Values = 0.0) -> Flanges:
        tank = column_kpa(self.suction_level_m, self.slurry.density_kg_m3)
        lift, loss = self.parts_kpa(flow_m3h, suction=True)
        static, friction = self.parts_kpa(flow_m3h, suction=False)
        return Flanges(
            tank - lift - self.multipliers.friction * loss,
            static + self.multipliers.friction * friction + self.end_kpa + back_kpa,
        )

    def metres(self, pressure_kpa: Values) -> Values:
        """A pressure as a head of this slurry."""
        return pressure_kpa / column_kpa(1.0, self.slurry.density_kg_m3)

    def npsh_available_m(self, suction_kpa: Values) -> Values:
        vapour = vapour_pressure_kpa(self.slurry.temperature_c)
        return self.metres(self.atmosphere_kpa + suction_kpa - vapour)

    def pump_head_m(self, flow_m3h: Values, speed_rpm: Values) -> Values:
        ratios = self.pump.ratios(self.slurry, flow_m3h, speed_rpm)
        return self.multipliers.head * self.pump.head_m(flow_m3h, speed_rpm, ratios)

    def duty(self, flow_m3h: Values, back_kpa: Values = 0.0) -> Duty:
        """The operating point that delivers a flow, whatever the limits."""
        return self.duty_between(flow_m3h, self.flanges(flow_m3h, back_kpa))

    def duty_between(
        self, flow_m3h: Values, flanges: Flanges, speed_rpm: Values | None = None
    ) -> Duty:
        """The operating point at known pressures, and at a measured speed if there is one."""
        head = self.metres(flanges.discharge_kpa - flanges.suction_kpa)
        if speed_rpm is None:
            speed_rpm, ratios = self.pump.speed_rpm(
                self.slurry, flow_m3h, head / self.multipliers.head
            )
        else:
            ratios = self.pump.ratios(self.slurry, flow_m3h, speed_rpm)
        plain = self.pump.efficiency(flow_m3h, head, speed_rpm, ratios)
        efficiency = at_most(plain * self.multipliers.efficiency, HIGHEST_EFFICIENCY)
        useful = hydraulic_kw(flow_m3h, at_least(head, 0.0), self.slurry.density_kg_m3)
        return Duty(
            flow_m3h,
            head,
            speed_rpm,
            efficiency,
            useful / efficiency,
            *flanges,
            self.npsh_available_m(flanges.suction_kpa),
            ratios.head * self.multipliers.head,
            ratios.efficiency * self.multipliers.efficiency,
        )

    def surplus_m(self, flow_m3h: Values, speed_rpm: Values, back_kpa: Values = 0.0) -> Values:
        """The pump's head less the system's: what accelerates the slurry."""
        suction, discharge = self.flanges(flow_m3h, back_kpa)
        return self.pump_head_m(flow_m3h, speed_rpm) - self.metres(discharge - suction)

    def flow_at(self, speed_rpm: float, back_kpa: float = 0.0) -> float:
        """The steady flow at a speed; zero where the pump cannot break the yield stress."""
        ratio = max(speed_rpm, self.pump.max_speed_rpm) / self.pump.reference_speed_rpm
        top = runout_m3h(self.pump.head_curve) * ratio

        def shortfall_m(flow_m3h: Values) -> Values:
            return -self.surplus_m(flow_m3h, speed_rpm, back_kpa)

        if self.slurry.settling is not None:  # the curves may cross again, over a bed
            return last_root(shortfall_m, top, 1e-6)
        return float(bracketed_root(shortfall_m, 0.0, top, 1e-6))

    def warnings(self, speed_rpm: float) -> tuple[str, ...]:
        """Where the models are used outside their ranges."""
        ratio = self.pump.speed_ratio(max(speed_rpm, self.pump.min_speed_rpm))
        return self.slurry.warnings + self.pump.correction.warnings(self.slurry, ratio)
