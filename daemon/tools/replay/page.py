"""The report: one HTML file, with no script and nothing from outside."""

import os
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.replay import tables
from slurryd.daemon.tools.replay.charts import Charts, Series, text
from slurryd.daemon.tools.replay.player import Result
from slurryd.daemon.tools.replay.summary import StationSummary
from slurryd.daemon.tools.replay.times import duration
from slurryd.daemon.tools.workbench.report import Listing

_COLOURS = 10
_HALF_WIDTH = 550
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def _table(listing: Listing) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"

    if not listing.rows:
        return ""
    body = row("th", listing.headings) + "".join(row("td", cells) for cells in listing.rows)
    return f'<div class="scroll"><p>{text(listing.title)}</p><table>{body}</table></div>'


def _bullets(sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{text(sentence)}</li>" for sentence in sentences)
    return items and f"<ul>{items}</ul>"


def _grid(style: str, *figures: str) -> str:
    return f'<div class="{style}">{"".join(figures)}</div>' if any(figures) else ""


def _part(title: str, *content: str) -> str:
    return f"<h3>{title}</h3>" + "\n".join(content) if any(content) else ""


class _StationPage:
    def __init__(self, result: Result, name: str) -> None:
        self._name, self._trends = name, result.trends
        self._station: StationSummary = result.summary.stations[name]
        self._charts = Charts(result.trends, dated=result.dated)

    def _series(self, label: str, style: str, line: str, key: str) -> Series:
        return Series(label, style, self._trends.series(self._name, line, key))

    def _by_line(self, title: str, key: str, width: int = _HALF_WIDTH) -> str:
        series = [
            self._series(line, f"c{i % _COLOURS}", line, key)
            for i, line in enumerate(self._station.lines)
        ]
        return self._charts.draw(title, [*series, self._series("header", "header", "", key)], width)

    def _power(self) -> str:
        series = [
            self._series("recorded operation", "measured", "", "present_kw"),
            self._series("advised, for the same dry tonnes", "learned", "", "advised_kw"),
        ]
        if self._station.modelled_saving_kwh is None:
            series = [self._series("advised", "learned", "", "plan_kw")]
        return self._charts.draw("Modelled electrical power (kW)", series, _HALF_WIDTH)

    def _fits(self) -> Iterator[str]:
        kinds = {"measured": "measured", "settings": "settings alone", "learned": "with learning"}
        compared = [name for name, line in self._station.lines.items() if line.misfit]
        for line in compared:
            figures = (
                self._charts.draw(
                    f"{name} at the measured flow ({unit})",
                    [self._series(label, k, line, f"{signal} {k}") for k, label in kinds.items()],
                )
                for signal, (name, unit) in tables.QUANTITIES.items()
            )
            yield (
                f"<details{' open' * (line == compared[0])}><summary>Line {text(line)}</summary>"
                f"{_grid('three', *figures)}</details>"
            )

    def parts(self) -> Iterator[str]:
        station = self._station
        yield f"<h2>{text(self._name)}</h2>"
        yield _grid(
            "figures",
            *(
                f"<div>{text(name)}<b>{text(value)}</b><small>{text(detail)}</small></div>"
                for name, value, detail in tables.figures(station)
            ),
        )
        yield from (f'<p class="caution">{text(each)}</p>' for each in tables.cautions(station))
        if saved := station.modelled_saving_kwh is not None:
            assumed = f"<div><p><b>Assumptions</b></p>{_bullets(station.assumptions)}</div>"
            yield _part(
                "The modelled saving",
                _grid("two", self._power(), assumed),
                _table(tables.causes(station)),
            )
        yield _part("Model against measurement", _table(tables.misfits(station)), *self._fits())
        moves = (self._by_line(f"{k.title()} multiplier", k, 360) for k in tables.MULTIPLIERS)
        yield _part("What was learned", _table(tables.learned(station)), _grid("three", *moves))
        yield _part(
            "The advised plans",
            _table(tables.plans(station)),
            _grid(
                "two",
                self._by_line("Recorded flow (m³/h)", "flow_m3h"),
                "" if saved else self._power(),
                self._by_line("Advised flow (m³/h)", "advised_flow_m3h"),
                self._by_line("Advised speed (rpm)", "advised_speed_rpm"),
                self._by_line("Solids (%)", "solids_pct"),
                self._by_line("Modelled yield stress (Pa)", "yield_stress_pa"),
            ),
        )
        yield _part("Alarms", _table(tables.alarms(station)))


def render(result: Result) -> str:
    summary, trends = result.summary, result.trends
    style = (resources.files("slurryd.daemon.tools.replay") / "report.css").read_text("utf-8")
    title = text(f"Replay of {summary.name}")
    reading = "Every saving here is modelled, not measured."
    if trends.rows_per_point > 1:
        point = duration(trends.rows_per_point * summary.interval_s)
        reading += f" Each point of a chart is the mean of {point}."
    if trends.gaps:
        reading += " The time axis skips each gap, at a dotted line."
    omitted = "".join(map(_table, tables.omissions(summary)))
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title><style>{style}</style></head><body><h1>{title}</h1>",
        f'<p>{text(tables.scope(summary))}</p><p class="quiet">{reading}</p>',
        *(part for name in summary.stations for part in _StationPage(result, name).parts()),
        "<h2>What was skipped, and why</h2>",
        omitted or "<p>Nothing: every row and every column was used.</p>",
        _bullets(f"Note: {note}." for note in summary.notes),
        f"<details><summary>The columns</summary>{_table(tables.columns(summary))}</details>",
        "</body></html>\n",
    ]
    return "\n".join(filter(None, parts))


def check_destination(path: Path, inputs: Iterable[Path]) -> None:
    """Before the replay, which may take long. A report replaces only another page."""
    try:
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: its folder is missing or read-only: give another --output")
        if not path.exists():
            return
        if any(each.exists() and path.samefile(each) for each in inputs):
            raise InputError(f"{path}: the report would overwrite an input: give another --output")
        if not path.is_file():
            raise InputError(f"{path}: not a regular file: give another --output")
        with path.open("rb") as file:
            start = file.read(16).lower()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if start and not start.startswith(b"<!doctype html") and path.suffix not in (".html", ".htm"):
        raise InputError(f"{path}: it exists, and is not a report: give another --output")


def write_page(path: Path, result: Result) -> None:
    """A full disk leaves the last report as it was."""
    target = path.resolve()
    scratch = target.with_name(f".slurryd-replay.{os.getpid()}")
    try:
        try:
            scratch.write_text(render(result), "utf-8")
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write the report: {error.strerror}") from None
