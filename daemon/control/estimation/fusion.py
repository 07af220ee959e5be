"""One network's filter: it expects each reading, tests it, and then learns from it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from slurryd.daemon.control.config import NO_FLOW_SHARE, StationConfig
from slurryd.daemon.control.estimation import instruments as kinds
from slurryd.daemon.control.estimation.curves import LOWEST_FLOW_SHARE
from slurryd.daemon.control.estimation.diagnosis import DriftTest, JumpTest, Readings, Verdict
from slurryd.daemon.control.estimation.dynamics import Dynamics, Inputs
from slurryd.daemon.control.estimation.kalman import correction
from slurryd.daemon.control.estimation.network import DENSITY_SPAN, Network, Outputs
from slurryd.daemon.control.estimation.variables import SHAPE_DOUBT, Spread
from slurryd.daemon.control.records import Measurements
from slurryd.models.numeric import Array

_STEADY_AFTER_S, _STEADY_AFTER_CYCLES = 30.0, 5
"""After a start or a stop, the model is too rough to blame an instrument for a misfit."""
_GAUGE_FLUSHED_S = 120.0
"""A stopped line's gauge reads settled solids or flush water until flow has long passed it."""
_SPIN_UP_S = 12.0
"""A pump that has just started is far off its curves, and may be starved."""
_FIT_STEPS = 8
_FREE_FLOW = 100.0
"""A variance so large that a fit moves the flow before it moves anything else."""
_FIT_ABOVE = 0.12
"""Of a reading's scale. A larger surprise is beyond straight lines, and is fitted step by step."""
_FIT_AFTER_S = 45.0
"""The same after so long a cycle."""
_LOW_FLOW_DOUBT = 0.15
"""Of its scale: how wrong the model of power can be near shut-off."""
_LOW_FLOW, _LOW_FLOW_SHAPE_DOUBT = 0.45, 3.0
"""Below this share of its best flow, a pump's curves are so many times less sure."""
_PLAY = np.array([[0.015], [0.04]])
_METER_LAG_DOUBT, _GAUGE_LAG_DOUBT = 0.25, 0.3
"""The share of what a reading has yet to catch up with that it may be wrong by."""
_TRANSMITTER_LAG_S = 1.0
_SURPRISE_S = 4.0
_SURPRISE_SIGMAS = 3.0
"""Corrections that keep going one way by more than this show a change: follow it faster."""
_MOST_SURPRISE = 8.0
_RESPONSE_SHARE = 1.2
"""Whatever its noise, a meter is followed within this multiple of `response_s`."""
_MOST_FRICTION_DRIFT = 0.01
_CAN_JUMP = ("friction", "density", "tank_flow", "delivery")
_SHAPES = ("pipe_slope", "meter_lag", "pump_droop", "power_slope", "fixed_loss")
"""These are learned only from moves that were asked for. A loop's answer to noise would mislead."""
_SLURRY_CHANGE = {
    "friction": Spread(0.7, 0.3),
    "density": Spread(40.0),
    "suction_head": Spread(2.0),
    "displacement": Spread(0.5),
    "delivery": Spread(0.5),
}
_PUMP_CHANGE = {"head": Spread(0.2), "efficiency": Spread(0.2), "displacement_power": Spread(0.3)}


class LineInputs(NamedTuple):
    running: bool
    speed_rpm: float
    modelled: bool
    """Its speed is known. If it is not, its flow is its meter's reading."""
    given_m3h: float


