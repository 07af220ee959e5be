"""The status page: one document with its style and script inside, and the data that it polls."""

import base64
import hashlib
import json
import time
from collections.abc import Iterator
from importlib import resources
from typing import Any

from slurryd.daemon.jsonable import jsonable
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.web.believed import believed
from slurryd.daemon.serving.web.curves import curves
from slurryd.daemon.serving.web.health import Health
from slurryd.daemon.serving.web.history import STEP_S, History
from slurryd.daemon.serving.web.site import site


def _asset(name: str) -> str:
    return (resources.files("slurryd.daemon.serving.web") / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def document() -> tuple[bytes, str]:
    """The page, and the Content-Security-Policy that allows it and nothing else."""
    style = _asset("page.css")
    script = "".join(map(_asset, ("dom.js", "charts.js", "site.js", "station.js", "page.js")))
    html = _asset("page.html").replace("/* style */", style).replace("/* script */", script)
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; require-trusted-types-for 'script'"
    )
    return html.encode(), policy


def _record(record: str, name: str, fields: dict[str, Any]) -> bytes:
    plain = jsonable({"record": record, "name": name} | fields)
    return json.dumps(plain, separators=(",", ":")).encode() + b"\n"


def view(board: DaemonStatus, health: Health, history: History) -> Iterator[bytes]:
    """A line of JSON at a time: the plant, then each station and its lines."""
    latest, settings, now_s = board.latest, board.settings, time.monotonic()
    times_s, loops = history.trends()
    yield _record(
        "plant",
        settings.name,
        {
            "mode": settings.mode,
            "cycle_s": settings.cycle_s,
            "trouble": health.trouble(),
            "age_s": board.age_s,
            "time_unix_s": latest.snapshot.wall_s if latest else None,
            "overruns": board.overruns,
            "alarms": board.alarms,
            "sources": latest.links if latest else {},
            "trend_ages_s": [round(now_s - time_s, 1) for time_s in times_s],
            "trend_gap_s": STEP_S + 2 * settings.cycle_s,
        },
    )
    if latest is None:
        return

    def trend(station: str, line: str, quantity: str) -> Any:
        key = station, line, quantity
        return loops[key].round(2) if key in loops else [[], []]

    for name, station in believed(latest.outcome).items():
        lines = station.pop("lines")
        trends = {"trend": trend(name, "", "demand"), "level_trend": trend(name, "", "level")}
        yield _record("station", name, station | site(settings.stations[name]) | trends)
        for line, report in lines.items():
            drawn = curves(latest.outcome.hydraulics[name][line], report)
            trends = {
                "trend": trend(name, line, "flow"),
                "estimate": trend(name, line, "estimate")[0],
            }
            yield _record("line", line, report | trends | {"curves": drawn})
