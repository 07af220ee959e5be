"""What the station could do at other flows and levels, from its learned models."""

from dataclasses import replace

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import PlantState, Source
from slurryd.daemon.settings.plant import ParallelModel, SeriesModel
from slurryd.models.line import Line
from slurryd.models.optimiser.problem import Candidate
from slurryd.models.optimiser.series import SeriesProblem
from slurryd.models.pipe import column_kpa
from slurryd.models.schedule.options import Option, Tank, series_options, station_options

_HEADROOM = 0.05
"""On power and pressure. It exceeds the plan's, or a scheduled flow could need one more pump."""
_SPEED_HEADROOM = 0.01
_ABOVE_LEAST, _BELOW_MOST = 0.072, 0.032
"""Likewise on each line's flow limits, as shares of its full flow."""
_FLOW_SIGMAS, _MOST_FLOW_MARGIN = 2.5, 0.202
"""More for a line that has no meter of its own, but at most this share of its range."""


def usable_lines(config: StationConfig, plant: PlantState, available: frozenset[str]) -> set[str]:
    """Those that run, and those that slurryd may start."""
    starts = config.control.start_stop == "auto"
    return {
        name
        for name, line in plant.lines.items()
        if (line.flowing and (not starts or config.manual(name)))
        or (starts and name in available and not (line.blocked or config.manual(name)))
    }


def _with_headroom(line: Line) -> Line:
    pump = line.pump
    fastest = max(pump.max_speed_rpm * (1 - _SPEED_HEADROOM), pump.min_speed_rpm)
    return replace(
        line, pump=replace(pump, motor_kw=pump.motor_kw * (1 - _HEADROOM), max_speed_rpm=fastest)
    )


def _without_level(line: Line, tank: Tank, level_m: float) -> Line:
    if tank.side == "suction":
        return replace(line, suction_level_m=line.suction_level_m - level_m)
    return replace(line, end_kpa=line.end_kpa - column_kpa(level_m, line.slurry.density_kg_m3))


def _candidate(config: StationConfig, plant: PlantState, name: str, line: Line) -> Candidate:
    assert isinstance(config.model, ParallelModel)
    plain, flowing = config.model.candidate(name), [x for x in plant.lines.values() if x.flowing]
    doubts = (x.flow_uncertainty_m3h for x in flowing if x.flow_source is not Source.METER)
    doubt = _FLOW_SIGMAS * max(doubts, default=0.0) * (len(plant.lines) > 1)
    span = plain.max_flow_m3h - plain.min_flow_m3h
    above, below = (
        min(share * plain.max_flow_m3h + doubt, _MOST_FLOW_MARGIN * span)
        for share in (_ABOVE_LEAST, _BELOW_MOST)
    )
    return replace(
        plain,
        line=_with_headroom(line),
        min_flow_m3h=plain.min_flow_m3h + above,
        max_flow_m3h=plain.max_flow_m3h - below,
        max_discharge_kpa=plain.max_discharge_kpa * (1 - _HEADROOM),
        available=True,
        must_run=plain.must_run or config.control.start_stop != "auto",
        fixed_flow_m3h=plant.lines[name].flow_m3h if config.manual(name) else None,
    )


def options(
    config: StationConfig, plant: PlantState, tank: Tank, usable: set[str]
) -> tuple[Option, ...]:
    """Empty if no pump can run safely."""
    assert plant.tank is not None
    model, demand, level = config.model, config.demand, plant.tank.level_m
    lines = {name: state.model for name, state in plant.lines.items()}
    if not usable:
        return ()
    if isinstance(model, SeriesModel):
        end = list(lines)[0 if tank.side == "suction" else -1]
        lines[end] = _without_level(lines[end], tank, level)
        pumps = tuple(
            replace(model.pump(name), line=_with_headroom(line), running=name in usable)
            for name, line in lines.items()
        )
        deposit = max(line.deposit_flow_m3h for line in plant.lines.values())
        least = max(demand.min_flow_m3h, model.settings.deposit_margin * deposit)
        most = min(demand.max_flow_m3h, config.station_full_flow_m3h)
        return series_options(SeriesProblem(pumps, most), tank, least, most)
    assert isinstance(model, ParallelModel)
    candidates = [
        _candidate(config, plant, name, _without_level(line, tank, level))
        for name, line in lines.items()
        if name in usable
    ]
    problem = model.problem(candidates, 0.0, plant.header.model if plant.header else None)
    return station_options(problem, tank, demand.min_flow_m3h, demand.max_flow_m3h)
