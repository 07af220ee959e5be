"""Regulation: from the plan to a reference for each drive."""

from collections.abc import Callable

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.regulation.base import Regulator
from slurryd.daemon.control.regulation.booster import BoosterRegulator
from slurryd.daemon.control.regulation.parallel import ParallelRegulator
from slurryd.daemon.control.regulation.series import SeriesRegulator

_REGULATORS: dict[str, Callable[[StationConfig], Regulator]] = {
    "parallel": ParallelRegulator,
    "series": SeriesRegulator,
    "booster": BoosterRegulator,
}


def regulator_for(config: StationConfig) -> Regulator:
    return _REGULATORS[config.model.settings.kind](config)
