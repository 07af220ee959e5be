"""One station's running totals."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from slurryd.daemon.control.controller import Outcome
from slurryd.daemon.control.records import Estimate
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.control.station import Station
from slurryd.daemon.tools.replay import comparison
from slurryd.daemon.tools.replay.coverage import Coverage
from slurryd.daemon.tools.replay.summary import (
    Advice,
    AlarmSummary,
    Learned,
    LineSummary,
    Misfit,
    StationSummary,
)
from slurryd.daemon.tools.replay.trends import Trends
from slurryd.models.numeric import SECONDS_PER_HOUR

_PLANS_KEPT = 200
_PLANS_SHOWN = 10
_LEAST_H_FOR_A_YEAR = 1.0
_OF_PLANNING = ("optimiser_failed", "model_range")
_TOLD_ELSEWHERE = ("signal_bad", "demand_not_met")


@dataclass
class _Mean:
    """Weighted by time."""

    total: float = 0.0
    hours: float = 0.0

    def add(self, value: float | None, hours: float) -> None:
        if value is not None:
            self.total, self.hours = self.total + value * hours, self.hours + hours

    @property
    def value(self) -> float | None:
        return self.total / self.hours if self.hours else None


def _means() -> defaultdict[Any, _Mean]:
    return defaultdict(_Mean)


@dataclass
class _Plan:
    hours: float = 0.0
    saving_kw: _Mean = field(default_factory=_Mean)
    flows: defaultdict[str, _Mean] = field(default_factory=_means)
    speeds: defaultdict[str, _Mean] = field(default_factory=_means)


def _learned(estimate: Estimate) -> Learned | None:
    return Learned(estimate.value, estimate.uncertainty) if estimate.learned else None


class Tally:
    def __init__(self, coverage: Coverage, station: Station, trends: Trends) -> None:
        self._coverage, self._station, self._trends = coverage, station.config, trends
        self._estimates = station.cycle.estimation.estimates
        self._watched, self._comparable = coverage.watched, coverage.comparable
        self._same_flow = coverage.demand == "recorded_flow"
        self._saving, self._present, self._advised = _Mean(), _Mean(), _Mean()
        self._running, self._errors = _means(), _means()
        self._plans: dict[tuple[tuple[str, ...], tuple[str, ...]], _Plan] = {}
        self._alarms: dict[tuple[str, str], AlarmSummary] = {}
        self._short_h = self._blind_h = self._energy_kwh = 0.0
        self._shortfall = ""

    def add(self, outcome: Outcome, dt: float, when: Callable[[], str]) -> None:
        station, hours = self._station, dt / SECONDS_PER_HOUR
        report = outcome.stations[station.name]
        # The cycle counts nothing while every flow is bad, and neither does the saving.
        blind = report.power_kw > 0 and report.energy_kwh == self._energy_kwh
        self._energy_kwh = report.energy_kwh
        self._blind_h += hours * blind
        saving = None
        if self._comparable and not blind:
            saving = comparison.saving_kw(station.model, report, same_flow=self._same_flow)
        if saving is not None:
            present = sum(line.model_power_kw or 0.0 for line in report.lines.values())
            self._saving.add(saving, hours)
            self._present.add(present, hours)
            self._trend("", "present_kw", present)
            self._trend("", "advised_kw", present - saving)
        if self._watched and not blind:
            self._add_operation(outcome, hours)
        if not blind:
            self._add_plan(report, saving, hours)
        self._add_alarms(report, hours, when)

    def _trend(self, line: str, name: str, value: float | None) -> None:
        self._trends.add((self._station.name, line, name), value)

    def _add_operation(self, outcome: Outcome, hours: float) -> None:
        report = outcome.stations[self._station.name]
        for (name, key), estimate in self._estimates().items():
            if name in self._watched or (not name and estimate.learned):
                self._trend(name, key, estimate.value if estimate.learned else None)
        for name in self._watched:
            line = report.lines[name]
            self._running[name].add(line.running, hours)
            self._trend(name, "flow_m3h", line.counted_flow_m3h)
        for each in comparison.compare(self._station.model, outcome):
            for kind in ("measured", "settings", "learned"):
                value = getattr(each, kind)
                self._trend(each.line, f"{each.signal} {kind}", value)
                size = value if kind == "measured" else value - each.measured
                self._errors[each.line, each.signal, kind].add(abs(size), hours)

    def _add_plan(self, report: StationReport, saving_kw: float | None, hours: float) -> None:
        if report.plan is None:
            return
        if comparison.short(report):
            self._short_h += hours
            self._shortfall = self._shortfall or report.plan.shortfall
        power_kw = (report.plan.better or report.plan).power_kw
        self._advised.add(power_kw, hours)
        self._trend("", "plan_kw", power_kw)
        for name, line in report.lines.items():
            self._trend(name, "advised_flow_m3h", line.advised_flow_m3h or 0.0)
            self._trend(name, "advised_speed_rpm", line.advised_speed_rpm or None)
            self._trend(name, "solids_pct", line.solids_pct)
            self._trend(name, "yield_stress_pa", line.yield_stress_pa)
        advised = tuple(name for name, line in report.lines.items() if line.advised_flow_m3h)
        key = (tuple(name for name in self._watched if report.lines[name].running), advised)
        if key not in self._plans and len(self._plans) >= _PLANS_KEPT:
            del self._plans[min(self._plans, key=lambda other: self._plans[other].hours)]
        plan = self._plans.setdefault(key, _Plan())
        plan.hours += hours
        plan.saving_kw.add(saving_kw, hours)
        for name in advised:
            plan.flows[name].add(report.lines[name].advised_flow_m3h, hours)
            plan.speeds[name].add(report.lines[name].advised_speed_rpm, hours)

    def _add_alarms(self, report: StationReport, hours: float, when: Callable[[], str]) -> None:
        for alarm in report.alarms:
            if alarm.name not in _TOLD_ELSEWHERE and (self._watched or alarm.name in _OF_PLANNING):
                if (key := (alarm.name, alarm.line)) not in self._alarms:
                    self._alarms[key] = AlarmSummary(*key, when(), alarm.message)
                self._alarms[key].hours += hours

    def _line(self, name: str, learning: str) -> LineSummary:
        def error_pct(signal: str, kind: str) -> float:
            errors = self._errors
            return 100 * errors[name, signal, kind].total / errors[name, signal, "measured"].total

        estimates = {key: each for (line, key), each in self._estimates().items() if line == name}
        return LineSummary(
            self._running[name].total if name in self._watched else None,
            learning,
            {key: found for key, each in estimates.items() if (found := _learned(each))},
            {
                signal: Misfit(*map(partial(error_pct, signal), ("settings", "learned")))
                for (line, signal, kind), mean in self._errors.items()
                if (line, kind) == (name, "measured") and mean.total
            },
        )

    def _advice(self) -> list[Advice]:
        longest = sorted(self._plans.items(), key=lambda item: -item[1].hours)[:_PLANS_SHOWN]
        return [
            Advice(
                list(running) if self._watched else None,
                plan.hours,
                {name: mean.value or 0.0 for name, mean in plan.flows.items()},
                {name: mean.value or 0.0 for name, mean in plan.speeds.items()},
                plan.saving_kw.value,
            )
            for (running, _), plan in longest
        ]

    def summary(self, last: StationReport) -> StationSummary:
        coverage, saving, watched = self._coverage, self._saving, bool(self._watched)
        energy = coverage.settings.energy
        tariff, known = energy.tariff_per_kwh, saving.hours > 0
        yearly = tariff * (saving.value or 0.0) * energy.hours_per_year
        missing = list(coverage.missing())
        if self._blind_h:
            missing.append(f"Every flow was bad for {self._blind_h:.3g} h, which is not counted.")
        if self._comparable and not known:
            missing.append("There is no saving: in no row did a safe plan give the flow.")
        return StationSummary(
            demand=coverage.demand,
            energy_kwh=last.energy_kwh if watched else None,
            dry_tonnes=last.dry_tonnes if watched else None,
            cost=last.cost if watched and tariff else None,
            compared_h=saving.hours,
            modelled_saving_kwh=saving.total if known else None,
            modelled_saving_pct=100 * saving.total / self._present.total if known else None,
            modelled_saving_cost=tariff * saving.total if known and tariff else None,
            modelled_saving_cost_per_year=(
                yearly if tariff and saving.hours >= _LEAST_H_FOR_A_YEAR else None
            ),
            advised_power_kw=self._advised.value,
            shortfall_h=self._short_h,
            shortfall=self._shortfall,
            header_friction=_learned(self._estimates().get(("", "friction"), Estimate())),
            lines={name: self._line(name, line.learning) for name, line in last.lines.items()},
            plans=self._advice(),
            alarms=list(self._alarms.values()),
            missing=missing,
            assumptions=list(coverage.assumptions()),
        )
