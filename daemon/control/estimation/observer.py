"""One circuit's filter, cycle by cycle: predict, screen the readings, update, and cross-check."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from slurryd.daemon.control.config import NO_FLOW_SHARE, StationConfig
from slurryd.daemon.control.estimation import tuning
from slurryd.daemon.control.estimation.circuit import Circuit
from slurryd.daemon.control.estimation.dynamics import Dynamics
from slurryd.daemon.control.estimation.ekf import Ekf, Observation
from slurryd.daemon.control.estimation.faults import Faults
from slurryd.daemon.control.estimation.model import Inputs, Model, Outputs
from slurryd.daemon.control.estimation.sensors import (
    DensityGauge,
    LineNow,
    Meter,
    Moment,
    Sensor,
    sensors_of,
)
from slurryd.daemon.control.estimation.vote import Point
from slurryd.daemon.control.records import Measurements
from slurryd.daemon.control.smoothing import Timer
from slurryd.models.numeric import Array

_FREE_FLOW = 3.0
"""A deviation so large that a fit moves the flow before it moves anything else."""
_BALANCE_KPA = 0.1
_FIRST_FLOW = 0.7
"""Of the full flow: where the first fit starts on a line with no meter."""
_SHAPES = ("pipe_slope", "meter_lag")
"""These are learned only from moves that were asked for. A loop's answer to noise would mislead."""
_KEPT_AT_A_RELOAD = ("meter_lag", "level", "density", "gauge_density", "pipe_density")


