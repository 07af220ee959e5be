"""A demand in dry tonnes an hour."""

from slurryd.daemon.control.demand.source import DemandSource, Situation
from slurryd.daemon.control.records import Demand
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.slurry import Slurry

_SMOOTHING_S = 8.0
"""The density's noise must not reach the pumps."""
_THINNEST = 0.5
"""Of the usual solids. Chasing tonnes in flush water would only run the pumps flat out."""


def _t_per_m3(slurries: list[Slurry]) -> float:
    return sum(slurry.solids_g_l for slurry in slurries) / len(slurries) / 1000


class SolidsDemand(DemandSource):
    _t_m3: float | None = None

    def wanted(self, now: Situation) -> Demand:
        plant, asked = now.plant, self.from_tag(now, "demand_solids_t_h")
        solids_t_h = (now.config.demand.solids_t_h or 0.0) if asked is None else asked
        content = _t_per_m3([line.slurry for line in plant.lines.values()])
        if any(line.flowing for line in plant.lines.values()):
            content = plant.solids_t_h / plant.flow_m3h
        usual = _t_per_m3([line.nominal.slurry for line in now.config.model.lines.values()])
        content = max(content, _THINNEST * usual, 1e-6)
        self._t_m3 = lagged(self._t_m3 or content, content, now.tick.dt, _SMOOTHING_S)
        return Demand(solids_t_h / self._t_m3, f"{solids_t_h:g} dry t/h", solids_t_h=solids_t_h)
