"""What a history can say of each station, and the settings to replay it with."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from slurryd.daemon.settings.plant import BoosterModel, build_plant
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.stations import DEMAND_KINDS
from slurryd.daemon.settings.wiring import written_tags
from slurryd.drivers.base import Signal
from slurryd.drivers.spec import Tag

_ANY_TAG = Tag.model_validate({"source": "history"})


@dataclass(frozen=True)
class Coverage:
    settings: Settings
    station: str
    signals: frozenset[Signal]
    """Those that the history has."""

    def has(self, line: str, *names: str) -> bool:
        """Any of them."""
        return any(Signal(self.station, line, name) in self.signals for name in names)

    @property
    def lines(self) -> list[str]:
        return list(self.settings.stations[self.station].lines)

    @property
    def booster(self) -> bool:
        return self.settings.stations[self.station].kind == "booster"

    @property
    def watched(self) -> list[str]:
        """The lines whose operation is recorded. With none, a replay can only plan."""
        if self.settings.stations[self.station].kind == "series":
            recorded = any(self.has(line, "flow_m3h", "speed_rpm") for line in self.lines)
            return self.lines if recorded else []
        return [
            line
            for line in self.lines
            if self.has(line, "flow_m3h")
            or (
                self.has(line, "speed_rpm")
                and (not self.booster or self.has(line, "displacement_speed_rpm"))
            )
        ]

    @property
    def unwatched(self) -> list[str]:
        watched = self.watched
        return [line for line in self.lines if watched and line not in watched]

    @property
    def demand(self) -> str:
        section = self.settings.stations[self.station]
        if section.kind == "parallel" and section.demand.discharge_kpa:
            return "settings"
        if self.has("", "demand_flow_m3h") or (
            self.has("", "demand_solids_t_h") and not self.booster
        ):
            return "column"
        return "recorded_flow" if self.watched or self.has("", "flow_m3h") else "settings"

    @property
    def priced(self) -> bool:
        return bool(self.settings.energy.mean_per_kwh) or self.has("", "tariff_per_kwh")

    def _without(self, *names: str) -> str:
        lines = self.watched or self.lines
        lacking = [x for x in lines if not (self.has(x, *names) or self.has("", *names))]
        return "any line" if lacking == lines else ", ".join(lacking)

    @property
    def comparable(self) -> bool:
        """Whether the recorded operation can be costed on the model."""
        return bool(self.watched) and not (
            self.booster and self._without("speed_rpm", "interstage_kpa")
        )

    def missing(self) -> Iterator[str]:
        if lines := self._without("solids_pct", "density_kg_m3"):
            yield f"No solids or density for {lines}: the settings' solids are used."
        if not self.watched:
            yield (
                "No flow_m3h or speed_rpm for any line, so there is no energy, no learning and no "
                "saving. The plans are those that slurryd would advise for the recorded slurry."
            )
            return
        if self.unwatched:
            yield (
                f"No flow or speed for {', '.join(self.unwatched)}: taken as stopped, and never "
                "advised. If any did run, add its columns, or the totals are too low."
            )
        if lines := self._without("flow_m3h"):
            yield f"No flow_m3h for {lines}: it is modelled from the speed, and nothing is learned."
        if lines := self._without("speed_rpm"):
            yield f"No speed_rpm for {lines}: nothing is learned, so the model is unchecked."
        if lines := self._without("power_kw"):
            yield f"No power_kw for {lines}: the energy is modelled, not measured."
        if not self.comparable:
            yield "A saving needs speed_rpm or interstage_kpa for each train."

    def assumptions(self) -> Iterator[str]:
        if not self.comparable:
            return
        energy = self.settings.energy
        yield (
            "The recorded operation and the advised plan are both costed on the model, with what "
            "had been learned by then, for the same dry tonnes. No plan was run."
        )
        yield {
            "column": "The plans are for the demand in the history.",
            "recorded_flow": "The history has no demand, so the plans are for the recorded total "
            "flow: pumping less does not count as a saving.",
            "settings": "The plans are for the discharge pressure that the settings ask for.",
        }[self.demand]
        yield (
            "The plans follow the settings' objective and limits. The saving can be negative, as "
            "where the recorded operation broke a limit."
        )
        if self.booster:
            yield (
                "The running trains share the flow as their demands do in the settings, and both "
                "sides deliver into the same discharge pressure."
            )
        else:
            yield (
                "Any available pump may run, and is started at once and at no cost. Time in which "
                "no safe plan gives the flow is left out."
            )
        yield (
            "The interval is twice the model's error on rows that it had not yet learned from. It "
            "is wider where the advice uses a pump or a flow that the history does not show."
        )
        if self.priced:
            source = "the history" if self.has("", "tariff_per_kwh") else "the settings"
            yield (
                f"The prices are those of {source}. An hour or more of history gives a yearly "
                f"figure, for {energy.hours_per_year:g} h. It holds only if the history is typical."
            )

    def tags(self, line: str) -> dict[str, Tag]:
        """A tag in the settings lends its valid range, its filter and its checks."""
        written = written_tags(self.settings, self.station)
        tags = {
            signal.name: written.get(signal, _ANY_TAG)
            for signal in sorted(s for s in self.signals if s.line == line)
        }
        if line in self.unwatched:
            tags.pop("running", None)
        if not line and not self.watched:
            tags.pop("flow_m3h", None)  # with no pump to explain it, the meter is only a demand
        if line and not self.watched:
            tags.setdefault("running", _ANY_TAG)
        return tags


def coverages(settings: Settings, signals: Collection[Signal]) -> dict[str, Coverage]:
    """Of the stations that have any column."""
    found = {name: frozenset(s for s in signals if s.station == name) for name in settings.stations}
    return {name: Coverage(settings, name, own) for name, own in found.items() if own}


def _demand(coverage: Coverage) -> dict[str, object]:
    """A replay plans for a flow or a tonnage that is known, and makes its own schedule."""
    section = coverage.settings.stations[coverage.station]
    if section.kind == "booster":
        return {}
    changes: dict[str, float | None] = {"schedule_h": None}
    if coverage.demand != "settings":
        by_tonnes = coverage.demand == "column" and not coverage.has("", "demand_flow_m3h")
        kind = "solids_t_h" if by_tonnes else "flow_m3h"
        changes |= dict.fromkeys(DEMAND_KINDS) | {kind: getattr(section.demand, kind) or 0.0}
    elif section.demand.kind in ("level_m", "header_kpa"):
        model = build_plant(coverage.settings)[coverage.station]
        assert not isinstance(model, BoosterModel)
        changes |= dict.fromkeys(DEMAND_KINDS) | {"flow_m3h": model.problem().flow_m3h}
    return {"demand": section.demand.model_copy(update=changes)}


def replay_settings(
    settings: Settings, covered: dict[str, Coverage], interval_s: float
) -> Settings:
    """Advisory, with no sources, and with tags for just the signals that the history has."""
    stations = {}
    for name, coverage in covered.items():
        section = settings.stations[name]
        lines = {
            line: entry.model_copy(update={"tags": coverage.tags(line)})
            for line, entry in section.lines.items()
        }
        own = coverage.tags("")
        stations[name] = section.model_copy(
            update={"lines": lines, "tags": own, **_demand(coverage)}
        )
    changes = {"mode": "advisory", "cycle_s": interval_s, "sources": {}, "stations": stations}
    return settings.model_copy(update=changes)
