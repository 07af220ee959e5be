"""The one way from the cycle into the optimiser of parallel lines."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from slurryd.daemon.control.solver import Expired
from slurryd.models.optimiser.limits import flow_range
from slurryd.models.optimiser.parallel import solve
from slurryd.models.optimiser.problem import Budget, Problem, Solution

_WORTH_IDLING = 0.05
"""A running pump is left with no flow only if that gains this share of the demand."""


class Found(NamedTuple):
    kept: Solution
    """For the pumps on duty."""
    free: Solution
    """For any pumps that may run."""


def on_duty(kept: Problem) -> set[str]:
    return {c.name for c in kept.candidates if c.available}


def search(kept: Problem, free: Problem, required: Collection[str], expired: Expired) -> Found:
    """`required` are the lines that may not be left idle."""
    budget = Budget(expired=expired)
    anyhow = _solve(free, required, budget)
    held = anyhow if set(anyhow.best.duties) == on_duty(kept) else _solve(kept, required, budget)
    if not math.isfinite(held.best.flow_m3h + anyhow.best.flow_m3h):
        raise ArithmeticError("the plan has a flow that is not a number")
    return Found(held, anyhow)


def _solve(problem: Problem, required: Collection[str], budget: Budget) -> Solution:
    """A pump that runs is given a flow, unless that starves the station.

    Keeping a choked line within its limits can mean holding the whole header's pressure down.
    """
    # The loops hold the demand itself, not the cheap edge of its tolerance.
    problem = replace(problem, flow_tolerance_m3h=0.0)
    strict = solve(problem, budget=budget)
    enough_m3h = strict.best.flow_m3h + _WORTH_IDLING * problem.flow_m3h
    optional = {c.name for c in problem.candidates if c.must_run and c.name not in required}
    at_most_m3h = sum(flow_range(c)[1] for c in problem.candidates if c.available)
    if not optional or enough_m3h > min(problem.flow_m3h, at_most_m3h):
        return strict
    eased = tuple(replace(c, must_run=c.name in required) for c in problem.candidates)
    other = solve(replace(problem, candidates=eased), budget=budget)
    return other if other.best.flow_m3h >= enough_m3h else strict
