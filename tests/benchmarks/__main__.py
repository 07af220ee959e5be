"""`make bench`, or `make bench ARGS="optimiser cycle"`. Each runs in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

# As the `slurryd` command does. Idle BLAS threads spin, and that would count as CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

HERE = Path(__file__).parent
KNOWN = sorted(p.stem for p in HERE.glob("[a-z]*.py") if "def main(" in p.read_text())

names = sys.argv[1:] or KNOWN
if unknown := set(names) - set(KNOWN):
    sys.exit(f"no benchmark {', '.join(unknown)}: choose from {', '.join(KNOWN)}")
missed = []
for name in names:
    print(f"\n== {name}", flush=True)
    code = f"import sys, tests.benchmarks.{name} as b; sys.exit(not b.main())"
    if subprocess.run([sys.executable, "-c", code]).returncode:
        missed.append(name)
print(f"\nMissed: {', '.join(missed)}" if missed else "\nEvery target holds.")
sys.exit(bool(missed))
