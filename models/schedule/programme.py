"""The cheapest flows for a tank over the coming hours, by dynamic programming on its level.

The state is the level, the option in use, and how long ago it was last changed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import SECONDS_PER_HOUR, Array, Values
from slurryd.models.schedule.options import Option, Tank

_LEVELS = 81
_STEP_S = 900.0
_MOST_STEPS, _MOST_STEPS_HELD = 96, 6
_START_COSTS_H = 0.25
"""By default a start is charged as this long of one pump's energy, for the wear that it does."""
_TRESPASS_PER_H = 3.0
"""A m³ inside a margin is charged, each hour, this many times the dearest way to pump it."""
_BARRED = 1e9
"""Times the largest cost of a step: for a flow that breaks a pump's limit."""
_NEAR_DRAW = 0.1
"""The marginal power is taken this far either side of the mean flow, to smooth its steps."""


@dataclass(frozen=True)
class ScheduleProblem:
    tank: Tank
    options: tuple[Option, ...]
    """By number of pumps, rising."""
    level_m: float
    steps_s: Sequence[float]
    prices: Sequence[float]
    """Per kWh, in each step. If all are zero, the schedule uses the least energy."""
    forecast_m3h: Sequence[float]
    """In each step: the draw from a tank on the discharge side, or the inflow to a sump."""
    running: int
    """How many pumps run now."""
    margin_m: float = 0.0
    """The level is planned to stay this far inside each of the tank's limits."""
    min_run_s: float = 0.0
    min_rest_s: float = 0.0
    """No pump stops within `min_run_s` of a start, and none starts within this of a stop."""
    no_stop_for_s: float = 0.0
    no_start_for_s: float = 0.0
    """What is left of those times now."""
    start_charge: float | None = None
    """For each pump that starts."""
    later_price: float | None = None
    """The mean price after the horizon, to value the tank's content. Default: that within it."""


class Step(NamedTuple):
    start_s: float
    """From now."""
    duration_s: float
    price: float
    flow_m3h: float
    pumps: tuple[str, ...]
    level_m: float
    """At the end of the step."""
    electrical_kw: float


@dataclass(frozen=True)
class Schedule:
    steps: tuple[Step, ...]
    energy_cost: float
    starts: int
    stored_value: float
    """What the change in the tank's content is worth: take it from the cost to compare fairly."""
    feasible: bool
    """Whether the level stays inside the tank's limits, and every pump inside its own."""


def time_steps(local_s: float, horizon_s: float, longest_hold_s: float = 0.0) -> list[float]:
    """Steps that end on the clock's quarter hours, where prices change, or on multiples of them.

    >>> time_steps(600, 3000)
    [300.0, 900.0, 900.0, 900.0]
    """
    least = max(horizon_s / _MOST_STEPS, min(longest_hold_s, horizon_s) / _MOST_STEPS_HELD)
    step = _STEP_S * float(np.ceil(least / _STEP_S))
    first = max(step - local_s % step, 1.0)
    return [first, *[step] * int(np.ceil((horizon_s - first) / step))]


def _mixed_kw(flows: Array, power: Array, flow: float) -> float:
    """The least mean power for a mean flow, by taking turns between two flows."""
    below, above = flows <= flow, flows >= flow
    span = flows[above] - flows[below, None]
    part = (flow - flows[below, None]) / np.where(span > 0, span, 1.0)
    return float((power[below, None] * (1 - part) + power[above] * part).min())


