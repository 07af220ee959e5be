"""The manual against the product."""

import re
from pathlib import Path
from typing import get_args

import pytest
import typer

from slurryd.daemon.cli import build_app
from slurryd.daemon.settings.schema import Settings
from slurryd.drivers.section import Section
from tests import reference

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
MANUAL = "\n".join(PAGES.values())


def anchors(text):
    return {
        re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
        for h in re.findall(r"^#+ (.*)", text, re.M)
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[ROOT / "README.md"]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path.read_text()), anchor


def test_the_generated_tables_are_current():
    stale = [path.name for path, text in PAGES.items() if reference.refreshed(text) != text]
    assert not stale, "run `make docs`"
    assert sorted(re.findall(r"<!-- generated: (.*) -->", MANUAL)) == sorted(reference.TABLES)


def test_every_row_of_the_fault_matrix_has_its_test():
    rows = [
        row for row in PAGES[ROOT / "docs/faults.md"].splitlines() if re.match(r"\| (?!Fault)", row)
    ]
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    assert len(rows) > 30
    assert not [row for row in rows if f"def {row.split('`')[-2]}(" not in tests]


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
        for field in annotation.model_fields.values():
            yield from sections_in(field.annotation)
    for inner in get_args(annotation):
        yield from sections_in(inner)


def test_every_setting_is_in_the_reference_and_says_what_it_is_for():
    listed = {m for each in (reference.PLANT | reference.SIMULATION).values() for m in each}
    used = {m for each in sections_in(Settings) for m in each.__mro__ if issubclass(m, Section)}
    assert used - {Section} == listed
    keys = ((m.__name__, *item) for m in listed for item in reference.own_keys(m).items())
    assert not [(model, key) for model, key, field in keys if not field.description]


def test_every_option_is_named():
    def options(command):
        for child in getattr(command, "commands", {}).values():
            yield from options(child)
        yield from (name for p in command.params for name in p.opts if name.startswith("--"))

    assert not set(options(typer.main.get_command(build_app()))) - set(
        re.findall(r"--[\w-]+", MANUAL)
    )
