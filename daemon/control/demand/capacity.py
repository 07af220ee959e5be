"""What the station could do at other flows and levels, from its learned models."""

from dataclasses import replace
from typing import NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import PlantState, Source
from slurryd.daemon.settings.plant import ParallelModel, SeriesModel
from slurryd.models.header import Header
from slurryd.models.line import Line, Multipliers
from slurryd.models.optimiser.problem import Candidate
from slurryd.models.optimiser.series import SeriesProblem
from slurryd.models.pipe import column_kpa
from slurryd.models.schedule.options import Option, Tank, series_options, station_options

_USUAL_S = 3 * 3600.0
"""A day's plan must not follow the slurry of the moment, so the models are averaged this long."""
_HEADROOM = 0.025
"""On power and pressure: a little more than the plan keeps."""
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


class Models(NamedTuple):
    """Without the tank's level."""

    lines: dict[str, Line]
    header: Header | None


class UsualModels:
    """The mean of the learned models over the last few hours."""

    def __init__(self) -> None:
        self._means: dict[str, list[float]] = {}
        self._seen_s = 0.0

    def observe(self, config: StationConfig, plant: PlantState, dt: float) -> None:
        assert config.tank and plant.tank
        names, side = list(plant.lines), config.tank.side
        if isinstance(config.model, SeriesModel):
            names = names[:1] if side == "suction" else names[-1:]
        now = {"": [plant.header.model.friction_multiplier if plant.header else 1.0]}
        for name, state in plant.lines.items():
            line, level = state.model, plant.tank.level_m * (name in names)
            lift = column_kpa(level, line.slurry.density_kg_m3) * (side == "discharge")
            ends = (line.suction_level_m - level * (side == "suction"), line.end_kpa - lift)
            now[name] = [line.slurry.solids_pct, *ends, *line.multipliers]
        self._seen_s = min(self._seen_s + dt, _USUAL_S)
        weight = min(dt / self._seen_s, 1.0) if dt > 0 else 0.0
        for name, values in now.items():
            pairs = zip(self._means.get(name, values), values, strict=True)
            self._means[name] = [mean + weight * (value - mean) for mean, value in pairs]

    def models(self, config: StationConfig, plant: PlantState) -> Models:
        lines = {}
        for name, state in plant.lines.items():
            solids, suction, end, *multipliers = self._means[name]
            conditions = state.model.slurry.conditions._replace(solids_pct=solids)
            lines[name] = replace(
                state.model,
                slurry=config.model.lines[name].material.at(conditions),
                multipliers=Multipliers(*multipliers),
                suction_level_m=suction,
                end_kpa=end,
            )
        if plant.header is None:
            return Models(lines, None)
        return Models(lines, replace(plant.header.model, friction_multiplier=self._means[""][0]))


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
    config: StationConfig, plant: PlantState, models: Models, tank: Tank, usable: set[str]
) -> tuple[Option, ...]:
    """Empty if no pump can run safely."""
    model, demand, lines = config.model, config.demand, models.lines
    if not usable:
        return ()
    if isinstance(model, SeriesModel):
        pumps = tuple(
            replace(model.pump(name), line=_with_headroom(line), running=name in usable)
            for name, line in lines.items()
        )
        deposit = plant.series_deposit_flow_m3h
        least = max(demand.min_flow_m3h, model.settings.deposit_margin * deposit)
        most = min(demand.max_flow_m3h, config.station_full_flow_m3h)
        return series_options(SeriesProblem(pumps, most), tank, least, most)
    assert isinstance(model, ParallelModel)
    candidates = [
        _candidate(config, plant, name, line) for name, line in lines.items() if name in usable
    ]
    problem = model.problem(candidates, 0.0, models.header)
    return station_options(problem, tank, demand.min_flow_m3h, demand.max_flow_m3h)
