import shlex
import subprocess
import sys

import pytest
import typer

from slurryd.daemon.cli import COMMANDS, build_app

ENTRIES = {name: entry for entries in COMMANDS.values() for name, entry in entries.items()}


def test_the_overview_groups_the_commands_and_fits_a_terminal(cli):
    result = cli("--help")
    lines = result.out.splitlines()
    assert (result.code, cli().code, cli().out) == (0, 2, result.out)
    assert all(f"{group}:" in lines for group in COMMANDS)
    assert all(f"$ slurryd {name} " in result.out for name in ENTRIES)
    assert max(map(len, lines)) <= 80


def test_the_overview_loads_no_library():
    code = (
        "import atexit, sys; from slurryd.daemon.cli import main; "
        "atexit.register(lambda: print(*sys.modules)); main(['--help'])"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    loaded = set(out.splitlines()[-1].split())
    assert "slurryd.daemon.cli" in loaded
    assert not loaded & {"typer", "rich", "numpy", "scipy", "pydantic"}


@pytest.mark.parametrize("name", ENTRIES)
def test_each_command_shows_an_example_that_parses_and_no_bool(cli, name):
    top = typer.main.get_command(build_app(name)).commands[name]
    children = getattr(top, "commands", {})
    examples = [shlex.split(example) for example in ENTRIES[name].examples]
    assert not children or set(children) == {words[0] for words in examples}
    assert "<bool>" not in cli(name, "--help").out
    for words in examples:
        path = words[: bool(children)]
        (children[words[0]] if children else top).make_context(name, words[len(path) :])
        shown = cli(name, *path, "--help").out
        assert f"Example: slurryd {name} {' '.join(words)}" in " ".join(shown.split())
        assert "<bool>" not in shown
