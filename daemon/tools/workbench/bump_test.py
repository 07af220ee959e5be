"""`tune`: each line's response in a recorded bump test, and the settings that follow from it."""

import json
import math
from array import array
from typing import Any, NamedTuple

import numpy as np

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.tools.replay.history import History
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import Listing, Report, figure, inline
from slurryd.drivers.base import Quality, Signal
from slurryd.models.fits.step_response import StepResponse, find_bumps, fit_step_response
from slurryd.models.numeric import Array

_SPEEDS = ("speed_ref_rpm", "speed_rpm")
_UNITS = {"flow_m3h": "m³/h", "discharge_kpa": "kPa", "header_kpa": "kPa"}
_MOST_ROWS = 500_000
"""Nearly six days at one row a second. A bump test is far shorter."""
_LONGEST_FILL = 10
"""Rows. A longer time between two rows of the file is a gap, and no bump may span it."""
_DEAD_TIMES, _CYCLES = 2.0, 3.0
"""With a response of two dead times, the loop stays stable if its gain is four times too high."""
_UNLIKE_GAINS = 1.5
_MOST_PLOTTED = 12


class _Record(NamedTuple):
    """Evenly spaced rows, with NaN where a value is bad or the file has a gap."""

    step_s: float
    values: dict[Signal, Array]


class _Fit(NamedTuple):
    speed: Signal
    output: Signal
    response: StepResponse


def _record(history: History) -> _Record:
    wanted = (*_SPEEDS, *_UNITS)
    signals = [s for reader in history.readers for s in reader.channel.signals if s.name in wanted]
    columns = {signal: array("d") for signal in signals}
    step_s, times, row = history.interval_s, array("d"), 0.0
    for tick in history:
        gap = tick.after_gap or tick.dt > _LONGEST_FILL * step_s
        if gap:
            times.append(row + 1)
        row += 2 if gap else tick.dt / step_s
        times.append(row)
        for signal, column in columns.items():
            sample = tick.samples.get(signal)
            value = sample.value if sample and sample.quality != Quality.BAD else math.nan
            column.extend([math.nan] * gap + [value])
        if max(row, len(times)) > _MOST_ROWS:
            raise InputError(f"{history.path}: more than {_MOST_ROWS:,} rows: export only the test")
    known = np.array(times).round(6)
    rows = np.arange(known[0], known[-1] + 1e-6)
    last = known.searchsorted(rows + 1e-6) - 1
    return _Record(
        step_s,
        {
            s: np.array(c)[last] if s.name == "speed_ref_rpm" else np.interp(rows, known, c)
            for s, c in columns.items()
        },
    )


def _fit_line(settings: Settings, record: _Record, station: str, line: str) -> _Fit:
    section, values = settings.stations[station], record.values
    kind = "flow_m3h" if section.kind == "booster" else section.demand.kind
    name = kind if kind in _UNITS else "flow_m3h"
    places = [line, "", *(section.lines if section.kind == "series" else ())]
    output = next((s for place in places if (s := Signal(station, place, name)) in values), None)
    speeds = [s for speed in _SPEEDS if (s := Signal(station, line, speed)) in values]
    if not speeds:
        raise ValueError("no column holds its speed_ref_rpm or speed_rpm")
    if output is None:
        raise ValueError(f"no column holds its {name}, or its station's")
    # A column with many bad rows would hide the bumps of every other line.
    others = [
        column
        for s, column in values.items()
        if s.station == station and s.line != line and s.name in _SPEEDS
        if np.isfinite(column).mean() > 0.9
    ]
    # In manual the reference may stand still while the drive is moved from elsewhere.
    for speed in speeds:
        if bumps := find_bumps(np.column_stack([values[speed], *others])):
            held = speed.name == "speed_ref_rpm"
            try:
                found = fit_step_response(
                    record.step_s, values[speed], values[output], bumps, held=held
                )
            except ValueError as error:
                raise ValueError(f"{output} shows no usable bump, as {error}") from None
            return _Fit(speed, output, found)
    raise ValueError(
        "its speed never steps by 1 % or more from one steady value to another: "
        "put the pump in manual, and hold the other pumps still"
    )


