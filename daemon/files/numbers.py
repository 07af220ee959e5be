"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable

_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_WHOLE = re.compile(rf"[+-]?\d+{_EXPONENT}", re.ASCII)
# The common case, kept apart for speed: months of history are mostly this.
_SHORT = re.compile(r"-?\d+([.,])(?:\d\d?|\d{4,})", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_SPELLINGS = {
    mark: re.compile(
        # Nobody groups thousands before an exponent, so the comma of 1,200E+01 is decimal.
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        rf"|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_NAMES = {".": "point", ",": "comma"}
_MISSING = frozenset(
    ("", "-", "--", "---", "–", "—", "n/a", "na", "n.a.", "#n/a", "nan", "null", "none", "n/d",
     "nd", "n.d.", "#n/d", "s/d")
)  # fmt: skip


class Exact(str):
    """A cell that a workbook stored as a number, so that its point is a decimal point."""

    __slots__ = ()


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell
    # Only full-width forms are folded: folding everything would turn 10³ into 103.
    wide = "".join(unicodedata.normalize("NFKC", c) if "！" <= c <= "～" else c for c in cell)
    return re.sub(r"\s", " ", wide).replace("−", "-").replace("’", "'")


def _marks(text: str) -> list[str]:
    """The decimal marks under which a text is a number."""
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]


def is_number(cell: str) -> bool:
    return bool(_SHORT.fullmatch(cell) or _WHOLE.fullmatch(cell) or _marks(_tidy(cell)))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class Numbers:
    """Reads the numbers of one file.

    12,5 and 1.234,5 speak for themselves. 1.234 does not, so it takes the mark that the file's
    other numbers show, and is refused if they disagree. Where they show none, the mark that goes
    with the file's separator is taken as decimal, and the other is refused.

    >>> numbers = Numbers(["58,43"], usual=".", notes=[])
    >>> numbers.parse("1.250"), numbers.parse("1,250")
    (1250.0, 1.25)
    """

    def __init__(
        self,
        sample: Iterable[str],
        *,
        usual: str,
        notes: list[str],
        declared: str | None = None,
        certain: bool = False,
    ) -> None:
        """`certain` says that the usual mark needs no note, as in comma-separated files."""
        self._usual, self._declared, self._notes = usual, declared, notes
        self._noted = {usual} if certain else set()
        shown = (_marks(_tidy(cell)) for cell in sample if not isinstance(cell, Exact))
        self._seen = {marks[0] for marks in shown if len(marks) == 1}

    def parse(self, cell: str) -> float | None:
        """A finite number, or None for a blank, n/a or NaN. Anything else is a ValueError."""
        if isinstance(cell, Exact) or _WHOLE.fullmatch(cell):
            value = float(cell)
        elif (short := _SHORT.fullmatch(cell)) and self._declared in (None, short[1]):
            self._seen.add(short[1])
            value = float(cell.replace(",", "."))
        elif is_missing(cell):
            return None
        else:
            text = _tidy(cell)
            value = float(text.translate(_PLAIN[self._mark(text)]))
        if not math.isfinite(value):
            raise ValueError(f"{cell[:40]!r} is too large")
        return value

    def _mark(self, text: str) -> str:
        marks = _marks(text)
        if not marks:
            raise ValueError(f"{text[:40]!r} is not a number")
        if self._declared:
            if self._declared not in marks:
                raise ValueError(f"{text!r} is not a number with --decimal {self._declared}")
            return self._declared
        if len(marks) == 1:
            self._seen.add(marks[0])
            return marks[0]
        either = _EITHER.fullmatch(text)
        return self._settle(text, either[1]) if either else "."

    def _settle(self, text: str, written: str) -> str:
        if self._seen == {written}:
            return written
        if len(self._seen) == 2 or (not self._seen and written != self._usual):
            raise ValueError(
                f"the {_NAMES[written]} in {text!r} may mark decimals or thousands: "
                "give --decimal . or --decimal ,"
            )
        mark = next(iter(self._seen), written)
        if written not in self._noted or (mark != written and "grouped" not in self._noted):
            self._noted |= {written, "grouped"} if mark != written else {written}
            self._notes.append(
                f"{text} is read as {float(text.translate(_PLAIN[mark])):g}, with a decimal "
                f"{_NAMES[mark]}; if that is wrong, give --decimal"
            )
        return mark
