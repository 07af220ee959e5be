"""Every limit on a line, and how far a duty lies past it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from slurryd.models.centrifugal import CentrifugalPump, Drive
from slurryd.models.line import Duty
from slurryd.models.numeric import SECONDS_PER_HOUR, Values, at_least
from slurryd.models.optimiser.problem import INVENTORY_HORIZON_H, Candidate, Limit
from slurryd.models.pipe import deposit_flow_m3h

ROUNDING = 1e-9
"""An excess this small is rounding, not a broken limit."""
BINDS_WITHIN = 2e-3


class Check(NamedTuple):
    key: str
    value: Values
    excess: Values
    """The fraction of the limit by which it is passed; negative inside it."""


def ceiling(key: str, limit: Values, actual: Values) -> Check:
    return Check(key, limit, actual / at_least(limit, ROUNDING) - 1)


def floor(key: str, limit: Values, actual: Values) -> Check:
    return Check(key, limit, (limit - actual) / at_least(abs(limit), ROUNDING))


def drive_checks(
    drive: Drive, speed_rpm: Values, shaft_kw: Values, prefix: str = ""
) -> Iterator[Check]:
    yield floor(prefix + "min_speed_rpm", drive.min_speed_rpm, speed_rpm)
    yield ceiling(prefix + "max_speed_rpm", drive.max_speed_rpm, speed_rpm)
    yield ceiling(prefix + "motor_kw", drive.motor_kw, shaft_kw)


def pump_checks(pump: CentrifugalPump, duty: Duty) -> Iterator[Check]:
    yield from drive_checks(pump, duty.speed_rpm, duty.shaft_kw)
    if pump.npsh_required_m is not None:
        yield floor("npsh_required_m", pump.npsh_required_m, duty.npsh_available_m)


def duty_checks(candidate: Candidate, duty: Duty) -> Iterator[Check]:
    """The limits that depend on the pressures."""
    yield from pump_checks(candidate.line.pump, duty)
    yield ceiling("max_discharge_kpa", candidate.max_discharge_kpa, duty.discharge_kpa)


def _settling_m3h(candidate: Candidate) -> float:
    """The flow at which the widest part of the line's own pipe has its minimum velocity."""
    widest = max((segment.area_m2 for segment in candidate.line.pipe), default=0.0)
    return candidate.min_velocity_m_s * widest * SECONDS_PER_HOUR


def _deposit_m3h(candidate: Candidate) -> float:
    return candidate.deposit_margin * deposit_flow_m3h(candidate.line.pipe, candidate.line.slurry)


def flow_checks(candidate: Candidate, flow_m3h: Values) -> Iterator[Check]:
    """The limits on flow alone, which `flow_range` turns into an interval."""
    yield floor("min_flow_m3h", candidate.min_flow_m3h, flow_m3h)
    yield ceiling("max_flow_m3h", candidate.max_flow_m3h, flow_m3h)
    if candidate.min_velocity_m_s > 0 and candidate.line.pipe:
        excess = 1 - flow_m3h / _settling_m3h(candidate)
        yield Check("min_velocity_m_s", candidate.min_velocity_m_s, excess)
    if (deposit := _deposit_m3h(candidate)) > 0:
        yield Check("deposit_margin", candidate.deposit_margin, 1 - flow_m3h / deposit)
    if candidate.useful_volume_m3 is not None:
        drawn = flow_m3h * INVENTORY_HORIZON_H
        yield ceiling("useful_volume_m3", candidate.useful_volume_m3, drawn)


def flow_range(candidate: Candidate) -> tuple[float, float]:
    """The lowest and the highest flow of a running line. They cross if the limits contradict."""
    if candidate.fixed_flow_m3h is not None:
        return candidate.fixed_flow_m3h, candidate.fixed_flow_m3h
    high = candidate.max_flow_m3h
    if candidate.useful_volume_m3 is not None:
        high = min(high, candidate.useful_volume_m3 / INVENTORY_HORIZON_H)
    # A flow of zero means stopped, so a running line needs a little more.
    trickle = 1e-3 * candidate.max_flow_m3h
    low = max(candidate.min_flow_m3h, _settling_m3h(candidate), _deposit_m3h(candidate))
    return low or trickle, high


def may_run(candidate: Candidate) -> bool:
    fixed = candidate.fixed_flow_m3h
    return candidate.available if fixed is None else fixed > 0


def must_run(candidate: Candidate) -> bool:
    return may_run(candidate) and (candidate.must_run or candidate.fixed_flow_m3h is not None)


def worst(checks: Iterable[Check]) -> Values:
    excess = -1.0
    for check in checks:
        excess = at_least(check.excess, excess)
    return excess


def past(line: str, checks: Iterable[Check], excess: float) -> list[Limit]:
    """The limits that one duty passes by more than `excess`. One that is not a number counts."""
    return [Limit(line, check.key, check.value) for check in checks if not check.excess <= excess]
