"""A replay's findings as sentences and tables, for the terminal and the page alike."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from slurryd.daemon.tools.printing import print_table, say
from slurryd.daemon.tools.replay.columns import some
from slurryd.daemon.tools.replay.summary import AlarmSummary, Learned, StationSummary, Summary
from slurryd.daemon.tools.replay.times import duration
from slurryd.daemon.tools.workbench.report import Listing
from slurryd.models.numeric import SECONDS_PER_HOUR

QUANTITIES = {
    "speed_rpm": ("Speed", "rpm"),
    "discharge_kpa": ("Discharge", "kPa"),
    "power_kw": ("Power", "kW"),
}
MULTIPLIERS = ("head", "friction", "efficiency")
_MOST_UNUSED = 12
_NOTABLE_PCT = 0.5
"""On a steady plant both errors are only noise, and a smaller difference means nothing."""
_CAUSES = {"pumps": "Choice of pumps", "split": "Split between the pumps"}


def amount(value: float | None) -> str:
    """Three digits or more, with the thousands set apart."""
    if value is None:
        return "-"
    digits = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:z,.{digits}f}".replace(",", " ")


def span(hours: float) -> str:
    return duration(hours * SECONDS_PER_HOUR)


def _listing(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Listing:
    """Without the columns that have nothing in them."""
    body = list(rows)
    kept = [i for i in range(len(headings)) if any(row[i] not in ("", "-") for row in body)]
    return Listing(title, [headings[i] for i in kept], [[row[i] for i in kept] for row in body])


def scope(summary: Summary) -> str:
    return (
        f"{summary.history}: {summary.start} to {summary.end}. {summary.rows:,} rows, "
        f"{duration(summary.interval_s)} apart, make {span(summary.replayed_h)}."
    )


def _claim(pct: float, interval: tuple[float, float] | None, shown: bool) -> tuple[str, str]:
    """A saving's value, and what qualifies it."""
    if interval is None:
        return "no saving shown", f"the model gives {pct:z.1f} %, and no measurement checks it"
    between = "between {:z.1f} and {:z.1f} %".format(*interval)
    return (f"{pct:z.1f} %", between) if shown else ("no saving shown", f"{pct:z.1f} %, {between}")


def figures(station: StationSummary) -> list[tuple[str, str, str]]:
    """Each is a name, a value and what qualifies it."""
    found = []
    if (saving := station.modelled_saving_pct) is not None:
        value, detail = _claim(saving, station.modelled_saving_interval_pct, station.saving_shown)
        detail += f"; {amount(station.modelled_saving_kwh)} kWh in {span(station.compared_h)}"
        found.append(("Modelled saving", value, detail))
    if station.saving_shown and (yearly := station.modelled_saving_cost_per_year) is not None:
        detail = f"{amount(station.modelled_saving_cost)} in this history"
        found.append(("Modelled saving in money", f"{amount(yearly)} a year", detail))
    if plan := station.schedule:
        value, detail = _claim(plan.saving_pct, plan.interval_pct, plan.shown)
        money = (
            ""
            if plan.saving_cost is None
            else f"; {amount(plan.saving_cost)} in {span(plan.hours)}"
        )
        found.append(("Further saving by a schedule", value, f"{detail}, with hindsight{money}"))
    if (error := station.power_error_pct) is not None:
        detail = f"each pump's plain mean: {amount(station.plain_mean_error_pct)} %"
        found.append(("Error in power on unseen rows", f"{amount(error)} %", detail))
    if (energy := station.energy_kwh) is None:
        return [("Advised plans", f"{amount(station.advised_power_kw)} kW", "modelled, mean")]
    cost = "" if station.cost is None else f"costing {amount(station.cost)}"
    tonnes = station.dry_tonnes
    return [
        *found,
        ("Energy used", f"{amount(energy)} kWh", cost),
        ("Dry solids", f"{amount(tonnes)} t", f"{energy / tonnes:.3f} kWh/t" if tonnes else ""),
    ]


def cautions(station: StationSummary) -> list[str]:
    short = f"No plan met the demand for {span(station.shortfall_h)}. At first: {station.shortfall}"
    found = [*station.missing, *([short] if station.shortfall_h else [])]
    if (station.power_error_pct or 0) > (station.plain_mean_error_pct or 0) + _NOTABLE_PCT:
        found.append(
            "The model predicts the power less well than each pump's plain mean does. Check the "
            "curves, the pipes and the units before trusting its advice."
        )
    return found


def causes(station: StationSummary) -> Listing:
    def share(kwh: float) -> str:
        pct, whole = station.modelled_saving_pct, station.modelled_saving_kwh
        return f"{pct * kwh / whole:z.1f}" if pct and whole else "-"

    rows = [
        [_CAUSES[key], share(kwh), amount(kwh), ""]
        for key, kwh in station.saving_causes_kwh.items()
    ]
    if plan := station.schedule:
        rows += [
            ["Schedule: level and efficient flows", f"{plan.by_level_pct:z.1f}", "", ""],
            ["Schedule: tariff", f"{plan.by_tariff_pct:z.1f}", "", ""],
        ]
    for name, line in station.lines.items():
        if line.wear_kwh is not None and station.energy_kwh:
            pct = f"{100 * line.wear_kwh / station.energy_kwh:z.1f}"
            rows.append([f"Overhaul of {name}", pct, amount(line.wear_kwh), amount(line.wear_cost)])
    return _listing(
        "Where a saving would come from, on the model", ["Cause", "%", "kWh", "Money"], rows
    )


