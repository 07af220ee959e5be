"""Whether the estimate, and the loops that run on it, can be trusted."""

import math
from collections import defaultdict
from collections.abc import Iterator

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import Commands, Measurements, Place, PlantState
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import clamp

_TOLERANCE = 0.1
"""Of a reading's scale. An estimate that follows its instrument stays nearer than this."""
_PATIENCE_S = 2.0
"""Times the excess over that tolerance: how long a filter may take to catch up with an upset."""
_METER_LAG_S = 7.0
"""A meter may read anything between the estimate and a copy of it that lags by this much."""
_LOOP_ERROR, _WRONG_WAY_S = 0.05, 30.0
"""A loop has failed if it leaves such an error for so long, and does not move against it."""
_LOOP_LAG_S = 15.0
"""A reading may follow a moving setpoint by this much."""
_MOVE_S, _LEAST_PACE = 5.0, 1e-3
"""Even on the flattest curve, an error is worth this share of it in speed, each second. A slow
cycle makes the whole move at once."""
_PROBATION_S, _LONGEST_PROBATION_S = 60.0, 3_600.0
"""A new estimate must agree for this long before it is used. Each failure doubles the time."""


class Audit:
    def __init__(self) -> None:
        self._failure = ""
        self.just_failed = False
        self._sound_s = self._probation_s = 0.0
        self._lagged: dict[Place, float] = {}
        self._excess_s: defaultdict[Place, float] = defaultdict(float)
        self._wrong_way_s: defaultdict[DriveId, float] = defaultdict(float)
        self._moves: defaultdict[DriveId, float] = defaultdict(float)
        self._setpoints: dict[DriveId, float] = {}
        self._loop_failure = ""

    def check_estimate(
        self, config: StationConfig, dt: float, readings: Measurements, estimate: PlantState | None
    ) -> str:
        """Why the estimate may not be used; empty if it may."""
        if estimate is None or not all(map(math.isfinite, _numbers(estimate))):
            found = "the estimate is not a number"
        else:
            found = estimate.failure or self._disagreement(config, dt, readings, estimate)
        found, self._loop_failure = found or self._loop_failure, ""
        self.just_failed = bool(found)
        if found and not self._failure:
            recent = self._sound_s < _LONGEST_PROBATION_S
            doubled = 2 * self._probation_s if recent else 0.0
            self._probation_s = min(max(doubled, _PROBATION_S), _LONGEST_PROBATION_S)
        if found:
            self._failure, self._sound_s = found, 0.0
            self._lagged.clear()
            self._excess_s.clear()
        else:
            self._sound_s += dt
        if self._sound_s >= self._probation_s and not any(self._excess_s.values()):
            self._failure = found
        return self._failure

    def _disagreement(
        self, config: StationConfig, dt: float, readings: Measurements, estimate: PlantState
    ) -> str:
        for place, value, scale in _estimates(config, estimate):
            found = readings.by_place.get(place)
            if found is None or found.fault or place in estimate.unbelieved:
                self._lagged.pop(place, None)
                self._excess_s.pop(place, None)
                continue
            lag_s = _METER_LAG_S if place[1] == "flow_m3h" else 0.0
            late = self._lagged[place] = lagged(self._lagged.get(place, value), value, dt, lag_s)
            nearest = clamp(found.value, min(value, late), max(value, late))
            excess = abs(nearest - found.value) / max(scale, abs(found.value)) - _TOLERANCE
            if found.fresh:
                self._excess_s[place] = max(self._excess_s[place] + excess * min(dt, 1.0), 0.0)
            if self._excess_s[place] > _PATIENCE_S:
                return f"the estimate disagrees with {'.'.join(filter(None, place))}"
        return ""

    def check_loops(self, dt: float, plant: PlantState, commands: Commands) -> None:
        """An estimate can fit the readings, and still give a loop the wrong speed to aim at."""
        for drive, command in commands.drives.items():
            loop, wrong = command.loop, False
            if loop is None:
                self._setpoints.pop(drive, None)
            elif (reading := loop.controlled.reading) is not None:
                move = command.reference_rpm - loop.before_rpm
                self._moves[drive] = lagged(self._moves[drive], move, dt, _MOVE_S)
                before = self._setpoints.get(drive, loop.setpoint)
                late = self._setpoints[drive] = lagged(before, loop.setpoint, dt, _LOOP_LAG_S)
                error = clamp(reading, *sorted((late, loop.setpoint))) - reading
                error /= max(abs(loop.setpoint), loop.controlled.scale)
                pace = self._moves[drive] / min(dt, _MOVE_S) / max(loop.before_rpm, 1.0)
                wrong = abs(error) > _LOOP_ERROR and pace / error < _LEAST_PACE
                wrong &= not (command.limited or self._failure)
            self._wrong_way_s[drive] = max(self._wrong_way_s[drive] + (dt if wrong else -dt / 2), 0)
            if self._wrong_way_s[drive] > max(_WRONG_WAY_S, 5 * dt):
                self._loop_failure = f"the loop of {drive.line} does not close on its reading"
                self._wrong_way_s.clear()


def _numbers(plant: PlantState) -> Iterator[float]:
    yield from (plant.flow_m3h, plant.solids_t_h, plant.solids_pct, *(plant.tank or ()))
    if plant.header:
        yield from (plant.header.pressure_kpa, plant.header.kpa_per_m3h)
    for drive in plant.drives.values():
        yield from (drive.speed_rpm, drive.expected_rpm, drive.offset_rpm)
    for line in plant.lines.values():
        yield from (line.flow_m3h, line.unexplained_m3h, line.electrical_kw, line.back_kpa)
        yield from line.model.multipliers
        yield from (*line.response, *line.extremes, *(line.train or ()))
        if not (line.response.kpa_per_rpm > 0 and line.response.kpa_per_m3h > 0):
            yield math.nan  # no loop can work with such a gain


def _estimates(config: StationConfig, plant: PlantState) -> Iterator[tuple[Place, float, float]]:
    """Of what the loops hold: the instrument, the estimate, and the least scale of its errors."""
    yield ("", "flow_m3h"), plant.flow_m3h, config.station_full_flow_m3h / 3
    if plant.tank and (tank := config.tank):
        yield ("", "level_m"), plant.tank.level_m, tank.max_level_m - tank.min_level_m
    if plant.header and (kpa := config.demand.header_kpa):
        yield ("", "header_kpa"), plant.header.pressure_kpa, kpa
    for name, line in plant.lines.items():
        yield (name, "flow_m3h"), line.flow_m3h, config.full_flow_m3h[name] / 2
        if kpa := config.demand.discharge_kpa:
            yield (name, "discharge_kpa"), line.response.discharge_kpa, kpa
        if line.train:
            scale = max(line.response.rise_kpa, 1.0)
            yield (name, "interstage_kpa"), line.train.interstage_kpa, scale
