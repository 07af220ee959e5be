"""The total discrete search: a sweep of the pressure between a booster and a displacement pump."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slurryd.models.line import Duty, Flanges
from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.problem import BoosterPlan, BoosterProblem, Limit

MOST_STEPS = 20_000
_PREFIX = "displacement_pump."
# The search for the nearest safe flow: flows and pressures in each pass, and passes.
_FLOWS, _PRESSURES, _PASSES = 33, 48, 3


class _Train(NamedTuple):
    booster: Duty
    speed_rpm: Values
    shaft_kw: Values
    checks: list[limits.Check]


def _train(problem: BoosterProblem, flow: Values, flanges: Flanges, interstage: Values) -> _Train:
    line, pump = problem.line, problem.displacement_pump
    duty = line.duty_between(flow, flanges.against(interstage))
    rise = problem.discharge_kpa - interstage
    speed = pump.speed_rpm(flow, rise, line.slurry.rheology.apparent_viscosity_pa_s())
    power = pump.shaft_kw(flow, rise)
    checks = [
        *limits.pump_checks(line.pump, duty),
        *limits.drive_checks(pump, speed, power, _PREFIX),
    ]
    return _Train(duty, speed, power, checks)


def _pressures(problem: BoosterProblem) -> Array:
    low, high = problem.min_interstage_kpa, problem.max_interstage_kpa
    step = max(problem.step_kpa, (high - low) / MOST_STEPS)
    return np.append(np.arange(low, high - 1e-9 * step, step, dtype=float), high)


def _sweep(problem: BoosterProblem, flow: float, pressures: Array) -> BoosterPlan:
    """The best plan at one flow. If none is safe, the one that is least past its limits."""
    line, pump = problem.line, problem.displacement_pump
    flanges = line.flanges(flow)
    sweep = _train(problem, flow, flanges, pressures)
    excess = limits.worst(sweep.checks)
    safe = excess <= limits.ROUNDING
    by_power = problem.objective == "min_power"
    score = sweep.booster.shaft_kw + sweep.shaft_kw if by_power else -sweep.booster.efficiency
    i = int(np.argmin(np.where(safe, score, np.inf) if safe.any() else excess))

    interstage = float(pressures[i])
    train = _train(problem, flow, flanges, interstage)
    binding = limits.past(
        problem.name, train.checks, -limits.BINDS_WITHIN if safe[i] else limits.ROUNDING
    )
    if safe[i]:
        for j in (i - 1, i + 1):
            if 0 <= j < len(pressures) and not safe[j]:
                beside = _train(problem, flow, flanges, float(pressures[j]))
                binding += limits.past(problem.name, beside.checks, limits.ROUNDING)
        for key in ("min_interstage_kpa", "max_interstage_kpa"):
            if interstage == getattr(problem, key):
                binding.append(Limit(problem.name, key, interstage))
    booster = train.booster
    return BoosterPlan(
        feasible=bool(safe[i]),
        flow_m3h=flow,
        interstage_kpa=interstage,
        booster=booster,
        displacement_speed_rpm=train.speed_rpm,
        displacement_shaft_kw=train.shaft_kw,
        mean_efficiency=(booster.efficiency + pump.efficiency) / 2,
        shaft_kw=booster.shaft_kw + train.shaft_kw,
        electrical_kw=line.pump.electrical_kw(booster.shaft_kw)
        + pump.electrical_kw(train.shaft_kw),
        solids_t_h=flow * line.slurry.solids_g_l / 1000,
        binding=tuple(dict.fromkeys(binding)),
    )


def _nearest_flow(problem: BoosterProblem, pressures: Array) -> float:
    """The safe flow nearest the demand or, if no flow is safe, the least unsafe."""
    pump, demand = problem.displacement_pump, problem.flow_m3h
    some = pressures[np.linspace(0, len(pressures) - 1, _PRESSURES).astype(int)]
    high = pump.displacement_m3h_per_rpm * pump.max_speed_rpm
    low = best = high / 1000
    for _ in range(_PASSES):
        flows = np.sort(np.append(np.linspace(low, high, _FLOWS), best))
        column = flows[:, None]
        train = _train(problem, column, problem.line.flanges(column), some)
        excess = np.maximum(limits.worst(train.checks).min(axis=1), 0.0)
        i = int(np.lexsort((abs(flows - demand), excess))[0])
        best, step = float(flows[i]), (high - low) / (_FLOWS - 1)
        low, high = max(low, best - step), min(high, best + step)
    return best


def solve_booster(problem: BoosterProblem) -> BoosterPlan:
    """The best interstage pressure for the demand, or else for the nearest safe flow."""
    if problem.flow_m3h <= 0:
        return BoosterPlan(True, 0.0, 0.0, Duty(*[0.0] * len(Duty._fields)), *[0.0] * 6)  # type: ignore[arg-type]
    pressures = _pressures(problem)
    plan = _sweep(problem, problem.flow_m3h, pressures)
    if plan.feasible:
        return plan
    nearest = _sweep(problem, _nearest_flow(problem, pressures), pressures)
    # Those that still bind at the nearest flow are the cause; the others only follow from it.
    binding = tuple(limit for limit in nearest.binding if limit in plan.binding) or nearest.binding
    named = ", ".join(map(str, binding))
    if nearest.feasible:
        reason = (
            f"{problem.flow_m3h:g} m³/h cannot be met within {named}: "
            f"the nearest safe flow is {nearest.flow_m3h:.1f} m³/h"
        )
    else:
        binding = nearest.binding
        reason = (
            f"no flow is safe: the least unsafe, {nearest.flow_m3h:.1f} m³/h, "
            f"breaks {', '.join(map(str, binding))}"
        )
    return replace(nearest, feasible=False, binding=binding, reason=reason)
