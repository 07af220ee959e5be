"""The headings that each of a plant's signals may go by."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from slurryd.daemon.files.headings import fold, split_unit
from slurryd.daemon.settings.pumps import DriveSettings
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.wiring import wiring, written_tags
from slurryd.drivers.base import Signal
from slurryd.drivers.modbus.address import parse_address
from slurryd.drivers.opcua.address import parse_node
from slurryd.drivers.signals import BOOSTER_SIGNALS, LINE_SIGNALS, SIGNALS, STATION_SIGNALS
from slurryd.drivers.spec import Tag
from slurryd.models.units import Unit, find_unit, unit_ending, unit_names

Target = tuple[Signal, ...]
"""What one column feeds: one signal, or a property of the slurry on several lines."""

_OF_ORE = ("mineral_number", "polydispersity")
_OF_SLURRY = ("solids_pct", "density_kg_m3", "temperature_c", *_OF_ORE)
_ALIASES = {
    "flow_m3h": ("flow rate", "caudal", "flujo"),
    "speed_rpm": ("rpm", "velocidad"),
    "speed_ref_rpm": ("speed reference", "speed setpoint", "speed sp", "consigna de velocidad"),
    "density_kg_m3": ("densidad",),
    "solids_pct": ("sólidos",),
    "temperature_c": ("temp", "temperatura"),
    "power_kw": ("potencia",),
    "demand_flow_m3h": ("demand", "demanda"),
    "discharge_kpa": ("discharge pressure", "presión de descarga"),
    "suction_kpa": ("suction pressure", "presión de succión"),
    "header_kpa": ("header pressure",),
    "interstage_kpa": ("interstage pressure",),
    "demand_solids_t_h": ("solids demand", "tonnage demand", "demanda de sólidos"),
    "level_m": ("tank level", "sump level", "nivel", "nivel del tanque"),
    "tariff_per_kwh": (
        "price",
        "energy price",
        "electricity price",
        "spot price",
        "precio",
        "tarifa",
    ),
}
_VALUE_FIELD = re.compile(r"[._ ](?:pv|value|val|v|valuey|f_cv)$", re.IGNORECASE)
_PATH_MARK = re.compile(r"[./\\:|\]]")
_MOST_FOLDERS = 6
_WHOLE_FLOW = ("total", "header", "station")


class Match(NamedTuple):
    targets: list[Target]
    """More than one if the heading is ambiguous."""
    unit: str


def drive_of(settings: Settings, signal: Signal) -> DriveSettings:
    """The pump that a line's signal belongs to."""
    line = settings.stations[signal.station].lines[signal.line]
    key = "displacement_pump" if signal.name.startswith("displacement") else "pump"
    return settings.pumps[getattr(line, key)]


def _words(name: str) -> Iterator[tuple[str, str]]:
    """Each spelling of a signal's name, with the unit that it implies."""
    units = [*unit_names(name), *(["gpm"] if name.endswith("_m3h") else [])]
    for stem in (name.removesuffix(unit_ending(name)), *_ALIASES.get(name, ())):
        yield fold(stem), ""
        for unit in units:
            yield fold(stem + unit), unit


def _tag_names(tag: Tag) -> Iterator[str]:
    if tag.node:
        yield fold(tag.node)
        if isinstance(identifier := parse_node(tag.node).identifier, str):
            name = _VALUE_FIELD.sub("", identifier.replace('"', ""))
            yield from (fold(name), fold(_last_part(name)))
    if tag.address:
        bit = "" if tag.bit is None else f".{tag.bit}"
        yield f"{tag.address}{bit}"
        yield f"{fold(tag.source)} {tag.address}{bit}"


def _last_part(name: str) -> str:
    return _PATH_MARK.split(name)[-1]


def _register(text: str) -> str:
    """A heading that is a register, in the spelling of `_tag_names`; else blank."""
    pattern = r"(?:(.+)[._/ ])??((?:hr|ir|coil|di)[:_ ]?\d+|\d{5,6})(\.\d+)?"
    if not (match := re.fullmatch(pattern, text[:200].lower())):
        return ""
    try:
        address = parse_address(re.sub(r"(?<=[a-z])[:_ ]?(?=\d)", ":", match[2]))
    except ValueError:
        return ""
    return f"{fold(match[1] or '')} {address}{match[3] or ''}".strip()


