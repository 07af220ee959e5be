"""A level with a schedule: the flow is planned ahead for the least cost.

Level control carries on whenever there is no fresh schedule, and while the operator has it off.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.demand import capacity
from slurryd.daemon.control.demand.level import LevelDemand
from slurryd.daemon.control.demand.source import Situation
from slurryd.daemon.control.demand.tank import working_levels
from slurryd.daemon.control.records import Demand
from slurryd.daemon.control.report import ScheduleReport
from slurryd.daemon.control.solver import Expired, Solver, SolverClient, SolveRequest
from slurryd.models.numeric import SECONDS_PER_HOUR
from slurryd.models.schedule.forecast import DailyForecast
from slurryd.models.schedule.options import Option, Tank
from slurryd.models.schedule.programme import ScheduleProblem, Step, solve_schedule, time_steps

_WARM_UP_S = 600.0
"""The estimate of the draw needs this long to settle after a start."""
_PLAN_EVERY_S, _SOONEST_S = 900.0, 120.0
_OLDEST_S = 1_200.0
"""A schedule that has not been renewed in this time is dropped."""
_STRAY = 0.02
"""Of the band: a level this far from its plan calls for a new one."""
_PRICE_MOVE = 0.1
"""So does a live price that moves by this share."""
_CLEARANCE = 0.03
"""Of the band, inside the working levels, so that the tank's override stays out of the way."""
_MOST_MARGIN = 0.3
"""Of the band, however poor the forecast."""
_STORED = TypeAdapter(dict[str, DailyForecast])


class _Planned(NamedTuple):
    made_s: float
    level_m: float
    steps: tuple[Step, ...]
    report: ScheduleReport

    def step_at(self, time_s: float) -> tuple[Step, float]:
        """The step in force, and the level that was expected by now."""
        level, age = self.level_m, time_s - self.made_s
        for step in self.steps:
            if (part := (age - step.start_s) / step.duration_s) < 1:
                return step, level + part * (step.level_m - level)
            level = step.level_m
        return self.steps[-1], level


def _plan(
    find_options: Callable[[], tuple[Option, ...]],
    problem: ScheduleProblem,
    times_s: tuple[float, float],
    _: Expired,
) -> _Planned | None:
    if not (options := find_options()):
        return None  # the planner's own alarms say why no pump can run
    steps, (made_s, wall_s) = solve_schedule(replace(problem, options=options)).steps, times_s
    step_s = steps[-1].duration_s
    report = ScheduleReport(
        in_force=False,
        start_unix_s=wall_s + steps[0].duration_s - step_s,
        step_s=step_s,
        price_per_kwh=tuple(step.price for step in steps),
        flow_m3h=tuple(step.flow_m3h for step in steps),
        pumps=tuple(len(step.pumps) for step in steps),
        level_m=tuple(step.level_m for step in steps),
        forecast_m3h=tuple(problem.forecast_m3h),
    )
    return _Planned(made_s, problem.level_m, steps, report)


