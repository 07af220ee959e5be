import json
import subprocess
import sys
from pathlib import Path


def test_a_demo_that_ends_before_control_exits_with_1():
    command = [Path(sys.executable).with_name("slurryd"), "demo", "--for", "0.2", "--port", "0"]
    result = subprocess.run([*command, "--json"], capture_output=True, text=True)
    assert result.returncode == 1 and "thickeners never reached control: " in result.stderr
    assert json.loads(result.stdout)["stations"]["thickeners"]["state"] != "control"
