"""A laser sizer's export: a row of sizes, and below it a row of shares for each sample."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, groupby, pairwise
from pathlib import Path

from slurryd.daemon.files.columns import MAX_BYTES, Choices, Record, Records
from slurryd.daemon.files.headings import fold
from slurryd.daemon.files.numbers import Numbers, is_number
from slurryd.daemon.files.quantities import PASSING, SAMPLE, SIZE, WHOLE_WITHIN_PCT
from slurryd.daemon.files.rows import Row
from slurryd.daemon.files.sections import Sheet, sheets_of
from slurryd.daemon.files.table import HEAD_ROWS, located

_FEWEST_CLASSES = 10
_MOST_READINGS = 200_000
_SMALLEST_TOP_UM = 20
"""A largest size below this suggests millimetres, or the numbers of the classes."""
_SAME_D50 = 0.03
"""Less than half of a laser sizer's class, which is about 14 % wide."""
_D50 = ("d05", "d50", "dx50", "dv50", "x50", "d50um", "dx50um", "dv50um", "mediansize")
_EDGES = ("upper", "lower", "middle")
Curve = list[tuple[float, float]]


def passing_of_classes(sizes: Sequence[float], shares: Sequence[float], edge: str) -> Curve:
    """Rising sizes are each class's upper edge, lower edge or middle.

    >>> passing_of_classes([1, 4, 16], [25, 75, 0], "lower")
    [(4, 25.0), (16, 100.0)]
    """
    total = sum(shares)
    middles = [math.sqrt(a * b) for a, b in pairwise(sizes)]
    uppers = {"upper": sizes, "lower": sizes[1:], "middle": middles}[edge]
    return list(zip(uppers, (100 * finer / total for finer in accumulate(shares)), strict=False))


def _d50(curve: Curve) -> float:
    for (small, below), (large, above) in pairwise(curve):
        if below < 50 <= above:
            return float(small * (large / small) ** ((50 - below) / (above - below)))
    return math.inf


def _run(row: Row) -> range:
    """The first long run of rising sizes in a row."""
    if len(row.cells) <= _FEWEST_CLASSES:
        return range(0)
    commas = any("," in cell for cell in row.cells if is_number(cell))
    numbers = Numbers(row.cells, usual="," if commas else ".", notes=[])
    values = [0.0] * len(row.cells)
    for i, cell in enumerate(row.cells):
        with suppress(ValueError):
            values[i] = numbers.parse(cell) or 0.0
    start = 0
    for rising, steps in groupby(0 < a < b for a, b in pairwise(values)):
        end = start + len(list(steps))
        if rising and end - start >= _FEWEST_CLASSES:
            return range(start, end + 1)
        start = end
    return range(0)