class Fusion:
    def __init__(self, config: StationConfig, names: Sequence[str]) -> None:
        self.network = network = Network(config, names)
        self.dynamics = Dynamics(config, network)
        self.instruments = list(kinds.instruments_of(config, network))
        metered = any(each.kind is kinds.FLOW for each in self.instruments)
        self.x, self.covariance = network.start(metered), self.dynamics.first_covariance()
        self.outputs: Outputs
        self.drift = np.zeros(network.layout.size)
        """How fast the estimates are moving of themselves, each second."""
        self._index, self._fitted = network.layout.indices, False
        wear = np.zeros((network.layout.size, len(names)))
        for name in ("head", "efficiency"):
            wear[self._index[name], np.arange(len(names))] = 1.0
        self._wear = wear
        self.jumps, self._drifts = JumpTest(self.instruments), self._drift_test()
        self._shapes = np.concatenate([self._index[name] for name in _SHAPES])
        self._can_jump = np.concatenate([self._index[name] for name in _CAN_JUMP])
        self._surprise, self._expected_surprise = np.zeros((2, len(self._can_jump)))
        self._flowing_s = [math.inf] * len(names)
        self._running_s = [math.inf] * len(names)
        self._steady_s = 0.0
        self._follow_s = _RESPONSE_SHARE * max(config.control.response_s, 3 * config.cycle_s)
        self._steady_after_s = max(_STEADY_AFTER_S, _STEADY_AFTER_CYCLES * config.cycle_s)
        self._running: list[bool] = []
        self._point: Array | None = None
        self._rows: Array | None = None
        self._last_expected = np.zeros(len(self.instruments))

    def _drift_test(self) -> DriftTest:
        """A drift ends up in the pumps' multipliers: those of head, power and displacement."""
        index, identity = self._index, np.eye(len(self.x))
        power = (
            identity[index["head"]] - identity[index["efficiency"]] + identity[index["derating"]]
        )
        others = ("head", "displacement", "displacement_power")
        sinks = np.vstack([power, *(identity[index[name]] for name in others)])
        slurry = identity[:, [*index["friction"], *index["density"]]]
        return DriftTest(self.instruments, self._wear, slurry, sinks)

    def carry_on_from(self, other: "Fusion") -> None:
        """Take over what new settings do not change: the instruments' noise, and any doubts."""
        self.instruments, self.jumps = other.instruments, other.jumps
        self._drifts = self._drift_test()
        self._flowing_s = other._flowing_s
        for name in ("meter_lag", "level", "density", "gauge_density", "pipe_density"):
            if other._fitted:
                self.x[self._index[name]] = other.x[other._index[name]]

    def value(self, name: str, i: int = 0) -> float:
        return float(self.x[self._index[name][i]])

    def sigma(self, name: str, i: int = 0) -> float:
        k = self._index[name][i]
        return math.sqrt(max(self.covariance[k, k], 0.0))

    def assume(self, name: str, i: int, value: float, sigma: float) -> None:
        """Replace all that is known of one variable."""
        k = self._index[name][i]
        self.covariance[k] = self.covariance[:, k] = 0.0
        self.x[k], self.covariance[k, k] = value, sigma**2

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
        inputs = self._inputs(lines, displacement_rpm, dt)
        read = [each.read(measurements, self.network) for each in self.instruments]
        values = np.array([value for value, _ in read], dtype=float)
        frozen = np.array([is_frozen for _, is_frozen in read], dtype=bool)
        if self._fitted:
            self._predict(inputs, dt)
        else:
            self._guess_flows(inputs, values)
        r = self._readings(lines, values, frozen, dt)
        verdict = self.jumps.judge(r, self._explanations, dt) if self._fitted else Verdict.AGREE
        used = np.flatnonzero(r.present & self.jumps.trusted)
        colours = [self.instruments[j].noise.colour for j in used]
        noise = r.variance[used] * colours * self.jumps.fade[used]
        misfit = np.abs(r.innovation[used] / r.scale[used]).max(initial=0.0)
        if verdict is Verdict.CHANGED:
            self._reopen(r, used)
        big = verdict is Verdict.CHANGED and misfit > _FIT_ABOVE
        if verdict is Verdict.WAIT:
            return
        if big:
            self._steady_s = 0.0
        if big or dt >= _FIT_AFTER_S or not self._fitted:
            self._fit(inputs, used, values[used], noise)
            self._fitted = len(used) > 0 or not self.instruments or self._fitted
            if not self._fitted:
                self.covariance = self.dynamics.first_covariance()
        elif len(used):
            self._correct(r, used, noise, dt, moved)

    def _inputs(self, lines: Sequence[LineInputs], displacement_rpm: float, dt: float) -> Inputs:
        running = [line.running for line in lines]
        self._steady_s = self._steady_s + dt if running == self._running else 0.0
        self._running = running
        self._running_s = [
            s + dt if on else 0.0 for s, on in zip(self._running_s, running, strict=True)
        ]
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
        guess = np.where(inputs.open, 0.7, inputs.given_m3h / full)
        for each, value in zip(self.instruments, values, strict=True):
            if each.output == "metered_flow" and inputs.open[each.index] and math.isfinite(value):
                guess[each.index] = max(value, 0.0) / full[each.index]
        self.x[self._index["flow"]] = self.x[self._index["metered_flow"]] = guess
        self.outputs = self.network.evaluate(self.x, inputs.speeds_rpm, inputs.turning)

    def _predict(self, inputs: Inputs, dt: float) -> None:
        carried, first, noise = self.dynamics.carry(self.x, self.covariance, dt)
        self.drift = (carried - self.x) / dt
        self.x, second, self.outputs = self.dynamics.flow(carried, inputs, dt)
        self._doubt_shapes(noise)
        self._keep_pace(noise, dt)
        covariance = first @ self.covariance @ first.T + noise
        self.covariance = second @ covariance @ second.T
        self._drifts.advance(second @ first, self.x, dt)

    def _keep_pace(self, noise: Array, dt: float) -> None:
        """Let friction drift enough for the estimate to follow a meter within `response_s`."""
        out, network = self.outputs, self.network
        for each in self.instruments:
            if each.kind is not kinds.FLOW or network.displacement:
                continue
            k = each.index % network.flows
            own = each.output == "metered_flow"
            lines = self._index["friction"][[k] if own else slice(len(network.names))]
            row, flow = out.slopes[out.rows["surplus"].start + k], self._index["flow"][k]
            if (own or network.flows == 1) and self.x[flow] > 0 and row[flow] < 0:
                m3h_per_unit = row[lines].sum() / row[flow] * network.full_m3h[k]
                density = each.variance * each.noise.colour * dt
                needed = dt * density / max(m3h_per_unit * self._follow_s, 1e-6) ** 2
                spare = min(needed, dt * _MOST_FRICTION_DRIFT**2) - noise[lines[0], lines[0]]
                noise[np.ix_(lines, lines)] += max(spare, 0.0)

    def _doubt_shapes(self, noise: Array) -> None:
        flows, best = self.outputs["flow"], [pump.best_flow_m3h for pump in self.outputs.pumps]
        point = np.array([np.divide(flows, best), self.x[self._index["density"]] / DENSITY_SPAN])
        # With some play, or the estimates' own noise would pass for travel.
        before = point if self._point is None else self._point
        self._point = np.clip(before, point - _PLAY, point + _PLAY)
        travel = np.abs(self._point - before)
        travel *= np.logical_not(self.dynamics.unmetered)  # or its own guesses would loosen it
        travel[0] *= np.where(point[0] < _LOW_FLOW, _LOW_FLOW_SHAPE_DOUBT**2, 1.0)
        for name, doubts in SHAPE_DOUBT.items():
            k = self._index[name][: travel.shape[1]]
            noise[k, k] += np.square(doubts) @ travel

    def _readings(
        self, lines: Sequence[LineInputs], values: Array, frozen: Array, dt: float
    ) -> Readings:
        out, network = self.outputs, self.network
        if self._rows is None:
            self._rows = np.array(
                [
                    out.rows[x.output].start + x.index * (x.output != "station_flow")
                    for x in self.instruments
                ],
                dtype=int,
            )
        expected, slopes = out.values[self._rows], out.slopes[self._rows]
        flows = out["flow"] * (len(lines) // network.flows)
        for i, flow in enumerate(flows):
            flowing = flow > NO_FLOW_SHARE * network.full_m3h[i % network.flows]
            flowing |= self.dynamics.unwatched[i]
            self._flowing_s[i] = self._flowing_s[i] + dt if flowing else 0.0
        lately = np.abs(expected - self._last_expected) * self._fitted * _TRANSMITTER_LAG_S / dt
        self._last_expected = expected
        rows = [
            self._reading(each, lines, flows[each.index], value, lag)
            for each, value, lag in zip(
                self.instruments, (values - expected).tolist(), lately.tolist(), strict=True
            )
        ]
        variance, scale, present, steady = np.array(rows).reshape(-1, 4).T
        spread = np.einsum("ij,ij->i", slopes @ self.covariance, slopes)
        present = (present > 0) & np.isfinite(values)
        innovation = np.where(present, values - expected, 0.0)
        return Readings(innovation, variance, spread, scale, present, frozen & present, steady > 0)

    def _reading(
        self,
        each: kinds.Instrument,
        lines: Sequence[LineInputs],
        flow_m3h: float,
        innovation: float,
        lag: float,
    ) -> tuple[float, float, bool, bool]:
        """Its variance and scale, whether it counts, and whether it may be doubted."""
        out, network, i, kind = self.outputs, self.network, each.index, each.kind
        shared = each.shared or each.output == "station_flow"
        flowing_s = max(self._flowing_s) if shared else self._flowing_s[i]
        members = lines if shared or network.kind == "series" else lines[i : i + 1]
        counts = any(x.running for x in members) and all(x.modelled for x in members if x.running)
        if kind is kinds.FLOW:
            flow = sum(out["flow"]) if shared else flow_m3h
            full = network.full_m3h.mean() if shared else network.full_m3h[i]
            scale = max(flow, full / 4)
            lag = _METER_LAG_DOUBT * (flow - out[each.output][0 if shared else i])
        elif kind is kinds.DENSITY:
            scale, counts = out[each.output][i], flowing_s >= _GAUGE_FLUSHED_S
            lag = 0.0 if shared else _GAUGE_LAG_DOUBT * (self.value("density", i) - scale)
        elif kind is kinds.LEVEL:
            scale, counts, lag = network.band_m, True, 0.0
            flowing_s = math.inf
        elif kind is kinds.POWER:
            scale = max(out[each.output][i], 0.1 * network.pumps[i].motor_kw)
            counts &= lines[i].running
            low = max(1 - flow_m3h / (LOWEST_FLOW_SHARE * out.pumps[i].best_flow_m3h), 0.0)
            lag += _LOW_FLOW_DOUBT * scale * min(3 * low, 1.0)
        else:
            rise = max(out["rise"]) if shared else out["rise"][i]
            scale = max(rise, abs(out[each.output][i]), 30.0)
        if kind not in (kinds.DENSITY, kinds.LEVEL) and (
            kind is not kinds.FLOW or network.displacement
        ):
            counts &= shared or self._running_s[i] > _SPIN_UP_S
        if counts and math.isfinite(innovation) and not each.suspicion and self._fitted:
            each.noise.add(innovation, kind.usual_noise * scale)
        else:
            each.noise.pause()
        each.variance = each.noise.variance or (kind.usual_noise * scale) ** 2
        each.variance += (kind.least_noise * scale) ** 2
        variance = each.variance + lag * lag / each.noise.colour
        steady = min(flowing_s, self._steady_s) >= self._steady_after_s
        return variance, scale, counts, steady and not self.dynamics.unwatched[i]

    def _settled(self) -> Array:
        """The readings' slopes by each variable, once flows and gauges have caught up."""
        assert self._rows is not None
        out, index = self.outputs, self._index
        follow = np.eye(len(self.x))
        free = np.flatnonzero(self.x[index["flow"]] > 0)
        resistance = self.dynamics.resistance(out)[np.ix_(free, free)]
        push = out.slopes[out.rows["surplus"]][free]
        follow[index["flow"]] = 0.0
        follow[index["flow"][free]] = np.linalg.solve(resistance, push)
        follow[index["metered_flow"]] = follow[index["flow"]]
        follow[index["gauge_density"]] = follow[index["density"]]
        follow[index["station_density"]] = follow[index["density"]].mean(0)
        return np.asarray(out.slopes[self._rows] @ follow)

    def _change(self, spreads: Mapping[str, Spread]) -> Array:
        """What the settings leave no room for, such as a level with no gauge, cannot change."""
        possible = np.diagonal(self.dynamics.prior) > 0
        return self.network.layout.covariance(dict(spreads)) * np.outer(possible, possible)

    def _explanations(self) -> list[Array]:
        """One thing happens at a time: to one pipe, to the slurry in all of them, or to the pumps."""
        settled, index = self._settled(), self._index
        effects = settled * np.sqrt(np.diagonal(self._change(_SLURRY_CHANGE)))
        columns = [
            effects[:, [index[name][i] for name in _SLURRY_CHANGE if i < len(index[name])]]
            for i in range(len(self.network.pipes))
        ]
        columns.append(
            np.column_stack([effects[:, index[n]].sum(1) for n in ("friction", "density")])
        )
        columns += [settled @ wear[:, None] * _PUMP_CHANGE["head"].own for wear in self._wear.T]
        return [each @ each.T for each in columns]

    def _reopen(self, r: Readings, used: Array) -> None:
        """Doubt the slurry and the pipes, and the pumps too if that is not enough."""
        change, settled = self._change(_SLURRY_CHANGE), self._settled()[used]
        seen = r.innovation[used]
        gauges = [self.instruments[j] for j in used if self.instruments[j].kind is kinds.DENSITY]
        for i, k in enumerate(self._index["density"]):
            # With no gauge to hold it, the density would take the blame for anything.
            if not any(g.shared or g.index == i or self.network.flows == 1 for g in gauges):
                change[k, k] = 0.0
        # A reading that is still catching up shows only a part of the change.
        total = settled @ change @ settled.T + np.diag((r.variance + r.spread)[used] + seen**2 / 16)
        if seen @ np.linalg.solve(total, seen) > len(used) + 6 * math.sqrt(len(used)):
            change += self._change(_PUMP_CHANGE)
        self.x[self._index["friction_rate"]] = 0.0
        size = np.abs(seen / r.scale[used]).max()
        for name in ("flow", "metered_flow"):
            change[self._index[name], self._index[name]] += size**2
        for name in ("gauge_density", "station_density"):
            change[self._index[name], self._index[name]] += _SLURRY_CHANGE["density"].own ** 2
        self.covariance = self.covariance + min(size / _FIT_ABOVE, 1.0) ** 2 * change

    def _fit(self, inputs: Inputs, used: Array, values: Array, noise: Array) -> None:
        """Gauss-Newton steps towards estimates that fit the readings and balance each pump."""
        assert self._rows is not None
        network, flow, meter = self.network, self._index["flow"], self._index["metered_flow"]
        prior, covariance, x = self.x.copy(), self.covariance.copy(), self.x.copy()
        loose = np.where(inputs.open, _FREE_FLOW, 0.0)
        covariance[flow] = covariance[meter] = 0.0
        covariance[:, flow] = covariance[:, meter] = 0.0
        for a, b in ((flow, flow), (flow, meter), (meter, flow), (meter, meter)):
            covariance[a, b] = loose
        prior[meter] = prior[flow]
        for _ in range(_FIT_STEPS):
            out = network.evaluate(x, inputs.speeds_rpm, inputs.turning)
            surplus = np.arange(len(out.values))[out.rows["surplus"]]
            moving = inputs.open & ((x[flow] > NO_FLOW_SHARE / 2) | (out.values[surplus] > 0))
            rows = np.concatenate([self._rows[used], surplus[moving]])
            wanted = np.concatenate([values, np.zeros(moving.sum())])
            slopes = out.slopes[rows]
            innovation = wanted - out.values[rows] - slopes @ (prior - x)
            variance = np.concatenate([noise, np.full(moving.sum(), 0.01)])
            made = correction(covariance, slopes, innovation, variance, self._shapes)
            before, x = x, np.clip(prior + made.change, network.layout.low, network.layout.high)
            # Friction is an exponential, which a full step would overshoot.
            friction = self._index["friction"]
            x[friction] = np.minimum(x[friction], before[friction] + 1.0)
            if np.abs(x - before)[[*flow, *friction]].max() < 1e-3:
                break
        out.move(x - before)
        if not self._fitted:
            x[self._index["tank_flow"]] = x[flow] @ network.full_m3h / network.full_m3h.sum()
        self.x, self.covariance, self.outputs = x, made.covariance, out
        self._drifts.restart()

    def _correct(self, r: Readings, used: Array, noise: Array, dt: float, moved: bool) -> None:
        assert self._rows is not None
        slopes, layout = self.outputs.slopes[self._rows[used]], self.network.layout
        held = None if moved else self._shapes
        made = correction(self.covariance, slopes, r.innovation[used], noise, held)
        change, k = made.change, self._can_jump
        learned = np.diagonal(self.covariance)[k] - np.diagonal(made.covariance)[k]
        self.covariance = made.covariance
        kept = math.exp(-dt / _SURPRISE_S)
        self._surprise = kept * self._surprise + change[k]
        self._expected_surprise = kept * kept * self._expected_surprise + learned
        excess = self._surprise**2 / (self._expected_surprise + 1e-30) - _SURPRISE_SIGMAS**2
        more = self.covariance[k, k] * np.clip(excess, 0.0, _MOST_SURPRISE) * (1 - kept)
        self.covariance[k, k] += np.clip(
            self.dynamics.prior[k, k] - self.covariance[k, k], 0.0, more
        )
        if drift := self._drifts.add(used, r, slopes, made):
            change = change + drift.error
            self.covariance += np.outer(drift.error, drift.error) / 9
            if drift.instrument is not None:
                how = f"it has drifted {'up' if drift.share > 0 else 'down'}"
                why = f"{how} by {100 * abs(drift.share):.0f} % against the other instruments"
                unsure = f"{why}, or one of them has"
                self.jumps.doubt(drift.instrument, unsure if drift.undecided else why)
        before, self.x = self.x, np.clip(self.x + change, layout.low, layout.high)
        self.outputs.move(self.x - before)

    def forgive(self, lines: Collection[str]) -> None:
        """Believe these lines' instruments again."""
        for j, each in enumerate(self.instruments):
            if each.suspicion and each.place[0] in lines:
                self.jumps.trust(j)
