"""Random faults against the closed loop, judged by every write and by the true plant."""

import math
import random
from collections import Counter

from slurryd.daemon.control.records import Orders
from slurryd.daemon.control.solver import Reply
from slurryd.drivers.base import Quality
from slurryd.drivers.signals import SIGNALS
from tests.loop import WRONG_MODEL, ClosedLoop, OneCycleLate, rig, thickeners, trains

_STORM_CYCLES = 80
_QUICK = {"control": {"min_run_s": 20, "min_rest_s": 20, "confirm_s": 5, "start_timeout_s": 10}}
PLANTS = {
    "rig": lambda **top: rig(**top),
    "pressure": lambda **top: rig({"demand": {"flow_m3h": None, "discharge_kpa": 250}}, **top),
    "thickeners": lambda **top: thickeners(_QUICK, **top),
    "trains": lambda **top: trains(**top),
}


class FlakySolver(OneCycleLate):
    mood = "well"

    def exchange(self, client, request):
        if self.mood == "well":
            reply = super().exchange(client, request)
            assert not (reply and reply.error), reply.error
            return reply
        return Reply(request.key, None, "broken") if request and self.mood == "raises" else None


def _sample_fault(chance, signal, sample):
    kind = SIGNALS[signal.name]
    fixed = chance.choice(
        [math.nan, math.inf, -math.inf, 0.0, 1e30, kind.low, kind.high, sample.value]
    )
    scale = chance.choice([-1, 0.1, 0.7, 1.5, 10])
    return chance.choice(
        [
            lambda s: s._replace(value=fixed),
            lambda s: s._replace(value=s.value * scale),
            lambda s: s._replace(value=s.value * chance.uniform(0, 2)),
            lambda s: s._replace(quality=Quality.BAD),
            lambda s: s._replace(time_s=s.time_s - 100),
        ]
    )


def _upset(loop, solver, chance, make):
    line, signal = chance.choice(list(loop.lines)), chance.choice(loop.signals)
    kind = chance.randrange(12)
    if kind < 4:
        loop.faults[signal] = _sample_fault(chance, signal, loop.snapshot.samples[signal])
    elif kind == 4:
        loop.refuse.add(chance.choice([s for s in loop.signals if SIGNALS[s.name].output]))
    elif kind == 5:
        loop.disturb(
            line, **{chance.choice(["tripped", "drive_stuck", "permit"]): chance.random() < 0.5}
        )
    elif kind == 6:
        loop.disturb(line, solids_pct=chance.uniform(20, 55), temperature_c=chance.uniform(10, 99))
    elif kind == 7:
        loop.disturb(
            line,
            head_multiplier=chance.uniform(0.5, 1.4),
            friction_multiplier=chance.choice([0.5, 1, 2, 50]),
        )
    elif kind == 8:
        demand = chance.choice([None, 0, chance.uniform(0, 2) * loop.flow])
        out = frozenset(chance.sample(list(loop.lines), chance.randrange(2)))
        loop.orders[loop.name] = Orders(demand, chance.choice([None, "max_efficiency"]), out)
    elif kind == 9:
        solver.mood = chance.choice(["raises", "hangs"])
    elif kind == 10:
        loop.step(dt=loop.settings.cycle_s * chance.choice([0.1, 2, 20]))
    else:
        loop.retune(
            make(
                mode=chance.choice(["auto", "auto", "advisory"]),
                learning={"enabled": chance.random() < 0.7},
            )
        )


def _mend(loop, solver, make):
    """The instruments, the links and the drives. The slurry and the pumps stay as they are."""
    loop.faults, loop.refuse, solver.mood = {}, set(), "well"
    loop.disturb(tripped=False, drive_stuck=False, permit=True)
    loop.retune(make())


def _within_limits(loop):
    """A pump that is as slow as it may be can do no more about a limit."""
    for name, line in loop.settings.stations[loop.name].lines.items():
        pump = loop.settings.pumps[line.pump]
        limits = {"shaft_kw": pump.motor_kw, "discharge_kpa": line.max_discharge_kpa or math.inf}
        past = any(loop.true(name, signal) >= 1.03 * most for signal, most in limits.items())
        if past and loop.true(name, "speed_rpm") > 1.02 * pump.min_speed_rpm:
            return False
    return True


def _back_on_demand(loop):
    """With the plant as it was, and each line put back in service as an operator would."""
    section = loop.settings.stations[loop.name]
    for name in loop.lines:
        slurry = loop.settings.slurry_of(loop.name, name)
        nominal = {"solids_pct": slurry.solids_pct, "temperature_c": slurry.temperature_c}
        loop.disturb(name, head_multiplier=1, friction_multiplier=1, **nominal)
    loop.run(30)
    loop.orders[loop.name] = Orders(out_of_service=frozenset(loop.lines))
    loop.step()
    loop.orders.clear()

    def share(loop):
        if section.kind == "parallel" and section.demand.discharge_kpa:
            return loop.true("B1", "discharge_kpa") / section.demand.discharge_kpa
        return loop.flow / loop.report.demand_flow_m3h

    loop.until(lambda x: all(abs(share(x) - 1) < 0.02 for _ in range(10) if x.step()), 600)


def run_chaos(plant, seed, storms):
    """Counts of the states seen, and of the entries into control.

    After each storm of faults the true pressures and powers must come within their limits, and
    after the last the true flow must return to the demand.
    """
    chance, solver, make = random.Random(seed), FlakySolver(), PLANTS[plant]
    loop = ClosedLoop(
        make(simulation=WRONG_MODEL | {"seed": seed}), solver=solver, substeps=1, seed=seed
    )
    counts, before = Counter(), None
    for _ in range(storms):
        for _ in range(_STORM_CYCLES):
            state = loop.step().state
            counts[str(state)] += 1
            counts["entries"] += state == "control" and before != "control"
            before = state
            if chance.random() < 0.12:
                _upset(loop, solver, chance, make)
        _mend(loop, solver, make)
        loop.until(lambda x: x.report.state == "control", 90)
        loop.run(50)
        loop.until(lambda x: all(x.run(20, _within_limits)), 90)
    _back_on_demand(loop)
    return counts
