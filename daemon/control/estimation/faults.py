"""Rejecting an instrument, and taking it back.

There are three grounds. It has frozen; it has jumped, and its witnesses have not; or it has drifted
from what the pump shows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from slurryd.daemon.control.estimation import tuning
from slurryd.daemon.control.estimation.ekf import Ekf
from slurryd.daemon.control.estimation.model import Model
from slurryd.daemon.control.estimation.sensors import (
    DeliveryGauge,
    DensityGauge,
    DisplacementPowerMeter,
    LevelGauge,
    Meter,
    Moment,
    PowerMeter,
    PressureGauge,
    Sensor,
    SuctionGauge,
    unexplained_m3h,
)
from slurryd.daemon.control.estimation.vote import PumpRecord, Verdict, vote
from slurryd.daemon.control.records import Ground, Suspicion
from slurryd.daemon.control.smoothing import Timer, lagged
from slurryd.models.numeric import GRAVITY

_WITNESS_SIGMAS = 4.0
_UNKNOWN_NOISE = 3.0
"""Until an instrument's noise is known, only a step of so many times the usual one is a jump."""
_AVERAGE_S = 10.0
_LONGEST_GAP_S = 15.0
"""After a longer gap in a quick cycle, a step says nothing of how fast the reading moved."""
_STILL_MOVING = 0.35
"""Of a jump. A damped meter goes on by more than this after a real one."""
_FORGIVEN = 0.25
"""The seconds of a verdict that one second of mere leaning takes back."""
_BALANCED = 0.02
"""Of the full flow. A smaller imbalance of a tank may be the meters' own error."""


def _how_far(share: float) -> str:
    return f"{'up' if share > 0 else 'down'} by {100 * abs(share):.0f} %"


@dataclass
class _Jump:
    step: float
    to: float
    witnesses: dict[Sensor, tuple[float, float]]
    """Each one's news before the jump, and how far it must move to confirm the jump."""
    witnessed: bool
    """One of them would be sure to show it."""
    too_quick: bool
    """For the instrument's own damping."""
    waited_s: float = 0.0


class _Watch:
    """What is remembered of one instrument."""

    def __init__(self) -> None:
        self.jump: _Jump | None = None
        self.unseen = 0.0
        """How far it should have moved since its reading last did."""
        self.level = self.tank_flow = self.tank_flow_sigma = 0.0
        """For a level gauge: where it should be by now, and the tank's flow when it last moved."""
        self.last = math.nan
        self.leaning, self.contradicted, self.agreeing = Timer(), Timer(), Timer()
        self.overruled_s = 0.0
        self.mean_innovation = math.nan
        self.usual = self.usual_felt = math.nan
        """The slow means of its reading, and of what the pump feels of the same thing."""
        self.most_felt = {1: 0.0, -1: 0.0}
        """Upwards and downwards."""


