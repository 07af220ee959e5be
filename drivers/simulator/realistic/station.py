"""What every arrangement of pumps shares: its ends, its tank, and its steps in time.

Each column of slurry obeys inertia·dQ/dt = pressure left over. The steps are implicit, as the
yield stress makes that equation stiff, so that a step may be a tenth of a second or a minute.
"""

from abc import abstractmethod
from collections.abc import Callable

from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.slurry import GRAVITY, Parcel, blend
from slurryd.drivers.simulator.realistic.tank import Tank
from slurryd.drivers.simulator.station import SimulatedStation

# Slurry takes minutes to pass a pipe, so it is moved on once a second however short the steps.
_CARRY_EVERY_S = 0.999
_SETTLING_STEPS = 40
# As shares of a line's full flow: the span of a slope, the largest move, and a move that ends it.
NUDGE, LARGEST_MOVE, CLOSE = 0.005, 0.25, 0.01
MOST_TRIES = 20
FLATTEST_KPA_PER_M3H = 1e-3
_DRAWS_AIR_BELOW_M = 0.3


def crossing(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function passes zero, or the nearer end."""
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return low


class RealStation(SimulatedStation):
    lines: dict[str, RealLine]
    tank: Tank | None = None
    end_pressure_kpa = 0.0
    _waited_s = 0.0

    @property
    def suction_level_m(self) -> float:
        return self.tank.level_m if self.tank and self.tank.suction else 0.0

    @property
    def end_kpa(self) -> float:
        if self.tank is None or self.tank.suction:
            return self.end_pressure_kpa
        return self.end_pressure_kpa + self._stored_kg_m3 * GRAVITY * self.tank.level_m / 1000

    @property
    def solids_t_h(self) -> float:
        return sum(x.flow_m3h * x.in_pump.solids_kg_m3 for x in self.lines.values()) / 1000

    def fill(self) -> None:
        """Put the tanks' slurry of the moment in every pipe."""
        for line in self.lines.values():
            line.fill(line.fresh())
        self._stored_kg_m3 = blend((1, x.entering) for x in self.lines.values()).density_kg_m3

    def settle(self) -> None:
        self.fill()
        for line in self.lines.values():
            for motor in line.motors.values():
                motor.speed_rpm = motor.stepped(motor.setpoint_rpm) if line.turning else 0.0
        for _ in range(_SETTLING_STEPS):
            self._flow(30.0)

    def advance(self, dt: float) -> None:
        self.turn_motors(dt)
        self._flow(dt)
        for line in self.lines.values():
            line.pumped_m3 += line.flow_m3h * dt / 3600
        self._waited_s += dt
        if self._waited_s >= _CARRY_EVERY_S:
            dt, self._waited_s = self._waited_s, 0.0
            volume, delivered = self._carry(dt, self._renewed(dt))
            if tank := self.tank:
                tank.advance(self.truth["tank_flow_m3h"], volume, dt)
                share = volume / (volume + self._held_m3(tank))
                self._stored_kg_m3 += share * (delivered.density_kg_m3 - self._stored_kg_m3)

    @staticmethod
    def _held_m3(tank: Tank) -> float:
        return tank.area_m2 * max(tank.level_m - tank.floor_m, _DRAWS_AIR_BELOW_M)

    def _renewed(self, dt: float) -> float:
        """A sump is stirred, so new slurry reaches its pumps gradually."""
        if self.tank is None or not self.tank.suction:
            return 1.0
        new = self.tank.flow_m3h * dt / 3600
        return new / (new + self._held_m3(self.tank))

    def _draw(self, line: RealLine, dt: float, renewed: float) -> Parcel:
        if self.tank and self.tank.suction:
            line.keep_prime((self.tank.level_m - self.tank.floor_m) / _DRAWS_AIR_BELOW_M, dt)
        return line.draw(dt, renewed)

    def _station_readings(self, seen: Parcel) -> dict[str, float]:
        values = {
            "flow_m3h": self.flow_m3h,
            "header_kpa": self.header_kpa,
            "density_kg_m3": seen.density_kg_m3,
            "solids_pct": seen.solids_pct,
            "temperature_c": seen.temperature_c,
        }
        if self.tank:
            values["level_m"] = self.tank.level_m
        return values

    @abstractmethod
    def _flow(self, dt: float) -> None:
        """Move the flows and the pressures on."""

    @abstractmethod
    def _carry(self, dt: float, renewed: float) -> tuple[float, Parcel]:
        """Move the slurry on. Returns the volume delivered, and what it was."""
