"""The nearest safe plan, for a demand that no plan meets.

The same two stages find it, with a price on flow in place of the objective. The lines' own limits
always hold. Then come the lines that must run, the solids window, and last the flow, unless
holding the window would cost more than `WINDOW_WORTH` of the demand.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from slurryd.models.numeric import Array
from slurryd.models.optimiser.bank import Bank
from slurryd.models.optimiser.coarse import Coarse
from slurryd.models.optimiser.evaluation import evaluate, own_limits
from slurryd.models.optimiser.goal import Goal
from slurryd.models.optimiser.limits import ROUNDING
from slurryd.models.optimiser.problem import Budget
from slurryd.models.optimiser.refine import refine, starts
from slurryd.models.optimiser.tables import Tables

WINDOW_WORTH = 0.05
# A blend this many points inside the window is not held back by it.
_CLEAR = 0.01
# Far above any pump's marginal power, which is left to settle ties.
_KW_PER_M3H = 100.0


class _Search:
    def __init__(self, bank: Bank, budget: Budget) -> None:
        self.bank, self._budget = bank, budget
        by_cost = bank.problem.objective == "min_cost"
        self.asked = asked = Goal.of(bank, "min_cost" if by_cost else "min_power")
        least = bank.high @ bank.must_run
        self._any = replace(
            asked,
            low_m3h=bank.low.min(),
            high_m3h=max(asked.high_m3h, least) + bank.high.max(),
            window=asked.window[:0],
            must_run=bank.fixed,
            rewards=bank.must_run * _KW_PER_M3H * 2 * bank.high.sum(),
        )
        self._tables = Tables(bank, self._any)

    def distance(self, flows: Array) -> tuple[int, float]:
        """How many lines that must run do not, and how far the total is from the demand."""
        total, problem = flows.sum(), self.bank.problem
        off = abs(total - problem.flow_m3h) - problem.flow_tolerance_m3h
        return int((self.bank.must_run & (flows == 0)).sum()), max(off / problem.flow_m3h, ROUNDING)

    def _best(self, goal: Goal) -> list[Array]:
        if goal.low_m3h > min(goal.high_m3h, self.bank.high.sum() * (1 + ROUNDING)):
            return []
        coarse = Coarse(self._tables, goal, self._budget)
        rows = refine(coarse, goal, starts(coarse), self._budget).flows
        return list(islice(filter(self._safe, rows), 1))

    def _safe(self, flows: Array) -> bool:
        broken = evaluate(self.bank.problem, self.bank.named(flows)).broken
        return not own_limits(broken)

    def nearest_flow(self, window: Array) -> Array | None:
        goal, ones = replace(self._any, window=window), np.ones(len(self.bank.names))
        demand = self.bank.problem.flow_m3h
        found = self._best(replace(goal, high_m3h=demand, prices=-_KW_PER_M3H * ones))
        if not found or self.distance(found[0]) > (0, ROUNDING):
            found += self._best(replace(goal, low_m3h=demand, prices=_KW_PER_M3H * ones))
        return min(found, key=self.distance, default=None)

    def nearest_blend(self, flows: Array) -> Array:
        """With the same total, as near to the window as can be."""
        window, total = self.asked.window, float(flows.sum())
        side = window[(window @ flows).argmin()]
        goal = replace(self._any, low_m3h=total, high_m3h=total, prices=-_KW_PER_M3H * side)
        stopped = self.distance(flows)[0]
        found = [other for other in self._best(goal) if self.distance(other)[0] <= stopped]
        return max([*found, flows], key=lambda plan: min((window @ plan).min(), 0.0))


def nearest(bank: Bank, budget: Budget) -> Array | None:
    """The flows of the nearest safe plan, or None if no line has a safe flow."""
    search = _Search(bank, budget)
    window = search.asked.window
    inside = search.nearest_flow(window)
    if not len(window):
        return inside
    unavoidable = max(1 - bank.high.sum() / bank.problem.flow_m3h, 0.0)
    if inside is not None:
        flat_out = inside.all() and inside.sum() < bank.problem.flow_m3h
        no_hindrance = flat_out and (window @ inside).min() > _CLEAR * inside.sum()
        if no_hindrance or search.distance(inside) <= (0, unavoidable + WINDOW_WORTH):
            return inside
    free = search.nearest_flow(window[:0])
    if free is None:
        return inside
    stopped, off = search.distance(free)
    if inside is not None and search.distance(inside) <= (stopped, off + WINDOW_WORTH):
        return inside
    return search.nearest_blend(free) if off <= ROUNDING else free


def least_unsafe(bank: Bank) -> tuple[Array, Array]:
    """For each line running alone, the flow that is least past its limits, and by how much."""
    grid = np.linspace(bank.low, bank.high, bank.problem.grid_points, axis=1)
    alone = grid[..., None] * np.eye(len(grid))[:, None]
    back = bank.header_kpa(alone.reshape(grid.size, -1)).reshape(grid.shape)
    excess = bank.excess(bank.line.duty(grid, back))
    return grid[np.arange(len(grid)), excess.argmin(axis=1)], excess.min(axis=1)
