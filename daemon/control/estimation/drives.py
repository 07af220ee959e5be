"""A drive's speed, and how it answers its reference."""

from collections import deque

import numpy as np

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import DriveCommand, DriveState, Measurements
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models.centrifugal import Drive
from slurryd.models.numeric import clamp

_DEAD_TIMES_S = np.arange(0.0, 6.1, 0.5)
_LAGS_S = np.array([0.2, 0.6, 1.0, 1.5, 2.2, 3.2, 5.0, 8.0])
"""Every pair of these is tried against the speed, and the best so far is used."""
_USUAL_DEAD_TIME_S = 1.0
_FORGET_RPM2 = 2_000.0
"""Old evidence fades as the squares of the speed's new moves add up to this."""
_FOLLOWING = 0.03
"""Of the top speed: how far a sound drive may be from its reference."""
_MOVED, _STILL, _SETTLED, _MOST_OFFSET = 0.003, 0.012, 0.003, 0.15
"""Of the top speed: a move of the speed beyond its noise; a move of the reference that it must not
miss; a reference that has had its effect; and the most that a wrong scaling is allowed for."""
_STUCK_AFTER_S = 10.0
_OFFSET_S = 10.0
_SPIN_UP_S = 15.0
"""A pump that has just started is still on its way to its reference."""
_JUMP = 0.12
"""No pump changes its speed by this share without a great change in flow, pressure and power."""
_UNCHECKED_DOUBT_S = 30.0
"""With no reference to go by, a speed that is not zero is doubted for no longer than this."""
_QUIET_SPEED = 0.0007
"""Of the speed. A reading with less noise than this is used as it is."""
_NOISE_MEMORY_SAMPLES = 100


def turns(speed_rpm: float, drive: Drive) -> bool:
    return speed_rpm > max(0.25 * drive.min_speed_rpm, 0.02 * drive.max_speed_rpm)


class ResponseFit:
    """The dead time and the lag that best explain the speed's moves."""

    def __init__(self, config: StationConfig) -> None:
        given, cycle_s = config.control.dead_time_s, config.cycle_s
        self.settings = (given, config.control.lag_s)
        # What is given runs to the flow's reading, so the drive's own is no longer.
        tried = _DEAD_TIMES_S if given is None else np.linspace(0.0, given, len(_DEAD_TIMES_S))
        delays = np.unique(np.round(tried / cycle_s))
        self._delays, self._lags = (a.ravel() for a in np.meshgrid(delays.astype(int), _LAGS_S))
        self._cycle_s = cycle_s
        self._past: deque[float] = deque(maxlen=int(delays.max()) + 1)
        self._speeds = np.zeros(len(self._lags))
        first = abs(self._delays * cycle_s - (_USUAL_DEAD_TIME_S if given is None else given))
        self._misfit = first + abs(self._lags - config.control.lag_s / 3)
        self._best = int(self._misfit.argmin())

    @property
    def dead_time_s(self) -> float:
        return float(self._delays[self._best]) * self._cycle_s

    @property
    def lag_s(self) -> float:
        return float(self._lags[self._best])

    def settle(self, speed_rpm: float) -> None:
        self._past.extend([speed_rpm] * (self._past.maxlen or 1))
        self._speeds[:] = speed_rpm

    def expect(self, reference_rpm: float, moved_rpm: float | None, dt: float) -> float:
        """The speed that the reference should have given. `moved_rpm` is the reading's own step."""
        self._past.appendleft(reference_rpm)
        steps = (self._speeds - np.array(self._past)[self._delays]) * np.expm1(-dt / self._lags)
        self._speeds += steps
        if moved_rpm:
            self._misfit *= 1 / (1 + moved_rpm**2 / _FORGET_RPM2)
            self._misfit += (steps - moved_rpm) ** 2
            self._best = int(self._misfit.argmin())
        return float(self._speeds[self._best])


