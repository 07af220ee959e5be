"""One-minute history for six lines: a day beside the first release, and then ten days."""

import json
import os
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.runtime.demo import write_settings
from tests.benchmarks.release import RELEASE, commands
from tests.daemon.tools.replay.histories import START, save, simulate
from tests.loop import WRONG_MODEL, thickeners

DAY_ROWS = 1440
# VmHWM starts afresh at exec. The ru_maxrss of a child starts from its parent's.
_PEAK = (
    "import atexit, sys; atexit.register("
    "lambda: print(open('/proc/self/status').read(), file=sys.stderr)); "
)
_PLANTS = {
    "smooth": WRONG_MODEL | {"solids_drift_pct": 0.8, "drift_period_s": 21_600},
    "realistic": {"realistic": True, "seed": 1},
}


class Cost(NamedTuple):
    cpu_s: float
    peak_mb: float
    station: dict


def _days(day, count):
    headings, *rows = day
    yield headings
    for i in range(count * DAY_ROWS):
        yield [START + timedelta(minutes=i), *rows[i % DAY_ROWS][1:]]


def _measure(command, settings, day, count):
    history = save(settings.with_name(f"{count}.csv"), _days(day, count))
    python, _, code, *rest = command
    arguments = ["replay", settings, history, "-o", history.with_suffix(".html"), "--json"]
    before = os.times()
    done = subprocess.run(
        [python, "-c", _PEAK + code, *rest, *arguments], capture_output=True, text=True, check=True
    )
    after, summary = os.times(), json.loads(done.stdout)
    assert summary["rows"] == count * DAY_ROWS
    peak_kb = int(done.stderr.partition("VmHWM:")[2].split()[0])
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    return Cost(cpu_s, peak_kb / 1024, summary["stations"]["thickeners"])


def _judge(name, old, one, ten):
    low, high = one.station["modelled_saving_interval_pct"]
    was, now = (cost.station["modelled_saving_pct"] for cost in (old, one))
    faster, time, memory = old.cpu_s / one.cpu_s, ten.cpu_s / one.cpu_s, ten.peak_mb / one.peak_mb
    print(
        f"{name}: a day takes {old.cpu_s:.1f} s of CPU at {RELEASE}, and {one.cpu_s:.1f} s today: "
        f"{faster:.1f} times as fast\n"
        f"  the saving was {was:.1f} %, and is {now:.1f} % ({low:.1f} to {high:.1f})\n"
        f"  ten days take {time:.1f} times as long, in {memory:.2f} times the memory; at that rate "
        f"a year takes {(ten.cpu_s - one.cpu_s) / 9 * 365 / 60:.0f} min"
    )
    return faster >= 4 and low <= was <= high and time <= 12 and memory <= 1.05


def main() -> bool:
    held = []
    with tempfile.TemporaryDirectory() as folder, commands() as (release, today):
        settings = write_settings(thickeners(), Path(folder) / "plant.yaml")
        for name, simulation in _PLANTS.items():
            day = list(simulate(thickeners(simulation=simulation), DAY_ROWS))
            runs = ((release, 1), (today, 1), (today, 10))
            held.append(_judge(name, *(_measure(c, settings, day, days) for c, days in runs)))
    print("targets: 4 times as fast, the saving within its interval, and growth no faster than the")
    print("rows; the aim is a year in 10 min")
    return all(held)


if __name__ == "__main__":
    sys.exit(not main())
