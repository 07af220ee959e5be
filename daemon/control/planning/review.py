"""A calm plan: it follows the demand by itself, and is replaced only for a reason."""

from collections.abc import Mapping
from dataclasses import replace

from slurryd.daemon.control.planning.search import Found, on_duty
from slurryd.daemon.control.report import Option, PlanReport
from slurryd.daemon.control.sharing import Share, spread
from slurryd.daemon.control.smoothing import Timer
from slurryd.daemon.settings.stations import Control
from slurryd.models.optimiser.limits import flow_range
from slurryd.models.optimiser.parallel import evaluate, gain
from slurryd.models.optimiser.problem import Plan, Problem

_SLACK = 0.005
"""A plan in force may stray this far past a limit, so that noise does not unseat it."""
_BLEND_SLACK = 0.125
"""The same for the solids window, in points."""
_COST_DOUBT = 0.06
"""How wrong the model may be about what it costs to move flow from one line to another."""
_PART_WAYS = (0.25, 0.5, 0.75)
"""A broken plan moves only so far towards the best one as it must."""
_SHORT_FOR_S = 10.0
"""A shortfall that no order or trip explains must last this long to start a pump."""


def flows_of(plan: Plan) -> dict[str, float]:
    return {name: duty.flow_m3h for name, duty in plan.duties.items()}


def _costed(problem: Problem, flows: Mapping[str, float], slack: float = _SLACK) -> Plan:
    """On the latest model. A pump that is left idle does not count against a plan."""
    candidates = tuple(replace(c, must_run=False) for c in problem.candidates)
    return evaluate(replace(problem, candidates=candidates), flows, slack)


def _scaled(problem: Problem, plan: Plan) -> dict[str, float]:
    """A plan's flows, moved together to the latest demand."""
    shares = {
        c.name: Share(c.fixed_flow_m3h or plan.duties[c.name].flow_m3h, *flow_range(c))
        for c in problem.candidates
        if c.name in plan.duties
    }
    return spread(shares, problem.flow_m3h - sum(share.flow_m3h for share in shares.values()))


def _blend_miss(problem: Problem, plan: Plan) -> float:
    low, high = problem.solids_min_pct, problem.solids_max_pct
    return max(low - plan.solids_pct, plan.solids_pct - high, 0)


def _saves(problem: Problem, old: Plan, new: Plan, control: Control) -> bool:
    """Whether a gain is worth having, and beyond the model's own uncertainty."""
    before, after = flows_of(old), flows_of(new)
    moved = sum(abs(before.get(n, 0.0) - after.get(n, 0.0)) for n in before | after) / 2
    doubt = _COST_DOUBT * moved / max(new.flow_m3h, 1e-9)
    exact = (problem.refine_objective or problem.objective) == "even_flow"
    return gain(problem, old, new) > max(control.min_saving_pct / 100, 0.0 if exact else doubt)


def _option(plan: Plan | None) -> Option | None:
    return Option(flows_of(plan), plan.shaft_kw, plan.electrical_kw) if plan else None


