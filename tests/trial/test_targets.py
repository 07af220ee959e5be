"""The quick part of the scorecard. `make trial` runs the whole."""

import numpy as np
import pytest

from tests.trial.bench import Bench, Daemon
from tests.trial.cases import QUICK, Case
from tests.trial.random_sites import SiteCase, ends_off, judge_site, run_daemon
from tests.trial.scorecard import judge
from tests.trial.targets import verdicts


@pytest.mark.parametrize("case", QUICK, ids=str)
def test_slurryd_meets_its_targets(case):
    judged = list(verdicts([judge(case)]))
    assert judged
    assert not {t.name: t.figure(worst) for _, t, worst, word in judged if word == "MISSED"}


@pytest.mark.parametrize(
    ("seed", "scenarios"), [(2, ("flush", "air")), (106, ("wear", "flow-halves"))]
)
def test_a_random_site_is_held_about_as_well_as_by_its_own_pi(seed, scenarios):
    results = judge_site(seed, scenarios)
    assert len(results) == len(scenarios)
    for result in results:
        assert result.ratio("score") <= (1.0 if result.case.script.failed else 1.5)
        assert not result.ours["false_alarms"]
        assert not ends_off(result)


def test_a_flow_that_a_thin_slurry_has_raised_does_not_become_a_levels_demand():
    record, figures = run_daemon(SiteCase("sites", "dilution", 105))
    assert not figures["past_s"]
    assert record["flow_m3h"].max() < 1.3 * record["wanted"].max()


@pytest.mark.parametrize("seed", [1004, 2012], ids=["power", "head"])
def test_a_drifting_meter_is_named_though_one_of_the_pumps_curves_is_nearly_flat(seed):
    figures = run_daemon(SiteCase("sites", "flow-drifts", seed))[1]
    assert figures["named_after_s"] and figures["late_pct"] < 4 and not figures["false_alarms"]


def test_a_drifting_level_is_named_before_the_sump_overflows():
    figures = judge(Case("sump", "level-drifts", "settling", 1)).ours
    assert figures["named_after_s"] and not figures["past_s"]


def test_a_shed_for_an_unknown_flow_does_not_come_and_go():
    bench = Bench(Case("rig", "flow-halves", "bingham", 1))
    permit = bench.run(Daemon(bench))["permit"].astype(int)
    assert (np.diff(permit) < 0).sum() == 1


def test_a_paste_does_not_stall_behind_a_speed_that_reads_zero():
    figures = run_daemon(SiteCase("sites", "speed-zero", 2010))[1]
    assert figures["named_after_s"] and figures["ends_pct"] < 3


def test_a_suction_gauge_that_reads_zero_does_not_sand_up_a_long_line():
    figures = judge(Case("tailings", "suction-zero", "settling", 102)).ours
    assert figures["named_after_s"] and figures["peak_pct"] < 8 and not figures["past_s"]
