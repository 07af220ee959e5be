"""The `energy` section: what a kilowatt-hour costs, and when."""

import re
from bisect import bisect_right
from datetime import datetime
from functools import cached_property
from typing import Annotated, Literal, Self, get_args
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from slurryd.drivers.section import KeyProblem, NonNegative, Section

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_DAYS: tuple[Day, ...] = get_args(Day)
_MINUTES_PER_DAY = 1440
_MINUTES_PER_WEEK = 7 * _MINUTES_PER_DAY


def _time_of_day(text: str) -> str:
    if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", text):
        raise ValueError('must be a time from "00:00" to "23:59"')
    return text


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("is not a time zone: write it like America/Havana, or UTC") from None
    return name


class TariffPeriod(Section):
    start: Annotated[str, AfterValidator(_time_of_day)] = Field(alias="from")
    """The local time at which this price starts. It lasts until the next price starts."""
    per_kwh: float = Field(ge=-1e6, le=1e6)
    """The price of a kilowatt-hour."""
    days: list[Day] | None = Field(None, min_length=1, max_length=7)
    """The days on which this price starts. The default is every day."""

    def minutes(self) -> set[int]:
        """Each start, counted from midnight on Monday."""
        hour, minute = map(int, self.start.split(":"))
        return {_DAYS.index(d) * _MINUTES_PER_DAY + 60 * hour + minute for d in self.days or _DAYS}


class Energy(Section):
    tariff_per_kwh: NonNegative = 0
    """The price of a kilowatt-hour, where it is the same all day."""
    hours_per_year: float = Field(8760, gt=0, le=8784)
    """How long the plant runs in a year, for yearly costs."""
    tariff: list[TariffPeriod] = Field(default_factory=list, max_length=7 * 96)
    """Prices by time of day. They replace `tariff_per_kwh`."""
    time_zone: Annotated[str, Field(max_length=64), AfterValidator(_known_zone)] = "UTC"
    """The clock that the tariff follows, with its daylight saving, such as Europe/Madrid."""

    @model_validator(mode="after")
    def _one_price_at_a_time(self) -> Self:
        seen: set[tuple[int, bool]] = set()
        for period in self.tariff:
            starts = {(minute, period.days is None) for minute in period.minutes()}
            if starts & seen:
                raise KeyProblem("tariff", f"two prices start at {period.start} on the same day")
            seen |= starts
        return self

    @cached_property
    def _week(self) -> tuple[list[int], list[float]]:
        """The starts in order, and their prices. A price for named days wins a tie."""
        ordered = sorted(self.tariff, key=lambda period: period.days is not None)
        prices = {minute: period.per_kwh for period in ordered for minute in period.minutes()}
        starts = sorted(prices)
        return starts, [prices[start] for start in starts]

    def local_s(self, unix_s: float) -> float:
        """The time on the plant's own clock, as seconds since its midnight of 1 January 1970."""
        try:
            offset = datetime.fromtimestamp(unix_s, ZoneInfo(self.time_zone)).utcoffset()
        except (ValueError, OverflowError, OSError):  # a clock that is outside the calendar
            offset = None
        return unix_s + (offset.total_seconds() if offset else 0.0)

    def price_at(self, unix_s: float) -> float:
        if not self.tariff:
            return self.tariff_per_kwh
        starts, prices = self._week
        # 1 January 1970 was a Thursday. Before the week's first start, its last price holds.
        minute = (self.local_s(unix_s) / 60 + 3 * _MINUTES_PER_DAY) % _MINUTES_PER_WEEK
        return prices[bisect_right(starts, minute) - 1]

    def mean_prices(self, unix_s: float, step_s: float, count: int) -> list[float]:
        """The mean price in each of `count` intervals of `step_s`, the first from `unix_s`."""
        if not self.tariff:
            return [self.tariff_per_kwh] * count
        edges = unix_s / 60 + step_s / 60 * np.arange(count + 1)
        minutes = np.arange(np.floor(edges[0]), np.ceil(edges[-1]) + 1)
        paid = np.cumsum([0.0, *(self.price_at(60 * m) for m in minutes[:-1].tolist())])
        return list((np.diff(np.interp(edges, minutes, paid)) * 60 / step_s).tolist())

    @property
    def mean_per_kwh(self) -> float:
        """Over a week: what a steady load pays."""
        if not self.tariff:
            return self.tariff_per_kwh
        starts, prices = self._week
        lengths = np.diff([*starts, starts[0] + _MINUTES_PER_WEEK])
        return float(lengths @ prices) / _MINUTES_PER_WEEK
