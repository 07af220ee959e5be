"""The models of a pump and a pipe, as straight lines near an operating point.

The points lie on a fine grid and are remembered, so a steady plant costs no model at all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from slurryd.models.centrifugal import CentrifugalPump, EfficiencyMap, hydraulic_kw
from slurryd.models.head_correction import Ratios
from slurryd.models.numeric import Values, at_least, at_most, clamp
from slurryd.models.pipe import Segment, column_kpa, friction_kpa
from slurryd.models.rheology import Conditions
from slurryd.models.slurry import Material, Slurry

_DENSITY_STEP = 4.0
_FLOW_STEPS = 200
_SPEED_STEPS = 400
_REMEMBERED = 512
_MAP_SPEEDS = (0.9, 1.1)
"""An efficiency map is trusted between these multiples of the speed that it was measured at."""
_MAP_FLOW = 0.65
"""And down to this share of the best flow. Further down it has a shut pump take no power."""
_SHUT_POWER = 0.55
"""Of the power at that flow. A radial pump takes about 45 % of its best-point power when shut."""
LOWEST_FLOW_SHARE = 0.35
"""Of the best flow. Below it ρgQH/η says little of the power: a shut pump still takes plenty."""
_TYPICAL_FLOW_SHARE = 0.7
_CONDITION_STEPS = Conditions(math.inf, 0.2, 0.05, 0.005)
"""Smaller changes than these are not worth working the models out again for."""


@dataclass(frozen=True)
class AffinityMap:
    """An efficiency map near its data, and the affinity laws away from it."""

    measured: EfficiencyMap
    best_flow_m3h: float

    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        near = at_most(at_least(r, _MAP_SPEEDS[0]), _MAP_SPEEDS[1])
        scale = near / r
        flow = flow_m3h * scale
        trusted = at_least(flow, _MAP_FLOW * self.best_flow_m3h * near)
        mapped = self.measured.at(trusted, head_m * scale * scale, near, ratios)
        # Below that, the power falls in a straight line to what a shut pump takes.
        share = flow / trusted
        return mapped * share / (_SHUT_POWER + (1 - _SHUT_POWER) * share)


def with_affinity(pump: CentrifugalPump) -> CentrifugalPump:
    curve = pump.efficiency_curve
    if not isinstance(curve, EfficiencyMap):
        return pump
    return replace(pump, efficiency_curve=AffinityMap(curve, pump.best.flow_m3h))


class PumpPoint(NamedTuple):
    """A pump's rise and shaft power, and their slopes by flow and by density."""

    flow_m3h: float
    density: float
    kpa: float
    kpa_by_flow: float
    kpa_by_density: float
    kpa_by_speed: float
    kw: float
    kw_by_flow: float
    kw_by_density: float
    best_flow_m3h: float
    """At this speed."""


class PipePoint(NamedTuple):
    flow_m3h: float
    density: float
    kpa: float
    kpa_by_flow: float
    typical_kpa: float
    """At a fixed, typical flow."""
    share_by_density: float
    """The fraction by which both grow for each kg/m³."""
    suction_kpa: float
    suction_kpa_by_flow: float


