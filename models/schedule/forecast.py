"""A tank's draw or inflow over the coming hours, from its own daily pattern."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from slurryd.models.numeric import Array

SLOT_S = 1800.0
SLOTS = 48
_DAYS_REMEMBERED = 4
"""Enough to average out an odd day, and few enough to follow a change of routine in a week."""
_RECENT_S = 900.0
"""The present departure from the pattern is averaged over this long, against the gauge's noise."""
_DEPARTURE_LASTS_S = 4 * 3600.0
"""A departure is expected to fade with this time constant: half a shift."""
_ERRORS_REMEMBERED = 24
_FIRST_ERROR = 0.15
"""Of the flow: the error that is assumed until some have been seen."""
_MARGIN_ERRORS = 2.5
"""Standard errors: a normal error passes this one time in eighty."""


@dataclass
class DailyForecast:
    """Times are on the plant's own clock, so that the pattern follows daylight saving.

    The fields are the whole state, in plain numbers: `DailyForecast(**asdict(old))` carries on.
    """

    pattern_m3h: list[float] = field(default_factory=lambda: [0.0] * SLOTS)
    days: list[int] = field(default_factory=lambda: [0] * SLOTS)
    """For each half hour of the day, the mean flow, and how often it has been seen."""
    departure_m3h: float = 0.0
    error_m3h: float = 0.0
    """The root mean square error of the forecast for the next half hour."""
    slot: int = 0
    seen_s: float = 0.0
    mean_m3h: float = 0.0
    expected_m3h: float = 0.0
    """The half hour in progress: its number, how much was seen, its mean and its forecast."""

    def __post_init__(self) -> None:
        numbers = (self.departure_m3h, self.error_m3h, self.seen_s, self.mean_m3h)
        if not all(map(math.isfinite, (*self.pattern_m3h, *numbers, self.expected_m3h))):
            raise ValueError("a forecast holds only finite numbers")
        if not len(self.pattern_m3h) == len(self.days) == SLOTS:
            raise ValueError(f"a daily pattern has {SLOTS} half hours")
        if min(*self.days, self.seen_s, self.error_m3h) < 0:
            raise ValueError("a forecast's counts and error cannot be negative")

    @property
    def ready(self) -> bool:
        """Whether anything has been seen. Until then the forecast is zero."""
        return self.seen_s > 0 or any(self.days)

    @property
    def margin_m3h(self) -> float:
        """The next half hour's mean flow is seldom further than this from its forecast."""
        error = self.error_m3h if any(self.days) else _FIRST_ERROR * abs(self.mean_m3h)
        return _MARGIN_ERRORS * error

    def _usual(self, slot: int) -> float:
        """A half hour that has not been seen is taken to be an average one."""
        if self.days[slot % SLOTS]:
            return self.pattern_m3h[slot % SLOTS]
        known = [flow for flow, days in zip(self.pattern_m3h, self.days, strict=True) if days]
        return sum(known) / len(known) if known else self.mean_m3h

    def _close_slot(self) -> None:
        if self.seen_s < SLOT_S / 3:  # too little to stand for the half hour
            return
        if any(self.days):
            change = (self.mean_m3h - self.expected_m3h) ** 2 - self.error_m3h**2
            self.error_m3h = math.sqrt(self.error_m3h**2 + change / _ERRORS_REMEMBERED)
        else:
            self.error_m3h, self.departure_m3h = _FIRST_ERROR * abs(self.mean_m3h), 0.0
        i = self.slot % SLOTS
        self.days[i] = min(self.days[i] + 1, _DAYS_REMEMBERED)
        self.pattern_m3h[i] += (self.mean_m3h - self.pattern_m3h[i]) / self.days[i]

    def observe(self, local_s: float, flow_m3h: float, dt_s: float) -> None:
        """The flow over the last `dt_s`. Leave out the times when it is not known."""
        if not (dt_s > 0 and math.isfinite(local_s + flow_m3h + dt_s)):
            return
        slot = int(local_s // SLOT_S)
        if slot != self.slot:
            self._close_slot()
            gap_s = (abs(slot - self.slot) - 1) * SLOT_S
            self.departure_m3h *= math.exp(-gap_s / _DEPARTURE_LASTS_S)
            self.slot, self.seen_s = slot, 0.0
            self.expected_m3h = self._usual(slot) + self.departure_m3h
        dt_s = min(dt_s, SLOT_S)
        self.seen_s += dt_s
        self.mean_m3h += (flow_m3h - self.mean_m3h) * dt_s / self.seen_s
        departure = flow_m3h - self._usual(slot)
        self.departure_m3h -= (departure - self.departure_m3h) * math.expm1(-dt_s / _RECENT_S)

    def predict(self, local_s: float, steps_s: Sequence[float] | Array) -> Array:
        """The mean flow in each of these steps, which follow one another from now."""
        edges = np.cumsum([0.0, *steps_s])
        slots = np.arange(local_s // SLOT_S, (local_s + edges[-1]) // SLOT_S + 2)
        day = np.array([self._usual(slot) for slot in range(SLOTS)])
        volume = np.cumsum([0.0, *day[slots[:-1].astype(int) % SLOTS] * SLOT_S])
        usual = np.interp(local_s + edges, slots * SLOT_S, volume)
        fading = -self.departure_m3h * _DEPARTURE_LASTS_S * np.exp(-edges / _DEPARTURE_LASTS_S)
        return np.asarray(np.maximum(np.diff(usual + fading) / np.diff(edges), 0.0))
