"""What passes between the stages of the cycle, in the order in which it is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

from slurryd.daemon.control.config import DriveId
from slurryd.daemon.control.report import (
    Activity,
    Basis,
    InstrumentReport,
    PlanReport,
    ScheduleReport,
    State,
)
from slurryd.drivers.base import Sample, Signal
from slurryd.models.header import Header
from slurryd.models.line import Duty, Line
from slurryd.models.numeric import clamp
from slurryd.models.optimiser.problem import Objective
from slurryd.models.slurry import Slurry


class Condition(NamedTuple):
    """A reason for an alarm. Stages return these, and never read them."""

    alarm: str
    message: str
    line: str = ""
    subject: str = ""
    marginal: bool = False
    """It is inside its dead band: it keeps an alarm raised, but does not raise one."""


Conditions = tuple[Condition, ...]


# From the runtime


@dataclass(frozen=True)
class Orders:
    """What the operator has set for one station. None leaves the settings in force."""

    demand_flow_m3h: float | None = None
    """A demand_flow_m3h tag outranks it. A booster station scales its lines' demands to it."""
    objective: Objective | None = None
    out_of_service: frozenset[str] = frozenset()
    schedule_off: bool = False
    """Hold the level, and leave the tank's schedule as advice."""
    keep_present_flow: bool = False
    """Plan for the flow that is found, whatever the demand. A replay compares like with like."""


@dataclass(frozen=True)
class Snapshot:
    """Everything that one cycle may know of the world."""

    time_s: float
    """On the same monotonic clock as the samples."""
    samples: Mapping[Signal, Sample]
    write_failures: Mapping[Signal, str] = field(default_factory=dict)
    """The writes of the cycle before that were not confirmed, with their causes."""
    orders: Mapping[str, Orders] = field(default_factory=dict)
    wall_s: float = 0.0
    """Unix time, for tariffs and for what is stored. It may jump, so nothing is timed on it."""


@dataclass(frozen=True)
class Tick:
    """A station's share of the snapshot, apart from the samples."""

    dt: float
    """The time since the last cycle."""
    wall_s: float
    orders: Orders
    available: frozenset[str]
    """The lines that are in service."""
    write_failure: str = ""


# Sensing

_PLC_SIGNALS = (
    *("permit", "plc_heartbeat", "heartbeat"),
    *("demand_flow_m3h", "demand_solids_t_h", "tariff_per_kwh"),
)


class Status(Enum):
    GOOD = auto()
    OVER_RANGE = auto()
    UNDER_RANGE = auto()
    STUCK = auto()
    SPIKE = auto()
    """A step that has yet to be confirmed."""
    LOST = auto()


class Measurement(NamedTuple):
    value: float
    """Not a number if it is lost."""
    status: Status
    fault: str = ""
    """Why the signal counts as bad. A reading that only seems frozen has none."""
    rejected: int = 0
    """Samples refused since the start."""
    fresh: bool = True
    """It is a new sample, and not the last one held over."""

    @property
    def good(self) -> float | None:
        return None if self.fault else self.value


@dataclass(frozen=True)
class Measurements:
    by_place: Mapping[tuple[str, str], Measurement]
    """By line and signal. The station's own have an empty line."""
    conditions: Conditions = ()

    def good(self, line: str, name: str) -> float | None:
        found = self.by_place.get((line, name))
        return found.good if found else None

    def fault(self, line: str, name: str) -> str:
        """Empty for a good signal, and for one that has no tag."""
        found = self.by_place.get((line, name))
        return found.fault if found else ""

    def plc(self) -> "PlcSignals":
        return PlcSignals(
            {name: self.good("", name) for name in _PLC_SIGNALS},
            {name: self.fault("", name) for name in _PLC_SIGNALS},
        )


# Estimation


class Source(Enum):
    """Where an estimate of flow comes from."""

    METER = "meter"
    INFERRED = "inferred"
    """From a shared meter, or from pressure or power."""
    MODEL = "model"
    """From the speed alone."""


