"""One drive: its reference, which nothing can move faster than the ramp, and its loop."""

import math
from typing import NamedTuple

from simple_pid import PID

from slurryd.daemon.control.config import DriveId, StationConfig
from slurryd.daemon.control.records import DriveCommand, DriveState, Gains
from slurryd.daemon.control.regulation.oscillation import OscillationDetector
from slurryd.daemon.control.regulation.protection import NO_CEILING, Ceiling
from slurryd.daemon.control.report import Activity
from slurryd.daemon.control.smoothing import lagged, toward
from slurryd.models.numeric import clamp

FEED_FORWARD_SHARE = 0.9
"""Of the ramp. The rest is left for the loop."""
_SLOWEST = 0.03
"""Of the top speed. Any slower, and a pump that we had turned down would look stopped."""
_ESTIMATOR_S = 7.0
"""About how long the estimator takes to see a change. The loop has the rest of `response_s`."""
_LEAST_SHARE_OF_RESPONSE = 0.3
_SMOOTH_S = 120.0
"""Where a steady flow matters more than an exact one."""
_ZERO = Gains(0.0, 0.0)


class Target(NamedTuple):
    """What a loop is asked for in one cycle. The unit is that of the quantity that it holds."""

    setpoint: float
    value: float
    """As estimated."""
    speed_rpm: float
    """The speed at which the estimated plant would settle at the setpoint."""
    step_rpm: float
    """How far the setpoint's own move, and slurry on its way, have moved that speed."""
    rpm_per_unit: float
    tunable: bool = True
    """Gains in the settings apply to it."""
    smooth: bool = False


class DriveLoop:
    """Each cycle calls `prepare`, and then `steer` or `regulate`.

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
        self._target: Target | None = None
        self._gains, self._base, self._expected, self._error = _ZERO, 0.0, 0.0, 0.0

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
        self.setpoint, self._target = None, None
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
        if not math.isfinite(sum(target[:5])):  # one NaN would ruin the PID for good
            raise ArithmeticError(f"the loop of {self._id.line} was given a non-finite number")
        if self.setpoint is None or self._target is None:
            self._pid.reset()
            self._base, self._gains, self._expected = self.reference, _ZERO, target.value
            self._error = 0.0
        self.setpoint, self._target, before = target.setpoint, target, self.reference
        gains, error = self._tune(target, drive)
        self._base += target.step_rpm + (self._gains.kp - gains.kp) * self._error  # with no bump
        self._gains, self._error, self._pid.tunings = gains, error, gains
        wanted = self._base + (self._pid(-error, dt=self._dt) or 0.0)
        # A drive that does not follow would only be left further behind.
        held = before if (wanted - before) * drive.astray > 0 else wanted
        reference = self._move(min(held, ceiling.speed_rpm))
        # Tracking: whatever the limits and the ramp have refused is not left to wind up.
        self._base += reference - wanted
        self.behind = target.speed_rpm - drive.offset_rpm - reference > self.step
        self.limited, self.limit = 0, ""
        if held != wanted:
            self.limited, self.limit = drive.astray, "the drive does not follow"
        elif wanted > ceiling.speed_rpm and ceiling.limit:
            self.limited, self.limit = 1, ceiling.limit
        elif wanted > self.high:
            self.limited, self.limit = 1, "max_speed_rpm"
        elif wanted < self.low:
            self.limited, self.limit = -1, "min_speed_rpm"
        feedback = 0.0 if self.limited else reference - before - target.step_rpm
        self.oscillation.add(feedback, reference, self._dt)

    def _tune(self, target: Target, drive: DriveState) -> tuple[Gains, float]:
        """The gains, and the error that they act on."""
        assert self.reference is not None
        control, dt, slope = self._control, self._dt, target.rpm_per_unit
        given = (control.kp, control.ki, control.kd)
        if target.tunable and any(gain is not None for gain in given):
            # Those that are not given are a PI's that cancels `lag_s`. It does not see the error
            # of a flow that is still on its way, or it would repeat the feed-forward's move.
            ki = slope / max(control.response_s, 3 * dt)
            usual = (ki * dt / math.expm1(min(dt / control.lag_s, 50)), ki, 0.0)
            self._expected = lagged(self._expected, target.setpoint, dt, control.lag_s)
            error = clamp(target.value, *sorted((self._expected, target.setpoint))) - target.value
            return Gains(*(u if g is None else g for u, g in zip(usual, given, strict=True))), error
        response_s = control.response_s
        time_s = max(response_s - _ESTIMATOR_S, _LEAST_SHARE_OF_RESPONSE * response_s, dt)
        time_s = max(time_s, _SMOOTH_S * target.smooth) * self.oscillation.back_off
        remaining = target.speed_rpm - drive.offset_rpm - self.reference - target.step_rpm
        return Gains(0.0, -slope * math.expm1(-dt / time_s) / dt), remaining / slope

    def command(self, activity: Activity) -> DriveCommand:
        assert self.reference is not None
        lowest, target = self.reference <= self.low, self._target
        if self.setpoint is None or target is None:
            return DriveCommand(
                self.reference, activity, limited=self.limited, limit=self.limit, at_lowest=lowest
            )
        return DriveCommand(
            self.reference,
            activity,
            self.setpoint,
            target.speed_rpm,
            self._gains,
            Gains(*self._pid.components),
            1 / target.rpm_per_unit,
            self.limited,
            self.limit,
            lowest,
        )
