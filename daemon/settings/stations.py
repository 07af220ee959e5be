"""The `stations` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, WrapValidator, model_validator
from pydantic import Tag as Member

from slurryd.daemon.settings.fields import (
    Flow,
    Height,
    Name,
    Pressure,
    Seconds,
    chosen_by,
    require_below,
    require_one,
)
from slurryd.daemon.settings.slurry import SlurrySettings
from slurryd.drivers.section import KeyProblem, NonNegative, Section
from slurryd.drivers.spec import Tag
from slurryd.models.optimiser.problem import BoosterObjective, Objective, Reference
from slurryd.models.pipe import STEEL_ROUGHNESS_M, Segment

MAX_LINES = 100


class SegmentSettings(Section):
    diameter_m: float = Field(ge=0.005, le=5)
    length_m: float = Field(ge=0, le=1e6)
    loss_coefficient: float = Field(0, ge=0, le=1e5)
    """The sum of the fittings' K."""
    rise_m: Height = 0
    roughness_m: float = Field(STEEL_ROUGHNESS_M, ge=0, le=0.01)
    """Of the wall. It matters in turbulent flow."""
    parallel: int = Field(1, ge=1, le=20)
    """Identical pipes that share the flow."""
    suction: bool = False
    """The segment lies before the pump."""

    def build(self) -> Segment:
        return Segment(**self.model_dump())


class LineSettings(Section):
    pump: Name
    pipe: list[SegmentSettings] = Field(min_length=1, max_length=50)
    slurry: SlurrySettings = Field(default_factory=SlurrySettings)
    suction_level_m: Height = 0
    """Height of the tank's surface above the start of the pipe."""
    available: bool = True
    manual: bool = False
    """The line is measured and counted, but never written to."""
    max_discharge_kpa: Pressure | None = None
    tags: dict[str, Tag] = Field(default_factory=dict)


class ParallelLine(LineSettings):
    min_flow_m3h: float = Field(ge=0, le=1e5)
    max_flow_m3h: Flow
    min_velocity_m_s: float = Field(0, ge=0, le=20)
    useful_volume_m3: float | None = Field(None, ge=0, le=1e7)
    """What the tank can give. It caps the flow over one hour."""
    must_run: bool = False

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_below(self, "min_flow_m3h", "max_flow_m3h")
        if self.must_run and not self.available:
            raise KeyProblem("must_run", "a line that is not available cannot be made to run")
        return self


class SeriesLine(LineSettings):
    """One pump of several in a row. Its `pipe` runs to the next pump."""

    min_suction_kpa: float | None = Field(None, ge=-100, le=50_000)
    """The pump is slowed rather than let its suction pressure fall below this."""


class BoosterDemand(Section):
    flow_m3h: Flow
    discharge_kpa: Pressure
    """What the displacement pump delivers into."""


class BoosterLine(LineSettings):
    displacement_pump: Name
    demand: BoosterDemand
    min_interstage_kpa: float = Field(ge=-100, le=50_000)
    """At the displacement pump's inlet."""
    max_interstage_kpa: Pressure

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_below(self, "min_interstage_kpa", "max_interstage_kpa")
        return self


DEMAND_KINDS = ("flow_m3h", "solids_t_h", "discharge_kpa", "header_kpa", "level_m")


class Demand(Section):
    flow_m3h: float | None = Field(None, ge=0, le=1e6)
    """Hold this total flow."""
    solids_t_h: float | None = Field(None, ge=0, le=1e6)
    """Hold this many dry tonnes an hour."""
    discharge_kpa: Pressure | None = None
    """Hold a pressure instead of a flow. For a station of one line."""
    header_kpa: Pressure | None = None
    """Hold this pressure at the start of the header."""
    level_m: Height | None = None
    """Keep the tank inside its limits with a smooth flow, and return slowly to this level."""
    schedule_h: float | None = Field(None, ge=1, le=168)
    """With `level_m`: plan the flow this many hours ahead, for the least cost."""
    min_flow_m3h: float = Field(0, ge=0, le=1e6)
    """The station's flow is never asked to be lower."""
    max_flow_m3h: float = Field(1e6, gt=0, le=1e6)
    """The station's flow is never asked to be higher."""
    flow_tolerance_m3h: NonNegative | None = None
    """The default is 0.5 % of the demand."""
    solids_min_pct: float = Field(0, ge=0, le=100)
    solids_max_pct: float = Field(100, ge=0, le=100)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_one(self, *DEMAND_KINDS)
        require_below(self, "solids_min_pct", "solids_max_pct")
        require_below(self, "min_flow_m3h", "max_flow_m3h")
        if self.schedule_h and self.level_m is None:
            raise KeyProblem("schedule_h", "a schedule fills or empties a tank: give level_m")
        return self

    @property
    def kind(self) -> str:
        """The one of DEMAND_KINDS that is given."""
        return next(key for key in DEMAND_KINDS if getattr(self, key) is not None)

    def tolerance_m3h(self, flow_m3h: float) -> float:
        return 0.005 * flow_m3h if self.flow_tolerance_m3h is None else self.flow_tolerance_m3h


class Tank(Section):
    side: Literal["suction", "discharge"]
    """The pumps draw from the tank, or deliver into it."""
    area_m2: float = Field(gt=0, le=1e7)
    """The area of the liquid's surface."""
    min_level_m: Height
    """Levels are measured from the start of the pipe, or from its end on the discharge side."""
    max_level_m: Height

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_below(self, "min_level_m", "max_level_m")
        return self