class Names:
    def __init__(self, settings: Settings, *, references: bool = False) -> None:
        self._references = references
        self._settings, self._wired = settings, wiring(settings)
        self._exact: dict[str, list[Target]] = {}
        self._tags: dict[str, list[Target]] = {}
        self._owners: dict[str, list[tuple[str, tuple[str, ...]]]] = {}
        self._lines = {n: tuple(station.lines) for n, station in settings.stations.items()}
        self._boosters = {n for n, s in settings.stations.items() if s.kind == "booster"}
        self._words = {word: (name, unit) for name in SIGNALS for word, unit in _words(name)}
        self._longest = max(map(len, self._words))
        for station, lines in self._lines.items():
            self._add_owners(station, lines)
            for signal, tag in written_tags(settings, station).items():
                for name in set(_tag_names(tag)) - {""}:
                    self._tags.setdefault(name, []).append((signal,))

    def _add_owners(self, station: str, lines: tuple[str, ...]) -> None:
        spellings = {"", fold(station), fold(station).removesuffix("s")}
        for prefix in spellings:
            self._owners.setdefault(prefix, []).append((station, ()))
            for line in filter(fold, lines):
                self._owners.setdefault(prefix + fold(line), []).append((station, (line,)))
        for line in ("", *lines):
            for name in SIGNALS:
                if self._has(signal := Signal(station, line, name)):
                    self._exact.setdefault(str(signal), []).append((signal,))
                    self._exact.setdefault(f"{line}.{name}", []).append((signal,))

    def _has(self, signal: Signal) -> bool:
        if not signal.line:
            headless = signal.name == "header_kpa" and signal.station in self._boosters
            return signal.name in STATION_SIGNALS and not headless and self._station_has(signal)
        booster = signal.station in self._boosters and signal.name in BOOSTER_SIGNALS
        return booster or signal.name in LINE_SIGNALS

    def _station_has(self, signal: Signal) -> bool:
        """A flow or a property of the slurry is its lines', unless the station measures it."""
        section = self._settings.stations[signal.station]
        if signal in self._wired:
            return True
        if signal.name == "level_m":
            return section.kind != "booster" and section.tank is not None
        return signal.name not in LINE_SIGNALS or section.kind == "series"

    def wanted(self, name: str) -> bool:
        """A replay writes nothing, so it needs neither the outputs nor the handshake."""
        if SIGNALS[name].output:
            return self._references and name.endswith("_ref_rpm")
        return name not in ("permit", "plc_heartbeat")

    def unit(self, target: Target, text: str) -> Unit:
        """Raises ValueError, with the cause."""
        signal = target[0]
        if not signal.name.endswith("_rpm"):
            return find_unit(signal.name, text)
        pump = drive_of(self._settings, signal)
        return find_unit(
            signal.name, text, rpm_per_hz=pump.rpm_per_hz, max_speed_rpm=pump.max_speed_rpm
        )

    @property
    def example(self) -> str:
        station, lines = next(iter(self._lines.items()))
        return str(Signal(station, lines[0], "flow_m3h"))

    def match(self, heading: str) -> Match | None:
        heading = heading.removeprefix("'")  # how a spreadsheet is told that it is text
        if targets := self._exact.get(heading):
            return Match(targets, "")
        name, unit = split_unit(heading)
        for text, given in ((heading, ""), (name, unit)):
            if found := self._natural(text) or self._natural(_VALUE_FIELD.sub("", text)):
                return Match(found.targets, given or found.unit)
        for text, given in ((heading, ""), (name, unit)):
            plain = _VALUE_FIELD.sub("", text)
            # The last of these drops a cluster's or a server's name.
            for key in (_register(text), fold(text), fold(plain), fold(_last_part(plain))):
                if targets := self._tags.get(key):
                    return Match(targets, given)
        for text, given in ((heading, ""), (name, unit)):
            if found := self._end_of_path(_VALUE_FIELD.sub("", text)):
                return Match(found.targets, given or found.unit)
        return None

    def _end_of_path(self, path: str) -> Match | None:
        """Without its first folders. What is left must still name a station or a line."""
        parts = _PATH_MARK.split(path[-200:])[-_MOST_FOLDERS:]
        for start in range(1, len(parts)):
            if fold(parts[start - 1]) in map(fold, self._lines):
                return None  # it is under a station that has no such line
            if found := self._natural(" ".join(parts[start:]), owned=True):
                return found
        return None

    def _natural(self, text: str, *, owned: bool = False) -> Match | None:
        folded = fold(text)
        for start in range(max(len(folded) - self._longest, owned), len(folded)):
            name, unit = self._words.get(folded[start:], ("", ""))
            if name and (targets := self._targets(folded[:start], name)):
                return Match(targets, unit)
        return None

    def _meters(self, prefix: str) -> list[Target]:
        """The flow of a whole station of several lines, whatever tags the settings give it."""
        whole = next((word for word in _WHOLE_FLOW if prefix.endswith(word)), "")
        owners = self._owners.get(prefix) or self._owners.get(prefix.removesuffix(whole), [])
        return [
            (Signal(station, "", "flow_m3h"),)
            for station, named in owners
            if prefix
            and not named
            and len(self._lines[station]) > 1
            and station not in self._boosters
        ]

    def _targets(self, prefix: str, name: str) -> list[Target]:
        if name == "flow_m3h" and (meters := self._meters(prefix)):
            return meters
        targets: list[Target] = []
        for station, named in self._owners.get(prefix, ()):
            own = self._has(Signal(station, "", name))
            lines = named or (("",) if own else self._lines[station])
            signals = tuple(filter(self._has, (Signal(station, line, name) for line in lines)))
            targets += [signals] if name in _OF_SLURRY else [(signal,) for signal in signals]
        if name in (*_OF_ORE, "tariff_per_kwh") and not prefix:
            return [tuple(signal for target in targets for signal in target)]
        return list(dict.fromkeys(targets))


def spelled(target: Target) -> str:
    """As --column takes it."""
    if len(target) == 1:
        return str(target[0])
    station, _, name = target[0]
    return f"{station}.{name}" if target[-1].station == station else name
