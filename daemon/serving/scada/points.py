"""Every value that the SCADA sees: one list for both servers and the exports."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from slurryd.daemon.serving.scada import codes
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slots import Block

NAMESPACE = "urn:slurryd:scada"
Kind = Literal["float", "integer", "flag", "alarm", "text"]

# The signals that a value rests on. While one of them is bad, the value is not shown as good.
_TURNING = ("running", "speed_rpm")
_SOLIDS = ("density_kg_m3", "solids_pct")
_SLURRY = (*_SOLIDS, "temperature_c", "mineral_number", "polydispersity")
_DUTY = (*_TURNING, "flow_m3h")
_ASKED = ("demand_flow_m3h",)
_POWER = (*_DUTY, "power_kw", "displacement_power_kw")


@dataclass(frozen=True, eq=False)
class Point:
    offset: int
    """In its block: of the first register or, for an alarm, the discrete input. Text has none."""
    name: str
    kind: Kind
    meaning: str
    unit: str = ""
    needs: tuple[str, ...] = ()
    codes: Mapping[str, int] | None = None
    order: bool = False
    """The operator may write it."""

    @property
    def width(self) -> int:
        return 2 if self.kind == "float" else 1

    @property
    def description(self) -> str:
        legend = ", ".join(f"{code} {name}" for name, code in (self.codes or {}).items())
        return f"{self.meaning}: {legend}" if legend else self.meaning


def _float(offset: int, name: str, unit: str, meaning: str, *needs: str) -> Point:
    return Point(offset, name, "float", meaning, unit, needs)


def _health(offset: int) -> tuple[Point, ...]:
    return (
        Point(offset, "quality", "integer", "Quality of the data", codes=codes.QUALITIES),
        Point(offset + 1, "severity", "integer", "Worst alarm", codes=codes.SEVERITIES),
        Point(offset + 2, "alarms_1", "integer", "Alarms 0 to 15, a bit each"),
        Point(offset + 3, "alarms_2", "integer", "Alarms 16 to 31, a bit each"),
        Point(0, "alarm_text", "text", "The raised alarms, in words"),
    )


def _alarms(bits: Mapping[str, int]) -> Iterator[Point]:
    for name, bit in bits.items():
        yield Point(bit, f"alarm_{name}", "alarm", f"Alarm {bit}, {name}")


DAEMON = (
    _float(0, "test_float", "", f"Always {codes.TEST_FLOAT}"),
    Point(2, "map_version", "integer", "Version of this map"),
    Point(3, "heartbeat", "integer", "Counts the cycles, from 0 to 32767 and round again"),
    *_health(4),
    *_alarms(codes.DAEMON_ALARM_BITS),
)

# No two orders lie side by side, so a driver that merges adjacent writes cannot merge them.
STATION = (
    *_health(0),
    Point(6, "state", "integer", "State", codes=codes.STATES),
    Point(0, "reason", "text", "Why the station is in its state"),
    Point(7, "objective", "integer", "Objective in force", codes=codes.OBJECTIVES),
    Point(8, "feasible", "flag", "The plan meets the demand"),
    _float(10, "demand_flow_m3h", "m3/h", "Flow demand in force", *_ASKED),
    _float(12, "demand_discharge_kpa", "kPa", "Pressure demand in force"),
    _float(14, "flow_m3h", "m3/h", "Total flow", *_DUTY),
    _float(16, "solids_pct", "%", "Solids of the blend, by mass", *_DUTY, *_SOLIDS),
    _float(18, "solids_t_h", "t/h", "Dry solids delivered", *_DUTY, *_SOLIDS),
    _float(20, "power_kw", "kW", "Electrical power", *_POWER),
    _float(22, "plan_power_kw", "kW", "Electrical power of the plan", *_TURNING),
    _float(24, "modelled_saving_kw", "kW", "Modelled saving of the advised plan", *_DUTY),
    _float(26, "energy_kwh", "kWh", "Energy used"),
    _float(28, "dry_tonnes", "t", "Dry solids delivered in all"),
    _float(30, "cost", "", "Cost of the energy used"),
    _float(32, "measured_flow_m3h", "m3/h", "The station's own flow meter", "flow_m3h"),
    _float(34, "demand_solids_t_h", "t/h", "Demand of dry solids in force", "demand_solids_t_h"),
    _float(36, "demand_header_kpa", "kPa", "Demand of header pressure in force"),
    _float(38, "header_kpa", "kPa", "Pressure at the header's inlet", "header_kpa"),
    _float(40, "demand_level_m", "m", "Level that the tank is brought back to"),
    _float(42, "level_m", "m", "Tank level", "level_m"),
    _float(44, "tank_flow_m3h", "m3/h", "Estimated inflow or draw of the tank", "level_m"),
    _float(46, "tariff_per_kwh", "", "Present price of energy", "tariff_per_kwh"),
    Point(48, "schedule_in_force", "flag", "The tank's schedule sets the flow"),
    Point(0, "demand_source", "text", "What set the flow demand"),
    Point(0, "suspects", "text", "The station's own signals that are not believed"),
    Point(80, "order_demand_m3h", "float", "Operator's flow demand", "m3/h", _ASKED, order=True),
    Point(84, "order_demand_active", "flag", "Operator's demand stands; 0 ends it", order=True),
    Point(
        86,
        "order_objective",
        "integer",
        "Operator's objective",
        codes=codes.ORDERED_OBJECTIVES,
        order=True,
    ),
    Point(88, "order_schedule_off", "flag", "Schedule switched off by the operator", order=True),
    _float(90, "demand_min_m3h", "m3/h", "Lowest demand that the operator may set"),
    _float(92, "demand_max_m3h", "m3/h", "Highest demand that the operator may set"),
    *_alarms(codes.STATION_ALARM_BITS),
)

LINE = (
    *_health(0),
    Point(6, "activity", "integer", "Activity", needs=_TURNING, codes=codes.ACTIVITIES),
    Point(7, "running", "flag", "The pump runs", needs=_TURNING),
    Point(8, "available", "flag", "The plan may use this line"),
    _float(10, "flow_m3h", "m3/h", "Measured flow", "flow_m3h"),
    _float(12, "flow_setpoint_m3h", "m3/h", "Flow setpoint", *_TURNING),
    _float(14, "speed_rpm", "rpm", "Measured speed", "speed_rpm"),
    _float(16, "speed_ref_rpm", "rpm", "Speed reference"),
    _float(18, "advised_flow_m3h", "m3/h", "Advised flow", *_TURNING),
    _float(20, "advised_speed_rpm", "rpm", "Advised speed", *_TURNING),
    _float(22, "solids_pct", "%", "Solids by mass", *_SOLIDS),
    _float(24, "density_kg_m3", "kg/m3", "Slurry density", *_SOLIDS),
    _float(26, "temperature_c", "degC", "Slurry temperature", "temperature_c"),
    _float(28, "yield_stress_pa", "Pa", "Yield stress", *_SLURRY),
    _float(30, "consistency_pa_sn", "Pa.s^n", "Consistency", *_SLURRY),
    _float(32, "flow_index", "", "Flow index", *_SLURRY),
    _float(34, "head_ratio", "", "Head on slurry over head on water", *_DUTY, *_SLURRY),
    _float(36, "friction_multiplier", "", "Learned friction over modelled friction"),
    _float(38, "head_m", "m", "Pump head", *_DUTY, "discharge_kpa", "suction_kpa"),
    _float(40, "efficiency", "", "Pump efficiency, from 0 to 1", *_POWER),
    _float(42, "power_kw", "kW", "Electrical power", *_POWER),
    _float(44, "discharge_kpa", "kPa", "Discharge pressure", *_DUTY, "discharge_kpa"),
    _float(46, "counted_flow_m3h", "m3/h", "Estimated flow", *_TURNING),
    _float(48, "flow_uncertainty_m3h", "m3/h", "Standard deviation of that estimate", *_TURNING),
    Point(50, "flow_source", "integer", "Source of that estimate", codes=codes.FLOW_SOURCES),
    _float(52, "suction_kpa", "kPa", "Suction pressure", *_TURNING, "suction_kpa"),
    _float(54, "deposit_flow_m3h", "m3/h", "Flow below which solids settle", *_SOLIDS),
    Point(0, "suspects", "text", "The line's signals that are not believed"),
    Point(0, "limit", "text", "What holds the reference back"),
    Point(80, "order_out_of_service", "flag", "Taken out of service by the operator", order=True),
)

BOOSTER_LINE = (
    *LINE,
    _float(60, "interstage_kpa", "kPa", "Pressure between the pumps", *_DUTY, "interstage_kpa"),
    _float(62, "displacement_speed_rpm", "rpm", "Displacement pump", "displacement_speed_rpm"),
    _float(64, "displacement_speed_ref_rpm", "rpm", "Displacement pump's reference"),
    _float(66, "advised_displacement_speed_rpm", "rpm", "Displacement pump, advised", *_TURNING),
)


def catalogue(settings: Settings) -> dict[Block, tuple[Point, ...]]:
    """Each block comes after the one that holds it."""
    blocks: dict[Block, tuple[Point, ...]] = {Block(): DAEMON}
    for name, station in settings.stations.items():
        blocks[Block(name)] = STATION
        for line in station.lines:
            blocks[Block(name, line)] = BOOSTER_LINE if station.kind == "booster" else LINE
    return blocks