class Review:
    def __init__(self) -> None:
        self.plan: Plan | None = None
        """In force, and costed on the latest model."""
        self.better: Plan | None = None
        """Another set of pumps that has earned a change."""
        self.shortfall = ""
        self.meets_flow = False
        self._found: Found | None = None
        self._because = ""
        self._binding: tuple[str, ...] = ()
        self._runner_up: Plan | None = None
        self._beaten, self._outdone = Timer(), Timer()

    def recost(self, kept: Problem) -> bool:
        """Returns whether the plan in force is as sound as it was when it was chosen."""
        if self.plan is None:
            return False
        known = {(x.line, x.key) for x in self.plan.broken if self.shortfall}
        flows = _scaled(kept, self.plan) if self.meets_flow else flows_of(self.plan)
        self.plan = _costed(kept, flows)
        return {(x.line, x.key) for x in self.plan.broken} <= known

    def adopt(self, kept: Problem, found: Found, because: str) -> None:
        best, self._found = found.kept.best, found
        self._because, self._binding, self._beaten = because, tuple(map(str, best.binding)), Timer()
        self.plan = _costed(kept, _scaled(kept, best) if best.feasible else flows_of(best))
        met = best.feasible or self.plan.feasible  # it may be short, but within the tolerance
        self.shortfall = "" if met else found.kept.reason or "no plan meets the demand"
        missed = abs(self.plan.flow_m3h - kept.flow_m3h)
        self.meets_flow = met or missed <= kept.flow_tolerance_m3h + 1e-6

    def reconsider(self, kept: Problem, found: Found | None, control: Control, dt: float) -> None:
        """`found` is a new search, if there is one."""
        self._found = found or self._found
        assert self.plan is not None and self._found is not None
        plan, best = self.plan, self._found.kept.best
        if found and self.shortfall:
            if best.feasible or plan.feasible:
                self._repair(kept, found, "the demand can be met again")
            elif _nearer(kept, plan, best):
                self.adopt(kept, found, "the nearest safe plan has moved")
        elif found and not plan.feasible:
            limits = ", ".join(
                f"{x.line} {x.key}".strip() for x in plan.broken if x.key != "flow_m3h"
            )
            why = f"the last plan came to break {limits}" if limits else "the flow needed has moved"
            self._repair(kept, found, why)
        elif not self.shortfall and best.feasible:
            fresh = _costed(kept, _scaled(kept, best))
            wider = set(plan.duties) < set(fresh.duties)
            earned = fresh.feasible and (wider or _saves(kept, plan, fresh, control))
            if self._beaten.held(earned, dt, control.confirm_s):
                saving = f"it is {100 * gain(kept, plan, fresh):.1f} % better than the last plan"
                self.adopt(kept, self._found, "an idle pump can deliver again" if wider else saving)

    def _repair(self, kept: Problem, found: Found, because: str) -> None:
        assert self.plan is not None
        old = _scaled(kept, self.plan)
        self.adopt(kept, found, because)
        new = flows_of(self.plan)
        if self.shortfall or old.keys() != new.keys():
            return
        for part in (0.0, *_PART_WAYS):
            flows = {name: old[name] + part * (new[name] - old[name]) for name in new}
            if (between := _costed(kept, flows, slack=0.0)).feasible:
                self.plan, self._binding = between, tuple(map(str, between.binding))
                return

    def consider_other_pumps(
        self, kept: Problem, free: Problem, control: Control, dt: float, *, barred: bool, new: bool
    ) -> None:
        """`barred` says that a pump runs which should not. `new`, that the demand or pumps are."""
        assert self.plan is not None and self._found is not None
        plan, other = self.plan, self._found.free.best
        if not barred and set(other.duties) == on_duty(kept):
            self.better, self._runner_up, self._outdone = None, self._found.free.runner_up, Timer()
            return
        other = _costed(free, _scaled(free, other) if other.feasible else flows_of(other))
        nearer = abs(plan.flow_m3h - kept.flow_m3h) - abs(other.flow_m3h - kept.flow_m3h)
        urgent = bool(self.shortfall) and nearer > max(kept.flow_tolerance_m3h, 1e-6)
        if self.shortfall:
            # With the flow no worse, a blend nearer its window or a saving is still worth having.
            mixed = _blend_miss(kept, plan) - _blend_miss(kept, other) > _BLEND_SLACK
            as_near = nearer >= -kept.flow_tolerance_m3h
            saves = _saves(kept, plan, other, control)
            earned = urgent or other.feasible or (as_near and (mixed or saves))
        else:
            earned = other.feasible and _saves(kept, plan, other, control)
        wait_s = min(_SHORT_FOR_S, control.confirm_s) if urgent else control.confirm_s
        idle = set(other.duties) == set(self._found.kept.best.duties)  # one on duty has no flow
        if self._outdone.held(earned or idle, dt, wait_s) or barred or (urgent and new):
            self.better, self._runner_up = other, None
        else:
            self.better, self._runner_up = None, other

    def report(self) -> PlanReport | None:
        if self.plan is None:
            return None
        return PlanReport(
            feasible=not self.shortfall,
            flows_m3h=flows_of(self.plan),
            shaft_kw=self.plan.shaft_kw,
            power_kw=self.plan.electrical_kw,
            chosen_because=self._because,
            shortfall=self.shortfall,
            binding=self._binding,
            better=_option(self.better),
            runner_up=_option(self._runner_up),
        )


def _nearer(problem: Problem, plan: Plan, fresh: Plan) -> bool:
    """Of two plans that both fall short, whether the fresh one is safer or clearly nearer."""
    unsafe = _line_limits(plan) - _line_limits(fresh)
    moved = abs(fresh.flow_m3h - plan.flow_m3h) > _SLACK * problem.flow_m3h
    return (
        bool(unsafe)
        or moved
        or _blend_miss(problem, plan) - _blend_miss(problem, fresh) > _BLEND_SLACK
    )


def _line_limits(plan: Plan) -> set[tuple[str, str]]:
    return {(limit.line, limit.key) for limit in plan.broken if limit.line}