class Ground(StrEnum):
    """Why an instrument is not believed."""

    FROZEN = "frozen"
    JUMPED = "jumped"
    OVERRULED = "overruled"
    """By the pump."""


class Suspicion(NamedTuple):
    ground: Ground
    message: str
    size: float = 0.0
    """How far out it was, in its own unit."""


class Estimate(NamedTuple):
    """A multiplier on the model."""

    value: float = 1.0
    uncertainty: float = 0.3
    """One standard deviation."""
    learned: bool = False


Place = tuple[str, str]
"""A line, or nothing for the station and its header, and the name of a signal or a multiplier."""


class DriveState(NamedTuple):
    reading_rpm: float | None
    """None while the signal is bad or suspect."""
    speed_rpm: float
    fault: str
    turning: bool
    expected_rpm: float
    """The reference after the drive's dead time and lag."""
    offset_rpm: float
    """How far the speed settles from its reference."""
    astray: int
    """+1 while the drive stands still below a reference that has risen, and -1 the other way."""
    stuck: bool
    """It has been astray, or far from its reference, for long enough to plan round it."""
    dead_time_s: float
    lag_s: float


class Response(NamedTuple):
    """How a pump and its pipe answer small changes, at the present operating point."""

    rise_kpa: float
    discharge_kpa: float
    """These two are estimates, free of their gauges' noise."""
    kpa_per_rpm: float
    """Of the pump's rise."""
    pump_kpa_per_m3h: float
    """What the pump's rise loses to more flow."""
    pipe_kpa_per_m3h: float
    """What its own pipe needs for more flow."""
    inertia: float
    """In kPa for each m³/h gained in a second."""
    surplus_kpa: float
    """What is accelerating the slurry; negative if the pump cannot move it."""
    drift_kpa_s: float
    """How fast the surplus is changing, as slurry travels down the pipe."""

    @property
    def kpa_per_m3h(self) -> float:
        return self.pump_kpa_per_m3h + self.pipe_kpa_per_m3h


class Extremes(NamedTuple):
    """What the protections act on. The guard holds each to its reading."""

    discharge_kpa: float
    suction_kpa: float
    shaft_kw: float


class TrainState(NamedTuple):
    """What a booster train has beyond its centrifugal pump."""

    interstage_kpa: float
    lowest_interstage_kpa: float
    highest_interstage_kpa: float
    delivery_kpa: float
    highest_delivery_kpa: float
    shaft_kw: float
    highest_shaft_kw: float
    m3h_per_rpm: float


@dataclass(frozen=True, kw_only=True)
class LineState:
    running: bool
    flowing: bool
    blocked: bool
    """It has given no flow at a speed that should give plenty, and has not flowed since."""
    held: str
    """Why the instruments do not allow its speed to be moved; empty if they do."""
    meter_lost: bool
    agreed: bool
    """No reading of its flow is in question."""
    overruled: bool
    """Its meter is not believed."""
    basis: Basis = Basis.MODEL
    flow_m3h: float
    flow_uncertainty_m3h: float
    flow_source: Source
    measured_flow_m3h: float | None
    unexplained_m3h: float
    """Its part of what a meter that is believed reads beyond what it should."""
    reading_kpa: float | None
    """The pressure that a loop may hold, at the outlet or between a train's pumps, if believed."""
    model: Line
    """The pump and the slurry in its pipe, with all that has been learned."""
    back_kpa: float
    """What the model's pipe delivers into."""
    modelled: Duty | None
    """What the model expects at about this flow, if there is any."""
    upstream_kpa: float
    """In series: the pressure that it is fed at, which the model leaves out."""
    flow_lag_s: float
    """From the speed to the meter's reading."""
    multipliers: Mapping[str, Estimate]
    """Head, friction and efficiency."""
    slurry: Slurry
    """In the pump."""
    pipe_solids_pct: tuple[float, ...]
    """Along the pipe, from the pump on."""
    duty: Duty
    """The present operating point."""
    electrical_kw: float
    """Of all the line's pumps."""
    response: Response
    extremes: Extremes
    priming_rpm: tuple[float, float]
    """While it has no flow: the speeds at which the slurry should move, and give the least flow."""
    deposit_flow_m3h: float
    """Below this, solids settle in its pipe."""
    useful_volume_m3: float | None
    suspects: tuple[str, ...]
    instruments: Mapping[str, InstrumentReport]
    train: TrainState | None = None


