"""Each reading beside its expected value: how far apart they may be, and whether it counts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.config import NO_FLOW_SHARE, StationConfig
from slurryd.daemon.control.estimation.curves import LOWEST_FLOW_SHARE
from slurryd.daemon.control.estimation.diagnosis import Readings
from slurryd.daemon.control.estimation.instruments import DENSITY, FLOW, LEVEL, POWER, Instrument
from slurryd.daemon.control.estimation.network import Network, Outputs
from slurryd.models.numeric import Array, Indices, Mask

_STEADY_AFTER_S, _STEADY_AFTER_CYCLES = 30.0, 5
"""After a start, a stop or an upset, the model is too rough to blame an instrument for a misfit."""
_GAUGE_FLUSHED_S = 120.0
"""A stopped line's gauge reads settled solids or flush water until flow has long passed it."""
_SPIN_UP_S = 12.0
"""A pump that has just started is far off its curves, and may be starved."""
_LOW_FLOW_DOUBT = 0.15
"""Of its scale: how wrong the model of power can be near shut-off."""
_COLLAPSED_POWER = 0.7
"""Of what was expected."""
_METER_LAG_DOUBT, _GAUGE_LAG_DOUBT = 0.25, 0.3
"""The share of what a reading has yet to catch up with that it may be wrong by."""
_TRANSMITTER_LAG_S = 1.0
_LEAST_PRESSURE_SCALE_KPA = 30.0
_LEAST_POWER_SCALE = 0.1
"""Of the motor's limit."""


class LineInputs(NamedTuple):
    running: bool
    speed_rpm: float
    modelled: bool
    """Its speed is known. If it is not, its flow is its meter's reading."""
    given_m3h: float


