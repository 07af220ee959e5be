"""The coarse stage: the best plans on the grid, found without enumerating it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser.bounds import MANY_LINES, Separable, relax
from slurryd.models.optimiser.branching import branch
from slurryd.models.optimiser.exchanges import exchanges
from slurryd.models.optimiser.goal import Goal
from slurryd.models.optimiser.limits import ROUNDING
from slurryd.models.optimiser.problem import Budget
from slurryd.models.optimiser.relaxation import Allocation
from slurryd.models.optimiser.surrogate import Anchor, Surrogate
from slurryd.models.optimiser.tables import Tables

_FIRST_WIDTH = 100
_WIDENING = 8
_MOST_SCOUTS = 5
_MOST_PROOFS = 5
_MOST_EXCHANGES = 3
_CLOSE = 0.03
"""A line with no safe cell may still have a safe flow between two, if one is this close."""
_LURE = 5e-3


class Leaves(NamedTuple):
    """Plans on the grid, each at its own header pressure. Those that are `sound` come first."""

    cells: Values
    flows: Array
    header_kpa: Array
    values: Array
    score: Array
    sound: Values
    """Within every limit. The others are near misses, which the refinement may mend."""

    def pick(self, rows: Values) -> "Leaves":
        return Leaves(*(field[rows] for field in self))


def first_of_each(rows: Values) -> Values:
    """Where each distinct row first occurs, in order."""
    first: dict[bytes, int] = {}
    for i, row in enumerate(np.ascontiguousarray(rows).view(f"V{rows[:1].nbytes or 1}").tolist()):
        first.setdefault(row[0], i)
    return np.array(list(first.values()), dtype=int)


class Coarse:
    """Narrow passes find good plans; wider ones then show that there is no better."""

    def __init__(self, tables: Tables, goal: Goal, budget: Budget) -> None:
        self.tables, self._bank, self._budget, self.asked = tables, tables.bank, budget, goal
        # A tolerance narrower than the grid is widened here, and met again by the refinement.
        short = max(self._bank.step.max() - (goal.high_m3h - goal.low_m3h), 0.0) / 2
        self.goal = replace(
            goal,
            low_m3h=max(goal.low_m3h - short, self._bank.low.min()),
            high_m3h=goal.high_m3h + short,
        )
        self.anchor = Anchor(tables.even_split, tables.even_kpa, tables.even_gradient)
        self.leaves = self._evaluate(np.zeros((0, len(tables.flows)), dtype=int))
        self._rank, self._proved = 0, False
        self._widened = short > 0
        self._few = len(tables.flows) <= MANY_LINES
        self._width = max(_FIRST_WIDTH, self._bank.problem.keep)
        self._widest = max(budget.work // len(tables.flows) ** 2, self._width)
        # With costs that no pass can change, one set of prices serves, and one widest pass.
        self._steady = not (self._few or self._bank.coupled) and goal.measure.total
        self._spent = False
        self._prices: Allocation | None = None
        self._usable = np.ones(tables.flows.shape, dtype=bool)
        self._usable[:, 0] = ~goal.must_run
        self._usable[self._bank.step == 0, 2:] = False
        levels = np.linspace(tables.lowest_kpa, tables.highest_kpa, 3 if self._bank.coupled else 1)
        excess = self._excess(levels[:, None, None])
        self._ever_safe = excess.min(axis=0) <= ROUNDING
        self._first_pass(excess.min(axis=0))
        if self._lured():
            self._scout()
            self._throttle(levels, excess[..., 1:].min(axis=-1).T)
        if goal.prices is not None and self._bank.coupled and self._few and len(self.leaves.score):
            self._exchange(near=False)
            self._exchange(near=True)

    def _excess(self, back_kpa: Values) -> Array:
        duty = self.tables.grid_duty(back_kpa)
        return np.where(self._usable, self._bank.excess(duty), np.inf)

    def _first_pass(self, excess: Array) -> None:
        """Goes one cell past each limit, since a set of pumps may only suffice between two."""
        allowed = excess <= np.clip(excess[:, 1:].min(axis=1, keepdims=True), ROUNDING, _CLOSE)
        allowed[:, 1:-1] |= self._ever_safe[:, 2:]
        allowed[:, 2:] |= self._ever_safe[:, 1:-1]
        allowed &= self._usable
        window, step = self.goal.window, self._bank.step
        leeway = (abs(window) * step).max(axis=1) / 2
        if len(window) == 2:
            # Moving one step from a thin line to a thick one may jump right over a narrow window.
            jump = np.ptp(window[0]) * step.max()
            leeway = np.maximum(leeway, jump - window.sum(axis=0) @ self.tables.even_split / 2)
        relaxed = None
        if not self.goal.measure.even:
            # The relaxation is a good guess at the answer, and so the place to linearise.
            _, task = self._task(allowed, leeway)
            relaxed = relax(task)
            if self._few:
                relaxed = relax(task, relaxed.flows[0] > 0)
            self._move_anchor(relaxed.flows[0])
            self._prices = relaxed if self._steady else None
        self._pass(allowed, self._width, leeway, relaxed=relaxed)

    def _lured(self) -> bool:
        """Whether plans that break a limit score so well that they may have crowded others out."""
        leaves = self.leaves
        if self._proved or not len(leaves.score):
            return False
        scale = self.goal.measure.scale(leaves.values[0], leaves.cells[0] > 0)
        lure = _LURE * scale if self.goal.prices is None else 0.0
        return bool(not leaves.sound[0] or leaves.score[0] - leaves.score.min() > lure)

    def _scout(self) -> None:
        """Search only the cells that are safe at one header pressure, and close in on that."""
        low, high = self.tables.lowest_kpa, self.tables.highest_kpa
        kpa, close = self.leaves.header_kpa[self.leaves.score.argmin()], (high - low) / 30
        tried: list[Values] = []
        for _ in range(_MOST_SCOUTS):
            level = kpa if low < kpa < high else (low + high) / 2
            allowed = self._excess(level) <= ROUNDING
            if self._done() or any((allowed == earlier).all() for earlier in tried):
                return
            tried.append(allowed)
            kpa = self._pass(allowed, self._widest if self._steady else self._width)
            if self._mark() is not None and abs(kpa - level) < close:
                return
            low, high = (level, high) if kpa > level else (low, level)

    def _throttle(self, levels: Array, least_excess: Array) -> None:
        """A line may be safe only under some header pressure: try holding the header to that."""
        edges = sorted(
            float(np.interp(-_CLOSE / 10, excess, levels))
            for excess in least_excess
            if excess[0] <= ROUNDING < excess[-1]
        )
        for kpa in edges[:: len(edges) // _MOST_SCOUTS + 1]:
            if not self._done():
                self._pass(self._excess(kpa) <= ROUNDING, self._width, most_kpa=kpa)

    def _exchange(self, *, near: bool) -> None:
        """Move two lines at a time, each plan at its own header pressure.

        More thin slurry can lower that pressure, and so make safe a flow that no tangent shows.
        """
        lines = np.arange(len(self.tables.flows))
        for _ in range(_MOST_EXCHANGES * (len(lines) > 1)):
            mark = self._mark()
            if mark is not None and self._budget.expired():
                return
            best = self.leaves.cells[0] * (mark is not None)
            cells = exchanges(best, self._bank.problem.grid_points, near=near)
            cells = cells[self._usable[lines, cells].all(axis=1)]
            new = self._evaluate(cells[self.goal.miss(self.tables.plans(cells)) <= ROUNDING])
            (sound,) = new.sound.nonzero()
            self._add(new.pick(sound[new.score[sound].argsort(kind="stable")[: self._width]]))
            if self._mark() == mark:
                return

    def _add(self, new: Leaves) -> None:
        both = Leaves(*map(np.concatenate, zip(self.leaves, new, strict=True)))
        order = np.lexsort((both.score, ~both.sound))
        self.leaves = both.pick(order[first_of_each(both.cells[order])])

    def _done(self) -> bool:
        return self._proved or (self._mark() is not None and self._budget.expired())

    def prove(self, count: int = 1) -> bool:
        """Make sure of the `count` best plans. Returns whether that of the very best succeeded."""
        self._widen()
        proved = self._proved
        if count > 1:
            self._rank, self._proved, self._spent = count - 1, False, False
            self._widen()
        return proved or self._proved

    def _widen(self) -> None:
        """Search for plans that beat the mark, ever more widely, while the budget lasts."""
        width, widest = self._width, self._widest
        for _ in range(_MOST_PROOFS):
            if self._proved or self._spent or self._budget.expired():
                return
            spent, mark = width == widest, self._mark()
            width = min(width * _WIDENING, widest)
            self._pass(self._ever_safe, width, prune=True)
            if width == widest and (spent or self._mark() == mark):
                return

    def _mark(self) -> float | None:
        """The score to beat, once enough sound plans are known."""
        enough = self.leaves.sound[self._rank :].any()
        return float(self.leaves.score[self._rank]) if enough else None

    def _move_anchor(self, flows: Array) -> None:
        if flows.any() and (flows != self.anchor.flows).any():
            (kpa,), (gradient,) = self._bank.header_tangent(flows[None])
            self.anchor = Anchor(flows, kpa, gradient)

    def _task(self, allowed: Values, leeway: Values) -> tuple[Surrogate, Separable]:
        goal = self.goal
        surrogate = Surrogate(self.tables, goal, self.anchor, self._mark())
        costs, leeway = surrogate.costs(allowed), leeway + np.zeros(len(goal.window))
        flows = self.tables.flows
        return surrogate, Separable(flows, costs, goal.low_m3h, goal.high_m3h, goal.window, leeway)

    def _pass(
        self,
        allowed: Values,
        width: int,
        leeway: Values = 0.0,
        *,
        relaxed: Allocation | None = None,
        most_kpa: float | None = None,
        prune: bool = False,
    ) -> float:
        """One branch and bound. Returns the header pressure of its best plan, sound or not."""
        if len(self.leaves.score):
            self._move_anchor(self.leaves.flows[0])
        surrogate, task = self._task(allowed, leeway)
        if most_kpa is not None:
            flows, kpa, gradient = self.anchor
            room = np.append(task.leeway, most_kpa - kpa + gradient @ flows)
            task = replace(task, window=np.vstack([task.window, -gradient]), leeway=room)
        # Among few lines, the best set's own prices make the bounds tightest where it matters.
        own = self._few and not self.goal.measure.even and self._mark() is not None
        relaxed = relaxed or self._prices or relax(task, self.anchor.flows > 0 if own else None)
        ceiling = math.inf
        if prune and self._mark() is not None:
            ceiling = self._margin(surrogate, relaxed) - surrogate.offset
        found = branch(task, relaxed, width, ceiling, self._budget.expired)
        new = self._evaluate(found.cells)
        self._add(new)
        if self.goal.measure.even and (mark := self._mark()) is not None and mark < ROUNDING:
            self._proved = True
        elif most_kpa is None and not (self._ever_safe & ~allowed).any():
            unseen = min(found.cut, found.reach, ceiling) + surrogate.offset
            self._proved = self._settled(surrogate, relaxed, unseen)
            if self._steady and width == self._widest:
                self._spent = self._settled(surrogate, relaxed, found.reach + surrogate.offset)
        return float(new.header_kpa[new.score.argmin()]) if len(new.score) else -math.inf

    def _settled(self, surrogate: Surrogate, relaxed: Allocation, unseen: float) -> bool:
        """Whether a plan that was not seen, and has at least this merit, cannot be the best."""
        best, measure = self._mark(), self.goal.measure
        if best is None:
            return unseen == math.inf
        margin = self._margin(surrogate, relaxed) - 1e-6
        if measure.total:
            return unseen >= best - surrogate.to_beat + margin
        return unseen == math.inf or (best <= surrogate.to_beat and unseen >= margin)

    def _margin(self, surrogate: Surrogate, relaxed: Allocation) -> float:
        """How far past the best plan's merit the search must look."""
        margin, leaves, goal = 0.0, self.leaves, self.goal
        if self._bank.coupled:
            # The error of the header's tangent matters the less, the worse the plan that shows it.
            true, error = surrogate.errors(leaves.cells, leaves.values)
            worse = np.maximum(true - true[self._rank], 0) / (50 if goal.measure.even else 5)
            margin = max(float((2 * error - worse).max()), 0.0)
        if self._widened and not goal.measure.even:
            # A plan that is only better for being further off the demand is no better.
            price = float(relaxed.flow_price[0])
            edge = goal.low_m3h if price > 0 else goal.high_m3h
            margin -= price * (leaves.flows[self._rank].sum() - edge)
        return margin

    def _evaluate(self, cells: Values) -> Leaves:
        bank, flows, running = self._bank, self.tables.plans(cells), cells > 0
        if not len(cells):
            return Leaves(cells, flows, np.zeros(0), flows, np.zeros(0), np.zeros(0, dtype=bool))
        kpa = bank.header_kpa(flows)
        duty = self.tables.duty(cells.T, kpa)
        values = self.goal.values(duty).T
        sound = np.maximum(bank.excess(duty).max(axis=0), self.goal.miss(flows)) <= ROUNDING
        sound &= running @ bank.high >= self.asked.low_m3h * (1 - ROUNDING)
        sound &= running @ bank.low <= self.asked.high_m3h * (1 + ROUNDING)
        return Leaves(cells, flows, kpa, values, self.goal.measure.score(values, running), sound)