class Faults:
    def __init__(self, model: Model, sensors: Sequence[Sensor], cycle_s: float) -> None:
        self._circuit, self._index, self._cycle_s = model.circuit, model.layout.index, cycle_s
        self._watches = {sensor: _Watch() for sensor in sensors}
        self.pumps = [PumpRecord(model, sensors, i) for i in range(model.circuit.count)]
        self.agreed = [True] * model.circuit.count
        """By line: no reading of its flow is in question."""

    def screen(self, now: Moment, ekf: Ekf) -> list[Sensor]:
        """Before the update: keep out what has frozen or jumped. Returns a frozen level."""
        still: list[Sensor] = []
        for sensor, watch in self._watches.items():
            if not sensor.present:
                watch.jump = None
            elif self._has_frozen(sensor, watch, now, ekf) and not sensor.suspicion:
                still += [sensor] if isinstance(sensor, LevelGauge) else []
                sensor.suspicion = Suspicion(Ground.FROZEN, "its reading has frozen")
            if sensor.suspicion:
                watch.jump = None
                self._review(sensor, watch, now.dt)
            elif watch.jump:
                self._judge_jump(sensor, watch, now.dt)
            elif sensor.fresh and self._has_jumped(sensor, now):
                watch.jump = self._jump_of(sensor, now)
                self._judge_jump(sensor, watch, 0.0)
            sensor.waiting = watch.jump is not None
        return still

    def before_still(self, gauge: Sensor) -> tuple[float, float]:
        """The level and the tank's flow, had the gauge not been used since it last moved."""
        return self._watches[gauge].level, self._watches[gauge].tank_flow

    def _has_frozen(self, sensor: Sensor, watch: _Watch, now: Moment, ekf: Ekf) -> bool:
        """Sensing finds a noisy reading that stops. A quiet one must miss a move that was due."""
        if sensor.value != watch.last:
            watch.last, watch.unseen = sensor.value, 0.0
            if isinstance(sensor, LevelGauge):
                (level,), (tank_flow,) = self._index["level"], self._index["tank_flow"]
                watch.level, watch.tank_flow = ekf.x.item(level), ekf.x.item(tank_flow)
                watch.tank_flow_sigma = ekf.sigma(tank_flow)
        elif isinstance(sensor, LevelGauge):
            # The filter itself would decide that the tank's other flow matches the pumps'.
            full = float(self._circuit.full_m3h.sum())
            imbalance = watch.tank_flow * full - sum(now.out["flow"])
            watch.level += imbalance * self._circuit.level_rate * now.dt
            if abs(imbalance) > (_BALANCED + 1.5 * watch.tank_flow_sigma) * full:
                watch.unseen += imbalance * self._circuit.level_rate * now.dt
            sensor.frozen |= abs(watch.unseen) > tuning.STILL_LEVEL
        elif isinstance(sensor, Meter) and sensor.value > sensor.scale / 2:  # no flow is steady
            watch.unseen += sensor.due / sensor.scale
            # It counts as fresh again only once it has stood for longer than any scan.
            sensor.frozen |= abs(watch.unseen) > tuning.STILL_FLOW and bool(
                sensor.fresh or sensor.suspicion
            )
        return sensor.frozen

    def _has_jumped(self, sensor: Sensor, now: Moment) -> bool:
        gate = max(tuning.JUMP_SIGMAS * sensor.sigma, sensor.kind.jump * sensor.scale)
        if not sensor.noise.variance:
            gate *= _UNKNOWN_NOISE
        surprise = sensor.innovation - sensor.residual
        recent = sensor.interval_s <= max(_LONGEST_GAP_S, 2 * self._cycle_s)
        its_own = sensor.step / surprise > 0.5 if surprise else False
        if not (abs(surprise) > gate and its_own and recent and sensor.steady(now)):
            return False
        # A change of the pressure upstream moves both sides of a pump alike.
        sides = [
            s for s in self._watches if s.output in ("suction", "discharge") and s.i == sensor.i
        ]
        steps = [side.step if side.fresh else 0.0 for side in sides]
        return not (
            sensor in sides and len(sides) == 2 and 0.7 < steps[0] / (steps[1] or 1e-9) < 1.4
        )

    def _jump_of(self, sensor: Sensor, now: Moment) -> _Jump:
        witnesses, witnessed, share = {}, False, abs(sensor.step) / sensor.scale
        lines = [i for i in sensor.lines if now.lines[i].running] or sensor.lines
        for other in self._watches:
            if not (other.present and not other.suspicion and _can_witness(other, sensor)):
                continue
            noise = _WITNESS_SIGMAS * math.sqrt(other.variance)
            due = share * other.scale / 2
            if isinstance(sensor, Meter):
                due = abs(sensor.step * sum(other.by_flow(now.out, i) for i in lines) / len(lines))
            witnesses[other] = (other.old_news, max(noise, tuning.WITNESS_SHARE * due))
            witnessed |= due > 2 * noise or not isinstance(sensor, Meter)
        return _Jump(sensor.step, sensor.value, witnesses, witnessed, sensor.too_quick())

    def _judge_jump(self, sensor: Sensor, watch: _Watch, dt: float) -> None:
        jump = watch.jump
        assert jump is not None
        jump.waited_s += dt
        since = (sensor.value - jump.to) / jump.step
        confirmed = any(abs(s.news - was) > move for s, (was, move) in jump.witnesses.items())
        came_back = since < -0.5
        goes_on = isinstance(sensor, Meter) and since > _STILL_MOVING
        if confirmed or came_back or goes_on or not (jump.witnessed or jump.too_quick):
            watch.jump = None
        elif jump.waited_s >= tuning.WITNESS_WAIT_S and sensor.fresh:
            watch.jump = None
            share = sensor.innovation / sensor.scale
            alone = isinstance(sensor, Meter) and not jump.witnessed
            if abs(share) > (tuning.UNWITNESSED_JUMP if alone else sensor.kind.tolerance):
                why = "and no other instrument has" if jump.witnessed else "faster than it can"
                message = f"it has jumped {_how_far(share)}, {why}"
                sensor.suspicion = Suspicion(Ground.JUMPED, message, abs(sensor.innovation))

    def cross_check(self, now: Moment) -> list[Sensor]:
        """After the update: hold the instruments against the pumps. Returns those now rejected."""
        self.agreed = [True] * self._circuit.count
        verdicts: dict[int, Verdict] = {}
        meters = [s for s in self._watches if isinstance(s, Meter) and s.present]
        steady = [i for i, time_s in enumerate(now.flowing_s) if time_s >= tuning.STEADY_S]
        for i in steady:
            self.pumps[i].observe(now, unexplained_m3h(meters, i, now.out))
        rejected: list[Sensor] = []
        for meter in meters:
            running = [i for i in meter.lines if now.lines[i].running]
            verdict = Verdict.LEANING if not meter.believed else Verdict.AGREED
            if meter.believed and set(running) <= set(steady):
                verdict, share = vote(meter, [self.pumps[i] for i in running])
                if self._overruled(meter, verdict, share, now.dt):
                    rejected.append(meter)
            # In a quick move the meter lags the pump, which is no disagreement.
            leaning = verdict not in (Verdict.AGREED, Verdict.PUMP_CHANGED)
            lasting = self._watches[meter].leaning.held(leaning, now.dt, tuning.VERDICT_S)
            for i in running:
                verdicts[i] = max(verdicts.get(i, verdict), verdict, key=lambda v: v.value)
                self.agreed[i] &= meter.believed and not lasting
        for i in steady:
            if any(meter.believed and i in meter.lines for meter in meters):
                self.pumps[i].learn(verdicts.get(i, Verdict.AGREED), now.dt)
        gauges = (s for s in self._watches if isinstance(s, DensityGauge | LevelGauge))
        return rejected + [s for s in gauges if s.believed and self._unfelt(s, now, steady)]

    def _overruled(self, meter: Meter, verdict: Verdict, share: float, dt: float) -> bool:
        watch = self._watches[meter]
        if verdict is Verdict.OVERRULED:
            watch.overruled_s += dt
        elif verdict is Verdict.LEANING:  # on a flat curve, noise breaks a verdict up
            watch.overruled_s = max(watch.overruled_s - _FORGIVEN * dt, 0.0)
        else:
            watch.overruled_s = 0.0
        if watch.overruled_s < max(tuning.VERDICT_S, 2 * dt):
            return False
        message = f"it has drifted {_how_far(-share)}, by the pump's head and its power"
        meter.suspicion = Suspicion(Ground.OVERRULED, message, abs(share) * meter.scale)
        return True

    def _unfelt(self, gauge: Sensor, now: Moment, steady: list[int]) -> bool:
        """Whether a density or a level has moved far, while the pumps have felt little of it."""
        watch = self._watches[gauge]
        felt = [
            x for i in gauge.lines if i in steady and math.isfinite(x := self._felt(gauge, i, now))
        ]
        if not felt:
            watch.usual = math.nan
            return False
        mean = sum(felt) / len(felt)
        if math.isnan(watch.usual):
            watch.usual, watch.usual_felt, watch.most_felt = gauge.value, mean, {1: 0.0, -1: 0.0}
        watch.usual = lagged(watch.usual, gauge.value, now.dt, tuning.GAUGE_MEMORY_S)
        watch.usual_felt = lagged(watch.usual_felt, mean, now.dt, tuning.GAUGE_MEMORY_S)
        # A gauge is late, so what the pump felt some minutes ago still counts.
        for way, most in watch.most_felt.items():
            fading = lagged(most, 0.0, now.dt, 2 * tuning.GAUGE_MEMORY_S)
            watch.most_felt[way] = max(way * (mean - watch.usual_felt), fading)
        moved = gauge.value - watch.usual
        least = tuning.LEVEL_DRIFT if isinstance(gauge, LevelGauge) else gauge.kind.tolerance
        way = 1 if moved > 0 else -1
        # A greater change the other way is the pump's own, such as air, and may hide the move.
        explained = max(watch.most_felt[way] / tuning.WITNESS_SHARE, watch.most_felt[-way])
        unfelt = abs(moved) > max(least * gauge.scale, explained)
        if watch.contradicted.held(unfelt, now.dt, max(tuning.WITNESS_WAIT_S, 2 * now.dt)):
            message = f"it has moved {_how_far(moved / gauge.scale)}, and the pump has not felt it"
            gauge.suspicion = Suspicion(Ground.OVERRULED, message, abs(moved))
        return gauge.suspicion is not None

    def _felt(self, gauge: Sensor, i: int, now: Moment) -> float:
        """The density or the level, as one pump's own readings have it, but for a constant."""
        pump, out = self.pumps[i].now, now.out
        if isinstance(gauge, DensityGauge):
            by_head = math.isfinite(pump.head_ratio) and not self._circuit.displacement
            return pump.density * (pump.head_ratio if by_head else pump.power_ratio)
        tank = self._circuit.tank
        if not tank or tank.side != "suction" or i >= self._circuit.flows:
            return math.nan
        kpa_per_m = GRAVITY * pump.density / 1000
        if math.isfinite(inlet := self.pumps[i].residual("suction")):
            return (out["suction"][i] + out["suction_loss"][i] + inlet) / kpa_per_m
        gained_kpa = (pump.head_ratio - self.pumps[i].usual_head_ratio) * out["modelled_rise"][i]
        return out["level"][0] + gained_kpa / kpa_per_m

    def usual(self, gauge: Sensor) -> float:
        """What a density or a level read before it moved."""
        return self._watches[gauge].usual

    def _review(self, sensor: Sensor, watch: _Watch, dt: float) -> None:
        """Take an instrument back once it agrees."""
        suspicion = sensor.suspicion
        assert suspicion is not None
        agrees = False
        if sensor.present and not sensor.frozen:
            before = watch.mean_innovation
            before = sensor.innovation if math.isnan(before) else before
            watch.mean_innovation = lagged(before, sensor.innovation, dt, _AVERAGE_S)
            # The estimate grows vague without the reading, and that alone must not clear it.
            vague = 2 * math.sqrt(sensor.spread + sensor.variance * min(dt / _AVERAGE_S, 1.0))
            if suspicion.ground is not Ground.FROZEN:
                vague = min(vague, suspicion.size / 3)
            least = sensor.kind.tolerance * sensor.scale / 2
            agrees = abs(watch.mean_innovation) < max(vague, least)
        if watch.agreeing.held(agrees, dt, tuning.AGREE_S):
            self.clear(sensor, afresh=False)

    def clear(self, sensor: Sensor, *, afresh: bool) -> None:
        """`afresh` says that it need not agree with what the pumps have shown so far."""
        sensor.suspicion, self._watches[sensor] = None, _Watch()
        for i in sensor.lines if afresh else ():
            self.pumps[i].forget()


def _can_witness(other: Sensor, jumped: Sensor) -> bool:
    """Instruments of one kind often fail together, with their supply or their input card."""
    if other.kind is jumped.kind or not set(other.lines) & set(jumped.lines):
        return False
    beyond_the_train = DeliveryGauge | DisplacementPowerMeter
    if isinstance(jumped, beyond_the_train):
        return isinstance(other, beyond_the_train)
    if isinstance(jumped, LevelGauge) or isinstance(other, SuctionGauge | DeliveryGauge):
        return False
    return isinstance(other, Meter | PressureGauge | PowerMeter)
