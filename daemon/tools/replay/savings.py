"""One station's modelled saving, its causes and its interval."""

from collections import defaultdict
from typing import Any

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import CycleRecords, PlantState
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.tools.replay import comparison
from slurryd.daemon.tools.replay.accuracy import Accuracy
from slurryd.daemon.tools.replay.coverage import Coverage
from slurryd.daemon.tools.replay.hindsight import Hindsight

_LEAST_H_FOR_A_YEAR = 1.0


class Savings:
    def __init__(self, coverage: Coverage, config: StationConfig) -> None:
        self._coverage, self._config = coverage, config
        self.accuracy = Accuracy()
        self.hindsight: Hindsight | None = None
        if config.tank and coverage.has("", "level_m") and coverage.comparable:
            lines = config.model.lines
            usable = {name for name in coverage.watched if lines[name].settings.available}
            self.hindsight = Hindsight(config, usable)
        self._before: PlantState | None = None
        self.hours = self._present_kwh = self._saved_kwh = self._split_kwh = self._saved_cost = 0.0
        self._wear: defaultdict[tuple[str, str], float] = defaultdict(float)
        # Without a gauge on the pump, a worn impeller cannot be told from a silted pipe.
        gauges = "interstage_kpa" if coverage.booster else "discharge_kpa"
        self._gauged = [name for name in coverage.watched if coverage.has(name, gauges)]

    def check(self, records: CycleRecords, hours: float) -> list[comparison.Compared]:
        """Holds a step's measurements against the model of the step before."""
        found = list(comparison.compare(self._config, records, self._before, self.accuracy.seen))
        self.accuracy.add(found, {n: x.flow_m3h for n, x in records.plant.lines.items()}, hours)
        self._before = records.plant
        return found

    def interrupt(self) -> None:
        if self.hindsight:
            self.hindsight.interrupt()

    def add(
        self, records: CycleRecords, report: StationReport, hours: float, price: float
    ) -> comparison.Saving | None:
        if not self._coverage.comparable:
            return None
        plant = records.plant
        if (saving := comparison.saving(report)) and report.plan:
            self.hours += hours
            self._present_kwh += hours * saving.present_kw
            self._saved_kwh += hours * saving.saved_kw
            self._split_kwh += hours * saving.by_split_kw
            self._saved_cost += hours * saving.saved_kw * price
            flows = (report.plan.better or report.plan).flows_m3h
            advised_kw = saving.present_kw - saving.saved_kw
            disputed_kw = comparison.disputed_kw(self._config, records)
            self.accuracy.advise(flows, hours * advised_kw, hours * disputed_kw)
        for name in self._gauged:
            if plant.lines[name].flowing and plant.lines[name].multipliers["head"].learned:
                kwh = hours * comparison.wear_kw(plant, name)
                self._wear[name, "kwh"] += kwh
                self._wear[name, "cost"] += kwh * price
        if self.hindsight:
            present = sum(line.model_power_kw or 0.0 for line in report.lines.values())
            best = present - saving.saved_kw if saving else present
            self.hindsight.add(plant, hours, price, present, best)
        return saving

    def wear(self, line: str, key: str) -> float | None:
        return self._wear.get((line, key))

    def summary(self) -> dict[str, Any]:
        """The fields of `StationSummary` that concern the saving."""
        known, margin, priced = self.hours > 0, self.accuracy.margin, self._coverage.priced
        pct = 100 * self._saved_kwh / self._present_kwh if known else None
        doubt = None if pct is None or margin is None else margin * (100 - pct)
        yearly = priced and self.hours >= _LEAST_H_FOR_A_YEAR
        years = self.hours / self._coverage.settings.energy.hours_per_year
        causes = {"pumps": self._saved_kwh - self._split_kwh, "split": self._split_kwh}
        return {
            "compared_h": self.hours,
            "modelled_saving_kwh": self._saved_kwh if known else None,
            "modelled_saving_pct": pct,
            "modelled_saving_cost": self._saved_cost if known and priced else None,
            "modelled_saving_cost_per_year": self._saved_cost / years if yearly else None,
            "modelled_saving_interval_pct": (
                None if pct is None or doubt is None else (pct - doubt, pct + doubt)
            ),
            "saving_shown": pct is not None and doubt is not None and pct > doubt,
            "saving_causes_kwh": causes if known else {},
            "power_error_pct": self.accuracy.power_error_pct("learned"),
            "plain_mean_error_pct": self.accuracy.power_error_pct("mean"),
            "schedule": self.hindsight.finish(margin) if self.hindsight else None,
        }
