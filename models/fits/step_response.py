"""Gain, lag and dead time from a bump test, by least squares on the simulated response.

Each bump has its own offset, drift and gain, since a pump is linear only over a small range.
The lag and the dead time are shared.
"""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from slurryd.models.numeric import Array

_LEAST_BUMP = 0.008
"""Of the speed. A smaller move is lost in a flow meter's noise."""
_STEADY_WITHIN = 0.002
_CLEAR_OF_UNREST = 8.0
"""Standard deviations of the held speed. A loop in auto wanders by less than this."""
_FEWEST_HELD = 6
"""Rows at a steady speed, before a bump and after it."""
_MOST_BUMPS, _MOST_ROWS = 20, 3000
"""The latest bumps are used, each with this many rows on either side at most."""
_SETTLED_LAGS, _WINDOW_LAGS = 2.5, 8.0
"""A bump must be held for the first number of lags. Past the second, it shows only drift."""
_OUTLIER = 4.0
_LEAST_CERTAINTY = 6.0
"""The gain over its standard error. Searching for a lag finds up to about 4 in noise alone."""


class Bump(NamedTuple):
    """Row numbers: the steady speed before it starts, the move starts and ends, the hold ends."""

    held_from: int
    start: int
    end: int
    held_to: int
    together: bool
    """Another pump moved at the same time."""


class FittedBump(NamedTuple):
    bump: Bump
    rows: slice
    modelled: Array
    gain: float
    step_rpm: float


class StepResponse(NamedTuple):
    gain: float
    gain_error: float
    """Per rpm, and its standard error."""
    lag_s: float
    dead_time_s: float
    rms_error: float
    bumps: tuple[FittedBump, ...]


def _spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move."""
    return float(1.4826 * np.median(abs(values - np.median(values))))


def _holds(speeds: Array, tolerance: Array) -> list[tuple[int, int]]:
    """Spans of rows in which every speed is steady. A row that is not a number ends one."""
    holds, first, total = [], 0, [0.0] * len(tolerance)
    bands = tolerance.tolist()
    for i, row in enumerate([*speeds.tolist(), [math.nan] * len(bands)]):
        count = i - first
        if count and not all(
            abs(x - s / count) <= band for x, s, band in zip(row, total, bands, strict=True)
        ):
            if count >= _FEWEST_HELD:
                holds.append((first, i))
            first, total = i, [0.0] * len(bands)
        total = [s + x for s, x in zip(total, row, strict=True)]
    return holds


def find_bumps(speeds: Array) -> list[Bump]:
    """Moves of the first column from one steady speed to another. The rest are the other pumps'."""
    known = speeds[np.isfinite(speeds).all(axis=1)]
    if len(known) < 2 * _FEWEST_HELD:
        return []
    noise = np.array([_spread(column) for column in np.diff(known, axis=0).T]) / math.sqrt(2)
    top = np.maximum(np.quantile(known, 0.9, axis=0), 1.0)
    tolerance = np.maximum(_STEADY_WITHIN * top, _OUTLIER * noise)
    least = np.maximum(_LEAST_BUMP * top, tolerance)

    def level(hold: tuple[int, int]) -> Array:
        return np.asarray(speeds[slice(*hold)].mean(axis=0))

    # The slow tail of a drive's move, or one noisy row, breaks a hold into pieces.
    holds: list[tuple[int, int]] = []
    for hold in _holds(speeds, tolerance):
        near = holds and hold[0] - holds[-1][1] < _FEWEST_HELD
        if near and (abs(level(hold) - level(holds[-1])) < least).all():
            holds[-1] = holds[-1][0], hold[1]
        else:
            holds.append(hold)
    bumps = []
    for before, after in pairwise(holds):
        moved, between = abs(level(after) - level(before)) >= least, speeds[before[1] : after[0]]
        # A start or a stop is no bump: the flow has a valve or a static head to overcome first.
        running = min(level(before)[0], level(after)[0]) > 0.5 * max(
            level(before)[0], level(after)[0]
        )
        brisk = len(between) <= after[1] - after[0] and np.isfinite(between).all()
        unrest = max(speeds[slice(*hold), 0].std() for hold in (before, after))
        clear = abs(level(after) - level(before))[0] > _CLEAR_OF_UNREST * unrest
        if moved[0] and running and brisk and clear:
            bumps.append(Bump(*before, *after, together=bool(moved[1:].any())))
    return bumps[-_MOST_BUMPS:]


