"""The plan of a station of parallel lines."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.planning.base import MARGIN, Planner, with_margin
from slurryd.daemon.control.planning.review import Review
from slurryd.daemon.control.planning.search import Found, search
from slurryd.daemon.control.records import (
    Authority,
    Commands,
    Condition,
    Demand,
    LinePlan,
    Plan,
    PlantState,
    PumpState,
    Source,
    Tick,
)
from slurryd.daemon.control.report import State
from slurryd.daemon.control.solver import Solver, SolverClient, SolveRequest
from slurryd.daemon.settings.plant import ParallelModel
from slurryd.models.numeric import clamp
from slurryd.models.optimiser.limits import flow_range
from slurryd.models.optimiser.problem import Candidate, Problem

_KEY_NAMES = ("the settings", "the objective", "the pumps on duty")
_PLANT_MOVE = 0.03
"""A search is worth making again once a line's power, or the demand, has moved by this share."""
_SEARCH_EVERY_S = 20.0
"""At most, while the plan in force is sound."""
_OLDEST_SEARCH_S = 1_800.0
_CLEAR_OF_LIMITS = (0.07, 0.03)
"""Of a line's full flow: a step in solids moves its flow about this far before the loop answers.
A plan keeps so far above the least flow and below the most, where the demand leaves room."""
_FLOW_SIGMAS = 2.0
"""A line with no meter of its own keeps this far inside its flow limits."""
_MOST_FLOW_MARGIN = 0.2
"""Of its range."""


def _off(candidate: Candidate) -> Candidate:
    return replace(candidate, available=False, must_run=False, fixed_flow_m3h=None)


class ParallelPlanner(Planner):
    def __init__(self, config: StationConfig, solver: Solver) -> None:
        super().__init__(config)
        self._client = SolverClient[Found](config.name, solver)
        self._review = Review()
        self._key: tuple[Hashable, ...] | None = None
        self._choice: Hashable = None
        self._searched: list[float] = []
        self._since_search_s = 0.0
        self._new = False
        self._ranges: dict[str, tuple[float, float]] = {}

    def step(
        self,
        config: StationConfig,
        tick: Tick,
        plant: PlantState,
        authority: Authority,
        demand: Demand,
        commands: Commands,
    ) -> Plan:
        assert isinstance(config.model, ParallelModel)
        sequencer, review, lines = self.sequencer, self._review, plant.lines
        in_control = authority.state is State.CONTROL
        advised_off = [n for n in lines if review.better and n not in review.better.duties]
        sequencer.step(
            config, tick, plant, commands, in_control=in_control, may_be_stopped=advised_off
        )
        choices = _Choices(config, tick, plant, demand, self, in_control)
        objective = tick.orders.objective or config.model.settings.optimizer.objective
        pumps = (choices.duty, choices.barred, choices.barred and sequencer.automatic)
        key = (config.revision, objective, (*pumps, *choices.fixed))
        self._new |= key != self._key or self._demand_moved(demand)
        self._since_search_s += tick.dt
        at_once = key != self._key or self._client.waiting
        if elapsed := self._review_due(demand, tick.dt, at_once=at_once):
            self._consider(config, key, choices, elapsed)
        outdated = key != self._key
        if outdated:
            review.better = None
        if sequencer.automatic and review.better and not sequencer.changing:
            chosen = review.better.duties.keys()
            # The answer may be old, and a pump that it chose may have tripped since.
            if all(map(choices.may_join, chosen - sequencer.wanted)):
                sequencer.change_to({*chosen, *filter(choices.must_stay, sequencer.wanted)})
        plan, advised = review.plan, review.better or review.plan
        flow = None if plan is None else demand.flow_m3h if review.meets_flow else plan.flow_m3h
        conditions = (
            *self._client.conditions,
            *sequencer.conditions(config),
            *self._conditions(plant, choices, in_control, commands),
        )
        return Plan(
            {name: self._line_plan(config, plant, name, outdated) for name in lines},
            flow,
            objective,
            review.report(),
            advised.electrical_kw / advised.solids_t_h if advised and advised.solids_t_h else None,
            conditions,
        )

    def idling(self, name: str) -> bool:
        plan, state = self._review.plan, self.sequencer.pumps[name].state
        return plan is not None and state is PumpState.RUNNING and name not in plan.duties

    def _consider(
        self, config: StationConfig, key: tuple[Hashable, ...], choices: "_Choices", dt: float
    ) -> None:
        review, (kept, free) = self._review, choices.problems()
        sound = key == self._key and review.recost(kept)
        choice = tuple((c.available, c.must_run, c.deposit_margin) for c in free.candidates)
        found, due = None, not sound or choice != self._choice or self._new
        if not due and self._since_search_s >= _SEARCH_EVERY_S:
            due = bool(review.shortfall) or self._since_search_s >= _OLDEST_SEARCH_S
            due = due or self._moved(_state(free))
        if due or self._client.waiting or self._client.failed:
            work = partial(search, kept, free, choices.required)
            found = self._client.ask(SolveRequest((key, choice), work))
        if found:
            self._searched, self._choice, self._since_search_s = _state(free), choice, 0.0
        if found and key != self._key:
            changes = zip(_KEY_NAMES, key, self._key or key, strict=True)
            changed = [f"{what} changed" for what, now, before in changes if now != before]
            review.adopt(kept, found, changed[0] if changed else "it is the first plan")
            self._key = key
        elif key == self._key:
            review.reconsider(kept, found, config.control, dt)
        if key == self._key:
            self._ranges = {c.name: flow_range(c) for c in kept.candidates}
            barred = bool(choices.barred)
            review.consider_other_pumps(
                kept, free, config.control, dt, barred=barred, new=self._new
            )
            self._new &= self._client.waiting

    def _moved(self, state: list[float]) -> bool:
        pairs = zip(state, self._searched, strict=True)
        return any(abs(now - then) > _PLANT_MOVE * abs(then) for now, then in pairs)

    def _line_plan(
        self, config: StationConfig, plant: PlantState, name: str, outdated: bool
    ) -> LinePlan:
        assert isinstance(config.model, ParallelModel)
        plan, state = self._review.plan, self.sequencer.pumps[name].state
        request = self.sequencer.run_request(name) if config.control.start_stop == "auto" else None
        if plan is None:
            return LinePlan(state, run_request=request)
        advised = (self._review.better or plan).duties.get(name)
        if name in plan.duties:
            flow = plan.duties[name].flow_m3h
            low, high = self._ranges.get(name, (flow, flow))
            return LinePlan(state, flow, low, high, run_request=request, advised=advised)
        waiting = state is PumpState.JOINING or plant.lines[name].blocked or outdated
        least = config.model.settings.lines[name].min_flow_m3h
        flow = max(least, 4 * config.no_flow_below_m3h[name])
        flow *= waiting and state in (PumpState.JOINING, PumpState.RUNNING)
        return LinePlan(state, flow, flow, flow, run_request=request, advised=advised)

    def _conditions(
        self, plant: PlantState, choices: "_Choices", in_control: bool, commands: Commands
    ) -> Iterator[Condition]:
        if self._review.shortfall and not choices.holds_a_pump_back:
            yield Condition("demand_not_met", self._review.shortfall)
        for name in choices.duty:
            if in_control and self.idling(name) and DriveId(name) in commands.drives:
                yield Condition(
                    "pump_idling", "the pump runs, but the plan has no flow for it", name
                )