class _Programme:
    def __init__(self, problem: ScheduleProblem) -> None:
        self.problem, tank, options = problem, problem.tank, problem.options
        self.hours = np.array(problem.steps_s) / SECONDS_PER_HOUR
        self.starts_s = np.cumsum([0.0, *problem.steps_s])
        self.prices = np.array(problem.prices) if any(problem.prices) else np.ones(len(self.hours))
        self.counts = np.array([len(option.pumps) for option in options])
        self.flows = np.concatenate([option.flows_m3h for option in options])
        sizes = [len(option.flows_m3h) for option in options]
        self.owner, self.firsts = (
            np.repeat(np.arange(len(sizes)), sizes),
            np.cumsum([0, *sizes[:-1]]),
        )
        self.levels = np.linspace(tank.min_level_m, tank.max_level_m, _LEVELS)
        self.power = self.power_kw(self.levels)
        safe = np.isfinite(self.power)
        if not safe.any():
            raise ValueError("no flow is safe at any level")
        moving = safe & (self.flows > 0)
        per_m3 = (self.power / np.maximum(self.flows, 1e-9))[moving]
        per_pump = (self.power / np.maximum(self.counts[self.owner], 1))[moving]
        dearest, mean = abs(self.prices).max(), np.average(abs(self.prices), weights=self.hours)
        self.per_m_h = _TRESPASS_PER_H * dearest * per_m3.max(initial=1e-3) * tank.area_m2
        self.barred = _BARRED * dearest * max(self.power[safe].max(), 1.0)
        self.charge = problem.start_charge
        if self.charge is None:
            self.charge = _START_COSTS_H * mean * np.median(per_pump) if moving.any() else 0.0
        self.worth = self._worth()
        # A hold is the number of steps left without a stop (above 0) or a start (below 0).
        self.run, self.rest = map(self._steps_held, (problem.min_run_s, problem.min_rest_s))
        self.holds = np.arange(-self.rest.max(), self.run.max() + 1)

    def power_kw(self, levels: Array) -> Array:
        return np.hstack([option.power_kw(levels) for option in self.problem.options])

    def _steps_held(self, time_s: float) -> Values:
        """For a change at each step: how many steps after it are still too soon to reverse it."""
        starts = self.starts_s[:-1]
        return np.maximum(
            starts.searchsorted(starts + time_s - 1e-6) - np.arange(len(starts)) - 1, 0
        )

    def _worth(self) -> Array:
        """Of the tank's content at each level: what it would cost to pump that much later."""
        problem = self.problem
        price = problem.later_price or np.average(self.prices, weights=self.hours)
        draw = np.average(problem.forecast_m3h, weights=self.hours)
        rows = np.flatnonzero(np.isfinite(self.power).any(axis=1))
        rows, marginal = rows[[0, len(rows) // 2, -1]], []
        for row in self.power[rows]:
            flows, power = self.flows[np.isfinite(row)], row[np.isfinite(row)]
            width = _NEAR_DRAW * (flows.max() - flows.min())
            middle = np.clip(draw, flows.min() + width, flows.max() - width)
            ends = np.clip([middle - width, middle + width], flows.min(), flows.max())
            low, high = (_mixed_kw(flows, power, flow) for flow in ends)
            marginal.append((high - low) / (2 * width) if width else 0.0)
        per_m = np.interp(self.levels, self.levels[rows], marginal) * price * problem.tank.area_m2
        rises = (per_m[1:] + per_m[:-1]) / 2 * np.diff(self.levels)
        return np.asarray(problem.tank.sign * np.cumsum([0.0, *rises]))

    def move_m(self, k: int) -> Array:
        """The change of level in a step, for each flow."""
        tank, net = self.problem.tank, self.flows - self.problem.forecast_m3h[k]
        return np.asarray(tank.sign * net * self.hours[k] / tank.area_m2)

    def costs(self, k: int, levels: Array, power: Array, later: Array) -> Array:
        """By hold afterwards, level and flow: this step's cost and that of all the rest."""
        tank, ends = self.problem.tank, levels[:, None] + self.move_m(k)
        outside = np.maximum(tank.min_level_m - ends, ends - tank.max_level_m)
        trespass = np.maximum(outside + self.problem.margin_m, 0) + 10 * np.maximum(outside, 0)
        safe = np.isfinite(power)
        hourly = np.where(safe, power, 0.0) * self.prices[k] + self.per_m_h * trespass
        place = np.clip((ends - self.levels[0]) / (self.levels[1] - self.levels[0]), 0, _LEVELS - 1)
        below = np.minimum(place.astype(int), _LEVELS - 2)
        flat, cell = later.reshape(len(later), -1), self.owner * _LEVELS + below
        low, high = flat.take(cell, axis=1), flat.take(cell + 1, axis=1)
        return np.asarray(
            low + (place - below) * (high - low) + (hourly * self.hours[k] + self.barred * ~safe)
        )

    def changes(self, k: int, hold: Values, count: Values) -> tuple[Array, Values]:
        """For each option that might follow a state: its charge, and the index of the next hold."""
        more, now = self.counts - count, self.starts_s[k]
        no_stop = (hold > 0) | (now < self.problem.no_stop_for_s)
        no_start = (hold < 0) | (now < self.problem.no_start_for_s)
        barred = ((more < 0) & no_stop) | ((more > 0) & no_start)
        after = np.where(
            more > 0, self.run[k], np.where(more < 0, -self.rest[k], hold - np.sign(hold))
        )
        return self.charge * np.maximum(more, 0) + self.barred * barred, after - self.holds[0]

    def values(self) -> list[Array]:
        """After each step, by hold, option and level: the least cost of the rest."""
        shape = (len(self.holds), len(self.counts), _LEVELS)
        values = [np.broadcast_to(-self.worth, shape).copy()]
        for k in range(len(self.hours) - 1, 0, -1):
            costs = self.costs(k, self.levels, self.power, values[-1])
            best = np.minimum.reduceat(costs, self.firsts, axis=2).transpose(0, 2, 1)
            charge, after = self.changes(k, self.holds[:, None, None], self.counts[:, None])
            values.append(
                (best[after, np.arange(len(self.counts))] + charge[..., None]).min(axis=2)
            )
        return values[::-1]


def solve_schedule(problem: ScheduleProblem) -> Schedule:
    """The schedule of least cost. If the level cannot be kept, the one that strays the least.

    Raises ValueError if there is nothing to choose from, or a number is not finite.
    """
    given = (problem.level_m, problem.margin_m, *problem.prices, *problem.forecast_m3h)
    if not problem.options or not np.isfinite(given).all():
        raise ValueError("a schedule needs a safe flow, and finite levels, prices and forecasts")
    programme, tank = _Programme(problem), problem.tank
    level, count, hold = problem.level_m, problem.running, 0
    steps, starts, feasible = [], 0, True
    for k, later in enumerate(programme.values()):
        here = np.array([level])
        power = programme.power_kw(here)
        charge, after = programme.changes(k, hold, count)
        costs = programme.costs(k, here, power, later)[:, 0]
        each = np.arange(len(programme.flows))
        best = int((costs[after[programme.owner], each] + charge[programme.owner]).argmin())
        option = programme.owner[best]
        pumps, kw = problem.options[option].pumps, float(power[0, best])
        level += float(programme.move_m(k)[best])
        starts += max(len(pumps) - count, 0)
        count, hold = len(pumps), programme.holds[after[option]]
        feasible &= bool(np.isfinite(kw)) and tank.min_level_m <= level <= tank.max_level_m
        flow, kw = float(programme.flows[best]), kw if np.isfinite(kw) else 0.0
        start = float(programme.starts_s[k])
        steps.append(Step(start, problem.steps_s[k], problem.prices[k], flow, pumps, level, kw))
    before, after = np.interp([problem.level_m, level], programme.levels, programme.worth)
    cost = sum(s.price * s.electrical_kw * s.duration_s for s in steps) / SECONDS_PER_HOUR
    stored = float(after - before) if any(problem.prices) else 0.0
    return Schedule(tuple(steps), cost, starts, stored, feasible)
