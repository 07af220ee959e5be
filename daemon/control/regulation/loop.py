"""One drive: its reference, which nothing can move faster than the ramp, and its loop."""

import math
from typing import NamedTuple

from simple_pid import PID

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import Controlled, DriveCommand, DriveState, Gains, Loop
from slurryd.daemon.control.regulation.oscillation import OscillationDetector
from slurryd.daemon.control.regulation.protection import NO_CEILING, Ceiling
from slurryd.daemon.control.report import Activity
from slurryd.daemon.control.smoothing import Timer, lagged, toward
from slurryd.models.numeric import clamp

FEED_FORWARD_SHARE = 0.9
"""Of the ramp. The rest is left for the loop."""
_SLOWEST = 0.03
"""Of the top speed. Any slower, and a pump that we had turned down would look stopped."""
_PLANT_S = 9.0
"""About how long the meter, the estimator and the drive take. The loop has the rest of
`response_s`."""
_LEAST_SHARE_OF_RESPONSE = 0.1
_SMOOTH_S = 120.0
"""Where a steady flow matters more than an exact one, and goes with the speed."""
_LEAD = 0.7
"""The loop aims beyond the setpoint by this share of the error, to hurry drive and slurry."""
_MEAN_S, _OFFSET_S = 10.0, 120.0
"""An error whose mean over the first time keeps one sign for the second is an offset."""
_NOISE = 0.02
"""Of the setpoint. With a smaller mean miss, a reference that goes to and fro is only noise."""
_MOST_OFFSET = 0.1
"""Of the setpoint. A larger one is the guard's affair."""
_DIRECT, _MOST_DIRECT = 1.1, 0.05
"""The gain on what a reading has beyond the estimate, up to this share of the setpoint."""
_DIRECT_S = 1.5
"""Its filter, which spares the drive."""
_LONG_COLUMN_S = 6.0
"""A flow with more inertia than this cannot change quickly, so a meter's quick moves are noise."""
_ZERO = Gains(0.0, 0.0)


class Target(NamedTuple):
    """What a loop is asked for in one cycle. The unit is that of the quantity that it holds."""

    controlled: Controlled
    setpoint: float
    speed_rpm: float
    """The speed at which the estimated plant would settle at the setpoint."""
    step_rpm: float
    """How far the setpoint's own move, and slurry on its way, have moved that speed."""
    rpm_per_unit: float
    inertia_s: float = 0.0
    """The time constant with which the quantity follows the speed."""
    smooth: bool = False


def _unexplained(target: Target) -> float:
    """The proportional action of a PI, on the part of the reading that the filter has not taken up.

    A filter must wait to tell a change from noise. This path does not, so the loop answers a small
    upset as soon as the PLC's would.
    """
    most = _MOST_DIRECT * max(abs(target.setpoint), target.controlled.scale)
    gain = 0.0 if target.smooth else _DIRECT / (1 + (target.inertia_s / _LONG_COLUMN_S) ** 4)
    return gain * clamp(target.controlled.unexplained, -most, most)


class _Offset:
    """Closes the loop on the reading: its mean is the setpoint, whatever the estimator believes."""

    def __init__(self) -> None:
        self.value = self._mean = 0.0
        self._setpoint = math.nan
        self._one_sided = Timer()

    def follow(self, target: Target, dt: float, loop_s: float, *, free: bool) -> None:
        reading = target.controlled.reading
        slow_s = max(_OFFSET_S, 5 * loop_s, 5 * dt)
        if reading is None:
            self.value = lagged(self.value, 0.0, dt, slow_s)
            return
        scale = max(abs(target.setpoint), target.controlled.scale)
        known = target.setpoint if math.isnan(self._setpoint) else self._setpoint
        self._setpoint = lagged(known, target.setpoint, dt, _MEAN_S)
        # Neither an upset nor a move of the setpoint is an offset.
        error = clamp(target.setpoint - reading, -_NOISE * scale, _NOISE * scale)
        if abs(target.setpoint - self._setpoint) > _NOISE * scale:
            error = 0.0
        before, self._mean = self._mean, lagged(self._mean, error, dt, _MEAN_S)
        if self._one_sided.held(free and before * self._mean > 0, dt, slow_s):
            most = _MOST_OFFSET * scale
            self.value = clamp(self.value + self._mean * dt / slow_s, -most, most)


