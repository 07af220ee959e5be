"""Storms of random faults. A run fails on an unsafe write, a limit passed, or no recovery."""

import traceback
from collections import Counter

from tests.daemon.control.chaos import PLANTS, run_chaos

SEEDS, STORMS = range(100, 110), 8
LEAST_ENTRIES = 2.5
"""Into control, in a run. Fewer would mean that the storms seldom end control."""


def main():
    counts, failed, runs = Counter(), 0, len(PLANTS) * len(SEEDS)
    for plant in PLANTS:
        for seed in SEEDS:
            try:
                counts += run_chaos(plant, seed, STORMS)
            except AssertionError as error:
                failed += 1
                checks = " > ".join(f.name for f in traceback.extract_tb(error.__traceback__)[2:])
                print(f"run_chaos({plant!r}, {seed}, {STORMS}) fails in {checks}: {error}")
    entries = counts.pop("entries", 0)
    print(
        f"{runs - failed} of {runs} runs held, with {counts.total():,} cycles of storm "
        f"{dict(counts)} and {entries} entries into control"
    )
    return not failed and entries > LEAST_ENTRIES * runs
