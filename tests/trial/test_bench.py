"""The scorecard's own measures, against cases whose answers are known."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from tests.trial.bench import Bench
from tests.trial.cases import EVENT_S, WARM_S, Case
from tests.trial.measures import measure
from tests.trial.optimum import Costs, least_sum
from tests.trial.rivals import rival_for


def test_the_least_sum_against_trying_everything():
    costs = np.random.default_rng(1).uniform(size=(3, 12))
    costs[:, :2] = np.inf
    every = [
        (costs[range(3), at].sum(), [*at]) for at in product(range(12), repeat=3) if sum(at) == 11
    ]
    least, picked = least_sum(list(costs))
    assert (least, picked) == (approx(min(every)[0]), min(every)[1])


@pytest.mark.parametrize(("area_m2", "saving"), [(1200, 0.5), (300, 0.25)])
def test_hindsight_moves_what_the_tank_can_hold_to_the_cheap_hours(area_m2, saving):
    """A draw of 100 m³/h for 12 hours at a price of 1, and for 12 at 3, at 1 kWh for each m³."""
    costs = object.__new__(Costs)
    costs.tank, costs.target_m = SimpleNamespace(area_m2=area_m2, min_level_m=0, max_level_m=2), 1
    costs.flows, costs.levels = np.arange(0.0, 301, 25), np.array([0.0, 2.0])
    costs.powers = np.array([costs.flows, costs.flows])
    found = costs.hindsight_saving(np.full(96, 100.0), np.repeat([1.0, 3.0], 48), 900)
    assert found == approx(saving, abs=0.015)


@pytest.fixture(scope="module")
def halved():
    bench = Bench(Case("thickeners", "flow-halves", "thinning", 1))
    return bench.run(rival_for(bench))


def test_a_halved_meter_doubles_one_line_of_four_under_plain_loops(halved):
    before = (halved["time_s"] > WARM_S - 60) & (halved["time_s"] < EVENT_S)
    assert halved["delivered"][before].mean() == approx(1400, rel=0.005)
    figures = measure(halved)
    assert figures["late_pct"] == approx(25, abs=1)
    assert figures["past_s"]["max flow"] == approx(620, abs=15)


@pytest.mark.parametrize(
    ("line", "subject", "time_s", "named"),
    [
        ("A", "flow_m3h", EVENT_S + 7, True),
        ("A", "thickeners.A.flow_m3h", EVENT_S + 7, True),
        ("A", "flow_m3h", EVENT_S - 7, False),
        ("B", "flow_m3h", EVENT_S + 7, False),
        ("A", "power_kw", EVENT_S + 7, False),
        ("A", "", EVENT_S + 7, False),
    ],
)
def test_only_the_failed_instrument_counts_as_named(halved, line, subject, time_s, named):
    halved.alarms = {("sensor_suspect", line, subject): [time_s]}
    figures = measure(halved)
    expected = (7, False, 0) if named else (None, True, 1)
    assert (figures["named_after_s"], figures["missed"], figures["false_suspects"]) == expected
