"""How noisy an instrument is, found from its innovations."""

import math
from collections import deque

from slurryd.models.numeric import clamp

_SPAN_S = 8.0
"""Noise that is correlated over a few seconds shows only between samples this far apart."""
_MOST_CORRELATED_S = 10.0
_MEDIAN_SQUARE = 0.455
"""Half of the squares of Gaussian noise lie below this share of its variance."""
_FIRST_STEP, _LEAST_STEP = 0.4, 0.04
"""The share by which one sample moves the estimate: at first, and in the long run."""
_BURST_SAMPLES, _LESSER = 12, 2.0
"""A burst is found over so many samples. The lesser of two steps has half of the square."""
_RANGE = (0.1, 12.0)
"""Times the usual noise. More than that is the plant moving, or a fault."""


class Noise:
    """From the medians of differences, so that neither a trend nor an upset passes for noise."""

    def __init__(self, cycle_s: float) -> None:
        self.interval_s = cycle_s
        """Between fresh samples, which a slow scan or a deadband makes longer than the cycle."""
        self._past: deque[float] = deque(maxlen=2 * self._span + 1)
        self._count = 0
        self.variance = 0.0
        """Zero until it is known."""
        self.burst = 0.0
        """The same, found quickly and roughly."""
        self._step_variance = 0.0
        self.correlation_samples = min(3.0, self._most_samples)
        """How many samples it takes to learn what one independent sample would tell."""

    @property
    def _span(self) -> int:
        return max(round(_SPAN_S / self.interval_s), 1)

    @property
    def _most_samples(self) -> float:
        return max(_MOST_CORRELATED_S / self.interval_s, 1.0)

    def add(self, innovation: float, usual: float, interval_s: float) -> None:
        self.interval_s += (min(interval_s, _MOST_CORRELATED_S) - self.interval_s) / _BURST_SAMPLES
        past = self._past
        past.append(innovation)
        if len(past) > 2:
            # Two steps in a row are opposed by σ² on average in white noise, and not in a trend.
            first, second = past[-2] - past[-3], past[-2] - innovation
            # The lesser stands for both, so that one real step adds nothing.
            opposed = math.copysign(_LESSER * min(first**2, second**2), first * second)
            self.burst += (min(opposed, (_RANGE[1] * usual) ** 2) - self.burst) / _BURST_SAMPLES
        span = min(self._span, (past.maxlen or 0) // 2)
        if len(past) <= 2 * span:
            return
        if not self._count:
            self.variance = self._step_variance = usual**2
        self._count += 1
        step = 1 + max(_FIRST_STEP / math.sqrt(self._count), _LEAST_STEP)
        least, most = ((usual * times) ** 2 for times in _RANGE)

        def towards_median(variance: float, square: float) -> float:
            return variance * step if square > _MEDIAN_SQUARE * variance else variance / step

        # Of three independent samples, a − 2b + c has six times the variance, and no trend.
        bend = (innovation - 2 * past[-1 - span] + past[-1 - 2 * span]) ** 2 / 6
        self.variance = clamp(towards_median(self.variance, bend), least, most)
        step_variance = towards_median(self._step_variance, (innovation - past[-2]) ** 2)
        self._step_variance = max(step_variance, least / 9)
        # With a correlation r between samples, a step has the variance 2σ²(1 − r), and
        # (1 + r)/(1 − r) samples count as one.
        samples = 4 * self.variance / self._step_variance - 1
        self.correlation_samples = clamp(samples, 1.0, self._most_samples)

    def pause(self) -> None:
        self._past.clear()
