"""Pumps one after another: how to share the head for the least electrical power.

At a given flow every pressure along the line is a constant plus the sum of the pumps' rises so
far. So each limit bounds one rise or one such sum, and the best shares have equal marginal power
wherever no limit lies between them.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slurryd.models.centrifugal import runout_m3h
from slurryd.models.line import Duty, Flanges, Line
from slurryd.models.numeric import Array
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.problem import Limit, Plan
from slurryd.models.pipe import column_kpa

_SPEEDS = np.linspace(0.0, 1.0, 33)
_FLOWS, _PASSES = 41, 3
"""The search for the nearest safe flow: flows in each pass, and passes."""
_EVENNESS = 0.05
"""Twice the mean rise counts as this much dearer, so that near ties go smoothly to equal shares."""
_ROUNDING_KPA = 1e-6
_ROUNDING = 1e-4
"""Of a limit: the error of reading between the tabulated speeds."""
_PRESSURE_SCALE_KPA = 100.0
"""A suction limit may be zero, so it is passed by a fraction of an atmosphere."""


@dataclass(frozen=True)
class SeriesPump:
    name: str
    line: Line
    """Its pipe runs to the next pump."""
    min_suction_kpa: float = -math.inf
    max_discharge_kpa: float = math.inf
    running: bool = True
    """A stopped pump passes the flow and adds no head."""
    fixed_speed_rpm: float | None = None
    """The speed is not ours to move. The others still keep this pump's pressures safe."""


@dataclass(frozen=True)
class SeriesProblem:
    pumps: tuple[SeriesPump, ...]
    """In the order of flow."""
    flow_m3h: float


class _Stage(NamedTuple):
    """One pump, with a row for each flow. Pressures are in kPa."""

    rise: Array
    power: Array
    """Both by speed."""
    low: Array
    high: Array
    """The least and the most rise within the speed and motor limits."""
    suction: Array
    """What the suction would be if no pump gave any rise."""
    least_before: Array
    most_after: Array
    """Bounds on the sum of the rises, before this pump and after it."""


def _stage(pump: SeriesPump, flows: Array, suction: Array) -> _Stage:
    line, drive = pump.line, pump.line.pump
    most_after = pump.max_discharge_kpa - suction
    if not pump.running:
        none = np.zeros((len(flows), 1))
        return _Stage(none, none, none[:, 0], none[:, 0], suction, suction - np.inf, most_after)
    speeds = drive.min_speed_rpm + _SPEEDS * (drive.max_speed_rpm - drive.min_speed_rpm)
    if pump.fixed_speed_rpm is not None:
        speeds = np.array([pump.fixed_speed_rpm])
    density, column = line.slurry.density_kg_m3, flows[:, None]
    rise = column_kpa(line.pump_head_m(column, speeds), density)
    shaft = line.duty_between(column, Flanges(0.0, rise), speeds).shaft_kw
    low = high = rise[:, 0]
    if pump.fixed_speed_rpm is None:
        # The most that any faster speed takes would hide an overload, so go by the least.
        needed = np.minimum.accumulate(shaft[:, ::-1], axis=1)[:, ::-1]
        high = np.array([np.interp(drive.motor_kw, *r) for r in zip(needed, rise, strict=True)])
        low = np.maximum(low, 0.0)
        overload = column_kpa(1.0, density) * np.maximum(needed[:, 0] - drive.motor_kw, 0.0)
        high = high - overload
    floor = pump.min_suction_kpa
    if drive.npsh_required_m is not None:
        floor = max(floor, column_kpa(drive.npsh_required_m - line.npsh_available_m(0.0), density))
    return _Stage(rise, drive.electrical_kw(shaft), low, high, suction, floor - suction, most_after)


def _stages(problem: SeriesProblem, flows: Array) -> tuple[list[_Stage], Array]:
    """Each pump, and the sum of the rises that each flow needs."""
    stages, inlet = [], np.zeros(len(flows))
    for pump in problem.pumps:
        # Plain floats are several times quicker for one flow.
        suction, discharge = pump.line.flanges(flows if len(flows) > 1 else float(flows[0]))
        stages.append(_stage(pump, flows, inlet + suction))
        inlet = inlet + suction - discharge
    return stages, -inlet


def _miss_kpa(stages: list[_Stage], total: Array) -> Array:
    """By how much the limits contradict each other at each flow; 0 where it is safe."""
    low = high = miss = np.zeros(len(total))
    for stage in stages:
        miss = (
            miss + np.maximum(stage.least_before - high, 0) + np.maximum(stage.low - stage.high, 0)
        )
        low = np.clip(stage.least_before, low, high) + stage.low
        high = np.maximum(high + stage.high, low)
        miss = miss + np.maximum(low - stage.most_after, 0)
        high = np.clip(stage.most_after, low, high)
    return np.asarray(miss + np.maximum(low - total, 0) + np.maximum(total - high, 0))


def _marginal(stage: _Stage, mean_kpa: float) -> tuple[Array, Array]:
    """The power for one more kPa, which never falls, and the rises that it belongs to."""
    rise, power = stage.rise[0], stage.power[0]
    useful = rise > 0
    if useful.sum() < 3:
        return np.array([0.0, 1.0]), np.array([stage.low[0], stage.high[0]])
    rise = rise[useful]
    slope = np.maximum.accumulate(np.maximum(np.gradient(power[useful], rise), 1e-9))
    return slope * (1 + _EVENNESS * rise / mean_kpa), rise


