"""What `slurryd optimize` works out, in the shape of its JSON."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast, get_args

from slurryd.daemon.settings.energy import Energy
from slurryd.daemon.settings.plant import BoosterModel, ParallelModel, SeriesModel, StationModel
from slurryd.models import cost
from slurryd.models.line import Duty
from slurryd.models.optimiser.booster import solve_booster
from slurryd.models.optimiser.parallel import evaluate, solve
from slurryd.models.optimiser.problem import (
    BoosterObjective,
    BoosterPlan,
    Limit,
    Objective,
    Plan,
    Problem,
)
from slurryd.models.optimiser.series import solve_series

Result = dict[str, Any]

EVEN_SPLIT = "even_split"
_TOTALS = ("flow_m3h", "shaft_kw", "electrical_kw", "solids_t_h")
_DUTY = ("flow_m3h", "head_m", "speed_rpm", "efficiency", "shaft_kw", "discharge_kpa")
_TRAIN = ("interstage_kpa", "displacement_speed_rpm", "displacement_shaft_kw", "mean_efficiency")


def _totals(plans: Iterable[Plan | BoosterPlan], energy: Energy) -> Result:
    some = list(plans)
    flow, shaft, power, solids = (sum(getattr(plan, key) for plan in some) for key in _TOTALS)
    return {
        "feasible": all(plan.feasible for plan in some),
        **dict(zip(_TOTALS, (flow, shaft, power, solids), strict=True)),
        "kwh_per_dry_tonne": cost.kwh_per_dry_tonne(power, solids),
        "cost_per_year": cost.yearly_cost(power, energy.hours_per_year, energy.mean_per_kwh),
        "cost_per_m3": cost.cost_per_m3(power, flow, energy.mean_per_kwh),
    }


def _duty(duty: Duty | None) -> Result:
    return {key: getattr(duty, key, 0.0) for key in _DUTY}


def _limits(limits: Iterable[Limit]) -> list[str]:
    return [str(limit) for limit in limits]


def _plan(model: ParallelModel | SeriesModel, plan: Plan, energy: Energy) -> Result:
    return _totals([plan], energy) | {
        "solids_pct": plan.solids_pct,
        "binding": _limits(plan.binding),
        "broken": _limits(plan.broken),
        "lines": {name: _duty(plan.duties.get(name)) for name in model.lines},
    }


def _aimed_at(problem: Problem, objective: Objective) -> Problem:
    """A number for a reference has the unit of the file's objective, and suits no other."""
    own = objective in (problem.objective, problem.refine_objective)
    reference = problem.reference if own or isinstance(problem.reference, str) else "mean"
    return replace(problem, objective=objective, refine_objective=None, reference=reference)


def _objective_name(problem: Problem) -> str:
    names = (problem.objective, problem.refine_objective or problem.objective)
    return " then ".join(dict.fromkeys(names))


def _compare_parallel(model: ParallelModel, energy: Energy) -> Result:
    """All at the demand itself, so that none saves by delivering less."""
    problem = replace(model.problem(), flow_tolerance_m3h=0.0)
    # Where no drive has losses of its own at part load, min_cost would only repeat min_power.
    drives = [c.line.pump for c in problem.candidates]
    lossy = any(drive.fixed_loss or drive.square_loss for drive in drives)
    objectives = [name for name in get_args(Objective) if lossy or name != "min_cost"]
    rivals = [*(_aimed_at(problem, objective) for objective in objectives), problem]
    plans = {name: solve(p).best for name, p in {_objective_name(p): p for p in rivals}.items()}
    names = [c.name for c in problem.candidates if c.available]
    plans[EVEN_SPLIT] = evaluate(problem, {name: problem.flow_m3h / len(names) for name in names})
    return {name: _plan(model, plan, energy) for name, plan in plans.items()}


def _warnings(model: StationModel, lines: Mapping[str, Result]) -> list[str]:
    """Each once, after the names of the running lines that it is about."""
    names: dict[str, list[str]] = {}
    for name, duty in lines.items():
        if duty["flow_m3h"]:
            for warning in model.lines[name].nominal.warnings(duty["speed_rpm"]):
                names.setdefault(warning, []).append(name)
    return [f"{', '.join(some)}: {warning}" for warning, some in names.items()]