class DriveEstimator:
    def __init__(self, config: StationConfig, drive: DriveId) -> None:
        self._id, self.place = drive, (drive.line, f"{drive.prefix}speed_rpm")
        self.tagged = config.has(*self.place)
        self.fit = ResponseFit(config)
        self.speed_rpm = 0.0
        self.doubted = self.far_off = self._has_reading = self._held_over = False
        self._still_at = (0.0, 0.0)
        """The reading when it last moved, and the speed that was expected then."""
        self._steps_rpm = deque([0.0], maxlen=8)
        self._reading: float | None = None
        self._expected = self._offset = self._noise = self._ours_s = 0.0
        self._astray, self._astray_for, self._doubted_for = 0, Timer(), Timer()

    @property
    def known(self) -> bool:
        """A reading or our own reference says how fast it turns."""
        return self.tagged and (self._has_reading or self._ours_s > 0)

    def assume(self, speed_rpm: float) -> None:
        """Go on from a speed that the flow implies, in place of the reading."""
        self.speed_rpm, self.doubted = speed_rpm, self._has_reading

    def step(
        self,
        config: StationConfig,
        measurements: Measurements,
        command: DriveCommand | None,
        dt: float,
        *,
        unchanged: bool,
    ) -> DriveState:
        """`unchanged` says that flow, pressure and power all read as they were expected to."""
        drive, before = config.drives[self._id], self._reading
        if self.fit.settings != (config.control.dead_time_s, config.control.lag_s):
            self.fit = ResponseFit(config)
            self.fit.settle(self._expected)
        reading, expected_before = measurements.good(*self.place), self._expected
        self._has_reading = reading is not None
        held_over = reading is not None and not measurements.by_place[self.place].fresh
        reference = command.reference_rpm if command and command.activity.in_control else None
        self._ours_s = 0.0 if reference is None else self._ours_s + dt
        if reference is None:
            self._expected = expected_before = self.speed_rpm
            self._offset = 0.0
            self.fit.settle(self.speed_rpm)
        else:
            sound = reading is not None and before is not None and not (self.doubted or held_over)
            sound &= self._ours_s > dt and not (self._astray or self._held_over) and unchanged
            moved = (reading or 0.0) - (before or 0.0) if sound else None
            self._expected = self.fit.expect(reference, moved, dt)
        guess = self.speed_rpm + (self._expected - expected_before) * (not self._astray)
        self._held_over = held_over
        if reading is not None and not held_over:
            jumped = unchanged and abs(reading - guess) > _JUMP * guess
            # Our own idea of the speed may be what is wrong, so a likely reading is not shut out.
            lasting = self._doubted_for.held(jumped and reference is None, dt, _UNCHECKED_DOUBT_S)
            obeys = reference is not None and abs(reading - self._expected) < _JUMP * reading
            self.doubted = jumped and not (obeys or (lasting and turns(reading, drive)))
        self._reading = believed = None if self.doubted else reading
        if believed is None or held_over:
            self.speed_rpm = guess
        else:
            self.speed_rpm = self._filtered(max(believed, 0.0), guess)
        if reference is None or believed is None:
            self._astray, self.far_off = 0, False
            self._still_at = (self.speed_rpm, self._expected)
        elif not held_over:
            self._follow(drive, reference, before or 0.0, dt)
        fault = "the other instruments contradict it" * self.doubted
        return DriveState(
            believed,
            self.speed_rpm,
            measurements.fault(*self.place) or fault,
            turns(self.speed_rpm, drive) and (believed is not None or self.doubted),
            self._expected,
            self._offset,
            self._astray,
            self._astray_for.held(self._astray != 0 or self.far_off, dt, _STUCK_AFTER_S),
            self.fit.dead_time_s,
            self.fit.lag_s,
        )

    def _filtered(self, reading: float, guess: float) -> float:
        """A flat system curve turns a little noise in speed into much noise in flow."""
        surprise, quiet = (reading - guess) ** 2, (_QUIET_SPEED * reading) ** 2
        most = 16 * max(self._noise, quiet)
        self._noise += (min(surprise, most) - self._noise) / _NOISE_MEMORY_SAMPLES
        if surprise >= most or self._noise <= quiet or not self._ours_s:
            return reading
        return guess + (reading - guess) * max(quiet / self._noise, 0.1)

    def _follow(self, drive: Drive, reference: float, before: float, dt: float) -> None:
        """A drive is astray if it stands still while its reference moves. An offset is learned."""
        top, speed = drive.max_speed_rpm, self._reading or 0.0
        spun_up = self._ours_s > max(_SPIN_UP_S, 2 * dt)
        if speed != before:
            self._steps_rpm.append(abs(speed - before))
        if abs(speed - self._still_at[0]) > _MOVED * top or not spun_up:
            self._still_at, self._astray = (speed, self._expected), 0
        # A speed in whole hertz stands still for a long way.
        allowed = clamp(2 * min(self._steps_rpm), _STILL * top, 2 * _FOLLOWING * top)
        asked, gap = self._expected - self._still_at[1], self.speed_rpm - self._expected
        if abs(asked) > allowed:
            self._astray = 1 if asked > 0 else -1
        elif abs(gap) > _MOST_OFFSET * top and spun_up:
            self._astray = 1 if gap < 0 else -1
        low, high = sorted((reference, self._expected))
        far = _FOLLOWING * top * (0.5 if self.far_off else 1.0)
        self.far_off = spun_up and not low - far <= self.speed_rpm <= high + far
        if high - low < _SETTLED * top:
            most = _MOST_OFFSET * top
            self._offset = clamp(lagged(self._offset, gap, dt, _OFFSET_S), -most, most)
