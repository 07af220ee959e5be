"""Pumps in parallel, in series, and before a displacement pump, integrated in time.

Each column of slurry obeys inertia·dQ/dt = pressure left over. The steps are implicit, as the
yield stress makes that equation stiff, so that a step may be a tenth of a second or a minute.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping

from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.pipes import Plug, Run
from slurryd.drivers.simulator.realistic.slurry import GRAVITY, Parcel, blend
from slurryd.drivers.simulator.realistic.tank import Tank
from slurryd.drivers.simulator.station import SimulatedStation

# Slurry takes minutes to pass a pipe, so it is moved on once a second however short the steps.
_CARRY_EVERY_S = 0.999
_SETTLING_STEPS = 40
# As shares of a line's full flow: the span of a slope, the largest move, and a move that ends it.
_NUDGE, _LARGEST_MOVE, _CLOSE = 0.005, 0.25, 0.01
_MOST_TRIES = 20
_FLATTEST_KPA_PER_M3H = 1e-3
_DRAWS_AIR_BELOW_M = 0.3
_CAVITATES_WITHIN_KPA = 20.0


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


class Parallel(RealStation):
    """Each line has a check valve, and all deliver into one header."""

    header = Run([])
    header_multiplier = 1.0
    gauge_distance_m = 0.0

    def fill(self) -> None:
        super().fill()
        parcel = blend((x.flow_m3h + 1e-9, x.leaving) for x in self.lines.values())
        self.header.fill(parcel)
        self._gauge = Plug(self.header.gauge_volume_m3(self.gauge_distance_m), parcel)

    def back_kpa(self, total_m3h: float) -> float:
        friction = self.header_multiplier * self.header.friction_kpa(total_m3h)
        return self.end_kpa + self.header.static_kpa + friction

    def steady_rpm(self, line: RealLine, flow_m3h: float, back_kpa: float) -> float:
        rise = line.needed_kpa(flow_m3h) + back_kpa - line.tank_kpa(self.suction_level_m)
        return line.pump.speed_rpm(flow_m3h, rise)

    def start_at(self, flows: Mapping[str, float]) -> None:
        """Run these lines, at the local speeds that give these flows."""
        for name, line in self.lines.items():
            line.running, line.flow_m3h = name in flows, flows.get(name, 0.0)
        self.fill()
        back = self.back_kpa(self.flow_m3h)
        for line in self.lines.values():
            flow = line.flow_m3h or line.full_flow_m3h / 2
            line.motor.set_local(self.steady_rpm(line, flow, back))

    def _flow(self, dt: float) -> None:
        level, moving = self.suction_level_m, []
        for line in self.lines.values():
            if line.shut:
                line.flow_m3h = 0.0
            else:
                moving.append((line, line.flow_m3h, line.tank_kpa(level), line.inertia / dt))
        before = self.flow_m3h
        for _ in range(_MOST_TRIES):
            if self._improve(moving, before, self.header.inertia / dt) < _CLOSE:
                break
        for line in self.lines.values():
            line.find_suction(level)

    def _improve(
        self, moving: list[tuple[RealLine, float, float, float]], before: float, inertia: float
    ) -> float:
        """One step of Newton's method. Returns the largest move, as a share of full flow."""
        total = self.flow_m3h
        back, nudge = self.back_kpa(total), _NUDGE * total + 0.1
        shared = max((self.back_kpa(total + nudge) - back) / nudge + inertia, 0.0)
        back += inertia * (total - before)
        free = []
        for line, old, tank, own in moving:
            flow, nudge = line.flow_m3h, _NUDGE * line.full_flow_m3h
            surplus = line.surplus_kpa(flow)
            force = tank + surplus - own * (flow - old) - back
            if flow > 0 or force > 0:
                slope = (surplus - line.surplus_kpa(flow + nudge)) / nudge
                free.append((line, force, max(slope, _FLATTEST_KPA_PER_M3H) + own))
        lost = largest = 0.0
        while True:
            gained = sum([force / stiffness for _, force, stiffness in free]) - lost
            rise = shared * gained / (1 + shared * sum([1 / entry[2] for entry in free]))
            # A check valve closes on a line that would lose more than it has.
            closing = [x for x, force, stiff in free if x.flow_m3h + (force - rise) / stiff < 0]
            if not closing:
                break
            for line in closing:
                largest = max(largest, line.flow_m3h / line.full_flow_m3h)
                lost, line.flow_m3h = lost + line.flow_m3h, 0.0
            free = [entry for entry in free if not any(entry[0] is line for line in closing)]
        for line, force, stiffness in free:
            move = min((force - rise) / stiffness / line.full_flow_m3h, _LARGEST_MOVE)
            line.flow_m3h = max(line.flow_m3h + move * line.full_flow_m3h, 0.0)
            largest = max(largest, abs(move))
        self.header_kpa = back + rise
        return largest

    def _carry(self, dt: float, renewed: float) -> tuple[float, Parcel]:
        parts, volume = [], 0.0
        for line in self.lines.values():
            if pumped := line.carry(self._draw(line, dt, renewed), dt):
                parts.append((pumped, line.leaving))
                volume += pumped
        parcel = blend(parts) if parts else self._gauge.leaving
        if parts:
            self._gauge.push(volume, parcel)
        return volume, self.header.carry(volume, parcel, dt)

    def readings(self, line: str) -> dict[str, float]:
        if line:
            return self.lines[line].readings(check_valve=True)
        if self.header.pipes:
            return self._station_readings(self._gauge.leaving)
        lines = self.lines.values()
        return self._station_readings(blend((x.flow_m3h + 1e-9, x.gauge.leaving) for x in lines))


