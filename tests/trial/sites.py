"""Random sites: what is truly there, and the settings that an engineer would write for it."""

import copy
import math
import random
from functools import cache
from typing import NamedTuple

from slurryd.daemon.settings.plant import build_plant
from slurryd.models.pipe import column_kpa, friction_kpa, static_kpa
from slurryd.models.settling import wilson_velocity_m_s
from tests.loop import settings_of

STATION = "site"
INSTRUMENTS = {
    "bare": ("flow_m3h", "speed_rpm"),
    "pressure": ("flow_m3h", "speed_rpm", "density_kg_m3", "discharge_kpa"),
    "full": (
        *("flow_m3h", "speed_rpm", "density_kg_m3", "discharge_kpa"),
        *("suction_kpa", "power_kw", "running"),
    ),
}
# Twelve seeds in a row take every pairing of a demand with a set of instruments.
_DEMANDS = ("flow", "level", "flow", "pressure")
# How far out an engineer's figures are, at most.
_LENGTH, _LOSS, _LIFT, _RHEOLOGY = 0.1, 0.4, 0.08, 0.3
# Times the deposit velocity, at least, at the usual flow.
_CLEAR = 1.4
_TAG = {"source": "plant"}


class Site(NamedTuple):
    seed: int
    slurry: str
    instruments: str
    demand: str
    pumps: int
    flow_m3h: float
    """The station's usual flow."""
    rise_kpa: float
    """The first pump's usual rise."""
    truth: dict
    believed: dict

    def __str__(self):
        size = f"{self.pumps}×{self.flow_m3h / self.pumps:.0f} m³/h"
        return f"{self.seed} {self.slurry} {size} {self.instruments} {self.demand}"

    @property
    def section(self):
        return self.truth["stations"][STATION]


def _log_uniform(chance, low, high):
    return math.exp(chance.uniform(math.log(low), math.log(high)))


def _paste(chance):
    stress = _log_uniform(chance, 10, 80)
    rheology = {
        "model": "fixed",
        "yield_stress_pa": stress,
        "consistency_pa_sn": stress * chance.uniform(0.03, 0.2),
        "flow_index": chance.uniform(0.4, 0.8),
    }
    return {"solids_pct": chance.uniform(40, 60), "rheology": rheology}


def _sand(chance):
    sizes = {"d50_um": _log_uniform(chance, 100, 300), "rheology": {"model": "settling"}}
    return {"solids_pct": chance.uniform(20, 45), **sizes}


def _diameter_m(flow_m3h, paste, pace):
    """`pace` runs from 0 to 1. Sand goes faster in a wider pipe, as √D."""
    if paste:
        return math.sqrt(flow_m3h / (900 * math.pi * (0.7 + 1.1 * pace)))
    return (flow_m3h / (900 * math.pi * (7.5 + 1.5 * pace))) ** 0.4


def _segment(chance, flow_m3h, paste, pace):
    diameter = _diameter_m(flow_m3h, paste, pace)
    return {
        "diameter_m": diameter,
        "length_m": diameter * _log_uniform(chance, 200, 1200),
        "loss_coefficient": chance.uniform(2, 10),
        "rise_m": chance.uniform(1, 10),
    }


def _pump(chance, flow_m3h, head_m, density):
    """Chosen for its duty, with speed and power to spare."""
    speed, best = chance.uniform(500, 1400), flow_m3h * chance.uniform(0.95, 1.3)
    droop, peak = chance.uniform(0.12, 0.3), chance.uniform(60, 78)
    shut_m = head_m / (1 - droop * (flow_m3h / best) ** 2)
    return {
        "reference_speed_rpm": speed,
        "head_m": [shut_m, 0, -droop * shut_m / best**2],
        "efficiency_pct": [0, 2 * peak / best, -peak / best**2],
        "best_flow_m3h": best,
        "head_correction": {"model": "constant", "head_ratio": 0.95, "efficiency_ratio": 0.95},
        "min_speed_rpm": 0.3 * speed,
        "max_speed_rpm": 1.6 * speed,
        "motor_kw": 3.5 * column_kpa(head_m, density) * flow_m3h / (36 * peak),
    }


def _station(chance, seed, pumps, flow_m3h, paste):
    demand, names = _DEMANDS[seed % 4], INSTRUMENTS[list(INSTRUMENTS)[seed % 3]]
    pace = chance.random()
    station = {"demand": {"flow_m3h": pumps * flow_m3h}, "lines": {}}
    station["tags"] = dict.fromkeys(("permit", "heartbeat", "demand_flow_m3h"), _TAG)
    for name in "ABC"[:pumps]:
        station["lines"][name] = {
            "pump": name,
            "min_flow_m3h": 0.2 * flow_m3h,
            "max_flow_m3h": 1.6 * flow_m3h,
            "suction_level_m": 0 if demand == "level" else chance.uniform(1, 4),
            "pipe": [_segment(chance, flow_m3h, paste, pace)],
            "tags": dict.fromkeys((*names, "speed_ref_rpm"), _TAG),
        }
    if pumps > 1 and (demand == "pressure" or chance.random() < 0.6):
        station["header"] = [_segment(chance, pumps * flow_m3h, paste, pace)]
    if demand == "pressure":
        # A pressure is held for cyclones or nozzles, which take 8 to 15 m of head.
        velocity = math.sqrt(2 * 9.81 * chance.uniform(8, 15))
        diameter = math.sqrt(pumps * flow_m3h / (900 * math.pi * velocity))
        nozzle = {"diameter_m": diameter, "length_m": 0, "loss_coefficient": 1, "rise_m": 0}
        (station.get("header") or station["lines"]["A"]["pipe"]).append(nozzle)
    if demand == "level":
        minutes = chance.uniform(4, 10)
        area = pumps * flow_m3h * minutes / 60 / 3
        station["tank"] = {"side": "suction", "area_m2": area, "min_level_m": 1, "max_level_m": 4}
        for line in station["lines"].values():
            line["pipe"][0]["rise_m"] += 4
    return station


