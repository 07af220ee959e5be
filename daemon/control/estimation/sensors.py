"""One class for each kind of instrument: when it counts, its errors, and what can surprise it."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation import tuning
from slurryd.daemon.control.estimation.curves import LOWEST_FLOW_SHARE
from slurryd.daemon.control.estimation.model import Model, Outputs
from slurryd.daemon.control.estimation.noise import Noise
from slurryd.daemon.control.records import Measurement, Status, Suspicion
from slurryd.daemon.control.smoothing import lagged
from slurryd.models.numeric import GRAVITY
from slurryd.models.slurry import density_kg_m3

_TRANSMITTER_LAG_S = 1.0
_LEAST_PRESSURE_SCALE_KPA = 30.0
_LEAST_POWER_SCALE = 0.1
"""Of the motor's limit."""
_RECENT_S = 10.0
_LEVEL_TREND_S = 120.0
"""A surprise in the level is taken to have built up over this time."""
_MOST_LEVERAGE = 5.0
"""Where a curve is flat, a small change in a reading is taken for no more than so many times that
change in the pipe."""

Direction = dict[int, float]
"""A way in which the state can jump: the change of some states, by their places."""


class LineNow(NamedTuple):
    running: bool
    speed_rpm: float
    modelled: bool
    """Its speed is known. If it is not, its flow is its meter's reading."""
    given_m3h: float


class Moment(NamedTuple):
    """What the instruments' rules may know of one cycle. Each sequence is by line."""

    out: Outputs
    lines: Sequence[LineNow]
    running_s: Sequence[float]
    flowing_s: Sequence[float]
    metered: Sequence[bool]
    """A meter that is believed reads this line's flow alone."""
    moved: float
    """By how much the pumps have lately been moved on purpose, as a share of their flow."""
    dt: float


