"""The `simulation` section: how the simulated plant differs from the daemon's model."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from slurryd.daemon.settings.fields import Height, Name, Seconds, Solids, Temperature
from slurryd.daemon.settings.slurry import Rheology
from slurryd.drivers.section import KeyProblem, Section
from slurryd.drivers.signals import BOOSTER_SIGNALS, LINE_SIGNALS
from slurryd.drivers.simulator.instruments import FLUSH_READS, Fault

Multiplier = Annotated[float, Field(ge=0.01, le=100)]
Percent = Annotated[float, Field(ge=0, le=50)]
Delay = Annotated[float, Field(ge=0, le=600)]
TankFlow = Annotated[float, Field(ge=0, le=1e6)]

_STATION_INSTRUMENTS = (
    *("flow_m3h", "density_kg_m3", "solids_pct", "temperature_c", "header_kpa", "level_m"),
)
_LINE_INSTRUMENTS = tuple(n for n, k in (LINE_SIGNALS | BOOSTER_SIGNALS).items() if not k.output)


class Truth(Section):
    """True values may stand in `simulation`, in a station and in a line, and the nearest wins. The
    default is the daemon's own model."""

    head_multiplier: Multiplier | None = None
    """The pump's true head, as a multiple of the model's."""
    friction_multiplier: Multiplier | None = None
    """The pipe's true friction, as a multiple of the model's."""
    efficiency_multiplier: Multiplier | None = None
    """The pump's true efficiency, as a multiple of the model's."""
    solids_pct: Solids | None = None
    """The true solids in the tank, by mass."""
    temperature_c: Temperature | None = None
    """The true temperature of the slurry."""
    mineral_number: float | None = Field(None, ge=0.1, le=100)
    """The true mineral number of the ore."""


class LineTruth(Truth):
    running: bool | None = None
    """Whether the pump runs at the start. The default is the pumps of the nominal plan."""
    speed_rpm: float | None = Field(None, ge=0, le=20_000)
    """The PLC's local setpoint. The default gives local_flow_pct of the planned flow."""


class StationTruth(Truth):
    header_friction_multiplier: Multiplier | None = None
    """The header's true friction, as a multiple of the model's. The default is the station's
    `friction_multiplier`."""
    level_m: Height | None = None
    """The tank's level at the start. The default is the demand's level, or the middle."""
    tank_flow_m3h: TankFlow | None = None
    """The mean inflow or draw of the tank. The default is the demand, or its middle."""
    lines: dict[Name, LineTruth] = Field(default_factory=dict)
    """What differs for single lines."""


class Event(Truth):
    """Without `station` or `line`, an event applies to all of them. It may set any true value."""

    at_s: Seconds
    """When it happens, in seconds from the start."""
    station: Name | None = None
    """The station that it applies to."""
    line: Name | None = None
    """The line that it applies to."""
    over_s: Seconds = 0
    """Numbers move to their new values over this time."""
    tripped: bool | None = None
    """Trips or resets the pump."""
    running: bool | None = None
    """The operator starts or stops the pump."""
    drive_stuck: bool | None = None
    """The centrifugal pump's drive keeps its speed, whatever the reference."""
    permit: bool | None = None
    """The operator takes the station back, or grants the permit."""
    demand_flow_m3h: float | None = Field(None, ge=0, le=1e6)
    """Sets the PLC's tag for a demand of flow."""
    demand_solids_t_h: float | None = Field(None, ge=0, le=1e6)
    """Sets the PLC's tag for a demand in dry tonnes."""
    tariff_per_kwh: float | None = Field(None, ge=-1e6, le=1e6)
    """Sets the PLC's tag for the price of energy."""
    tank_flow_m3h: TankFlow | None = None
    """Sets the mean inflow or draw of the tank."""
    signal: str | None = None
    """The instrument that `fault` strikes: the line's or, without `line`, the station's."""
    fault: Fault | None = None
    """How the instrument fails. All but `lost` keep a good quality, and `none` mends it."""
    by: float | None = Field(None, ge=-1e6, le=1e6)
    """The factor on the reading for drift, scale and freeze, or the amount of an offset."""

    @model_validator(mode="after")
    def _whole_failure(self) -> Self:
        if (self.signal is None) != (self.fault is None):
            raise KeyProblem(
                "fault" if self.signal else "signal", "a failure needs signal and fault"
            )
        known = _LINE_INSTRUMENTS if self.line else _STATION_INSTRUMENTS
        if self.signal is not None and self.signal not in known:
            owner = "a line" if self.line else "a station (give line for a line's)"
            raise KeyProblem("signal", f"must be an instrument of {owner}: {', '.join(known)}")
        if self.fault in ("drift", "scale", "offset") and self.by is None:
            raise KeyProblem("by", f"is missing: {self.fault} needs it")
        if self.by is not None and self.fault not in ("drift", "scale", "offset", "freeze"):
            raise KeyProblem("by", "is only for the faults drift, scale, offset and freeze")
        if self.fault == "drift" and not self.over_s:
            raise KeyProblem("over_s", "is missing: a drift needs the time that it takes")
        if self.fault == "flush" and self.signal not in FLUSH_READS:
            raise KeyProblem("fault", f"flush is for {' and '.join(FLUSH_READS)}")
        return self


