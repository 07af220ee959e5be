"""`slurryd --help`, as a ratio to the first release."""

import subprocess
import time
from statistics import median

from tests.benchmarks.release import RELEASE, commands

RUNS = 9


def _seconds(command):
    start = time.perf_counter()
    done = subprocess.run([*command, "--help"], capture_output=True, text=True, check=True)
    assert "replay" in done.stdout
    return time.perf_counter() - start


def main() -> bool:
    with commands() as both:
        # They take turns, so that both meet the same load. The first turn compiles the source.
        _, *turns = ([_seconds(command) for command in both] for _ in range(RUNS + 1))
    old, new = (median(times) for times in zip(*turns, strict=True))
    print(f"median of {RUNS} runs: {old:.3f} s at {RELEASE}, and {new:.3f} s today")
    print(f"{old / new:.1f} times as fast; the target is 2, and the aim 4")
    return old / new >= 2
