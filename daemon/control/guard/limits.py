"""Limits on raw readings. They outrank every basis, and a station that cannot keep them sheds."""

import math
from collections import defaultdict
from collections.abc import Iterator

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import (
    Commands,
    Extremes,
    Measurements,
    Place,
    PlantState,
    TrainState,
)
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models.numeric import SECONDS_PER_HOUR, clamp

_SMOOTHING_S, _NOISE = 3.0, 0.02
"""A protection gets a reading's mean over this time, and at once any step beyond this share."""
_BEYOND, _BEYOND_S = 0.05, 60.0
"""A limit is not kept if it is passed by this share for this long, with no more to be done."""
_RETURN, _RETURN_TIME = 0.05, 0.3
"""A level must come back by this share of the band, in this share of the tank's turnover time."""


def _value(config: StationConfig, readings: Measurements, place: Place) -> float:
    """Even beyond its range, and power as at the shaft. Not a number if there is none."""
    line, signal = place
    if (found := readings.by_place.get(place)) is None:
        return math.nan
    if not signal.endswith("power_kw"):
        return found.value
    drive = config.drives[DriveId(line, signal.removesuffix("power_kw"))]
    return float(drive.shaft_kw_from(found.value))


class RawLimits:
    def __init__(self) -> None:
        self._means: dict[Place, float] = {}
        self._timers: defaultdict[str, Timer] = defaultdict(Timer)
        self._level_beyond = self._level_s = 0.0

    def onto(
        self, config: StationConfig, dt: float, readings: Measurements, plant: PlantState, name: str
    ) -> tuple[Extremes, TrainState | None]:
        """What a line's protections act on: each reading, in place of its estimate."""

        def worst(signal: str, estimate: float, side: int) -> float:
            """`side` is 1 against an upper limit, and −1 against a lower one."""
            place = (name, signal)
            if math.isnan(value := _value(config, readings, place)):
                self._means.pop(place, None)
                return estimate
            if not (faulty := bool(readings.fault(*place))):
                noise = _NOISE * abs(value)
                mean = lagged(self._means.get(place, value), value, dt, _SMOOTHING_S)
                value = self._means[place] = clamp(mean, value - noise, value + noise)
            if not (faulty or place in plant.unbelieved):
                return value
            # A reading that is doubted, or beyond its range, might be right: a pump can bind and
            # take more power with no other sign. But its inlet cannot fall alone.
            if side < 0 and place in plant.unwitnessed and not faulty:
                return estimate
            return max(estimate, value) if side > 0 else min(estimate, value)

        (discharge, suction, shaft), train = plant.lines[name].extremes, plant.lines[name].train
        extremes = Extremes(
            discharge if train else worst("discharge_kpa", discharge, 1),
            worst("suction_kpa", suction, -1),
            worst("power_kw", shaft, 1),
        )
        if train is None:
            return extremes, None
        return extremes, train._replace(
            lowest_interstage_kpa=worst("interstage_kpa", train.interstage_kpa, -1),
            highest_interstage_kpa=worst("interstage_kpa", train.interstage_kpa, 1),
            highest_delivery_kpa=worst("discharge_kpa", train.highest_delivery_kpa, 1),
            highest_shaft_kw=worst("displacement_power_kw", train.highest_shaft_kw, 1),
        )

    def broken(
        self,
        config: StationConfig,
        dt: float,
        readings: Measurements,
        plant: PlantState,
        commands: Commands,
    ) -> str:
        """Why the station must be left to the PLC; empty if it need not be."""
        beyond = list(_at_lowest_and_beyond(config, readings, plant, commands))
        self._timers = defaultdict(Timer, {what: self._timers[what] for what in beyond})
        lasting = [what for what in beyond if self._timers[what].held(True, dt, _BEYOND_S)]
        in_control = any(command.activity.in_control for command in commands.drives.values())
        if in_control and self._level_lost(config, dt, readings, plant):
            lasting.append("level_m")
        return f"{lasting[0]} is past its limit, and the pumps can do no more" if lasting else ""

    def _level_lost(
        self, config: StationConfig, dt: float, readings: Measurements, plant: PlantState
    ) -> bool:
        """The level is beyond its limit, and is not coming back."""
        tank, level = config.tank, readings.good("", "level_m")
        if tank is None or level is None or "level_m" in plant.suspects:
            return False
        band_m = tank.max_level_m - tank.min_level_m
        above, below = level - tank.max_level_m, tank.min_level_m - level
        beyond = max(above, below) / band_m
        pumps_too_much = (below > 0) == (tank.side == "suction")
        # With no flow, the pumps already do all that the PLC could.
        helpless = pumps_too_much and not any(line.flowing for line in plant.lines.values())
        self._level_beyond = max(self._level_beyond, beyond)
        if beyond < _BEYOND or helpless or beyond < self._level_beyond - _RETURN:
            self._level_beyond, self._level_s = beyond, 0.0
            return False
        self._level_s += dt
        turnover_s = tank.area_m2 * band_m / config.station_full_flow_m3h * SECONDS_PER_HOUR
        return self._level_s > _BEYOND_S + _RETURN_TIME * turnover_s


def _at_lowest_and_beyond(
    config: StationConfig, readings: Measurements, plant: PlantState, commands: Commands
) -> Iterator[str]:
    for drive, command in commands.drives.items():
        if not (command.activity.in_control and command.at_lowest):
            continue
        limits = {f"{drive.prefix}power_kw": config.drives[drive].motor_kw}
        if bool(drive.prefix) == bool(plant.lines[drive.line].train):  # it is the line's last pump
            most_kpa = config.model.lines[drive.line].settings.max_discharge_kpa
            limits["discharge_kpa"] = most_kpa or math.inf
        for signal, limit in limits.items():
            if _value(config, readings, (drive.line, signal)) > (1 + _BEYOND) * limit:
                yield f"{drive.line}.{signal}"
