"""A pressure at the discharge of a station's only pump."""

from slurryd.daemon.control.demand.source import DemandSource, Situation
from slurryd.daemon.control.records import Demand
from slurryd.models.header import Header
from slurryd.models.optimiser.pressure import flow_for_pressure
from slurryd.models.optimiser.problem import Candidate, Problem


class DischargeDemand(DemandSource):
    def wanted(self, now: Situation) -> Demand:
        config, header = now.config, now.plant.header
        ((name, line),) = now.plant.lines.items()
        target = config.demand.discharge_kpa or 0.0
        only = Candidate(name, line.model, 0.0, config.full_flow_m3h[name])
        problem = Problem((only,), 0.0, 0.0, header.model if header else Header())
        # No flow would turn the pump down, and it must hold its pressure against a shut line too.
        flow = max(flow_for_pressure(problem, target), 4 * config.no_flow_below_m3h[name])
        return Demand(flow, f"{target:g} kPa at the discharge", discharge_kpa=target)
