"""Pumps in series."""

from collections.abc import Mapping

from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.slurry import Parcel
from slurryd.drivers.simulator.realistic.station import (
    CLOSE,
    FLATTEST_KPA_PER_M3H,
    LARGEST_MOVE,
    MOST_TRIES,
    NUDGE,
    RealStation,
)

# A pump starts to lose its head this far above the vapour pressure.
_CAVITATES_WITHIN_KPA = 20.0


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
        for _ in range(MOST_TRIES):
            surplus = sum([line.surplus_kpa(flow) for line in lines])
            beyond = sum([line.surplus_kpa(flow + NUDGE * full) for line in lines])
            slope = max((surplus - beyond) / (NUDGE * full), FLATTEST_KPA_PER_M3H)
            move = (ends + surplus - inertia * (flow - old)) / (slope + inertia)
            move = max(min(move, LARGEST_MOVE * full), -flow)
            flow += move
            if abs(move) < CLOSE * full:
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