class _Classes:
    def __init__(self, records: Records, sheet: Sheet, top: Row, choices: Choices) -> None:
        self._records, self._run = records, _run(top)
        self._numbers = Numbers(
            (cell for row in sheet.rows[top.line - 1 :] for cell in row.cells[self._run.start :]),
            usual="," if sheet.separator == ";" else ".",
            notes=records.notes,
            declared=choices.dialect.decimal,
            certain=sheet.separator == ",",
        )
        headed = sheet.rows[max(top.line - 2, 0) : top.line]
        headings = [(i, cell) for row in headed for i, cell in enumerate(row.cells) if cell]
        self._name = next((i for i, h in headings if SAMPLE.unit_in(h) is not None), None)
        self._d50 = next((i for i, h in headings if fold(h) in _D50), None)
        self._sizes = [self._number(top, i) or 0.0 for i in self._run]
        given = choices.units.get(SIZE.key)
        unit = SIZE.unit(given or "µm")
        if unit is None or (not given and self._sizes[-1] < _SMALLEST_TOP_UM):
            raise records.error(
                top.line, f"are these sizes in µm or mm? Give --unit {SIZE.key}=UNIT"
            )
        self._sizes = [unit.to_own(size) for size in self._sizes]

    def _number(self, row: Row, position: int | None) -> float | None:
        cell = row.cells[position] if position is not None and position < len(row.cells) else ""
        try:
            return self._numbers.parse(cell)
        except ValueError as error:
            raise self._records.error(row.line, str(error)) from None

    def _curve(self, row: Row) -> Curve:
        cells = [self._number(row, i) for i in self._run]
        shares = [cell or 0.0 for cell in cells]
        pairs = [(s, cell) for s, cell in zip(self._sizes, cells, strict=True) if cell is not None]
        filled = [cell for _, cell in pairs]
        if min(shares) >= 0 and abs(sum(shares) - 100) <= WHOLE_WITHIN_PCT:
            return self._aligned(row, shares, cells[0] is None, cells[-1] is None)
        if min(shares) >= 0 and abs(max(shares) - 100) <= WHOLE_WITHIN_PCT:
            if filled == sorted(filled):
                return [(size, min(share, 100)) for size, share in pairs]
            if filled == sorted(filled, reverse=True):
                return [(size, max(100 - share, 0)) for size, share in pairs]
        cause = f"the size classes add up to {sum(shares):.4g} %: export the % in each, or % under"
        raise self._records.error(row.line, cause)

    def _aligned(self, row: Row, shares: list[float], no_first: bool, no_last: bool) -> Curve:
        """There is one size more than classes, so the blank cell shows which edge a size is."""
        curves = {edge: passing_of_classes(self._sizes, shares, edge) for edge in _EDGES}
        if no_first != no_last:
            return curves["upper" if no_first else "lower"]
        if stated := self._number(row, self._d50):
            nearest = min(curves.values(), key=lambda curve: abs(_d50(curve) - stated))
            if abs(_d50(nearest) / stated - 1) > _SAME_D50:
                cause = (
                    f"the classes give a d50 of {_d50(nearest):.3g}, and the file says {stated:g}"
                )
                raise self._records.error(row.line, cause)
            return nearest
        note = (
            "each size is taken as the middle of its class, so d50 may be half a class off: "
            "export the instrument's own d50 too"
        )
        self._records.notes.extend({note} - set(self._records.notes))
        return curves["middle"]

    def read(self, rows: Sequence[Row]) -> Iterator[Record]:
        seen: set[str] = set()
        for row in rows:
            if len(seen) * len(self._run) > _MOST_READINGS:
                raise self._records.error(
                    row.line, f"more than the limit of {_MOST_READINGS:,} shares"
                )
            if sum(map(is_number, row.cells[self._run.start : self._run.stop])) < 2:
                continue
            if [self._number(row, i) for i in self._run] == self._sizes:
                continue  # exports joined end to end
            name = "" if self._name is None else "".join(row.cells[self._name : self._name + 1])
            if not name or name in seen:
                name = f"{name} line {row.line}".strip()
            seen.add(name)
            for size, passing in self._curve(row):
                yield Record(row.line, name, {SIZE.key: size, PASSING.key: passing})


def read_size_classes(path: Path, choices: Choices) -> Records | None:
    """As a table of sizes and the share passing. None if the file has no row of sizes."""
    records = Records(path, (SIZE.key, PASSING.key, SAMPLE.key), [], [])
    found = sheets_of(path, lambda heading: False, choices.dialect, MAX_BYTES, records.notes)
    for sheets in found:
        tops = [(s, next(filter(_run, s.rows[:HEAD_ROWS]), None)) for s in sheets]
        tables = [(sheet, top) for sheet, top in tops if top]
        if len(tables) > 1:
            names = ", ".join(sheet.name for sheet, _ in tables)
            raise located(path, None, f"sheets {names} each hold a table: give --sheet")
        for sheet, top in tables:
            records.rows.extend(_Classes(records, sheet, top, choices).read(sheet.rows[top.line :]))
            return records if records.rows else None
    return None
