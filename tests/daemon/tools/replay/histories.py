"""Histories of simulated plants whose truth differs from their settings."""

import csv
from datetime import datetime, timedelta

from slurryd.daemon.settings.virtual import build_virtual_plc
from slurryd.daemon.settings.wiring import simulated, wiring
from slurryd.daemon.tools.replay.history import Choices, History
from slurryd.daemon.tools.replay.player import play
from slurryd.drivers.signals import SIGNALS
from tests.loop import settings_of

_STATION_INSTRUMENTS = ("flow_m3h", "density_kg_m3", "header_kpa", "level_m")
START = datetime(2024, 1, 20)


def simulate(data, count, step_s=60, substeps=6, *, own=False):
    """The headings, and then each row, with the PLC's own setpoints in charge.

    `own` adds the station's instruments to those of its lines.
    """
    settings = simulated(settings_of(data))
    plc = build_virtual_plc(settings)
    inputs = [s for s in wiring(settings) if not SIGNALS[s.name].output]
    signals = [s for s in inputs if s.line or (own and s.name in _STATION_INSTRUMENTS)]
    yield ["time", *map(str, signals)]
    for i in range(count):
        for _ in range(substeps):
            plc.advance(step_s / substeps)
        time = START + timedelta(seconds=i * step_s)
        yield [str(time), *(f"{plc.read(signal):.6g}" for signal in signals)]


def keep(rows, *endings):
    """The times, and the columns whose headings end so."""
    kept = [i for i, heading in enumerate(rows[0]) if i == 0 or heading.endswith(endings)]
    return [[row[i] for i in kept] for row in rows]


def save(path, rows, encoding="utf-8", **dialect):
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


def replayed(settings, path, **choices):
    return play(settings, History(path, settings, Choices(**choices))).summary
