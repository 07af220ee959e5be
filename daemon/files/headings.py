"""Column headings and units, whatever their case, accents and punctuation."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from slurryd.models import units
from slurryd.models.units import Unit, Units

_SYMBOLS = str.maketrans(
    {"%": "pct", "τ": "tau", "γ": "gamma", "ɣ": "gamma", "η": "eta", "μ": "u", "º": ""}
)
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\W*")
_WORDED = re.compile(r"(.+?)(?: in | en | / |, )(\S+(?: \S+)?)", re.IGNORECASE)
_TYPED = re.compile(r"([-+]?[\d.,]{1,30})(?: ?(?=[^\d\s.,/])| (?=1/))(.{1,20})")
_COMMON_UNITS = {
    *("pas", "pasn", "mpas", "mpasn", "mpa", "mw", "cp", "1s", "s1", "um", "s", "min", "hz"),
    *(key for each in vars(units).values() if isinstance(each, Units) for key in each.spellings),
} - {"in", "l", "rd", "ps", "cv", "fraction"}  # as often a word or a name


def fold(text: str) -> str:
    """Letters and digits only, in lower case and without accents.

    >>> fold("Tensión (mPa·s)"), fold("m³/h"), fold("% Sólidos")
    ('tensionmpas', 'm3h', 'pctsolidos')
    """
    plain = unicodedata.normalize("NFKD", text.replace("º", "")).lower().translate(_SYMBOLS)
    return "".join(c for c in plain if c.isalnum())


def split_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and the unit that it sets apart.

    >>> split_unit("Tau in Pa"), split_unit("Flow [m³/h]"), split_unit("stress_pa")
    (('Tau', 'Pa'), ('Flow', 'm³/h'), ('stress_pa', ''))
    """
    short = heading[:200]
    match = _BRACKETED.fullmatch(short) or _WORDED.fullmatch(short)
    return (match[1].strip(), match[2].strip()) if match else (heading, "")


def split_value(cell: str) -> tuple[str, str]:
    """A cell's number, and the unit typed after it.

    >>> split_value("70,3Pa"), split_value("139 1/s"), split_value("1/s")
    (('70,3', 'Pa'), ('139', '1/s'), ('1/s', ''))
    """
    match = _TYPED.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def is_unit(cell: str) -> bool:
    name, unit = split_unit(cell)
    return bool(unit and not name) or fold(cell) in _COMMON_UNITS


class Scale(NamedTuple):
    """Numbers that are names for values, as a sieve's number is for its opening."""

    name: str
    values: Mapping[float, float]

    def to_own(self, number: float) -> float:
        if number not in self.values:
            raise ValueError(f"{number:g} is not a number of the {self.name} series")
        return self.values[number]


@dataclass(frozen=True)
class Column:
    """A quantity that a table may hold. `key` names it, and the unit that it is read into."""

    key: str
    names: str
    """Its headings, separated by commas."""
    units: Units | None = None
    low: float = 0.0
    high: float = 1e9
    text: bool = False
    zero_words: tuple[str, ...] = ()
    noise: float = 0.0
    """A reading this far outside the range is an instrument's noise, and is taken as the limit."""
    scales: Sequence[Scale] = field(default=(), compare=False)
    doubt: Callable[[str, Sequence[float]], str] = lambda heading, values: ""
    """Why a column that gives no unit may not be in the key's own, with the cure; else blank."""

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset(fold(name) for name in self.names.split(","))

    @property
    def _units(self) -> Mapping[str, Unit]:
        return self.units.spellings if self.units else {}

    @property
    def unit_names(self) -> list[str]:
        return [*(self.units.names if self.units else ()), *(scale.name for scale in self.scales)]

    def unit(self, text: str) -> Unit | Scale | None:
        """None if this quantity is not measured in that unit."""
        if not self.units:
            bare = fold(text) in ("", "1", "adim", "dimensionless", "adimensional")
            return Unit(1.0) if bare else None
        scale = next((scale for scale in self.scales if fold(scale.name) == fold(text)), None)
        return scale or self.units.find(text)

    def unit_in(self, heading: str) -> str | None:
        """The unit that a heading gives this quantity, or "". None if it names something else."""
        folded = fold(heading)
        if folded in self._names:
            # Some names are units too: BHP, gpm.
            return "%" if "%" in heading else heading if self.units and self.unit(heading) else ""
        name, unit = split_unit(heading)
        if unit and fold(name) in self._names:
            return unit
        for spelling in self._units:
            stem = folded.removesuffix(spelling)
            if stem != folded and self._names & {stem, re.sub("(in|en)$", "", stem)}:
                return "MPa" if "MPa" in heading else spelling
        return None

    def unit_ending(self, heading: str) -> str:
        """The unit of a heading that the user has said is this quantity, or ""."""
        if (unit := self.unit_in(heading)) is not None:
            return unit
        words = re.split(r"[\s_]+", heading)
        endings = (" ".join(words[i:]) for i in range(max(1, len(words) - 3), len(words)))
        known = (end for end in endings if fold(end) in self._units or is_unit(end))
        return split_unit(heading)[1] or next(known, "")