class TankState(NamedTuple):
    level_m: float
    uncertainty_m: float
    other_flow_m3h: float
    """The inflow to a suction tank, or the draw from a discharge tank."""
    measured: bool


@dataclass(frozen=True, kw_only=True)
class HeaderState:
    model: Header
    pressure_kpa: float
    kpa_per_m3h: float
    reading_kpa: float | None
    """None while no gauge is believed."""
    friction: Estimate
    solids_pct: tuple[float, ...]
    deposit_flow_m3h: float


class PlcSignals(NamedTuple):
    """The station's signals that are no instrument's. Each is None if it is bad or has no tag."""

    values: Mapping[str, float | None]
    faults: Mapping[str, str]


@dataclass(frozen=True, kw_only=True)
class PlantState:
    lines: Mapping[str, LineState]
    drives: Mapping[DriveId, DriveState]
    flow_m3h: float
    measured_flow_m3h: float | None
    """From the station's own meter."""
    solids_t_h: float
    """Passing the station's instruments, or else its pumps."""
    solids_pct: float
    header: HeaderState | None
    tank: TankState | None
    plc: PlcSignals
    blind: str
    """Why the station's demand cannot be measured; empty if it can."""
    unmetered: bool
    """Every flow signal is bad, so nothing is counted."""
    suspects: tuple[str, ...]
    """Among the station's own instruments."""
    instruments: Mapping[str, InstrumentReport]
    """The station's own."""
    unbelieved: frozenset[Place] = frozenset()
    """The instruments that the estimate does not follow just now, for any reason."""
    unwitnessed: frozenset[Place] = frozenset()
    """The gauges that have frozen, or have stepped while the flow and the power stayed."""
    failure: str = ""
    """Why the estimator does not trust itself; empty if it does."""
    conditions: Conditions = ()

    def reading_m3h(self, name: str) -> float | None:
        """A line's flow by the meter that is believed: its own, or its part of a shared one."""
        line = self.lines[name]
        if line.measured_flow_m3h is not None and (name, "flow_m3h") not in self.unbelieved:
            return line.measured_flow_m3h
        if self.measured_flow_m3h is None or ("", "flow_m3h") in self.unbelieved:
            return None
        return self.measured_flow_m3h * line.flow_m3h / self.flow_m3h if self.flow_m3h else None

    @property
    def series_deposit_flow_m3h(self) -> float:
        """One flow passes through every pipe, so the pipe that needs the most decides."""
        return max(line.deposit_flow_m3h for line in self.lines.values())


# Supervision


@dataclass(frozen=True)
class Authority:
    state: State
    reason: str
    writable: frozenset[DriveId] = frozenset()
    frozen: bool = False
    """Something is wrong, but not yet for long enough to shed: send nothing new."""
    heartbeat: float | None = None
    conditions: Conditions = ()


# Demand


@dataclass(frozen=True)
class Demand:
    flow_m3h: float
    source: str
    """For people: what set the flow."""
    solids_t_h: float | None = None
    discharge_kpa: float | None = None
    """The loop holds this pressure, and `flow_m3h` is what should give it."""
    smooth: bool = False
    """A steady flow matters more than an exact one."""
    may_deposit: bool = False
    """An emptying tank outranks the deposit velocity."""
    most_pumps: int | None = None
    """A schedule would rather fall a little short than start more pumps than this."""
    schedule: ScheduleReport | None = None
    conditions: Conditions = ()


# Planning


class PumpState(Enum):
    STOPPED = auto()
    STARTING = auto()
    """It has been asked to run, and does not yet."""
    JOINING = auto()
    """It runs, and has yet to deliver."""
    RUNNING = auto()
    LEAVING = auto()
    """It is being replaced or turned down."""
    STOPPING = auto()
    """It has been asked to stop, and has not yet."""
    FAILED = auto()
    """It has tripped or would not start, and is left alone for a while."""


