"""The true values of a run beside the rival's, drawn."""

import base64
import html
import io

import numpy as np
from matplotlib.figure import Figure

_MOST_POINTS = 3000


def _panels(record):
    tank = "level_m" in record.trends
    unit = "t/h" if record.case.plant == "one-meter" else "m³/h"
    pressure = {"booster": "interstage_kpa", "series": "suction_kpa"}.get(record.section.kind)
    return [
        (f"total, {unit}", ["wanted", "delivered"]),
        ("level, m", ["level_m"]) if tank else ("error, %", ["error"]),
        (pressure, pressure) if pressure else ("flow, m³/h", "flow_m3h"),
        ("reference, rpm", "reference_rpm"),
        ("density, kg/m³", "density_kg_m3"),
        ("power, kW", ["power_kw"]),
    ]


def _curves(record, keys):
    if keys == ["error"]:
        wanted = np.where(record["wanted"] > 0, record["wanted"], np.nan)
        return {"error": 100 * (record["delivered"] / wanted - 1)}
    if isinstance(keys, list):
        return {key: record[key] for key in keys}
    return {
        f"{key[0]} {key[1].removesuffix(keys).strip('_')}": np.where(
            record[key[0], "running"] > 0, values, np.nan
        )
        for key, values in record.trends.items()
        if isinstance(key, tuple) and key[1].endswith(keys)
    }


def picture(records):
    """A PNG in base 64, with a column for each of the named records."""
    first = next(iter(records.values()))
    panels = _panels(first)
    figure = Figure(figsize=(6.5 * len(records), 10), dpi=80)
    figure.subplots_adjust(0.07, 0.05, 0.99, 0.96, 0.04, 0.08)
    axes = figure.subplots(len(panels), len(records), sharex=True, sharey="row", squeeze=False)
    for column, (name, record) in zip(axes.T, records.items(), strict=True):
        minutes = record["time_s"] / 60
        start = int(min(record.case.script.scored_from_s, 180) / record.settings.cycle_s)
        shown = slice(start, None, max(len(minutes) // _MOST_POINTS, 1))
        column[0].set_title(f"{record.case}: {name}")
        column[-1].set_xlabel("minutes")
        for axis, (label, keys) in zip(column, panels, strict=True):
            for key, values in _curves(record, keys).items():
                axis.plot(minutes[shown], values[shown], linewidth=0.8, label=key)
            axis.grid(alpha=0.3)
            if record is first:
                axis.set_ylabel(label)
                axis.legend(fontsize=7, ncols=4, loc="upper right")
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return base64.b64encode(image.getvalue()).decode()


def page(tables, results):
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>slurryd scorecard</title>',
        f"<h1>slurryd scorecard</h1><pre>{html.escape(tables)}</pre>",
    ]
    for result in (r for r in results if r.picture):
        name = html.escape(str(result.case))
        parts.append(
            f'<h2>{name}</h2><img alt="Trends" src="data:image/png;base64,{result.picture}">'
        )
    return "\n".join(parts)
