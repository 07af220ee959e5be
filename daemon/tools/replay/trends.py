"""Series for the report's charts, of a size that does not depend on the history's."""

import math
from collections import Counter
from collections.abc import Sequence

MAX_POINTS = 240
Key = tuple[str, ...]


class Trends:
    """Each point is the mean of a run of rows. Gaps take no room, and are marked."""

    def __init__(self, rows: int) -> None:
        self.rows_per_point = max(math.ceil(rows / MAX_POINTS), 1)
        self.shown_s: list[float] = []
        """The time of each point's first row."""
        self.gaps: set[int] = set()
        self._rows = 0
        self._points: Counter[int] = Counter()
        self._sums: dict[Key, tuple[list[float], list[int]]] = {}

    def next_row(self, shown_s: float, *, after_gap: bool) -> None:
        self.next_rows([shown_s], after_gap=after_gap)

    def next_rows(self, times_s: Sequence[float], *, after_gap: bool) -> None:
        """What is added next stands for all of these rows."""
        self._points.clear()
        for shown_s in times_s:
            if self._rows % self.rows_per_point == 0 and len(self.shown_s) < MAX_POINTS:
                self.shown_s.append(shown_s)
            self._rows += 1
            self._points[len(self.shown_s) - 1] += 1
        if after_gap:
            self.gaps.add(min(self._points))

    def add(self, key: Key, value: float | None) -> None:
        if value is None or not math.isfinite(value):
            return
        if key not in self._sums:
            self._sums[key] = ([0.0] * MAX_POINTS, [0] * MAX_POINTS)
        sums, counts = self._sums[key]
        for point, rows in self._points.items():
            sums[point] += rows * value
            counts[point] += rows

    def series(self, *key: str) -> list[float | None]:
        """Empty if nothing was added."""
        sums, counts = self._sums.get(key, ([], []))
        means = [total / n if n else None for total, n in zip(sums, counts, strict=True)]
        return means[: len(self.shown_s)]
