"""Finds a loop that swings, and says how much slower it should be."""

import math

_SWING = 0.004
"""Of the speed. Noise moves a sound loop's reference by far less."""
_TREND_S = 30.0
_LONGEST_HALF_PERIOD_S = 45.0
_LONGEST_HALF_PERIOD_CYCLES = 6
_HALF_PERIODS = 7
"""Disturbances make two or three swings in a row, but not this many."""
_BACK_OFF, _MOST_BACK_OFF = 3.0, 27.0
_ALARM_S = 600.0
_RECOVER_S = 7_200.0
"""After so long without a swing, the loop is made one step faster again."""


class OscillationDetector:
    def __init__(self) -> None:
        self.back_off = 1.0
        self._since_found_s = math.inf
        self._swing_rpm = self._since_turn_s = 0.0
        self._side = self._turns = 0

    @property
    def found(self) -> bool:
        return self._since_found_s < _ALARM_S

    def add(self, feedback_rpm: float, speed_rpm: float, dt: float) -> None:
        """`feedback_rpm` is how far the feedback alone has moved the reference in this cycle."""
        self._swing_rpm = self._swing_rpm * math.exp(-dt / max(_TREND_S, 5 * dt)) + feedback_rpm
        self._since_turn_s, self._since_found_s = self._since_turn_s + dt, self._since_found_s + dt
        side = int(self._swing_rpm > _SWING * speed_rpm) - int(
            self._swing_rpm < -_SWING * speed_rpm
        )
        if side and side != self._side:
            longest_s = max(_LONGEST_HALF_PERIOD_S, _LONGEST_HALF_PERIOD_CYCLES * dt)
            self._turns = self._turns + 1 if self._since_turn_s <= longest_s else 1
            self._side, self._since_turn_s = side, 0.0
        if self._turns >= _HALF_PERIODS:
            self.back_off = min(self.back_off * _BACK_OFF, _MOST_BACK_OFF)
            self._turns, self._since_found_s = 0, 0.0
        elif self._since_found_s > _RECOVER_S and self.back_off > 1:
            self.back_off, self._since_found_s = self.back_off / _BACK_OFF, _ALARM_S
