"""Everything that one cycle may know of the world."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from slurryd.drivers.base import Sample, Signal
from slurryd.models.optimiser.problem import Objective


@dataclass(frozen=True)
class Orders:
    """What the operator has set for one station. None leaves the settings in force."""

    demand_flow_m3h: float | None = None
    """A demand_flow_m3h tag outranks it. A booster station scales its lines' demands to it."""
    objective: Objective | None = None
    out_of_service: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Snapshot:
    time_s: float
    """On the same monotonic clock as the samples."""
    samples: Mapping[Signal, Sample]
    write_failures: Mapping[Signal, str] = field(default_factory=dict)
    """The writes of the cycle before that were not confirmed, with their causes."""
    orders: Mapping[str, Orders] = field(default_factory=dict)
    wall_s: float = 0.0
    """Unix time, for tariffs and for what is stored. It may jump, so nothing is timed on it."""
