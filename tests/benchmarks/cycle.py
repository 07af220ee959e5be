"""The computing part of a whole Moa cycle, optimiser included, as a share of its period."""

import time
from statistics import median, quantiles

from slurryd.daemon.runtime.demo import example
from tests.loop import WRONG_MODEL, ClosedLoop, merged

# With a better set on offer, the optimiser solves twice in each cycle.
ADVISING = {
    "stations": {"thickeners": {"control": {"start_stop": "operator"}}},
    "simulation": {"stations": {"thickeners": {"lines": {"F": {"running": True}}}}},
}


def share(name, data):
    loop, spent = ClosedLoop(data), []
    step = loop.controller.step

    def timed(*arguments):
        began = time.process_time()
        outcome = step(*arguments)
        spent.append(time.process_time() - began)
        return outcome

    loop.run(40)
    loop.controller.step = timed
    loop.run(200)
    typical, slow = (
        100 * s / loop.settings.cycle_s for s in (median(spent), quantiles(spent, n=20)[-1])
    )
    print(f"{name}: median {typical:.1f} %, 95th percentile {slow:.1f} % of the period")
    return typical < 5


def main():
    moa = merged(example("moa.yaml"), {"simulation": WRONG_MODEL})
    return all(
        [share("26 pumps", moa), share("26 pumps, other pumps advised", merged(moa, ADVISING))]
    )
