"""What the operator and the PLC would have told the cycle, where the history does not."""

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.records import Orders
from slurryd.daemon.control.report import StationReport
from slurryd.daemon.settings.plant import ParallelModel
from slurryd.daemon.tools.replay.coverage import Coverage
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
        self.orders = Orders(
            out_of_service=frozenset(coverage.unwatched),
            keep_present_flow=coverage.demand == "recorded_flow",
        )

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
