"""Labelled figures. The workbench describes them, and only `draw` needs matplotlib."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.tools.printing import printable
from slurryd.models.numeric import Array

FORMATS = (".png", ".svg", ".pdf")
_MOST_IN_LEGEND = 14
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.6},
    "dashed": {"linewidth": 1.2, "linestyle": "--"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 5},
    "rings": {"linestyle": "none", "marker": "o", "markersize": 6, "fillstyle": "none"},
    "star": {"linestyle": "none", "marker": "*", "markersize": 14},
}


class Series(NamedTuple):
    label: str
    """Blank to stay out of the legend."""
    x: Sequence[float] | Array
    y: Sequence[float] | Array
    style: Literal["line", "dashed", "points", "rings", "star"] = "line"
    colour: int | None = None
    """Series with the same number share a colour. None is black."""


class Panel(NamedTuple):
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False


def _label_log_axis(axis: Any) -> None:
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(
        axis.get_major_formatter() if high < 5 * low else ticker.NullFormatter()
    )


def _fill(axes: Any, panel: Panel) -> None:
    legend = []
    for series in panel.series:
        colour = "black" if series.colour is None else f"C{series.colour % 10}"
        (line,) = axes.plot(series.x, series.y, color=colour, **_STYLES[series.style])
        if series.label:
            legend.append((line, printable(series.label)[:60]))
    axes.set(title=printable(panel.title)[:70], xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.log_x:
        axes.set_xscale("log")
        _label_log_axis(axes.xaxis)
    if panel.log_y:
        axes.set_yscale("log")
        _label_log_axis(axes.yaxis)
    axes.grid(alpha=0.3)
    if 0 < len(legend) <= _MOST_IN_LEGEND:
        axes.legend(*zip(*legend, strict=True), fontsize="small")


def draw(path: Path, panels: Sequence[Panel]) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: --plot writes {', '.join(FORMATS)}: end the name in one of them")
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "--plot needs matplotlib: install slurryd with its extra, as slurryd[plot]"
        ) from None
    columns = min(len(panels), 3 if len(panels) == 3 else 2)
    rows = math.ceil(len(panels) / columns)
    # A name with dollar signs in it is text, and one in a script that the font lacks is no error.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=(6.2 * columns, 4.8 * rows), layout="constrained")
        for i, panel in enumerate(panels, 1):
            _fill(figure.add_subplot(rows, columns, i), panel)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
