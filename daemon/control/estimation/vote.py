"""The pump's vote: the flows that its head and its power imply, beside what a meter reads.

Each is held against the pump's curve, as a ratio. While the meter is right and the pump is
unchanged, that ratio stays what it was when all last agreed. Otherwise

    implied flow − metered flow = (ratio / agreed ratio − 1) / slope

with the slope of the curve as a share for each m³/h. README.md has the table of verdicts.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from slurryd.daemon.control.estimation import tuning
from slurryd.daemon.control.estimation.model import Model
from slurryd.daemon.control.estimation.sensors import Meter, Moment, Sensor
from slurryd.models.fits.motor import TYPICAL_FIXED_LOSS

_FLATTEST = 0.02
"""A curve that moves by less than this share for a doubled flow implies no flow."""
_FARTHEST_SPEED = 0.25
"""From the agreed speed. Beyond this share, what was agreed says nothing."""
_MOST_LOST = 0.2
"""Of the power. A motor's limit may be far above its rating."""
_ERROR_BY_SPEED = 5.0
"""A witness's error doubles when the speed has moved by a fifth, as losses obey no affinity law."""


class Point(NamedTuple):
    """A pump's operating point. What no instrument shows is not a number."""

    flow_m3h: float
    speed_rpm: float
    density: float
    head_ratio: float
    """In a train, this and its slope are those of the displacement pump's volume."""
    head_slope: float
    power_ratio: float
    power_slope: float
    lost: float
    """The share of the power that a motor loses at any speed, and the settings do not count."""

    def towards(self, other: "Point", share: float) -> "Point":
        pairs = zip(self, other, strict=True)
        return Point(*(b if math.isnan(a) else a + share * (b - a) for a, b in pairs))


class Testimony(NamedTuple):
    """In m³/h."""

    beyond: float
    """The implied flow, less the meter's."""
    tolerance: float

    def leans(self, beyond: float) -> bool:
        """Towards that flow: by half of its own tolerance, or by half of the way."""
        return self.beyond * beyond > 0 and abs(self.beyond) > min(self.tolerance, abs(beyond)) / 2

    def contradicts(self, other: "Testimony") -> bool:
        slopes = tuning.CURVE_ERROR * max(abs(self.beyond), abs(other.beyond))
        return abs(self.beyond - other.beyond) > self.tolerance + other.tolerance + slopes


class Verdict(Enum):
    AGREED = auto()
    PUMP_CHANGED = auto()
    """The witnesses contradict each other, or cannot both speak: the meter stands."""
    LEANING = auto()
    """They do not agree with the meter, and do not yet contradict it."""
    OVERRULED = auto()


