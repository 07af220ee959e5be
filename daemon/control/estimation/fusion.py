"""One network's filter: it expects each reading, tests it, and then learns from it."""

import math
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from slurryd.daemon.control.config import NO_FLOW_SHARE, StationConfig
from slurryd.daemon.control.estimation.changes import LARGE_CHANGE, Changes
from slurryd.daemon.control.estimation.diagnosis import JumpTest, Readings, Verdict
from slurryd.daemon.control.estimation.dynamics import Dynamics, Inputs
from slurryd.daemon.control.estimation.expectation import Expectation, LineInputs
from slurryd.daemon.control.estimation.instruments import FLOW, LEVEL, instruments_of
from slurryd.daemon.control.estimation.kalman import correction
from slurryd.daemon.control.estimation.network import Network, Outputs
from slurryd.daemon.control.estimation.pace import Pace
from slurryd.daemon.control.estimation.still import StillLevel
from slurryd.daemon.control.records import Measurements
from slurryd.models.numeric import Array, Indices

_FIT_STEPS, _FIT_TOLERANCE = 8, 1e-3
_FIT_AFTER_S = 45.0
"""After so long a cycle the plant may be anywhere, so every cycle is fitted step by step."""
_FREE_FLOW = 100.0
"""A variance so large that a fit moves the flow before it moves anything else."""
_BALANCE_KPA = 0.1
_FIRST_FLOW = 0.7
"""Of the full flow: where the first fit starts on a line with no meter."""
_ROLLBACK_DOUBT = 1 / 3
"""The share by which the undoing of a drift may be wrong."""
_LONG_RAMP = 0.2
"""Of a displacement pump's speed. Over such a move, an error in its slip looks like a drift."""
_SHAPES = ("pipe_slope", "meter_lag", "pump_droop", "power_slope", "fixed_loss")
"""These are learned only from moves that were asked for. A loop's answer to noise would mislead."""
_PUMP_SHAPES = ("pump_droop", "power_slope", "fixed_loss", "head_by_density", "power_by_density")
"""Where power is what shows each pump's flow, it cannot also show these."""
_KEPT_AT_A_RELOAD = ("meter_lag", "gauge_lag", "level", "density", "gauge_density", "pipe_density")