def _share(stages: list[_Stage], total: float) -> list[float]:
    """The rises. Where limits contradict, speed outranks discharge, which outranks suction."""
    curves = [_marginal(stage, max(total / len(stages), 1.0)) for stage in stages]
    prices = np.unique(np.concatenate([slope for slope, _ in curves]))
    floors = [*(stage.least_before[0] for stage in stages[1:]), -math.inf]
    sums, owns, before = [], [], np.zeros(len(prices) + 2)
    for stage, curve, floor in zip(stages, curves, floors, strict=True):
        # What this pump, and all of them so far, would give at each marginal power.
        wanted = np.concatenate([[-np.inf], np.interp(prices, *curve), [np.inf]])
        own = np.clip(wanted, stage.low[0], max(stage.high[0], stage.low[0]))
        free = before + own
        before = np.clip(np.clip(free, floor, stage.most_after[0]), free[0], free[-1])
        owns.append(own)
        sums.append(free)
    rises, left = [], float(np.clip(total, before[0], before[-1]))
    for free, own in zip(reversed(sums), reversed(owns), strict=True):
        rises.append(float(np.interp(left, free, own)))
        left -= rises[-1]
    return rises[::-1]


def _checks(pump: SeriesPump, duty: Duty) -> list[limits.Check]:
    checks = list(limits.pump_checks(pump.line.pump, duty))
    if pump.fixed_speed_rpm is not None:
        checks = [check for check in checks if check.key == "npsh_required_m"]
    short = (pump.min_suction_kpa - duty.suction_kpa) / _PRESSURE_SCALE_KPA
    return [*checks, limits.Check("min_suction_kpa", pump.min_suction_kpa, short)]


def _plan(problem: SeriesProblem, flow: float) -> Plan:
    stages, total = _stages(problem, np.array([flow]))
    duties: dict[str, Duty] = {}
    binding: list[Limit] = []
    broken: list[Limit] = []
    gained = electrical = 0.0
    for pump, stage, rise in zip(problem.pumps, stages, _share(stages, total[0]), strict=True):
        suction = float(stage.suction[0]) + gained
        gained += rise
        checks = [limits.ceiling("max_discharge_kpa", pump.max_discharge_kpa, suction + rise)]
        if pump.running:
            flanges = Flanges(suction, suction + rise)
            duty = duties[pump.name] = pump.line.duty_between(flow, flanges, pump.fixed_speed_rpm)
            electrical += pump.line.pump.electrical_kw(duty.shaft_kw)
            checks += _checks(pump, duty)
        binding += limits.past(pump.name, checks, -limits.BINDS_WITHIN)
        broken += limits.past(pump.name, checks, _ROUNDING)
    slurry = problem.pumps[0].line.slurry
    return Plan(
        duties=duties,
        feasible=bool(_miss_kpa(stages, total)[0] <= _ROUNDING_KPA),
        flow_m3h=flow,
        solids_pct=slurry.solids_pct,
        header_kpa=0.0,
        shaft_kw=sum((duty.shaft_kw for duty in duties.values()), 0.0),
        electrical_kw=electrical,
        solids_t_h=flow * slurry.solids_g_l / 1000,
        binding=tuple(binding),
        broken=tuple(broken),
    )


def _nearest_flow(problem: SeriesProblem) -> float:
    """The safe flow nearest the demand or, if no flow is safe, the least unsafe."""
    drives = [pump.line.pump for pump in problem.pumps]
    high: float = max(runout_m3h(d.head_curve) * d.speed_ratio(d.max_speed_rpm) for d in drives)
    low = best = high / 1000
    for _ in range(_PASSES):
        flows = np.append(np.linspace(low, high, _FLOWS), best)
        stages, total = _stages(problem, flows)
        misses = _miss_kpa(stages, total)
        safe = misses <= _ROUNDING_KPA
        if not safe.any() and all(stage.rise.shape[1] == 1 for stage in stages):
            # With no speed to move there is one flow: the last at which the pumps have head over.
            spare = sum(stage.high for stage in stages) >= total
            misses = np.where(spare, -flows, misses)
        distance = np.where(safe, abs(flows - problem.flow_m3h), np.inf) if safe.any() else misses
        best, step = float(flows[distance.argmin()]), (high - low) / (_FLOWS - 1)
        low, high = max(low, best - step), min(high, best + step)
    return best


def solve_series(problem: SeriesProblem) -> Plan:
    """The best shares for the demand. If it cannot be met, those for the nearest safe flow."""
    unmet = Limit("", "flow_m3h", problem.flow_m3h)
    if problem.flow_m3h <= 0 or not any(pump.running for pump in problem.pumps):
        why = (unmet,) if problem.flow_m3h > 0 else ()
        return Plan({}, not why, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, binding=why, broken=why)
    plan = _plan(problem, problem.flow_m3h)
    if plan.feasible:
        return plan
    nearest = _plan(problem, _nearest_flow(problem))
    binding = nearest.binding or (unmet,)
    return replace(nearest, feasible=False, binding=binding, broken=(*nearest.broken, unmet))
