"""What the user says that a history's columns hold: `--column`, and a file of the same."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.headings import fold, split_unit
from slurryd.daemon.files.rows import MAX_COLUMNS
from slurryd.daemon.files.text import read_text

ROLES = ("tag", "value", "quality", "unit")
"""What a column may be in a history that has a row for each tag."""
_MAX_BYTES = 500_000
_MAX_CHARS = 500


class Order(NamedTuple):
    place: str
    """The option, or the file and line, for messages."""
    positions: list[int]
    """The columns that have the heading."""
    signal: str
    from_file: bool


class ColumnMap:
    def __init__(self, options: Sequence[str], path: Path | None, example: str) -> None:
        self._lines = [(f"--column {option}", option, False) for option in options]
        for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n") if path else (), 1):
            if (text := line.strip()) and not text.startswith("#"):
                if len(text) > _MAX_CHARS or len(self._lines) >= MAX_COLUMNS:
                    limits = f"{MAX_COLUMNS:,} lines of {_MAX_CHARS} characters"
                    raise InputError(f"{path}:{number}: more than the limit of {limits}")
                self._lines.append((f"{path}:{number}", text, True))
        for place, text, _ in self._lines:
            if "=" not in text:
                raise InputError(f"{place}: write HEADING=SIGNAL, as in FT101={example}")

    def orders(self, headings: Sequence[str]) -> Iterator[Order]:
        """The options come first, so that they outrank the file."""
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for i, heading in enumerate(headings):
            exact.setdefault(heading, []).append(i)
            for key in {fold(heading), fold(split_unit(heading)[0])} - {""}:
                loose.setdefault(key, []).append(i)
        exact = {str(i + 1): [i] for i in range(len(headings))} | exact
        for place, text, from_file in self._lines:
            # A heading or a line's name may itself hold an equals sign.
            splits = [
                (text[:i].strip(), text[i + 1 :].strip()) for i, c in enumerate(text) if c == "="
            ]
            found = ((exact.get(h) or loose.get(fold(h)), signal) for h, signal in splits[:10])
            positions, signal = next((pair for pair in found if pair[0]), ([], splits[-1][1]))
            yield Order(place, positions or [], signal, from_file)

    def positions(self, signal: str, headings: Sequence[str]) -> list[int]:
        return [
            i for order in self.orders(headings) if order.signal == signal for i in order.positions
        ]
