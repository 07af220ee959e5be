"""The physical models that the settings describe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from fluids.atmosphere import ATMOSPHERE_1976

from slurryd.daemon.settings.pumps import CentrifugalSettings, DisplacementSettings
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.stations import (
    BoosterLine,
    BoosterStation,
    Demand,
    LineSettings,
    ParallelLine,
    ParallelStation,
    PipelineStation,
    SeriesLine,
    SeriesStation,
)
from slurryd.models.displacement import DisplacementPump
from slurryd.models.header import Header
from slurryd.models.line import Line, Multipliers
from slurryd.models.numeric import clamp
from slurryd.models.optimiser.limits import flow_range
from slurryd.models.optimiser.pressure import flow_for_header, flow_for_pressure
from slurryd.models.optimiser.problem import BoosterProblem, Candidate, Problem
from slurryd.models.optimiser.series import SeriesProblem, SeriesPump
from slurryd.models.pipe import column_kpa, deposit_flow_m3h
from slurryd.models.rheology import Conditions, RheologyModel
from slurryd.models.slurry import Material

L = TypeVar("L", bound=LineSettings, covariant=True)
S = TypeVar("S", bound=LineSettings)


@dataclass(frozen=True)
class LineModel(Generic[L]):
    name: str
    settings: L
    material: Material
    nominal: Line

    def at(self, conditions: Conditions, multipliers: Multipliers) -> Line:
        return replace(self.nominal, slurry=self.material.at(conditions), multipliers=multipliers)


def _in_place(line: Line, station: PipelineStation, first: bool = True, last: bool = True) -> Line:
    """A line with what lies at the station's two ends: the tank's nominal level, and a pressure."""
    side, level = station.tank.side if station.tank else None, station.nominal_level_m
    if first and side == "suction":
        line = replace(line, suction_level_m=line.suction_level_m + level)
    if not last:
        return line
    lift = column_kpa(level, line.slurry.density_kg_m3) if side == "discharge" else 0.0
    return replace(line, end_kpa=station.end_pressure_kpa + lift)


def _flow_for_solids(solids_t_h: float, lines: Sequence[Line]) -> float:
    """In equal shares; 0 where there are no solids to move."""
    kg_m3 = sum(line.slurry.solids_g_l for line in lines) / len(lines)
    return 1000 * solids_t_h / kg_m3 if kg_m3 > 0 else 0.0


def _allowed(flow_m3h: float, demand: Demand, deposit_m3h: float) -> float:
    """Within the demand's limits. Keeping the solids moving outranks them, unless it is off."""
    flow_m3h = clamp(flow_m3h, demand.min_flow_m3h, demand.max_flow_m3h)
    return max(flow_m3h, deposit_m3h) if flow_m3h > 0 else 0.0


@dataclass(frozen=True)
class ParallelModel:
    name: str
    settings: ParallelStation
    lines: dict[str, LineModel[ParallelLine]]
    header: Header

    def candidate(self, name: str) -> Candidate:
        """A line as the nominal problem has it: with the tank's level and the end pressure."""
        line = self.lines[name].settings
        return Candidate(
            name,
            _in_place(self.lines[name].nominal, self.settings),
            line.min_flow_m3h,
            line.max_flow_m3h,
            line.max_discharge_kpa or math.inf,
            line.min_velocity_m_s,
            line.useful_volume_m3,
            line.available,
            line.must_run,
            deposit_margin=self.settings.deposit_margin,
        )

    def problem(
        self,
        candidates: Sequence[Candidate] | None = None,
        flow_m3h: float | None = None,
        header: Header | None = None,
    ) -> Problem:
        """The optimiser's problem. What is given is used as it is, and the rest is nominal."""
        demand = self.settings.demand
        problem = Problem(
            tuple(candidates or map(self.candidate, self.lines)),
            0.0,
            0.0,
            header or self.header,
            demand.solids_min_pct,
            demand.solids_max_pct,
            **self.settings.optimizer.model_dump(),
        )
        flow = self._nominal_flow_m3h(problem) if flow_m3h is None else flow_m3h
        tolerance = 0.0 if demand.discharge_kpa else demand.tolerance_m3h(flow)
        return replace(problem, flow_m3h=flow, flow_tolerance_m3h=tolerance)

    def _nominal_flow_m3h(self, problem: Problem) -> float:
        """A level has no flow of its own, so it takes the middle of what the station may give."""
        demand = self.settings.demand
        usable = [c for c in problem.candidates if c.available] or problem.candidates
        lines = [c.line for c in usable]
        deposit = self.settings.deposit_margin * max(
            min(deposit_flow_m3h(line.pipe, line.slurry) for line in lines),
            *(deposit_flow_m3h(problem.header.segments, line.slurry) for line in lines),
        )
        if demand.discharge_kpa:
            flow = flow_for_pressure(problem, demand.discharge_kpa)
        elif demand.header_kpa:
            flow = flow_for_header(problem, demand.header_kpa)
        elif demand.solids_t_h is not None:
            flow = _flow_for_solids(demand.solids_t_h, lines)
        elif demand.level_m is not None:
            lows, highs = zip(*map(flow_range, usable), strict=True)
            low = max(min(lows), demand.min_flow_m3h, deposit)
            flow = (low + min(sum(highs), demand.max_flow_m3h)) / 2
        else:
            flow = demand.flow_m3h or 0.0
        return _allowed(flow, demand, deposit)


