"""The results of `slurryd optimize`, for people and for spreadsheets."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from slurryd.daemon.cli.optimize_plans import EVEN_SPLIT, Result
from slurryd.daemon.errors import InputError
from slurryd.daemon.files.spreadsheet import write_rows
from slurryd.daemon.jsonable import jsonable
from slurryd.daemon.tools.printing import number, print_table, say

# Heading, factor and decimals, by key.
_LINE_COLUMNS = {
    "flow_m3h": ("flow m³/h", 1, 1),
    "head_m": ("head m", 1, 1),
    "speed_rpm": ("speed rpm", 1, 0),
    "efficiency": ("efficiency %", 100, 1),
    "shaft_kw": ("shaft kW", 1, 1),
    "discharge_kpa": ("discharge kPa", 1, 0),
    "interstage_kpa": ("interstage kPa", 1, 0),
    "displacement_speed_rpm": ("displacement rpm", 1, 0),
    "displacement_shaft_kw": ("displacement kW", 1, 1),
    "suction_kpa": ("suction kPa", 1, 0),
}
_CSV_TOTALS = (
    "flow_m3h",
    "solids_pct",
    "shaft_kw",
    "electrical_kw",
    "kwh_per_dry_tonne",
    "cost_per_year",
)


def _print_lines(name: str, result: Result) -> None:
    first = next(iter(result["lines"].values()))
    columns = {key: column for key, column in _LINE_COLUMNS.items() if key in first}
    rows = [
        [line]
        + [
            number(duty[key] * factor if duty["flow_m3h"] else None, decimals)
            for key, (_, factor, decimals) in columns.items()
        ]
        for line, duty in result["lines"].items()
    ]
    title = result["objective"] if result["feasible"] else "the demand cannot be met"
    print_table(f"{name}: {title}", ["line", *(column[0] for column in columns.values())], rows)


def _pumps(plan: Result) -> str:
    return " ".join(name for name, duty in plan["lines"].items() if duty["flow_m3h"])


def _summary(result: Result) -> Iterator[str]:
    yield (
        f"{result['flow_m3h']:.1f} m³/h at {result['solids_pct']:.2f} % solids: "
        f"{result['shaft_kw']:.1f} kW shaft, {result['electrical_kw']:.1f} kW electrical, "
        f"{number(result['kwh_per_dry_tonne'], 3)} kWh per dry tonne"
    )
    if "note" in result:
        yield result["note"]
    if result["cost_per_year"]:
        yield f"Cost: {result['cost_per_year']:,.0f} a year, {result['cost_per_m3']:.4f} per m³"
    if not result["feasible"]:
        yield f"Why: {result['reason']}"
    elif result["binding"]:
        yield f"Binding: {', '.join(result['binding'])}"
    if other := result.get("runner_up"):
        yield f"Runner-up: {_pumps(other)}, at {other['shaft_kw']:.1f} kW shaft"
    if result["feasible"] and not result.get("exact", True):
        yield "This is the best plan found within the search's budget; it is not proved best."
    for warning in result["warnings"]:
        yield f"Warning: {warning}"


def _print_plans(name: str, plans: list[Result]) -> None:
    lines = [f"{line} m³/h" for line in plans[0]["lines"]]
    rows = [
        [
            str(rank),
            *(number(duty["flow_m3h"] or None) for duty in plan["lines"].values()),
            number(plan["flow_m3h"]),
            number(plan["solids_pct"], 2),
            number(plan["shaft_kw"], 2),
        ]
        for rank, plan in enumerate(plans, 1)
    ]
    headings = ["plan", *lines, "total m³/h", "solids %", "shaft kW"]
    print_table(f"{name}: the best plans", headings, rows)


def _print_comparison(name: str, plans: Mapping[str, Result]) -> None:
    split_kw = plans[EVEN_SPLIT]["electrical_kw"] if EVEN_SPLIT in plans else 0.0
    columns = {
        "objective": list(plans),
        "pumps": [_pumps(plan) for plan in plans.values()],
        "flow m³/h": [number(plan["flow_m3h"]) for plan in plans.values()],
        "shaft kW": [number(plan["shaft_kw"]) for plan in plans.values()],
        "electrical kW": [number(plan["electrical_kw"]) for plan in plans.values()],
        "kWh/dry t": [number(plan["kwh_per_dry_tonne"], 3) for plan in plans.values()],
        "cost a year": [number(plan["cost_per_year"] or None, 0) for plan in plans.values()],
    }
    if split_kw:
        savings = (100 * (1 - plan["electrical_kw"] / split_kw) for plan in plans.values())
        columns["saving %"] = [number(saving) for saving in savings]
    print_table(
        f"{name}: each objective, at the demand itself",
        list(columns),
        zip(*columns.values(), strict=True),
    )
    notes = [
        f"{objective} is not feasible: {', '.join(plan.get('broken') or plan['binding'])}"
        for objective, plan in plans.items()
        if not plan["feasible"]
    ]
    if notes:
        say("\n".join(notes) + "\n")


def print_station(name: str, result: Result) -> None:
    _print_lines(name, result)
    say("\n".join(_summary(result)) + "\n")
    if "plans" in result:
        _print_plans(name, result["plans"])
    if "compare" in result:
        _print_comparison(name, result["compare"])


def _csv_rows(stations: Mapping[str, Result]) -> Iterator[list[object]]:
    in_series = any(result["kind"] == "series" for result in stations.values())
    columns = [key for key in _LINE_COLUMNS if in_series or key != "suction_kpa"]
    yield [
        "station",
        "plan",
        "feasible",
        "line",
        *columns,
        *(f"plan_{k}" for k in _CSV_TOTALS),
    ]
    for station, result in stations.items():
        plans = dict(enumerate(result.get("plans", [result]), 1)) | result.get("compare", {})
        for label, plan in plans.items():
            for line, duty in plan["lines"].items():
                cells = jsonable([*map(duty.get, columns), *map(plan.get, _CSV_TOTALS)])
                rounded = (None if cell is None else round(cell, 4) for cell in cells)
                yield [station, label, plan["feasible"], line, *rounded]


def write_csv(path: Path, stations: Mapping[str, Result]) -> None:
    """One row for each line of each plan."""
    try:
        # Without the byte-order mark, Excel misreads a name that is not ASCII.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            write_rows(file, _csv_rows(stations))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