def _of_demand(model: ParallelModel | SeriesModel, flow_m3h: float) -> Result:
    """What must be said about the step from the demand to this flow."""
    demand = model.settings.demand
    asked = f"{demand.kind} {getattr(demand, demand.kind):g}"
    if not flow_m3h and demand.kind.endswith("_kpa"):
        reason = f"{asked} does not overcome the static head and the yield stress"
        return {"feasible": False, "reason": reason}
    if not flow_m3h and demand.solids_t_h:
        return {"feasible": False, "reason": f"{asked} cannot be met: the slurry has no solids"}
    if demand.level_m is not None:
        return {"note": f"A level sets no flow, so this plan is for {flow_m3h:.1f} m³/h."}
    if demand.kind != "flow_m3h" or flow_m3h != demand.flow_m3h:
        limits = "within the demand's limits and above any deposit velocity"
        return {"note": f"For {asked}, {limits}, the flow is {flow_m3h:.1f} m³/h."}
    return {}


def _parallel(
    model: ParallelModel, energy: Energy, objective: Objective | None, top: int
) -> Result:
    problem = _aimed_at(model.problem(), objective) if objective else model.problem()
    start = time.perf_counter()
    solution = solve(problem, top=top)
    solve_ms = 1000 * (time.perf_counter() - start)
    plans = [_plan(model, plan, energy) for plan in solution.plans]
    result = plans[0] | {
        "objective": _objective_name(problem),
        "reason": solution.reason,
        "solve_ms": solve_ms,
        "exact": solution.exact,
        "runner_up": solution.runner_up and _plan(model, solution.runner_up, energy),
    }
    return result | _of_demand(model, problem.flow_m3h) | ({"plans": plans} if top > 1 else {})


def _series(model: SeriesModel, energy: Energy) -> Result:
    problem = model.problem()
    start = time.perf_counter()
    plan = solve_series(problem)
    solve_ms = 1000 * (time.perf_counter() - start)
    result = _plan(model, plan, energy)
    for name, line in result["lines"].items():
        line["suction_kpa"] = getattr(plan.duties.get(name), "suction_kpa", 0.0)
    reason = ""
    if not plan.duties and not plan.feasible:
        reason = "no pump is available"
    elif unsafe := [limit for limit in plan.broken if limit.line]:
        reason = f"no flow is safe: the least unsafe breaks {', '.join(_limits(unsafe))}"
    elif not plan.feasible:
        reason = (
            f"{problem.flow_m3h:g} m³/h cannot be met within {', '.join(result['binding'])}: "
            f"the nearest safe flow is {plan.flow_m3h:.1f} m³/h"
        )
    result |= {"objective": "min_power", "reason": reason, "solve_ms": solve_ms}
    return result | _of_demand(model, problem.flow_m3h)


def _booster(model: BoosterModel, energy: Energy, objective: BoosterObjective) -> Result:
    problems = [replace(model.problem(name), objective=objective) for name in model.lines]
    start = time.perf_counter()
    plans = {problem.name: solve_booster(problem) for problem in problems}
    solve_ms = 1000 * (time.perf_counter() - start)
    totals = _totals(plans.values(), energy)
    slurry_t_h = sum(plans[p.name].flow_m3h * p.line.slurry.density_kg_m3 / 1000 for p in problems)
    return totals | {
        "solids_pct": 100 * totals["solids_t_h"] / slurry_t_h if slurry_t_h else 0.0,
        "binding": _limits(limit for plan in plans.values() for limit in plan.binding),
        "lines": {
            name: _duty(plan.booster) | {key: getattr(plan, key) for key in _TRAIN}
            for name, plan in plans.items()
        },
        "objective": objective,
        "reason": "; ".join(
            f"{name}: {plan.reason}" for name, plan in plans.items() if plan.reason
        ),
        "solve_ms": solve_ms,
    }


def plan_station(
    model: StationModel, energy: Energy, objective: Objective | None, *, top: int, compare: bool
) -> Result:
    """A station keeps its own objective if asked for one that it does not have."""
    if isinstance(model, ParallelModel):
        result = _parallel(model, energy, objective, top)
        if compare:
            result["compare"] = _compare_parallel(model, energy)
    elif isinstance(model, SeriesModel):
        result = _series(model, energy)
    else:
        both = get_args(BoosterObjective)
        own = model.settings.optimizer.objective
        result = _booster(
            model, energy, cast(BoosterObjective, objective) if objective in both else own
        )
        if compare:
            result["compare"] = {name: _booster(model, energy, name) for name in both}
    return {"kind": model.settings.kind, **result, "warnings": _warnings(model, result["lines"])}
