"""Reading each layout of history at two sizes, without the cycle: CPU time and peak memory."""

import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

from tests.daemon.tools.replay.histories import START, save

SCANS = 4_000
TAGS = {"B1_flow": 66, "B1_speed": 1190, "B1_discharge": 281, "B1_power": 23, "DT301": 1440}
_READ = """
import sys, time
from pathlib import Path
from slurryd.daemon.tools.replay.history import Choices, History
from tests.loop import rig, settings_of
settings, start = settings_of(rig()), time.process_time()
rows = sum(1 for _ in History(Path(sys.argv[1]), settings, Choices()))
peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print(rows, time.process_time() - start, peak_kb)
"""


def _wide(count):
    yield ["time", *TAGS]
    for i in range(count):
        yield [START + timedelta(minutes=i), *(v + i % 97 / 100 for v in TAGS.values())]


def _long(count):
    """One tag after another, so that it must be sorted."""
    yield ["time", "tag", "value"]
    for tag, value in TAGS.items():
        yield from ([START + timedelta(minutes=i), tag, value + i % 97 / 100] for i in range(count))


def _cost(folder, layout, count):
    path = save(Path(folder, "history.csv"), layout(count))
    done = subprocess.run([sys.executable, "-c", _READ, path], capture_output=True, check=True)
    rows, cpu_s, peak_kb = map(float, done.stdout.split())
    assert rows == count
    return cpu_s, peak_kb


def main() -> bool:
    held = True
    with tempfile.TemporaryDirectory() as folder:
        for name, layout in (("a column for each tag", _wide), ("a row for each tag", _long)):
            one, ten = (_cost(folder, layout, count) for count in (SCANS, 10 * SCANS))
            time, memory = ten[0] / one[0], ten[1] / one[1]
            print(
                f"{name}: {SCANS:,} scans in {one[0]:.2f} s of CPU; ten times as many take "
                f"{time:.1f} times as long, in {memory:.2f} times the memory"
            )
            held = held and time <= 12 and memory <= 1.1
    print("targets: at most 12 times as long, in 1.1 times the memory")
    return held
