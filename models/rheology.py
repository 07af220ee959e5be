"""Herschel-Bulkley parameters, and the models that predict them from a slurry's state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from slurryd.models.numeric import Array, Values, clamp

QUOTED_SHEAR_RATE_1_S = 231.6

Ranges = Mapping[str, tuple[float, float]]
Table = Mapping[str, Sequence[float] | Array]
"""Columns named as the fields of `Conditions` and `HerschelBulkley`."""


class HerschelBulkley(NamedTuple):
    """τ = τ0 + K·γ̇ⁿ.

    >>> round(HerschelBulkley(5.08, 1.7, 0.74).apparent_viscosity_pa_s(), 3)
    0.435
    """

    yield_stress_pa: Values
    consistency_pa_sn: Values
    flow_index: Values

    def stress_pa(self, shear_rate_1_s: Values) -> Values:
        return self.yield_stress_pa + self.consistency_pa_sn * shear_rate_1_s**self.flow_index

    def apparent_viscosity_pa_s(self, shear_rate_1_s: float = QUOTED_SHEAR_RATE_1_S) -> Values:
        return self.stress_pa(shear_rate_1_s) / shear_rate_1_s

    def tangent_viscosity_pa_s(self, shear_rate_1_s: float) -> Values:
        return self.consistency_pa_sn * self.flow_index * shear_rate_1_s ** (self.flow_index - 1)


class Conditions(NamedTuple):
    solids_pct: float
    temperature_c: float
    mineral_number: float
    polydispersity: float


class Prediction(NamedTuple):
    """Always physical. `warnings` says where the model was used beyond what it knows."""

    rheology: HerschelBulkley
    warnings: tuple[str, ...] = ()


class RheologyModel(Protocol):
    def predict(self, conditions: Conditions) -> Prediction: ...


LATERITE_RANGES: Ranges = {
    "solids_pct": (37, 48),
    "temperature_c": (28, 90),
    "mineral_number": (3, 16),
    "polydispersity": (0.5, 0.9),
}
PHYSICAL_RANGES: Ranges = {
    "yield_stress_pa": (0, 1e4),
    "consistency_pa_sn": (1e-4, 1e4),
    "flow_index": (0.1, 1.5),
}
# Keeps sensor noise on a value that sits at the edge of a range from raising a warning.
_RANGE_SLACK = 0.01


def outside(conditions: Conditions, ranges: Ranges, model: str) -> tuple[str, ...]:
    """One warning for each condition that lies outside a model's range."""
    return tuple(
        f"{name} is outside {low:g} to {high:g}, the range of the {model}"
        for name, (low, high) in ranges.items()
        if not low - _RANGE_SLACK * abs(low)
        <= getattr(conditions, name)
        <= high + _RANGE_SLACK * abs(high)
    )


def _physical(raw: Sequence[float], conditions: Conditions, ranges: Ranges) -> Prediction:
    held = [clamp(x, *limits) for x, limits in zip(raw, PHYSICAL_RANGES.values(), strict=True)]
    warnings = outside(conditions, ranges, "rheology model")
    if held != list(raw):
        warnings += ("the rheology model's result is not physical, and is held at its bound",)
    return Prediction(HerschelBulkley(*held), warnings)


def table_ranges(table: Table, names: Sequence[str] = Conditions._fields) -> Ranges:
    """The span of each condition that varies in a table."""
    spans = {name: (float(min(table[name])), float(max(table[name]))) for name in names
             if name in table}  # fmt: skip
    return {name: span for name, span in spans.items() if span[0] < span[1]}


@dataclass(frozen=True)
class Fixed:
    rheology: HerschelBulkley

    def predict(self, conditions: Conditions) -> Prediction:
        return Prediction(self.rheology)


class Linear(NamedTuple):
    """An intercept, and a slope for each condition."""

    intercept: float = 0.0
    solids_pct: float = 0.0
    temperature_c: float = 0.0
    mineral_number: float = 0.0
    polydispersity: float = 0.0

    def at(self, c: Conditions) -> float:
        return self[0] + self[1] * c[0] + self[2] * c[1] + self[3] * c[2] + self[4] * c[3]


