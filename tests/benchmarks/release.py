"""The first release beside today's code, for ratios in one run."""

import io
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

RELEASE = "371ea35"
ROOT = Path(__file__).parents[2]
_PACKAGES = ("config", "daemon", "drivers", "models", "systemd")
# With an __init__.py, the copy is found before the installed package.
_START = "import sys; sys.path.insert(0, sys.argv.pop(1)); import slurryd.daemon.cli as c; c.main()"


@contextmanager
def commands():
    """The `slurryd` command of the release, and of this tree, started in the same way."""
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", RELEASE, *_PACKAGES], capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        old, new = (Path(folder, name, "slurryd") for name in ("release", "today"))
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        new.mkdir(parents=True)
        for name in _PACKAGES:
            (new / name).symlink_to(ROOT / name)
        for package in (old, new):
            (package / "__init__.py").touch()
        yield [[sys.executable, "-c", _START, str(package.parent)] for package in (old, new)]
