"""What a station can do: for each number of pumps, its power against its flow and the level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from slurryd.models.header import blend
from slurryd.models.numeric import Array
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.problem import Candidate, Problem
from slurryd.models.optimiser.series import SeriesProblem, solve_series
from slurryd.models.pipe import column_kpa, deposit_flow_m3h

_LEVELS = 9
_FLOWS_IN_ALL, _FEWEST_FLOWS, _MOST_FLOWS = 100, 5, 33
"""The schedule's time goes with the flows of all the options together."""
_SEARCHED_FLOWS = 65


@dataclass(frozen=True)
class Tank:
    side: Literal["suction", "discharge"]
    area_m2: float
    min_level_m: float
    max_level_m: float

    @property
    def sign(self) -> int:
        """Which way pumping moves the level."""
        return 1 if self.side == "discharge" else -1


class Option(NamedTuple):
    """One set of running pumps."""

    pumps: tuple[str, ...]
    flows_m3h: Array
    levels_m: Array
    electrical_kw: Array
    """By level and flow. Infinite where a limit would be broken."""

    def power_kw(self, levels_m: Array) -> Array:
        """`electrical_kw` at other levels. A flow must be safe at the levels on both sides."""
        place = np.interp(levels_m, self.levels_m, np.arange(len(self.levels_m)))
        below, above = (self.electrical_kw[f(place).astype(int)] for f in (np.floor, np.ceil))
        safe = np.isfinite(below + above)
        below, above = np.where(safe, below, 0.0), np.where(safe, above, 0.0)
        return np.where(safe, below + (place % 1)[:, None] * (above - below), np.inf)


def _powers(
    problem: Problem, chosen: Sequence[Candidate], tank: Tank, levels: Array, shares: Array
) -> Array:
    """By pump, level and column of `shares`. Infinite where that pump would break a limit."""
    back = problem.header.pressure_kpa(blend([c.line.slurry for c in chosen], list(shares)))
    powers = []
    for candidate, share in zip(chosen, shares, strict=True):
        line = candidate.line
        level_kpa = column_kpa(levels[:, None], line.slurry.density_kg_m3)
        flanges = line.flanges(share, back)
        if tank.side == "suction":
            flanges = flanges._replace(suction_kpa=flanges.suction_kpa + level_kpa)
        duty = line.duty_between(share, flanges.against(level_kpa if tank.sign > 0 else 0.0))
        safe = limits.worst(limits.duty_checks(candidate, duty)) <= limits.ROUNDING
        safe |= candidate.fixed_flow_m3h is not None
        powers.append(np.where(safe, line.pump.electrical_kw(duty.shaft_kw), np.inf))
    return np.array(powers)


def _option(problem: Problem, chosen: Sequence[Candidate], tank: Tank, flows: Array) -> Option:
    """Each pump takes the same part of its safe range. The best split saves little more."""
    levels = np.linspace(tank.min_level_m, tank.max_level_m, _LEVELS)
    low, high = np.array([limits.flow_range(c) for c in chosen]).T
    even = np.linspace(low, high, _SEARCHED_FLOWS, axis=1)
    safe = np.isfinite(_powers(problem, chosen, tank, levels[[_LEVELS // 2]], even)[:, 0])
    corners = np.array([low, np.where(safe, even, low[:, None]).max(axis=1), high])
    shares = np.array([np.interp(flows, corners.sum(axis=1), own) for own in corners.T])
    power = _powers(problem, chosen, tank, levels, shares).sum(axis=0)
    return Option(tuple(c.name for c in chosen), flows, levels, power)


def _safe_option(
    problem: Problem, chosen: Sequence[Candidate], tank: Tank, span: tuple[float, float], count: int
) -> Option | None:
    """With its flows spread over the range in which it is safe at some level."""
    lows, highs = zip(*map(limits.flow_range, chosen), strict=True)
    pipe = problem.header.segments
    deposit = max(c.deposit_margin * deposit_flow_m3h(pipe, c.line.slurry) for c in chosen)
    low, high = max(sum(lows), span[0], deposit), min(sum(highs), span[1])
    if low > high:
        return None
    wide = _option(problem, chosen, tank, np.linspace(low, high, _SEARCHED_FLOWS))
    safe = np.flatnonzero(np.isfinite(wide.electrical_kw).any(axis=0))
    if not len(safe):
        return None
    kept = np.unique(np.linspace(safe[0], safe[-1], count).round().astype(int))
    return wide._replace(flows_m3h=wide.flows_m3h[kept], electrical_kw=wide.electrical_kw[:, kept])


def _least_kwh_per_m3(problem: Problem, candidate: Candidate, tank: Tank) -> float:
    alone = _safe_option(problem, [candidate], tank, (0.0, np.inf), _MOST_FLOWS)
    return float((alone.electrical_kw / alone.flows_m3h).min()) if alone else np.inf


def station_options(
    problem: Problem, tank: Tank, min_flow_m3h: float = 0.0, max_flow_m3h: float = np.inf
) -> tuple[Option, ...]:
    """The pumps that must run, and then each further one, the cheapest first.

    The problem's lines must be free of the tank's level. Its demand is not used.
    """
    usable = [c for c in problem.candidates if limits.may_run(c)]
    needed = [c for c in usable if limits.must_run(c)]
    spare = [c for c in usable if not limits.must_run(c) and np.less_equal(*limits.flow_range(c))]
    # A pump that is too slow to run alone can still join others, so it only goes last.
    spare.sort(key=lambda c: _least_kwh_per_m3(problem, c, tank))
    count = int(np.clip(_FLOWS_IN_ALL // max(len(spare), 1), _FEWEST_FLOWS, _MOST_FLOWS))
    options = []
    for more in range(len(spare) + 1):
        if chosen := [*needed, *spare[:more]]:
            options.append(_safe_option(problem, chosen, tank, (min_flow_m3h, max_flow_m3h), count))
        elif min_flow_m3h <= 0:
            options.append(Option((), np.zeros(1), np.zeros(1), np.zeros((1, 1))))
    return tuple(option for option in options if option)


def series_options(
    problem: SeriesProblem, tank: Tank, min_flow_m3h: float, max_flow_m3h: float
) -> tuple[Option, ...]:
    """The one option of pumps in series, between two finite flows, if any flow there is safe."""
    levels = np.array([tank.min_level_m, tank.max_level_m])
    end = 0 if tank.side == "suction" else -1
    problems = []
    for level in levels.tolist():
        pumps, line = list(problem.pumps), problem.pumps[end].line
        if tank.side == "suction":
            line = replace(line, suction_level_m=line.suction_level_m + level)
        else:
            lift = column_kpa(level, line.slurry.density_kg_m3)
            line = replace(line, end_kpa=line.end_kpa + lift)
        pumps[end] = replace(pumps[end], line=line)
        problems.append(SeriesProblem(tuple(pumps), max_flow_m3h))
    high = min(max_flow_m3h, *(solve_series(each).flow_m3h for each in problems))
    if high <= 0 or high < min_flow_m3h:
        return ()
    flows = np.linspace(max(min_flow_m3h, high / _MOST_FLOWS), high, _MOST_FLOWS // 2)
    plans = [[solve_series(replace(p, flow_m3h=q)) for q in flows.tolist()] for p in problems]
    power = np.array([[p.electrical_kw if p.feasible else np.inf for p in row] for row in plans])
    names = tuple(pump.name for pump in problem.pumps if pump.running)
    return (Option(names, flows, levels, power),) if np.isfinite(power).any() else ()