class PumpRecord:
    """One pump's readings against its curves: now, and as they were when all agreed."""

    def __init__(self, model: Model, sensors: Sequence[Sensor], i: int) -> None:
        self._circuit, self._i = model.circuit, i
        self._flow = model.layout.index["flow"][model.circuit.flow_of(i)]
        self._sensors = {s.output: s for s in sensors if s.i == i and not s.shared}
        self.forget()

    def forget(self) -> None:
        self.now = self.agreed = Point(*[math.nan] * len(Point._fields))
        self._age_s = self._unlearned_s = self._seen_s = 0.0
        self.usual_head_ratio = math.nan
        """Its slow mean, which no verdict hurries."""
        self.changing = False
        """It has changed, and is still being learned. Half a change can look like a wrong meter."""

    def residual(self, output: str) -> float:
        """What the reading has beyond the model, so that their sum has no lag."""
        sensor = self._sensors.get(output)
        return sensor.residual if sensor and sensor.believed else math.nan

    def observe(self, now: Moment, unexplained_m3h: float) -> None:
        """`unexplained_m3h` is this line's part of what the meter reads beyond the estimate."""
        out, circuit, i = now.out, self._circuit, self._i
        full = circuit.full_m3h.item(circuit.flow_of(i))
        flow = out["flow"][circuit.flow_of(i)] + unexplained_m3h

        def against(curve: str, reading: float) -> tuple[float, float]:
            slope = out.slope(curve, i, self._flow) / full
            expected = out[curve][i] + slope * unexplained_m3h
            return (reading / expected, slope / expected) if expected > 0 else (math.nan, math.nan)

        inlet = self.residual("suction")
        if math.isnan(inlet) and not (circuit.kind == "series" and i):
            inlet = 0.0  # it draws from a tank
        head = against("modelled_rise", out["rise"][i] + self.residual("discharge") - inlet)
        if circuit.displacement:
            displaced = max(out["modelled_displaced"][0], 1e-3 * full)
            head = (flow / displaced, -1 / displaced)
        shaft_kw, pump = out["shaft"][i] + self.residual("shaft"), circuit.pumps[i]
        power = against("modelled_shaft", shaft_kw)
        lost_kw = 0.0 if pump.fixed_loss else TYPICAL_FIXED_LOSS * pump.motor_kw
        lost = lost_kw / max(shaft_kw, lost_kw / _MOST_LOST, 1e-9)
        seen = Point(flow, now.lines[i].speed_rpm, out["pump_density"][i], *head, *power, lost)
        witnesses = (s for output, s in self._sensors.items() if output in ("discharge", "shaft"))
        interval_s = max([now.dt, *(sensor.noise.interval_s for sensor in witnesses)])
        mean_s = max(tuning.VOTE_S, tuning.VOTE_SAMPLES * interval_s)
        self.now = self.now.towards(seen, -math.expm1(-now.dt / mean_s))
        if math.isfinite(ratio := self.now.head_ratio):
            self._seen_s = min(self._seen_s + now.dt, max(tuning.AGREED_S, now.dt))
            usual = ratio if math.isnan(self.usual_head_ratio) else self.usual_head_ratio
            self.usual_head_ratio = usual + (ratio - usual) * now.dt / self._seen_s

    def learn(self, verdict: Verdict, dt: float) -> None:
        self.changing = verdict is Verdict.PUMP_CHANGED
        if verdict in (Verdict.AGREED, Verdict.PUMP_CHANGED):
            self._unlearned_s = 0.0
        else:
            self._unlearned_s += dt
            if self._unlearned_s < tuning.AGREED_S:
                return
        # A lean that never comes to a verdict is the pump's own too.
        longest_s = tuning.AGREED_S if verdict is Verdict.AGREED else tuning.CHANGED_S
        self._age_s = max(min(self._age_s + dt, longest_s), dt)
        self.agreed = self.agreed.towards(self.now, dt / self._age_s)

    @property
    def _faster(self) -> float:
        return self.now.speed_rpm / max(self.agreed.speed_rpm, 1.0)

    @property
    def far_away(self) -> bool:
        return abs(self._faster - 1) > _FARTHEST_SPEED

    @property
    def _travel_m3h(self) -> float:
        """By the affinity laws, a pump keeps its place on its curve while flow goes with speed."""
        return abs(self.now.flow_m3h - self.agreed.flow_m3h * self._faster)

    @property
    def _spans(self) -> float:
        return abs(self.now.density - self.agreed.density) / tuning.DENSITY_SPAN

    def _testimony(
        self, change: float, slope: float, error: float, of_slope: float
    ) -> Testimony | None:
        if not (math.isfinite(change) and abs(slope) * self.agreed.flow_m3h > _FLATTEST):
            return None
        error *= 1 + _ERROR_BY_SPEED * abs(self._faster - 1)
        return Testimony(change / slope, error / abs(slope) + of_slope * self._travel_m3h)

    def by_head(self) -> Testimony | None:
        now, agreed = self.now, self.agreed
        change = now.head_ratio / max(agreed.head_ratio, 1e-3) - 1
        slope = (now.head_slope + agreed.head_slope) / 2
        if self._circuit.displacement and math.isfinite(change):
            if abs(now.head_ratio - 1) < abs(agreed.head_ratio - 1) / 2:
                return None  # a starved pump may come back to its swept volume
            return Testimony(change / now.head_slope, tuning.DISPLACEMENT_ERROR * agreed.flow_m3h)
        error = tuning.HEAD_ERROR + tuning.HEAD_ERROR_BY_DENSITY * self._spans
        return self._testimony(change, slope, error, tuning.CURVE_ERROR)

    def by_power(self) -> Testimony | None:
        now, agreed = self.now, self.agreed
        change = (
            now.power_ratio * (1 - now.lost) / max(agreed.power_ratio * (1 - agreed.lost), 1e-3) - 1
        )
        error = tuning.POWER_ERROR + tuning.POWER_ERROR_BY_DENSITY * self._spans
        return self._testimony(
            change, (now.power_slope + agreed.power_slope) / 2, error, tuning.POWER_CURVE_ERROR
        )


def _together(parts: list[Testimony | None], *, parallel: bool) -> Testimony | None:
    """Parallel flows add up, so every pump must speak. In series, each speaks of the whole."""
    heard = [part for part in parts if part]
    if not heard or (parallel and len(heard) < len(parts)):
        return None
    count = 1 if parallel else len(heard)
    tolerance = sum(part.tolerance for part in heard) / count
    return Testimony(sum(part.beyond for part in heard) / count, tolerance)


def vote(meter: Meter, pumps: Sequence[PumpRecord]) -> tuple[Verdict, float]:
    """Also the implied flow less the meter's, as a share of the former."""
    parallel = meter.circuit.kind == "parallel"
    head = _together([pump.by_head() for pump in pumps], parallel=parallel)
    power = _together([pump.by_power() for pump in pumps], parallel=parallel)
    witnesses = [each for each in (head, power) if each]
    if not witnesses:
        return Verdict.AGREED, 0.0
    if (head and power and head.contradicts(power)) or any(pump.far_away for pump in pumps):
        return Verdict.PUMP_CHANGED, 0.0
    weights = [each.tolerance**-2 for each in witnesses]
    beyond = sum(w * each.beyond for w, each in zip(weights, witnesses, strict=True)) / sum(weights)
    share = beyond / max(meter.value + beyond, meter.scale)
    tolerance = sum(weights) ** -0.5
    if abs(beyond) < max(tuning.LEANING * meter.scale, tolerance / 2):
        return Verdict.AGREED, share
    # One witness cannot tell a wrong meter from air, wear or a choked inlet.
    if len(witnesses) == 1 or any(pump.changing for pump in pumps):
        return Verdict.PUMP_CHANGED, share
    accused = abs(beyond) > tolerance and abs(share) > meter.kind.tolerance
    overruled = accused and all(each.leans(beyond) for each in witnesses)
    return (Verdict.OVERRULED if overruled else Verdict.LEANING), share
