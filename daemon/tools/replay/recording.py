"""The format of `run --record`: a CSV file of time, step_s, the inputs, and recording_version."""

from datetime import UTC, datetime
from math import isfinite

from slurryd.drivers.base import Quality, Sample

VERSION = 1
TIME = "time"
"""The wall clock in UTC. It only labels the row, since it can jump."""
STEP = "step_s"
"""Since the row before, on the monotonic clock. Blank in the first row of a run."""
VERSION_HEADING = "recording_version"
"""The last column, so that a row which a power cut has left unfinished can be told."""


def stamp(time_unix_s: float) -> str:
    moment = datetime.fromtimestamp(time_unix_s, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def cell(sample: Sample | None, oldest_s: float) -> float | str:
    """The reading before validation, so that a replay validates it as the daemon did."""
    if sample is None or sample.quality is Quality.BAD or not isfinite(sample.value):
        return "BAD"
    if sample.quality is Quality.UNCERTAIN:
        return "UNCERTAIN"
    # Nine digits tell any two float32 values apart.
    return "STALE" if sample.time_s < oldest_s else float(f"{sample.value:.9g}")
