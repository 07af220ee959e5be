"""Storms of random faults. The closed loop's audit raises on any unsafe write."""

from collections import Counter

from tests.daemon.control.chaos import PLANTS, run_chaos


def main():
    counts = Counter()
    for plant in PLANTS:
        for seed in range(100, 110):
            counts += run_chaos(plant, seed, 8)
    entries = counts.pop("entries")
    print(
        f"{counts.total():,} cycles {dict(counts)}, {entries} entries into control: no unsafe write"
    )
    return entries > 100
