"""The plan of booster trains: each one's flow, and the pressure between its pumps."""

import math
from dataclasses import replace

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.planning.base import MARGIN, Planner, with_margin
from slurryd.daemon.control.records import (
    Authority,
    Commands,
    Condition,
    Demand,
    LinePlan,
    LineState,
    Plan,
    PlantState,
    Tick,
)
from slurryd.daemon.control.report import PlanReport, State
from slurryd.daemon.control.solver import Solver, SolverClient, SolveRequest
from slurryd.daemon.settings.plant import BoosterModel
from slurryd.models.optimiser.booster import solve_booster
from slurryd.models.optimiser.problem import BoosterObjective, BoosterPlan, BoosterProblem

_INLET_MARGIN = 0.08
"""Of the interstage pressure's range. Any closer to its least, and the flow could only crawl."""
Plans = dict[str, BoosterPlan]


def _search(problems: list[BoosterProblem]) -> Plans:
    plans = {problem.name: solve_booster(problem) for problem in problems}
    if not all(math.isfinite(p.flow_m3h + p.interstage_kpa) for p in plans.values()):
        raise ArithmeticError("the plan has a value that is not a number")
    return plans


class BoosterPlanner(Planner):
    def __init__(self, config: StationConfig, solver: Solver) -> None:
        super().__init__(config)
        self._client = SolverClient[Plans](config.name, solver)
        self._plans: Plans | None = None
        self._pressures: dict[str, float] = {}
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
        model, sequencer = config.model, self.sequencer
        assert isinstance(model, BoosterModel)
        in_control = authority.state is State.CONTROL
        sequencer.step(config, tick, plant, commands, in_control=in_control)
        objective, ordered = model.settings.optimizer.objective, tick.orders.objective
        if ordered == "min_power" or ordered == "max_efficiency":
            objective = ordered
        flows = _flows(config, model, tick, demand)
        key = (config.revision, objective, sequencer.wanted, tick.available)
        if self._review_due(demand, tick.dt, at_once=key != self._key or self._client.waiting):
            problems = [
                _problem(model, name, line, flows[name], objective, in_control)
                for name, line in plant.lines.items()
                if line.running
            ]
            found = self._client.ask(SolveRequest(key, lambda _: _search(problems)))
            if found is not None:
                self._adopt(model, found, afresh=key != self._key)
                self._key = key
        plans = self._plans or {}
        flows = {name: flows[name] if p.feasible else p.flow_m3h for name, p in plans.items()}
        short = {n: p.reason for n, p in plans.items() if not p.feasible and n in tick.available}
        conditions = (
            *self._client.conditions,
            *(c for c in sequencer.conditions(config) if c.line in tick.available),
            *(Condition("demand_not_met", reason, name) for name, reason in short.items()),
        )
        lines = {name: LinePlan(pump.state) for name, pump in sequencer.pumps.items()}
        for name, plan in plans.items():
            lines[name] = LinePlan(
                lines[name].state,
                flows[name],
                pressure_kpa=self._pressures[name],
                advised=plan.booster,
                advised_displacement_rpm=plan.displacement_speed_rpm,
            )
        if self._plans is None:
            return Plan(lines, None, objective, conditions=conditions)
        power = sum(plan.electrical_kw for plan in plans.values())
        solids = sum(plan.solids_t_h for plan in plans.values())
        report = PlanReport(
            feasible=not short,
            flows_m3h=flows,
            shaft_kw=sum(plan.shaft_kw for plan in plans.values()),
            power_kw=power,
            chosen_because=f"each train's interstage pressure is the best for {objective}",
            shortfall="; ".join(f"{name}: {reason}" for name, reason in short.items()),
            binding=tuple(str(limit) for plan in plans.values() for limit in plan.binding),
        )
        kwh_per_t = power / solids if solids else None
        return Plan(lines, sum(flows.values()), objective, report, kwh_per_t, conditions)

    def _adopt(self, model: BoosterModel, plans: Plans, *, afresh: bool) -> None:
        self._plans, self._pressures = plans, {} if afresh else self._pressures
        for name, plan in plans.items():
            limits = model.settings.lines[name]
            # Efficiency is flat at its peak, so following every move of it would gain nothing.
            band = MARGIN * (limits.max_interstage_kpa - limits.min_interstage_kpa) / 2
            if abs(plan.interstage_kpa - self._pressures.get(name, math.inf)) > band:
                self._pressures[name] = plan.interstage_kpa


def _flows(
    config: StationConfig, model: BoosterModel, tick: Tick, demand: Demand
) -> dict[str, float]:
    """Each train feeds its own autoclave, so a stopped train's flow is not passed on."""
    own = {n: x.demand.flow_m3h * (n in tick.available) for n, x in model.settings.lines.items()}
    scale = demand.flow_m3h / (sum(own.values()) or 1.0)
    # A train that is out of service but still runs gets the least that is safe.
    return {name: max(flow * scale, config.no_flow_below_m3h[name]) for name, flow in own.items()}


def _problem(
    model: BoosterModel,
    name: str,
    line: LineState,
    flow_m3h: float,
    objective: BoosterObjective,
    in_control: bool,
) -> BoosterProblem:
    assert line.train is not None
    nominal, pump = model.problem(name), model.displacement_pumps[name]
    span = nominal.max_interstage_kpa - nominal.min_interstage_kpa
    return replace(
        nominal,
        line=with_margin(line.model),
        displacement_pump=replace(pump, motor_kw=pump.motor_kw * (1 - MARGIN)),
        flow_m3h=flow_m3h,
        discharge_kpa=line.train.delivery_kpa,
        min_interstage_kpa=nominal.min_interstage_kpa
        + (_INLET_MARGIN if in_control else MARGIN) * span,
        max_interstage_kpa=nominal.max_interstage_kpa - MARGIN * span,
        objective=objective,
    )
