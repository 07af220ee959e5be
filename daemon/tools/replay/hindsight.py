"""What a schedule of the tank would have saved, had it known each day's draw and prices."""

from dataclasses import dataclass, replace

import numpy as np

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.demand.capacity import UsualModels, options
from slurryd.daemon.control.demand.tank import working_levels
from slurryd.daemon.control.records import PlantState
from slurryd.daemon.tools.replay.summary import ScheduleSaving
from slurryd.models.numeric import SECONDS_PER_HOUR, clamp
from slurryd.models.schedule.options import Option, Tank
from slurryd.models.schedule.programme import Schedule, ScheduleProblem, solve_schedule

_BIN_H, _BINS = 0.25, 96
_FEWEST_BINS = 24
"""Less than six hours is too short to fill a tank and empty it again."""
_LONGEST_ROW_H = 2.0
_LEAST_STORE_H = 1.0
"""A tank that holds less than this much pumping is a sump, which cannot move energy in time."""


@dataclass
class _Bin:
    hours: float = 0.0
    pumped_m3: float = 0.0
    other_m3: float = 0.0
    price_h: float = 0.0
    present_kwh: float = 0.0
    best_kwh: float = 0.0
    """The recorded flow and level, with the advised pumps."""


def _marginal_kwh_m3(choices: tuple[Option, ...], level_m: float) -> float:
    """What one more m³ takes: the slope of power against flow, over all that is safe."""
    flows = np.concatenate([each.flows_m3h for each in choices])
    power = np.concatenate([each.power_kw(np.array([level_m]))[0] for each in choices])
    safe = np.isfinite(power) & (flows > 0)
    return float(np.polyfit(flows[safe], power[safe], 1)[0]) if len(set(flows[safe])) > 1 else 0.0