class Series(RealStation):
    """One rigid column through every pump, stopped ones too. It cannot run backwards."""

    @property
    def first(self) -> RealLine:
        return next(iter(self.lines.values()))

    @property
    def flow_m3h(self) -> float:
        return self.first.flow_m3h

    @property
    def solids_t_h(self) -> float:
        return self.flow_m3h * self.first.in_pump.solids_kg_m3 / 1000

    def fill(self) -> None:
        super().fill()
        for line in self.lines.values():
            line.fill(self.first.entering)

    def start_at(self, flow_m3h: float, suctions_kpa: Mapping[str, float]) -> None:
        """Each local speed leaves the next pump the suction given, as far as the drives can."""
        self.fill()
        pressure = self.first.tank_kpa(self.suction_level_m)
        targets = [*(suctions_kpa[name] for name in list(self.lines)[1:]), self.end_kpa]
        for line, target in zip(self.lines.values(), targets, strict=True):
            line.flow_m3h, needed = flow_m3h, line.needed_kpa(flow_m3h)
            line.motor.set_local(line.pump.speed_rpm(flow_m3h, target + needed - pressure))
            pressure += line.pump.rise_kpa(flow_m3h, line.running * line.motor.local_rpm) - needed

    def _flow(self, dt: float) -> None:
        lines, first = self.lines.values(), self.first
        inlet, full = first.tank_kpa(self.suction_level_m), first.full_flow_m3h
        ends, inertia = inlet - self.end_kpa, sum([line.inertia for line in lines]) / dt
        flow = old = first.flow_m3h
        for _ in range(_MOST_TRIES):
            surplus = sum([line.surplus_kpa(flow) for line in lines])
            beyond = sum([line.surplus_kpa(flow + _NUDGE * full) for line in lines])
            slope = max((surplus - beyond) / (_NUDGE * full), _FLATTEST_KPA_PER_M3H)
            move = (ends + surplus - inertia * (flow - old)) / (slope + inertia)
            move = max(min(move, _LARGEST_MOVE * full), -flow)
            flow += move
            if abs(move) < _CLOSE * full:
                break
        self._find_pressures(flow, (flow - old) / dt, inlet)

    def _find_pressures(self, flow: float, gaining: float, pressure: float) -> None:
        lines = list(self.lines.values())
        runs = [(line, run) for line in lines for run in (line.suction, line.discharge)]
        frictions = [line.drop_kpa(run, flow) - run.static_kpa for line, run in runs]
        rises = [line.pump.rise_kpa(flow, line.motor.speed_rpm) for line in lines]
        fixed = [run.static_kpa + run.inertia * gaining for _, run in runs]
        # A column at rest holds back only as much as pushes on it.
        pushing = pressure + sum(rises) - sum(fixed) - self.end_kpa
        used = 1.0 if flow else min(max(pushing / (sum(frictions) + 1e-9), 0.0), 1.0)
        for i, line in enumerate(lines):
            line.flow_m3h = flow
            line.suction_kpa = pressure = pressure - fixed[2 * i] - used * frictions[2 * i]
            pressure += rises[i] - fixed[2 * i + 1] - used * frictions[2 * i + 1]

    def _carry(self, dt: float, renewed: float) -> tuple[float, Parcel]:
        parcel, volume = self._draw(self.first, dt, renewed), 0.0
        for line in self.lines.values():
            if line is not self.first:
                margin = line.suction_kpa - line.boils_at_kpa
                line.keep_prime(margin / _CAVITATES_WITHIN_KPA, dt)
            volume, parcel = line.carry(parcel, dt), line.leaving
        return volume, parcel

    def readings(self, line: str) -> dict[str, float]:
        if line:
            return self.lines[line].readings(check_valve=False)
        return self._station_readings(self.first.gauge.leaving)


class Trains(RealStation):
    """Each displacement pump takes its flow, unless its inlet falls to the vapour pressure."""

    def _flow(self, dt: float) -> None:
        for line in self.lines.values():
            self._displace(line, dt)
            line.find_suction(0.0)

    @staticmethod
    def _displace(line: RealLine, dt: float) -> None:
        assert line.displacement is not None
        (pump, motor), tank, old = line.displacement, line.tank_kpa(0.0), line.flow_m3h

        def inlet_kpa(flow: float) -> float:
            return tank + line.surplus_kpa(flow) - line.inertia * (flow - old) / dt

        flow = pump.flow_m3h(motor.speed_rpm, line.delivery_kpa - line.back_kpa)
        line.flow_m3h, line.back_kpa = flow, inlet_kpa(flow)
        if line.back_kpa < (boiling := line.boils_at_kpa):
            line.back_kpa = boiling
            line.flow_m3h = crossing(lambda q: inlet_kpa(q) - boiling, 0.0, flow)

    def _carry(self, dt: float, renewed: float) -> tuple[float, Parcel]:
        lines = list(self.lines.values())
        return sum(x.carry(x.draw(dt, renewed), dt) for x in lines), lines[0].leaving

    def readings(self, line: str) -> dict[str, float]:
        if line:
            return self.lines[line].readings(check_valve=True)
        lines = self.lines.values()
        return self._station_readings(blend((x.flow_m3h + 1e-9, x.gauge.leaving) for x in lines))
