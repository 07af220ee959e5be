"""Whether a flow whose timestamps have stopped can still be believed.

A gateway that has lost its PLC may go on serving the last value as good. But many servers also
stamp a value only when it changes, so an old timestamp proves nothing about a permit, a setpoint
or a stopped pump's flow. The flow of a running pump never stays exactly the same.
"""

import math
from collections.abc import Mapping

from slurryd.drivers.base import Quality, Sample, Signal

# No slurry pump is run this slowly, and no drive at rest shows this much.
_TURNING_RPM = 30.0


def _runs(samples: Mapping[Signal, Sample], station: str, line: str) -> bool:
    """Where nothing says that the pump has stopped, a flow above zero says that it runs."""
    for name, least in (("running", 0.5), ("speed_rpm", _TURNING_RPM)):
        sample = samples.get(Signal(station, line, name))
        if sample and sample.quality is Quality.GOOD:
            return sample.value > least
    return True


class FrozenFlows:
    def __init__(self, max_age_s: Mapping[Signal, float]) -> None:
        self._max_age_s = {s: age for s, age in max_age_s.items() if s.name == "flow_m3h"}
        self._stopped_s: dict[Signal, float] = {}

    def judge(self, samples: Mapping[Signal, Sample]) -> dict[Signal, Sample]:
        """Return a bad sample for each flow that is frozen."""
        frozen = {}
        for signal, max_age_s in self._max_age_s.items():
            sample = samples[signal]
            lines = [signal.line] if signal.line else _lines(samples, signal.station)
            if lines and not any(_runs(samples, signal.station, line) for line in lines):
                self._stopped_s[signal] = sample.time_s
            running_s = sample.time_s - self._stopped_s.get(signal, -math.inf)
            # A blocked line's zero is steady too, and must reach the check for a blockage.
            if sample.value > 0 and min(sample.age_s, running_s) > max_age_s:
                frozen[signal] = Sample.bad(
                    sample.time_s,
                    f"its timestamps stopped over {max_age_s:g} s ago, while the pump runs: "
                    "check the server's own link, or raise max_age_s",
                )
        return frozen


def _lines(samples: Mapping[Signal, Sample], station: str) -> list[str]:
    return [*{signal.line for signal in samples if signal.station == station and signal.line}]