class Hindsight:
    """Give it every step. It plans one day at a time, so memory does not grow."""

    def __init__(self, config: StationConfig, usable: set[str]) -> None:
        assert config.tank
        model, tank = config.model, config.tank
        if model.settings.kind == "parallel":  # as in the rest of a replay, any pump may start
            control = config.control.model_copy(update={"start_stop": "auto"})
            section = model.settings.model_copy(update={"control": control})
            config = replace(config, model=replace(model, settings=section))
        self._config, self._usable = config, usable
        self._tank = Tank(tank.side, tank.area_m2, tank.min_level_m, tank.max_level_m)
        self._working = working_levels(tank)
        self._usual = UsualModels()
        self._bins: list[_Bin] = []
        self._plant: PlantState | None = None
        self._level_m: float | None = None
        self._starts: dict[bool, tuple[float, int]] = {}
        """The level and the pumps that the next day starts with, by whether it heeds the prices."""
        self._hours = self._present = self._by_level = self._saved = self._scheduled = 0.0
        self._count, self._priced = 0, False
        self.why_not = f"it needs {_FEWEST_BINS * _BIN_H:g} h of history with a good level"

    def interrupt(self) -> None:
        """Some time is not counted, and so neither is the change of level in it."""
        self._level_m = None

    def add(
        self, plant: PlantState, hours: float, price: float, present_kw: float, best_kw: float
    ) -> None:
        if not (plant.tank and plant.tank.measured) or hours > _LONGEST_ROW_H:
            self.interrupt()
            return
        level_m, before_m = plant.tank.level_m, self._level_m
        self._level_m, self._plant = level_m, plant
        self._usual.observe(self._config, plant, hours * SECONDS_PER_HOUR)
        if before_m is None:
            return
        if not self._starts:
            start = clamp(before_m, *self._working), sum(x.running for x in plant.lines.values())
            self._starts = dict.fromkeys((False, True), start)
        stored_m3h = self._tank.sign * self._tank.area_m2 * (level_m - before_m) / hours
        while hours > 1e-9:
            if not self._bins or self._bins[-1].hours > _BIN_H - 1e-9:
                if len(self._bins) == _BINS:
                    self._plan_day()
                self._bins.append(_Bin())
            last = self._bins[-1]
            part = min(hours, _BIN_H - last.hours)
            last.hours, hours = last.hours + part, hours - part
            last.pumped_m3 += part * plant.flow_m3h
            last.other_m3 += part * (plant.flow_m3h - stored_m3h)
            last.price_h += part * price
            last.present_kwh += part * present_kw
            last.best_kwh += part * best_kw

    def _solve(self, bins: list[_Bin], choices: tuple[Option, ...], *, priced: bool) -> Schedule:
        level_m, running = self._starts[priced]
        problem = ScheduleProblem(
            self._tank,
            choices,
            level_m,
            [each.hours * SECONDS_PER_HOUR for each in bins],
            [each.price_h / each.hours * priced for each in bins],
            [each.other_m3 / each.hours for each in bins],
            running,
            self._working[0] - self._tank.min_level_m,
            self._config.control.min_run_s,
            self._config.control.min_rest_s,
        )
        schedule = solve_schedule(problem)
        self._starts[priced] = schedule.steps[-1].level_m, len(schedule.steps[-1].pumps)
        return schedule

    def _plan_day(self) -> None:
        bins, self._bins, tank = self._bins, [], self._tank
        if len(bins) < _FEWEST_BINS or self._plant is None:
            return
        hours, pumped = (np.array([getattr(b, k) for b in bins]) for k in ("hours", "pumped_m3"))
        store_m3 = tank.area_m2 * (tank.max_level_m - tank.min_level_m)
        if store_m3 < _LEAST_STORE_H * pumped.sum() / hours.sum():
            self.why_not = f"the tank holds less than {_LEAST_STORE_H:g} h of pumping"
            return
        self.why_not = "no schedule keeps the tank and the pumps inside their limits"
        prices = np.array([each.price_h for each in bins]) / hours
        models = self._usual.models(self._config, self._plant)
        choices = options(self._config, self._plant, models, tank, self._usable)
        try:
            flat = self._solve(bins, choices, priced=False)
            timed = self._solve(bins, choices, priced=True) if np.ptp(prices) > 1e-9 else flat
        except ValueError:
            return
        if not (flat.feasible and timed.feasible):
            self._starts = dict.fromkeys((False, True), (sum(self._working) / 2, 0))
            return
        self._priced |= bool(prices.any())
        prices = prices if self._priced else np.ones(len(bins))
        best = np.array([each.best_kwh for each in bins])
        # Pumping less than was recorded leaves work for later, so it is no saving.
        owed = max(
            _marginal_kwh_m3(choices, sum(self._working) / 2), best.sum() / max(pumped.sum(), 1)
        )
        mean = float(prices @ hours / hours.sum())

        def cost(schedule: Schedule, weights: np.ndarray | float) -> float:
            kw, flows = np.array([(s.electrical_kw, s.flow_m3h) for s in schedule.steps]).T
            return float(
                (kw * hours * weights).sum() + mean * owed * (pumped - flows * hours).sum()
            )

        self._hours, self._count = self._hours + hours.sum(), self._count + timed.starts
        self._present += float(prices @ [each.present_kwh for each in bins])
        self._by_level += mean * best.sum() - cost(flat, mean)
        self._scheduled += cost(timed, prices)
        self._saved += float(prices @ best) - cost(timed, prices)

    def finish(self, margin: float | None) -> ScheduleSaving | None:
        """`margin` is the model's, as a share of the energy that it predicts."""
        self._plan_day()
        if self._present <= 0:
            return None
        pct = 100 * self._saved / self._present
        doubt = None if margin is None else 100 * margin * abs(self._scheduled) / self._present
        return ScheduleSaving(
            hours=float(self._hours),
            saving_pct=pct,
            interval_pct=None if doubt is None else (pct - doubt, pct + doubt),
            shown=doubt is not None and pct > doubt,
            by_level_pct=float(100 * self._by_level / self._present),
            by_tariff_pct=float(pct - 100 * self._by_level / self._present),
            saving_cost=self._saved if self._priced else None,
            starts_per_day=float(24 * self._count / self._hours),
        )
