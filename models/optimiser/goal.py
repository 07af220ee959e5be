"""What one search aims at: a score, a range for the total flow, and the solids window."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from slurryd.models.centrifugal import Drive
from slurryd.models.line import Duty
from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser.bank import Bank
from slurryd.models.optimiser.limits import ROUNDING
from slurryd.models.optimiser.objectives import Measure
from slurryd.models.optimiser.problem import Objective


def _window(bank: Bank) -> Array:
    """By the mass balance, each side of the window is linear in the flows."""
    problem = bank.problem
    density, solids = np.array([(s.density_kg_m3, s.solids_pct) for s in bank.slurries]).T
    sides = np.array([solids - problem.solids_min_pct, problem.solids_max_pct - solids])
    return np.asarray((sides * density / density.mean())[(sides < -ROUNDING).any(axis=1)])


@dataclass(frozen=True)
class Goal:
    measure: Measure
    drives: Drive
    """Stacked, as in the bank."""
    low_m3h: float
    high_m3h: float
    window: Array
    """A plan is inside the window if `window @ flows` has nothing below zero."""
    must_run: Values
    prices: Array | None = None
    """For the nearest plan: a charge on each line's flow, added to its power."""
    rewards: Values = 0.0
    """With `prices`: what each line earns by running."""

    @classmethod
    def of(cls, bank: Bank, objective: Objective) -> Self:
        demand, tolerance = bank.problem.flow_m3h, bank.problem.flow_tolerance_m3h
        low = max(demand - tolerance, bank.low.min())
        measure = Measure.of(bank.problem, objective)
        return cls(measure, bank.line.pump, low, demand + tolerance, _window(bank), bank.must_run)

    def values(self, duty: Duty) -> Array:
        """The quantity that is scored, and 0 for a stopped line."""
        values = self.measure.value(self.drives, duty)
        if self.prices is not None:
            values = values + self.prices[:, None] * duty.flow_m3h - np.c_[self.rewards]
        return np.where(duty.flow_m3h > 0, values, np.zeros(duty.shaft_kw.shape))

    def miss(self, plans: Array) -> Array:
        """How far each row of flows is outside the total's range or the window, as a fraction."""
        total = plans.sum(axis=1)
        outside = np.maximum(self.low_m3h - total, total - self.high_m3h)
        if len(self.window):
            outside = np.maximum(outside, -(plans @ self.window.T).min(axis=1))
        return np.asarray(outside / np.maximum(total, ROUNDING))
