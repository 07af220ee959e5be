"""Centrifugal pumps that each feed a displacement pump."""

from slurryd.drivers.simulator.realistic.line import RealLine
from slurryd.drivers.simulator.realistic.slurry import Parcel, blend
from slurryd.drivers.simulator.realistic.station import RealStation, crossing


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
