"""One row's measurements beside the model, and its saving."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from slurryd.daemon.control.controller import Outcome
from slurryd.daemon.control.report import LineReport, StationReport
from slurryd.daemon.settings.plant import BoosterModel, ParallelModel, StationModel
from slurryd.drivers.base import Signal
from slurryd.models.header import blend
from slurryd.models.line import Multipliers

_SAME_FLOW = 0.02


class Compared(NamedTuple):
    line: str
    signal: str
    measured: float
    settings: float
    """The model with nothing learned."""
    learned: float


def _displacement_kw(model: BoosterModel, name: str, line: LineReport) -> float:
    pump, rise = model.displacement_pumps[name], line.discharge_kpa - (line.interstage_kpa or 0.0)
    return float(pump.shaft_kw(line.counted_flow_m3h, rise)) / pump.motor_efficiency


def compare(model: StationModel, outcome: Outcome) -> Iterator[Compared]:
    """What the model expects at each line's measured flow."""
    report, hydraulics = outcome.stations[model.name], outcome.hydraulics[model.name]

    def reading(line: str, name: str) -> float | None:
        found = outcome.readings.get(Signal(model.name, line, name))
        return found.value if found else None

    header_kpa = None
    if isinstance(model, ParallelModel):
        flows = [line.counted_flow_m3h for line in report.lines.values()]
        mix = blend([each.line.slurry for each in hydraulics.values()], flows)
        header_kpa = model.header.pressure_kpa(mix)
    for name, line in report.lines.items():
        back_kpa = reading(name, "interstage_kpa") if header_kpa is None else header_kpa
        if line.flow_m3h is None or line.model_power_kw is None or back_kpa is None:
            continue
        plain = replace(hydraulics[name].line, multipliers=Multipliers())
        duty, learned_kw = plain.duty(line.flow_m3h, back_kpa), line.model_power_kw
        if isinstance(model, BoosterModel):
            learned_kw -= _displacement_kw(model, name, line)
        for signal, expected, learned in (
            ("speed_rpm", duty.speed_rpm, line.model_speed_rpm),
            ("discharge_kpa", duty.discharge_kpa, line.model_discharge_kpa),
            ("power_kw", duty.shaft_kw / plain.pump.motor_efficiency, learned_kw),
        ):
            if (measured := reading(name, signal)) is not None and learned is not None:
                yield Compared(name, signal, measured, float(expected), float(learned))


def short(report: StationReport) -> bool:
    """Whether no set of pumps meets the demand."""
    return report.plan is not None and not report.plan.feasible and report.plan.better is None


def saving_kw(model: StationModel, report: StationReport, *, same_flow: bool) -> float | None:
    """The cycle's own figure, where the advised plan does the job that it is asked to."""
    if (saving := report.modelled_saving_kw) is None:
        return None
    advised = sum(line.advised_flow_m3h or 0.0 for line in report.lines.values())
    if same_flow and abs(advised - report.flow_m3h) > 2 * _SAME_FLOW * report.flow_m3h:
        return None  # the demand came from a reading that the cycle did not believe
    if (demand := report.demand_flow_m3h) is None or isinstance(model, BoosterModel):
        return None if short(report) else saving
    return saving if abs(advised - demand) <= _SAME_FLOW * demand else None