class Expectation:
    def __init__(
        self,
        config: StationConfig,
        network: Network,
        instruments: Sequence[Instrument],
        unwatched: Sequence[bool],
    ) -> None:
        self._network, self.instruments, self._unwatched = network, instruments, unwatched
        self._steady_after_s = max(_STEADY_AFTER_S, _STEADY_AFTER_CYCLES * config.cycle_s)
        # A plant that is found running has done so for long.
        self.flowing_s, self._running_s = ([math.inf] * len(unwatched) for _ in range(2))
        self._steady_s = 0.0
        self._lines: Sequence[LineInputs] = ()
        self._rows: Indices | None = None
        self._last: Array | None = None

    def rows(self, out: Outputs) -> Indices:
        """Where each instrument's expected value lies among the outputs."""
        if self._rows is None:
            places = [(x.output, x.index * (x.output != "station_flow")) for x in self.instruments]
            self._rows = np.array([out.rows[name].start + i for name, i in places], dtype=int)
        return self._rows

    def upset(self) -> None:
        self._steady_s = 0.0

    def flushed(self, i: int) -> bool:
        return self.flowing_s[i] >= _GAUGE_FLUSHED_S

    def advance(self, lines: Sequence[LineInputs], out: Outputs, dt: float) -> None:
        same = [x.running for x in lines] == [x.running for x in self._lines]
        self._steady_s, self._lines = self._steady_s + dt if same else 0.0, lines
        flows, full = out["flow"], self._network.full_m3h.tolist()
        for i, line in enumerate(lines):
            k = i % len(flows)
            flowing = flows[k] > NO_FLOW_SHARE * full[k] or self._unwatched[i]
            was_flushed = self.flushed(i)
            self.flowing_s[i] = self.flowing_s[i] + dt if flowing else 0.0
            if self.flushed(i) and not was_flushed:
                self.upset()  # its gauge now counts, and may well know better
            self._running_s[i] = self._running_s[i] + dt if line.running else 0.0

    def compare(
        self, values: Array, frozen: Mask, out: Outputs, covariance: Array, dt: float
    ) -> Readings:
        expected, slopes = out.values[self.rows(out)], out.slopes[self.rows(out)]
        behind = np.abs(expected - (expected if self._last is None else self._last))
        behind, self._last = behind * _TRANSMITTER_LAG_S / dt, expected
        innovation = values - expected
        believed = zip(self.instruments, np.isfinite(values), strict=True)
        metered = {x.index for x, good in believed if good and x.kind is FLOW and not x.suspicion}
        rows = [
            self._one(each, out, gap, lag, metered)
            for each, gap, lag in zip(
                self.instruments, innovation.tolist(), behind.tolist(), strict=True
            )
        ]
        variance, scale, counts, steady = np.array(rows).reshape(-1, 4).T
        present = counts > 0
        return Readings(
            np.where(present, innovation, 0.0),
            variance,
            np.einsum("ij,ij->i", slopes @ covariance, slopes),
            scale,
            present,
            frozen & present,
            steady > 0,
        )

    def _one(
        self, each: Instrument, out: Outputs, innovation: float, lag: float, metered: set[int]
    ) -> tuple[float, float, bool, bool]:
        """Its variance and scale, whether it counts, and whether it may be doubted."""
        i, kind = each.index, each.kind
        scale, doubt = self._scale(each, out, lag)
        counts = math.isfinite(innovation) and self._counts(each)
        if kind is POWER and (low := self._low_flow(out, i)):
            # Near shut-off the power says little, and is used only where there is nothing better.
            own_meter = i in metered and (self._network.flows == 1 or self._has_meter(i))
            counts, doubt = counts and not own_meter, doubt + _LOW_FLOW_DOUBT * scale * low
        if counts and not each.suspicion:
            each.noise.add(innovation, kind.usual_noise * scale)
        else:
            each.noise.pause()
        each.variance = each.noise.variance or (kind.usual_noise * scale) ** 2
        each.variance += (kind.least_noise * scale) ** 2
        flowing_s = max(self.flowing_s) if each.of_all else self.flowing_s[i]
        steady_s = self._steady_s if kind is LEVEL else min(flowing_s, self._steady_s)
        steady = steady_s >= self._steady_after_s and not self._unwatched[i]
        return each.variance + doubt * doubt / each.noise.colour, scale, counts, steady

    def to_fit(self, used: Indices, values: Array, out: Outputs) -> Mask:
        """Power can show that a flow has collapsed, but its model cannot say how far."""
        collapsed = values < _COLLAPSED_POWER * out.values[self.rows(out)]
        instruments = [self.instruments[j] for j in used]
        metered = [x.kind is POWER and self._has_meter(x.index) for x in instruments]
        return np.asarray(~(collapsed[used] & np.array(metered, dtype=bool)))

    def _has_meter(self, i: int) -> bool:
        return any(x.output == "metered_flow" and x.index == i for x in self.instruments)

    def _low_flow(self, out: Outputs, i: int) -> float:
        """From 0 where a pump's power can be modelled, to 1 where it cannot."""
        share = out["flow"][i % self._network.flows] / out.pumps[i].best_flow_m3h
        return min(max(3 * (1 - share / LOWEST_FLOW_SHARE), 0.0), 1.0)

    def _counts(self, each: Instrument) -> bool:
        i, lines, kind = each.index, self._lines, each.kind
        if kind is LEVEL:
            return True
        if kind is DENSITY:
            return any(map(self.flushed, range(len(lines)))) if each.of_all else self.flushed(i)
        members = lines if each.of_all or self._network.kind == "series" else lines[i : i + 1]
        if not any(x.running for x in members) or any(x.running > x.modelled for x in members):
            return False
        if each.of_all or (kind is FLOW and not self._network.displacement):
            return not self._network.displacement or self._running_s[i] > _SPIN_UP_S
        stopped_in_series = not lines[i].running and kind is not POWER
        return self._running_s[i] > _SPIN_UP_S or stopped_in_series

    def _scale(self, each: Instrument, out: Outputs, lag: float) -> tuple[float, float]:
        """What its errors are shares of, and how wrong its lag may make it just now."""
        network, i, kind = self._network, each.index, each.kind
        if kind is FLOW:
            flow = sum(out["flow"]) if each.of_all else out["flow"][i]
            full = float(network.full_m3h.mean() if each.of_all else network.full_m3h[i])
            metered = out[each.output][0 if each.of_all else i]
            return max(flow, full / 3), _METER_LAG_DOUBT * (flow - metered)
        value = out[each.output][i]
        if kind is DENSITY:
            return value, 0.0 if each.of_all else _GAUGE_LAG_DOUBT * (
                out["pump_density"][i] - value
            )
        if kind is LEVEL:
            return network.band_m, 0.0
        if kind is POWER:
            return max(value, _LEAST_POWER_SCALE * network.pumps[i].motor_kw), lag
        rise = max(out["rise"]) if each.of_all else out["rise"][i]
        return max(rise, abs(value), _LEAST_PRESSURE_SCALE_KPA), lag
