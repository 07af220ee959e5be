"""How fast the estimates may move just now, beyond their usual drift."""

import math
from collections.abc import Sequence

import numpy as np

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation.dynamics import Dynamics
from slurryd.daemon.control.estimation.instruments import FLOW, Instrument
from slurryd.daemon.control.estimation.network import DENSITY_SPAN, Network, Outputs
from slurryd.models.numeric import SECONDS_PER_HOUR, Array

_SHAPE_DOUBT = {
    "head": (0.015, 0.005),
    "efficiency": (0.06, 0.015),
    "friction": (0.12, 0.1),
    "displacement": (0.05, 0.003),
}
"""The curves have shapes that no variable can take. These are the deviations that a line's
multipliers gain as its pump moves by its best flow, and by 100 kg/m³."""
_FILLING_DOUBT = 0.25
"""The same for the friction that new slurry will have brought, once it has filled the pipe."""
_QUICKEST_PIPE = 0.02
"""Pipes a second. A change that is quicker still is a step, and no trend."""
_LOW_FLOW, _LOW_FLOW_SHAPE_DOUBT = 0.45, 3.0
"""Below this share of its best flow, a pump's curves are so many times less sure."""
_PLAY = np.array([[0.015], [0.04], [0.04]])
"""Smaller moves than these are the estimates' own noise."""
_RESPONSE_SHARE = 1.2
"""Whatever its noise, a meter is followed within this multiple of `response_s`."""
_MOST_FRICTION_DRIFT = 0.01
"""In a second. Beyond it, the meter's noise would pass for friction."""
_SURPRISE_S, _SURPRISE_SIGMAS = 4.0, 3.0
"""Corrections that keep going one way by more than this show a change: follow it faster."""
_MOST_SURPRISE = 8.0
_CAN_JUMP = ("friction", "density", "tank_flow", "delivery")


class Pace:
    def __init__(self, config: StationConfig, network: Network, dynamics: Dynamics) -> None:
        self._network, self._dynamics, self._index = network, dynamics, network.layout.indices
        self._follow_s = _RESPONSE_SHARE * max(config.control.response_s, 3 * config.cycle_s)
        self._point: Array | None = None
        self._can_jump = np.concatenate([self._index[name] for name in _CAN_JUMP])
        self._surprise, self._expected_surprise = np.zeros((2, len(self._can_jump)))

    def add_noise(
        self, noise: Array, out: Outputs, instruments: Sequence[Instrument], dt: float
    ) -> None:
        self._doubt_shapes(noise, out)
        if not self._network.displacement:
            for meter in (each for each in instruments if each.kind is FLOW):
                self._follow(meter, noise, out, dt)

    def _doubt_shapes(self, noise: Array, out: Outputs) -> None:
        shares = np.divide(out["flow"], [pump.best_flow_m3h for pump in out.pumps])
        plugs, densities = self._dynamics.plugs[: len(shares)], np.array(out["pump_density"])
        filling = densities - [plug.leaving for plug in plugs]
        point = np.array([shares, densities / DENSITY_SPAN, filling / DENSITY_SPAN])
        before = point if self._point is None else self._point
        self._point = np.minimum(np.maximum(before, point - _PLAY), point + _PLAY)
        # An inferred share's travel is partly the filter's own guess, and would loosen it further.
        travel = np.abs(self._point - before) * np.logical_not(self._dynamics.unmetered)
        if not travel.any():
            return
        travel[0] *= np.where(shares < _LOW_FLOW, _LOW_FLOW_SHAPE_DOUBT**2, 1.0)
        for name, doubts in _SHAPE_DOUBT.items():
            k = self._index[name][: len(shares)]
            noise[k, k] += (np.square(doubts) @ travel[:2])[: len(k)]
        k = self._index["friction_rate"][: len(shares)]
        turnover = np.divide(out["flow"], [SECONDS_PER_HOUR * plug.volume_m3 for plug in plugs])
        noise[k, k] += (_FILLING_DOUBT * np.minimum(turnover, _QUICKEST_PIPE)) ** 2 * travel[2]

    def _follow(self, meter: Instrument, noise: Array, out: Outputs, dt: float) -> None:
        """Let friction drift enough for the estimate to follow a meter within `response_s`."""
        network, k = self._network, meter.index % self._network.flows
        row, flow = out.slopes[out.rows["surplus"].start + k], self._index["flow"][k]
        if (meter.of_all and network.flows > 1) or out["flow"][k] <= 0 or row[flow] >= 0:
            return
        first = network.layout.at["friction"].start + k
        pipes = slice(first, first + (len(network.names) if meter.of_all else 1))
        m3h_per_unit = row[pipes].sum() / row[flow] * network.full_m3h[k]
        needed = (
            meter.variance * meter.noise.colour * dt / max(m3h_per_unit * self._follow_s, 1e-6) ** 2
        )
        noise[pipes, pipes] += max(
            dt * min(needed, _MOST_FRICTION_DRIFT**2) - noise[first, first], 0
        )

    def hasten(self, before: Array, after: Array, change: Array, dt: float) -> None:
        """Widen `after`, the covariance that a correction has left, where it was a surprise."""
        k, kept = self._can_jump, math.exp(-dt / _SURPRISE_S)
        self._surprise = kept * self._surprise + change[k]
        self._expected_surprise = kept * kept * self._expected_surprise + before[k, k] - after[k, k]
        excess = self._surprise**2 / (np.abs(self._expected_surprise) + 1e-30) - _SURPRISE_SIGMAS**2
        if excess.max() > 0:
            more = after[k, k] * np.clip(excess, 0.0, _MOST_SURPRISE) * (1 - kept)
            after[k, k] += np.clip(self._dynamics.prior[k, k] - after[k, k], 0.0, more)
