"""From a column's cells to samples, good and bad."""

import math
from collections import Counter

from slurryd.daemon.files.headings import fold, is_unit, split_value
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay.columns import Channel
from slurryd.daemon.tools.replay.timeline import GAP_STEPS, quantile
from slurryd.drivers.base import Quality, Sample
from slurryd.drivers.signals import SIGNALS
from slurryd.models.units import Unit

_STATES = dict.fromkeys(("on", "true", "yes", "run", "running", "marcha", "verdadero", "si"), 1.0)
_STATES |= dict.fromkeys(("off", "false", "no", "stop", "stopped", "parada", "falso"), 0.0)
_GOOD_WORDS = ("good", "ok", "valid", "buen", "true", "normal")
_OPC_DA_GOOD = frozenset((*range(192, 220), 128))  # WinCC has 128
_INITIAL_VALUE = 133
"""Wonderware's quality for the good value that stood when the export began."""
_FLAGS = ("validity", "valid", "good", "isgood")
# Citect's TrnExportCSV writes 0.0 for a sample that is gated or invalid.
_NEVER_ZERO = ("solids_pct", "density_kg_m3", "temperature_c", "mineral_number", "polydispersity")
_MOST_MARKS = 8
_HIGH = 0.98
"""The quantile that stands for a column's highest value, so that a few spikes do not."""
_ALL_VALUES, _THEN_ONE_IN = 200, 7
"""A sample of a long column shows its size as well, and sooner."""
_HIGHEST_SG = 5.0


def _code(cell: str) -> int | None:
    try:
        code = int(cell, 16) if cell[:2] == "0x" else int(cell.partition(".")[0])
    except ValueError:
        return None
    return 192 if code in _OPC_DA_GOOD else code if code in (0, 1, _INITIAL_VALUE) else -1


class Qualities:
    """One column of qualities. 0 is good in OPC UA, and bad in OPC DA or as a flag."""

    def __init__(self, heading: str) -> None:
        self._codes: Counter[int | None] = Counter()
        self._flag = fold(heading) in _FLAGS

    def survey(self, cell: str) -> None:
        self._codes[_code(cell)] += 1

    @property
    def good_code(self) -> int | None:
        """The column's other codes tell."""
        codes = self._codes
        if codes.total() == codes[None]:
            return None
        if codes[192] or codes[_INITIAL_VALUE]:
            return 192 if codes[192] else 0
        return 1 if self._flag or codes[1] > codes[0] else 0

    def good(self, cell: str) -> bool:
        if (code := _code(cell)) is None:
            return not cell or fold(cell).startswith(_GOOD_WORDS)
        return code in (self.good_code, _INITIAL_VALUE)


class Reader:
    """One channel. Show it every cell with `survey`, then `settle` it, and then `read` them."""

    def __init__(self, channel: Channel, qualities: Qualities, *, recorded: bool) -> None:
        self.channel, self.qualities = channel, qualities
        self.marks: Counter[str] = Counter()
        self.usable = recorded
        """Whether any row has a value. A recording keeps its dead tags, as the daemon did."""
        self.unit_stated = bool(channel.unit_name)
        self.hides_per_cent = self.undecided = False
        self.filled = 0
        self._name, self._recorded = channel.target[0].name, recorded
        self._boolean = SIGNALS[self._name].boolean
        self._zero_is_bad = self._name in _NEVER_ZERO and not recorded
        self._rows = self._lone = 0
        self._was_filled = False
        self._values: Counter[float] = Counter()
        self._units: dict[str, Unit] = {}
        self._held: tuple[float, str] | None = None
        self._held_rows = 0

    def survey(self, table: Table, line: int, cell: str, quality: str) -> None:
        self._rows += 1
        self._lone += self._was_filled and not cell
        self._was_filled = bool(cell)
        if not cell:
            return
        self.filled += 1
        if quality:
            self.qualities.survey(quality)
        if self.usable and self.filled > _ALL_VALUES and self.filled % _THEN_ONE_IN:
            return
        try:
            value = self._number(table, line, cell)
        except ValueError:
            self.usable = self.undecided = True  # a later cell may yet show the decimal mark
            return
        if value is not None:
            self.usable, self.hides_per_cent = True, table.hides_per_cent
            self._values[float(f"{value:.2g}")] += _THEN_ONE_IN if self.filled > _ALL_VALUES else 1

    @property
    def high(self) -> float:
        return quantile(self._values, _HIGH, upwards=True) or 0.0

    @property
    def sparse(self) -> bool:
        """Sampled less often than the rows, so that a blank is no fault: a laboratory's result."""
        once = self.filled == self._lone == 1 and self._rows > 2
        return once or (self._lone > 1 and 2 * self._lone > self.filled)

    def settle(self) -> str:
        """A note, if the values show a unit that the file does not give."""
        unstated = self._name == "density_kg_m3" and not self.unit_stated and not self._recorded
        if not unstated or not 0 < self.high < _HIGHEST_SG:
            return ""
        self.channel.unit_name, self.channel.unit = "SG", self.channel.convert("SG")
        return f"{self.channel.heading} is about {self.high:g}, so it is read as a specific gravity"

    def forget(self) -> None:
        self._held = None

    def read(self, table: Table, line: int, cell: str, quality: str, time_s: float) -> Sample:
        self._held_rows += 1
        waiting = not cell and self.sparse
        if waiting and self._held and self._held_rows * self.filled <= GAP_STEPS * self._rows:
            value, mark = self._held
        else:
            value, mark = self._held = self._value(table, line, cell, quality)
            self._held_rows = 0
        if not mark:
            return Sample(value, Quality.GOOD, time_s)
        self.marks[mark if mark in self.marks or len(self.marks) < _MOST_MARKS else "other"] += 1
        return Sample.bad(time_s, f"marked {mark}")

    def _own_unit(self, table: Table, line: int, text: str) -> Unit | None:
        """That which a cell gives after its number. None if the text is no unit at all."""
        if text not in self._units and (is_unit(text) or "/" in text):
            try:
                self._units[text] = self.channel.convert(text)
            except ValueError as error:
                raise table.error(line, f"{self.channel.heading}: {error}") from None
            self.unit_stated, self.channel.unit_name = True, self.channel.unit_name or text
        return self._units.get(text)

    def _number(self, table: Table, line: int, cell: str) -> float | None:
        """In slurryd's own unit. ValueError if its decimal mark is in doubt."""
        unit = self.channel.unit
        try:
            value = table.number(cell)
        except ValueError as error:
            if "--decimal" in str(error):
                raise
            if self._boolean:
                return _STATES.get(fold(cell))
            bare, typed = split_value(cell)
            own = self._own_unit(table, line, typed) if typed and is_number(bare) else None
            value, unit = (table.number(bare), own) if own else (None, unit)
        if value == 0 and self._zero_is_bad:
            return 0.0  # in any unit
        return None if value is None else unit.to_own(value)

    def _value(self, table: Table, line: int, cell: str, quality: str) -> tuple[float, str]:
        if quality and not self.qualities.good(quality):
            return math.nan, f"quality {quality[:20]}"
        try:
            value = self._number(table, line, cell)
        except ValueError as error:  # to guess would be wrong by a factor of 1000
            raise table.error(line, f"{self.channel.heading}: {error}") from None
        if value is None:
            return math.nan, cell[:20] or "blank"
        return (math.nan, "zero") if value == 0 and self._zero_is_bad else (value, "")
