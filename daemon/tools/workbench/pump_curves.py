"""`fit pump`: from a throttling test to a pump's settings."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from slurryd.daemon.files.columns import Choices, Record, Records, read_columns
from slurryd.daemon.files.quantities import EFFICIENCY, FLOW, HEAD, POWER, SPEED
from slurryd.daemon.settings.pumps import CentrifugalSettings
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.report import FLOW_AXIS, LABELS, Listing, Report, figure, inline
from slurryd.daemon.tools.workbench.samples import clusters
from slurryd.models.centrifugal import hydraulic_kw
from slurryd.models.fits.pump import (
    AFFINITY_EXPONENTS,
    Departure,
    Quadratic,
    affinity_departure,
    by_affinity,
    fit_quadratic,
)
from slurryd.models.numeric import Array
from slurryd.models.sizing import iec_motor_kw

# An induction motor slows by a per cent or two as the valve opens: that is still one test.
_SAME_SPEED = 0.02
_MOST_SPEEDS = 50
_NOTABLE_DEPARTURE_PCT = 5.0
_NOTABLE_EFFICIENCY_POINTS = 2.0
_POOR_FIT = 0.03
_WATER_KG_M3 = 1000.0


class _Test(NamedTuple):
    speed_rpm: float
    readings: dict[str, tuple[Array, Array]]
    """Flows and values by quantity, brought to this exact speed."""
    curves: dict[str, Quadratic]


def _test(records: Records, rows: Sequence[Record]) -> _Test:
    speed = round(float(np.mean([row.values[SPEED.key] for row in rows])), 1)
    test = _Test(speed, {}, {})
    for key, exponent in AFFINITY_EXPONENTS.items():
        found = [
            [row.values[k] for k in (SPEED.key, FLOW.key, key)] for row in rows if key in row.values
        ]
        if not found:
            continue
        speeds, flows, values = np.array(found).T
        test.readings[key] = flows * speed / speeds, values * (speed / speeds) ** exponent
        try:
            test.curves[key] = fit_quadratic(*test.readings[key], concave=key == HEAD.key)
        except ValueError as error:
            records.notes.append(f"no {key} curve at {speed:g} rpm: {error}")
    return test


def _tests(records: Records, speed_rpm: float | None) -> list[_Test]:
    if SPEED.key in records.keys:
        rows = records.having([SPEED.key, FLOW.key])
    elif len({row.label for row in records.rows}) > 1:
        raise records.error(None, "several tests, and no column for speed_rpm: add one")
    elif speed_rpm:
        rows = [
            r._replace(values={**r.values, SPEED.key: speed_rpm})
            for r in records.having([FLOW.key])
        ]
    else:
        raise records.error(None, "no column for speed_rpm: give the test's speed with --speed")
    records.leave_out([row for row in rows if HEAD.key not in row.values], "no head_m")
    runs = clusters((math.log(row.values[SPEED.key]) for row in rows), _SAME_SPEED)
    groups: dict[int, list[Record]] = {}
    for row in rows:
        groups.setdefault(runs[math.log(row.values[SPEED.key])], []).append(row)
    if len(groups) > _MOST_SPEEDS:
        raise records.error(None, f"more than the limit of {_MOST_SPEEDS} speeds")
    return [_test(records, groups[run]) for run in sorted(groups)]


def _reference(records: Records, tests: Sequence[_Test], speed_rpm: float | None) -> _Test:
    usable = [test for test in tests if HEAD.key in test.curves]
    if not usable:
        raise records.error(
            None, "a head curve needs readings at three flows or more, at one speed"
        )
    near = [t for t in usable if not speed_rpm or abs(speed_rpm / t.speed_rpm - 1) <= _SAME_SPEED]
    if not near:
        speeds = ", ".join(f"{test.speed_rpm:g}" for test in usable)
        raise records.error(None, f"no head curve at {speed_rpm:g} rpm; there is one at {speeds}")
    return near[-1]


def _departures(test: _Test, reference: _Test) -> dict[str, Departure]:
    ratio = test.speed_rpm / reference.speed_rpm
    found = {
        key: affinity_departure(key, reference.curves[key], ratio, *readings)
        for key, readings in test.readings.items()
        if key in reference.curves and test is not reference
    }
    return {key: departure for key, departure in found.items() if departure}


def _implied_efficiency_pct(test: _Test, flows: Array, density: float) -> Array:
    useful = hydraulic_kw(flows, test.curves[HEAD.key].at(flows), density)
    return np.asarray(100 * useful / np.maximum(test.curves[POWER.key].at(flows), 1e-9))


def _efficiency_settings(test: _Test, density: float | None, warnings: list[str]) -> dict[str, Any]:
    """Power is the better measurement, but it means nothing without the density."""
    has_power, has_efficiency = POWER.key in test.curves, EFFICIENCY.key in test.curves
    flows = np.linspace(*test.curves[HEAD.key].flow_range_m3h, 201)
    if has_power and (density or not has_efficiency):
        if not density:
            warnings.append("the power is taken as measured on water: for a slurry, give --density")
        density = density or _WATER_KG_M3
        keys: dict[str, Any] = {POWER.key: list(test.curves[POWER.key].coefficients)}
        keys["curve_density_kg_m3"] = density
        efficiencies = _implied_efficiency_pct(test, flows, density)
        if has_efficiency:
            at, stated = test.readings[EFFICIENCY.key]
            gap = float(abs(_implied_efficiency_pct(test, at, density) - stated).max())
            if gap > _NOTABLE_EFFICIENCY_POINTS:
                warnings.append(
                    f"the file's efficiency is up to {gap:.1f} points from ρgQH over the power, "
                    "which is what the YAML gives"
                )
    elif has_efficiency:
        keys = {EFFICIENCY.key: list(test.curves[EFFICIENCY.key].coefficients)}
        efficiencies = test.curves[EFFICIENCY.key].at(flows)
    else:
        return {}
    best = int(np.argmax(efficiencies))
    if best == len(flows) - 1:
        warnings.append(
            "efficiency still rises at the highest flow tested, which stands as the best"
        )
    return {**keys, "best_flow_m3h": round(float(flows[best]), 2)}


def _yaml(tests: Sequence[_Test], reference: _Test, density: float | None, report: Report) -> None:
    curves: dict[str, Any] = {
        "reference_speed_rpm": reference.speed_rpm,
        HEAD.key: list(reference.curves[HEAD.key].coefficients),
        **_efficiency_settings(reference, density, report.warnings),
    }
    report.data["best_flow_m3h"] = curves.get("best_flow_m3h")
    powers = [float(t.readings[POWER.key][1].max()) for t in tests if POWER.key in t.readings]
    if not powers and EFFICIENCY.key in curves:
        flows, stated = reference.readings[EFFICIENCY.key]
        useful = hydraulic_kw(flows, reference.curves[HEAD.key].at(flows), density or _WATER_KG_M3)
        powers = (100 * useful[stated > 0] / stated[stated > 0]).tolist()
    highest = max(powers, default=0.0)
    limits: dict[str, Any] = {
        "min_speed_rpm": tests[0].speed_rpm if len(tests) > 1 else reference.speed_rpm / 2,
        "max_speed_rpm": tests[-1].speed_rpm,
        **({"motor_kw": iec_motor_kw(highest) or math.ceil(highest)} if powers else {}),
    }
    lines = ["# Paste under pumps:", "  tested_pump:"]
    lines += [f"    {key}: {inline(value)}" for key, value in curves.items()]
    lines += ["    # From the span of the test. Put in the nameplate's limits."]
    lines += [f"    {key}: {inline(value)}" for key, value in limits.items()]
    report.settings_yaml = "\n".join(lines)
    if "best_flow_m3h" not in curves:
        report.warnings.append(
            "the test has no power or efficiency: add efficiency_pct and motor_kw to the YAML"
        )
        return
    try:
        CentrifugalSettings.model_validate(curves | limits)
    except ValidationError as error:
        first = error.errors()[0]
        key = getattr(first.get("ctx", {}).get("error"), "key", None) or first["loc"][0]
        cause = first["msg"].removeprefix("Value error, ")
        report.warnings.append(f"no YAML, since the settings would refuse it: {key}: {cause}")
        report.settings_yaml = None


def _panels(tests: Sequence[_Test], reference: _Test) -> list[Panel]:
    panels = []
    for key in (key for key in AFFINITY_EXPONENTS if any(key in t.readings for t in tests)):
        series = []
        for i, test in enumerate(tests):
            if key in test.readings:
                series.append(Series(f"{test.speed_rpm:g} rpm", *test.readings[key], "points", i))
            if key in test.curves:
                flows = np.linspace(*test.curves[key].flow_range_m3h, 60)
                series.append(Series("", flows, test.curves[key].at(flows), "line", i))
            if key in reference.curves and test is not reference:
                ratio = test.speed_rpm / reference.speed_rpm
                flows = ratio * np.linspace(*reference.curves[key].flow_range_m3h, 60)
                label = f"{test.speed_rpm:g} rpm by affinity"
                predicted = by_affinity(key, reference.curves[key], flows, ratio)
                series.append(Series(label, flows, predicted, "dashed", i))
        panels.append(Panel("Pump test", FLOW_AXIS, LABELS[key], series))
    return panels


def _listings(tests: Sequence[_Test], reference: _Test) -> list[Listing]:
    curves = Listing(
        "a + b·Q + c·Q², with Q in m³/h",
        ["rpm", "Curve", "a", "b", "c", "rms error", "Up to m³/h"],
        [
            [
                f"{test.speed_rpm:g}",
                LABELS[key],
                *map(figure, curve.coefficients),
                figure(curve.rms_error, 2),
                figure(curve.flow_range_m3h[1]),
            ]
            for test in tests
            for key, curve in test.curves.items()
        ],
    )
    affinity = Listing(
        f"Against the affinity laws from {reference.speed_rpm:g} rpm",
        ["rpm", "Curve", "Readings", "Departure %", "Shut-off", "By affinity"],
        [
            [
                f"{test.speed_rpm:g}",
                LABELS[key],
                str(d.readings),
                f"{d.mean_pct:+.1f}",
                *(
                    "-" if key == EFFICIENCY.key else number(x)
                    for x in (d.shut_off, d.affinity_shut_off)
                ),
            ]
            for test in tests
            for key, d in _departures(test, reference).items()
        ],
    )
    return [curves, affinity] if affinity.rows else [curves]


def fit_pump(
    path: Path, choices: Choices, speed_rpm: float | None, density: float | None
) -> Report:
    records = read_columns(path, (FLOW, HEAD), (SPEED, POWER, EFFICIENCY), choices)
    tests = _tests(records, speed_rpm)
    reference = _reference(records, tests, speed_rpm)
    speeds = [
        {"speed_rpm": t.speed_rpm, "curves": t.curves, "affinity": _departures(t, reference)}
        for t in tests
    ]
    fitted = {key: curve.coefficients for key, curve in reference.curves.items()}
    data = {
        "reference_speed_rpm": reference.speed_rpm,
        **dict.fromkeys(AFFINITY_EXPONENTS),
        **fitted,
    }
    report = Report(
        {**data, "speeds": speeds},
        _listings(tests, reference),
        records.notes,
        _panels(tests, reference),
    )
    for test in tests:
        head = _departures(test, reference).get(HEAD.key)
        if head and abs(head.mean_pct) > _NOTABLE_DEPARTURE_PCT:
            report.warnings.append(
                f"at {test.speed_rpm:g} rpm the head is {head.mean_pct:+.0f} % off the affinity "
                "laws, which the daemon uses: choose the test nearest the duty with --speed"
            )
    curve = reference.curves[HEAD.key]
    if curve.rms_error > _POOR_FIT * curve.coefficients[0]:
        report.warnings.append(
            f"the head curve is {curve.rms_error:.1f} m off: look at it with --plot"
        )
    _yaml(tests, reference, density, report)
    return report
