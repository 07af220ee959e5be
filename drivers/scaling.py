"""Between engineering units and the numbers that a device holds."""

import math
import sys
from typing import NamedTuple

from slurryd.models.units import Unit

Pair = tuple[float, float]


class Number(NamedTuple):
    """A device's data type: its `struct` code and its range."""

    name: str
    code: str
    low: float
    high: float

    @property
    def whole(self) -> bool:
        return self.code not in "fd"


def _integers(bits: int, code: str) -> tuple[Number, Number]:
    half = 2 ** (bits - 1)
    signed = Number(f"int{bits}", code, -half, half - 1)
    return signed, Number(f"uint{bits}", code.upper(), 0, 2 * half - 1)


_FLOAT32_MAX = (2 - 2**-23) * 2.0**127
NUMBERS = {
    number.name: number
    for number in (
        Number("bool", "H", 0, 1),
        *_integers(8, "b"),
        *_integers(16, "h"),
        *_integers(32, "i"),
        *_integers(64, "q"),
        Number("float32", "f", -_FLOAT32_MAX, _FLOAT32_MAX),
        Number("float64", "d", -sys.float_info.max, sys.float_info.max),
    )
}


def _along(value: float, source: Pair, target: Pair) -> float:
    return target[0] + (value - source[0]) * (target[1] - target[0]) / (source[1] - source[0])


class Scale(NamedTuple):
    """The straight line through two raw and two scaled values; without them, no change."""

    raw: Pair | None
    scaled: Pair | None
    unit: Unit = Unit(1.0)
    """Of the scaled values."""

    def engineering(self, held: float) -> float:
        scaled = _along(held, self.raw, self.scaled) if self.raw and self.scaled else float(held)
        return self.unit.to_own(scaled)

    def _unscaled(self, value: float) -> float:
        value = self.unit.from_own(value)
        return _along(value, self.scaled, self.raw) if self.raw and self.scaled else value

    def exact(self, value: float, number: Number) -> float:
        """Return what to send for a value. Raises ValueError rather than clamp or wrap it."""
        held = self._unscaled(value)
        if not math.isfinite(held):
            raise ValueError(f"{value} is not a finite number on the device's scale")
        if number.name == "bool" and held not in (0, 1):
            raise ValueError(f"{value:g} is neither 0 nor 1")
        held = round(held) if number.whole else float(held)
        if self.raw and self.scaled:
            low, high = sorted(self.raw)
            rounding = 1e-12 * (high - low)
            if not low - rounding <= held <= high + rounding:
                ends = "{:g} to {:g}".format(*sorted(map(self.unit.to_own, self.scaled)))
                raise ValueError(f"{value:g} is outside the tag's scaled range, {ends}")
        if not number.low <= held <= number.high:
            raise ValueError(f"{value:g} does not fit {number.name}")
        return held

    def nearest(self, value: float, number: Number) -> float:
        """Return what an instrument would show for a finite value: it saturates at its ends."""
        held = min(max(self._unscaled(value), number.low), number.high)
        return round(held) if number.whole else float(held)
