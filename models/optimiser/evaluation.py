"""One choice of flows, worked out in full and held against every limit."""

from collections.abc import Iterable, Iterator, Mapping

from slurryd.models.header import blend
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.problem import Candidate, Limit, Plan, Problem

POINTS_PER_UNIT = 25.0
"""Puts points of solids on the scale of the other limits' fractions: 1 % is 0.25 points."""


def _window_checks(problem: Problem, solids_pct: float) -> Iterator[limits.Check]:
    low, high = problem.solids_min_pct, problem.solids_max_pct
    if low > 0:
        yield limits.Check("solids_min_pct", low, (low - solids_pct) / POINTS_PER_UNIT)
    yield limits.Check("solids_max_pct", high, (solids_pct - high) / POINTS_PER_UNIT)


def own_limits(some: Iterable[Limit]) -> list[Limit]:
    """Those that protect a line, and are never given up."""
    return [limit for limit in some if limit.line and limit.key != "must_run"]


def _flow_of(candidate: Candidate, flows_m3h: Mapping[str, float]) -> float:
    fixed = candidate.fixed_flow_m3h
    return float(flows_m3h.get(candidate.name, 0.0) if fixed is None else fixed)


def evaluate(problem: Problem, flows_m3h: Mapping[str, float], slack: float = 0.0) -> Plan:
    """The plan that gives these flows. A line that is missing, or at 0, is stopped.

    A line with a fixed flow gives that flow whatever is asked. `slack` widens every limit, and the
    flow tolerance, by that fraction of its value, and the solids window by 25·slack points.
    """
    running = [(c, flow) for c in problem.candidates if (flow := _flow_of(c, flows_m3h)) > 0]
    total = solids_pct = back = 0.0
    checks: dict[str, list[limits.Check]] = {}
    station: list[limits.Check] = []
    if running:
        mix = blend([c.line.slurry for c, _ in running], [flow for _, flow in running])
        total, solids_pct = mix.flow_m3h, mix.solids_pct
        back = problem.header.pressure_kpa(mix)
        station = list(_window_checks(problem, solids_pct))
    duties = {c.name: c.line.duty(flow, back) for c, flow in running}
    broken = []
    for c in problem.candidates:
        duty = duties.get(c.name)
        if duty is None:
            if limits.must_run(c) and problem.flow_m3h > 0:
                broken.append(Limit(c.name, "must_run", 1))
        elif c.fixed_flow_m3h is None:
            checks[c.name] = [*limits.flow_checks(c, duty.flow_m3h), *limits.duty_checks(c, duty)]
            if not c.available:
                broken.append(Limit(c.name, "available", 0))
    binding = []
    for name, some in (*checks.items(), ("", station)):
        broken += limits.past(name, some, slack + limits.ROUNDING)
        binding += limits.past(name, some, -limits.BINDS_WITHIN if name else -1e-4)
    allowed = problem.flow_tolerance_m3h * (1 + slack) + limits.ROUNDING * problem.flow_m3h
    if not abs(total - problem.flow_m3h) <= allowed:
        broken.append(Limit("", "flow_m3h", problem.flow_m3h))
    return Plan(
        duties=duties,
        feasible=not broken,
        flow_m3h=total,
        solids_pct=solids_pct,
        header_kpa=back,
        shaft_kw=sum((duty.shaft_kw for duty in duties.values()), 0.0),
        electrical_kw=sum(
            (c.line.pump.electrical_kw(duties[c.name].shaft_kw) for c, _ in running), 0.0
        ),
        solids_t_h=sum(flow * c.line.slurry.solids_g_l for c, flow in running) / 1000,
        binding=tuple(binding),
        broken=tuple(broken),
    )
