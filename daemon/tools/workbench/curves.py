"""`curves`: a line's pump and system curves, where they cross, and what that costs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.plant import build_plant
from slurryd.daemon.tools.printing import number
from slurryd.daemon.tools.workbench import energy_balance
from slurryd.daemon.tools.workbench.figures import Panel, Series
from slurryd.daemon.tools.workbench.line_study import EFFICIENT_SHARE, Study, study_line
from slurryd.daemon.tools.workbench.properties import HIGHEST_SOLIDS_PCT
from slurryd.daemon.tools.workbench.report import FLOW_AXIS, Listing, Report, blaming, figure
from slurryd.models.cost import cost_per_m3, kwh_per_dry_tonne
from slurryd.models.line import Duty
from slurryd.models.numeric import clamp

_SPEED_STEPS = (0.8, 0.9, 1.1)
_SOLIDS_STEP_PCT = 2.0
_CURVE_POINTS = 41
Entry = dict[str, Any]


class Request(NamedTuple):
    """Whatever is left out follows from the settings."""

    station: str | None = None
    line: str | None = None
    flow_m3h: float | None = None
    speeds_rpm: Sequence[float] = ()
    solids_pct: Sequence[float] = ()
    d50_um: float | None = None


def _point(study: Study, duty: Duty, tariff: float) -> Entry:
    slurry, flow = study.line.slurry, duty.flow_m3h
    electrical = study.line.pump.electrical_kw(duty.shaft_kw)
    share = study.share_of_best(duty)
    return {
        "solids_pct": slurry.solids_pct,
        **duty._asdict(),
        "electrical_kw": electrical,
        "share_of_best_efficiency": share,
        "efficient": share >= EFFICIENT_SHARE,
        "kwh_per_dry_tonne": kwh_per_dry_tonne(electrical, flow * slurry.solids_g_l / 1000),
        "cost_per_m3": cost_per_m3(electrical, flow, tariff) if tariff else None,
        "limits_broken": [limit.key for limit in study.broken(duty)],
    }


def _crossing(study: Study, speed_rpm: float, tariff: float) -> Entry:
    flow = study.flow_at(speed_rpm)
    flanges = study.line.flanges(flow, study.back_kpa(flow))
    point = _point(study, study.line.duty_between(flow, flanges, speed_rpm), tariff)
    if flow > 0 and point["head_m"] > 0:
        return point
    # The curves do not cross, so the figures of a duty mean nothing.
    blank = dict.fromkeys(point) | {"efficient": False, "limits_broken": []}
    return blank | {
        "solids_pct": point["solids_pct"],
        "speed_rpm": speed_rpm,
        "flow_m3h": None if flow else 0.0,
    }


def _verdict(point: Entry) -> str:
    if point["head_m"] is None:
        return "no flow" if point["flow_m3h"] == 0 else "past run-out"
    return (
        f"{'yes' if point['efficient'] else 'no'}, {100 * point['share_of_best_efficiency']:.0f} %"
    )


def _points_listing(title: str, points: Sequence[Entry]) -> Listing:
    rows = [
        [
            number(p["solids_pct"]),
            number(p["speed_rpm"], 0),
            number(p["flow_m3h"]),
            number(p["head_m"], 2),
            number(p["efficiency"] and 100 * p["efficiency"]),
            number(p["shaft_kw"]),
            figure(p["cost_per_m3"], 3),
            _verdict(p),
            " ".join(p["limits_broken"]),
        ]
        for p in points
    ]
    headings = ("Cw %", "rpm", "m³/h", "Head\nm", "Eff.\n%", "Shaft\nkW", "Cost\nper m³")
    return Listing(title, [*headings, "Efficient,\n% of best", "Breaks"], rows)


def _curves(study: Study, speeds: Sequence[float], top_m3h: float) -> Entry:
    flows = np.linspace(0, top_m3h, _CURVE_POINTS)
    heads = {speed: study.line.pump_head_m(flows, speed) for speed in speeds}
    return {
        "solids_pct": study.line.slurry.solids_pct,
        "flow_m3h": flows,
        "system_head_m": study.system_head_m(flows),
        "shaft_kw": np.where(flows > 0, study.duty(flows).shaft_kw, np.nan),
        "pump": [{"speed_rpm": n, "head_m": np.where(h >= 0, h, np.nan)} for n, h in heads.items()],
    }


def _curves_listing(curves: Sequence[Entry], nominal: Entry) -> Listing:
    columns = [
        *((f"Pump\n{pump['speed_rpm']:.0f} rpm", pump["head_m"]) for pump in nominal["pump"]),
        *((f"System\n{each['solids_pct']:.4g} %", each["system_head_m"]) for each in curves),
    ]
    return Listing(
        f"Head in m: the pump on {nominal['solids_pct']:.4g} % solids, and the system",
        ["m³/h", *(heading for heading, _ in columns)],
        [
            [number(nominal["flow_m3h"][i]), *(number(heads[i], 2) for _, heads in columns)]
            for i in range(0, _CURVE_POINTS, 5)
        ],
    )


def _panels(
    name: str, curves: Sequence[Entry], points: Sequence[Entry], duty: Entry
) -> list[Panel]:
    heads, powers = [], []
    for i, each in enumerate(curves):
        flows, solids = each["flow_m3h"], each["solids_pct"]
        heads.append(
            Series(f"System at {solids:.4g} % solids", flows, each["system_head_m"], "line", i)
        )
        heads += [Series("", flows, pump["head_m"], "dashed", i) for pump in each["pump"]]
        met = [p for p in points if p["solids_pct"] == solids and p["head_m"] is not None]
        crossings = [p["flow_m3h"] for p in met]
        heads.append(Series("", crossings, [p["head_m"] for p in met], "points", i))
        powers.append(Series(f"{solids:.4g} % solids", flows, each["shaft_kw"], "line", i))
        powers.append(Series("", crossings, [p["shaft_kw"] for p in met], "points", i))
    speeds = ", ".join(f"{pump['speed_rpm']:.0f}" for pump in curves[0]["pump"])
    heads.append(Series(f"Pump at {speeds} rpm", [], [], "dashed"))
    for series, key in ((heads, "head_m"), (powers, "shaft_kw")):
        series.append(Series("Duty", [duty["flow_m3h"]], [duty[key]], "star"))
    return [
        Panel(f"Pump and system curves: {name}", FLOW_AXIS, "Head (m of slurry)", heads),
        Panel("Power along the system curves", FLOW_AXIS, "Shaft power (kW)", powers),
    ]


def _duty_flow(study: Study, request: Request, warnings: list[str]) -> float:
    if flow := request.flow_m3h or study.planned_m3h:
        return flow
    warnings.append(
        "the plan does not run this line, so the duty is the middle of its range of flow"
    )
    return (study.candidate.min_flow_m3h + study.candidate.max_flow_m3h) / 2


def _grid(study: Study, request: Request, duty: Duty) -> tuple[list[float], list[float]]:
    pump, nominal = study.line.pump, study.line.slurry.solids_pct
    around = [duty.speed_rpm, *(round(duty.speed_rpm * step, -1) for step in _SPEED_STEPS)]
    speeds = [clamp(speed, max(pump.min_speed_rpm, 1), pump.max_speed_rpm) for speed in around]
    solids = [clamp(nominal + i * _SOLIDS_STEP_PCT, 0, HIGHEST_SOLIDS_PCT) for i in (-1, 0, 1)]
    solids = solids if nominal > 0 else [0.0]
    return sorted(set(request.speeds_rpm or speeds)), sorted(set(request.solids_pct or solids))


def _report(study: Study, request: Request, tariff: float) -> Report:
    warnings = [study.remark] if study.remark else []
    flow = _duty_flow(study, request, warnings)
    duty = study.duty(flow)
    speeds, solids = _grid(study, request, duty)
    studies = [study.at_solids(pct) for pct in solids]
    planned = _point(study, duty, tariff)
    points = [_crossing(each, speed, tariff) for each in studies for speed in speeds]
    top = 1.25 * max(flow, *(point["flow_m3h"] or 0 for point in points))
    curves = [_curves(each, speeds, top) for each in studies]
    parts = energy_balance.segments(study, flow, request.d50_um or study.line.slurry.d50_um)
    others = energy_balance.alternatives(study, flow)

    own = study.line.warnings(duty.speed_rpm)
    warnings += own
    for pct, each in zip(solids, studies, strict=True):
        warnings += [f"at {pct:.4g} %: {w}" for w in each.line.warnings(speeds[0]) if w not in own]
    wet = [each.line.slurry.rheology for each in studies if each.line.slurry.solids_pct > 0]
    if len(wet) > 1 and len(set(wet)) == 1 and not study.line.slurry.settling:
        warnings.append("this rheology does not follow the solids, so only the density differs")
    name = f"{study.station}, line {study.model.name}"
    data = {
        "station": study.station,
        "line": study.model.name,
        "duty": planned,
        "segments": parts,
        "models": others,
        "operating_points": points,
        "curves": curves,
    }
    listings = [
        _points_listing(f"Duty of {name}", [planned]),
        *energy_balance.listings(study, parts, others),
        _points_listing("Operating points", points),
        _curves_listing(curves, _curves(study, speeds, top)),
    ]
    return Report(data, listings, warnings, _panels(name, curves, points, planned))


def line_curves(path: Path, request: Request) -> Report:
    settings = load_settings(path)
    study = study_line(build_plant(settings), request.station, request.line)
    with blaming(path):
        return _report(study, request, settings.energy.mean_per_kwh)
