"""The cycle, driven by someone else's simulator through lines of JSON, with no clock."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO

import structlog

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.control.memory import FILE_NAME, Memory
from slurryd.daemon.control.records import Snapshot
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.errors import InputError
from slurryd.daemon.files import stored
from slurryd.daemon.jsonable import jsonable
from slurryd.daemon.runtime.storage import locked
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.wiring import simulated, wiring
from slurryd.drivers.base import Quality, Sample, Signal
from slurryd.drivers.signals import BOOSTER_SIGNALS, LINE_SIGNALS, SIGNALS, STATION_SIGNALS

log = structlog.get_logger()

MAX_LINE_BYTES = 4_000_000
# The year 5000. A time in milliseconds, the usual slip, lies beyond it.
_LATEST_S = 1e11
_SAVE_EVERY_LINES = 1_000
# A search costs many cycles' worth of time, and the plant hardly changes in between.
_KEYS = ("time_s", "values", "refused")
_LONGEST_SHOWN = 80


class Malformed(Exception):
    """What is wrong with one line."""


class Request(NamedTuple):
    time_s: float
    values: dict[Signal, float | None]
    refused: list[Signal]


def _shown(value: object) -> str:
    text = json.dumps(value) if not isinstance(value, list | dict) else "a list or an object"
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise Malformed(f"{_shown(key)} is given twice")
        found[key] = value
    return found


def _object(line: bytes) -> dict[str, Any]:
    if len(line) > MAX_LINE_BYTES:
        raise Malformed(f"longer than the limit of {MAX_LINE_BYTES:,} bytes")
    try:
        data = json.loads(line.decode("utf-8-sig"), object_pairs_hook=_unique, parse_int=float)
    except UnicodeDecodeError:
        raise Malformed("not UTF-8 text") from None
    except json.JSONDecodeError as error:
        raise Malformed(f"not JSON: {error.msg}, at character {error.pos + 1}") from None
    except RecursionError:
        raise Malformed("nested too deeply") from None
    if not isinstance(data, dict):
        raise Malformed("must be an object with time_s and values")
    for key in data:
        if key not in _KEYS:
            raise Malformed(f"unknown key {_shown(key)}: the keys are {', '.join(_KEYS)}")
    return data


class Reader:
    """Checks each line against the plant's signals."""

    def __init__(self, settings: Settings, signals: list[Signal]) -> None:
        self._signals = {str(signal): signal for signal in signals}
        if len(self._signals) < len(signals):
            raise InputError(
                "two signals have the same dotted name: take the dots out of the names"
            )
        # A simulator may offer more instruments than the settings use.
        self._unused = {f"{name}.{kind}" for name in settings.stations for kind in STATION_SIGNALS}
        self._unused |= {
            f"{name}.{line}.{kind}"
            for name, station in settings.stations.items()
            for line in station.lines
            for kind in LINE_SIGNALS | BOOSTER_SIGNALS
        }
        self._told: set[str] = set()
        self._last_s = -math.inf

    def _signal(self, name: str) -> Signal | None:
        if name in self._signals:
            return self._signals[name]
        if name not in self._unused:
            near = get_close_matches(name[: 4 * _LONGEST_SHOWN], self._signals, 1)
            hint = f": did you mean {near[0]}?" if near else ""
            raise Malformed(f"the plant has no signal {_shown(name)}{hint}")
        if name not in self._told:
            self._told.add(name)
            log.warning("signal ignored, as the settings give it no tag", signal=name)
        return None

    def _time_s(self, time_s: object) -> float:
        if not isinstance(time_s, float) or not 0 <= time_s <= _LATEST_S:
            raise Malformed(f"time_s must be Unix time in seconds, not {_shown(time_s)}")
        if time_s <= self._last_s:
            raise Malformed(f"time_s must rise, and {time_s!r} follows {self._last_s!r}")
        self._last_s = time_s
        return time_s

    def read(self, line: bytes) -> Request:
        data = _object(line)
        request = Request(self._time_s(data.get("time_s")), {}, [])
        values, refused = data.get("values"), data.get("refused", [])
        if not isinstance(values, dict):
            raise Malformed("values must be an object of signals and their numbers")
        for name, value in values.items():
            signal = self._signal(name)
            if not isinstance(value, float | bool | None):
                raise Malformed(f"{name} must be a number or null, not {_shown(value)}")
            if signal:
                request.values[signal] = None if value is None else float(value)
        if not isinstance(refused, list) or not all(isinstance(name, str) for name in refused):
            raise Malformed("refused must be a list of the names of outputs")
        for name in refused:
            if (signal := self._signal(name)) is None or not SIGNALS[signal.name].output:
                raise Malformed(f"refused names {name}, which is not an output of this plant")
            request.refused.append(signal)
        return request


