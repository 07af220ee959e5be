"""`slurryd learned`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from slurryd.daemon.cli.options import AsJson
from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import number, print_json, print_table, say

if TYPE_CHECKING:
    from slurryd.daemon.control.memory import Memory

_KEYS = ("head", "friction", "efficiency")


def learned(
    state_dir: Annotated[Path, typer.Argument(metavar="DIR", help="The daemon's state directory.")],
    reset: Annotated[
        bool, typer.Option("--reset", help="Forget the estimates. The counters stay.")
    ] = False,
    station: Annotated[str | None, typer.Option(help="Only this station.")] = None,
    line: Annotated[str | None, typer.Option(help="Only this line.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show what the daemon has learned and counted, or reset it while the daemon is stopped."""
    from contextlib import nullcontext

    from slurryd.daemon.control.memory import FILE_NAME, Memory
    from slurryd.daemon.files import stored
    from slurryd.daemon.runtime.storage import locked

    path = state_dir / FILE_NAME
    try:
        with locked(state_dir) if reset else nullcontext():
            if (memory := stored.load(path, Memory)) is None:
                raise InputError(f"{path}: no such file: give the daemon's --state-dir")
            chosen = _choose(memory, station, line, path)
            if reset:
                for name, line_name in chosen:
                    del memory.stations[name].estimates[line_name]
                stored.save(path, memory)
    except BlockingIOError:
        say(f"{state_dir}: a daemon is running, and would write them again: stop it", stderr=True)
        raise typer.Exit(1) from None
    except stored.DamagedFile as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise InputError(f"{state_dir}: {error.strerror}") from None
    memory.stations = {n: s for n, s in memory.stations.items() if station in (None, n)}
    for name, entry in memory.stations.items():
        entry.estimates = {k: v for k, v in entry.estimates.items() if reset or (name, k) in chosen}
    if as_json:
        print_json(memory.model_dump())
        return
    if reset:
        say(f"Reset {_names(chosen)}.")
    _print(memory)


def _choose(
    memory: "Memory", station: str | None, line: str | None, path: Path
) -> list[tuple[str, str]]:
    known = [(name, key) for name, entry in memory.stations.items() for key in entry.estimates]
    chosen = [(name, key) for name, key in known if station in (None, name) and line in (None, key)]
    if not chosen and (line or (station and station not in memory.stations)):
        raise InputError(f"{path}: no such station or line; it has {_names(known)}")
    return chosen


def _names(lines: list[tuple[str, str]]) -> str:
    return ", ".join(f"{station}.{line or 'header'}" for station, line in lines) or "nothing"


def _print(memory: "Memory") -> None:
    for name, entry in memory.stations.items():
        counters = entry.counters
        title = (
            f"{name}: {number(counters.energy_kwh)} kWh, {number(counters.dry_tonnes)} dry tonnes,"
            f" cost {number(counters.cost, 2)}"
        )
        rows = [
            [line or "(header)"]
            + [
                f"{found[key].value:.3f} ± {found[key].uncertainty:.3f}" if key in found else "-"
                for key in _KEYS
            ]
            for line, found in entry.estimates.items()
        ]
        print_table(title, ["Line", *(f"{key.capitalize()} multiplier" for key in _KEYS)], rows)
        for line, signals in entry.suspects.items():
            for signal, suspicion in signals.items():
                say(f"Suspect: {'.'.join(filter(None, (line, signal)))}: {suspicion.message}")