class Curves:
    """For one line, or for a header, which has no pump."""

    def __init__(
        self,
        material: Material,
        conditions: Conditions,
        pipe: Sequence[Segment],
        full_flow_m3h: float,
        pump: CentrifugalPump | None = None,
    ) -> None:
        self.material, self.conditions, self._pump = material, conditions, pump
        self._suction = [segment for segment in pipe if segment.suction]
        self._discharge = [segment for segment in pipe if not segment.suction]
        self._flow_step = full_flow_m3h / _FLOW_STEPS
        self._typical_m3h = _TYPICAL_FLOW_SHARE * full_flow_m3h
        self._forget()

    def _forget(self) -> None:
        remembered = lru_cache(_REMEMBERED)
        self._slurry_at = remembered(lambda i: self.slurry(i * _DENSITY_STEP))
        self._near = remembered(self.slurry)
        self._typical_at = remembered(self._typical)
        self._pump_at, self._pipe_at = remembered(self._pump_point), remembered(self._pipe_point)

    def follow(self, conditions: Conditions) -> None:
        """Take a new temperature or ore."""
        changes = zip(conditions, self.conditions, _CONDITION_STEPS, strict=True)
        if any(abs(new - old) > step for new, old, step in changes):
            self.conditions = conditions
            self._forget()

    def solids_pct(self, density: float) -> float:
        return clamp(self.material.solids_pct(density, self.conditions.temperature_c), 0.0, 85.0)

    def slurry(self, density: float) -> Slurry:
        return self.material.at(self.conditions._replace(solids_pct=self.solids_pct(density)))

    def near(self, density: float) -> Slurry:
        """The same to within half a kg/m³, and much quicker."""
        return self._near(round(density))

    def profile(self, densities: Sequence[float]) -> tuple[float, ...]:
        return tuple(self.near(density).solids_pct for density in densities)

    def pump(self, flow_m3h: float, speed_rpm: float, density: float) -> PumpPoint:
        assert self._pump is not None
        step = self._pump.max_speed_rpm / _SPEED_STEPS
        i = max(round(speed_rpm / step), 1)
        point, kw_by_speed = self._pump_at(self._cell(flow_m3h), i, int(density / _DENSITY_STEP))
        more = speed_rpm - i * step
        kpa, kw = point.kpa + more * point.kpa_by_speed, point.kw + more * kw_by_speed
        best = point.best_flow_m3h * max(speed_rpm / (i * step), 0.5)
        return PumpPoint(*point[:2], kpa, *point[3:6], kw, *point[7:9], best)

    def pipe(self, flow_m3h: float, density: float) -> PipePoint:
        return self._pipe_at(self._cell(flow_m3h), int(density / _DENSITY_STEP))

    def _cell(self, flow_m3h: float) -> int:
        return max(int(flow_m3h / self._flow_step), 0)

    def _duty(self, flow_m3h: float, speed_rpm: float, j: int) -> tuple[float, float]:
        pump, slurry, density = self._pump, self._slurry_at(j), j * _DENSITY_STEP
        assert pump is not None
        least = LOWEST_FLOW_SHARE * pump.best.flow_m3h * pump.speed_ratio(speed_rpm)

        def at(flow: float) -> tuple[float, float]:
            ratios = pump.ratios(slurry, flow, speed_rpm)
            head = pump.head_m(flow, speed_rpm, ratios)
            efficiency = pump.efficiency(flow, head, speed_rpm, ratios)
            shaft_kw = hydraulic_kw(flow, max(head, 0.0), density) / efficiency
            return column_kpa(head, density), shaft_kw

        kpa, kw = at(flow_m3h)
        if flow_m3h < least:
            kw = at(least)[1]
            kw -= max(at(1.2 * least)[1] - kw, 0.0) * (least - flow_m3h) / (0.2 * least)
        return kpa, kw

    def _pump_point(self, cell: int, i: int, j: int) -> tuple[PumpPoint, float]:
        pump, more_flow = self._pump, self._flow_step
        assert pump is not None
        more_speed = pump.max_speed_rpm / _SPEED_STEPS
        flow, speed = cell * more_flow, i * more_speed
        kpa, kw = self._duty(flow, speed, j)
        by_flow, by_density, by_speed = (
            ((other[0] - kpa) / step, (other[1] - kw) / step)
            for other, step in (
                (self._duty(flow + more_flow, speed, j), more_flow),
                (self._duty(flow, speed, j + 1), _DENSITY_STEP),
                (self._duty(flow, speed + more_speed, j), more_speed),
            )
        )
        rise = (kpa, by_flow[0], by_density[0], by_speed[0])
        best = pump.best.flow_m3h * pump.speed_ratio(speed)
        point = PumpPoint(flow, j * _DENSITY_STEP, *rise, kw, by_flow[1], by_density[1], best)
        return point, by_speed[1]

    def _friction(self, segments: list[Segment], flow_m3h: float, j: int) -> float:
        slurry = self._slurry_at(j)
        density = j * _DENSITY_STEP
        return float(friction_kpa(segments, flow_m3h, density, slurry.rheology, slurry.settling))

    def _typical(self, j: int) -> float:
        return self._friction(self._discharge, self._typical_m3h, j)

    def _pipe_point(self, cell: int, j: int) -> PipePoint:
        step = self._flow_step
        kpa, more, suction, more_suction = (
            self._friction(side, flow, j)
            for side in (self._discharge, self._suction)
            for flow in (cell * step, (cell + 1) * step)
        )
        typical, thicker = self._typical_at(j), self._friction(self._discharge, cell * step, j + 1)
        return PipePoint(
            cell * step,
            j * _DENSITY_STEP,
            kpa,
            (more - kpa) / step,
            typical,
            (thicker / kpa - 1) / _DENSITY_STEP if kpa > 1e-6 else 0.0,
            suction,
            (more_suction - suction) / step,
        )
