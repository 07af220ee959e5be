"""A pressure in the header, which several pumps hold together."""

from slurryd.daemon.control.demand.source import DemandSource, Situation
from slurryd.daemon.control.records import Demand
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import clamp

_FURTHEST = 0.25
"""Of the full flow: how far the slope of the header's curve is trusted."""
_FLATTEST = 0.1
"""Of the target, for the full flow. On a flatter curve the pressure's noise would set the flow."""
_LEAST_FLOW = 0.1
"""Of the full flow: enough to start a pump."""
_BIAS_S = 100.0
"""The loops answer what the gauge shows in a shorter time."""


class HeaderDemand(DemandSource):
    _bias_kpa = 0.0

    def wanted(self, now: Situation) -> Demand:
        config, plant, header = now.config, now.plant, now.plant.header
        assert header is not None
        target, full = config.demand.header_kpa or 0.0, config.station_full_flow_m3h
        slope = max(header.kpa_per_m3h, _FLATTEST * target / full)
        # The estimate has less noise, but it is the reading whose mean must be the target.
        unseen = 0.0 if header.reading_kpa is None else header.reading_kpa - header.pressure_kpa
        self._bias_kpa = lagged(self._bias_kpa, unseen, now.tick.dt, _BIAS_S)
        short_kpa = target - header.pressure_kpa - self._bias_kpa
        change = clamp(short_kpa / slope, -_FURTHEST * full, _FURTHEST * full)
        # From the present flow, so nothing winds up while the pumps are at a limit.
        flow = max(plant.flow_m3h + change, _LEAST_FLOW * full * (change > 0))
        return Demand(flow, f"{target:g} kPa in the header")
