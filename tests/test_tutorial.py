"""The tutorial, followed as its reader would follow it."""

import re
import shlex
from pathlib import Path

from tests.ports import free_port

PAGE = (Path(__file__).parent.parent / "docs/tutorial.md").read_text(encoding="utf-8")


def test_the_tutorial_prints_what_it_shows_and_its_tags_fit_the_file(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = re.findall(r"```console\n\$ slurryd (.*?)\n(.*?)```", PAGE, re.S)
    assert len(steps) == 3
    for command, shown in steps:
        result = cli(*shlex.split(command))
        printed = [line.split() for line in result.out.splitlines()]
        assert result.code == 0
        assert [line for line in shown.splitlines() if line.split() not in printed] == []

    file = tmp_path / "plant.yaml"
    text = file.read_text(encoding="utf-8")
    replaced = (r"^sources:.*\n", r"^    tags:\n(      .*\n)+", r"^        tags:.*\n")
    for old, new in zip(replaced, re.findall(r"```yaml\n(.*?)```", PAGE, re.S), strict=True):
        text, count = re.subn(old, new, text, flags=re.M)
        assert count == 1
    file.write_text(text.replace("5020", str(free_port())), encoding="utf-8")
    assert cli("check", "plant.yaml").code == 0
    assert cli("plc", "plant.yaml", "--for", "0.1").code == 0