@dataclass(frozen=True)
class SeriesModel:
    name: str
    settings: SeriesStation
    lines: dict[str, LineModel[SeriesLine]]
    """In the order of flow."""

    def pump(self, name: str) -> SeriesPump:
        """A pump as the nominal problem has it: with the tank's level and the end pressure."""
        names, line = list(self.lines), self.lines[name].settings
        return SeriesPump(
            name,
            _in_place(self.lines[name].nominal, self.settings, name == names[0], name == names[-1]),
            -math.inf if line.min_suction_kpa is None else line.min_suction_kpa,
            line.max_discharge_kpa or math.inf,
            running=line.available,
        )

    def problem(self, flow_m3h: float | None = None) -> SeriesProblem:
        """The nominal problem. A level takes the flow at which the first pump is at its best."""
        pumps, demand = tuple(map(self.pump, self.lines)), self.settings.demand
        if flow_m3h is None:
            first = pumps[0].line
            if demand.solids_t_h is not None:
                wanted = _flow_for_solids(demand.solids_t_h, [first])
            else:
                wanted = first.pump.best.flow_m3h if demand.flow_m3h is None else demand.flow_m3h
            deposit = max(deposit_flow_m3h(p.line.pipe, p.line.slurry) for p in pumps)
            flow_m3h = _allowed(wanted, demand, self.settings.deposit_margin * deposit)
        return SeriesProblem(pumps, flow_m3h)


@dataclass(frozen=True)
class BoosterModel:
    name: str
    settings: BoosterStation
    lines: dict[str, LineModel[BoosterLine]]
    displacement_pumps: dict[str, DisplacementPump]
    """By the name of the line."""

    def problem(self, name: str) -> BoosterProblem:
        """One line's nominal problem."""
        line = self.lines[name].settings
        return BoosterProblem(
            name,
            self.lines[name].nominal,
            self.displacement_pumps[name],
            line.demand.flow_m3h,
            line.demand.discharge_kpa,
            line.min_interstage_kpa,
            line.max_interstage_kpa,
            self.settings.optimizer.objective,
            self.settings.optimizer.step_kpa,
        )


StationModel = ParallelModel | SeriesModel | BoosterModel


def build_plant(settings: Settings) -> dict[str, StationModel]:
    pumps = settings.pumps.items()
    centrifugal = {
        (n, typical): p.build(typical)
        for n, p in pumps
        if isinstance(p, CentrifugalSettings)
        for typical in (False, True)
    }
    displacement = {n: p.build() for n, p in pumps if isinstance(p, DisplacementSettings)}
    atmosphere_kpa = ATMOSPHERE_1976(settings.altitude_m).P / 1000
    rheologies: dict[str, RheologyModel] = {}

    def line_model(station: str, name: str, line: S, by_cost: bool = False) -> LineModel[S]:
        slurry = settings.slurry_of(station, name)
        if (key := repr(slurry.rheology)) not in rheologies:
            rheologies[key] = slurry.rheology.build()
        material = slurry.material(rheologies[key])
        nominal = Line(
            centrifugal[line.pump, by_cost],
            tuple(segment.build() for segment in line.pipe),
            material.at(slurry.conditions()),
            suction_level_m=line.suction_level_m,
            atmosphere_kpa=atmosphere_kpa,
        )
        return LineModel(name, line, material, nominal)

    plant: dict[str, StationModel] = {}
    for name, station in settings.stations.items():
        if station.kind == "parallel":
            by_cost = "min_cost" in (
                station.optimizer.objective,
                station.optimizer.refine_objective,
            )
            lines = {n: line_model(name, n, line, by_cost) for n, line in station.lines.items()}
            header = Header(tuple(segment.build() for segment in station.header))
            plant[name] = ParallelModel(name, station, lines, header)
        elif station.kind == "series":
            stages = {n: line_model(name, n, line) for n, line in station.lines.items()}
            plant[name] = SeriesModel(name, station, stages)
        else:
            pairs = {n: line_model(name, n, line) for n, line in station.lines.items()}
            second = {n: displacement[line.displacement_pump] for n, line in station.lines.items()}
            plant[name] = BoosterModel(name, station, pairs, second)
    return plant
