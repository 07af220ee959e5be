"""A simulated week of the thickeners at a 10 s cycle: memory must stay flat."""

import psutil

from tests.loop import WRONG_MODEL, ClosedLoop, thickeners

DAY_S = 86_400


def main():
    truth = WRONG_MODEL | {"solids_drift_pct": 0.7, "drift_period_s": 20_000}
    loop = ClosedLoop(thickeners(cycle_s=10.0, simulation=truth), substeps=1)
    sizes, controlled = [], 0
    for _ in range(7):
        controlled += sum(loop.run(DAY_S, lambda x: x.report.state == "control"))
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    print(
        f"{controlled:,} cycles in control; MB after each day:", *(f"{size:.1f}" for size in sizes)
    )
    return max(sizes) < 250 and sizes[-1] / sizes[0] < 1.02
