"""Flow error against plain PID and fixed speed; changeovers; eight hours of noise."""

from itertools import pairwise

from slurryd.daemon.control.records import Orders
from tests.benchmarks.baselines import Baseline, gains_of
from tests.daemon.control.test_plan import QUICK, SHORT_F
from tests.loop import WRONG_MODEL, ClosedLoop, thickeners

DEMAND = 1600
PLANT = thickeners({"control": {"start_stop": "operator"}}, simulation=WRONG_MODEL)


def errors(loop, seconds):
    return loop.run(seconds, lambda x: abs(x.flow - DEMAND))


def settling_s(series):
    return max((i + 1 for i, error in enumerate(series) if error > 0.01 * DEMAND), default=0)


def scenario(name, loop):
    first = errors(loop, 120)
    loop.disturb("A", solids_pct=47.5)
    step = errors(loop, 120)
    print(
        f"{name:12} {sum(first) / 3600:8.2f} {settling_s(first):8} {sum(step) / 3600:10.2f}"
        f" {max(step) / 16:7.1f} {settling_s(step):8}"
    )
    return max(first[-30:] + step[-30:]) < 0.01 * DEMAND


def regulation():
    print("Head 15 % low, friction 25 % high; 120 s from 90 % flow, then tank A +1.5 points.")
    print("             start m³  to 1 % s    step m³  peak %  to 1 % s")
    tuned = ClosedLoop(PLANT)
    tuned.run(120)
    ours = ClosedLoop(PLANT)
    ours.until(lambda x: x.report.state == "control", 20)
    held = scenario("slurryd", ours)
    pid = Baseline(PLANT, gains_of(tuned))
    pid.setpoints = tuned.report.plan.flows_m3h
    scenario("plain PID", pid)
    fixed = Baseline(PLANT)
    for name in fixed.running:  # the kindest fixed speeds: those that give the demand at first
        fixed.lines[name].motor.local_rpm = tuned.lines[name].motor.speed_rpm
    scenario("fixed speed", fixed)
    return held


def changeover():
    worst = 0
    for name, station, truth in (
        ("Moa", {}, {}),
        ("wrong model, F at 300 m", SHORT_F, WRONG_MODEL),
    ):
        loop = ClosedLoop(thickeners(station, simulation=truth))
        loop.run(60)
        loop.orders[loop.name] = Orders(out_of_service=frozenset("A"))
        peak = max(errors(loop, 240)) / DEMAND
        print(f"Changeover from A to F ({name}): total flow within {100 * peak:.1f} %")
        worst = max(worst, peak if loop.running == set("BCEF") else 1)
    return worst < 0.05


def calm():
    loop = ClosedLoop(thickeners({"control": QUICK}, simulation=WRONG_MODEL), substeps=1)
    loop.run(300)
    seen = loop.run(
        8 * 3600, lambda x: (frozenset(x.running), tuple(x.report.plan.flows_m3h.values()))
    )
    swaps, plans = (sum(a[i] != b[i] for a, b in pairwise(seen)) for i in (0, 1))
    print(f"Eight hours of noise, no minimum run time: {swaps} starts or stops, {plans} new plans")
    return swaps == 0


def main():
    return all([regulation(), changeover(), calm()])