class Sensor:
    """An instrument, beside the output of the model that it should read."""

    kind: ClassVar[tuning.Kind]

    def __init__(
        self, place: tuple[str, str], output: str, i: int, model: Model, cycle_s: float
    ) -> None:
        self.place = place
        self.output = output
        self.i = i
        """Which of that output's rows."""
        self.circuit = circuit = model.circuit
        self.index = model.layout.index
        self.shared = not place[0] or output == "station_flow"
        self.lines = list(range(circuit.count)) if self.shared else [i]
        self.noise = Noise(cycle_s)
        self.suspicion: Suspicion | None = None
        self.waiting = False
        """It has jumped, and is not used until a witness has had time to speak."""
        self.present = self.fresh = self.frozen = False
        """It says something of the plant; it does so with a new sample; it has stopped moving."""
        self.value = self.expected = self._updated = math.nan
        """Its last fresh reading, and h(x) before and after the update."""
        self.due = 0.0
        """How far the model has moved h(x) in this cycle."""
        self.news = self.old_news = 0.0
        """The sum of its moves that were not due, and that sum some seconds ago."""
        self.step = 0.0
        """From the reading before."""
        self.interval_s = 0.0
        """Since the reading before."""
        self.innovation = self.residual = 0.0
        """The last fresh reading less h(x), before and after the update."""
        self.scale = 1.0
        """What its errors are shares of."""
        self.variance = self.lag_variance = self.spread = 0.0
        """Of its noise; of the error in its lag just now; and of h(x)."""
        self.surprised_by = self._mean = self._unrest = self._unread_s = 0.0

    @property
    def believed(self) -> bool:
        return self.present and not (self.suspicion or self.waiting)

    @property
    def sigma(self) -> float:
        """Of its innovation."""
        return math.sqrt(self.variance + self.lag_variance + self.spread)

    @property
    def test_ratio(self) -> float:
        """Past 1, it is further from what was expected than a sound reading stays."""
        gate = max(tuning.JUMP_SIGMAS * self.sigma, self.kind.tolerance * self.scale)
        return abs(self.innovation) / gate

    def read(self, found: Measurement, now: Moment) -> None:
        self.expected = now.out[self.output][self.i]
        self.due = self.expected - self._updated if math.isfinite(self._updated) else 0.0
        self.present = not found.fault and self.counts(now)
        self.fresh = self.present and found.fresh
        self.frozen = self.present and found.status is Status.STUCK
        self.scale = self.scale_at(now.out)
        if (
            found.status is not Status.SPIKE
        ):  # the step took one cycle, however late it is confirmed
            self._unread_s += now.dt
        self.lag_variance = self.model_error(now, self.due / now.dt) ** 2
        if self.fresh:
            self._take(self.converted(found.value))
        usual = self.kind.usual_noise * self.scale
        if not self.believed:
            self.noise.pause()
        elif self.fresh:
            self.noise.add(self.innovation, usual, self.interval_s)
        least = self.kind.least_noise * self.scale
        self.variance = max(self.noise.variance or usual**2, self.noise.burst) + least**2

    def _take(self, value: float) -> None:
        self.interval_s, self._unread_s = self._unread_s, 0.0
        self.step = value - self.value if math.isfinite(self.value) else 0.0
        self.value = value
        self.innovation = value - self.expected
        self.old_news = lagged(self.old_news, self.news, self.interval_s, _RECENT_S)
        self.news += self.innovation - self.residual

    def after_update(self, out: Outputs) -> None:
        self._updated = out[self.output][self.i]
        if self.fresh:
            self.residual = self.value - self._updated

    @property
    def update_variance(self) -> float:
        """R. Correlated noise tells less with each sample."""
        return self.variance * self.noise.correlation_samples + self.lag_variance

    def surprise(self, now: Moment, sigmas: float) -> float:
        """By how much the plant may just have changed, in the units of the reading.

        It is what the mean innovation has beyond its noise, spread over the time of that mean.
        """
        # In a move that was asked for, the curves' shapes are the likelier error, and are learned.
        moves = self.kind not in (tuning.DENSITY, tuning.LEVEL)
        shapes = (tuning.MOVE_ERROR * now.moved * self.scale) ** 2 if moves else 0.0
        new = -math.expm1(-self.interval_s / tuning.SURPRISE_S)
        self._mean += new * (self.innovation - self._mean)
        averaged = min(self.noise.correlation_samples * new / (2 - new), 1.0)
        noise = averaged * (self.variance + self.lag_variance) + shapes
        excess = new * max(self._mean**2 - sigmas**2 * noise, 0.0)
        # A plant that has just changed is likely to change again.
        self._unrest = lagged(self._unrest, excess, self.interval_s, tuning.UNREST_S)
        self.surprised_by = tuning.SURPRISE_GAIN * math.sqrt(excess + self._unrest)
        return self.surprised_by

    def steady(self, now: Moment) -> bool:
        """Whether its line has flowed for long enough for it to be blamed."""
        flowing_s = (now.flowing_s[i] for i in self.lines if not self.circuit.unwatched[i])
        return max(flowing_s, default=0.0) >= tuning.STEADY_S

    def too_quick(self) -> bool:
        """Whether its last step, if it is a large one, is evidence against itself."""
        return False

    def converted(self, value: float) -> float:
        """In the units of its output."""
        return value

    def counts(self, now: Moment) -> bool:
        if not self._pumps_modelled(now):
            return False
        stopped_in_series = not now.lines[self.i].running
        return self.shared or stopped_in_series or now.running_s[self.i] > tuning.SPIN_UP_S

    def _pumps_modelled(self, now: Moment) -> bool:
        members = now.lines if self.shared or self.circuit.kind == "series" else [now.lines[self.i]]
        running = [line for line in members if line.running]
        return bool(running) and all(line.modelled for line in running)

    def scale_at(self, out: Outputs) -> float:
        raise NotImplementedError

    def model_error(self, now: Moment, moving: float) -> float:
        """How wrong h(x) may be just now, for a lag. `moving` is its change in a second."""
        return moving * _TRANSMITTER_LAG_S

    def causes(self, now: Moment) -> Iterator[Direction]:
        """The changes in the plant that would move this reading by about one unit."""
        raise NotImplementedError

    def by_flow(self, out: Outputs, line: int) -> float:
        """What one more m³/h in a line does to this reading, at once."""
        k = self.circuit.flow_of(line)
        by_state = out.slope(self.output, self.i, self.index["flow"][k])
        return by_state / float(self.circuit.full_m3h[k])

    def _pipe_changes(self, out: Outputs, pipe: int, kpa: float) -> Iterator[Direction]:
        """A step of this many kPa in a pipe's friction, and the start of a trend."""
        friction = self.index["friction"][pipe]
        step = kpa / out.slope("friction", pipe, friction)
        yield {friction: step}
        if pipe >= self.circuit.count or not self.circuit.unmetered[pipe]:
            yield {self.index["friction_rate"][pipe]: step / tuning.TREND_S}

    def _density_changes(self, now: Moment) -> Iterator[Direction]:
        if self.circuit.gauged_at_pump[self.i]:
            share = min(1 / self.scale, tuning.DENSITY_STEP / max(abs(self._mean), 1e-9))
            yield {self.index["density"][self.i]: share * now.out["pump_density"][self.i]}

    def _flow_changes(self, now: Moment, line: int, m3h: float) -> Iterator[Direction]:
        """What would change a line's flow by this much."""
        circuit, k = self.circuit, self.circuit.flow_of(line)
        full = circuit.full_m3h.item(k)
        if circuit.displacement:
            yield {self.index["displacement"][0]: m3h / max(now.out["flow"][0], full / 3)}
            return
        least = tuning.FLATTEST * abs(now.out["rise"][line])
        resistance = max(-now.out.slope("surplus", k, self.index["flow"][k]), least) / full
        yield from self._pipe_changes(now.out, line, -m3h * resistance)

    def _inferred_flow_changes(self, now: Moment) -> Iterator[Direction]:
        """With no meter to say otherwise, a pump's reading moves because its flow does."""
        if self.circuit.unmetered[
            self.i
        ]:  # its pipe is tied to its neighbours', and its head is not
            yield {self.index["head"][self.i]: 1 / self.scale}
        full = self.circuit.full_m3h.item(self.circuit.flow_of(self.i))
        least = self.scale / (_MOST_LEVERAGE * full)
        yield from self._flow_changes(
            now, self.i, 1 / max(abs(self.by_flow(now.out, self.i)), least)
        )