class BlemishSizes(Section):
    """With `realistic`, a size that is not given is drawn from its range. Without, it is zero."""

    bingham_pct: float | None = Field(None, ge=0, le=100)
    """The true flow law, from the model's own shear thinning (0) to Bingham (100)."""
    stress_error_pct: Percent | None = None
    """The true slurry is this much thicker or thinner than the model's."""
    solids_effect_error_pct: Percent | None = None
    """A point of solids thickens the slurry this much more or less than the model says."""
    ore_swing_pct: float | None = Field(None, ge=0, le=100)
    """Unmeasured ore moves the yield stress this far either way, once an hour."""
    fitting_reynolds: float | None = Field(None, ge=0, le=1e4)
    """A fitting's loss coefficient is doubled at this Reynolds number, and grows below it."""
    head_loss_pct: Percent | None = None
    """Each pump gives this much less head than its curve."""
    curve_steeper_pct: float | None = Field(None, ge=0, le=200)
    """Head falls this much faster with flow, and a displacement pump slips this much more."""
    efficiency_loss_pct: Percent | None = None
    """Each pump loses this share of its efficiency."""
    motor_fixed_loss_pct: Percent | None = None
    """A motor and its drive take this share of their rating at any load."""
    drive_dead_time_s: Delay | None = None
    """The time before a drive starts to follow a new setpoint."""
    drive_step_rpm: float | None = Field(None, ge=0, le=100)
    """A drive takes its setpoint and reports its speed in steps of this size."""
    flow_damping_s: Delay | None = None
    """The time constant of a flow meter."""
    flow_noise_pct: Percent | None = None
    """The standard deviation of a flow meter's noise, which is correlated over a few seconds."""
    flow_gain_error_pct: Percent | None = None
    """Each flow meter reads this much high or low."""
    density_lag_s: Delay | None = None
    """The time constant of a density gauge."""
    density_noise_kg_m3: float | None = Field(None, ge=0, le=200)
    """The standard deviation of a density gauge's noise."""
    density_offset_kg_m3: float | None = Field(None, ge=0, le=200)
    """Each density gauge reads this much high or low."""
    density_distance_m: float | None = Field(None, ge=0, le=1e4)
    """A density gauge stands this far after its pump, or after the start of the header."""
    gauge_lag_s: Delay | None = None
    """The time constant of each reading of pressure, power and level."""
    gauge_noise_pct: Percent | None = None
    """The standard deviation of the noise on pressure, power and level."""
    gauge_gain_error_pct: Percent | None = None
    """Each pressure, power and level reads this much high or low."""
    solids_wander_pct: float | None = Field(None, ge=0, le=10)
    """Each tank's solids wander at random by about this many points."""
    solids_step_pct: float | None = Field(None, ge=0, le=10)
    """Every few minutes each tank's solids step by up to this many points."""
    tank_surge_pct: Percent | None = None
    """The inflow of a suction tank surges this far either way, every few minutes."""
    tank_daily_pct: Percent | None = None
    """The draw from a discharge tank swings this far either way in a daily pattern."""


class Simulation(Truth, BlemishSizes):
    realistic: bool = False
    """Give the plant physics of its own, and the blemishes of real pumps and instruments."""
    seed: int = Field(0, ge=0)
    """The same seed gives the same plant and the same noise."""
    noise_pct: float = Field(0.2, ge=0, le=20)
    """The standard deviation of each analogue reading. Speeds get a tenth of it. A realistic plant
    has noise of its own, and adds this only if it is given."""
    rheology: Rheology | None = None
    """The true rheology of every line, where it differs from the daemon's."""
    drive_lag_s: float = Field(1.5, gt=0, le=600)
    """The time constant with which a drive follows its setpoint."""
    drive_ramp_rpm_s: float = Field(100, gt=0, le=10_000)
    """The fastest that a drive changes its speed."""
    solids_drift_pct: float = Field(0, ge=0, le=10)
    """Each tank's solids swing this many points either way."""
    drift_period_s: float = Field(600, gt=0, le=1e8)
    """The time of one whole swing of solids_drift_pct."""
    local_flow_pct: float = Field(90, gt=0, le=200)
    """The PLC's local speeds give this share of the planned flows."""
    watchdog_s: float | None = Field(None, gt=0, le=3_600)
    """The PLC drops the permit after this long without a heartbeat. The default is five cycles, and
    at least 2 s."""
    permit_after_s: Seconds | None = 1
    """The operator grants the permit this long after the heartbeat starts; null for never."""
    rearm: bool = True
    """The operator grants it again after a watchdog trip."""
    stations: dict[Name, StationTruth] = Field(default_factory=dict)
    """What differs for single stations."""
    events: list[Event] = Field(default_factory=list, max_length=10_000)
    """What happens to the plant, and when."""
