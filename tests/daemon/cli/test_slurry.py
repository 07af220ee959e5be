import pytest

from tests.daemon.tools.workbench.kit import answer, refusal, write

AT_43 = ("slurry", "--solids", 43, "--temperature", 28)


def test_hernandez_ramirez_dilution_example(cli):
    recipe = answer(cli, *AT_43, "--dilute-from", 53.47, "--volume-ml", 500)["dilution"]
    assert [round(recipe[key]) for key in ("dry_solid_g", "pulp_g", "water_g")] == [310, 580, 141]


def test_the_published_assay(cli):
    assert (
        round(answer(cli, *AT_43, "--assay", 1.72, 6.39, 0.115, 0.74)["mineral_number"], 3) == 9.485
    )


@pytest.mark.parametrize(
    "given",
    [("--solids", 57.37), ("--density", 1584.3), ("--cv", 32.46), ("--grams-per-litre", 909)],
)
def test_cyclone_feed_concentration_by_each_measure(cli, given):
    found = answer(
        cli,
        "slurry",
        *given,
        "--temperature",
        30,
        "--solids-density",
        2800,
        "--liquid-density",
        1000,
    )
    keys = ("solids_pct", "density_kg_m3", "solids_volume_pct", "solids_g_l")
    assert [found[key] for key in keys] == pytest.approx([57.37, 1584.3, 32.46, 909], rel=2e-4)


def test_the_defaults_are_laterite(cli):
    found = answer(cli, *AT_43)
    keys = (
        "model",
        "solids_density_kg_m3",
        "mineral_number",
        "polydispersity",
        "in_range",
        "warnings",
    )
    assert [found[key] for key in keys] == ["log_linear", 3550, 8, 0.6, True, []]


@pytest.mark.parametrize(("model", "yield_stress"), [("upd", 5.08), ("laterite_linear", 6.28)])
def test_the_published_point_by_each_model(cli, model, yield_stress):
    point = (
        "--solids",
        37,
        "--temperature",
        28,
        "--mineral-number",
        3.97,
        "--polydispersity",
        0.55,
    )
    assert (
        round(answer(cli, "slurry", *point, "--model", model)["yield_stress_pa"], 2) == yield_stress
    )


def test_a_sites_own_table(cli, tmp_path):
    table = write(
        tmp_path / "site.csv",
        "solids_pct,yield_stress_pa,consistency_pa_sn,n\n41,4,1,0.7\n45,16,4,0.6\n",
    )
    found = answer(cli, *AT_43, "--table", table)
    assert [
        found["yield_stress_pa"],
        found["consistency_pa_sn"],
        found["flow_index"],
    ] == pytest.approx([8, 2, 0.65])


def test_a_result_outside_the_range_is_flagged(cli):
    thick = ("slurry", "--solids", 60, "--temperature", 28)
    assert answer(cli, *thick)["in_range"] is False
    assert "Warning: solids_pct is outside 37 to 48" in cli(*thick).out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "exactly one of"),
        (("--solids", 43, "--cv", 17), "exactly one of"),
        (("--solids", "nan"), "--solids"),
        (("--solids", 120), "--solids"),
        (("--density", 900), "--density 900 means -14"),
        (("--solids", 43, "--assay", 1, 6, 0, 0), "cobalt or manganese"),
        (("--solids", 43, "--dilute-from", 40), "water cannot take a pulp of 40 % to 43 %"),
        (("--solids", 43, "--table", "missing.csv"), "missing.csv: No such file"),
    ],
)
def test_bad_input(cli, arguments, cause):
    assert cause in refusal(cli, "slurry", "--temperature", 28, *arguments)
