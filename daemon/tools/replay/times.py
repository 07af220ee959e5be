"""Dates and times as historians, Citect and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from slurryd.daemon.files.headings import fold
from slurryd.daemon.files.numbers import is_number

DAY_S = 86_400
ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = datetime(1970, 1, 1)
_SERIAL_EPOCH = 25_569
_LAST_S = 7.3e9  # the year 2201

_MONTH_NAMES = (
    "january enero,february febrero,march marzo,april abril,may mayo,june junio,july julio,"
    "august agosto,september septiembre setiembre,october octubre,november noviembre,"
    "december diciembre"
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for length in (3, 4, None)
}
_CLOCK = re.compile(
    r"(?:^|[\sT_,])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,:](\d{1,9}))?)?\s*(?:([ap])\.?\s?m\.?)?"
    r"\s*(z|utc|gmt)?(?:([+-])(\d\d?):?(\d\d)?)?$",
    re.IGNORECASE,
)
# As Java prints a date, with the year last.
_YEAR_LAST = re.compile(r"(.* \d\d?) (\d\d?:\d\d:\d\d(?: \S+)?) (\d{4})")
# Names of zones are ambiguous, so one without an offset leaves the time local.
_ZONE_NAME = re.compile(
    r"(?<=[\dM]) (?!GMT$)[A-Z]{1,4}T$|(?<=[+-]\d{4}) UTC$| ?[(\[][\w /+-]+[)\]]$"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)(\d\d)?(Z?))?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_PART = r"(\d{1,4}|[^\W\d]{3,10})"
_DATE = re.compile(rf"{_PART}([-/. ]) ?{_PART}[-/., ] ?(\d{{1,4}})[.,]?")
_UNITS_S = {"ms": 1e-3, "min": 60, "minutes": 60, "h": 3600, "hours": 3600, "days": DAY_S}
_UNITS_S |= dict.fromkeys(("s", "sec", "seconds"), 1)


class Stamp(NamedTuple):
    seconds: float
    """From 1970 in the file's own zone, or from any origin if it has no dates."""
    zoned: bool = False
    """The stamp is in UTC, so no clock change lies in it."""


@lru_cache(maxsize=256)
def _days(text: str, order: str) -> int | None:
    """`order` matters only where the spelling leaves it open."""
    if not (match := _DATE.fullmatch(_WEEKDAY.sub("", text))):
        return None
    parts = [match[1], match[3], match[4]]
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif not parts[0].isdecimal():
        order = "mdy"
    elif not parts[1].isdecimal():
        order = "ymd" if order == "ymd" and len(parts[2]) < 4 else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
        found = date(full_year, _MONTHS.get(month.lower()) or int(month), int(day))
    except ValueError:
        return None
    return (found - _EPOCH.date()).days if 1900 < full_year < 2200 and len(year) > 1 else None


def _clock(match: re.Match[str]) -> Stamp | None:
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if half := match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (half.lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > DAY_S:
        return None
    offset = (3600 * int(match[8] or 0) + 60 * int(match[9] or 0)) * (-1 if match[7] == "-" else 1)
    return Stamp(seconds + float(f"0.{match[4] or 0}") - offset, bool(match[6] or match[7]))


@lru_cache(maxsize=256)
def _split(text: str) -> tuple[str, Stamp | None]:
    """The date's text, and the time of day."""
    if len(text) > 80:
        return "", None
    if not text[:1].isdigit() and (java := _YEAR_LAST.fullmatch(text)):
        text = f"{java[1]} {java[3]} {java[2]}"
    if text.endswith(("T", "C", ")", "]")):
        text = _ZONE_NAME.sub("", text)
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")[:6]) + (compact[7] or "")
    if not (match := _CLOCK.search(text)):
        return text, Stamp(0.0) if text else None
    day = text[: match.start()].strip()
    return _COMPACT.sub(r"\1-\2-\3", day), _clock(match)


def is_date(text: str) -> bool:
    day = _split(text)[0]
    return any(_days(day, order) is not None for order in ORDERS)


def is_clock(text: str) -> bool:
    """A time of day alone."""
    day, clock = _split(text)
    return not day and clock is not None


def _number(text: str) -> float | None:
    try:
        return float(text.replace(",", ".")) if is_number(text) else None
    except ValueError:
        return None


class Spelling:
    """How one file writes its times. Its first row decides."""

    def __init__(self, first: str, heading: str) -> None:
        self.note = ""
        self.wraps = is_clock(first)
        """The times start again at midnight."""
        self.dated = not self.wraps
        self._scale, self._origin_s, self._zoned = 0.0, 0.0, False
        year_first = bool(re.match(r"\d\d-\d\d-\d\d(?!\d)", first))
        self.orders = ORDERS if year_first else ORDERS[:2]
        """Those that the dates may be in."""
        if (value := _number(first)) is not None and not is_date(first):
            self._count_from(value, heading)

    def _count_from(self, value: float, heading: str) -> None:
        unit = _UNITS_S.get(fold(re.split(r"[\s_(\[/]+", heading)[-1]))
        if value > 3e8:
            scales = (1.0, 1e-3, 1e-6, 1e-9)
            self._scale = next((scale for scale in scales if value * scale < _LAST_S), 1.0)
            self._zoned, self.note = True, "times are read as counted from 1970, in UTC"
        elif unit is None and 25_000 < value < 80_000:
            self._scale, self._origin_s = DAY_S, -_SERIAL_EPOCH * DAY_S
            self.note = "times are read as a spreadsheet's serial dates"
        else:
            self._scale, self.dated = unit or 1.0, False
            self.note = "" if unit else "times are read as seconds; if not, head them `time (min)`"

    def read(self, cells: Sequence[str], order: str) -> Stamp | None:
        """`cells` are that of the time column, or those of the date and the time columns."""
        day, clock = self._first(cells[0], order)
        if len(cells) > 1:
            share = _number(cells[1])
            clock = _split(cells[1])[1] if is_clock(cells[1]) else None
            if share is not None and 0 <= share < 1 and day is not None:
                clock = Stamp(round(share * DAY_S, 2))
        if day is None or clock is None:
            return None
        return Stamp(day + clock.seconds, clock.zoned)

    def _first(self, text: str, order: str) -> tuple[float | None, Stamp | None]:
        if self._scale:
            seconds = None if (n := _number(text)) is None else n * self._scale + self._origin_s
            if seconds is None or abs(seconds) > _LAST_S:
                return None, None
            return round(seconds, 2 if self._origin_s else 6), Stamp(0.0, self._zoned)
        day, clock = _split(text)
        if self.wraps:
            return None if day else 0.0, clock
        return None if (days := _days(day, order)) is None else days * DAY_S, clock


def moment(seconds: float) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def label(seconds: float, *, dated: bool) -> str:
    """
    >>> label(86_460, dated=True), label(86_460, dated=False)
    ('1970-01-02 00:01:00', '24:01:00')
    """
    if dated:
        return moment(round(seconds)).isoformat(sep=" ")
    minutes, second = divmod(abs(round(seconds)), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60}:{minutes % 60:02}:{second:02}"


def duration(seconds: float) -> str:
    for unit, size in (("days", DAY_S), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size or seconds == size:
            return f"{round(seconds / size, 1):g} {'day' if seconds == DAY_S else unit}"
    return f"{seconds:.3g} s"
