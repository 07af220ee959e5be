"""Pumps in parallel."""

from collections.abc import Mapping

from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.pipes import Plug, Run
from slurryd.drivers.simulator.realistic.slurry import Parcel, blend
from slurryd.drivers.simulator.realistic.station import (
    CLOSE,
    FLATTEST_KPA_PER_M3H,
    LARGEST_MOVE,
    MOST_TRIES,
    NUDGE,
    RealStation,
)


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
        for _ in range(MOST_TRIES):
            if self._improve(moving, before, self.header.inertia / dt) < CLOSE:
                break
        for line in self.lines.values():
            line.find_suction(level)

    def _improve(
        self, moving: list[tuple[RealLine, float, float, float]], before: float, inertia: float
    ) -> float:
        """One step of Newton's method. Returns the largest move, as a share of full flow."""
        total = self.flow_m3h
        back, nudge = self.back_kpa(total), NUDGE * total + 0.1
        shared = max((self.back_kpa(total + nudge) - back) / nudge + inertia, 0.0)
        back += inertia * (total - before)
        free = []
        for line, old, tank, own in moving:
            flow, nudge = line.flow_m3h, NUDGE * line.full_flow_m3h
            surplus = line.surplus_kpa(flow)
            force = tank + surplus - own * (flow - old) - back
            if flow > 0 or force > 0:
                slope = (surplus - line.surplus_kpa(flow + nudge)) / nudge
                free.append((line, force, max(slope, FLATTEST_KPA_PER_M3H) + own))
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
            move = min((force - rise) / stiffness / line.full_flow_m3h, LARGEST_MOVE)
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
