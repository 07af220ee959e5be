import numpy as np
import pytest
from fluids.friction import Colebrook

from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.plant import build_plant
from slurryd.models.optimiser.parallel import solve
from tests.daemon.tools.workbench.kit import CONFIG, answer, refusal

RIG, MOA = CONFIG / "rig.yaml", CONFIG / "moa.yaml"


def balance_m(found):
    return sum(s["static_m"] + s["wall_m"] + s["fittings_m"] for s in found["segments"])


def test_the_rigs_system_needs_22_m_at_80_m3h(cli):
    found = answer(cli, "curves", RIG, "--flow", 80, "--d50-um", 20)
    assert round(found["duty"]["head_m"], 1) == 22.0
    assert balance_m(found) == pytest.approx(found["duty"]["head_m"])
    assert {(s["regime"], s["suspension"]) for s in found["segments"]} == {
        ("laminar", "homogeneous")
    }
    assert (found["duty"]["efficient"], found["duty"]["cost_per_m3"]) == (False, None)


def test_the_other_models_beside_it(cli):
    models = answer(cli, "curves", RIG, "--flow", 80)["models"]
    assert (models["bingham"]["flow_index"], models["power_law"]["yield_stress_pa"]) == (1, 0)
    for name in ("bingham", "power_law"):
        assert models[name]["head_m"] == pytest.approx(22.0, rel=0.1)
    head = 0.3
    for diameter, length, k in ((0.154, 26.52, 4.447), (0.102, 30.865, 8.31)):
        velocity = 80 / 900 / np.pi / diameter**2
        friction = Colebrook(velocity * diameter / 0.854e-6, 6e-5 / diameter)
        head += (friction * length / diameter + k) * velocity**2 / 19.613
    assert models["water"]["head_m"] == pytest.approx(head, rel=0.002)


def test_a_line_on_a_header_is_studied_at_the_optimisers_plan(cli):
    found = answer(cli, "curves", MOA, "--line", "C")
    planned = solve(build_plant(load_settings(MOA))["thickeners"].problem()).best.duties["C"]
    duty = found["duty"]
    assert {key: duty[key] for key in planned._fields} == pytest.approx(planned._asdict(), rel=1e-4)
    assert balance_m(found) == pytest.approx(planned.head_m, rel=1e-4)
    assert found["segments"][-1]["flow_m3h"] == pytest.approx(1600, abs=5.01)
    assert duty["cost_per_m3"] == pytest.approx(
        planned.shaft_kw / 0.91 * 0.31 / planned.flow_m3h, rel=1e-4
    )


def test_operating_points_lie_on_both_curves(cli):
    speeds = ("--speed", 700, "--speed", 1000, "--speed", 1200)
    found = answer(cli, "curves", MOA, *speeds, "--solids", 44, "--solids", 47)
    points = {(p["solids_pct"], p["speed_rpm"]): p for p in found["operating_points"]}
    for curve in found["curves"]:
        for pump in curve["pump"][1:]:
            point = points[curve["solids_pct"], pump["speed_rpm"]]
            for heads in (curve["system_head_m"], np.array(pump["head_m"], float)):
                assert np.interp(point["flow_m3h"], curve["flow_m3h"], heads) == pytest.approx(
                    point["head_m"], rel=1e-3
                )
    assert points[44, 1000]["flow_m3h"] > points[47, 1000]["flow_m3h"]
    assert (points[47, 700]["flow_m3h"], points[47, 700]["head_m"]) == (0, None)
    assert "max_flow_m3h" in points[44, 1200]["limits_broken"]


@pytest.mark.parametrize(("flow", "efficient"), [(450, True), (150, False)])
def test_the_efficiency_verdict(cli, flow, efficient):
    assert answer(cli, "curves", MOA, "--flow", flow)["duty"]["efficient"] is efficient


def test_a_booster_delivers_into_the_interstage(cli):
    found = answer(cli, "curves", MOA, "--line", "K")
    assert (found["station"], found["duty"]["flow_m3h"]) == ("autoclave_feed", 168)
    assert "interstage" in cli("curves", MOA, "--line", "K").out


def test_a_line_that_is_not_running(cli):
    assert "does not run this line" in answer(cli, "curves", MOA, "--line", "D")["warnings"][0]


def test_an_unknown_name_lists_the_known(cli):
    assert "no line 'X'; there is B1" in refusal(cli, "curves", RIG, "--line", "X")
    assert "no station 'X'; there is loop" in refusal(cli, "curves", RIG, "--station", "X")
