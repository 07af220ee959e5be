"""What an instrument makes of a true value, in health and when it fails with good quality."""

import math
import random
from dataclasses import dataclass
from typing import Literal, NamedTuple

Fault = Literal["drift", "scale", "offset", "freeze", "zero", "flush", "lost", "none"]
FLUSH_READS = {"density_kg_m3": 998.0, "solids_pct": 0.0}


class Failure(NamedTuple):
    signal: str
    fault: Fault
    by: float | None = None
    """The factor of drift, scale and freeze; the amount of offset."""


@dataclass
class Instrument:
    """A lag, a fixed error, and noise that is correlated in time. The default is perfect."""

    chance: random.Random
    lag_s: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    noise_share: float = 0.0
    """The standard deviation is this share of the value, plus `noise_floor`."""
    noise_floor: float = 0.0
    noise_s: float = 1.0
    lagged: float = 0.0
    flush: float | None = None
    """What stands in the gauge in place of the slurry."""

    def __post_init__(self) -> None:
        self._noise, self._noise_at_s = 0.0, -math.inf
        self._failure: Failure | None = None
        self._failed_at_s = self._over_s = self._frozen = 0.0

    def follow(self, value: float, dt: float) -> None:
        if self.flush is not None:
            value = self.flush
        self.lagged += (self.lagged - value) * math.expm1(-dt / self.lag_s)

    def sense(self, value: float, time_s: float) -> float:
        """The healthy reading. `value` is the true one, which a lag has already followed."""
        if self.lag_s:
            value = self.lagged
        elif self.flush is not None:
            value = self.flush
        if time_s > self._noise_at_s and (self.noise_share or self.noise_floor):
            kept = math.exp((self._noise_at_s - time_s) / self.noise_s)
            self._noise = kept * self._noise + self.chance.gauss(0, math.sqrt(1 - kept * kept))
            self._noise_at_s = time_s
        spread = self.noise_share * abs(value) + self.noise_floor
        return self.gain * value + self.offset + spread * self._noise

    def fail(self, failure: Failure, reading: float, time_s: float, over_s: float) -> None:
        self._failure = None if failure.fault in ("none", "flush") else failure
        self.flush = FLUSH_READS[failure.signal] if failure.fault == "flush" else None
        self._failed_at_s, self._over_s = time_s, over_s
        self._frozen = reading * (1.0 if failure.by is None else failure.by)

    def report(self, reading: float, time_s: float) -> float | None:
        """What the PLC is given for a healthy reading; None for bad quality."""
        if self._failure is None:
            return reading
        _, fault, by = self._failure
        if by is None or fault == "freeze":
            return {"freeze": self._frozen, "zero": 0.0}.get(fault)
        grown = min((time_s - self._failed_at_s) / self._over_s, 1.0) if self._over_s else 1.0
        return reading + grown * (by if fault == "offset" else reading * (by - 1))
