"""What the settings let the operator ask of a station. Each check returns its objection, or ""."""

from collections.abc import Set
from dataclasses import dataclass
from typing import get_args

from slurryd.daemon.settings.scada import OrderLimits
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.wiring import wiring
from slurryd.drivers.base import Signal
from slurryd.models.optimiser.problem import BoosterObjective, Objective

# A round float whose two words are swapped is all but zero, and would pass a lower limit of 0.
_LEAST_FLOW_M3H = 1e-3
_OTHER_DEMANDS = {
    "discharge_kpa": "a pressure demand",
    "header_kpa": "a pressure demand",
    "solids_t_h": "a demand of dry tonnes",
    "level_m": "a level demand",
}


@dataclass(frozen=True)
class Limits:
    demand_m3h: tuple[float, float] | None
    demand_ruled_by: str
    """What outranks any demand of the operator's; empty if nothing does."""
    suitable: tuple[str, ...]
    objectives: tuple[str, ...]
    lines: frozenset[str]
    available: frozenset[str]
    must_run: frozenset[str]
    max_out_of_service: int | None
    scheduled: bool

    @property
    def demand_barred(self) -> str:
        if self.demand_ruled_by:
            return f"{self.demand_ruled_by} rules this station"
        return "" if self.demand_m3h else "scada.orders gives no limits for this station's demand"

    def against_demand(self, flow_m3h: float) -> str:
        if self.demand_barred or not self.demand_m3h:
            return self.demand_barred
        low, high = self.demand_m3h
        if 0 < abs(flow_m3h) < _LEAST_FLOW_M3H:
            return "the demand is all but zero: check the client's word order"
        return "" if low <= flow_m3h <= high else f"the demand must be {low:g} to {high:g} m³/h"

    def against_objective(self, objective: str) -> str:
        if objective in self.objectives:
            return ""
        return f"the objectives allowed are: {', '.join(self.objectives) or 'none'}"

    def against_taking_out(self, line: str, already_out: Set[str]) -> str:
        out = {line, *already_out}
        if line not in self.lines:
            return "there is no such line"
        if line in self.must_run:
            return "the settings say that this line must run"
        if (most := self.max_out_of_service) is not None:
            return f"max_out_of_service is {most}" if len(out) > most else ""
        return "" if self.available - out else "no line would be left"


def limits_of(settings: Settings) -> dict[str, Limits]:
    tags, result = wiring(settings), {}
    for name, station in settings.stations.items():
        given = settings.scada.orders.get(name) or OrderLimits()
        suitable = get_args(BoosterObjective if station.kind == "booster" else Objective)
        if station.kind == "series":
            suitable = ()  # one flow through every pump leaves nothing to choose
        ruler = "the demand_flow_m3h tag" if Signal(name, "", "demand_flow_m3h") in tags else ""
        if station.kind != "booster":
            ruler = _OTHER_DEMANDS.get(station.demand.kind, ruler)
        lines = station.lines.items()
        result[name] = Limits(
            demand_m3h=given.demand_flow_m3h,
            demand_ruled_by=ruler,
            suitable=suitable,
            objectives=suitable if given.objectives is None else tuple(given.objectives),
            lines=frozenset(station.lines),
            available=frozenset(n for n, line in lines if line.available),
            must_run=frozenset(
                n for n, line in lines if getattr(line, "must_run", station.kind == "series")
            ),
            max_out_of_service=given.max_out_of_service,
            scheduled=station.kind != "booster" and station.demand.schedule_h is not None,
        )
    return result
