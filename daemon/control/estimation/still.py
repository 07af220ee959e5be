"""Finds a level reading that stands still while the tank must be filling or emptying."""

import math

from slurryd.daemon.control.estimation.network import Network
from slurryd.models.numeric import SECONDS_PER_HOUR, Array

_UNSEEN_MOVE = 0.04
"""Of the band. Even a coarse gauge shows a move of this size."""
_BALANCED = 0.03
"""Of the full flow. A smaller imbalance may be the estimates' own error."""


class StillLevel:
    """The filter alone cannot tell: it would decide that the other flow matches the pumps'."""

    def __init__(self, network: Network) -> None:
        self._full_m3h, index = float(network.full_m3h.sum()), network.layout.indices
        self._at = [index["level"][0], index["tank_flow"][0]]
        self._rise_per_s = 0.0
        """In bands, while the other flow exceeds the pumps' by the full flow."""
        if tank := network.tank:
            hourly = self._full_m3h / (tank.area_m2 * network.band_m)
            self._rise_per_s = (1 if tank.side == "suction" else -1) * hourly / SECONDS_PER_HOUR
        self._reading = math.nan
        self._level = self._other = self._unseen = 0.0

    def frozen(self, reading: float, estimates: Array, pumps_m3h: float, dt: float) -> bool:
        if reading != self._reading:
            self._reading, self._unseen = reading, 0.0
            self._level, self._other = estimates[self._at].tolist()
        elif abs(self._unseen) <= _UNSEEN_MOVE:
            imbalance = self._other - pumps_m3h / self._full_m3h
            self._level += imbalance * self._rise_per_s * dt
            self._unseen += imbalance * self._rise_per_s * dt * (abs(imbalance) > _BALANCED)
        return abs(self._unseen) > _UNSEEN_MOVE

    def undone(self, estimates: Array) -> Array:
        """The estimates without what the still reading has taught them."""
        mended = estimates.copy()
        mended[self._at] = self._level, self._other
        return mended