class Meter(Sensor):
    kind = tuning.FLOW

    def counts(self, now: Moment) -> bool:
        started = not self.circuit.displacement or now.running_s[0] > tuning.SPIN_UP_S
        return started and self._pumps_modelled(now)

    def too_quick(self) -> bool:
        return self.interval_s <= tuning.METER_LAG_S

    def flow_m3h(self, out: Outputs) -> float:
        return sum(out["flow"]) if self.shared else out["flow"][self.i]

    def scale_at(self, out: Outputs) -> float:
        full = self.circuit.full_m3h
        return max(self.flow_m3h(out), float(full.mean() if self.shared else full[self.i]) / 3)

    def model_error(self, now: Moment, moving: float) -> float:
        return tuning.LAG_ERROR * (self.flow_m3h(now.out) - self.expected)

    def causes(self, now: Moment) -> Iterator[Direction]:
        running = [i for i in self.lines if now.lines[i].running]
        # No damped meter shows so much of a change at once. It is over, and not its first part.
        sudden_m3h = abs(self.innovation) - self.kind.jump * self.scale
        for i in running:
            yield from self._flow_changes(now, i, len(running) ** -0.5)
            if sudden_m3h > 0:
                m3h, k = sudden_m3h / self.surprised_by / len(running), self.circuit.flow_of(i)
                flows = (self.index["flow"][k], self.index["metered_flow"][k])
                share = m3h / self.circuit.full_m3h.item(k)
                yield next(self._flow_changes(now, i, m3h)) | dict.fromkeys(flows, share)
        if len(running) > 1 and not any(now.metered):
            # Each pump's power shows its flow, so the total can only move if they all mislead.
            yield {self.index["efficiency"][i]: 1 / self.scale for i in running}


def unexplained_m3h(meters: Sequence[Meter], line: int, out: Outputs) -> float:
    """A line's part of what the first meter that is believed reads beyond the estimate."""
    for meter in (m for m in meters if m.believed and line in m.lines):
        sharing = sum(flow > 0 for flow in out["flow"]) if meter.shared else 1
        return meter.residual / max(sharing, 1)
    return 0.0


