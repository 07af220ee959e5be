"""What the operator and the PLC would have told the cycle, where the history does not."""

from collections.abc import Mapping
from dataclasses import replace

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import Orders
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.settings.plant import ParallelModel
from slurryd.daemon.tools.replay.coverage import Coverage
from slurryd.daemon.tools.replay.steps import good
from slurryd.drivers.base import Quality, Sample, Signal
from slurryd.models.optimiser.parallel import solve


class Operator:
    def __init__(self, coverage: Coverage, config: StationConfig) -> None:
        self._config = config
        self._obeying = [
            line
            for line in coverage.lines
            if not (coverage.watched or coverage.has(line, "running"))
        ]
        follows = coverage.demand == "recorded_flow"
        self._metered = follows and not coverage.watched
        self._orders = Orders(
            out_of_service=frozenset(coverage.unwatched),
            keep_present_flow=follows and not self._metered,
        )

    def orders(self, samples: Mapping[Signal, Sample]) -> Orders:
        """Where only the station's meter was recorded, its last good reading is the demand."""
        flow = good(samples, self._config.signal("", "flow_m3h"))
        if self._metered and flow is not None:
            self._orders = replace(self._orders, demand_flow_m3h=max(flow, 0.0))
        return self._orders

    def running(self, last: StationReport | None, time_s: float) -> dict[Signal, Sample]:
        """Where nothing tells which pumps ran, the advised ones do."""
        model = self._config.model
        if not self._obeying:
            return {}
        if not isinstance(model, ParallelModel):
            on = {name for name, line in model.lines.items() if line.settings.available}
        elif last is None:
            on = set(solve(model.problem()).best.duties)
        else:
            on = {name for name, line in last.lines.items() if line.advised_flow_m3h}
        return {
            Signal(model.name, name, "running"): Sample(float(name in on), Quality.GOOD, time_s)
            for name in self._obeying
        }