def _state(problem: Problem) -> list[float]:
    """A few numbers that move whenever the best plan might."""
    numbers = [problem.flow_m3h]
    for c in problem.candidates:
        low, high = flow_range(c)
        duty = c.line.duty((low + high) / 2)
        numbers += [duty.shaft_kw, duty.head_m, high]
    return numbers


class _Choices:
    """What the optimiser may do with each line in this cycle."""

    def __init__(
        self,
        config: StationConfig,
        tick: Tick,
        plant: PlantState,
        demand: Demand,
        planner: ParallelPlanner,
        in_control: bool,
    ) -> None:
        assert isinstance(config.model, ParallelModel)
        self._config, self._model, self._tick, self._plant = config, config.model, tick, plant
        self._demand, self._planner, self._sequencer = demand, planner, planner.sequencer
        self._in_control = in_control
        self.duty = frozenset(n for n in self._sequencer.on_duty if not plant.lines[n].blocked)
        self.fixed = {
            name: line.flow_m3h
            for name, line in plant.lines.items()
            if line.flowing
            and (config.manual(name) or line.held or plant.drives[DriveId(name)].stuck)
        }
        """The flows of lines that run but cannot be moved, which a plan must work round."""
        self.barred = frozenset(
            n for n in self._sequencer.wanted if not (self._usable(n) or self.must_stay(n))
        )
        """The lines that run but should not. They need no saving to be replaced."""

    @property
    def required(self) -> frozenset[str]:
        lines = self._model.settings.lines
        return frozenset(n for n, line in lines.items() if line.must_run or n in self.fixed)

    @property
    def holds_a_pump_back(self) -> bool:
        """A schedule that does so makes up any shortfall later, and needs no alarm for it."""
        spare = (n for n in self._plant.lines if n not in self.duty and not self._config.manual(n))
        automatic = self._sequencer.automatic
        return automatic and self._demand.most_pumps is not None and any(map(self._usable, spare))

    def _usable(self, name: str) -> bool:
        return name in self._tick.available and not self._plant.lines[name].blocked

    def must_stay(self, name: str) -> bool:
        settings = self._model.settings.lines[name]
        if settings.manual or not self._usable(name):
            return settings.manual
        # Churning harms an idle pump more than an early stop does.
        too_soon = not (self._sequencer.may_stop(name, self._config) or self._planner.idling(name))
        return settings.must_run or too_soon

    def may_join(self, name: str) -> bool:
        line = self._plant.lines[name]
        sound = self._usable(name) and not (line.meter_lost or line.held)
        writable = not self._plant.drives[DriveId(name)].fault
        most, wanted = self._demand.most_pumps, self._sequencer.wanted
        if most is not None and name not in wanted and len(wanted - self.barred) >= most:
            return False
        return sound and writable and self._sequencer.may_start(name, self._config)

    def problems(self) -> tuple[Problem, Problem]:
        """For the pumps on duty, and for any that may run."""
        scales = self._margin_scales()
        kept, free = zip(*(self._candidates(n, scales) for n in self._plant.lines), strict=True)
        header, flow = self._plant.header, self._demand.flow_m3h
        problem = self._model.problem(free, flow, header.model if header else None)
        problem = replace(problem, flow_tolerance_m3h=self._config.demand.tolerance_m3h(flow))
        if objective := self._tick.orders.objective:
            problem = replace(problem, objective=objective, refine_objective=None)
        return replace(problem, candidates=kept), problem

    def _margins(self, name: str) -> tuple[float, ...]:
        line, limits = self._plant.lines[name], self._model.settings.lines[name]
        vague = line.flowing and line.flow_source is not Source.METER
        doubt = vague * _FLOW_SIGMAS * line.flow_uncertainty_m3h
        most = _MOST_FLOW_MARGIN * (limits.max_flow_m3h - limits.min_flow_m3h)
        return tuple(min(share * limits.max_flow_m3h + doubt, most) for share in _CLEAR_OF_LIMITS)

    def _margin_scales(self) -> tuple[float, float]:
        """How much of their margins the pumps on duty can keep, and still meet the demand."""
        lines = {n: self._model.settings.lines[n] for n in self.duty - self.fixed.keys()}
        if not (self._in_control and lines):
            return 0.0, 0.0
        flow = self._demand.flow_m3h - sum(self.fixed.values())
        above, below = map(sum, zip(*map(self._margins, sorted(lines)), strict=True))
        spare_above = flow - sum(lines[name].min_flow_m3h for name in sorted(lines))
        spare_below = sum(lines[name].max_flow_m3h for name in sorted(lines)) - flow
        # Half of the room, so that the loops can still follow the demand between two reviews.
        return clamp(spare_above / above / 2, 0.0, 1.0), clamp(spare_below / below / 2, 0.0, 1.0)

    def _candidates(self, name: str, scales: tuple[float, float]) -> tuple[Candidate, Candidate]:
        line, plain = self._plant.lines[name], self._model.candidate(name)
        above, below = (m * s for m, s in zip(self._margins(name), scales, strict=True))
        volume = line.useful_volume_m3
        base = replace(
            plain,
            line=with_margin(line.model),
            min_flow_m3h=plain.min_flow_m3h + above,
            max_flow_m3h=plain.max_flow_m3h - below,
            max_discharge_kpa=plain.max_discharge_kpa * (1 - MARGIN),
            useful_volume_m3=plain.useful_volume_m3 if volume is None else volume,
            fixed_flow_m3h=self.fixed.get(name),
            deposit_margin=0.0 if self._demand.may_deposit else plain.deposit_margin,
        )
        kept = replace(base, available=True, must_run=True) if name in self.duty else _off(base)
        if self._config.manual(name):
            # It gives what it gives, and only a person can start or stop it.
            return (kept, kept) if name in self.fixed else (_off(base), _off(base))
        if not self._usable(name):
            if (
                not self._sequencer.automatic
            ):  # until someone stops it, it gives as little as it can
                least = max(flow_range(base)[0], self._config.no_flow_below_m3h[name])
                kept = replace(kept, max_flow_m3h=least)
            return kept, _off(base)
        if name in self._sequencer.wanted:
            return kept, replace(base, must_run=self.must_stay(name) or name in self.fixed)
        return kept, base if self.may_join(name) else _off(base)
