"""A goal as a sum of one term for each line, which is what the branch and bound can search.

A ratio such as the mean efficiency becomes a sum once it is held against a score to beat
(Dinkelbach's method): the plan's merit is below zero just when it beats that score. A spread
about the mean becomes one case for each mean that is tried. The header enters by its tangent.
"""

from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser.bank import NUDGE_KPA
from slurryd.models.optimiser.goal import Goal
from slurryd.models.optimiser.objectives import Measure
from slurryd.models.optimiser.tables import Tables

_MOST_MEANS, _FEWEST_MEANS = 40, 6
_MEANS_BY_LINES_SQUARED = 2500


class Anchor(NamedTuple):
    """The plan at which the header is linearised."""

    flows: Array
    kpa: float
    gradient: Array


def merit(measure: Measure, to_beat: float, values: Array, running: Values) -> Values:
    score, count = measure.score(values, running), running.sum(-1)
    if measure.even:
        return (score**2 - to_beat**2) * np.maximum(count - 1, 1)
    return (score - to_beat) * (1 if measure.total else count)


class Surrogate:
    """The sum of a plan's `costs`, plus `offset`, is its merit, or a little less."""

    def __init__(self, tables: Tables, goal: Goal, anchor: Anchor, to_beat: float | None) -> None:
        self._tables, self._goal, self._anchor = tables, goal, anchor
        both = goal.values(tables.grid_duty(anchor.kpa + tables.bank.nudges_kpa))
        self._values = both[0]
        if to_beat is None:
            to_beat = -self._values.max() if goal.measure.objective == "max_efficiency" else 0.0
        self.to_beat = to_beat
        nearest = abs(tables.flows - anchor.flows[:, None]).argmin(axis=1)
        self._at_anchor = both[:, np.arange(len(nearest)), nearest]
        merits = merit(goal.measure, to_beat, self._at_anchor, nearest > 0)
        self._per_flow = (merits[-1] - merits[0]) / NUDGE_KPA * anchor.gradient
        self.offset = -float(self._per_flow @ anchor.flows)
        if goal.measure.total:
            self.offset -= to_beat
        elif goal.measure.even and tables.bank.high.max() < goal.low_m3h - tables.bank.step.max():
            # Two lines at least must run, so the divisor is one less than their number.
            self.offset += to_beat**2

    def costs(self, allowed: Values) -> Array:
        measure, values, flows = self._goal.measure, self._values, self._tables.flows
        if measure.total:
            terms = values[None]
        elif measure.objective == "max_efficiency":
            terms = -values[None] - self.to_beat
        elif isinstance(measure.reference, str):
            terms = self._about_means(allowed & (flows > 0)) - self.to_beat**2
        else:
            terms = (values[None] - measure.reference) ** 2 - self.to_beat**2
        return np.where(allowed, terms * (flows > 0) + self._per_flow[:, None] * flows, np.inf)

    def _about_means(self, running: Values) -> Array:
        """Less the most that a plan can lose by its own mean lying between two that are tried."""
        shares = self._goal.measure.shares[:, None]
        possible = (self._values / shares)[running] if running.any() else np.zeros(1)
        count = int(np.clip(_MEANS_BY_LINES_SQUARED / len(shares) ** 2, _FEWEST_MEANS, _MOST_MEANS))
        means, gap = np.linspace(possible.min(), possible.max(), count, retstep=True)
        on = self._anchor.flows > 0
        means = np.append(means, self._at_anchor[0].sum() / shares[on].sum())
        return np.asarray(
            (self._values - shares * means[:, None, None]) ** 2 - (shares * gap / 2) ** 2
        )

    def errors(self, cells: Values, values: Array) -> tuple[Array, Array]:
        """The merit of plans with these true values, and by how much the tangent overstates it."""
        measure, running = self._goal.measure, cells > 0
        both = np.array([self._values[np.arange(cells.shape[1]), cells], values])
        tangent, true = merit(measure, self.to_beat, both, running)
        moved = self._tables.plans(cells) - self._anchor.flows
        return true, tangent + moved @ self._per_flow - true
