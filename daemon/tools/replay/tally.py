"""One station's running totals."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from slurryd.daemon.control.records import CycleRecords, Estimate
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.control.station import Station
from slurryd.daemon.tools.replay import comparison, tonnes
from slurryd.daemon.tools.replay.coverage import Coverage
from slurryd.daemon.tools.replay.savings import Savings
from slurryd.daemon.tools.replay.steps import good
from slurryd.daemon.tools.replay.summary import (
    Advice,
    AlarmSummary,
    Learned,
    LineSummary,
    StationSummary,
)
from slurryd.daemon.tools.replay.trends import Trends
from slurryd.drivers.base import Sample, Signal
from slurryd.models.numeric import SECONDS_PER_HOUR

_PLANS_KEPT = 200
_PLANS_SHOWN = 10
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
        self._coverage, self._station, self._trends = coverage, station, trends
        self._config, self._estimates = station.config, station.cycle.estimation.estimates
        self._watched, self._savings = coverage.watched, Savings(coverage, station.config)
        self._advised, self._running = _Mean(), _means()
        self._used_kwh = self._cost = self._dry_t = 0.0
        self._plans: dict[tuple[tuple[str, ...], tuple[str, ...]], _Plan] = {}
        self._alarms: dict[tuple[str, str], AlarmSummary] = {}
        self._short_h = self._blind_h = self._energy_kwh = 0.0
        self._shortfall = ""

    def add(self, dt: float, price: float, when: Callable[[], str], *, after_gap: bool) -> None:
        """The cycle that the station has just made."""
        report, records, hours = self._station.report, self._station.records, dt / SECONDS_PER_HOUR
        assert report and records
        self._count(report.energy_kwh - self._energy_kwh, price)
        self._energy_kwh = report.energy_kwh
        self._add_alarms(report, hours, when)
        # The cycle counts nothing while every flow is bad, and neither does the saving.
        blind = records.plant.unmetered and report.power_kw > 0
        self._blind_h += hours * blind
        if blind or after_gap:
            self._savings.interrupt()
        if blind:
            return
        if self._watched:
            self._add_operation(records, hours)
        if saving := self._savings.add(records, report, hours, price):
            self._trend("", "present_kw", saving.present_kw)
            self._trend("", "advised_kw", saving.present_kw - saving.saved_kw)
        self._add_plan(report, saving.saved_kw if saving else None, hours)

    def _count(self, kwh: float, price: float) -> None:
        self._used_kwh, self._cost = self._used_kwh + kwh, self._cost + kwh * price

    def add_mixed(self, samples: Mapping[Signal, Sample], dt: float, price: float) -> None:
        """A row that the cycle never sees. Its energy and tonnes still count, as they were read."""
        assert self._station.records
        config, plant, hours = self._config, self._station.records.plant, dt / SECONDS_PER_HOUR
        self._savings.interrupt()
        read = tonnes.believed(plant, lambda *place: good(samples, config.signal(*place)))
        for name in self._watched:
            line, power = plant.lines[name], read(name, "power_kw")
            if power is None or line.train:
                usual = (
                    line if line.flowing else max(plant.lines.values(), key=lambda x: x.flow_m3h)
                )
                flow = tonnes.flow_m3h(plant, name, read)
                power = usual.electrical_kw * flow / usual.flow_m3h if usual.flowing else 0.0
            self._count(hours * max(power, 0.0), price)
            self._running[name].add(line.running, hours)
        self._dry_t += hours * tonnes.solids_t_h(config, plant, self._watched, read)

    def _trend(self, line: str, name: str, value: float | None) -> None:
        self._trends.add((self._config.name, line, name), value)

    def _add_operation(self, records: CycleRecords, hours: float) -> None:
        plant = records.plant
        # A stopped line's meter still reads its noise.
        running = [name for name in self._watched if plant.lines[name].running]
        read = tonnes.believed(plant, records.measurements.good)
        self._dry_t += hours * tonnes.solids_t_h(self._config, plant, running, read)
        for (name, key), estimate in self._estimates().items():
            if name in self._watched or (not name and estimate.learned):
                self._trend(name, key, estimate.value if estimate.learned else None)
        for name in self._watched:
            line = plant.lines[name]
            self._running[name].add(line.running, hours)
            self._trend(name, "flow_m3h", line.flow_m3h)
        for each in self._savings.check(records, hours):
            for kind in ("measured", "settings", "learned"):
                self._trend(each.line, f"{each.signal} {kind}", getattr(each, kind))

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
        estimates = {key: each for (line, key), each in self._estimates().items() if line == name}
        return LineSummary(
            self._running[name].total if name in self._watched else None,
            learning,
            {key: found for key, each in estimates.items() if (found := _learned(each))},
            self._savings.accuracy.misfits(name),
            self._savings.wear(name, "kwh"),
            self._savings.wear(name, "cost") if self._coverage.priced else None,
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

    def summary(self) -> StationSummary:
        coverage, last, watched = self._coverage, self._station.report, bool(self._watched)
        assert last
        savings, hindsight = self._savings.summary(), self._savings.hindsight
        missing = list(coverage.missing())
        if self._blind_h:
            missing.append(f"Every flow was bad for {self._blind_h:.3g} h, which is not counted.")
        if coverage.comparable and not self._savings.hours:
            missing.append("There is no saving: in no row did a safe plan give the flow.")
        if hindsight and not savings["schedule"]:
            missing.append(f"There is no schedule: {hindsight.why_not}.")
        return StationSummary(
            demand=coverage.demand,
            energy_kwh=self._used_kwh if watched else None,
            dry_tonnes=self._dry_t if watched else None,
            cost=self._cost if watched and coverage.priced else None,
            **savings,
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
