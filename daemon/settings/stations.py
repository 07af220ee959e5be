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
    """A length of pipe with one diameter. A `pipe` or a `header` is a list of these."""

    diameter_m: float = Field(ge=0.005, le=5)
    """The inside diameter."""
    length_m: float = Field(ge=0, le=1e6)
    """The length along the pipe."""
    loss_coefficient: float = Field(0, ge=0, le=1e5)
    """The sum of the loss coefficients (K) of its fittings."""
    rise_m: Height = 0
    """The height of its end above its start. A fall is negative."""
    roughness_m: float = Field(STEEL_ROUGHNESS_M, ge=0, le=0.01)
    """The roughness of the wall. It matters in turbulent flow."""
    parallel: int = Field(1, ge=1, le=20)
    """The number of identical pipes that share the flow."""
    suction: bool = False
    """True if the segment lies before the pump."""

    def build(self) -> Segment:
        return Segment(**self.model_dump())


class LineSettings(Section):
    """A line is one pump with its own pipe. In a booster station it is one train."""

    pump: Name
    """The name of a centrifugal pump in `pumps`."""
    pipe: list[SegmentSettings] = Field(min_length=1, max_length=50)
    """The line's own pipe, in the order of flow."""
    slurry: SlurrySettings = Field(default_factory=SlurrySettings)
    """What differs from the station's slurry."""
    suction_level_m: Height = 0
    """The height of the supply's surface above the start of the pipe. The level of a suction `tank`
    adds to it."""
    available: bool = True
    """When false, the line is out of service, and plans leave it out."""
    manual: bool = False
    """When true, the line is measured and counted, but never written to."""
    max_discharge_kpa: Pressure | None = None
    """The highest pressure at the pump's outlet. In a train, that is the displacement pump."""
    tags: dict[str, Tag] = Field(default_factory=dict)
    """Where the line's signals are, by the name of the signal."""


class ParallelLine(LineSettings):
    min_flow_m3h: float = Field(ge=0, le=1e5)
    """The lowest flow while the pump runs."""
    max_flow_m3h: Flow
    """The highest flow."""
    min_velocity_m_s: float = Field(0, ge=0, le=20)
    """The lowest velocity in the widest segment of the line's own pipe."""
    useful_volume_m3: float | None = Field(None, ge=0, le=1e7)
    """What the line's tank can give. Plans make it last for one hour at least."""
    must_run: bool = False
    """When true, every plan uses this line."""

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
    """What one train must deliver."""

    flow_m3h: Flow
    """The flow to hold."""
    discharge_kpa: Pressure
    """The pressure that the displacement pump delivers into."""


class BoosterLine(LineSettings):
    displacement_pump: Name
    """The name of a displacement pump in `pumps`."""
    demand: BoosterDemand
    """What the train must deliver."""
    min_interstage_kpa: float = Field(ge=-100, le=50_000)
    """The lowest pressure at the displacement pump's inlet."""
    max_interstage_kpa: Pressure
    """The highest pressure there."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        require_below(self, "min_interstage_kpa", "max_interstage_kpa")
        return self


DEMAND_KINDS = ("flow_m3h", "solids_t_h", "discharge_kpa", "header_kpa", "level_m")


class Demand(Section):
    """What a station must hold. Give exactly one of the first five keys."""

    flow_m3h: float | None = Field(None, ge=0, le=1e6)
    """Hold this total flow."""
    solids_t_h: float | None = Field(None, ge=0, le=1e6)
    """Hold this many dry tonnes an hour."""
    discharge_kpa: Pressure | None = None
    """Hold this pressure at the pump's outlet. It needs a station of one line."""
    header_kpa: Pressure | None = None
    """Hold this pressure at the start of the header."""
    level_m: Height | None = None
    """Keep the tank inside its limits with a smooth flow, and return slowly to this level."""
    schedule_h: float | None = Field(None, ge=1, le=168)
    """With `level_m`: plan the flow this many hours ahead, for the least cost."""
    min_flow_m3h: float = Field(0, ge=0, le=1e6)
    """The lowest flow that the demand may ask for."""
    max_flow_m3h: float = Field(1e6, gt=0, le=1e6)
    """The highest flow that the demand may ask for."""
    flow_tolerance_m3h: NonNegative | None = None
    """A plan that is this near the flow meets the demand. The default is 0.5 % of the demand."""
    solids_min_pct: float = Field(0, ge=0, le=100)
    """The lowest solids, by mass, in the blend of parallel lines."""
    solids_max_pct: float = Field(100, ge=0, le=100)
    """The highest solids in that blend."""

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
    """A sump or a storage tank. Its limits outrank any demand."""

    side: Literal["suction", "discharge"]
    """`suction` if the pumps draw from the tank, and `discharge` if they fill it."""
    area_m2: float = Field(gt=0, le=1e7)
    """The area of the liquid's surface."""
    min_level_m: Height
    """The lowest level, measured from the start of the pipe, or from its end on the discharge
    side."""
    max_level_m: Height
    """The highest level, measured in the same way."""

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
    """How the pumps and flows of a parallel station are chosen."""

    objective: Objective = "min_power"
    """What the plan makes best. With a schedule the default is `min_cost`."""
    refine_objective: Objective | None = None
    """A second objective. It chooses among the `keep` best plans of the first, and may move each
    flow by one step of the grid."""
    reference: Annotated[Reference, WrapValidator(_one_message)] = "mean"
    """What the even objectives measure each line against: the `mean`, a number, or `inventory`,
    which shares the total by `useful_volume_m3`."""
    grid_points: int = Field(61, ge=2, le=501)
    """The number of flows that are tried for each line in the coarse search."""
    keep: int = Field(100, ge=1, le=2_000)
    """The number of coarse plans that are refined."""
    refine_points: int = Field(7, ge=1, le=51)
    """The number of flows tried for each line in a round of refining. At least 3 are used."""


