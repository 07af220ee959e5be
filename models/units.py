"""Engineering units, and their conversion to and from the units that slurryd works in.

>>> litres = find_unit("flow_m3h", "L/sec")
>>> litres.to_own(10), litres.from_own(36)
(36.0, 10.0)
>>> find_unit("speed_rpm", "Hz", rpm_per_hz=29).to_own(50)
1450.0
"""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

_FOOT_M = 0.3048
_INCH_M = 0.0254
_POUND_KG = 0.45359237
_GRAVITY_M_S2 = 9.80665
_POUND_FORCE_N = _POUND_KG * _GRAVITY_M_S2
_US_GALLON_M3 = 231 * _INCH_M**3
_IMPERIAL_GALLON_M3 = 4.54609e-3
_SYMBOLS = str.maketrans({"%": "pct", "μ": "u", "¢": "c"})
_CURRENCY = re.compile(r"[A-Z]{3}\s*(?=/|per\b)|[A-Z]{1,2}\$")


class Unit(NamedTuple):
    """value·scale + offset is in slurryd's own unit."""

    scale: float
    offset: float = 0.0

    def to_own(self, value: float) -> float:
        return value * self.scale + self.offset

    def from_own(self, value: float) -> float:
        return (value - self.offset) / self.scale


def _key(text: str) -> str:
    """Letters and digits only. Case matters only where it tells mega from milli."""
    text = re.sub(r"\bM(?=Pa|W\b)|\bm(?=W\b)", lambda m: "mega" if m[0] == "M" else "milli", text)
    text = _CURRENCY.sub("", text) if "wh" in text.lower() else text
    plain = unicodedata.normalize("NFKD", text.replace("º", "")).lower().translate(_SYMBOLS)
    plain = re.sub(r"(?<=\w)\s+per\s+|\bper\s+(?=.wh)", "/", plain)
    plain = re.sub(r"(?<=/)\s*(h)(?:r|our|ora)\b|(?<=/)\s*(s)e[cg](?:ond)?\b", r"\1\2", plain)
    return "".join(c for c in plain if c.isalnum())


class Units:
    """The units of one quantity. Each is given by its spellings, and slurryd's own comes first."""

    def __init__(self, table: Mapping[str, float | Unit]) -> None:
        self.names = [spellings.split(",")[0] for spellings in table]
        self.spellings = {
            _key(spelling): unit if isinstance(unit, Unit) else Unit(unit)
            for spellings, unit in table.items()
            for spelling in spellings.split(",")
        }

    def find(self, text: str) -> Unit | None:
        """None if the quantity is not measured in that unit."""
        return self.spellings.get(_key(text))


