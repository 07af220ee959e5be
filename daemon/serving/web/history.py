"""The recent past of each loop, so that the page's trends are filled when it is opened."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slurryd.daemon.runtime.status import Published
from slurryd.daemon.serving.web.believed import Values, believed

POINTS = 300
STEP_S = 2.0

Key = tuple[str, str, str]
"""A station, a line and a quantity; the line is empty for the station's own."""


class Trends(NamedTuple):
    times_s: list[float]
    loops: dict[Key, NDArray[Any]]
    """Two rows each, the value and its setpoint, with NaN where either is unknown."""


def _loops(name: str, station: Values) -> dict[Key, tuple[float | None, float | None]]:
    lines = station["lines"]
    held = station["flow_m3h"], station["demand_flow_m3h"]
    for quantity in ("solids_t_h", "header_kpa"):
        if station[f"demand_{quantity}"] is not None:
            held = station[quantity], station[f"demand_{quantity}"]
    if station["demand_discharge_kpa"] is not None:
        held = next(iter(lines.values()))["discharge_kpa"], station["demand_discharge_kpa"]
    loops = {
        (name, "", "demand"): held,
        (name, "", "level"): (station["level_m"], station["demand_level_m"]),
    }
    for line, report in lines.items():
        loops[name, line, "flow"] = report["flow_m3h"], report["flow_setpoint_m3h"]
        loops[name, line, "estimate"] = report["counted_flow_m3h"], None
    return loops


class History:
    def __init__(self) -> None:
        self._keys: list[Key] = []
        self._rows: deque[tuple[float, NDArray[Any]]] = deque(maxlen=POINTS)

    def record(self, published: Published) -> None:
        time_s = published.snapshot.time_s
        if self._rows and time_s // STEP_S == self._rows[-1][0] // STEP_S:
            return
        stations = believed(published.outcome).items()
        loops = {key: pair for item in stations for key, pair in _loops(*item).items()}
        if list(loops) != self._keys:  # a station that failed at first has come in
            self._keys = list(loops)
            self._rows.clear()
        self._rows.append((time_s, np.array(list(loops.values()), dtype=float)))

    def trends(self) -> Trends:
        table = np.array([row for _, row in self._rows])
        loops = {key: table[:, index].T for index, key in enumerate(self._keys)}
        return Trends([time_s for time_s, _ in self._rows], loops)
