from dataclasses import dataclass, replace

import numpy as np
import pytest
from pytest import approx

from slurryd.models.line import Line
from slurryd.models.optimiser.bank import Bank
from slurryd.models.optimiser.parallel import evaluate, solve
from slurryd.models.optimiser.problem import Problem
from slurryd.models.pipe import Segment
from tests.models.optimiser.plants import PUMP, changed, example, random_plant, thickener


@dataclass(frozen=True)
class LineWithMore(Line):
    more: object = None


def bank_with(*values):
    pair = [thickener("A"), thickener("B")]
    lines = [LineWithMore(**vars(c.line), more=v) for c, v in zip(pair, values, strict=True)]
    return Bank(Problem(tuple(replace(c, line=x) for c, x in zip(pair, lines, strict=True)), 1, 0))


def test_a_new_field_of_a_line_is_stacked_or_refused():
    assert bank_with(1.0, 2.0).line.more.tolist() == [[1.0], [2.0]]
    assert bank_with("same", "same").line.more == "same"
    for unlike in (("open", "shut"), (None, 1.0), ((1.0,), (1.0, 2.0))):
        with pytest.raises(TypeError, match="more differs"):
            bank_with(*unlike)


def test_the_stack_gives_each_lines_own_duty_however_they_differ():
    problem = random_plant(1, 3, header=False, blend=False)
    sump = example("sites/sump", "cyclone_feed").candidate("P1")
    hot = problem.candidates[0].line.slurry
    odd = replace(
        problem.candidates[0].line,
        pipe=(Segment(0.5, 3, 1, -1, suction=True), Segment(0.3, 50), Segment(0.4, 9, rise_m=9)),
        slurry=replace(hot, conditions=hot.conditions._replace(temperature_c=85)),
        end_kpa=120.0,
    )
    candidates = (*problem.candidates, sump, replace(sump, name="odd", line=odd))
    flows = np.array([[310.0, 420.0]] * len(candidates))
    stacked = Bank(replace(problem, candidates=candidates)).line.duty(flows)
    for i, candidate in enumerate(candidates):
        for got, own in zip(stacked, candidate.line.duty(flows[i]), strict=True):
            assert np.broadcast_to(got, flows.shape)[i] == approx(own, rel=1e-4)


def test_min_cost_counts_the_motors_and_min_power_does_not():
    poor = replace(PUMP, motor_efficiency=0.8)
    pair = Problem((thickener("poor", pump=poor), thickener("good", length_m=120.0)), 400, 0)
    assert list(solve(pair).best.duties) == ["poor"]
    assert list(solve(replace(pair, objective="min_cost")).best.duties) == ["good"]


@pytest.mark.parametrize("seed", range(4))
def test_min_cost_is_as_good_as_a_fine_enumeration(seed):
    plant = random_plant(seed, 2, header=bool(seed % 2), blend=False, flow_tolerance_m3h=0.0)
    plant = changed(plant, ["L0"], {"rating_kw": 400.0, "fixed_loss": 0.04, "square_loss": 0.03})
    total = plant.flow_m3h
    plans = [evaluate(plant, {"L0": q, "L1": total - q}) for q in np.linspace(0, total, 300)]
    least = min(plan.electrical_kw for plan in plans if plan.feasible)
    best = solve(replace(plant, objective="min_cost")).best
    assert best.feasible and best.electrical_kw <= least * 1.0005


def test_a_line_is_never_planned_below_its_deposit_velocity():
    plan = solve(example("sites/sump", "cyclone_feed").problem(flow_m3h=220.0)).best
    assert not plan.feasible and plan.flow_m3h == approx(1.1 * 2.45 * 110.06, rel=0.01)
    assert "deposit_margin" in {limit.key for limit in plan.binding}