class Lockstep:
    def __init__(self, settings: Settings) -> None:
        settings = simulated(settings)
        self.signals = list(wiring(settings))
        self.controller = Controller(settings, InlineSolver(), 0)
        self._cycle_s = settings.cycle_s
        self._outputs = {signal: 0.0 for signal in self.signals if SIGNALS[signal.name].output}
        self._sent: dict[Signal, float] = {}
        self._last_s: float | None = None
        self._error = ""

    def step(self, request: Request) -> dict[str, Any]:
        now = request.time_s
        dt, self._last_s = self._cycle_s if self._last_s is None else now - self._last_s, now
        self._outputs |= {s: value for s, value in self._sent.items() if s not in request.refused}
        values, samples = request.values | self._outputs, {}
        for signal in self.signals:
            if (value := values.get(signal)) is None or not math.isfinite(value):
                samples[signal] = Sample.bad(now, "the simulator gives no value")
            else:
                samples[signal] = Sample(value, Quality.GOOD, now)
        failures = dict.fromkeys(request.refused, "the simulator refused it")
        outcome = self.controller.step(Snapshot(now, samples, failures, wall_s=now), dt)
        self._sent = outcome.writes | outcome.heartbeats
        reply: dict[str, Any] = {"writes": self._sent, "stations": outcome.stations}
        for name, error in outcome.errors.items():  # as in a live run: it has shed, and we go on
            reply["error"] = f"the cycle of {name} failed: {error!r}"
            if reply["error"] != self._error:
                log.error("cycle failed", station=name, exc_info=error)
        self._error = reply.get("error", "")
        return reply


@contextmanager
def _remembering(folder: Path | None, controller: Controller) -> Iterator[Callable[[], None]]:
    """Gives the function that saves, and calls it at the end, however that comes."""
    if folder is None:
        yield lambda: None
        return
    path = folder / FILE_NAME

    def save() -> None:
        try:
            stored.save(path, controller.remember())
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
            memory, _ = stored.load_sound(path, Memory)
        except OSError as error:
            cause = "a daemon holds it" if isinstance(error, BlockingIOError) else error.strerror
            raise InputError(f"cannot use {folder}: {cause}") from None
        if memory and (dropped := controller.recall(memory)):
            log.info("estimates dropped, as their settings changed", estimates=dropped)
        save()  # a folder that cannot be written is found now, and not after a long run
        stack.callback(save)
        yield save


def converse(settings: Settings, source: BinaryIO, sink: TextIO, state_dir: Path | None) -> None:
    """Answer each line until the source ends. Raises InputError at the first malformed one."""
    session = Lockstep(settings)
    reader = Reader(settings, session.signals)
    with _remembering(state_dir, session.controller) as save:
        for number, line in enumerate(iter(lambda: source.readline(MAX_LINE_BYTES + 1), b""), 1):
            if len(line) <= MAX_LINE_BYTES and line.isspace():
                continue
            try:
                request = reader.read(line)
            except Malformed as error:
                raise InputError(f"standard input, line {number}: {error}") from None
            sink.write(json.dumps(jsonable(session.step(request))) + "\n")
            sink.flush()
            if number % _SAVE_EVERY_LINES == 0:
                save()
