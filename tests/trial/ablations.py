"""Each part of the estimator and the loop that can be switched off, to see what it buys."""

import math
from contextlib import contextmanager
from unittest import mock

from slurryd.daemon.control.estimation import noise, tuning
from slurryd.daemon.control.regulation import loop

_KNOWN = tuning.Sigma(0.0)


def _state(name):
    known = tuning.STATES[name]._replace(prior=_KNOWN, drift=_KNOWN)
    return mock.patch.dict(tuning.STATES, {name: known})


def _constant(module, **values):
    return mock.patch.multiple(module, **values)


SWITCHES = {
    "pipe_slope": lambda: [_state("pipe_slope")],
    "meter_lag": lambda: [_state("meter_lag")],
    "friction_by_density": lambda: [_state("friction_by_density")],
    "friction_rate": lambda: [_state("friction_rate"), _constant(tuning, TREND_S=math.inf)],
    "surprise": lambda: [_constant(tuning, SURPRISE_GAIN=0.0)],
    "unrest": lambda: [_constant(tuning, UNREST_S=math.inf)],
    "sand_temper": lambda: [_constant(tuning, SAND=tuning.PASTE)],
    "density_step": lambda: [_constant(tuning, DENSITY_STEP=0.0)],
    "noise_burst": lambda: [_constant(noise, _BURST_SAMPLES=math.inf)],
    "lead": lambda: [_constant(loop, _LEAD=0.0)],
    "direct": lambda: [_constant(loop, _DIRECT=0.0)],
}


@contextmanager
def without(name):
    """With no name, nothing is switched off."""
    patches = SWITCHES[name]() if name else []
    for patch in patches:
        patch.start()
    try:
        yield
    finally:
        for patch in patches:
            patch.stop()
