"""Whether a history's numbers can be in the units that they were read in."""

from collections.abc import Iterator, Sequence

from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay.cells import Reader
from slurryd.daemon.tools.replay.names import drive_of, spelled
from slurryd.drivers.base import Signal

FEWEST_ENTRIES = 10
"""Fewer may all come from a start or a stop."""
_IDLE = 0.1
"""Of a pump's top speed, flow or power. Below this it is not pumping."""
_SPEED_NOISE_RPM = 5.0
_LEAST_DISCHARGE_KPA = 25.0
"""No running pump gives less, and few give more than this many bar."""
_MOST_MOTORS = 10.0
"""A power this many times the motor's is no overload."""


def _running(settings: Settings, signal: Signal, highs: dict[Signal, float]) -> bool | None:
    """Whether the line's power or flow shows that it ran. None if the history has neither."""
    power, flow = (highs.get(signal._replace(name=name)) for name in ("power_kw", "flow_m3h"))
    section = settings.stations[signal.station]
    if flow is None and section.kind == "series":
        flow = highs.get(Signal(signal.station, "", "flow_m3h"))
    if power is None and flow is None:
        return None
    pump = drive_of(settings, signal._replace(name="speed_rpm"))
    most_m3h = getattr(section.lines[signal.line], "max_flow_m3h", None)
    usual_m3h = most_m3h or getattr(pump, "best_flow_m3h", None) or 100.0
    # A slurry can drain through a stopped pump, so flow says nothing against a speed of zero.
    flowing = (flow or 0) > _IDLE * usual_m3h and highs.get(signal, 0) > 0
    return flowing or (power or 0) > _IDLE * pump.motor_kw


def _suspects(settings: Settings, reader: Reader, highs: dict[Signal, float]) -> str:
    """The units that the column is more likely to be in, or ""."""
    signal, unstated = reader.channel.target[0], not reader.unit_stated
    high = highs[signal]
    if signal.name.endswith("_rpm"):
        pump, running = drive_of(settings, signal), _running(settings, signal, highs)
        slow = high < max(_IDLE * pump.max_speed_rpm, pump.min_speed_rpm / 4)
        return "Hz %" * (slow and (high > _SPEED_NOISE_RPM if running is None else running))
    if signal.name == "solids_pct" and 0 < high <= 1 and (unstated or reader.hides_per_cent):
        return "fraction"
    if signal.name == "discharge_kpa" and unstated and 0 < high < _LEAST_DISCHARGE_KPA:
        return "bar MPa" * bool(_running(settings, signal, highs))
    if signal.name.endswith("power_kw") and unstated:
        return "W" * (high > _MOST_MOTORS * drive_of(settings, signal).motor_kw)
    return ""


def wrong_units(settings: Settings, readers: Sequence[Reader]) -> Iterator[str]:
    """A message for each column that cannot be right. A unit given with --column is trusted."""
    readers = [reader for reader in readers if not reader.undecided]
    highs = {reader.channel.target[0]: reader.high for reader in readers}
    for reader in readers:
        channel = reader.channel
        if not channel.unit_given and (units := _suspects(settings, reader, highs).split()):
            signal = spelled(channel.target)
            yield (
                f"{channel.heading!r} stays near or below {reader.high:g}, which does not suit "
                f"{signal} on this plant. It may be in {' or '.join(units)}: give its unit in the "
                f"heading, or --column '{channel.heading}={signal} ({units[0]})'"
            )