def _warnings(fit: _Fit) -> list[str]:
    bumps, found = fit.response.bumps, []
    gains = [each.gain for each in bumps]
    if fit.speed.name == "speed_rpm":
        found.append("the fit is from the measured speed, so it leaves out the drive's own delay")
    if len(bumps) == 1:
        found.append("there is only one bump: add one the other way")
    if max(gains) > _UNLIKE_GAINS * min(gains):
        found.append(f"the gain runs from {min(gains):.3g} to {max(gains):.3g} between bumps")
    if any(each.bump.together for each in bumps):
        found.append("other pumps moved at the same time, so the gain includes their effect")
    return [f"{fit.speed.station}.{fit.speed.line}: {warning}" for warning in found]


def _entry(fit: _Fit) -> dict[str, Any]:
    response = fit.response._asdict() | {"bumps": len(fit.response.bumps)}
    return {"input": str(fit.speed), "output": str(fit.output), **response}


def _advice(fits: list[_Fit], cycle_s: float) -> tuple[dict[str, float], dict[str, float]]:
    """One tuning serves a station, so it is that of its slowest line, at the highest gain."""
    slowest = max((fit.response for fit in fits), key=lambda r: r.lag_s + r.dead_time_s)
    lag, dead = slowest.lag_s, max(fit.response.dead_time_s for fit in fits)
    response = max(lag, _DEAD_TIMES * dead, _CYCLES * cycle_s)
    ki = 1 / (max(fit.response.gain for fit in fits) * (response + dead + cycle_s / 2))
    control = {"lag_s": float(f"{lag:.3g}"), "dead_time_s": round(dead, 1)}
    gains = {"kp": float(f"{ki * lag:.3g}"), "ki": float(f"{ki:.3g}")}
    return control | {"response_s": float(f"{response:.3g}")}, gains


def _panel(record: _Record, fit: _Fit) -> Panel:
    bumps = fit.response.bumps
    rows = np.arange(bumps[0].rows.start, bumps[-1].rows.stop)
    series = [Series("Measured", rows * record.step_s, record.values[fit.output][rows], "line", 0)]
    for each in bumps:
        times = np.arange(each.rows.start, each.rows.stop) * record.step_s
        series.append(Series("Fitted" * (each is bumps[0]), times, each.modelled, "line", 1))
    starts = [each.bump.start * record.step_s for each in bumps]
    levels = [each.modelled[each.bump.start - each.rows.start] for each in bumps]
    series.append(Series("The speed moves", starts, levels, "rings"))
    title = f"Bump test: {fit.speed.station}, line {fit.speed.line}"
    return Panel(title, "Time (s)", f"{fit.output.name} ({_UNITS[fit.output.name]})", series)


def _listing(fits: list[_Fit]) -> Listing:
    rows = [
        [
            f"{speed.station}.{speed.line}",
            str(len(found.bumps)),
            f"{found.gain:.3g} ± {found.gain_error:.2g} {_UNITS[output.name]}",
            *(figure(x, 3) for x in (found.lag_s, round(found.dead_time_s, 1), found.rms_error)),
        ]
        for speed, output, found in fits
    ]
    headings = ["Line", "Bumps", "Gain per rpm", "Lag s", "Dead time s", "RMS error"]
    return Listing("Response to a step of speed", headings, rows)


def tune_from(settings: Settings, history: History) -> Report:
    record, fits, refused = _record(history), [], {}
    for name, station in settings.stations.items():
        for line in station.lines:
            try:
                fits.append(_fit_line(settings, record, name, line))
            except ValueError as error:
                refused[f"{name}.{line}"] = str(error)
    reasons = [f"{line}: {why}" for line, why in refused.items()]
    if not fits:
        raise InputError("\n".join(f"{history.path}: {reason}" for reason in reasons))
    stations, pasted = {}, ["stations:"]
    for name in dict.fromkeys(fit.speed.station for fit in fits):
        own = [fit for fit in fits if fit.speed.station == name]
        control, gains = _advice(own, settings.cycle_s)
        lines = {fit.speed.line: _entry(fit) for fit in own}
        stations[name] = {"control": control, **gains, "lines": lines}
        pasted += [
            f"  {json.dumps(name, ensure_ascii=False)}:",
            f"    control: {inline(control)}",
            f"    # For fixed gains, add kp: {gains['kp']:g}, ki: {gains['ki']:g}",
        ]
    skipped = [f"{each.rows} rows are left out: {each.reason}" for each in history.skipped.values()]
    return Report(
        {"stations": stations, "not_fitted": refused},
        [_listing(fits)],
        [*history.notes, *skipped, *(w for fit in fits for w in _warnings(fit)), *reasons],
        [_panel(record, fit) for fit in fits[:_MOST_PLOTTED]],
        "\n".join(pasted),
    )