class _Window:
    """One bump's rows. Times are in rows."""

    def __init__(self, bump: Bump, speed: Array, output: Array, reach: float) -> None:
        # The start of the hold before may still be settling from an earlier move.
        before = min(max((bump.start - bump.held_from) // 2, 3), math.ceil(reach / 2))
        self.rows = slice(bump.start - before, min(bump.held_to, bump.end + math.ceil(reach)))
        self.bump, self.output = bump, output[self.rows]
        # The model starts earlier than the window, so that it has the tail of that move too.
        first = max(self.rows.start - math.ceil(reach), 0)
        unknown = np.flatnonzero(np.isnan(speed[first : self.rows.start]))
        first += int(unknown[-1]) + 1 if len(unknown) else 0
        self.speed, self._early = (
            speed[first : self.rows.stop] - speed[first],
            self.rows.start - first,
        )
        self.step_rpm = float(self.speed[-1] - self.speed[self._early])
        self.used = np.isfinite(self.output)
        self.times = np.arange(len(self.output), dtype=float)

    def fit(self, lag: float, dead: float) -> tuple[Array, float, float]:
        """The modelled output, the gain, and the weight of that gain among the others."""
        keep = math.exp(-1 / lag)
        lagged = lfilter([0.0, 1 - keep], [1.0, -keep], self.speed)
        late = np.interp(self.times + self._early - dead, np.arange(len(lagged)), lagged)
        design = np.column_stack([late - late[0], self.times, np.ones(len(late))])
        inverse = np.linalg.pinv(design[self.used].T @ design[self.used], hermitian=True)
        terms = inverse @ design[self.used].T @ self.output[self.used]
        return design @ terms, float(terms[0]), 1 / inverse[0, 0] if inverse[0, 0] > 0 else 0.0

    def errors(self, lag: float, dead: float) -> Array:
        return np.asarray(self.output - self.fit(lag, dead)[0])


def _best(windows: list[_Window], guess: tuple[float, float] | None = None) -> tuple[float, float]:
    longest = max(w.rows.stop - w.bump.start for w in windows)

    def cost(x: Array) -> float:
        lag, dead = math.exp(x[0]), x[1]
        return math.log(sum((w.errors(lag, dead)[w.used] ** 2).sum() for w in windows) + 1e-300)

    bounds = [(math.log(0.1), math.log(longest)), (0.0, longest / 2)]
    if guess is None:
        grid = product(np.geomspace(0.5, longest / 2, 8), np.geomspace(0.5, longest / 3, 8))
        guess = min(grid, key=lambda pair: cost(np.array([math.log(pair[0]), pair[1]])))
    start = np.clip([math.log(guess[0]), guess[1]], np.min(bounds, axis=1), np.max(bounds, axis=1))
    simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.3 * guess[0] + 0.2]])
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": 1e-4}
    found = minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x
    return math.exp(found[0]), float(found[1])


def _windows(bumps: list[Bump], speed: Array, output: Array, reach: float) -> list[_Window]:
    windows = [_Window(bump, speed, output, min(reach, _MOST_ROWS)) for bump in bumps]
    return [w for w in windows if w.used.mean() > 0.7]


def _refined(
    bumps: list[Bump], speed: Array, output: Array, lag: float, dead: float
) -> tuple[list[_Window], float, float]:
    """Again on the rows near each bump, and without the wild ones."""
    windows = _windows(bumps, speed, output, max(dead + _WINDOW_LAGS * lag, 4 * _FEWEST_HELD))
    for _ in range(2 * bool(windows)):
        for window in windows:
            errors = np.where(window.used, window.errors(lag, dead), 0.0)
            size = abs(window.fit(lag, dead)[1] * window.step_rpm)
            window.used &= abs(errors) <= max(_OUTLIER * _spread(errors), size / 2)
        lag, dead = _best(windows, (lag, dead))
    return windows, lag, dead


def fit_step_response(
    step_s: float, speed: Array, output: Array, bumps: list[Bump], *, held: bool = True
) -> StepResponse:
    """For rows `step_s` apart. Raises ValueError, saying why, if the bumps do not settle it.

    A `held` speed, such as a reference, keeps its value until the next row. A measured one moves
    evenly between rows.
    """
    if not held:
        after = np.append(speed[1:], math.nan)
        speed = np.where(np.isfinite(after), (speed + after) / 2, speed)
    # One wild row would decide the first fit, before there is a model to tell it by.
    calm = output.copy()
    calm[1:-1] = np.median([output[:-2], output[1:-1], output[2:]], axis=0)
    windows = _windows(bumps, speed, np.where(np.isfinite(calm), calm, output), _MOST_ROWS)
    if windows:
        windows, lag, dead = _refined(bumps, speed, output, *_best(windows))
    if not windows:
        raise ValueError("the reading is missing or bad during every bump")
    fits = [window.fit(lag, dead) for window in windows]
    gains, weights = np.array([fit[1:] for fit in fits]).T
    errors = np.concatenate([window.errors(lag, dead)[window.used] for window in windows])
    gain, rms = float(gains @ weights / max(weights.sum(), 1e-300)), float(errors.std())
    # A meter's damping makes neighbouring errors alike, so they count as fewer.
    alike = np.clip(errors[1:] @ errors[:-1] / max(errors @ errors, 1e-300), 0.0, 0.98)
    rounding = 1e-9 * float(np.nanmax(abs(output)))
    error = (rms + rounding) * math.sqrt((1 + alike) / (1 - alike) / max(weights.sum(), 1e-300))
    if abs(gain) <= _LEAST_CERTAINTY * error:
        raise ValueError("its answer is lost in the noise: make more bumps, or larger ones")
    if gain < 0:
        raise ValueError("it falls when the speed rises: check the columns, and test in manual")
    if lag < 0.5:
        raise ValueError(f"it settles within one row of {step_s:g} s: record more often")
    if max(w.bump.held_to - w.bump.start for w in windows) < dead + _SETTLED_LAGS * lag:
        raise ValueError("it has not settled when the speed moves again: hold each bump longer")
    fitted = (
        FittedBump(w.bump, w.rows, modelled, own, w.step_rpm)
        for w, (modelled, own, _) in zip(windows, fits, strict=True)
    )
    return StepResponse(gain, error, lag * step_s, dead * step_s, rms, tuple(fitted))
