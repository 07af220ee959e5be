"""`check --connect`: what would go wrong on the first day in auto, found without writing."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field

from slurryd.daemon.runtime.links import READ_SHARE, REFERENCES_SHARE, Links
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.virtual import simulator_for
from slurryd.daemon.settings.wiring import by_source, pump_of, wiring
from slurryd.drivers.base import Quality, Sample, Signal
from slurryd.drivers.link import Link
from slurryd.drivers.signals import HEARTBEAT_MAX, SIGNALS
from slurryd.drivers.spec import Tag

_DEADLINE_S = 60.0
_POLLS = 3
# A cycle that only just fits would be lost to the first slow reply.
_MARGIN = 1.25


@dataclass
class Inspection:
    samples: dict[Signal, Sample]
    poll_s: dict[str, float]
    """By source."""
    problems: list[str] = field(default_factory=list)
    """Each with its cure."""
    unreadable: set[Signal] = field(default_factory=set)
    """Commands to drives that are refused on a link that works. Control does not read them."""


def _judged(signal: Signal, tag: Tag, sample: Sample) -> Sample:
    for low, high in (tag.valid or (-math.inf, math.inf), SIGNALS[signal.name][:2]):
        if sample.quality is Quality.GOOD and not low <= sample.value <= high:
            return sample._replace(quality=Quality.BAD, detail=f"outside {low:g} to {high:g}")
    return sample


def _outputs(settings: Settings, tags: dict[Signal, Tag]) -> dict[Signal, tuple[float, float]]:
    """The lowest and the highest value that each output may be given."""
    spans = {}
    for signal in (signal for signal in tags if SIGNALS[signal.name].output):
        if signal.name == "heartbeat":
            spans[signal] = 1.0, float(HEARTBEAT_MAX)
        elif not settings.stations[signal.station].lines[signal.line].manual:
            pump = pump_of(settings, signal) if signal.name.endswith("_rpm") else None
            spans[signal] = (pump.min_speed_rpm, pump.max_speed_rpm) if pump else (0.0, 1.0)
    return spans


def _too_slow(
    name: str, link: Link, outputs: list[Signal], found: Inspection, cycle_s: float
) -> Iterator[str]:
    """A write is taken to last as long as a read."""
    poll_s, beats = found.poll_s[name], sum(signal.name == "heartbeat" for signal in outputs)
    request_s = poll_s / max(link.requests_to_read(), 1)
    writing_s = request_s * max(
        link.requests_to_write(len(outputs) - beats) / REFERENCES_SHARE,
        link.requests_to_write(beats) / (1 - REFERENCES_SHARE),
    )
    needed_s = max(poll_s / READ_SHARE, poll_s + writing_s)
    if needed_s > cycle_s:
        yield (
            f"sources.{name}: a poll takes {poll_s:.2f} s in {link.requests_to_read()} requests, "
            f"which with the writes does not fit a cycle of {cycle_s:g} s: "
            f"set cycle_s: {math.ceil(10 * _MARGIN * needed_s) / 10:g} or more"
        )


async def inspect(settings: Settings) -> Inspection:
    tags = wiring(settings)
    async with Links(settings, simulator_for(settings)) as links:
        await links.first_attempts()
        polls = [(await links.read(_DEADLINE_S), links.read_s) for _ in range(_POLLS)]
        found = Inspection(
            {signal: _judged(signal, tag, polls[-1][0][signal]) for signal, tag in tags.items()},
            {name: statistics.median(times[name] for _, times in polls) for name in links.drivers},
        )
        for name, group in by_source(tags).items():
            if isinstance(link := links.drivers[name], Link) and link.health.connected:
                outputs = _outputs(settings, group)
                found.problems += [f"{s}: {why}" for s, why in await link.inspect(outputs)]
                found.problems += _too_slow(name, link, [*outputs], found, settings.cycle_s)
                found.unreadable |= {
                    signal
                    for signal in outputs
                    if signal.name != "heartbeat" and link.may_be_write_only(signal)
                }
    return found
