"""Filters and timers."""

import math


def lagged(state: float, target: float, dt: float, time_constant_s: float) -> float:
    """One step of a first-order lag, stable at any dt."""
    if time_constant_s <= 0:
        return target
    return target + (state - target) * math.exp(-dt / time_constant_s)


def toward(value: float, target: float, step: float) -> float:
    return min(max(target, value - step), value + step)


class Timer:
    """How long a condition has held without a break."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def held(self, condition: bool, dt: float, for_s: float) -> bool:
        self.seconds = self.seconds + dt if condition else 0.0
        # Half a step of slack, so that jitter does not turn three cycles into four.
        return condition and self.seconds >= for_s - dt / 2
