"""The answer to a demand that cannot be met: the nearest safe plan, and what stands in the way."""

from collections.abc import Iterable
from dataclasses import replace

from slurryd.models.optimiser import limits
from slurryd.models.optimiser.bank import Bank
from slurryd.models.optimiser.evaluation import evaluate, own_limits
from slurryd.models.optimiser.nearest import least_unsafe, nearest
from slurryd.models.optimiser.problem import Budget, Limit, Plan, Problem, Solution

_FLOORS = ("min_flow_m3h", "min_speed_rpm", "min_velocity_m_s", "deposit_margin")
_WINDOW = ("solids_min_pct", "solids_max_pct")
_MOST_NAMED = 8


def _named(some: Iterable[Limit]) -> str:
    names = [str(limit) for limit in some]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _answer(plan: Plan, binding: Iterable[Limit], reason: str) -> Solution:
    plan = replace(plan, feasible=False, binding=tuple(dict.fromkeys(binding)))
    return Solution((plan,), exact=False, reason=reason)


def _why_stopped(problem: Problem, bank: Bank, plan: Plan, names: list[str]) -> list[Limit]:
    """What would break if each of these lines ran too."""
    if not names:
        return []
    safest, excess = least_unsafe(bank)
    flows = {name: duty.flow_m3h for name, duty in plan.duties.items()}
    found = []
    for name in names[:_MOST_NAMED]:
        i = bank.names.index(name)
        hopeless = excess[i] > limits.ROUNDING
        trial = {name: float(safest[i])} if hopeless else flows | {name: float(bank.low[i])}
        trial_plan = evaluate(problem, trial)
        broken = [x for x in trial_plan.broken if x.key not in ("flow_m3h", "must_run")]
        broken = [x for x in broken if (x.line == name if hopeless else x not in plan.broken)]
        found += broken or [x for x in trial_plan.binding if x.line == name and x.key in _FLOORS]
    return found


def _flow_limits(problem: Problem, bank: Bank, plan: Plan) -> list[Limit]:
    """Those that keep the total from coming nearer to the demand."""
    short = plan.flow_m3h < problem.flow_m3h
    found = [x for x in plan.binding if x.line and (x.key in _FLOORS) != short]
    found += [x for x in plan.binding if x.key in _WINDOW and x not in plan.broken]
    if short:
        found += _why_stopped(problem, bank, plan, [n for n in bank.names if n not in plan.duties])
    for c in problem.candidates:
        if c.fixed_flow_m3h is not None:
            found.append(Limit(c.name, "fixed_flow_m3h", c.fixed_flow_m3h))
        elif short and not c.available:
            found.append(Limit(c.name, "available", 0))
        elif not short and c.must_run and c.name in plan.duties:
            found.append(Limit(c.name, "must_run", 1))
    return list(dict.fromkeys(found)) or [Limit("", "flow_m3h", problem.flow_m3h)]


def _explain(problem: Problem, bank: Bank, plan: Plan) -> Solution:
    binding: list[Limit] = []
    reasons = []
    if stopped := [limit.line for limit in plan.broken if limit.key == "must_run"]:
        causes = _why_stopped(problem, bank, plan, stopped)
        binding += causes or [Limit(name, "must_run", 1) for name in stopped]
        reasons.append(f"{', '.join(stopped)} must run, but cannot within {_named(binding)}")
    if any(limit.key == "flow_m3h" for limit in plan.broken):
        causes = _flow_limits(problem, bank, plan)
        binding += causes
        reasons.append(
            f"{problem.flow_m3h:g} m³/h cannot be met within {_named(causes)}: "
            f"the flow is given up, and the nearest safe plan gives {plan.flow_m3h:.1f} m³/h"
        )
    if window := [limit for limit in plan.broken if limit.key in _WINDOW]:
        binding += window
        reasons.append(
            f"no plan near the demand meets {_named(window)}: "
            f"the solids window is given up, and the blend is {plan.solids_pct:.2f} %"
        )
    return _answer(plan, binding, "; ".join(reasons))


def idle(problem: Problem) -> Solution:
    """For a demand of zero, or a station with no line that may run."""
    plan = evaluate(problem, {})
    if plan.feasible:
        return Solution((plan,))
    if plan.duties:
        fixed = [Limit(name, "fixed_flow_m3h", duty.flow_m3h) for name, duty in plan.duties.items()]
        return _answer(plan, fixed, f"the flow cannot stop because of {_named(fixed)}")
    out = [Limit(c.name, "available", 0) for c in problem.candidates]
    return _answer(plan, out, "no line is available")


def fall_short(problem: Problem, bank: Bank, budget: Budget) -> Solution:
    flows = nearest(bank, budget)
    if flows is None:
        safest, excess = least_unsafe(bank)
        line = int(excess.argmin())
        plan = evaluate(problem, {bank.names[line]: float(safest[line])})
        if own := own_limits(plan.broken):
            reason = f"no line has a safe flow: the least unsafe plan breaks {_named(own)}"
            return _answer(plan, own, reason)
    else:
        plan = evaluate(problem, bank.named(flows))
    # The demand may after all be met, in a sliver between the points of the grid.
    return Solution((plan,), exact=False) if plan.feasible else _explain(problem, bank, plan)