class ScheduledDemand(LevelDemand):
    def __init__(self, config: StationConfig, solver: Solver) -> None:
        super().__init__(config, solver)
        self._client = SolverClient[_Planned | None](f"{config.name} schedule", solver)
        # A live price has a daily pattern just as the draw has.
        self._flow, self._price = DailyForecast(), DailyForecast()
        self._usual = capacity.UsualModels()
        self._planned: _Planned | None = None
        self._request: SolveRequest[_Planned | None] | None = None
        self._time_s = self._measured_s = 0.0
        self._asked_s = self._started_s = self._stopped_s = -math.inf
        self._due_s = 0.0
        self._running: int | None = None
        self._planned_for: object = None

    def wanted(self, now: Situation) -> Demand:
        self._observe(now)
        if self._measured_s < _WARM_UP_S or not self._flow.ready:
            self._planned = None
            return super().wanted(now)
        self._renew(now)
        planned, conditions = self._planned, self._client.conditions
        if planned is None:
            return replace(super().wanted(now), conditions=conditions)
        on = not now.tick.orders.schedule_off
        step = planned.step_at(self._time_s)[0]
        scheduled = Demand(step.flow_m3h, "the schedule", most_pumps=len(step.pumps))
        demand = scheduled if on else super().wanted(now)
        report = replace(planned.report, in_force=on and now.in_control)
        return replace(demand, schedule=report, conditions=conditions)

    def _observe(self, now: Situation) -> None:
        plant, dt = now.plant, now.tick.dt
        self._time_s += dt
        running = sum(line.running for line in plant.lines.values())
        if self._running is not None and running > self._running:
            self._started_s = self._time_s
        elif self._running is not None and running < self._running:
            self._stopped_s = self._time_s
        self._running = running
        local_s = now.config.settings.energy.local_s(now.tick.wall_s)
        if (price := plant.plc.values["tariff_per_kwh"]) is not None:
            self._price.observe(local_s, price, dt)
        # A schedule takes the level near its limits, which is only safe on a sound gauge.
        sound = plant.tank and plant.tank.measured and not plant.blind
        self._measured_s = self._measured_s + dt if sound else 0.0
        if plant.tank and self._measured_s >= _WARM_UP_S:
            self._flow.observe(local_s, plant.tank.other_flow_m3h, dt)
            self._usual.observe(now.config, plant, dt)

    def _renew(self, now: Situation) -> None:
        config, client = now.config, self._client
        usable = capacity.usable_lines(config, now.plant, now.tick.available)
        planned_for = (config.revision, usable)
        outdated = planned_for != self._planned_for or self._time_s >= self._due_s
        early = self._time_s - self._asked_s >= _SOONEST_S and (client.failed or self._strayed(now))
        if outdated or (early and not client.waiting):
            problem, times = self._problem(now), (self._time_s, now.tick.wall_s)
            models = self._usual.models(config, now.plant)
            find = partial(capacity.options, config, now.plant, models, problem.tank, usable)
            work = partial(_plan, find, problem, times)
            self._request = SolveRequest(self._time_s, work)
            self._asked_s, self._planned_for = self._time_s, planned_for
            self._due_s = self._time_s + min(problem.steps_s[0], _PLAN_EVERY_S)
        if self._request:
            found = client.ask(self._request)
            if not client.waiting:
                self._planned, self._request = found, None
        if self._planned and self._time_s - self._planned.made_s > _OLDEST_S:
            self._planned = None

    def _strayed(self, now: Situation) -> bool:
        tank, state, price = now.config.tank, now.plant.tank, now.plant.plc.values["tariff_per_kwh"]
        if not (self._planned and tank and state):
            return False
        step, level = self._planned.step_at(self._time_s)
        if price is not None and abs(price - step.price) > _PRICE_MOVE * abs(step.price):
            return True
        # A schedule that is only advice is not being followed, so the level must stray.
        followed = now.in_control and not now.tick.orders.schedule_off
        return followed and abs(state.level_m - level) > _STRAY * (
            tank.max_level_m - tank.min_level_m
        )

    def _prices(
        self, now: Situation, local_s: float, steps_s: list[float]
    ) -> tuple[list[float], float]:
        """For each step, and the mean of those that come later."""
        energy, wall_s = now.config.settings.energy, now.tick.wall_s
        if (live := now.plant.plc.values["tariff_per_kwh"]) is not None:
            later = self._price.predict(local_s, [24 * SECONDS_PER_HOUR])[0]
            return [live, *self._price.predict(local_s, steps_s)[1:].tolist()], float(later)
        rest = energy.mean_prices(wall_s + steps_s[0], steps_s[-1], len(steps_s) - 1)
        return [*energy.mean_prices(wall_s, steps_s[0], 1), *rest], energy.mean_per_kwh

    def _problem(self, now: Situation) -> ScheduleProblem:
        """Without its options, which are worked out off the cycle."""
        config, control, tank, state = (
            now.config,
            now.config.control,
            now.config.tank,
            now.plant.tank,
        )
        assert tank and state and config.demand.schedule_h
        local_s = config.settings.energy.local_s(now.tick.wall_s)
        holds = (control.min_run_s, control.min_rest_s) if control.start_stop == "auto" else (0, 0)
        steps_s = time_steps(local_s, config.demand.schedule_h * SECONDS_PER_HOUR, max(holds))
        prices, later = self._prices(now, local_s, steps_s)
        band = tank.max_level_m - tank.min_level_m
        # The forecast can be wrong until the next plan puts it right.
        doubt = self._flow.margin_m3h * _PLAN_EVERY_S / SECONDS_PER_HOUR / tank.area_m2
        margin = working_levels(tank)[0] - tank.min_level_m + _CLEARANCE * band + doubt
        return ScheduleProblem(
            Tank(**tank.model_dump()),
            (),
            state.level_m,
            steps_s,
            prices,
            self._flow.predict(local_s, steps_s).tolist(),
            self._running or 0,
            min(margin, _MOST_MARGIN * band),
            min_run_s=holds[0],
            min_rest_s=holds[1],
            no_stop_for_s=max(self._started_s + holds[0] - self._time_s, 0.0),
            no_start_for_s=max(self._stopped_s + holds[1] - self._time_s, 0.0),
            later_price=later,
        )

    def remember(self) -> dict[str, Any]:
        both = {"flow": self._flow, "price": self._price}
        return {name: asdict(forecast) for name, forecast in both.items() if forecast.ready}

    def recall(self, stored: dict[str, Any]) -> None:
        found = _STORED.validate_python(stored)
        self._flow, self._price = found.get("flow", self._flow), found.get("price", self._price)
