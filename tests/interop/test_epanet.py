"""The daemon's hydraulics on water, and the realistic plant's, against EPANET."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from slurryd.daemon.runtime.demo import write_settings
from slurryd.daemon.settings.virtual import build_virtual_plc
from tests.loop import merged, settings_of

pytestmark = [pytest.mark.interop, pytest.mark.filterwarnings("ignore:Changing the headloss")]

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "epanet.py"
KPA_PER_M = 998.2 * 9.80665 / 1000
PUMP = {
    "reference_speed_rpm": 1450,
    "head_m": [60, 0, -0.0002],
    "efficiency_pct": [0, 0.5333, -0.000889],
    "min_speed_rpm": 500,
    "max_speed_rpm": 1900,
    "motor_kw": 150,
}


def pipe(diameter_m, length_m, loss_coefficient, rise_m):
    return [{**locals(), "roughness_m": 1.5e-4}]


def line(*sizes, **more):
    return {"pump": "water", "pipe": pipe(*sizes), **more}


LIMITS = {"min_flow_m3h": 100, "max_flow_m3h": 380}
PARALLEL = {
    "demand": {"flow_m3h": 850},
    "header": pipe(0.4, 1500, 6, 15),
    "lines": {
        "A": line(0.2, 30, 5, 2, suction_level_m=3, **LIMITS),
        "B": line(0.25, 400, 8, 4, **LIMITS),
        "C": line(0.2, 120, 3, 0, suction_level_m=-1, **LIMITS),
    },
}
SERIES = {
    "kind": "series",
    "demand": {"flow_m3h": 300},
    "end_pressure_kpa": 80,
    "lines": {
        "A": line(0.25, 2500, 5, 12, suction_level_m=2),
        "B": line(0.25, 2000, 5, 20, min_suction_kpa=50),
        "C": line(0.2, 600, 5, -3, min_suction_kpa=50),
    },
}


def tank(side):
    return {"tank": {"side": side, "area_m2": 50, "min_level_m": 2, "max_level_m": 10}}


STATIONS = {
    "parallel": PARALLEL,
    "into a tank": PARALLEL | tank("discharge"),
    "from a tank": PARALLEL | tank("suction") | {"end_pressure_kpa": 120},
    "series": SERIES,
    "series into a tank": SERIES | tank("discharge"),
}


def water(station):
    slurry = {"solids_pct": 0, "temperature_c": 20}
    return {"slurry": slurry, "pumps": {"water": PUMP}, "stations": {"works": station}}


def epanet(station, speeds_rpm, folder):
    """Each pump's flow and discharge pressure at these speeds."""
    import wntr

    net, series = wntr.network.WaterNetworkModel(), station.get("kind") == "series"
    net.options.hydraulic.headloss, net.options.hydraulic.inpfile_units = "D-W", "CMH"
    net.add_curve("pump", "HEAD", [(q / 3600, 60 - 0.0002 * q * q) for q in (0, 250, 450)])
    levels = {"suction": 0, "discharge": 0} | {station.get("tank", {}).get("side"): 6}

    def connect(start, end, sizes):
        keys = ("length_m", "diameter_m", "roughness_m", "loss_coefficient")
        net.add_pipe(f"{start}-{end}", start, end, *(sizes[key] for key in keys))

    # Heights are from the header's start, or in series from the first pump.
    names, height = list(station["lines"]), 0.0
    for name, given in station["lines"].items():
        sizes = given["pipe"][0]
        at_m = height if series else -sizes["rise_m"]
        net.add_junction(f"{name}.out", elevation=at_m)
        if series and name != names[0]:
            net.add_junction(f"{name}.in", elevation=at_m)
        else:
            surface = at_m + given.get("suction_level_m", 0) + levels["suction"]
            net.add_reservoir(f"{name}.in", base_head=surface)
        net.add_pump(name, f"{name}.in", f"{name}.out", "HEAD", "pump", speeds_rpm[name] / 1450)
        height = at_m + sizes["rise_m"]
    height += sum(sizes["rise_m"] for sizes in station.get("header", []))
    end_m = levels["discharge"] + station.get("end_pressure_kpa", 0) / KPA_PER_M
    net.add_reservoir("end", base_head=height + end_m)
    ends = [f"{name}.in" for name in names[1:]] + ["end"]
    if not series:
        net.add_junction("header")
        connect("header", "end", station["header"][0])
        ends = ["header"] * len(names)
    for name, end in zip(names, ends, strict=True):
        connect(f"{name}.out", end, station["lines"][name]["pipe"][0])
    result = wntr.sim.EpanetSimulator(net).run_sim(str(folder / "plant"))
    flows, heads = result.link["flowrate"].iloc[0], result.node["pressure"].iloc[0]
    return {name: (3600 * flows[name], KPA_PER_M * heads[f"{name}.out"]) for name in names}


@pytest.mark.parametrize("name", STATIONS)
def test_the_planned_speeds_give_the_planned_flows_in_epanet(name, cli, tmp_path):
    file = write_settings(water(STATIONS[name]), tmp_path / "plant.yaml")
    plan = json.loads(cli("optimize", file, "--json").out)["stations"]["works"]
    assert plan["feasible"]
    speeds = {line: duty["speed_rpm"] for line, duty in plan["lines"].items()}
    for line, found in epanet(STATIONS[name], speeds, tmp_path).items():
        duty = plan["lines"][line]
        assert (duty["flow_m3h"], duty["discharge_kpa"]) == approx(found, rel=0.01)


@pytest.mark.parametrize("name", STATIONS)
def test_the_realistic_plant_comes_to_rest_where_epanet_does(name, tmp_path):
    data = merged(water(STATIONS[name]), {"simulation": {"head_loss_pct": 0}})
    plc = build_virtual_plc(settings_of(data))
    true = {line: plc.true_values("works", line) for line in STATIONS[name]["lines"]}
    speeds = {line: values["speed_rpm"] for line, values in true.items()}
    for line, found in epanet(STATIONS[name], speeds, tmp_path).items():
        assert (true[line]["flow_m3h"], true[line]["discharge_kpa"]) == approx(found, rel=0.015)


def test_the_example_holds_its_demand_in_epanet(tmp_path):
    done = subprocess.run([sys.executable, EXAMPLE], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    first, *_, last = (row.split() for row in done.stdout.splitlines())
    assert float(first[3]) < 450
    assert (last[2], float(last[3])) == ("control", approx(500, rel=0.01))
