"""Trend charts as inline SVG."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby, pairwise
from statistics import median
from typing import NamedTuple

from slurryd.daemon.tools.printing import printable
from slurryd.daemon.tools.replay.times import DAY_S, label
from slurryd.daemon.tools.replay.trends import Trends

_HEIGHT, _TOP, _BOTTOM, _LEFT, _RIGHT = 190, 8, 154, 44, 10
_LABEL_WIDTH = 75
_TIME_STEPS = (1, 2, 5, 10, 30, *(60 * m for m in (1, 2, 5, 10, 30, 60, 120, 180, 360, 720)))
_LEAST_SPAN = 0.04
"""Of the values' size, so that noise is not blown up to look like an event."""


class Series(NamedTuple):
    name: str
    style: str
    """Classes of report.css."""
    values: Sequence[float | None]


def text(words: str) -> str:
    return escape(printable(words))


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers that enclose a range."""
    extra = max(_LEAST_SPAN * max(abs(low), abs(high), 1e-3) - (high - low), 0.0) / 2
    low, high = (max(low - extra, 0.0) if low >= 0 else low - extra), high + extra
    size = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(size * each for each in (1, 2, 5, 10) if size * each * 5 >= 0.999 * (high - low))
    return [i * step for i in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _path(points: Sequence[tuple[float, float] | None], breaks: set[int]) -> str:
    """A lone point is a stroke of no length, which its round cap shows as a dot."""
    parts = []
    for known, run in groupby(enumerate(points), lambda item: item[1] is not None):
        for n, (i, point) in enumerate(run if known else ()):
            assert point is not None
            place = f"{point[0]:.1f} {point[1]:.1f}"
            parts.append(f"M{place}h0L{place}" if n == 0 or i in breaks else place)
    return " ".join(parts)


def _merged(series: Sequence[Series]) -> list[Series]:
    """Equal series would hide each other, so they share a pen."""
    alike: dict[tuple[float | None, ...], list[Series]] = {}
    for each in series:
        alike.setdefault(tuple(each.values), []).append(each)
    return [same[0]._replace(name=", ".join(s.name for s in same)) for same in alike.values()]


class Charts:
    def __init__(self, trends: Trends, *, dated: bool) -> None:
        self._trends, self._dated = trends, dated

    def _x(self, index: float, width: int) -> float:
        last = len(self._trends.shown_s) - 1
        return _LEFT + (width - _LEFT - _RIGHT) * (index / last if last else 0.5)

    def _round_times(self, width: int) -> Iterator[tuple[float, float]]:
        """Each with its place, and far enough apart for their labels."""
        shown = self._trends.shown_s
        point_s = max(median([b - a for a, b in pairwise(shown)] or [1.0]), 1e-3)
        least_s = point_s * len(shown) * _LABEL_WIDTH / (width - _LEFT)
        step = next((s for s in _TIME_STEPS if s >= least_s), math.ceil(least_s / DAY_S) * DAY_S)
        found, last_x = False, -math.inf
        for i, time_s in enumerate(shown):
            past = time_s % step
            x = self._x(i - past / point_s, width)
            if past < point_s and x >= _LEFT and x - last_x >= 0.8 * _LABEL_WIDTH:
                found, last_x = True, x
                yield x, time_s - past
        if not found:
            yield self._x(0, width), shown[0]

    def _time_axis(self, width: int) -> Iterator[str]:
        marks, before = list(self._round_times(width)), None
        for x, time_s in marks:
            day, _, clock = label(time_s, dated=self._dated).rpartition(" ")
            rows = [clock if any(t % 60 for _, t in marks) else clock[:-3], day * (day != before)]
            if self._dated and not any(t % DAY_S for _, t in marks):
                rows = [day]
            before = day
            yield f'<path class="grid" d="M{x:.1f} {_TOP}V{_BOTTOM + 4}"/>'
            for row, words in enumerate(rows):
                yield f'<text class="x" x="{x:.0f}" y="{_BOTTOM + 16 + 13 * row}">{words}</text>'
        if gaps := sorted(self._trends.gaps):
            lines = (f"M{self._x(max(i - 0.5, 0), width):.1f} {_TOP}V{_BOTTOM}" for i in gaps)
            yield f'<path class="gap" d="{"".join(lines)}"/>'

    def draw(self, title: str, all_series: Sequence[Series], width: int = 360) -> str:
        """Blank if there is nothing to draw."""
        series = _merged([each for each in all_series if any(each.values)])
        if not (values := [v for each in series for v in each.values if v is not None]):
            return ""
        ticks = _ticks(min(values), max(values))

        def y(value: float) -> float:
            return _BOTTOM - (_BOTTOM - _TOP) * (value - ticks[0]) / (ticks[-1] - ticks[0])

        parts = list(self._time_axis(width))
        for tick in ticks:
            parts.append(f'<path class="grid" d="M{_LEFT} {y(tick):.1f}H{width - _RIGHT}"/>')
            parts.append(f'<text class="y" x="{_LEFT - 5}" y="{y(tick) + 4:.0f}">{tick:g}</text>')
        for each in series:
            points = [
                None if v is None else (self._x(i, width), y(v)) for i, v in enumerate(each.values)
            ]
            parts.append(f'<path class="pen {each.style}" d="{_path(points, self._trends.gaps)}"/>')
        keys = "".join(
            f'<span><svg viewBox="0 0 20 8"><path class="pen {each.style}" d="M2 4H18"/></svg>'
            f"{text(each.name)}</span>"
            for each in series
        )
        return (
            f"<figure><figcaption><b>{text(title)}</b>{keys}</figcaption>"
            f'<svg role="img" aria-label="{text(title)}" viewBox="0 0 {width} {_HEIGHT}">'
            f"{''.join(parts)}</svg></figure>"
        )
