"""A day of one-minute history for six lines, and ten days of it: CPU time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.runtime.demo import write_settings
from tests.daemon.tools.replay.histories import START, save, simulate
from tests.loop import WRONG_MODEL, thickeners

DAY_ROWS = 1440
# VmHWM starts afresh at exec. The ru_maxrss of a child starts from its parent's.
_COMMAND = """
import atexit, pathlib, sys
from slurryd.daemon.cli import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
main()
"""


class Cost(NamedTuple):
    cpu_s: float
    peak_mb: float
    report_kb: float


def _days(day, count):
    headings, *rows = day
    yield headings
    for i in range(count * DAY_ROWS):
        yield [START + timedelta(minutes=i), *rows[i % DAY_ROWS][1:]]


def _measure(settings, day, count):
    history = save(settings.with_name(f"{count}.csv"), _days(day, count))
    report, before = history.with_suffix(".html"), os.times()
    command = [sys.executable, "-c", _COMMAND, "replay", settings, history, "-o", report, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    after, summary = os.times(), json.loads(done.stdout)
    assert summary["rows"] == count * DAY_ROWS
    assert summary["stations"]["thickeners"]["compared_h"] > 0.9 * 24 * count
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    peak_kb = int(done.stderr.partition("VmHWM:")[2].split()[0])
    return Cost(cpu_s, peak_kb / 1024, report.stat().st_size / 1024)


def main() -> bool:
    drift = {"solids_drift_pct": 0.8, "drift_period_s": 21_600}
    data = thickeners(simulation=WRONG_MODEL | drift)
    day = list(simulate(data, DAY_ROWS))
    with tempfile.TemporaryDirectory() as folder:
        settings = write_settings(data, Path(folder) / "plant.yaml")
        one, ten = (_measure(settings, day, count) for count in (1, 10))
    for name, cost in (("1 day", one), ("10 days", ten)):
        print(
            f"{name:>8}: {cost.cpu_s:6.1f} s of CPU, {cost.peak_mb:5.1f} MB at the peak, "
            f"a report of {cost.report_kb:.0f} kB"
        )
    time, memory = ten.cpu_s / one.cpu_s, ten.peak_mb / one.peak_mb
    print(f"ten days take {time:.1f} times as long, in {memory:.3f} times the memory")
    print("targets: a day under 60 s; at most 12 times as long, in 1.05 times the memory")
    return one.cpu_s < 60 and time <= 12 and memory <= 1.05


if __name__ == "__main__":
    sys.exit(not main())