class Fusion:
    def __init__(self, config: StationConfig, names: Sequence[str]) -> None:
        self.network = network = Network(config, names)
        self.dynamics = dynamics = Dynamics(config, network)
        self.instruments = list(instruments_of(config, network))
        moves = config.settings.mode == "auto" and any(x.kind is FLOW for x in self.instruments)
        self.x, self.covariance = network.start(cautious=moves), dynamics.prior.copy()
        self.outputs: Outputs
        self.drift: Array = np.zeros(network.layout.size)
        """How fast the estimates are moving of themselves, each second."""
        self._index, self._fitted = network.layout.indices, False
        self._assumed: dict[int, float] = {}
        self._displacement_rpm = 0.0
        self._expectation = Expectation(config, network, self.instruments, dynamics.unwatched)
        self._changes, self._pace = Changes(network, dynamics), Pace(config, network, dynamics)
        self.jumps, self._still = JumpTest(self.instruments), StillLevel(network)
        self._drifts = self._changes.drift_test(self.instruments)
        self._by_density = [int(k[0]) for name, k in self._index.items() if "_by_" in name]
        """An upset says nothing of these."""
        self._shapes = np.concatenate([self._index[name] for name in _SHAPES]).tolist()
        self._of_pumps = np.concatenate([self._index[name] for name in _PUMP_SHAPES]).tolist()

    def carry_on_from(self, other: Self) -> None:
        """Take over what new settings do not change: the slurry, the noise, and any doubts."""
        self.instruments[:], self.jumps = other.instruments, other.jumps
        self._expectation.flowing_s = other._expectation.flowing_s
        for name in _KEPT_AT_A_RELOAD if other._fitted else ():
            self.x[self._index[name]] = other.x[other._index[name]]

    def value(self, name: str, i: int = 0) -> float:
        return float(self.x[self._index[name][i]])

    def sigma(self, name: str, i: int = 0) -> float:
        k = self._index[name][i]
        return math.sqrt(max(self.covariance[k, k], 0.0))

    def assume(self, name: str, i: int, value: float, sigma: float) -> None:
        """Replace all that is known of one variable."""
        k = self._index[name][i]
        self.x[k], self._assumed[int(k)] = value, sigma
        self._isolate(int(k), sigma)

    def _isolate(self, k: int, sigma: float) -> None:
        self.covariance[k] = self.covariance[:, k] = 0.0
        self.covariance[k, k] = sigma**2

    def forgive(self, lines: Collection[str]) -> None:
        """Believe these lines' instruments again, whatever they read, and fit to them afresh."""
        for j, each in enumerate(self.instruments):
            if each.suspicion and each.place[0] in lines:
                self.jumps.trust(j, at_once=True)
                self._expectation.upset()
                self._fitted = False

    def step(
        self,
        lines: Sequence[LineInputs],
        displacement_rpm: float,
        measurements: Measurements,
        dt: float,
        *,
        moved: bool,
    ) -> None:
        """`moved` says that the pumps have lately been moved on purpose."""
        inputs = self._inputs(lines, displacement_rpm)
        read = [each.read(measurements, self.network) for each in self.instruments]
        values, frozen = np.array(read, dtype=float).reshape(-1, 2).T
        if self._fitted:
            self._predict(inputs, dt)
            self._mark_still_level(values, frozen, dt)
        else:
            self._guess_flows(inputs, values)
        if abs(displacement_rpm - self._displacement_rpm) > _LONG_RAMP * displacement_rpm:
            self._displacement_rpm = displacement_rpm
            self._expectation.upset()
            self._drifts.restart()
        self._expectation.advance(lines, self.outputs, dt)
        r = self._expectation.compare(values, frozen > 0, self.outputs, self.covariance, dt)
        verdict = self.jumps.judge(r, self._explanations, dt) if self._fitted else Verdict.AGREE
        if verdict is Verdict.WAIT:
            return
        used = np.flatnonzero(r.present & self.jumps.trusted)
        colours = [self.instruments[j].noise.colour for j in used]
        noise = r.variance[used] * colours * self.jumps.fade[used]
        large = False
        if verdict is Verdict.CHANGED:
            doubt = self._changes.doubt(r, used, self.instruments, self._settled())
            self.covariance, self.x[self._index["friction_rate"]] = self.covariance + doubt, 0.0
            if large := np.abs(r.innovation[used] / r.scale[used]).max() > LARGE_CHANGE:
                self._expectation.upset()
        if large or dt >= _FIT_AFTER_S or not self._fitted:
            sound = self._expectation.to_fit(used, values, self.outputs) | (not large)
            learn = moved and self._fitted and dt >= _FIT_AFTER_S
            self._fit(inputs, used[sound], values[used][sound], noise[sound], dt, moved=learn)
        elif len(used):
            self._correct(r, used, noise, dt, moved)

    def _mark_still_level(self, values: Array, frozen: Array, dt: float) -> None:
        for j in (j for j, each in enumerate(self.instruments) if each.kind is LEVEL):
            frozen[j] += self._still.frozen(values[j], self.x, sum(self.outputs["flow"]), dt)
            if frozen[j] and self.jumps.trusted[j]:
                before, self.x = self.x, self._still.undone(self.x)
                self.outputs.move(self.x - before)

    def _inputs(self, lines: Sequence[LineInputs], displacement_rpm: float) -> Inputs:
        running = [line.running for line in lines]
        if self.network.kind == "parallel":
            open_ = [line.running and line.modelled for line in lines]
            given = [line.given_m3h * line.running for line in lines]
        else:
            open_ = [any(running) and all(line.modelled for line in lines)]
            given = [lines[0].given_m3h * any(running)]
        speeds = [*(line.speed_rpm for line in lines), displacement_rpm]
        return Inputs(speeds, running, np.array(open_), np.array(given))

    def _guess_flows(self, inputs: Inputs, values: Array) -> None:
        full = self.network.full_m3h
        guess = np.where(inputs.open, _FIRST_FLOW, inputs.given_m3h / full)
        for each, value in zip(self.instruments, values, strict=True):
            if each.output == "metered_flow" and inputs.open[each.index] and math.isfinite(value):
                guess[each.index] = max(value, 0.0) / full[each.index]
        index, x = self._index, self.x
        x[index["flow"]] = x[index["metered_flow"]] = guess
        shares = (guess * full + 1e-9) / (guess * full + 1e-9).sum()
        self.covariance = self.dynamics.first_covariance(shares)
        for k, sigma in self._assumed.items():
            self._isolate(k, sigma)
        if self.network.header:
            x[index["pipe_density"][-1]] = shares @ x[index["density"]]
        self.outputs = self.network.evaluate(self.x, inputs.speeds_rpm, inputs.turning)

    def _predict(self, inputs: Inputs, dt: float) -> None:
        carried, first, noise = self.dynamics.carry(self.x, self.covariance, dt)
        self.drift = (carried - self.x) / dt
        self.x, second, self.outputs = self.dynamics.flow(carried, inputs, dt)
        self._pace.add_noise(noise, self.outputs, self.instruments, dt)
        self.covariance = second @ (first @ self.covariance @ first.T + noise) @ second.T
        self._drifts.advance(second @ first, self.x, dt)

    def _settled(self) -> Array:
        return self._changes.settled(self.outputs, self._expectation.rows(self.outputs))

    def _explanations(self) -> list[Array]:
        return self._changes.explanations(self._settled())

    def _held(self, *, moved: bool) -> list[int]:
        """What must not be learned now. Until its gauge counts, a density would only wander."""
        densities = enumerate(self._index["density"].tolist())
        unread = [k for i, k in densities if not self._expectation.flushed(i)]
        if any(each.output == "header" and each.suspicion for each in self.instruments):
            # Without its gauge, the header's friction and the lines' could wander apart unseen.
            unread += [int(self._index[name][-1]) for name in ("friction", "friction_rate")]
            self.x[unread[-1]] = 0.0
        if all(self.dynamics.unmetered):
            unread += self._of_pumps
        return unread if moved else self._shapes + unread

    def _fit(
        self, inputs: Inputs, used: Indices, values: Array, noise: Array, dt: float, *, moved: bool
    ) -> None:
        """Gauss-Newton steps towards estimates that fit the readings and balance each pump."""
        network, layout = self.network, self.network.layout
        flow, meter, friction = (self._index[n] for n in ("flow", "metered_flow", "friction"))
        prior, covariance, x = self.x.copy(), self.covariance.copy(), self.x.copy()
        covariance[flow] = covariance[meter] = covariance[:, flow] = covariance[:, meter] = 0.0
        for a, b in ((flow, flow), (flow, meter), (meter, flow), (meter, meter)):
            covariance[a, b] = np.where(inputs.open, _FREE_FLOW, 0.0)
        prior[meter], held = prior[flow], self._held(moved=moved)
        if dt < _FIT_AFTER_S:
            held = held + self._by_density
        for _ in range(_FIT_STEPS):
            out = network.evaluate(x, inputs.speeds_rpm, inputs.turning)
            surplus = np.arange(len(out.values))[out.rows["surplus"]]
            moving = inputs.open & ((x[flow] > NO_FLOW_SHARE / 2) | (out.values[surplus] > 0))
            rows = np.concatenate([self._expectation.rows(out)[used], surplus[moving]])
            wanted = np.concatenate([values, np.zeros(moving.sum())])
            innovation = wanted - out.values[rows] - out.slopes[rows] @ (prior - x)
            variance = np.concatenate([noise, np.full(moving.sum(), _BALANCE_KPA**2)])
            made = correction(covariance, out.slopes[rows], innovation, variance, held)
            before, x = x, np.clip(prior + made.change, layout.low, layout.high)
            # Friction is an exponential, which a full step would overshoot.
            x[friction] = np.minimum(x[friction], before[friction] + 1.0)
            if np.abs(x - before)[[*flow, *friction]].max() < _FIT_TOLERANCE:
                break
        out.move(x - before)
        if not self._fitted:
            x[self._index["tank_flow"]] = x[flow] @ network.full_m3h / network.full_m3h.sum()
        self.x, self.outputs = x, out
        self._drifts.restart()
        # With every link down at the start there is nothing to fit, and it is tried again.
        if self._fitted or len(used) or not self.instruments:
            self._fitted, self.covariance = True, made.covariance

    def _correct(self, r: Readings, used: Indices, noise: Array, dt: float, moved: bool) -> None:
        slopes = self.outputs.slopes[self._expectation.rows(self.outputs)[used]]
        made = correction(
            self.covariance, slopes, r.innovation[used], noise, self._held(moved=moved)
        )
        self._pace.hasten(self.covariance, made.covariance, made.change, dt)
        change, self.covariance = made.change, made.covariance
        if drift := self._drifts.add(used, r, slopes, made):
            change = change + drift.error
            self.covariance += _ROLLBACK_DOUBT**2 * np.outer(drift.error, drift.error)
            if drift.instrument is not None:
                how = f"it has drifted {'up' if drift.share > 0 else 'down'}"
                why = f"{how} by {100 * abs(drift.share):.0f} % against the other instruments"
                self.jumps.doubt(drift.instrument, why + ", or one of them has" * drift.undecided)
        layout = self.network.layout
        before, self.x = self.x, np.minimum(np.maximum(self.x + change, layout.low), layout.high)
        self.outputs.move(self.x - before)
