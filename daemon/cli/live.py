"""The demo's table of pumps."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from slurryd.daemon.control.report import StationReport
from slurryd.daemon.runtime.status import DaemonStatus, Published
from slurryd.daemon.tools.printing import console, number, printable, table

_CYCLES_BETWEEN_TABLES = 5
"""Where the output is not a terminal, and tables cannot replace each other."""
_HEADINGS = (
    "Line",
    "Activity",
    "m³/h",
    "Setpoint",
    "rpm",
    "Reference",
    "Solids %",
    "Head ratio",
    "kW",
)


def _station(name: str, station: StationReport, most_lines: int) -> Iterator[RenderableType]:
    more = "" if station.level_m is None else f", level {station.level_m:.2f} m"
    if station.demand_solids_t_h is not None:
        more += f", {station.solids_t_h:.0f} t/h of {station.demand_solids_t_h:.0f}"
    yield Text(
        printable(
            f"{name}: {station.state}, {station.flow_m3h:.0f} m³/h "
            f"of {number(station.demand_flow_m3h, 0)}, {station.power_kw:.0f} kW{more}"
        ),
        "bold",
    )
    rows = [
        [
            *(
                line_name,
                line.activity,
                number(line.counted_flow_m3h),
                number(line.flow_setpoint_m3h),
            ),
            *(number(line.speed_rpm, 0), number(line.speed_ref_rpm, 0), number(line.solids_pct)),
            *(number(line.head_ratio, 3), number(line.power_kw)),
        ]
        for line_name, line in station.lines.items()
    ]
    if len(rows) > most_lines:
        rows[most_lines - 1 :] = [[f"+{len(rows) - most_lines + 1}", *[""] * (len(_HEADINGS) - 1)]]
    yield table("", _HEADINGS, rows)
    for alarm in station.alarms:
        yield Text(printable(f"{alarm.name} {alarm.line}: {alarm.message}"), "yellow")


def _screen(board: DaemonStatus, notes: Sequence[str], width: int, height: int) -> Group:
    parts: list[RenderableType] = [Text(f"Status page: {board.url}  (Ctrl-C stops)")]
    parts += [Text(note) for note in notes]
    stations = board.latest.outcome.stations if board.latest else {}
    room = height - 1 - sum(-(-len(note) // width) for note in notes) - 4 * len(stations) - 1
    for name, station in stations.items():
        parts += [Text(), *_station(name, station, max(room, 3))]
        room -= len(station.lines)
    return Group(*parts)


@contextmanager
def watching(board: DaemonStatus, notes: Sequence[str]) -> Iterator[None]:
    """Show the board after each cycle, under some lines of notes."""
    screen = console()
    if screen.is_terminal:
        with Live(Text("Starting the virtual PLC…"), console=screen, auto_refresh=False) as live:
            board.listeners.append(
                lambda _: live.update(_screen(board, notes, *screen.size), refresh=True)
            )
            yield
        return

    def show(published: Published) -> None:
        if published.cycle == 1 or published.cycle % _CYCLES_BETWEEN_TABLES == 0:
            screen.print(_screen(board, notes, screen.width, 1_000), Text())

    board.listeners.append(show)
    yield
