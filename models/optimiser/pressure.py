"""A demand that is given as a pressure."""

from collections.abc import Callable

from slurryd.models.header import blend
from slurryd.models.numeric import Values, bracketed_root, last_root
from slurryd.models.optimiser.problem import Problem

_DOUBLINGS = 8


def _flow_where(problem: Problem, surplus_kpa: Callable[[Values], Values]) -> float:
    top = max(sum(c.max_flow_m3h for c in problem.candidates), 1.0)
    for _ in range(_DOUBLINGS):
        if surplus_kpa(top) >= 0:
            break
        top *= 2
    if any(c.line.slurry.settling for c in problem.candidates):
        return last_root(surplus_kpa, top, 1e-6)
    return float(bracketed_root(surplus_kpa, 0.0, top, 1e-6))


def flow_for_pressure(problem: Problem, discharge_kpa: float) -> float:
    """The flow at which the problem's one line has this discharge pressure, whatever the limits.

    It is 0 where the pressure does not overcome the static head and the yield stress.
    """
    (candidate,) = problem.candidates
    line, header = candidate.line, problem.header

    def surplus_kpa(flow_m3h: Values) -> Values:
        back = header.pressure_kpa(blend([line.slurry], [flow_m3h])) if header.segments else 0.0
        return line.flanges(flow_m3h, back).discharge_kpa - discharge_kpa

    return _flow_where(problem, surplus_kpa)


def flow_for_header(problem: Problem, header_kpa: float) -> float:
    """The total flow, in equal shares, that puts this gauge pressure at the header's start."""
    lines = [c.line for c in [c for c in problem.candidates if c.available] or problem.candidates]
    slurries, end_kpa = [line.slurry for line in lines], sum(x.end_kpa for x in lines) / len(lines)

    def surplus_kpa(flow_m3h: Values) -> Values:
        mix = blend(slurries, [flow_m3h / len(lines)] * len(lines))
        return problem.header.pressure_kpa(mix) + end_kpa - header_kpa

    return _flow_where(problem, surplus_kpa)