class DriveLoop:
    """Each cycle calls `follow` and `prepare`, and then `steer` or `regulate`.

    By default the PID is given the error that will remain once the drive and the slurry have caught
    up with the reference, as in a Smith predictor. Dead time then cannot make it overshoot, and it
    needs only its integral term. With gains from the settings it is given the present error.
    """

    def __init__(self, drive: DriveId) -> None:
        self._id = drive
        self.reference: float | None = None
        """None while nothing is written."""
        self.setpoint: float | None = None
        """None while the loop is open."""
        self.limited, self.limit = 0, ""
        self.behind = False
        """The ramp or a limit keeps the reference well below what the loop wants."""
        self.low = self.high = self.step = 0.0
        self.oscillation = OscillationDetector()
        self._pid = PID(sample_time=None, differential_on_measurement=False)
        self._loop: Loop | None = None
        self._overridden = False
        self._close(0.0, 0.0)

    def _close(self, reference: float, value: float) -> None:
        self._pid.reset()
        self._gains, self._offset, self._direct = _ZERO, _Offset(), 0.0
        self._base = self._drive_rpm = self._undelayed_rpm = reference
        self._expected, self._error, self._miss = value, 0.0, 0.0

    def follow(self, sent: DriveCommand) -> None:
        """Go on from what was sent, which the guard may have changed, so that there is no bump."""
        if self.reference is not None and sent.loop:
            self._overridden = sent.reference_rpm != self.reference
            self._base += sent.reference_rpm - self.reference
            self.reference, self.limited, self.limit = sent.reference_rpm, sent.limited, sent.limit

    def prepare(self, config: StationConfig, dt: float) -> None:
        self._control, self._dt = config.control, min(dt, config.cycle_s)  # late earns no more
        drive = config.drives[self._id]
        tag = config.tags.get(config.signal(self._id.line, f"{self._id.prefix}speed_ref_rpm"))
        # An integer tag rounds, which must not carry a value past a limit or the ramp.
        resolution = tag.resolution if tag else 0.0
        self.low = max(drive.min_speed_rpm, _SLOWEST * drive.max_speed_rpm) + resolution / 2
        self.high = drive.max_speed_rpm - resolution / 2
        step = config.control.ramp_rpm_s * self._dt
        self.step = max(step - resolution, step / 2)

    def release(self) -> None:
        self.reference = self.setpoint = None
        self.limited, self.limit = 0, ""

    def steer(self, speed_rpm: float, ceiling: Ceiling = NO_CEILING) -> None:
        """Open loop. The first reference after a release is the speed itself, within limits."""
        self.setpoint = None
        capped = bool(speed_rpm > ceiling.speed_rpm and ceiling.limit)
        self.limited, self.limit = int(capped), ceiling.limit * capped
        self._move(min(speed_rpm, ceiling.speed_rpm))

    def _move(self, speed_rpm: float) -> float:
        if not math.isfinite(speed_rpm):
            raise ArithmeticError(f"the reference of {self._id.line} would be {speed_rpm}")
        target = clamp(float(speed_rpm), self.low, self.high)
        self.reference = (
            target if self.reference is None else toward(self.reference, target, self.step)
        )
        return self.reference

    def regulate(self, target: Target, drive: DriveState, ceiling: Ceiling) -> None:
        assert self.reference is not None
        numbers = (target.controlled.value, target.setpoint, target.speed_rpm, target.step_rpm)
        if not math.isfinite(sum(numbers) + target.rpm_per_unit):  # it would ruin the PID for good
            raise ArithmeticError(f"the loop of {self._id.line} was given a non-finite number")
        if self.setpoint is None:
            self._close(self.reference, target.controlled.value)
        self.setpoint, before = target.setpoint, self.reference
        gains, error = self._tune(target, drive)
        self._base += target.step_rpm + (self._gains.kp - gains.kp) * self._error  # with no bump
        self._gains, self._error, self._pid.tunings = gains, error, gains
        wanted = self._base + (self._pid(-error, dt=self._dt) or 0.0)
        # A drive that does not follow would only be left further behind.
        left_behind = (wanted - before) * drive.astray > 0
        reference = self._move(min(before if left_behind else wanted, ceiling.speed_rpm))
        # Tracking: whatever the limits and the ramp have refused is not left to wind up.
        self._base += reference - wanted
        self.behind = target.speed_rpm - drive.offset_rpm - reference > self.step
        top = min(ceiling, Ceiling(self.high, "max_speed_rpm"))
        self._loop = Loop(
            controlled=target.controlled,
            setpoint=target.setpoint,
            rpm_per_unit=target.rpm_per_unit,
            feed_forward_rpm=target.speed_rpm,
            gains=gains,
            before_rpm=before,
            step_rpm=self.step,
            low_rpm=self.low,
            high_rpm=top.speed_rpm,
            high_limit=top.limit,
        )
        self.limited, self.limit = self._loop.limit_on(wanted)
        if left_behind:
            self.limited, self.limit = drive.astray, "the drive does not follow"
        free = not (self.limited or self._overridden)
        feedback = reference - before - target.step_rpm
        held = target.controlled
        miss = abs(target.setpoint - held.value) / max(abs(target.setpoint), held.scale, 1.0)
        self._miss = lagged(self._miss, miss, self._dt, _MEAN_S)
        swings = free and self._miss > _NOISE
        self.oscillation.add(feedback if swings else 0.0, reference, self._dt)

    def _tune(self, target: Target, drive: DriveState) -> tuple[Gains, float]:
        """The gains, and the error that they act on."""
        assert self.reference is not None
        control, dt, slope = self._control, self._dt, target.rpm_per_unit
        response_s = control.response_s
        time_s = max(response_s - _PLANT_S, _LEAST_SHARE_OF_RESPONSE * response_s, dt)
        if target.smooth:
            # The more a flow answers its speed, the more the slurry upsets it, beside any noise.
            time_s = max(time_s, _SMOOTH_S * min(slope * target.setpoint / self.reference, 1.0))
        time_s *= self.oscillation.back_off
        self._offset.follow(target, dt, time_s, free=not (self.limited or self._overridden))
        given = (control.kp, control.ki, control.kd)
        if target.controlled.signal != "interstage_kpa" and any(g is not None for g in given):
            # Those that are not given are a PI's that cancels `lag_s`. It does not see the error
            # of a flow that is still on its way, or it would repeat the feed-forward's move.
            ki = slope / max(response_s, 3 * dt)
            usual = (ki * dt / math.expm1(min(dt / control.lag_s, 50)), ki, 0.0)
            self._expected = lagged(self._expected, target.setpoint, dt, control.lag_s)
            value = target.controlled.value - self._offset.value
            error = clamp(value, *sorted((self._expected, target.setpoint))) - value
            return Gains(*(u if g is None else g for u, g in zip(usual, given, strict=True))), error
        remaining = target.speed_rpm - drive.offset_rpm - self.reference - target.step_rpm
        error = remaining / slope + self._offset.value
        self._direct = lagged(self._direct, _unexplained(target), dt, _DIRECT_S)
        error -= self._direct
        # There is only time to hurry a plant that is slower than the loop.
        lead = _LEAD * -math.expm1(-(drive.lag_s + target.inertia_s) / (3 * time_s))
        error += lead * (self._error_ahead(target, drive) + self._offset.value)
        return Gains(0.0, -slope * math.expm1(-dt / time_s) / dt), error

    def _error_ahead(self, target: Target, drive: DriveState) -> float:
        """The error that will be left when a move that is made now reaches the pump."""
        assert self.reference is not None
        dt, before = self._dt, self._undelayed_rpm
        self._drive_rpm = lagged(self._drive_rpm, self.reference, dt, drive.lag_s)
        self._undelayed_rpm = lagged(before, self._drive_rpm, dt, target.inertia_s)
        on_its_way_rpm = (self._undelayed_rpm - before) / dt * (drive.dead_time_s + dt)
        return target.setpoint - target.controlled.value - on_its_way_rpm / target.rpm_per_unit

    def command(self, activity: Activity) -> DriveCommand:
        assert self.reference is not None
        loop = None if self.setpoint is None else self._loop
        lowest = self.reference <= self.low
        return DriveCommand(self.reference, activity, loop, self.limited, self.limit, lowest)
