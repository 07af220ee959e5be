"""The manual's pages and the docstrings, held against the product."""

import doctest
import importlib
import re
import shlex

import pytest

from slurryd.daemon.files import quantities
from slurryd.daemon.files.headings import Column
from slurryd.daemon.settings.document import parse
from tests.daemon.tools.workbench.kit import CONFIG, ROOT, write
from tests.loop import ClosedLoop
from tests.ports import free_port

PAGE = (ROOT / "docs" / "rig-example.md").read_text(encoding="utf-8")
[SETTINGS] = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
*STEPS, RUN = re.findall(r"```console\n\$ slurryd (.*?)\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").symlink_to(CONFIG)
    return write(tmp_path / "my-rig.yaml", f"{SETTINGS}http: {{port: {free_port()}}}\n")


@pytest.mark.parametrize(("command", "shown"), STEPS, ids=[command for command, _ in STEPS])
def test_each_step_prints_what_the_page_shows_and_pastes(cli, settings, command, shown):
    result = cli(*shlex.split(command))
    printed = [line.split() for line in result.out.splitlines()]
    assert result.code == 0
    for line in shown.splitlines():
        assert line.split() in printed
        assert not line.startswith("  ") or line in SETTINGS.splitlines()


def test_the_pages_last_command_runs(cli, settings):
    result = cli(*shlex.split(RUN[0].replace("--for 60", "--for 0.6")))
    assert result.code == 0
    assert "started" in result.out + result.err


def test_the_daemon_holds_the_rigs_flow_on_the_pages_settings(settings):
    loop = ClosedLoop(parse(settings)[0].plain())
    loop.run(60)
    assert loop.report.state == "control"
    assert loop.flow == pytest.approx(64, abs=0.5)
    assert ("off_best_efficiency", "B1") in loop.alarms


def test_every_heading_and_unit_in_the_manual_is_read():
    page = (ROOT / "docs" / "tables.md").read_text(encoding="utf-8")
    listed = {
        key: rest for key, *rest in re.findall(r"^\| `([a-z0-9_]+)` \| (.*) \|(.*)\|$", page, re.M)
    }
    columns = [value for value in vars(quantities).values() if isinstance(value, Column)]
    columns.remove(quantities.MESH)  # size_um again, under other headings
    assert set(listed) == {column.key for column in columns}
    for column in columns:
        headings, units = listed[column.key]
        for heading in (column.key, *headings.split(", ")):
            assert column.unit_in(heading) is not None, heading
        assert units.strip() == ", ".join(column.unit_names)


@pytest.mark.parametrize(
    "name",
    [
        *(f"daemon.files.{name}" for name in ("numbers", "headings", "size_classes")),
        *(f"models.fits.{name}" for name in ("flow_curve", "pump", "sizes")),
        *(f"models.{name}" for name in ("settling", "sizing", "pipe_diagnostics")),
    ],
)
def test_the_examples_in_the_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"slurryd.{name}"))
    assert attempted > failed == 0
