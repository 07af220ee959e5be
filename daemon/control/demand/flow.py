"""A demand in m³/h: the PLC's, or else the operator's, or else that of the settings."""

from slurryd.daemon.control.demand.source import DemandSource, Situation
from slurryd.daemon.control.records import Demand
from slurryd.daemon.settings.plant import BoosterModel


class FlowDemand(DemandSource):
    def wanted(self, now: Situation) -> Demand:
        if (flow := self.from_tag(now, "demand_flow_m3h")) is not None:
            return Demand(flow, "the PLC's demand")
        if (flow := now.tick.orders.demand_flow_m3h) is not None:
            return Demand(flow, "the operator's order")
        model, flow = now.config.model, now.config.demand.flow_m3h or 0.0
        if isinstance(model, BoosterModel):
            flow = sum(model.settings.lines[name].demand.flow_m3h for name in now.tick.available)
        return Demand(flow, "the settings")