@dataclass(frozen=True)
class LogLinear:
    """ln τ0, ln K and n, each linear in the conditions."""

    ln_yield_stress: Linear
    ln_consistency: Linear
    flow_index: Linear
    ranges: Ranges = field(default_factory=dict)

    @classmethod
    def fit(cls, table: Table, ranges: Ranges | None = None) -> "LogLinear":
        """Least squares on the conditions that vary; the others get no slope."""
        spans = table_ranges(table)
        yield_stress, consistency, index = (np.asarray(table[n]) for n in HerschelBulkley._fields)
        if yield_stress.min() <= 0 or consistency.min() <= 0:
            raise ValueError("log_linear needs every yield stress and consistency above zero")
        design = np.column_stack([np.ones(len(index)), *(table[name] for name in spans)])
        targets = np.column_stack([np.log(yield_stress), np.log(consistency), index])
        slopes, _, rank, _ = np.linalg.lstsq(design, targets)
        if rank < design.shape[1]:
            raise ValueError(
                f"the rows do not tell {', '.join(spans)} apart: add rows or drop a column"
            )
        names = ["intercept", *spans]
        first, second, third = (
            Linear(**dict(zip(names, column, strict=True))) for column in slopes.T.tolist()
        )
        return cls(first, second, third, ranges or spans)

    def predict(self, conditions: Conditions) -> Prediction:
        raw = (
            math.exp(min(self.ln_yield_stress.at(conditions), 50)),
            math.exp(min(self.ln_consistency.at(conditions), 50)),
            self.flow_index.at(conditions),
        )
        return _physical(raw, conditions, self.ranges)


class Upd:
    """The exact interpolator U(P) = ε + Σ Lᵢ·dᵢ(P)^q, with dᵢ = √(‖P − Pᵢ‖² + δ²).

    P is (solids, temperature, mineral number), unscaled. ε defaults to each parameter's mean.
    Away from its nodes U grows with distance, so P is held inside the range.
    """

    def __init__(
        self,
        table: Table,
        q: float = 1.0,
        delta: float = 0.0,
        epsilon: float | None = None,
        ranges: Ranges | None = None,
    ) -> None:
        spans = table_ranges(table, Conditions._fields[:3])
        if not spans:
            raise ValueError("upd needs solids, temperature or mineral number to vary")
        self.ranges = ranges or spans
        self._axes, self._q, self._delta = tuple(spans), q, delta
        values = np.column_stack([table[name] for name in HerschelBulkley._fields])
        points = np.column_stack([table[name] for name in spans])
        self._nodes, group = np.unique(points, axis=0, return_inverse=True)
        # Replicates would make the system singular, so they enter as their mean.
        means = np.array([values[group == i].mean(axis=0) for i in range(len(self._nodes))])
        self._epsilon = means.mean(axis=0) if epsilon is None else np.full(3, epsilon)
        kernel = self._kernel(self._nodes)
        if np.linalg.cond(kernel) > 1e12:
            raise ValueError("upd has no solution on these rows with this q and delta")
        self._weights = np.linalg.solve(kernel, means - self._epsilon)

    def _kernel(self, points: Array) -> Values:
        squared = ((points[:, None] - self._nodes) ** 2).sum(axis=2)
        return np.asarray((squared + self._delta**2) ** (self._q / 2))

    def predict(self, conditions: Conditions) -> Prediction:
        point = [clamp(getattr(conditions, name), *self.ranges[name]) for name in self._axes]
        raw = self._epsilon + self._kernel(np.array([point]))[0] @ self._weights
        return _physical(raw.tolist(), conditions, self.ranges)


# The regressions were fitted on ten times the polydispersity, whatever their text says.
PUBLISHED_LATERITE = (
    Linear(-7.5155524, 2.0090722, -0.4978136, 5.5938357, -12.5114987 * 10),
    Linear(-7.7626341, 0.4372325, -0.1077145, 0.3126353, -0.5617544 * 10),
    Linear(0.4832387, 0.0007904, 0.0022183, -0.0262450, 0.0416324 * 10),
)


def published_regressions(conditions: Conditions) -> HerschelBulkley:
    """Hernández Ramírez's linear regressions as they stand, negative results included.

    >>> round(published_regressions(Conditions(37, 28, 3.97, 0.55)).yield_stress_pa, 2)
    6.28
    """
    return HerschelBulkley(*(line.at(conditions) for line in PUBLISHED_LATERITE))


@dataclass(frozen=True)
class GuardedLinear:
    """τ0, K and n, each linear in the conditions, with `fallback` wherever one goes negative."""

    lines: Sequence[Linear]
    ranges: Ranges
    fallback: RheologyModel

    def predict(self, conditions: Conditions) -> Prediction:
        raw = [line.at(conditions) for line in self.lines]
        if min(raw) > 0:
            return _physical(raw, conditions, self.ranges)
        rheology, warnings = self.fallback.predict(conditions)
        return Prediction(
            rheology, (*warnings, "the linear model is negative here, so its fallback stands in")
        )
