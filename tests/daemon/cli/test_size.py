import json

import pytest

from tests.daemon.tools.workbench.kit import CONFIG, answer, edited, refusal

CASE = "cyclone-feed.yaml"


def test_the_cyclone_feed_example(cli):
    found = answer(cli, "size", CONFIG / CASE)
    printed = {"head_m": 19.72, "water_head_m": 25.14, "shaft_kw": 53.35, "npsh_available_m": 7.9}
    assert {key: found[key] for key in printed} == pytest.approx(printed, rel=0.01)
    assert (found["diameter_m"], found["motor_kw"], found["warnings"]) == (0.1973, 75, [])
    assert (round(found["head_ratio"], 4), round(found["tip_speed_m_s"], 2)) == (0.7843, 19.23)
    assert round(found["discharge"]["velocity_m_s"], 2) == 3.00
    assert found["discharge"]["reynolds"] == pytest.approx(1.92e5, rel=0.01)
    assert [pipe["deposits"] for pipe in found["candidates"]] == [True, True, False]


def test_the_methods_stand_side_by_side(cli):
    out = cli("size", CONFIG / CASE).out
    for method in (
        "Thomas",
        "Concha",
        "Durand",
        "Jergensen-Samuell",
        "Colebrook",
        "Swamee-Jain",
        "Hazen-Williams",
    ):
        assert method in out


def test_the_widest_pipe_that_does_not_deposit_is_chosen(cli, tmp_path):
    path = edited(tmp_path, CASE, "[0.2504, 0.2219, 0.1973]", "[0.15, 0.21, 0.19, 0.25]")
    assert answer(cli, "size", path)["diameter_m"] == 0.19
    path.write_text(path.read_text().replace("durand_factor: 1.12", ""))
    assert answer(cli, "size", path)["diameter_m"] == 0.21


def test_with_no_pipe_that_works_the_answer_is_no(cli, tmp_path):
    result = cli("size", edited(tmp_path, CASE, "330.03", "200"), "--json")
    found = json.loads(result.out)
    assert (result.code, found["feasible"], found["diameter_m"]) == (1, False, 0.1973)
    assert "deposit in the discharge pipe" in found["warnings"][0]


def test_an_open_end_loses_its_velocity_head(cli, tmp_path):
    found = answer(cli, "size", edited(tmp_path, CASE, "end_pressure_kpa: 80", ""))
    assert found["head_parts_m"]["end_pressure"] == pytest.approx(3**2 / 19.61, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("speed_rpm: 720", "speed_rpm: 1100", "tip speed of 29.4 m/s"),
        ("temperature_c: 30", "temperature_c: 95", "will cavitate"),
        ("npsh_required_m: 3.3", "npsh_required_m: 7.5", "margin is under 1 m"),
        ("length_m: 1}", "length_m: 12}", "deposit in the suction pipe"),
        ("rise_m: 14", "rise_m: -40", "no pump is needed"),
        ("rise_m: 14", "rise_m: 900", "larger than the IEC sizes"),
    ],
)
def test_warnings(cli, tmp_path, old, new, warning):
    [found] = answer(cli, "size", edited(tmp_path, CASE, old, new))["warnings"]
    assert warning in found


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("solids_pct: 57.37", "solids_pct: 84", ":4: slurry.solids_pct: is 65.2 % by volume"),
        ("d50_um: 212", "d50_um: 10", ":4: slurry.d50_um"),
        ("bend_3d", "bend3d", ":13: discharge.fittings: 'bend3d' is not one of bend_3d"),
        ("0.2219", "0,2219", "decimal comma"),
    ],
)
def test_a_bad_case_names_its_line(cli, tmp_path, old, new, cause):
    assert cause in refusal(cli, "size", edited(tmp_path, CASE, old, new))
