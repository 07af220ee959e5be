"""What the page needs of a station's settings, to draw its tank and its line."""

from typing import Any

from slurryd.daemon.settings.stations import SeriesStation, Station


def _profile(station: SeriesStation) -> dict[str, Any]:
    pumps, length_m = [], 0.0
    for line in station.lines.values():
        before_m = sum(segment.length_m for segment in line.pipe if segment.suction)
        limits = line.model_dump(include={"min_suction_kpa", "max_discharge_kpa"})
        pumps.append({"at_m": length_m + before_m} | limits)
        length_m += sum(segment.length_m for segment in line.pipe)
    return {"pumps": pumps, "length_m": length_m, "end_kpa": station.end_pressure_kpa}


def site(station: Station) -> dict[str, Any]:
    tank = None if station.kind == "booster" else station.tank
    return {
        "tank": tank and tank.model_dump(),
        "profile": _profile(station) if station.kind == "series" else None,
    }
