"""A simulation driven by the plant's 57 recorded days: fixed speed, plain PID and slurryd.

Each tank follows the day's thickener solids, offset as in moa.yaml, and the day's mineral number,
which the daemon is not told. The demand is the flow that carries the same dry tonnes each hour.
"""

import csv

from scipy.optimize import brentq

from slurryd.daemon.control.records import Orders
from tests.benchmarks.baselines import Baseline, gains_of
from tests.loop import CONFIG, ClosedLoop, merged, thickeners

SOLIDS_T_H = 950
CYCLE_S, DAY_S = 300.0, 86_400
OFFSETS = {"A": 0.5, "B": -0.5, "C": 1.5, "D": -5.5, "E": -1.5, "F": 1.5}
with (CONFIG / "data" / "plant-history.csv").open() as file:
    DAYS = [
        (float(r["thickener_solids_pct"]), float(r["mineral_number"])) for r in csv.DictReader(file)
    ]

# The record never stays inside the blend window of 45 to 47 %, so the window is lifted.
PLANT = thickeners(
    {
        "demand": {"solids_min_pct": None, "solids_max_pct": None},
        "control": {
            "ramp_rpm_s": 0.5,
            "start_timeout_s": 3600,
            "confirm_s": 3600,
            "min_run_s": 21_600,
        },
    },
    cycle_s=CYCLE_S,
    alarms={"delay_s": 3600},
    learning={"memory_s": 21_600},
    simulation={
        "rheology": {"model": "upd"},
        "head_multiplier": 0.93,
        "friction_multiplier": 1.1,
        "local_flow_pct": 100,
        "watchdog_s": 3000,
    },
)


def run(loop, aim, settle_days=0.25):
    """kWh per dry tonne, mean dry t/h, and the mean error of the flow in per cent."""
    energy = tonnes = error = cycles = 0
    for day, (solids, mineral) in enumerate([DAYS[0], *DAYS]):
        for name, offset in OFFSETS.items():
            loop.disturb(
                name, over_s=DAY_S if day else 0, solids_pct=solids + offset, mineral_number=mineral
            )
        for _ in range(round((1 if day else settle_days) * DAY_S / CYCLE_S)):
            carried = sum(x.flow_m3h * x.line.slurry.solids_g_l for x in loop.lines.values()) / 1000
            demand = SOLIDS_T_H * loop.flow / carried if carried else 1600
            if day:
                energy, tonnes, cycles = energy + loop.power, tonnes + carried, cycles + 1
                error += abs(loop.flow / demand - 1)
            aim(loop, demand)
            loop.step()
    return energy / tonnes, tonnes / cycles, 100 * error / cycles


def order(loop, demand):
    # In steps of 2 m³/h, as an upstream controller with a dead band would ask.
    loop.orders[loop.name] = Orders(2 * round(demand / 2))


def split_evenly(loop, demand):
    loop.setpoints = dict.fromkeys(loop.pids, demand / len(loop.pids))


def fixed_speed(scale):
    loop = Baseline(PLANT, substeps=1)
    for line in loop.lines.values():
        line.motor.local_rpm *= scale
    return run(loop, lambda *_: None)


def main():
    tuned = ClosedLoop(
        merged(PLANT, {"stations": {"thickeners": {"control": {"start_stop": "operator"}}}})
    )
    tuned.run(40 * CYCLE_S)
    scale = brentq(lambda s: fixed_speed(s)[1] - SOLIDS_T_H, 0.7, 1.0, xtol=5e-4)
    results = {
        "fixed speed": fixed_speed(scale),
        "plain PID, even split": run(Baseline(PLANT, gains_of(tuned), substeps=1), split_evenly),
        "slurryd": run(ClosedLoop(PLANT, substeps=1), order),
    }
    print("Simulated, 57 days       kWh/dry t  dry t/h  mean flow error %")
    for name, (specific, tonnes, error) in results.items():
        print(f"{name:24} {specific:9.4f} {tonnes:8.1f} {error:10.2f}")
    return all(abs(tonnes / SOLIDS_T_H - 1) < 0.01 for _, tonnes, _ in results.values())