FLOW = Units(
    {
        "m³/h,m3hr,cmh,m3ph": 1.0,
        "m³/s": 3600.0,
        "m³/min": 60.0,
        "m³/d,m³/day": 1 / 24,
        "l/s,lps,lt/s,dm³/s": 3.6,
        "l/min,lpm,lt/min": 0.06,
        "l/h,lph": 1e-3,
        "US gpm,gpm,gal/min,US gal/min": 60 * _US_GALLON_M3,
        "imp gpm,igpm,UK gpm": 60 * _IMPERIAL_GALLON_M3,
        "ft³/s,cfs": 3600 * _FOOT_M**3,
        "MGD": 1e6 * _US_GALLON_M3 / 24,
    }
)
# Gauge pressures only: an absolute one would need the site's air pressure.
PRESSURE = Units(
    {
        "kPa,kPag": 1.0,
        "Pa": 1e-3,
        "MPa,MPag": 1e3,
        "bar,barg": 100.0,
        "mbar,mbarg,hPa": 0.1,
        "psi,psig": _POUND_FORCE_N / _INCH_M**2 / 1e3,
        "kgf/cm²,kg/cm²,kg/cm²g": 10 * _GRAVITY_M_S2,
        "mH2O,mWC,mca": _GRAVITY_M_S2,
    }
)
STRESS = Units(
    {
        "Pa,N/m²": 1.0,
        "mPa": 1e-3,
        "kPa": 1e3,
        "dyn/cm²,dyne/cm²,dynes/cm²,D/cm²,dinas/cm²": 0.1,
        "lbf/100ft²,lb/100ft²,lbs/100ft²": _POUND_FORCE_N / (100 * _FOOT_M**2),
    }
)
DENSITY = Units(
    {
        "kg/m³,g/l": 1.0,
        "SG,RD,t/m³,g/cm³,g/cc,g/ml,kg/l,kg/dm³": 1000.0,
        "lb/ft³,pcf": _POUND_KG / _FOOT_M**3,
        "lb/gal,ppg": _POUND_KG / _US_GALLON_M3,
    }
)
TEMPERATURE = Units(
    {
        "°C,deg C,celsius": 1.0,
        "K,kelvin": Unit(1.0, -273.15),
        "°F,deg F,fahrenheit": Unit(5 / 9, -160 / 9),
    }
)
POWER = Units(
    {
        "kW": 1.0,
        "W": 1e-3,
        "MW": 1e3,
        "hp,bhp": 0.55 * _FOOT_M * _POUND_FORCE_N,
        "CV,PS": 0.075 * _GRAVITY_M_S2,
    }
)
LENGTH = Units(
    {
        "m,metres,meters,metros": 1.0,
        "cm": 0.01,
        "mm": 1e-3,
        "ft,feet": _FOOT_M,
        "in,inch,inches": _INCH_M,
    }
)
MASS_FLOW = Units(
    {
        "t/h,tph,tonnes/h,mtph,dmt/h,dmtph,tms/h": 1.0,
        "t/d,tpd,t/day": 1 / 24,
        "kg/s": 3.6,
        "kg/min": 0.06,
        "kg/h": 1e-3,
        "stph,short tons/h": 2 * _POUND_KG,
        "lb/h": _POUND_KG / 1e3,
    }
)
PER_CENT = Units(
    {
        "%,percent,per cent,wt%,% w/w,% wt,% p/p,% peso,% masa,% solids": 1.0,
        "fraction,fracción": 100.0,
    }
)
VOLUME = Units({"m³": 1.0, "l": 1e-3, "US gal,gal": _US_GALLON_M3})
SPEED = Units({"rpm,1/min,min-1,r/min,rev/min,U/min,tr/min": 1.0})
# The currency is the settings' own, whichever sign or code the unit carries.
PRICE = Units({"per kWh": 1.0, "per MWh": 1e-3, "c/kWh,ct/kWh,cent/kWh,cents/kWh,p/kWh": 0.01})

_BY_ENDING = {
    "_m3h": FLOW,
    "_kpa": PRESSURE,
    "_pa": STRESS,
    "_kg_m3": DENSITY,
    "_c": TEMPERATURE,
    "_kw": POWER,
    "_m": LENGTH,
    "_t_h": MASS_FLOW,
    "_pct": PER_CENT,
    "_m3": VOLUME,
    "_rpm": SPEED,
    "_per_kwh": PRICE,
}


def unit_ending(name: str) -> str:
    """The end of a signal's name that gives its unit, or "".

    >>> unit_ending("density_kg_m3"), unit_ending("running")
    ('_kg_m3', '')
    """
    return next((ending for ending in _BY_ENDING if name.endswith(ending)), "")


def units_of(name: str) -> Units | None:
    """None for a signal that has no unit, such as `running`."""
    return _BY_ENDING.get(unit_ending(name))


def unit_names(name: str) -> list[str]:
    """One spelling of each unit that a signal may be given in."""
    units = units_of(name)
    return [*units.names, *(("Hz", "%") if units is SPEED else ())] if units else []


def find_unit(
    name: str, text: str, *, rpm_per_hz: float | None = None, max_speed_rpm: float | None = None
) -> Unit:
    """The unit that `text` spells, for the signal `name`. ValueError says why there is none.

    A speed in Hz needs the pump's `rpm_per_hz`, and one in per cent its `max_speed_rpm`.
    """
    if (units := units_of(name)) is None:
        raise ValueError(f"{name} has no unit")
    if units is SPEED and _key(text) in ("hz", "hertz"):
        if not rpm_per_hz:
            raise ValueError("a speed in Hz needs rpm_per_hz in the pump's settings")
        return Unit(rpm_per_hz)
    if units is SPEED and _key(text) in ("pct", "percent"):
        if not max_speed_rpm:
            raise ValueError("a speed in % needs max_speed_rpm in the pump's settings")
        return Unit(max_speed_rpm / 100)
    if unit := units.find(text):
        return unit
    raise ValueError(f"{text[:20]!r} is not a unit of {name}: use {', '.join(unit_names(name))}")
