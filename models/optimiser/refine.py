"""The second stage: from the best plans on the grid to the best flows between its points."""

import numpy as np

from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser.bank import Bank
from slurryd.models.optimiser.coarse import Coarse, Leaves, first_of_each
from slurryd.models.optimiser.goal import Goal
from slurryd.models.optimiser.limits import ROUNDING
from slurryd.models.optimiser.local import Model, Outcome
from slurryd.models.optimiser.problem import Budget

_NEIGHBOURS = np.array([0, -1, 0, 1])
# Many sets of pumps can come close to no spread at all, and the grid does not tell them apart.
_SETS, _SETS_FOR_A_SPREAD = 3, 10
_NEAR_MISSES, _NEAR = 3, 0.02
_MOST_ROUNDS, _HURRIED_ROUNDS = 12, 3
_WORTHWHILE, _OUT_OF_REACH = 1e-4, 0.03
# How finely to finish, as fractions of a line's range of flow.
_FINE_AT_A_LIMIT, _FINE_FOR_A_SPREAD = 1 / 400, 1 / 3000


def best_of_each_set(flows: Array) -> Values:
    """For rows in order of merit."""
    return first_of_each(flows > 0)


def starts(coarse: Coarse) -> Leaves:
    """The `keep` best plans, as many near misses, and the best of every set of pumps."""
    leaves, keep = coarse.leaves, coarse.tables.bank.problem.keep
    (sound,), (missed,) = np.nonzero(leaves.sound), np.nonzero(~leaves.sound)
    chosen = np.zeros(len(leaves.sound), dtype=bool)
    chosen[best_of_each_set(leaves.flows)[:keep]] = True
    if len(sound):
        missed = missed[leaves.score[missed] < leaves.score[0]]
    chosen[sound[:keep]] = chosen[missed[:: len(missed) // keep + 1]] = True
    chosen[missed[best_of_each_set(leaves.flows[missed])[:keep]]] = True
    return leaves.pick(chosen)


def screen(coarse: Coarse, goal: Goal, starts: Leaves) -> tuple[Outcome, Outcome]:
    """Every start, and its best flows within one cell, by the tables alone."""
    tables = coarse.tables
    cells = starts.cells[..., None]
    cells = np.clip(cells + _NEIGHBOURS, 1, tables.bank.problem.grid_points) * (cells > 0)
    duty = tables.duty(cells, starts.header_kpa[:, None, None] + tables.bank.nudges_kpa[:, None])
    model = Model(tables.bank, goal, duty, coarse.anchor.gradient)
    return model.here, model.step(careful=False)


def finalists(screened: Outcome, count: int, sets: int) -> Values:
    """The best few, the best of the next sets of pumps, and those that all but succeed."""
    fails = screened.excess > ROUNDING
    order = np.lexsort((np.where(fails, screened.excess, screened.score), fails))
    good, bad = order[~fails[order]], order[fails[order]]
    leaders = good[best_of_each_set(screened.flows[good])[:sets]]
    if len(good):
        # A near miss is worth mending if it could win, or be the only runner-up.
        worth = (screened.score[bad] < screened.score[good[0]]) & (screened.excess[bad] < _NEAR)
        if len(leaders) == 1:
            other = ((screened.flows[bad] > 0) != (screened.flows[good[0]] > 0)).any(axis=1)
            worth |= other & (screened.excess[bad] < 5 * _NEAR)
        bad = bad[worth]
    chosen = [
        good[first_of_each(screened.flows[good].round(3))[:count]] if count > 1 else good[:1],
        leaders,
        bad[best_of_each_set(screened.flows[bad])[:_NEAR_MISSES]],
    ]
    return np.unique(np.concatenate(chosen))


def polish(
    bank: Bank, goal: Goal, plans: Array, box: tuple[Array, Array], budget: Budget
) -> Outcome:
    """Search `refine_points` flows around each line's own, on the full models, ever more closely.

    Returns every plan on the way. Only the last of each start is a forecast.
    """
    points = np.linspace(0, 1, max(bank.problem.refine_points, 3))
    whole = np.maximum(bank.high - bank.low, 1e-9)
    span = np.full(len(plans), 1 / (bank.problem.grid_points - 1))
    floor, top = (edge * (plans > 0) for edge in box)
    seen, best = [], np.inf
    # A total's scale is the whole station; a start can only gain a part of one pump's share.
    lines = len(whole) if goal.measure.total else 1
    for done in range(1, _MOST_ROUNDS + 1):
        reach = span[:, None] * whole
        low, high = np.maximum(plans - reach, floor), np.minimum(plans + reach, top)
        around = low[..., None] + (high - low)[..., None] * points
        flows = np.concatenate([plans[..., None], around], axis=-1)
        kpa, gradient = bank.header_tangent(plans)
        flanges = bank.line.flanges(flows).against(kpa[:, None, None] + bank.nudges_kpa[:, None])
        model = Model(bank, goal, bank.line.duty_between(flows, flanges), gradient)
        step = model.step(careful=True)

        at_edge = (abs(step.flows - plans) > 0.99 * reach).any(axis=1)
        gaining = model.here.score - step.score > _WORTHWHILE * model.scale
        mending = (model.here.excess > ROUNDING) & (step.excess > ROUNDING)
        roaming = at_edge & (gaining | mending)
        fine = np.where(model.near_limit, _FINE_AT_A_LIMIT, 1.0)
        going = roaming | (span > (_FINE_FOR_A_SPREAD if goal.measure.even else fine))
        going &= roaming | (step.excess < 1e-3)
        sound = model.here.excess <= ROUNDING
        best = min(best, model.here.score[sound].min(initial=np.inf))
        going &= ~sound | (step.score < best + _OUT_OF_REACH * model.scale / lines)
        if done == _MOST_ROUNDS or (done >= _HURRIED_ROUNDS and budget.expired()):
            going[:] = False
        seen += [model.here, Outcome(*(field[~going] for field in step))]
        if not going.any():
            break
        grow = 2.0 if done < _MOST_ROUNDS // 2 else 0.5
        span = np.where(roaming, span * grow, span / max((len(points) - 1) / 2, 3))
        plans, span, floor, top = (part[going] for part in (step.flows, span, floor, top))
    return Outcome(*map(np.concatenate, zip(*seen, strict=True)))


def refine(
    coarse: Coarse,
    goal: Goal,
    starts: Leaves,
    budget: Budget,
    *,
    count: int = 1,
    confined: bool = False,
) -> Outcome:
    """The sound plans that the starts lead to, best first. `confined` keeps each within a cell."""
    if not len(starts.score):
        return Outcome(starts.flows, starts.score, starts.score)
    bank = coarse.tables.bank
    unmoved, screened = screen(coarse, goal, starts)
    chosen = finalists(screened, count, _SETS_FOR_A_SPREAD if goal.measure.even else _SETS)
    reach = bank.step if confined else np.inf
    origin = starts.flows[chosen]
    box = np.maximum(origin - reach, bank.low), np.minimum(origin + reach, bank.high)
    found = polish(bank, goal, screened.flows[chosen], box, budget)
    # The grid's own plans fill up a list of several, since neighbours refine to the same flows.
    grid = unmoved._replace(excess=np.where(starts.sound, unmoved.excess, np.inf))
    found = Outcome(*map(np.concatenate, zip(found, grid, strict=True)))
    (sound,) = np.nonzero(found.excess <= ROUNDING)
    order = sound[found.score[sound].argsort(kind="stable")]
    return Outcome(*(field[order] for field in found))