def _clear_of_deposit(station, slurry, flow_m3h):
    """No engineer sizes a pipe so that an ordinary demand would sand it up."""
    gravity, lines = slurry["solids_density_kg_m3"] / 1000, station["lines"].values()
    pipes = [(line["pipe"][0], flow_m3h) for line in lines]
    pipes += [(segment, len(lines) * flow_m3h) for segment in station.get("header", [])[:1]]
    for segment, flow in pipes:
        while flow / (900 * math.pi * segment["diameter_m"] ** 2) < _CLEAR * wilson_velocity_m_s(
            segment["diameter_m"], gravity, slurry["d50_um"]
        ):
            segment["diameter_m"] *= 0.99


def _size_pumps(chance, data, flow_m3h):
    """Returns the pressures at the usual flow: in the header, and at the first pump's flanges."""
    station = data["stations"][STATION]
    data["pumps"] = {name: _pump(random.Random(0), flow_m3h, 30, 1500) for name in station["lines"]}
    model = build_plant(settings_of(data))[STATION]
    slurry, header = model.lines["A"].nominal.slurry, model.header.segments
    density, total = slurry.density_kg_m3, flow_m3h * len(model.lines)
    back = static_kpa(header, density)
    back += friction_kpa(header, total, density, slurry.rheology, slurry.settling)
    flanges = {name: line.nominal.flanges(flow_m3h, back) for name, line in model.lines.items()}
    for name, (suction, discharge) in flanges.items():
        head = float(discharge - suction) / column_kpa(1.0, density) - 2.5 * ("tank" in station)
        data["pumps"][name] = _pump(chance, flow_m3h, head, density)
    return float(back), flanges["A"]


def _set_demand(station, demand, header_kpa, discharge_kpa):
    if demand == "flow":
        return
    del station["tags"]["demand_flow_m3h"]
    if demand == "level":
        station["demand"], station["tags"]["level_m"] = {"level_m": 2.5}, _TAG
    elif "header" in station:
        station["demand"], station["tags"]["header_kpa"] = {"header_kpa": header_kpa}, _TAG
    else:
        station["demand"] = {"discharge_kpa": discharge_kpa}
        station["lines"]["A"]["tags"]["discharge_kpa"] = _TAG


def _misjudged(chance, truth):
    believed = copy.deepcopy(truth)
    station, rheology = believed["stations"][STATION], believed["slurry"]["rheology"]
    pipes = [station.get("header", []), *(line["pipe"] for line in station["lines"].values())]
    for segment in (segment for pipe in pipes for segment in pipe):
        for key, most in (("length_m", _LENGTH), ("loss_coefficient", _LOSS), ("rise_m", _LIFT)):
            segment[key] *= 1 + chance.uniform(-most, most)
    for key in ("yield_stress_pa", "consistency_pa_sn"):
        if key in rheology:
            rheology[key] *= 1 + chance.uniform(-_RHEOLOGY, _RHEOLOGY)
    if "d50_um" in believed["slurry"]:
        believed["slurry"]["d50_um"] *= 1 + chance.uniform(-_RHEOLOGY, _RHEOLOGY)
    return believed


@cache
def site(seed):
    chance = random.Random(f"site {seed}")
    paste, pumps = chance.random() < 0.5, chance.randint(1, 3)
    flow, demand = _log_uniform(chance, 40, 1500), _DEMANDS[seed % 4]
    slurry = {"solids_density_kg_m3": chance.uniform(2650, 3600), "temperature_c": 25}
    station = _station(chance, seed, pumps, flow, paste)
    start = {"lines": {name: {"running": True} for name in station["lines"]}}
    truth = {
        "version": 1,
        "name": "random",
        "mode": "auto",
        "sources": {"plant": {"driver": "simulator"}},
        "slurry": slurry | (_paste(chance) if paste else _sand(chance)),
        "stations": {STATION: station},
    }
    if not paste:
        _clear_of_deposit(station, truth["slurry"], flow)
    header_kpa, (suction, discharge) = _size_pumps(chance, truth, flow)
    _set_demand(station, demand, header_kpa, float(discharge))
    truth["simulation"] = {"realistic": True, "seed": seed, "stations": {STATION: start}}
    if demand == "level":
        # A level loop takes far longer than the unscored minutes to make up a shortfall.
        start["tank_flow_m3h"], truth["simulation"]["local_flow_pct"] = pumps * flow, 100
    kinds = ("paste" if paste else "sand", list(INSTRUMENTS)[seed % 3], demand)
    rise = float(discharge - suction)
    return Site(seed, *kinds, pumps, pumps * flow, rise, truth, _misjudged(chance, truth))
