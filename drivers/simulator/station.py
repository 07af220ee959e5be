"""What the virtual PLC needs of a station, whichever physics stand behind it."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from slurryd.drivers.simulator.handshake import PlcHandshake


class SpeedRange(Protocol):
    @property
    def min_speed_rpm(self) -> float: ...

    @property
    def max_speed_rpm(self) -> float: ...


@dataclass
class Motor:
    """A variable-speed drive: a dead time and a lag behind its setpoint, under its own ramp."""

    limits: SpeedRange
    lag_s: float
    ramp_rpm_s: float
    local_rpm: float
    speed_rpm: float = 0.0
    setpoint_rpm: float = 0.0
    stuck: bool = False
    dead_time_s: float = 0.0
    step_rpm: float = 0.0
    """The drive takes its setpoint, and reports its speed, in steps of this size."""
    _waiting: deque[list[float]] = field(default_factory=deque, repr=False)

    def set_local(self, speed_rpm: float) -> None:
        low, high = self.limits.min_speed_rpm, self.limits.max_speed_rpm
        self.local_rpm = self.setpoint_rpm = float(min(max(speed_rpm, low), high))

    def stepped(self, speed_rpm: float) -> float:
        return round(speed_rpm / self.step_rpm) * self.step_rpm if self.step_rpm else speed_rpm

    def advance(self, dt: float, *, running: bool) -> None:
        target = self.stepped(self.setpoint_rpm) if running else 0.0
        if self.dead_time_s:
            target = self._delayed(target, dt)
        if running and self.stuck:
            return
        move = (self.speed_rpm - (target if running else 0.0)) * math.expm1(-dt / self.lag_s)
        most = self.ramp_rpm_s * dt
        self.speed_rpm += most if move > most else -most if move < -most else move

    def _delayed(self, target: float, dt: float) -> float:
        """The mean of the setpoints that reach the drive in this step."""
        waiting = self._waiting
        if not waiting:
            waiting.append([self.dead_time_s, target])
        waiting.append([dt, target])
        left, total = dt, 0.0
        while len(waiting) > 1 and waiting[0][0] <= left:
            lasting, value = waiting.popleft()
            left, total = left - lasting, total + lasting * value
        waiting[0][0] -= left
        return (total + left * waiting[0][1]) / dt


@dataclass(kw_only=True)
class PumpLine:
    truth: dict[str, float]
    """The slurry's conditions in the tank, and head_, friction_ and efficiency_multiplier."""
    motor: Motor
    full_flow_m3h: float = 0.0
    running: bool = False
    tripped: bool = False
    drift_pct: float = 0.0
    flow_m3h: float = 0.0
    back_kpa: float = 0.0
    """At a displacement pump's inlet."""
    delivery_kpa: float = 0.0
    """What a displacement pump delivers into."""
    useful_volume_m3: float = 1e4

    @property
    def turning(self) -> bool:
        return self.running and not self.tripped

    @property
    def shut(self) -> bool:
        """A pump in parallel has its valve shut once it has nearly come to rest."""
        motor = self.motor
        return not self.turning and motor.speed_rpm < 0.25 * motor.limits.min_speed_rpm + 1

    @property
    def motors(self) -> dict[str, Motor]:
        """By the prefix of their signals."""
        return {"": self.motor}


class SimulatedStation(ABC):
    lines: Mapping[str, PumpLine]

    def __init__(self, handshake: PlcHandshake, *, remote_start: bool) -> None:
        self.handshake = handshake
        self.remote_start = remote_start
        """Under the permit, run_request starts and stops the pumps."""
        self.orders = {"demand_flow_m3h": 0.0, "demand_solids_t_h": 0.0, "tariff_per_kwh": 0.0}
        """Values that the PLC holds, and no instrument measures."""
        self.truth: dict[str, float] = {}
        """True values of the whole station that events may move."""
        self.header_kpa = 0.0
        self.allowed = True
        """False while the operator has taken the pumps back."""
        self.arm = False
        self.alive_s = 0.0
        self.grants = 0

    @property
    def flow_m3h(self) -> float:
        return sum(line.flow_m3h for line in self.lines.values())

    def turn_motors(self, dt: float) -> None:
        for line in self.lines.values():
            for motor in line.motors.values():
                motor.advance(dt, running=line.turning)

    @abstractmethod
    def settle(self) -> None:
        """Come to the steady state of the local speeds, before the clock starts."""

    @abstractmethod
    def advance(self, dt: float) -> None: ...

    @abstractmethod
    def readings(self, line: str) -> dict[str, float]:
        """The true values at a line's instruments, or at the station's if `line` is empty."""
