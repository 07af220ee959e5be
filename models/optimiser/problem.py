"""What the optimisers are asked, and what they answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from slurryd.models.displacement import DisplacementPump
from slurryd.models.header import Header
from slurryd.models.line import Duty, Line

Objective = Literal[
    "min_power", "max_efficiency", "even_flow", "even_speed", "even_power", "min_cost"
]
BoosterObjective = Literal["min_power", "max_efficiency"]
Reference = Literal["mean", "inventory"] | float

INVENTORY_HORIZON_H = 1.0


@dataclass(frozen=True)
class Candidate:
    """A line that a plan may use. Speed, motor and NPSH limits come with its pump."""

    name: str
    line: Line
    min_flow_m3h: float
    max_flow_m3h: float
    max_discharge_kpa: float = math.inf
    min_velocity_m_s: float = 0.0
    useful_volume_m3: float | None = None
    available: bool = True
    must_run: bool = False
    fixed_flow_m3h: float | None = None
    """The line is not ours to move: it gives this flow, and its own limits are not checked."""
    deposit_margin: float = 0.0
    """The flow is at least this many times that at which the line's slurry deposits in its pipe."""


@dataclass(frozen=True)
class Problem:
    """Parallel lines that share a demand, and perhaps a header."""

    candidates: tuple[Candidate, ...]
    flow_m3h: float
    flow_tolerance_m3h: float
    header: Header = Header()  # noqa: RUF009
    solids_min_pct: float = 0.0
    solids_max_pct: float = 100.0
    objective: Objective = "min_power"
    refine_objective: Objective | None = None
    reference: Reference = "mean"
    grid_points: int = 61
    keep: int = 100
    refine_points: int = 7


@dataclass(frozen=True)
class BoosterProblem:
    """A centrifugal pump that feeds a displacement pump, whose inlet is the interstage."""

    name: str
    line: Line
    displacement_pump: DisplacementPump
    flow_m3h: float
    discharge_kpa: float
    min_interstage_kpa: float
    max_interstage_kpa: float
    objective: BoosterObjective = "min_power"
    step_kpa: float = 1.0


@dataclass(frozen=True)
class Limit:
    """A limit that binds or is broken. `line` is empty for a limit of the whole station."""

    line: str
    key: str
    """The setting's name, such as motor_kw."""
    value: float

    def __str__(self) -> str:
        return f"{self.line} {self.key} {self.value:g}".strip()


@dataclass(frozen=True)
class Plan:
    duties: dict[str, Duty]
    """Of the lines that run, as plain floats."""
    feasible: bool
    flow_m3h: float
    solids_pct: float
    header_kpa: float
    shaft_kw: float
    electrical_kw: float
    solids_t_h: float
    binding: tuple[Limit, ...] = ()
    """The limits that the plan sits on; if it is not feasible, those that keep it from being."""
    broken: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Solution:
    plans: tuple[Plan, ...]
    """Best first, never empty. If none is feasible, the first is the nearest safe plan."""
    runner_up: Plan | None = None
    """The best plan found that runs another set of pumps."""
    exact: bool = True
    """Whether the search proved its coarse-grid optimum within its budget."""
    reason: str = ""
    """For people: why no plan meets the demand. Empty if one does."""

    @property
    def best(self) -> Plan:
        return self.plans[0]


@dataclass(frozen=True)
class BoosterPlan:
    feasible: bool
    flow_m3h: float
    interstage_kpa: float
    booster: Duty
    displacement_speed_rpm: float
    displacement_shaft_kw: float
    mean_efficiency: float
    shaft_kw: float
    electrical_kw: float
    solids_t_h: float
    binding: tuple[Limit, ...] = ()
    reason: str = ""


@dataclass(frozen=True)
class Budget:
    """When a search must settle for the best plan so far."""

    work: int = 100_000
    """Divided by the square of the number of lines, the most part-plans kept at one depth."""
    expired: Callable[[], bool] = lambda: False
    """Asked between steps. The first plan is always finished, so there is always an answer."""