@dataclass(frozen=True)
class LinePlan:
    state: PumpState
    flow_m3h: float | None = None
    """Zero turns the pump right down, and None leaves the flow as it is."""
    low_m3h: float = 0.0
    high_m3h: float = 0.0
    """How far it may be moved to follow the demand, or to make up for another line."""
    pressure_kpa: float | None = None
    """A train's interstage pressure, or the rise of a pump in series."""
    run_request: bool | None = None
    advised: Duty | None = None
    advised_displacement_rpm: float | None = None


@dataclass(frozen=True)
class Plan:
    lines: Mapping[str, LinePlan]
    flow_m3h: float | None
    """The demand, or the nearest safe flow. None until there is a plan."""
    objective: str
    report: PlanReport | None = None
    advised_kwh_per_t: float | None = None
    conditions: Conditions = ()


# Regulation


class Gains(NamedTuple):
    kp: float
    ki: float
    kd: float = 0.0


class Controlled(NamedTuple):
    """What a loop holds."""

    signal: str
    value: float
    """As estimated."""
    reading: float | None
    """None where no instrument that is believed shows it."""
    scale: float
    """The least value that its errors are taken as shares of."""
    unexplained: float = 0.0
    """What the reading has beyond the estimate, once the instrument's damping is allowed for."""


class Loop(NamedTuple):
    """A closed loop in one cycle."""

    controlled: Controlled
    setpoint: float
    rpm_per_unit: float
    feed_forward_rpm: float
    gains: Gains
    before_rpm: float
    """The last cycle's reference."""
    step_rpm: float
    """The most that the ramp allows in this cycle."""
    low_rpm: float
    high_rpm: float
    """The lower of the top speed and what the protections allow."""
    high_limit: str

    def limit_on(self, wanted_rpm: float) -> tuple[int, str]:
        """The side on which a limit stops this reference, and its name."""
        if wanted_rpm > self.high_rpm and self.high_limit:
            return 1, self.high_limit
        return (-1, "min_speed_rpm") if wanted_rpm < self.low_rpm else (0, "")


class DriveCommand(NamedTuple):
    reference_rpm: float
    activity: Activity
    loop: Loop | None = None
    """None while the loop is open."""
    limited: int = 0
    """+1 or -1 while a limit stops the reference from going up or down."""
    limit: str = ""
    """The limit in force."""
    at_lowest: bool = False

    @property
    def setpoint(self) -> float | None:
        return self.loop.setpoint if self.loop else None

    def overridden(self, wanted_rpm: float) -> "DriveCommand":
        """With another reference, as near to this one as the limits and the ramp allow."""
        loop = self.loop
        assert loop is not None
        limited, limit = loop.limit_on(wanted_rpm)
        allowed = max(min(wanted_rpm, loop.high_rpm), loop.low_rpm)
        reference = clamp(allowed, loop.before_rpm - loop.step_rpm, loop.before_rpm + loop.step_rpm)
        activity = Activity.LIMITED if limited else Activity.REGULATING
        return DriveCommand(reference, activity, loop, limited, limit, reference <= loop.low_rpm)


@dataclass(frozen=True)
class Commands:
    drives: Mapping[DriveId, DriveCommand] = field(default_factory=dict)
    """Those that are written."""
    run_requests: Mapping[str, bool] = field(default_factory=dict)
    conditions: Conditions = ()
    give_up: str = ""
    """Why the station must shed; empty if it need not."""

    def saturated(self, direction: int) -> bool:
        """Whether every closed loop is at its limit that way, so an outer loop must wait."""
        closed = [c for c in self.drives.values() if c.setpoint is not None]
        return bool(closed) and all(c.limited * direction > 0 for c in closed)


class CycleRecords(NamedTuple):
    measurements: Measurements
    plant: PlantState
    authority: Authority
    demand: Demand
    plan: Plan
    commands: Commands
