import json

import pytest
from fluids.friction import Colebrook
from pytest import approx

from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.plant import build_plant
from slurryd.models.line import Multipliers
from slurryd.models.optimiser.parallel import solve
from tests.models.optimiser.plants import CONFIG

SITES = ["one-meter", "sump", "tailings", "storage"]
HEAD = "head_m: [30, 0, -0.000045]"


@pytest.fixture
def site(tmp_path):
    def edit(name, *changes):
        text = (CONFIG / "sites" / f"{name}.yaml").read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "site.yaml").write_text(text)
        return tmp_path / "site.yaml"

    return edit


def planned(cli, file, code=0):
    result = cli("optimize", file, "--json")
    assert result.code == code, result.err
    return next(iter(json.loads(result.out)["stations"].values()))


def station(file):
    return next(iter(build_plant(load_settings(file)).values()))


@pytest.mark.parametrize("name", SITES)
def test_init_gives_the_site_in_advisory_mode_and_curves_agree_with_its_plan(cli, tmp_path, name):
    file = tmp_path / "mine.yaml"
    assert cli("init", file, "--kind", name).code == 0 and cli("check", file).code == 0
    original = load_settings(CONFIG / "sites" / f"{name}.yaml")
    assert load_settings(file) == original.model_copy(update={"mode": "advisory"})
    assert cli("optimize", file, "--compare", "--csv", tmp_path / "plan.csv").code == 0
    for line, duty in planned(cli, file)["lines"].items():
        if duty["flow_m3h"]:
            shown = json.loads(cli("curves", file, "--line", line, "--json").out)["duty"]
            assert {key: shown[key] for key in duty} == approx(duty, rel=1e-6)


def test_a_demand_of_tonnes_or_of_header_pressure_gives_that(cli, site):
    assert planned(cli, site("one-meter"))["solids_t_h"] == approx(750, rel=0.0051)
    model = station(site("one-meter", "solids_t_h: 750", "header_kpa: 330"))

    assert solve(model.problem()).best.header_kpa == approx(330, rel=0.005)
    weak = planned(cli, site("one-meter", "solids_t_h: 750", "header_kpa: 20"), code=1)
    assert "header_kpa 20 does not overcome" in weak["reason"]


def test_the_tank_and_the_end_pressure_are_in_the_problem_but_not_in_the_lines(site):
    model = station(site("storage", "    control:", "    end_pressure_kpa: 40\n    control:"))
    line = model.problem().candidates[0].line
    assert line.end_kpa == approx(40 + 6 * 9.80665e-3 * line.slurry.density_kg_m3)
    assert model.lines["A"].nominal.end_kpa == 0
    sump = station(site("sump"))
    assert sump.problem().candidates[0].line.suction_level_m == 2.5
    assert sump.lines["P1"].nominal.suction_level_m == 0


def test_the_deposit_velocity_outranks_a_lower_demand(cli, site):
    plan = planned(cli, site("tailings", "flow_m3h: 750", "flow_m3h: 300"))
    assert plan["flow_m3h"] == approx(1.1 * 2.0 * 254.5, rel=0.01) and "deposit" in plan["note"]
    too_much = planned(cli, site("tailings", "flow_m3h: 750", "flow_m3h: 1500"), code=1)
    assert "plant max_speed_rpm 900" in too_much["reason"]


def test_only_a_station_that_minimises_cost_has_typical_motor_losses(site):
    def idle_kw(*changes):
        return station(site("storage", *changes)).lines["A"].nominal.pump.electrical_kw(0.0)

    plain = ("    control:", "    optimizer: {objective: min_power}\n    control:")
    assert idle_kw() == approx(7.5) and idle_kw(*plain) == 0
    rated = ("motor_kw: 250", "motor_kw: 250\n    motor_rating_kw: 315")
    assert idle_kw(*plain, *rated) == approx(9.45)


def test_water_needs_no_solids_and_a_slurry_that_reads_none_is_water(cli, site):
    file = site("storage", "solids_density_kg_m3: 3550, solids_pct: 45.5", "solids_pct: 0")
    water = station(file).lines["A"].nominal
    assert water.slurry.rheology == approx((0, 0.83e-3, 1), rel=0.01)
    assert "Warning" not in cli("curves", file).out + cli("check", file).out
    for name in SITES:
        line = next(iter(station(site(name)).lines.values()))
        flushed = line.at(water.slurry.conditions, Multipliers()).slurry
        assert flushed.rheology == water.slurry.rheology
        assert not flushed.warnings and not flushed.settling


def test_settling_needs_a_size(cli, site):
    result = cli("check", site("sump", " d50_um: 212,", "", "model: cave", "model: constant"))
    assert result.code == 2 and "d50_um: is missing" in result.err


def test_curves_may_be_points_from_the_data_sheet(cli, site):
    points = site(
        "sump",
        *(HEAD, "head_m: [[0, 30], [200, 28.2], [400, 22.8], [500, 18.75]]"),
        *("[0, 0.3526, -0.000464]", "[[200, 51.96], [300, 64.02], [400, 66.8], [500, 60.3]]"),
    )
    assert planned(cli, points)["shaft_kw"] == approx(planned(cli, site("sump"))["shaft_kw"])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ("[[0, 30], [200, 28]]", "3 to 200 points"),
        ("[[0, 30], [200, 28], 5]", "3 to 200 points"),
        ("[[0, 30], [200, 28], [200, 27]]", "three flows"),
        ("[[0, 30], [100, 29.5], [200, 2.82], [300, 26], [400, 22.8]]", "do not lie on one curve"),
    ],
)
def test_bad_points_are_refused_with_their_line(cli, site, points, message):
    result = cli("check", site("sump", HEAD, f"head_m: {points}"))
    assert result.code == 2 and ":11: pumps.feed.head_m" in result.err and message in result.err


def test_a_trace_of_yield_stress_does_not_hide_a_rough_wall(cli, site):
    file = site(
        "sump",
        "{model: settling}",
        "{model: fixed, yield_stress_pa: 0.01, consistency_pa_sn: 0.002, flow_index: 1}",
        "length_m: 34,",
        "length_m: 34, roughness_m: 0.00015,",
    )
    (pipe,) = json.loads(cli("curves", file, "--flow", 330, "--json").out)["segments"]
    assert pipe["darcy_factor"] == approx(Colebrook(pipe["reynolds"], 0.15 / 197.3), rel=0.01)
