"""Planning: which pumps should run, and how they share the work."""

from collections.abc import Callable

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.planning.base import Planner
from slurryd.daemon.control.planning.booster import BoosterPlanner
from slurryd.daemon.control.planning.parallel import ParallelPlanner
from slurryd.daemon.control.planning.series import SeriesPlanner
from slurryd.daemon.control.solver import Solver

_PLANNERS: dict[str, Callable[[StationConfig, Solver], Planner]] = {
    "parallel": ParallelPlanner,
    "series": SeriesPlanner,
    "booster": BoosterPlanner,
}


def planner_for(config: StationConfig, solver: Solver) -> Planner:
    return _PLANNERS[config.model.settings.kind](config, solver)
