"""The systemd units, with the path of this installation's command."""

import re
import shutil
import sys
import sysconfig
from importlib import resources
from pathlib import Path

from slurryd.daemon.errors import InputError

SHIPPED_COMMAND = "/opt/slurryd/bin/slurryd"
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def installed_command() -> Path:
    called = sys.argv[0] if Path(sys.argv[0]).name == "slurryd" else None
    found = called or shutil.which("slurryd", path=sysconfig.get_path("scripts"))
    if not found:
        raise InputError("cannot find the slurryd command: install the package with pip")
    return Path(found).resolve()


def hidden_by_sandbox(command: Path) -> list[Path]:
    """What the service needs, and would not see."""
    needed = (command, Path(sys.executable).resolve(), Path(__file__).resolve().parents[2])
    return [path for path in needed if any(map(path.is_relative_to, _HIDDEN))]


def unit_text(name: str, command: Path) -> str:
    path = str(command)
    if not path.isprintable() or re.search(r"""["'\\$]""", path):
        raise InputError(f"systemd cannot run {path}: install slurryd under a plainer path")
    word = path.replace("%", "%%")
    text = (resources.files("slurryd.systemd") / name).read_text(encoding="utf-8")
    return text.replace(SHIPPED_COMMAND, f'"{word}"' if " " in word else word)
