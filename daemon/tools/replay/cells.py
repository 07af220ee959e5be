"""From a column's cells to samples, good and bad."""

import math
from collections import Counter
from collections.abc import Sequence

from slurryd.daemon.files.headings import fold
from slurryd.daemon.files.numbers import is_number
from slurryd.daemon.files.table import Table
from slurryd.daemon.tools.replay.columns import Channel
from slurryd.drivers.base import Quality, Sample
from slurryd.drivers.signals import SIGNALS

_STATES = dict.fromkeys(("on", "true", "yes", "run", "running", "marcha", "verdadero", "si"), 1.0)
_STATES |= dict.fromkeys(("off", "false", "no", "stop", "stopped", "parada", "falso"), 0.0)
_GOOD_WORDS = ("good", "ok", "valid", "buen", "true", "normal")
_OPC_DA_GOOD = range(192, 220)
# Citect's TrnExportCSV writes 0.0 for a sample that is gated or invalid.
_NEVER_ZERO = ("solids_pct", "density_kg_m3", "temperature_c", "mineral_number", "polydispersity")
_MOST_MARKS = 8
_HOLD_STEPS = 2.5


def _code(cell: str) -> int | None:
    try:
        return int(cell, 16) if cell[:2] == "0x" else int(cell.partition(".")[0])
    except ValueError:
        return None


class Reader:
    """One channel. Show it every row with `survey`, and then `read` them."""

    def __init__(self, channel: Channel, *, recorded: bool) -> None:
        self.channel = channel
        self.marks: Counter[str] = Counter()
        self.usable = recorded
        """Whether any row has a value. A recording keeps its dead tags, as the daemon did."""
        name = channel.target[0].name
        self._boolean = SIGNALS[name].boolean
        self._zero_is_bad = name in _NEVER_ZERO and not recorded
        self._rows = self._filled = self._lone = 0
        self._was_filled = False
        self._codes: Counter[int] = Counter()
        self._held: tuple[float, str] | None = None
        self._held_rows = 0

    def survey(self, cells: Sequence[str]) -> None:
        cell, quality = cells[self.channel.position], self.channel.quality
        self._rows += 1
        self._filled += bool(cell)
        self._lone += self._was_filled and not cell
        self._was_filled = bool(cell)
        self.usable = self.usable or is_number(cell) or (self._boolean and fold(cell) in _STATES)
        if quality is not None and (code := _code(cells[quality])) is not None:
            self._codes[192 if code in _OPC_DA_GOOD else code if code in (0, 1) else -1] += 1

    @property
    def sparse(self) -> bool:
        """Sampled less often than the rows, so that a blank is no fault: a laboratory's result."""
        return self._lone > 1 and 2 * self._lone > self._filled

    @property
    def good_code(self) -> int | None:
        """0 is good in OPC UA, and bad in OPC DA or as a flag. The column's other codes tell."""
        if not self._codes:
            return None
        return 192 if self._codes[192] else 1 if self._codes[1] > self._codes[0] else 0

    def forget(self) -> None:
        self._held = None

    def read(self, table: Table, line: int, cells: Sequence[str], time_s: float) -> Sample:
        self._held_rows += 1
        waiting = not cells[self.channel.position] and self.sparse
        if waiting and self._held and self._held_rows * self._filled <= _HOLD_STEPS * self._rows:
            value, mark = self._held
        else:
            value, mark = self._held = self._value(table, line, cells)
            self._held_rows = 0
        if not mark:
            return Sample(value, Quality.GOOD, time_s)
        self.marks[mark if mark in self.marks or len(self.marks) < _MOST_MARKS else "other"] += 1
        return Sample.bad(time_s, f"marked {mark}")

    def _value(self, table: Table, line: int, cells: Sequence[str]) -> tuple[float, str]:
        channel = self.channel
        cell = cells[channel.position]
        if channel.quality is not None and not self._good(quality := cells[channel.quality]):
            return math.nan, f"quality {quality[:20]}"
        try:
            value = table.number(cell)
        except ValueError as error:
            if "--decimal" in str(error):  # to guess would be wrong by a factor of 1000
                raise table.error(line, f"{channel.heading}: {error}") from None
            value = _STATES.get(fold(cell)) if self._boolean else None
        if value is None:
            return math.nan, cell[:20] or "blank"
        if value == 0 and self._zero_is_bad:
            return math.nan, "zero"
        return value * channel.unit.scale + channel.unit.offset, ""

    def _good(self, quality: str) -> bool:
        if (code := _code(quality)) is None:
            return not quality or fold(quality).startswith(_GOOD_WORDS)
        return (192 if code in _OPC_DA_GOOD else code) == self.good_code
