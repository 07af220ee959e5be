"""Finding the separator, the header and the units in the first rows of a table."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

from slurryd.daemon.files.headings import is_unit, split_value
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.rows import MAX_COLUMNS, SEPARATORS, SPACES, Row, split_line

Recognise = Callable[[str], bool]
"""Whether a cell is a heading that the caller knows."""

UNITS_WITHIN = 3
"""Rows below the header in which the units may stand, under descriptions or the like."""

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d|\d\d?:\d\d")


class Layout(NamedTuple):
    recognised: int
    header: Row | None
    units: Row | None
    title: str
    """The text just above the header."""
    body_line: int
    """The first line that is not part of the header."""
    width: int


def _numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def is_data(row: Row) -> bool:
    return len(row.cells) > 1 and any(
        is_number(cell) or _DATE_OR_TIME.match(cell) or is_unit(split_value(cell)[1])
        for cell in row.cells
    )


def _is_units(row: Row) -> bool:
    """Most of its cells are units, and none is a reading or a time."""
    filled = [cell for cell in row.cells if cell.strip("-–")]
    if any(is_number(cell) or re.match(r"\d[-/.:]?\d", cell) for cell in filled if cell != "1"):
        return False
    return bool(filled) and 3 * sum(map(is_unit, filled)) >= len(filled)


def _by_name(rows: Sequence[Row], recognise: Recognise) -> tuple[int, int]:
    """The most headings that a row has, and its index. A row with data below it wins a tie."""
    best = (0, False, 0)
    for i, row in enumerate(rows):
        if 2 * _numbers(row) < len(row.cells):
            count = sum(map(recognise, set(row.cells[:MAX_COLUMNS]) - {""}))
            above_data = any(map(is_data, rows[i + 1 : i + 2 + UNITS_WITHIN]))
            best = max(best, (count, above_data, -i))
    return best[0], -best[2]


def _by_shape(rows: Sequence[Row]) -> tuple[int | None, int]:
    """The index of the row of text just above the data, if there is one, and the data's width."""
    shapes = Counter((len(row.cells), _numbers(row)) for row in rows if is_data(row))
    if not shapes:
        return (0, len(rows[0].cells)) if rows else (None, 0)
    width = shapes.most_common(1)[0][0][0]
    first = next(i for i, row in enumerate(rows) if is_data(row) and len(row.cells) == width)
    above = [i for i in range(first) if not is_data(rows[i]) and len(rows[i].cells) >= width]
    if len(above) > 1 and above[-2] == above[-1] - 1 and _is_units(rows[above[-1]]):
        above.pop()
        if len(above) > 1 and above[-2] == above[-1] - 1:
            above.pop()  # names, descriptions, units
    return (above[-1] if above else None), width


def find_layout(head: Sequence[Row], recognise: Recognise) -> Layout:
    rows = [row for row in head if row.cells]
    recognised, named = _by_name(rows, recognise)
    shaped, width = _by_shape(rows)
    # One known word may be a title, or a name in the preamble.
    trusted = recognised > 1 or (recognised == 1 and shaped is None and len(rows[named].cells) > 1)
    index = named if trusted else shaped
    if index is None:
        return Layout(0, None, None, "", 1, width)
    return layout_at(rows, index, recognised if index == named else 0)


def layout_at(rows: Sequence[Row], index: int, recognised: int) -> Layout:
    """Round the header at `index` of rows that are not blank."""
    header, above = rows[index], rows[max(index - 1, 0) : index]
    below = takewhile(
        lambda row: not is_data(row) or _is_units(row), rows[index + 1 : index + 1 + UNITS_WITHIN]
    )
    units = next(filter(_is_units, below), None) or next(
        (row for row in above if len(row.cells) > 1 and _is_units(row)), None
    )
    paired = len(header.cells) > 2 and all(header.cells[::2]) and not any(header.cells[1::2])
    if paired:  # each heading spans two columns, so the last does too
        header = header._replace(cells=[*header.cells, ""])
    title = above[0].cells[0] if above and len(above[0].cells) == 1 else ""
    last = max(header.line, units.line if units else 0)
    return Layout(recognised, header, units, title, last + 1, len(header.cells))


def split_head(lines: Sequence[str], separator: str) -> list[Row]:
    return [Row(i, split_line(line, separator)) for i, line in enumerate(lines, 1)]


def find_separator(lines: Sequence[str], recognise: Recognise) -> str:
    """The one that shows the most known headings; failing that, the one that shows the data."""
    if lines and (declared := _SEPARATOR_LINE.fullmatch(lines[0])) and declared[1] != '"':
        return declared[1]
    heads = {s: split_head(lines, s) for s in SEPARATORS if any(s in line for line in lines)}
    data = {s: [row for row in rows if is_data(row)] for s, rows in heads.items()}
    most = max(map(len, data.values()), default=0)
    named = {s: _by_name([r for r in rows if r.cells], recognise)[0] for s, rows in heads.items()}

    if any(named[s] > 1 and data[s] for s in named if s != SPACES):
        named.pop(SPACES, None)  # the words of one heading may each look like a heading
        heads.pop(SPACES, None)

    def purity(separator: str) -> float:
        rows = data.get(separator, [])
        return sum(map(_numbers, rows)) / max(1, sum(len(row.cells) for row in rows))

    def merit(separator: str) -> tuple[int, bool, bool]:
        # A comma that leaves fewer whole cells than spaces do is a decimal mark.
        decimal = separator == "," and purity(",") < purity(SPACES)
        count = named[separator] if named[separator] > 1 and (data[separator] or not most) else 0
        return count, 2 * len(data[separator]) > most, not decimal

    return max(heads, key=merit, default=",")
