"""A cycle's reports without the values that rest on a bad signal.

Control goes on from a last good value or from the model. A display must not pass either off
as a reading, so here they become None.
"""

from typing import Any

from slurryd.daemon.control.controller import Outcome
from slurryd.daemon.control.report import LineReport, StationReport

_RHEOLOGY = ("yield_stress_pa", "consistency_pa_sn", "flow_index")
_SOLIDS = ("solids_pct", "density_kg_m3", "pipe_solids_pct", *_RHEOLOGY)
_LOST_WITH = {
    "running": ("running",),
    "flow_m3h": ("efficiency",),
    "solids_pct": _SOLIDS,
    "density_kg_m3": _SOLIDS,
    "temperature_c": ("temperature_c", *_RHEOLOGY),
    "suction_kpa": ("suction_kpa", "head_m", "npsh_available_m"),
    "discharge_kpa": ("discharge_kpa", "head_m"),
    "interstage_kpa": ("interstage_kpa", "head_m"),
    "power_kw": ("power_kw", "shaft_kw"),
    "displacement_power_kw": ("power_kw",),
}
# With neither flow nor speed, even the model has nothing new to go on.
_OPERATING_POINT = (
    *(
        "running",
        "counted_flow_m3h",
        "flow_uncertainty_m3h",
        "head_m",
        "efficiency",
        "shaft_kw",
        "power_kw",
    ),
    *("suction_kpa", "discharge_kpa", "interstage_kpa", "npsh_available_m"),
    *("model_speed_rpm", "model_discharge_kpa", "model_power_kw"),
)
_TOTALS = ("flow_m3h", "solids_pct", "solids_t_h", "power_kw", "modelled_saving_kw", "header_kpa")
_BLEND = ("solids_pct", "solids_t_h", "header_solids_pct")
_LOST_WITH_THE_STATIONS = {
    "header_kpa": ("header_kpa",),
    "level_m": ("level_m", "tank_flow_m3h"),
    "density_kg_m3": _BLEND,
    "solids_pct": _BLEND,
}

Values = dict[str, Any]


def _line(report: LineReport, faults: dict[str, str]) -> Values:
    lost = [field for signal in faults for field in _LOST_WITH.get(signal, ())]
    if "flow_m3h" in faults and report.speed_rpm is None:
        lost += _OPERATING_POINT
    return vars(report) | dict.fromkeys(lost) | {"faults": faults}


def _station(report: StationReport, faults: dict[str, dict[str, str]]) -> Values:
    lines = {name: _line(line, faults.get(name, {})) for name, line in report.lines.items()}
    running = [lines[n] for n, line in report.lines.items() if line.running] or [*lines.values()]
    if report.plan is None:
        for line in lines.values():  # a zero that only stands for "not planned yet"
            line["flow_setpoint_m3h"] = line["flow_setpoint_m3h"] or None
    own = faults.get("", {})
    lost = [field for signal in own for field in _LOST_WITH_THE_STATIONS.get(signal, ())]
    meters = [report.measured_flow_m3h, *(line["flow_m3h"] for line in running)]
    failed = "flow_m3h" in own or all("flow_m3h" in line["faults"] for line in running)
    if failed and all(flow is None for flow in meters):
        lost += _TOTALS
    if all(line["solids_pct"] is None for line in running):
        lost += _BLEND
    return vars(report) | dict.fromkeys(lost) | {"lines": lines, "faults": own}


def believed(outcome: Outcome) -> dict[str, Values]:
    """The fields of each station and line, and `faults`: the cause for each bad signal."""
    faults: dict[str, dict[str, dict[str, str]]] = {name: {} for name in outcome.stations}
    for signal, reading in outcome.readings.items():
        if reading.fault:
            faults[signal.station].setdefault(signal.line, {})[signal.name] = reading.fault
    return {name: _station(report, faults[name]) for name, report in outcome.stations.items()}
