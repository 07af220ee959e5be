"""The plan of pumps in series: how they share the head."""

import math
from dataclasses import replace

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.planning.base import Planner, with_margin
from slurryd.daemon.control.records import (
    Authority,
    Commands,
    Condition,
    Demand,
    LinePlan,
    Plan,
    PlantState,
    Tick,
)
from slurryd.daemon.control.report import PlanReport, State
from slurryd.daemon.control.solver import Solver, SolverClient, SolveRequest
from slurryd.daemon.settings.plant import SeriesModel
from slurryd.models.optimiser import problem
from slurryd.models.optimiser.series import SeriesProblem, SeriesPump, solve_series

_PRESSURE_MARGIN = 0.1
"""Of a pump's rise. Denser slurry lifts the rise at once, and may reach it sooner than expected."""


def _search(pumps: tuple[SeriesPump, ...], flow_m3h: float) -> problem.Plan:
    plan = solve_series(SeriesProblem(pumps, flow_m3h))
    if not math.isfinite(plan.flow_m3h + plan.shaft_kw):
        raise ArithmeticError("the plan has a value that is not a number")
    return plan


class SeriesPlanner(Planner):
    def __init__(self, config: StationConfig, solver: Solver) -> None:
        super().__init__(config)
        self._client = SolverClient[problem.Plan](config.name, solver)
        self._plan: problem.Plan | None = None
        self._key: object = None

    def step(
        self,
        config: StationConfig,
        tick: Tick,
        plant: PlantState,
        authority: Authority,
        demand: Demand,
        commands: Commands,
    ) -> Plan:
        sequencer = self.sequencer
        sequencer.step(config, tick, plant, commands, in_control=authority.state is State.CONTROL)
        key = (config.revision, sequencer.wanted)
        if self._review_due(demand, tick.dt, at_once=key != self._key or self._client.waiting):
            pumps, flow = tuple(_pump(config, plant, name) for name in plant.lines), demand.flow_m3h
            if found := self._client.ask(SolveRequest(key, lambda _: _search(pumps, flow))):
                self._plan, self._key = found, key
        plan, conditions = self._plan, (*self._client.conditions, *sequencer.conditions(config))
        if plan is None:
            lines = {name: LinePlan(pump.state) for name, pump in sequencer.pumps.items()}
            return Plan(lines, None, "min_power", conditions=conditions)
        flow, binding = demand.flow_m3h, tuple(map(str, plan.binding))
        shortfall = ""
        if not plan.feasible:
            flow, limits = plan.flow_m3h, ", ".join(map(str, plan.broken or plan.binding))
            shortfall = f"the nearest safe flow is {flow:.0f} m³/h: {limits or 'no pump runs'}"
            conditions += (Condition("demand_not_met", shortfall),)
        # Below the deposit velocity the model says little, and no flow is safe. The pumps then
        # aim at the demand, and the protections keep the limits.
        silting = min(flow, plant.flow_m3h) < plant.series_deposit_flow_m3h <= demand.flow_m3h
        flow = demand.flow_m3h if silting else flow
        lines = {
            name: LinePlan(pump.state, flow, pressure_kpa=rise, advised=duty)
            for name, pump in sequencer.pumps.items()
            for duty in [plan.duties.get(name)]
            for rise in [duty.discharge_kpa - duty.suction_kpa if duty and not silting else None]
        }
        report = PlanReport(
            feasible=plan.feasible,
            flows_m3h=dict.fromkeys(plan.duties, flow),
            shaft_kw=plan.shaft_kw,
            power_kw=plan.electrical_kw,
            chosen_because="the pumps share the head for the least power",
            shortfall=shortfall,
            binding=binding,
        )
        kwh_per_t = plan.electrical_kw / plan.solids_t_h if plan.solids_t_h else None
        return Plan(lines, flow, "min_power", report, kwh_per_t, conditions)


def _pump(config: StationConfig, plant: PlantState, name: str) -> SeriesPump:
    assert isinstance(config.model, SeriesModel)
    line, drive, plain = plant.lines[name], plant.drives[DriveId(name)], config.model.pump(name)
    rises = [each.response.rise_kpa for each in plant.lines.values() if each.running]
    margin = _PRESSURE_MARGIN * max(sum(rises), 0.0) / max(len(rises), 1)
    ours = not (config.manual(name) or drive.stuck)
    return replace(
        plain,
        line=with_margin(line.model),
        min_suction_kpa=plain.min_suction_kpa + margin,
        max_discharge_kpa=plain.max_discharge_kpa - margin,
        running=line.running or (plain.running and not rises),
        fixed_speed_rpm=None if ours or not line.running else drive.speed_rpm,
    )
