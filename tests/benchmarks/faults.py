"""Storms of random faults. The closed loop's audit raises on any unsafe write."""

from collections import Counter

from tests.daemon.control.chaos import PLANTS, run_chaos

SEEDS, STORMS = range(100, 110), 8
LEAST_ENTRIES = 2.5
"""Into control, in a run. Fewer would mean that the storms seldom end control."""


def main():
    counts = Counter()
    for plant in PLANTS:
        for seed in SEEDS:
            counts += run_chaos(plant, seed, STORMS)
    entries = counts.pop("entries")
    print(
        f"{counts.total():,} cycles {dict(counts)}, {entries} entries into control: no unsafe write"
    )
    return entries > LEAST_ENTRIES * len(PLANTS) * len(SEEDS)
