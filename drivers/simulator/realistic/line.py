"""One centrifugal pump, the pipes on both sides of it, and the slurry in each."""

import math
from dataclasses import dataclass

from slurryd.drivers.simulator.realistic.pipes import Plug, Run
from slurryd.drivers.simulator.realistic.pumps import Centrifugal, Displacement
from slurryd.drivers.simulator.realistic.slurry import GRAVITY, Feed, Parcel, blend, boiling_kpa
from slurryd.drivers.simulator.station import Motor, PumpLine

# A pump that draws air or vapour loses its head, and regains it, over about this time.
_PRIMING_S = 5.0
_LEAST_PRIME = 0.01


@dataclass(kw_only=True)
class RealLine(PumpLine):
    pump: Centrifugal
    feed: Feed
    suction: Run
    discharge: Run
    suction_level_m: float
    atmosphere_kpa: float
    gauge_distance_m: float = 0.0
    displacement: tuple[Displacement, Motor] | None = None
    prime: float = 1.0
    """The share of its head that the pump keeps while it draws air or vapour."""
    suction_kpa: float = 0.0
    pumped_m3: float = 0.0
    """Since the slurry in the pipes was last moved on."""

    def __post_init__(self) -> None:
        self.fill(self.fresh())

    @property
    def motors(self) -> dict[str, Motor]:
        if self.displacement:
            return {"": self.motor, "displacement_": self.displacement[1]}
        return {"": self.motor}

    @property
    def inertia(self) -> float:
        return self.suction.inertia + self.discharge.inertia

    @property
    def boils_at_kpa(self) -> float:
        return boiling_kpa(self.in_pump.temperature_c) - self.atmosphere_kpa

    def fresh(self) -> Parcel:
        return self.feed.parcel(self.truth, self.drift_pct)

    def fill(self, parcel: Parcel) -> None:
        self.entering = self.in_pump = self.leaving = parcel
        self.suction.fill(parcel)
        self.discharge.fill(parcel)
        self.gauge = Plug(self.discharge.gauge_volume_m3(self.gauge_distance_m), parcel)
        self._hold()

    def _hold(self) -> None:
        head = self.truth["head_multiplier"] * max(self.prime, _LEAST_PRIME)
        self.pump.hold(self.in_pump, head, self.truth["efficiency_multiplier"])

    def draw(self, dt: float, renewed: float) -> Parcel:
        """What the tank gives next, when this share of its contents is new."""
        self.feed.advance(dt)
        if renewed >= 1:
            return self.fresh()
        return blend(((renewed, self.fresh()), (1 - renewed, self.entering)))

    def carry(self, parcel: Parcel, dt: float) -> float:
        """Move the slurry on by what has been pumped, and return that volume."""
        volume, self.pumped_m3, self.entering = self.pumped_m3, 0.0, parcel
        if self.suction.pipes:
            parcel = self.suction.carry(volume, parcel, dt)
        leaving = self.discharge.carry(volume, parcel, dt)
        if volume > 0:
            self.in_pump, self.leaving = parcel, leaving
            self.gauge.push(volume, parcel)
        self._hold()
        return volume

    def keep_prime(self, share: float, dt: float) -> None:
        self.prime += (self.prime - min(max(share, 0.0), 1.0)) * math.expm1(-dt / _PRIMING_S)

    def tank_kpa(self, level_m: float) -> float:
        return self.entering.density_kg_m3 * GRAVITY * (self.suction_level_m + level_m) / 1000

    def drop_kpa(self, run: Run, flow_m3h: float) -> float:
        return run.static_kpa + self.truth["friction_multiplier"] * run.friction_kpa(flow_m3h)

    def needed_kpa(self, flow_m3h: float) -> float:
        """To move a flow from the start of the line's pipe to its end."""
        drop = self.drop_kpa(self.discharge, flow_m3h)
        return drop + self.drop_kpa(self.suction, flow_m3h) if self.suction.pipes else drop

    def surplus_kpa(self, flow_m3h: float) -> float:
        return self.pump.rise_kpa(flow_m3h, self.motor.speed_rpm) - self.needed_kpa(flow_m3h)

    def find_suction(self, level_m: float) -> None:
        """For a pump that draws from a tank. At rest the tank's head reaches it whole."""
        run, flow = self.suction, self.flow_m3h
        drop = self.drop_kpa(run, flow) if flow and run.pipes else run.static_kpa
        self.suction_kpa = self.tank_kpa(level_m) - drop

    def readings(self, *, check_valve: bool) -> dict[str, float]:
        flow, speed, pump, seen = self.flow_m3h, self.motor.speed_rpm, self.pump, self.gauge.leaving
        rise, turning = pump.rise_kpa(flow, speed), self.turning
        shaft = pump.shaft_kw(flow, speed) if turning else 0.0
        suction, discharge = self.suction_kpa, self.suction_kpa + rise
        if check_valve and rise < 0:
            discharge = suction
        if suction < 0 or discharge < 0:
            suction, discharge = (max(p, self.boils_at_kpa) for p in (suction, discharge))
        values = {
            "flow_m3h": flow,
            "speed_rpm": speed,
            "density_kg_m3": seen.density_kg_m3,
            "solids_pct": seen.solids_pct,
            "temperature_c": seen.temperature_c,
            "mineral_number": self.truth["mineral_number"],
            "polydispersity": self.truth["polydispersity"],
            "suction_kpa": suction,
            "discharge_kpa": discharge,
            "shaft_kw": shaft,
            "power_kw": pump.supply.electrical_kw(shaft) if turning else 0.0,
            "running": float(turning),
            "useful_volume_m3": self.useful_volume_m3,
        }
        if self.displacement:
            second, motor = self.displacement
            shaft = second.shaft_kw(flow, self.delivery_kpa - self.back_kpa) if turning else 0.0
            values |= {
                "interstage_kpa": self.back_kpa,
                "discharge_kpa": self.delivery_kpa,
                "displacement_speed_rpm": motor.speed_rpm,
                "displacement_shaft_kw": shaft,
                "displacement_power_kw": second.supply.electrical_kw(shaft) if turning else 0.0,
            }
        return values
