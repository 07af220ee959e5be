"""The computing part of a whole Moa cycle, optimiser included, as a share of its period."""

import time
from statistics import mean, quantiles

from slurryd.daemon.runtime.demo import example
from tests.loop import WRONG_MODEL, ClosedLoop, merged

TARGET_PCT, AIM_PCT = 10, 5
# With a better set on offer, each review costs two plans.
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
    # The mean, as a median would leave out the cycles that review the plan or search.
    shares = [100 * seconds / loop.settings.cycle_s for seconds in spent]
    print(
        f"{name}: mean {mean(shares):.1f} %, 95th percentile {quantiles(shares, n=20)[-1]:.1f} %, "
        f"worst {max(shares):.1f} % of the period"
    )
    return mean(shares) < TARGET_PCT


def main():
    moa = merged(example("moa.yaml"), {"simulation": WRONG_MODEL})
    realistic = merged(example("moa.yaml"), {"simulation": {"realistic": True, "seed": 1}})
    held = [
        share("26 pumps", moa),
        share("26 pumps, other pumps advised", merged(moa, ADVISING)),
        share("26 pumps, realistic plant", realistic),
    ]
    print(f"the target is a mean under {TARGET_PCT} %, and the aim {AIM_PCT} %")
    return all(held)
