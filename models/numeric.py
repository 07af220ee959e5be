"""Arithmetic that takes one float or an array alike.

The cycle asks for one duty at a time, where NumPy's overhead would cost ten times the work,
and the optimiser asks for whole tables. With these, each equation is written once for both.
They ask for the exact type, because `isinstance` is slow to say no.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Values: TypeAlias = Any
"""A float, or an array that broadcasts against the other arguments."""

GRAVITY = 9.80665
SECONDS_PER_HOUR = 3600.0
_MAX_STEPS = 100
_SCAN_POINTS = 129


def log(x: Values) -> Values:
    return np.log(x) if type(x) is ndarray else math.log(x)


def exp(x: Values) -> Values:
    return np.exp(x) if type(x) is ndarray else math.exp(x)


def where(condition: Values, yes: Values, no: Values) -> Values:
    if type(condition) is ndarray:
        return np.where(condition, yes, no)
    return yes if condition else no


def at_least(x: Values, low: Values) -> Values:
    if type(x) is ndarray or type(low) is ndarray:
        return np.maximum(x, low)
    return low if x < low else x


def at_most(x: Values, high: Values) -> Values:
    if type(x) is ndarray or type(high) is ndarray:
        return np.minimum(x, high)
    return high if x > high else x


def clamp(x: float, low: float, high: float) -> float:
    return low if x < low else high if x > high else x


def every(condition: Values) -> bool:
    return bool(condition.all() if type(condition) is ndarray else condition)


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """c0 + c1·x + c2·x² + …"""
    total = 0.0 * x
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def bracketed_root(
    rising: Callable[[Values], Values], low: Values, high: Values, tolerance: float
) -> Values:
    """Where a rising function is within `tolerance` of zero, by the Illinois method.

    Where it does not change sign between `low` and `high`, the nearer end is returned.

    >>> round(bracketed_root(lambda x: x * x - 2, 0.0, 2.0, 1e-9), 6)
    1.414214
    """
    f_low, f_high = rising(low), rising(high)
    inside = (f_low < 0) & (f_high > 0)
    end = where(f_low >= 0, low, high)
    f_low, f_high = where(inside, f_low, -1.0), where(inside, f_high, 1.0)
    side: Values = 0
    for _ in range(_MAX_STEPS):
        x = low - f_low * (high - low) / (f_high - f_low)
        f = where(inside, rising(x), 0.0)
        if every(abs(f) <= tolerance):
            return where(inside, x, end)
        below = f < 0
        low, high = where(below, x, low), where(below, high, x)
        f_low = where(below, f, where(side > 0, f_low / 2, f_low))
        f_high = where(below, where(side < 0, f_high / 2, f_high), f)
        side = where(below, -1, 1)
    raise ArithmeticError("the root search did not converge")


def last_root(rising: Callable[[Values], Values], high: float, tolerance: float) -> float:
    """`bracketed_root` from zero, for a function that may dip on the way: its highest root.

    >>> round(last_root(lambda x: (x - 1) * (x - 3), 4.0, 1e-9), 6)
    3.0
    """
    grid = np.linspace(0.0, high, _SCAN_POINTS)
    below = np.flatnonzero(rising(grid)[:-1] < 0)
    i = int(below[-1]) if len(below) else 0
    return float(bracketed_root(rising, float(grid[i]), float(grid[i + 1]), tolerance))
