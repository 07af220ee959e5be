"""Overrides that outrank the loops.

Each limit allows a speed a little above the present one while there is room, and one below it
once the limit is passed. The lowest allowance caps the reference. It is reckoned from the speed
that the reference has given so far, so the override has integral action with nothing to wind up.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import Condition, DriveState, LineState
from slurryd.daemon.settings.stations import BoosterLine, SeriesLine
from slurryd.models.centrifugal import Drive

# How many per cent each quantity may rise for one per cent of speed, on the high side.
_PRESSURE_GAIN = 3.0
_POWER_GAIN = 6.0
_SUCTION_GAIN = 6.0
_DISPLACEMENT_GAIN = 2.0
_DEAD_BAND = 0.01
_NEAR = 0.005
"""A limit that allows less than this share of speed holds the pump back."""
_LEAST_RISE_KPA = 50.0


class Margin(NamedTuple):
    alarm: str
    room: float
    """The fraction of the limit that is left; negative past it."""
    gain: float
    what: str
    value: float
    limit: float
    unit: str


class Ceiling(NamedTuple):
    speed_rpm: float
    limit: str = ""
    """Empty while the limit is far off, and the ceiling only slows a large move."""


NO_CEILING = Ceiling(math.inf)


def _pressure(what: str, kpa: float, limit_kpa: float) -> Margin:
    return Margin("over_pressure", 1 - kpa / limit_kpa, _PRESSURE_GAIN, what, kpa, limit_kpa, "kPa")


def _power(what: str, kw: float, drive: Drive, gain: float) -> Margin:
    return Margin("motor_overload", 1 - kw / drive.motor_kw, gain, what, kw, drive.motor_kw, "kW")


def _inlet(alarm: str, what: str, kpa: float, least_kpa: float, line: LineState) -> Margin:
    """More flow costs a pump head and a pipe friction: about twice the rise, per unit."""
    room = (kpa - least_kpa) / max(line.response.rise_kpa, _LEAST_RISE_KPA)
    return Margin(alarm, room, 2.0, what, kpa, least_kpa, "kPa")


def centrifugal_margins(config: StationConfig, name: str, line: LineState) -> Iterator[Margin]:
    settings, pump, worst = config.model.lines[name].settings, line.model.pump, line.extremes
    yield _power("shaft power", worst.shaft_kw, pump, _POWER_GAIN)
    if needed := pump.npsh_required_m:
        npsh = line.model.npsh_available_m(worst.suction_kpa)
        yield Margin(
            "low_npsh", npsh / needed - 1, _SUCTION_GAIN, "NPSH available", npsh, needed, "m"
        )
    if isinstance(settings, BoosterLine) and line.train:
        highest = line.train.highest_interstage_kpa
        yield _pressure("interstage pressure", highest, settings.max_interstage_kpa)
    elif settings.max_discharge_kpa:
        yield _pressure("discharge pressure", worst.discharge_kpa, settings.max_discharge_kpa)
    if isinstance(settings, SeriesLine) and (least := settings.min_suction_kpa) is not None:
        yield _inlet("low_suction", "suction pressure", worst.suction_kpa, least, line)


def displacement_margins(settings: BoosterLine, pump: Drive, line: LineState) -> Iterator[Margin]:
    train, least = line.train, settings.min_interstage_kpa
    assert train is not None
    inlet = _inlet(
        "low_interstage", "interstage pressure", train.lowest_interstage_kpa, least, line
    )
    # A slow pump's moves cost its inlet little, and must not be held back as if they cost much.
    yield inlet._replace(gain=max(line.flow_m3h / settings.demand.flow_m3h, 0.5) ** 2)
    yield _power("the displacement pump's power", train.highest_shaft_kw, pump, _DISPLACEMENT_GAIN)
    if settings.max_discharge_kpa:
        yield _pressure(
            "discharge pressure", train.highest_delivery_kpa, settings.max_discharge_kpa
        )


def ceiling(margins: Iterable[Margin], drive: DriveState, top_rpm: float) -> Ceiling:
    """The highest speed that the limits allow."""
    allowance, alarm = min((margin.room / margin.gain, margin.alarm) for margin in margins)
    alarm = alarm if allowance < _NEAR else ""
    # The floor lets a drive whose lowest speed is zero get away from it.
    return Ceiling(drive.expected_rpm + allowance * max(drive.expected_rpm, 0.25 * top_rpm), alarm)


def reached(margins: Iterable[Margin], line: str, *, limited: bool) -> Iterator[Condition]:
    for m in margins:
        if m.room < _DEAD_BAND:
            message = f"{m.what} is {m.value:.4g} {m.unit}, and its limit {m.limit:g}"
            yield Condition(m.alarm, message, line, marginal=m.room >= 0 and not limited)