def _one_message(value: Any, handler: Any) -> Any:
    try:
        return handler(value)
    except ValueError:
        raise ValueError("must be mean, inventory or a number") from None


class ParallelOptimizer(Section):
    objective: Objective = "min_power"
    """What the plan makes best. With a schedule the default is min_cost."""
    refine_objective: Objective | None = None
    reference: Annotated[Reference, WrapValidator(_one_message)] = "mean"
    """What the even objectives measure the spread from."""
    grid_points: int = Field(61, ge=2, le=501)
    keep: int = Field(100, ge=1, le=2_000)
    refine_points: int = Field(7, ge=1, le=51)


class BoosterOptimizer(Section):
    objective: BoosterObjective = "min_power"
    step_kpa: float = Field(1, ge=0.01, le=1_000)


class Control(Section):
    lag_s: float = Field(4, gt=0, le=3_600)
    """The time that the flow takes to make 63 % of its move after a step in the reference."""
    dead_time_s: Seconds | None = None
    """The time before the flow starts to answer a step. The default is found on line."""
    response_s: float = Field(10, gt=0, le=36_000)
    """The time in which the trim should remove 63 % of an error."""
    ramp_rpm_s: float = Field(20, gt=0, le=10_000)
    kp: NonNegative | None = None
    """rpm per m³/h, or per kPa on a pressure demand. The default follows the model."""
    ki: NonNegative | None = None
    """As kp, per second."""
    kd: NonNegative | None = None
    """As kp, times seconds."""
    shed_after_s: float | None = Field(None, gt=0, le=3_600)
    """The default is three cycles."""
    start_stop: Literal["operator", "auto"] = "operator"
    min_saving_pct: float = Field(0.5, ge=0, le=100)
    """A new plan must be this much better than the one in force."""
    confirm_s: Seconds = 30
    """And stay that much better for this long."""
    min_run_s: Seconds = 600
    min_rest_s: Seconds = 600
    start_timeout_s: float = Field(60, gt=0, le=3_600)
    """A pump that has not obeyed run_request by then has failed."""


class StationSettings(Section):
    slurry: SlurrySettings = Field(default_factory=SlurrySettings)
    control: Control = Field(default_factory=Control)
    tags: dict[str, Tag] = Field(default_factory=dict)


class PipelineStation(StationSettings):
    """Centrifugal pumps that meet one demand together."""

    demand: Demand
    tank: Tank | None = None
    end_pressure_kpa: float = Field(0, ge=-100, le=50_000)
    """What the last pipe delivers into."""
    deposit_margin: float = Field(1.1, ge=0, le=5)
    """A settling slurry flows at least this many times as fast as its deposit velocity."""

    @model_validator(mode="after")
    def _level_fits_the_tank(self) -> Self:
        if (level := self.demand.level_m) is None:
            return self
        if self.tank is None:
            raise KeyProblem("tank", "is missing: a demand of level_m needs it")
        if not self.tank.min_level_m < level < self.tank.max_level_m:
            raise KeyProblem("demand", "level_m must lie between the tank's limits")
        return self

    @property
    def nominal_level_m(self) -> float:
        """The tank's level where nothing measures it; 0 without a tank."""
        if self.tank is None:
            return 0.0
        middle = (self.tank.min_level_m + self.tank.max_level_m) / 2
        return middle if self.demand.level_m is None else self.demand.level_m


class ParallelStation(PipelineStation):
    kind: Literal["parallel"] = "parallel"
    optimizer: ParallelOptimizer = Field(default_factory=ParallelOptimizer)
    header: list[SegmentSettings] = Field(default_factory=list, max_length=50)
    """The pipe that all the lines share."""
    lines: dict[Name, ParallelLine] = Field(min_length=1, max_length=MAX_LINES)

    @model_validator(mode="before")
    @classmethod
    def _a_schedule_minimises_cost(cls, data: Any) -> Any:
        demand = data.get("demand") if isinstance(data, dict) else None
        if isinstance(demand, dict) and demand.get("schedule_h"):
            given = data.get("optimizer", {})
            if isinstance(given, dict):
                return {**data, "optimizer": {"objective": "min_cost", **given}}
        return data

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.demand.discharge_kpa and len(self.lines) > 1:
            raise KeyProblem("demand", "discharge_kpa needs a station of one line: use flow_m3h")
        if self.demand.header_kpa and not self.header:
            raise KeyProblem("header", "is missing: a demand of header_kpa needs it")
        if any(segment.suction for segment in self.header):
            raise KeyProblem("header", "a header lies after the pumps: remove suction")
        return self


class SeriesStation(PipelineStation):
    kind: Literal["series"]
    lines: dict[Name, SeriesLine] = Field(min_length=1, max_length=MAX_LINES)
    """In the order of flow."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.demand.kind.endswith("_kpa"):
            raise KeyProblem("demand", "pumps in series hold flow_m3h, solids_t_h or level_m")
        if self.control.start_stop == "auto":
            raise KeyProblem("control", "a series station needs start_stop: operator")
        return self


class BoosterStation(StationSettings):
    kind: Literal["booster"]
    optimizer: BoosterOptimizer = Field(default_factory=BoosterOptimizer)
    lines: dict[Name, BoosterLine] = Field(min_length=1, max_length=MAX_LINES)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.control.start_stop == "auto":
            raise KeyProblem("control", "a booster station needs start_stop: operator")
        return self


Station = Annotated[
    Annotated[ParallelStation, Member("parallel")]
    | Annotated[SeriesStation, Member("series")]
    | Annotated[BoosterStation, Member("booster")],
    chosen_by("kind", "parallel"),
]