class PressureGauge(Sensor):
    """At a pump's outlet."""

    kind = tuning.PRESSURE

    def scale_at(self, out: Outputs) -> float:
        rise = max(out["rise"]) if self.shared else out["rise"][self.i]
        return max(rise, abs(self.expected), _LEAST_PRESSURE_SCALE_KPA)

    def causes(self, now: Moment) -> Iterator[Direction]:
        if not now.metered[self.i]:
            yield from self._inferred_flow_changes(now)
            return
        head, share = self.index["head"][self.i], 1 / self.scale
        yield {head: share}  # air
        yield from self._density_changes(now)
        yield {head: share, self.index["efficiency"][self.i]: share}  # wear
        yield from self._pipe_changes(now.out, self.i, 1.0)


class SuctionGauge(PressureGauge):
    def causes(self, now: Moment) -> Iterator[Direction]:
        if self.circuit.kind == "series" and self.i:
            yield from self._pipe_changes(now.out, self.i - 1, 1.0)
        else:
            kpa_per_m = GRAVITY * now.out["pump_density"][self.i] / 1000
            yield {self.index["suction_head"][self.i]: 1 / kpa_per_m}


class InterstageGauge(PressureGauge):
    def causes(self, now: Moment) -> Iterator[Direction]:
        yield {self.index["head"][0]: 1 / self.scale}
        yield from self._pipe_changes(now.out, 0, 1.0)


class HeaderGauge(PressureGauge):
    def causes(self, now: Moment) -> Iterator[Direction]:
        return self._pipe_changes(now.out, self.circuit.count, 1.0)


class DeliveryGauge(PressureGauge):
    def causes(self, now: Moment) -> Iterator[Direction]:
        yield {self.index["delivery"][0]: 1 / self.scale}


class PowerMeter(Sensor):
    kind = tuning.POWER

    def converted(self, value: float) -> float:
        return float(self.circuit.pumps[self.i].shaft_kw_from(value))

    def _near_shut_off(self, out: Outputs) -> float:
        """From 0 where a pump's power can be modelled, to 1 where it cannot."""
        share = out["flow"][self.circuit.flow_of(self.i)] / out.pumps[self.i].best_flow_m3h
        return min(max(3 * (1 - share / LOWEST_FLOW_SHARE), 0.0), 1.0)

    def counts(self, now: Moment) -> bool:
        if now.metered[self.i] and self._near_shut_off(now.out):
            return False  # it says little there, and is used only where there is nothing better
        return self._pumps_modelled(now) and now.running_s[self.i] > tuning.SPIN_UP_S

    def scale_at(self, out: Outputs) -> float:
        return max(self.expected, _LEAST_POWER_SCALE * self.circuit.pumps[self.i].motor_kw)

    def model_error(self, now: Moment, moving: float) -> float:
        off_curve = tuning.LOW_FLOW_POWER_ERROR * self.scale * self._near_shut_off(now.out)
        return abs(super().model_error(now, moving)) + off_curve

    def causes(self, now: Moment) -> Iterator[Direction]:
        if not now.metered[self.i]:
            yield from self._inferred_flow_changes(now)
            return
        yield from self._density_changes(now)
        yield {self.index["head"][self.i]: 1 / self.scale}
        yield {self.index["efficiency"][self.i]: 1 / self.scale}


class DisplacementPowerMeter(PowerMeter):
    def converted(self, value: float) -> float:
        assert self.circuit.displacement
        return float(self.circuit.displacement.shaft_kw_from(value))

    def causes(self, now: Moment) -> Iterator[Direction]:
        yield {self.index["displacement_power"][0]: 1 / self.scale / 3}
        yield {self.index["delivery"][0]: 1 / self.scale}

    def _near_shut_off(self, out: Outputs) -> float:
        return 0.0