class BoosterOptimizer(Section):
    """How the pressure between the two pumps of a train is chosen."""

    objective: BoosterObjective = "min_power"
    """What the plan makes best."""
    step_kpa: float = Field(1, ge=0.01, le=1_000)
    """The step between the pressures that are tried."""


class Control(Section):
    """How a station's loops are tuned, and how its pumps are started and stopped."""

    lag_s: float = Field(4, gt=0, le=3_600)
    """The time in which the flow makes 63 % of its move after a step in the reference. It is only a
    first guess, unless a gain is given."""
    dead_time_s: float | None = Field(None, ge=0, le=300)
    """The time before the flow starts to answer a step. slurryd finds the drive's part of it while
    it controls, and looks no further than this. Without it, it looks up to 6 s."""
    response_s: float = Field(10, gt=0, le=36_000)
    """The time in which a loop should remove 63 % of an error. A longer time is calmer."""
    ramp_rpm_s: float = Field(20, gt=0, le=10_000)
    """The fastest that a reference may move."""
    kp: NonNegative | None = None
    """A fixed proportional gain, in rpm for each m³/h, or for each kPa on a pressure demand.
    Without `kp`, `ki` and `kd`, the loop tunes itself."""
    ki: NonNegative | None = None
    """A fixed integral gain: the unit of `kp`, per second."""
    kd: NonNegative | None = None
    """A fixed derivative gain: the unit of `kp`, times seconds."""
    shed_after_s: float | None = Field(None, gt=0, le=3_600)
    """How long a vital signal or a write may fail before the station is left to the PLC. The
    default is three cycles."""
    start_stop: Literal["operator", "auto"] = "operator"
    """Who starts and stops the pumps. `auto` needs a parallel station with `run_request` tags."""
    min_saving_pct: float = Field(0.5, ge=0, le=100)
    """A new plan must be this much better than the one in force."""
    confirm_s: Seconds = 30
    """A new plan must stay better for this long."""
    min_run_s: Seconds = 600
    """The shortest time for which slurryd runs a pump."""
    min_rest_s: Seconds = 600
    """The shortest time for which slurryd leaves a pump stopped."""
    start_timeout_s: float = Field(60, gt=0, le=3_600)
    """A pump that has not obeyed `run_request` after this time has failed."""


class StationSettings(Section):
    """A station is a group of pumps with one demand and one permit from the PLC."""

    slurry: SlurrySettings = Field(default_factory=SlurrySettings)
    """What differs from the plant's slurry."""
    control: Control = Field(default_factory=Control)
    """The loops, and the starting and stopping of pumps."""
    tags: dict[str, Tag] = Field(default_factory=dict)
    """Where the station's own signals are, by the name of the signal."""


class PipelineStation(StationSettings):
    """Centrifugal pumps that meet one demand together."""

    demand: Demand
    """What the station must hold."""
    tank: Tank | None = None
    """The tank that the pumps draw from or fill."""
    end_pressure_kpa: float = Field(0, ge=-100, le=50_000)
    """The pressure that the last pipe delivers into."""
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
    """The pumps stand side by side, and their flows add up."""
    optimizer: ParallelOptimizer = Field(default_factory=ParallelOptimizer)
    """How the pumps and flows are chosen."""
    header: list[SegmentSettings] = Field(default_factory=list, max_length=50)
    """The pipe that all the lines share."""
    lines: dict[Name, ParallelLine] = Field(min_length=1, max_length=MAX_LINES)
    """The pumps with their pipes, by name."""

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
    """The pumps stand one after another, and carry one flow."""
    lines: dict[Name, SeriesLine] = Field(min_length=1, max_length=MAX_LINES)
    """The pumps with their pipes, by name, in the order of flow."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.demand.kind.endswith("_kpa"):
            raise KeyProblem("demand", "pumps in series hold flow_m3h, solids_t_h or level_m")
        if self.control.start_stop == "auto":
            raise KeyProblem("control", "a series station needs start_stop: operator")
        return self


class BoosterStation(StationSettings):
    kind: Literal["booster"]
    """In each line, a centrifugal pump feeds a displacement pump."""
    optimizer: BoosterOptimizer = Field(default_factory=BoosterOptimizer)
    """How the pressure between the pumps is chosen."""
    lines: dict[Name, BoosterLine] = Field(min_length=1, max_length=MAX_LINES)
    """The trains, by name."""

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
