"""Each part of the estimator and the loop earns its place: some run is worse without it."""

from functools import cache

import pytest

from tests.trial.ablations import SWITCHES, without
from tests.trial.bench import Bench, Daemon
from tests.trial.measures import measure
from tests.trial.random_sites import SiteCase

FLUSH, DILUTION = SiteCase("sites", "flush", 2), SiteCase("sites", "dilution", 2)
STEPS = SiteCase("sites", "steps", 10)
SHOWN_BY = {
    "surprise": FLUSH,
    "friction_rate": FLUSH,
    "density_step": DILUTION,
    "friction_by_density": DILUTION,
    "meter_lag": SiteCase("sites", "steps", 6),
    "lead": STEPS,
    "direct": SiteCase("sites", "surge", 6),
    "unrest": SiteCase("sites", "valve", 12),
    "pipe_slope": SiteCase("sites", "steps", 6),
    "sand_temper": SiteCase("sites", "steps", 12),
    "noise_burst": SiteCase("sites", "noisy-meter", 6),
}


@cache
def error_pct(case, switched_off=None):
    with without(switched_off):
        bench = Bench(case)
        return measure(bench.run(Daemon(bench), optima=False))["error_pct"]


@pytest.mark.parametrize("name", SHOWN_BY | SWITCHES)
def test_the_error_is_larger_without(name):
    assert error_pct(SHOWN_BY[name], name) > 1.03 * error_pct(SHOWN_BY[name])
