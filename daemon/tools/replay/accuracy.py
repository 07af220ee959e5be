"""How well the model predicts rows that it has not learned from, and so how sure a saving is."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from slurryd.daemon.tools.replay.comparison import Compared
from slurryd.daemon.tools.replay.summary import Misfit

_SIGMAS = 2.0
_POWER_FOR_EACH = {"power_kw": 1.0, "speed_rpm": 3.0, "discharge_kpa": 1.0}
"""Per cent of power for a per cent of each, by the affinity laws. The best witness comes first."""


@dataclass
class _Error:
    """Sums over time, so that the errors are shares of the measurement."""

    absolute: float = 0.0
    measured: float = 0.0
    squared: float = 0.0
    measured_squared: float = 0.0

    def add(self, predicted: float, measured: float, hours: float) -> None:
        self.absolute += hours * abs(predicted - measured)
        self.measured += hours * abs(measured)
        self.squared += hours * (predicted - measured) ** 2
        self.measured_squared += hours * measured**2

    @property
    def mean_pct(self) -> float | None:
        return 100 * self.absolute / self.measured if self.measured else None


class Accuracy:
    def __init__(self) -> None:
        self._errors: defaultdict[tuple[str, str, str], _Error] = defaultdict(_Error)
        self._sums: dict[tuple[str, str], tuple[float, float]] = {}
        self._flows: dict[str, tuple[float, float]] = {}
        self._advised_kwh = self._untried_kwh = self._disputed_kwh = 0.0

    @property
    def seen(self) -> set[str]:
        return set(self._flows)

    def add(self, compared: Iterable[Compared], flows: Mapping[str, float], hours: float) -> None:
        for line, signal, measured, settings, learned in compared:
            total, time = self._sums.get((line, signal), (0.0, 0.0))
            self._errors[line, signal, "settings"].add(settings, measured, hours)
            if learned is not None and time:
                self._errors[line, signal, "learned"].add(learned, measured, hours)
                self._errors[line, signal, "mean"].add(total / time, measured, hours)
            self._sums[line, signal] = total + hours * measured, time + hours
            low, high = self._flows.get(line, (math.inf, 0.0))
            self._flows[line] = min(low, flows[line]), max(high, flows[line])

    def advise(self, flows: Mapping[str, float], kwh: float, disputed_kwh: float) -> None:
        """Notes how far a plan lies from the flows at which its pumps have been seen."""
        self._advised_kwh += kwh
        self._disputed_kwh += disputed_kwh
        for line, flow in flows.items():
            low, high = self._flows.get(line, (math.inf, 0.0))
            distance = min(max(low - flow, flow - high, 0.0) / max(flow, 1e-9), 1.0)
            self._untried_kwh += distance * kwh * flow / sum(flows.values())

    def misfits(self, line: str) -> dict[str, Misfit]:
        found = {}
        for name, signal in self._sums:
            plain, learned, mean = (
                self._errors[name, signal, kind].mean_pct
                for kind in ("settings", "learned", "mean")
            )
            if name == line and plain is not None:
                found[signal] = Misfit(plain, plain if learned is None else learned, mean)
        return found

    def _pooled(self, signal: str, kind: str) -> list[_Error]:
        return [e for key, e in self._errors.items() if key[1:] == (signal, kind) and e.measured]

    def power_error_pct(self, kind: str) -> float | None:
        """Of all the pumps together: `learned`, or `mean` for each pump's mean so far."""
        errors = self._pooled("power_kw", kind)
        return _Error(sum(e.absolute for e in errors), sum(e.measured for e in errors)).mean_pct

    def _rms(self, kind: str) -> float | None:
        """As a share of the power."""
        for signal, factor in _POWER_FOR_EACH.items():
            if errors := self._pooled(signal, kind):
                size = sum(e.measured_squared for e in errors)
                return factor * math.sqrt(sum(e.squared for e in errors) / size)
        return None

    @property
    def margin(self) -> float | None:
        """As a share of the advised energy. None if nothing has checked the model.

        A model's errors last, so more rows do not narrow this. What was learned at one flow says
        less of another, and nothing of a pump that never ran: there the settings' error returns.
        No row shows how wrong an efficiency map is where no pump ran, so that doubt is added.
        """
        learned, plain = self._rms("learned"), self._rms("settings")
        if learned is None or plain is None:
            return None
        untried, disputed = (
            kwh / self._advised_kwh if self._advised_kwh else 0.0
            for kwh in (self._untried_kwh, self._disputed_kwh)
        )
        return _SIGMAS * math.hypot(learned, untried * plain, disputed)