class DensityGauge(Sensor):
    kind = tuning.DENSITY

    def converted(self, value: float) -> float:
        if self.place[1] != "solids_pct":
            return value
        curves = self.circuit.curves[self.i]
        liquid = curves.material.liquid_density(curves.conditions.temperature_c)
        return float(density_kg_m3(value, curves.material.solids_density_kg_m3, liquid))

    def too_quick(self) -> bool:
        return self.interval_s <= tuning.GAUGE_LAG_S / 4

    def counts(self, now: Moment) -> bool:
        return any(now.flowing_s[i] >= tuning.GAUGE_FLUSHED_S for i in self.lines)

    def scale_at(self, out: Outputs) -> float:
        return self.expected

    def model_error(self, now: Moment, moving: float) -> float:
        return tuning.LAG_ERROR * moving * self.circuit.gauge_lag_s

    def causes(self, now: Moment) -> Iterator[Direction]:
        """The gauge is late: the pump has felt this slurry, and taken it for a change of head."""
        gauge = {self.index["station_density" if self.shared else "gauge_density"][self.i]: 1.0}
        if not self.circuit.gauged_at_pump[self.i]:  # that slurry left the pumps minutes ago
            yield gauge | {self.index["pipe_density"][i]: 1.0 for i in self.lines}
            return
        lines = self.lines[:1] if self.circuit.kind == "series" else self.lines
        denser = {self.index["density"][i]: 1.0 for i in lines}
        denser |= {self.index["head"][i]: -1 / now.out["pump_density"][i] for i in lines}
        yield denser
        # No gauge with the usual lag shows so much of a change at once. It is over.
        sudden = abs(self.step) if self.step**2 > tuning.JUMP_SIGMAS**2 * self.variance else 0.0
        size = max(sudden / self.surprised_by, 1.0)
        yield {k: size * change for k, change in (denser | gauge).items()}


class LevelGauge(Sensor):
    kind = tuning.LEVEL

    def counts(self, now: Moment) -> bool:
        return True

    def steady(self, now: Moment) -> bool:
        return True

    def too_quick(self) -> bool:
        """Not even twice the full flow could move it so far."""
        bands_per_s = 2 * abs(self.circuit.level_rate) * float(self.circuit.full_m3h.sum())
        return abs(self.step) > bands_per_s * self.circuit.band_m * self.interval_s

    def scale_at(self, out: Outputs) -> float:
        return self.circuit.band_m

    def model_error(self, now: Moment, moving: float) -> float:
        return 0.0

    def causes(self, now: Moment) -> Iterator[Direction]:
        circuit = self.circuit
        metres_per_s = circuit.band_m * circuit.level_rate * circuit.full_m3h.sum()
        yield {self.index["level"][0]: 1 / circuit.band_m}
        yield {self.index["tank_flow"][0]: 1 / (metres_per_s * max(_LEVEL_TREND_S, now.dt))}


def sensors_of(config: StationConfig, model: Model) -> Iterator[Sensor]:
    circuit = model.circuit
    train = circuit.kind == "booster"
    of_lines: dict[str, tuple[type[Sensor], str]] = {
        "flow_m3h": (Meter, "metered_flow" if circuit.kind == "parallel" else "station_flow"),
        "solids_pct": (DensityGauge, "density"),
        "density_kg_m3": (DensityGauge, "density"),
        "suction_kpa": (SuctionGauge, "suction"),
        "discharge_kpa": (DeliveryGauge, "delivery") if train else (PressureGauge, "discharge"),
        "power_kw": (PowerMeter, "shaft"),
        "interstage_kpa": (InterstageGauge, "interstage"),
        "displacement_power_kw": (DisplacementPowerMeter, "displacement_shaft"),
    }
    of_station: dict[str, tuple[type[Sensor], str]] = {
        "solids_pct": (DensityGauge, "station_density"),
        "density_kg_m3": (DensityGauge, "station_density"),
    }
    if not train:
        of_station["flow_m3h"] = (Meter, "station_flow")
    if circuit.header:
        of_station["header_kpa"] = (HeaderGauge, "header")
    if circuit.tank:
        of_station["level_m"] = (LevelGauge, "level")
    owners = [(name, i, of_lines) for i, name in enumerate(circuit.names)]
    for line, i, signals in [*owners, ("", 0, of_station)]:
        for name, (kind, output) in signals.items():
            # Solids and density from one place are one gauge, and the solids need no conversion.
            twice = name == "density_kg_m3" and config.has(line, "solids_pct")
            if config.has(line, name) and not twice:
                row = 0 if output == "station_flow" else i
                yield kind((line, name), output, row, model, config.cycle_s)
