"""Writes the manual's reference tables from the code. Run it with `make docs`.

A page marks each table with `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import inspect
import json
import re
from pathlib import Path

from slurryd.daemon.control.alarms import DAEMON_ALARMS, STATION_ALARMS
from slurryd.daemon.settings import energy, pumps, scada, schema, simulation, slurry, stations
from slurryd.drivers import signals, sources, spec
from slurryd.drivers.simulator.realistic.blemishes import RANGES

DOCS = Path(__file__).parent.parent / "docs"
_BLOCK = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.S)

# Under each heading stand the keys that its classes declare themselves, without inherited ones.
PLANT = {
    "Top level": [schema.Settings],
    "Every station": [stations.StationSettings],
    "Parallel and series stations": [stations.PipelineStation],
    "Parallel station": [stations.ParallelStation],
    "Series station": [stations.SeriesStation],
    "Booster station": [stations.BoosterStation],
    "Demand": [stations.Demand],
    "Tank": [stations.Tank],
    "Control": [stations.Control],
    "Parallel optimizer": [stations.ParallelOptimizer],
    "Booster optimizer": [stations.BoosterOptimizer],
    "Every line": [stations.LineSettings],
    "Parallel line": [stations.ParallelLine],
    "Series line": [stations.SeriesLine],
    "Booster line": [stations.BoosterLine],
    "Booster demand": [stations.BoosterDemand],
    "Segment": [stations.SegmentSettings],
    "Every pump": [pumps.DriveSettings],
    "Centrifugal pump": [pumps.CentrifugalSettings],
    "Displacement pump": [pumps.DisplacementSettings],
    "Head correction": [pumps.ModelledCorrection, pumps.ConstantCorrection],
    "Efficiency map": [pumps.EfficiencyMapSettings],
    "Part load": [pumps.PartLoad],
    "Slurry": [slurry.SlurrySettings],
    "Rheology": [
        *(slurry.SettlingRheology, slurry.FixedRheology, slurry.LogLinearRheology),
        *(slurry.LinearRheology, slurry.UpdRheology, slurry.LateriteLinearRheology),
    ],
    "Coefficients": [slurry.Coefficients],
    "Modbus source": [sources.ModbusSource],
    "OPC UA source": [sources.OpcUaSource],
    "Simulator source": [sources.SimulatorSource],
    "Tag": [spec.Tag],
    "Energy": [energy.Energy],
    "Tariff period": [energy.TariffPeriod],
    "Learning": [schema.Learning],
    "Alarms": [schema.Alarms],
    "HTTP": [schema.Http],
    "SCADA": [scada.Scada],
    "OPC UA server": [scada.OpcUaServer],
    "Login": [scada.Login],
    "Modbus server": [scada.ModbusServer],
    "Slots": [scada.Slots],
    "Order limits": [scada.OrderLimits],
}
SIMULATION = {
    "Simulation": [simulation.Simulation],
    "True values": [simulation.Truth],
    "Simulated station": [simulation.StationTruth],
    "Simulated line": [simulation.LineTruth],
    "Event": [simulation.Event],
    "Blemishes": [simulation.BlemishSizes],
}
_PAGES = {"settings.md": PLANT, "simulator.md": SIMULATION}
_PLACES = {
    model.__name__: (page, title)
    for page, sections in _PAGES.items()
    for title, models in sections.items()
    for model in models
}


def _table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _number(value):
    """As it could be written in a settings file."""
    text = f"{value:g}" if float(f"{value:g}") == value else f"{value:.10g}"
    return re.sub(r"e\+?(-?)0", r"e\1", text)


def _allowed(part, page):
    """What a part of the JSON schema accepts, as a list of alternatives."""
    if name := part.get("$ref", "").rpartition("/")[2]:
        where, title = _PLACES[name]
        return [f"[{title}]({where * (where != page)}#{title.lower().replace(' ', '-')})"]
    if members := part.get("anyOf") or part.get("oneOf"):
        return list(dict.fromkeys(each for m in members for each in _allowed(m, page)))
    if "enum" in part or "const" in part:
        return [f"`{value}`" for value in part.get("enum") or [part["const"]]]
    kind = part["type"]
    if "prefixItems" in part:
        return ["two numbers"]
    if kind in ("array", "object"):
        inner = _allowed(part.get("items") or part["additionalProperties"], page)
        named = all(each[0] in "[`" for each in inner)
        return [("list" if kind == "array" else "map") + f" of {', '.join(inner)}" * named]
    if "maximum" in part:
        low = part.get("minimum", part.get("exclusiveMinimum"))
        above = "above " * ("exclusiveMinimum" in part)
        return [f"{above}{_number(low)} to {_number(part['maximum'])}"]
    if "exclusiveMaximum" in part:
        return [f"{_number(part['minimum'])} to below {_number(part['exclusiveMaximum'])}"]
    if kind == "null":
        return []
    text = "file" if part.get("format") == "path" else "text"
    return [{"boolean": "true, false", "string": text}.get(kind, kind)]


def _default(field):
    value = field.default
    if field.is_required():
        return "required"
    if field.default_factory or value is None:
        return ""
    if isinstance(value, bool):
        return json.dumps(value)
    return f"`{value}`" if isinstance(value, str) else _number(value)


def own_keys(model):
    """The fields that a class declares itself, by their keys in the file."""
    fields = {name: model.model_fields.get(name) for name in inspect.get_annotations(model)}
    return {field.alias or name: field for name, field in fields.items() if field}


def _keys(model, page):
    parts = model.model_json_schema()["properties"]
    rows = [
        [
            f"`{key}`",
            _default(field),
            ", ".join(_allowed(parts[key], page)),
            " ".join((field.description or "").split()),
        ]
        for key, field in own_keys(model).items()
    ]
    headings = ["Key", "Default", "Allowed", "Meaning"]
    if model is simulation.BlemishSizes:
        headings[1] = "Range"
        for row, key in zip(rows, own_keys(model), strict=True):
            row[1] = " to ".join(map(_number, dict.fromkeys(RANGES[key])))
    table = _table(headings, rows)
    return f"{' '.join(model.__doc__.split())}\n\n{table}" if model.__doc__ else table


def _sections(page):
    return "\n\n".join(
        "\n\n".join([f"### {title}", *(_keys(model, page) for model in models)])
        for title, models in _PAGES[page].items()
    )


def _signals():
    owners = {
        "station": signals.STATION_SIGNALS,
        "line": signals.LINE_SIGNALS,
        "booster line": signals.BOOSTER_SIGNALS,
    }
    rows = [
        [
            f"`{name}`",
            ", ".join(owner for owner, names in owners.items() if name in names),
            "written" if kind.output else "read",
            f"{_number(kind.low)} to {_number(kind.high)}",
            signals.MEANINGS[name],
        ]
        for name, kind in signals.SIGNALS.items()
    ]
    return _table(["Signal", "Of a", "It is", "Possible values", "Meaning"], rows)


def _alarms(alarms):
    rows = [
        [f"`{name}`", each.severity + ", delayed" * each.delayed, each.meaning, each.check]
        for name, each in sorted(alarms.items())
    ]
    return _table(["Alarm", "Severity", "Meaning", "What to do"], rows)


TABLES = {
    "settings": lambda: _sections("settings.md"),
    "simulation": lambda: _sections("simulator.md"),
    "signals": _signals,
    "station alarms": lambda: _alarms(STATION_ALARMS),
    "daemon alarms": lambda: _alarms(DAEMON_ALARMS),
}


def refreshed(text):
    return _BLOCK.sub(lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", text)


if __name__ == "__main__":
    for path in sorted(DOCS.glob("*.md")):
        if (new := refreshed(old := path.read_text("utf-8"))) != old:
            path.write_text(new, "utf-8")
            print(f"Wrote {path.name}")