def misfits(station: StationSummary) -> Listing:
    def cell(name: str, signal: str) -> str:
        found = station.lines[name].misfit.get(signal)
        return f"{found.settings_error_pct:.1f} → {found.learned_error_pct:.1f}" if found else "-"

    return _listing(
        "Mean error of the model in %, from the settings alone → with learning",
        ["Line", *(name for name, _ in QUANTITIES.values())],
        (
            [name, *(cell(name, signal) for signal in QUANTITIES)]
            for name, line in station.lines.items()
            if line.misfit
        ),
    )


def _estimate(found: Learned | None) -> str:
    return f"{found.multiplier:.3f} ± {found.uncertainty:.3f}" if found else "-"


def learned(station: StationSummary) -> Listing:
    rows = [
        [
            name,
            span(line.running_h),
            *(_estimate(line.learned.get(key)) for key in MULTIPLIERS),
            line.learning
            if line.learned or line.learning.startswith(("nothing", "off"))
            else "nothing: too few rows were good",
        ]
        for name, line in station.lines.items()
        if line.running_h
    ]
    if station.header_friction:
        rows.append(["header", "-", "-", _estimate(station.header_friction), "-", ""])
    headings = ["Line", "Ran", "Head", "Friction", "Efficiency", "Learned"]
    return _listing("Multipliers at the end; 1 is the settings' model", headings, rows)


def plans(station: StationSummary, *, brief: bool = False) -> Listing:
    names = [n for n in station.lines if not brief and any(n in p.flows_m3h for p in station.plans)]
    return _listing(
        "Advised plans" if brief else "Advised plans, with each line's mean m³/h at its mean rpm",
        ["Ran", "Advised", "For", *names, "Modelled saving (kW)"],
        (
            [
                "" if plan.running is None else ", ".join(plan.running) or "none",
                ", ".join(plan.flows_m3h) or "none",
                span(plan.hours),
                *(
                    f"{plan.flows_m3h[n]:.0f} at {plan.speeds_rpm[n]:.0f}"
                    if n in plan.flows_m3h
                    else "-"
                    for n in names
                ),
                amount(plan.modelled_saving_kw),
            ]
            for plan in station.plans
        ),
    )


def alarms(station: StationSummary) -> Listing:
    kinds: dict[str, list[AlarmSummary]] = {}
    for alarm in station.alarms:
        kinds.setdefault(alarm.name, []).append(alarm)
    return _listing(
        "Alarms that slurryd would have raised",
        ["Alarm", "Lines", "First", "For up to", "First message"],
        (
            [
                name,
                some([alarm.line for alarm in same if alarm.line]),
                same[0].first,
                span(max(alarm.hours for alarm in same)),
                same[0].message,
            ]
            for name, same in kinds.items()
        ),
    )


def columns(summary: Summary, *, only_bad: bool = False) -> Listing:
    return _listing(
        "Bad values, which were not used" if only_bad else "Columns that were read",
        ["Column", "Signal", "Unit in the file", "Bad rows", "Why"],
        (
            [
                column.heading,
                "" if only_bad else column.signal,
                "" if only_bad else column.unit,
                f"{sum(column.bad.values()) or ''}",
                ", ".join(f"{why} ({rows})" for why, rows in column.bad.items()),
            ]
            for column in summary.columns
            if column.bad or not only_bad
        ),
    )


def omissions(summary: Summary) -> list[Listing]:
    unused: dict[str, list[str]] = {}
    for column in summary.unused_columns:
        unused.setdefault(column.reason, []).append(column.heading)
    gaps = f"Gaps: {summary.gap_count:,}, for {span(summary.gap_h)}, with nothing counted in them"
    return [
        _listing(
            gaps,
            ["After", "Length", "Next line", "Cause"],
            (
                [g.after, duration(g.length_s), str(g.next_line), g.cause]
                for g in summary.longest_gaps
            ),
        ),
        _listing(
            "Rows left out",
            ["Why", "Rows", "First line"],
            ([s.reason, str(s.rows), str(s.first_line)] for s in summary.skipped),
        ),
        columns(summary, only_bad=True),
        _listing(
            "Columns not used; --column HEADING=SIGNAL names one",
            ["Why", "Columns"],
            ([why, some(headings, _MOST_UNUSED)] for why, headings in unused.items()),
        ),
    ]


def _print(listings: Iterable[Listing]) -> None:
    for listing in listings:
        if listing.rows:
            print_table(*listing)


def print_summary(summary: Summary, report: Path) -> None:
    say(scope(summary) + "\n")
    for name, station in summary.stations.items():
        print_table(name, ["Figure", "Value", ""], figures(station))
        _print([causes(station), misfits(station)])
        _print([learned(station), plans(station, brief=True), alarms(station)])
        for sentence in cautions(station):
            say(sentence + "\n")
    _print(omissions(summary))
    for note in summary.notes:
        say(f"Note: {note}.")
    say(f"The report, with its charts and assumptions, is {report}")
