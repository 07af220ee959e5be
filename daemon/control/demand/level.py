"""Averaging level control: the tank takes the surges, so that the flow need not."""

import math

from slurryd.daemon.control.demand.source import DemandSource, Situation
from slurryd.daemon.control.demand.tank import room_m3, working_levels
from slurryd.daemon.control.records import Demand
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import SECONDS_PER_HOUR, clamp

_DESIGN_STEP = 0.175
"""Of the full flow: a quarter of a usual flow. The gentle law is tuned for a step of this size."""
_DESIGN_ROOM = 0.73
"""The share of the tank's room that such a step would take, were that law alone and not late."""
_DAMPING, _PEAK = 0.55, 0.52
"""A little overshoot makes for the smoothest flow. A step then fills peak × step × time."""
_SURGE_SHARE = 1 / 6
"""Of the gentle law's time. A briefer change of the tank's other flow is a surge."""
_SURGE_PASSED = 0.25
"""The gentle law answers this share of a surge, which may be the start of a step."""
_FIRMNESS = 1.5
"""With a known imbalance, 2/3 would stop the level most smoothly. Its mean is late, and too low."""
_SURGE_ROOM = 0.09
"""The firm law leaves this share of the room, so that a surge does not set off the override."""
_BLIND_SHARE, _LEAST_BLIND_S = 0.02, 120.0
"""The band cannot be used with no gauge to watch it, so the flows are balanced in this time."""
_AHEAD = 0.08
"""Of the full flow: how far the demand may run ahead of pumps that are at a limit."""


class LevelDemand(DemandSource):
    """A PI on the level, and a firm law that takes over when a limit comes near.

    gentle:  flow' = 2·damping·imbalance/time + excess/time²
    firm:    flow' = firmness·imbalance²/room
    """

    _lasting_m3h: float | None = None
    """The tank's other flow, without its surges."""

    def wanted(self, now: Situation) -> Demand:
        config, plant, tank, state = now.config, now.plant, now.config.tank, now.plant.tank
        assert tank is not None
        target, full = config.demand.level_m or 0.0, config.station_full_flow_m3h
        source = f"the level, returning to {target:g} m"
        if state is None:
            return Demand(plant.flow_m3h, "the present flow, as nothing measures the level")
        low, high = working_levels(tank)
        room = tank.area_m2 * max(min(high - target, target - low), 0.1 * (high - low))
        time_s = _DESIGN_ROOM * room / (_PEAK * _DESIGN_STEP * full) * SECONDS_PER_HOUR
        excess_m3 = tank.area_m2 * (state.level_m - target) * (1 if tank.side == "suction" else -1)
        advice = state.other_flow_m3h + excess_m3 * SECONDS_PER_HOUR / (4 * time_s)
        if not now.in_control or now.last is None:
            self._lasting_m3h = None
            return Demand(max(advice, 0.0), source, smooth=True)
        closed = any(command.setpoint is not None for command in now.commands.drives.values())
        flow = now.last.flow_m3h if closed or not plant.flow_m3h else plant.flow_m3h
        before = flow if self._lasting_m3h is None else self._lasting_m3h
        self._lasting_m3h = lagged(before, state.other_flow_m3h, now.tick.dt, _SURGE_SHARE * time_s)
        imbalance, surge = self._lasting_m3h - flow, state.other_flow_m3h - self._lasting_m3h
        rate = 2 * _DAMPING * (imbalance + _SURGE_PASSED * surge) / time_s
        rate += excess_m3 * SECONDS_PER_HOUR / time_s**2
        if not state.measured:
            rate = (advice - flow) / max(_BLIND_SHARE * time_s, _LEAST_BLIND_S, now.tick.dt)
        left_m3 = max(room_m3(tank, state.level_m, imbalance) - _SURGE_ROOM * room, 0.05 * room)
        firm = _FIRMNESS * imbalance**2 / (left_m3 * SECONDS_PER_HOUR)
        if firm > rate * math.copysign(1, imbalance):
            rate = math.copysign(min(firm, abs(imbalance) / now.tick.dt), imbalance)
        # Only pumps at a limit may pull the demand along. An upset must not become the demand.
        least, most = plant.flow_m3h - _AHEAD * full, plant.flow_m3h + _AHEAD * full
        least = least if now.commands.saturated(-1) else min(least, flow)
        most = most if now.commands.saturated(1) else max(most, flow)
        if not now.commands.saturated(1 if rate > 0 else -1):
            flow += rate * now.tick.dt
        flow = clamp(flow, least, most)
        return Demand(max(flow, 0.0), source, smooth=True)
