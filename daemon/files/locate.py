"""Which column of a table holds each quantity, and in what unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.headings import Column, Scale, fold, split_unit
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Dialect, Table
from slurryd.models.units import Unit

_FACTORS = (1e-9, 1e9)
"""What a number given to --unit may be."""


class MissingColumns(InputError):
    """The file may still be good as another kind of table."""

    def __init__(self, message: str, count: int) -> None:
        super().__init__(message)
        self.count = count


@dataclass(frozen=True)
class Choices:
    """What the user said about a file. Both maps are keyed by a quantity's key."""

    dialect: Dialect = field(default_factory=Dialect)
    columns: Mapping[str, str] = field(default_factory=dict)
    """A heading, a position from 1, positions of replicates as 2+3+4, or `none`."""
    units: Mapping[str, str] = field(default_factory=dict)


class Found(NamedTuple):
    column: Column
    position: int
    unit: Unit | Scale | None
    """None if the file gives none."""


def _listing(table: Table) -> str:
    if table.header_line is None:
        return "the file has no headings"
    return "the headings are " + ", ".join(repr(h[:40]) for h in table.headings[:20] if h)


def _missing(table: Table, cause: str, count: int) -> MissingColumns:
    return MissingColumns(str(table.error(table.header_line, cause)), count)


def _chosen(table: Table, key: str, name: str) -> list[int]:
    matches = [i for i, h in enumerate(table.headings) if h == name] or [
        i
        for i, h in enumerate(table.headings)
        if h and fold(name) in (fold(h), fold(split_unit(h)[0]))
    ]
    if not matches and name.isdecimal() and len(name) < 6 and 0 < int(name) <= len(table.headings):
        matches = [int(name) - 1]
    if not matches and name != "none":
        raise _missing(table, f"no column {name!r} for {key}; {_listing(table)}", 0)
    return matches


def _named(table: Table, column: Column) -> list[int]:
    def fits(heading: str, below: str) -> bool:
        unit = column.unit_in(heading)
        if unit is None or not heading:
            return False
        # A letter means many things: t in s is no temperature.
        stated = (unit or below) if len(fold(split_unit(heading)[0])) < 3 else ""
        return not fold(stated) or column.unit(stated) is not None

    def measured(i: int) -> bool:
        stated = column.unit_in(table.headings[i]) or table.units[i]
        return not fold(stated) or column.unit(stated) is not None

    named = [i for i, heading in enumerate(table.headings) if fits(heading, table.units[i])]
    return list(filter(measured, named)) or named


def _unit(table: Table, column: Column, index: int, chosen: str | None) -> Unit | Scale | None:
    if chosen and is_number(chosen) and "," not in chosen and chosen.isascii():
        factor = float(chosen.replace(" ", "").replace("'", ""))
        if _FACTORS[0] <= factor <= _FACTORS[1]:
            return Unit(factor)
    stated = [chosen] if chosen else [column.unit_ending(table.headings[index]), table.units[index]]
    stated = [text for text in stated if fold(text)]
    if column.text or not stated:
        return None
    units = [column.unit(text) for text in stated]
    fix = f"give --unit {column.key}=UNIT, one of {', '.join(column.unit_names) or '1'}, "
    fix += "or the number to multiply by"
    if None in units:
        unknown = stated[units.index(None)]
        raise _missing(table, f"{unknown!r} is not a unit of {column.key}: {fix}", 0)
    if units[0] != units[-1]:
        raise table.error(
            table.header_line,
            f"the heading of {column.key} says {stated[0]} and the units row {stated[1]}: {fix}",
        )
    return units[0]


def locate(
    table: Table, required: Sequence[Column], optional: Sequence[Column], choices: Choices
) -> list[Found]:
    chosen = {key: _chosen(table, key, name) for key, name in choices.columns.items()}
    taken = [i for indexes in chosen.values() for i in indexes]
    found = []
    for column in (*required, *optional):
        key = column.key
        indexes = chosen.get(key, [i for i in _named(table, column) if i not in taken])
        if len(indexes) > 1:
            both = " and ".join(f"{i + 1} ({table.headings[i]!r})" for i in indexes[:4])
            raise table.error(
                table.header_line, f"columns {both} could each be {key}: give --column {key}=NUMBER"
            )
        if indexes and taken.count(indexes[0]) > 1:
            raise table.error(None, f"--column gives column {indexes[0] + 1} to two quantities")
        found += [
            Found(column, i, _unit(table, column, i, choices.units.get(key))) for i in indexes
        ]
    present = [each.column.key for each in found]
    if missing := [column.key for column in required if column.key not in present]:
        options = " ".join(f"--column {key}=HEADING" for key in missing)
        cause = (
            f"no column for {' or '.join(missing)}; {_listing(table)}. Use that name as the "
            f"heading, or give {options}; a column's number serves as well as its heading"
        )
        raise _missing(table, cause, len(missing))
    return found
