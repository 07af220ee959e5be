"""One step's measurements beside the model that had not yet seen them, and its saving."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import CycleRecords, PlantState
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.settings.plant import BoosterModel, ParallelModel, SeriesModel
from slurryd.models.centrifugal import CentrifugalPump
from slurryd.models.header import Header, blend
from slurryd.models.line import Duty, Line
from slurryd.models.pipe import column_kpa
from slurryd.models.slurry import Slurry

_SAME_FLOW = 0.02


class Compared(NamedTuple):
    line: str
    signal: str
    measured: float
    settings: float
    """The model with nothing learned."""
    learned: float | None
    """The model as it stood one step earlier. None if the pump had not run by then."""


class Saving(NamedTuple):
    present_kw: float
    saved_kw: float
    by_split_kw: float
    """The part that needs no other pumps."""


def _nominal(config: StationConfig, name: str) -> Line:
    if isinstance(config.model, ParallelModel):
        return config.model.candidate(name).line
    if isinstance(config.model, SeriesModel):
        return config.model.pump(name).line
    return config.model.lines[name].nominal


def _today(config: StationConfig, plant: PlantState, name: str, line: Line, level_m: float) -> Line:
    """An earlier model of a line, with the slurry and the level that there are now."""
    line, tank = replace(line, slurry=plant.lines[name].model.slurry), config.tank
    if not (tank and plant.tank):
        return line
    rise_m, names = plant.tank.level_m - level_m, list(plant.lines)
    parallel = isinstance(config.model, ParallelModel)
    if tank.side == "suction" and (parallel or name == names[0]):
        return replace(line, suction_level_m=line.suction_level_m + rise_m)
    if tank.side == "discharge" and (parallel or name == names[-1]):
        return replace(line, end_kpa=line.end_kpa + column_kpa(rise_m, line.slurry.density_kg_m3))
    return line


def _expected(
    config: StationConfig, plant: PlantState, name: str, flow_m3h: float, line: Line, header: Header
) -> dict[str, float]:
    state = plant.lines[name]
    back_kpa = state.back_kpa
    if isinstance(config.model, ParallelModel):
        lines = plant.lines.values()
        back_kpa = header.pressure_kpa(
            blend([x.model.slurry for x in lines], [x.flow_m3h for x in lines])
        )
    duty = line.duty(flow_m3h, back_kpa)
    found = {"speed_rpm": duty.speed_rpm, "power_kw": line.pump.electrical_kw(duty.shaft_kw)}
    if not state.train:
        found["discharge_kpa"] = duty.discharge_kpa + state.upstream_kpa
    return {signal: float(value) for signal, value in found.items()}


def compare(
    config: StationConfig, records: CycleRecords, before: PlantState | None, seen: set[str]
) -> Iterator[Compared]:
    """What the models expect at each line's flow. `seen` has the lines that ran before this."""
    plant, model, good = records.plant, config.model, records.measurements.good
    for name, state in plant.lines.items():
        flow = state.measured_flow_m3h
        if flow is None and plant.measured_flow_m3h is not None:
            flow = state.flow_m3h
        if not (flow and state.flowing) or (state.train and good(name, "interstage_kpa") is None):
            continue
        level_m = 0.0 if isinstance(model, BoosterModel) else model.settings.nominal_level_m
        line = _today(config, plant, name, _nominal(config, name), level_m)
        header = model.header if isinstance(model, ParallelModel) else Header()
        plain, learned = _expected(config, plant, name, flow, line, header), {}
        if before and name in seen:
            level_m = before.tank.level_m if before.tank else 0.0
            line = _today(config, plant, name, before.lines[name].model, level_m)
            header = before.header.model if before.header else header
            learned = _expected(config, plant, name, flow, line, header)
        for signal, expected in plain.items():
            if (measured := good(name, signal)) is not None:
                yield Compared(name, signal, measured, expected, learned.get(signal))


def wear_kw(plant: PlantState, name: str) -> float:
    """What a pump takes beyond one with its settings' curves, for the same flow and pressures."""
    state = plant.lines[name]
    worn = state.model
    sound = replace(worn, multipliers=worn.multipliers._replace(head=1.0, efficiency=1.0))
    flanges = worn.flanges(state.flow_m3h, state.back_kpa)
    now, new = (line.duty_between(state.flow_m3h, flanges).shaft_kw for line in (worn, sound))
    return float(worn.pump.electrical_kw(now) - worn.pump.electrical_kw(new))


def _disagreement(used: CentrifugalPump, given: CentrifugalPump, slurry: Slurry, at: Duty) -> float:
    point = (at.flow_m3h, at.head_m, at.speed_rpm, used.ratios(slurry, at.flow_m3h, at.speed_rpm))
    return float(used.efficiency(*point) / given.efficiency(*point))


def disputed_kw(config: StationConfig, records: CycleRecords) -> float:
    """How much the advised power depends on the way in which an efficiency map is extended.

    Away from a map's data the cycle uses the affinity laws, and the map itself says otherwise. What
    was learned settles that where a pump runs now, and not where it is advised to run.
    """
    total = 0.0
    for name, plan in records.plan.lines.items():
        state, given = records.plant.lines[name], config.model.lines[name].nominal.pump
        used, slurry = state.model.pump, state.model.slurry
        if plan.advised and used.efficiency_curve is not given.efficiency_curve:
            now = _disagreement(used, given, slurry, state.modelled) if state.modelled else 1.0
            then = _disagreement(used, given, slurry, plan.advised)
            total += abs(then / now - 1) * used.electrical_kw(plan.advised.shaft_kw)
    return float(total)


def short(report: StationReport) -> bool:
    """Whether no set of pumps meets the demand."""
    return report.plan is not None and not report.plan.feasible and report.plan.better is None


def saving(report: StationReport) -> Saving | None:
    """Where the advised plan does the job that it is asked to."""
    plan, present = report.plan, sum(line.model_power_kw or 0.0 for line in report.lines.values())
    if plan is None or present <= 0:
        return None
    advised = plan.better or plan
    add = max if report.kind == "series" else sum
    flow, kept = (add([0.0, *each.flows_m3h.values()]) for each in (advised, plan))
    demand = report.demand_flow_m3h
    if demand is None or report.kind == "booster":
        met = not short(report)
    else:
        met = abs(flow - demand) <= _SAME_FLOW * demand
    if not (met and flow):
        return None
    saved = report.modelled_saving_kw
    if saved is None:  # with no solids, the same volume stands for the same tonnes
        saved = present - advised.power_kw * report.flow_m3h / flow
    if plan.better is None:
        return Saving(present, saved, saved)
    if abs(kept - flow) > _SAME_FLOW * flow:
        return Saving(present, saved, 0.0)
    return Saving(present, saved, present - (present - saved) * plan.power_kw / advised.power_kw)