class Observer:
    def __init__(self, config: StationConfig, names: Sequence[str]) -> None:
        self.circuit = circuit = Circuit(config, names)
        self.model = model = Model(circuit)
        self.dynamics = Dynamics(config, model)
        self.sensors = list(sensors_of(config, model))
        self.meters = [sensor for sensor in self.sensors if isinstance(sensor, Meter)]
        self.faults = Faults(model, self.sensors, config.cycle_s)
        self.index = model.layout.index
        x = model.start(cautious=config.settings.mode == "auto" and bool(self.meters))
        self.ekf = Ekf(x, self.dynamics.prior.copy(), model.layout.low, model.layout.high)
        self.outputs: Outputs
        self.trend: Array = np.zeros(len(x))
        """How fast the state is moving of itself, each second."""
        self.fitted = False
        # A plant that is found running has done so for long.
        self.flowing_s = [math.inf] * circuit.count
        self._running_s = [math.inf] * circuit.count
        self._far_off, self._bounded = Timer(), Timer()
        self.failure = ""
        self._assumed: dict[int, float] = {}
        self._identity = np.eye(len(x))
        self._followed = (
            set() if circuit.displacement else {"flow_m3h", config.demand.kind} - {"level_m"}
        )
        """The signals that a loop must follow closely. A level's loop is slow on purpose, and a
        displacement pump's flow hardly ever changes of itself."""

    def carry_on_from(self, other: Self) -> None:
        """Take over what new settings do not change: the slurry, and each instrument's noise."""
        self.flowing_s = other.flowing_s
        for mine, theirs in zip(self.sensors, other.sensors, strict=True):
            mine.noise = theirs.noise
        for name in _KEPT_AT_A_RELOAD if other.fitted else ():
            self.ekf.x[self.index[name]] = other.ekf.x[other.index[name]]

    def value(self, name: str, i: int = 0) -> float:
        return self.ekf.x.item(self.index[name][i])

    def sigma(self, name: str, i: int = 0) -> float:
        return self.ekf.sigma(self.index[name][i])

    def flow_sigma_m3h(self) -> float:
        """Of all its flows together."""
        row = self.outputs.jacobian[self.outputs.rows["flow"]].sum(0, keepdims=True)
        return math.sqrt(max(self.ekf.variance_of(row).item(), 0.0))

    def _at_a_bound(self, dt: float) -> str:
        """A pump's multiplier at its bound means that the model has failed, not an instrument."""
        found = [
            f"the estimate of {line}'s {name} is at its bound"
            for name in ("head", "efficiency")
            for i, line in enumerate(self.circuit.names)
            if self.flowing_s[i] and self._running_s[i]
            if not tuning.STATES[name].low < self.value(name, i) < tuning.STATES[name].high
        ]
        return found[0] if self._bounded.held(bool(found), dt, tuning.BOUND_S) else ""

    def assume(self, name: str, i: int, value: float, sigma: float) -> None:
        """Replace all that is known of one state."""
        self._assumed[self.index[name][i]] = sigma
        self.ekf.reset(self.index[name][i], value, sigma)

    def vouch(self, sensor: Sensor) -> None:
        """Believe an instrument again, whatever it reads, and fit to it afresh."""
        if sensor.suspicion:
            self.faults.clear(sensor, afresh=True)
            self.fitted = False

    def step(
        self,
        lines: Sequence[LineNow],
        displacement_rpm: float,
        measurements: Measurements,
        dt: float,
        *,
        moved: float,
    ) -> None:
        """`moved` is by how much the pumps have lately been moved on purpose."""
        u = self._inputs(lines, displacement_rpm)
        flow_jacobian = self._predict(u, dt) if self.fitted else self._guess(u, measurements)
        now = self._moment(lines, dt, moved)
        self._read(measurements, now)
        if self.fitted:
            for gauge in self.faults.screen(now, self.ekf):
                self._unlearn_level(gauge, u)
        used = [sensor for sensor in self.sensors if sensor.believed and sensor.fresh]
        if self.fitted:
            self._open_up(used, now, flow_jacobian)
        # An upset in the middle of a move would pass for the shape of a curve.
        calm = not any(s.waiting or s.surprised_by**2 > s.variance for s in self.sensors)
        fixed = self._fixed_states(moved=moved > tuning.LEAST_MOVE and calm and self.fitted)
        if not self.fitted or dt >= tuning.SLOW_CYCLE_S or self._lost_track(dt):
            self._fit(u, used, fixed)
        elif used:
            before = self.ekf.x
            self.ekf.update(self._observation(used, self.outputs), fixed)
            change, head = self.ekf.x - before, self.index["head"]
            self.outputs.move(change)
            # The state is ln(head), so a head that has grown by Δ has moved it by ln(1 + Δ), not Δ.
            grown = np.maximum(change[head], 0.0)
            self.ekf.x[head] -= grown - np.log1p(grown)
        for sensor in self.sensors:
            sensor.after_update(self.outputs)
        for sensor in self.faults.cross_check(now._replace(out=self.outputs)):
            self._unlearn(sensor)
        self.failure = self._at_a_bound(dt)

    def _inputs(self, lines: Sequence[LineNow], displacement_rpm: float) -> Inputs:
        running = [line.running for line in lines]
        if self.circuit.kind == "parallel":
            open_ = [line.running and line.modelled for line in lines]
            given = [line.given_m3h if line.running else 0.0 for line in lines]
        else:
            open_ = [any(running) and all(line.modelled for line in lines)]
            given = [lines[0].given_m3h if any(running) else 0.0]
        speeds = [*(line.speed_rpm for line in lines), displacement_rpm]
        return Inputs(speeds, running, np.array(open_), np.array(given))

    def _guess(self, u: Inputs, measurements: Measurements) -> Array:
        """Start from the meters' readings. Returns the Jacobian of that step."""
        circuit, index, x = self.circuit, self.index, self.ekf.x
        flows = np.where(u.open, _FIRST_FLOW * circuit.full_m3h, u.given_m3h)
        for meter in (m for m in self.meters if not (m.shared or m.suspicion) and u.open[m.i]):
            if (reading := measurements.good(*meter.place)) is not None:
                flows[meter.i] = max(reading, 0.0)
        x[index["flow"]] = x[index["metered_flow"]] = flows / circuit.full_m3h
        shares = (flows + 1e-9) / (flows + 1e-9).sum()
        self.ekf.covariance = self.dynamics.first_covariance(shares)
        for k, sigma in self._assumed.items():
            self.ekf.reset(k, x[k], sigma)
        if circuit.header:
            x[index["pipe_density"][-1]] = shares @ x[index["density"]]
        self.outputs = self.model.outputs(x, u)
        return self._identity

    def _predict(self, u: Inputs, dt: float) -> Array:
        """Returns the Jacobian of the flows' half."""
        ekf = self.ekf
        carried = self.dynamics.carry(ekf.x, dt)
        self.trend = (carried.x - ekf.x) / dt
        ekf.predict(*carried, self.dynamics.process_noise(ekf.covariance, dt))
        if any(sensor.output == "header" and sensor.suspicion for sensor in self.sensors):
            # Without its gauge, the header's friction and the lines' could wander apart unseen.
            ekf.reset(self.index["friction"][-1], self.value("friction", -1), 0.0)
            ekf.reset(self.index["friction_rate"][-1], 0.0, 0.0)
        flowed, self.outputs = self.dynamics.flow(carried.x, u, dt)
        ekf.predict(*flowed)
        return flowed.jacobian

    def _moment(self, lines: Sequence[LineNow], dt: float, moved: float) -> Moment:
        circuit, flows = self.circuit, self.ekf.x[self.index["flow"]].tolist()
        metered = [False] * circuit.count
        for meter in (m for m in self.meters if (m.present or not self.fitted) and not m.suspicion):
            running = [i for i in meter.lines if lines[i].running]
            for i in running if circuit.flows == 1 or len(running) == 1 else ():
                metered[i] = True
        for i, line in enumerate(lines):
            flowing = flows[circuit.flow_of(i)] > NO_FLOW_SHARE or circuit.unwatched[i]
            self.flowing_s[i] = self.flowing_s[i] + dt if flowing else 0.0
            self._running_s[i] = self._running_s[i] + dt if line.running else 0.0
        return Moment(self.outputs, lines, self._running_s, self.flowing_s, metered, moved, dt)

    def _read(self, measurements: Measurements, now: Moment) -> None:
        spreads = self.ekf.variance_of(self.outputs.jacobian[self._rows(self.sensors)])
        for sensor, spread in zip(self.sensors, spreads.tolist(), strict=True):
            sensor.spread = max(spread, 0.0)
            sensor.read(measurements.by_place[sensor.place], now)

    def _rows(self, sensors: Sequence[Sensor]) -> list[int]:
        return [self.outputs.rows[sensor.output].start + sensor.i for sensor in sensors]

    def _observation(self, used: Sequence[Sensor], out: Outputs) -> Observation:
        rows = self._rows(used)
        innovation = np.array([sensor.value for sensor in used]) - out.values[rows]
        variance = np.array([sensor.update_variance for sensor in used])
        return Observation(innovation, out.jacobian[rows], variance)

    def _open_up(self, used: Sequence[Sensor], now: Moment, flow_jacobian: Array) -> None:
        """Let the state follow each reading that keeps surprising the filter."""
        directions, temper = [], self.circuit.temper
        for sensor in used:
            followed = sensor.place[1] in self._followed
            sigmas = temper.followed_sigmas if followed else temper.other_sigmas
            if self.circuit.displacement and isinstance(sensor, Meter):
                sigmas = tuning.JUMP_SIGMAS
            size = sensor.surprise(now, sigmas)
            for cause in sensor.causes(now) if size > 1e-3 * sensor.sigma else ():
                directions.append(flow_jacobian[:, list(cause)] @ list(cause.values()) * size)
        if directions:
            self.ekf.inflate_covariance(np.array(directions).T)

    def _fixed_states(self, *, moved: bool) -> list[int]:
        """What must not be learned now."""
        index, agreed = self.index, all(self.faults.agreed)
        names = [] if moved and agreed else list(_SHAPES)
        if not agreed:
            names.append("friction_by_density")
        fixed = {k for name in names for k in index[name]}
        for i, flowing_s in enumerate(self.flowing_s):
            if flowing_s < tuning.GAUGE_FLUSHED_S:  # with no gauge, it would only wander
                fixed.add(index["density"][i])
        if self.fitted and not moved:
            # With no gauge on a pump, only a move can tell its head from its pipe's friction.
            seen = {s.i for s in self.sensors if s.output in ("discharge", "interstage", "shaft")}
            fixed |= {k for i, k in enumerate(index["head"]) if i not in seen}
        return sorted(fixed)

    def _lost_track(self, dt: float) -> bool:
        """Where a check valve opens or shuts, no small step of the state can fit a meter."""
        far = any(
            m.believed and abs(m.innovation) > tuning.LOST_TRACK * m.scale for m in self.meters
        )
        return self._far_off.held(far, dt, tuning.LOST_TRACK_S)

    def _fit(self, u: Inputs, used: Sequence[Sensor], fixed: Sequence[int]) -> None:
        """Find the steady state that fits the readings, in which no slurry accelerates."""
        ekf, flow, meter = self.ekf, self.index["flow"], self.index["metered_flow"]
        for k in flow + meter:
            ekf.reset(k, ekf.x[k], 0.0)
        ekf.x[meter] = ekf.x[flow]
        both = self._identity[:, flow] + self._identity[:, meter]
        ekf.inflate_covariance(_FREE_FLOW * both * u.open)

        def observe(x: Array) -> Observation:
            out = self.model.outputs(x, u)
            seen, surplus = self._observation(used, out), out.rows["surplus"]
            moving = u.open & ((x[flow] > NO_FLOW_SHARE / 2) | (out.values[surplus] > 0))
            return Observation(
                np.concatenate([seen.innovation, -out.values[surplus][moving]]),
                np.vstack([seen.jacobian, out.jacobian[surplus][moving]]),
                np.concatenate([seen.variance, np.full(moving.sum(), _BALANCE_KPA**2)]),
            )

        ekf.update_iterated(observe, fixed)
        if not self.fitted:
            full = self.circuit.full_m3h
            ekf.x[self.index["tank_flow"]] = ekf.x[flow] @ full / full.sum()
        self.outputs = self.model.outputs(ekf.x, u)
        # With every link down at the start there is nothing to fit, and it is tried again.
        self.fitted |= bool(used) or not self.sensors

    def _unlearn(self, sensor: Sensor) -> None:
        """Undo what an instrument taught the filter while it drifted."""
        ekf, index = self.ekf, self.index
        if isinstance(sensor, DensityGauge):
            for i in sensor.lines:
                density = self.faults.usual(sensor)
                ekf.x[index["head"][i]] += math.log(self.value("density", i) / density)
                ekf.x[index["density"][i]] = density
            return
        for i in sensor.lines:
            pump = self.faults.pumps[i]
            # A wrong level passes for a change of the pump, which is soon taken as agreed.
            by_level = pump.agreed._replace(head_ratio=pump.usual_head_ratio)
            self._restore_pump(i, pump.agreed if isinstance(sensor, Meter) else by_level)
        # The pipes, or the level, must now take up what the pumps have given back.
        states = index["level"] + index["tank_flow"]
        if isinstance(sensor, Meter):
            states = [index["friction"][i] for i in sensor.lines]
        ekf.inflate_covariance(self._identity[:, states] * tuning.STATES["friction"].prior.shared)

    def _unlearn_level(self, gauge: Sensor, u: Inputs) -> None:
        """A level that stood still has taught the filter that the tank's flows balance."""
        states = self.index["level"] + self.index["tank_flow"]
        self.ekf.x[states] = self.faults.before_still(gauge)
        self.outputs = self.model.outputs(self.ekf.x, u)

    def _restore_pump(self, i: int, agreed: Point) -> None:
        """Give a pump the multipliers that it had when all agreed."""
        index, sigma = self.index, tuning.AGREED_SIGMA
        if agreed.head_ratio > 0:
            name = "displacement" if self.circuit.displacement else "head"
            self.ekf.reset(index[name][i], math.log(agreed.head_ratio), sigma)
        if agreed.power_ratio > 0:
            efficiency = self.value("head", i) - math.log(agreed.power_ratio)
            self.ekf.reset(index["efficiency"][i], efficiency, sigma)
