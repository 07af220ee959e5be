"""`slurryd lockstep`."""

import os
import signal
import sys

from slurryd.daemon.cli.options import SettingsFile, StateDir


def lockstep(file: SettingsFile, state_dir: StateDir = None) -> None:
    """Run the cycle against your own simulator: one JSON line in, one JSON line out."""
    from slurryd.daemon.runtime import logs
    from slurryd.daemon.settings.load import load_settings
    from slurryd.daemon.tools.lockstep import converse

    settings = load_settings(file)
    logs.configure()
    # So that what was learned is stored when the simulator ends us.
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        converse(settings, sys.stdin.buffer, sys.stdout, state_dir)
    except BrokenPipeError:
        # The simulator has gone. Python would complain again as it closes the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        signal.signal(signal.SIGTERM, before)
