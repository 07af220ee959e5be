import numpy as np
import pytest

from slurryd.models.rheology import HerschelBulkley
from tests.daemon.tools.workbench.kit import DATA, answer, pasted, refusal, write, write_table

FIT = ("fit", "flow-curve")
RATES = np.geomspace(1, 500, 8)


def parameters(found):
    return [found[key] for key in HerschelBulkley._fields]


def test_the_rigs_published_parameters_paste_into_the_settings(cli, tmp_path):
    found = answer(cli, *FIT, DATA / "rig-flow-curve.csv", "--method", "published")
    assert [round(x, digits) for x, digits in zip(parameters(found), (2, 1, 2), strict=True)] == [
        9.96,
        3.7,
        0.68,
    ]
    line = pasted(tmp_path, slurry=found["settings_yaml"])
    assert line.nominal.slurry.rheology == pytest.approx(parameters(found), rel=1e-6)
    assert (
        found["settings_yaml"]
        in cli(*FIT, DATA / "rig-flow-curve.csv", "--method", "published").out
    )


def test_an_undetermined_yield_stress_is_reported(cli):
    found = answer(cli, *FIT, DATA / "rig-flow-curve.csv")
    assert list(found["models"]) == ["power_law", "herschel_bulkley", "bingham", "newton"]
    assert (found["yield_stress_pa"], found["yield_stress_determined"]) == (0, False)
    assert "does not determine the yield stress" in found["warnings"][0]


def test_several_samples_each_have_their_entry(cli):
    path = DATA / "flow-curves.csv"
    every, one = answer(cli, *FIT, path), answer(cli, *FIT, path, "--sample", "MC6-46-50")
    assert len(every["samples"]) == 7
    assert "flow_index" not in every
    assert parameters(every["samples"]["MC6-46-50"]) == parameters(one)
    assert "no sample 'X'; it has 'MC1-37-28'" in refusal(cli, *FIT, path, "--sample", "X")


def test_conditions_tell_samples_apart_but_a_wandering_thermometer_does_not(cli, tmp_path):
    rows = [
        (t + i / 10, x, tau0 + 2 * x**0.6)
        for t, tau0 in ((28, 9), (50, 4))
        for i, x in enumerate(RATES)
    ]
    found = answer(cli, *FIT, write_table(tmp_path / "a.csv", "T (°C),rate,stress_pa", rows))
    yields = {name: sample["yield_stress_pa"] for name, sample in found["samples"].items()}
    assert yields == pytest.approx({"temperature_c=28.35": 9, "temperature_c=50.35": 4})


def test_a_name_on_the_first_row_only_and_a_reading_at_rest(cli, tmp_path):
    rows = [row for name in "AB" for row in [(name, 0, 0), *(("", x, 3 + x) for x in RATES)]]
    found = answer(cli, *FIT, write_table(tmp_path / "a.csv", "sample,rate,stress_pa", rows))
    assert {name: sample["readings"] for name, sample in found["samples"].items()} == {
        "A": 8,
        "B": 8,
    }
    assert "zero are left out: line 2, 11" in found["warnings"][0]
    assert "take the name above" in found["warnings"][1]


def test_a_fit_that_the_settings_would_refuse_is_pasted_within_their_bounds(cli, tmp_path):
    found = answer(
        cli,
        *FIT,
        write_table(
            tmp_path / "a.csv", "rate,stress_pa", zip(RATES, 5 + 0.01 * RATES**1.8, strict=True)
        ),
    )
    assert found["flow_index"] == pytest.approx(1.8)
    assert pasted(tmp_path, slurry=found["settings_yaml"]).nominal.slurry.rheology.flow_index == 1.5
    assert "flow_index is outside 0.1 to 1.5" in found["warnings"][-1]


def test_the_options_reach_the_reader(cli, tmp_path):
    path = write(
        tmp_path / "a.txt",
        "Проба\tx\ty\n" + "".join(f"Ил\t{x}\t{x}.000\n" for x in range(1, 6)),
        "cp1251",
    )
    columns = ("--column", "sample=1", "--column", "shear_rate_1_s=x", "--column", "stress_pa=y")
    found = answer(
        cli,
        *FIT,
        path,
        *columns,
        "--unit",
        "stress_pa=mPa",
        "--decimal",
        ",",
        "--encoding",
        "cp1251",
    )
    assert parameters(found["samples"]["Ил"]) == pytest.approx([0, 1, 1], abs=1e-6)
    assert "write KEY=VALUE" in refusal(cli, *FIT, path, "--column", "y")


def test_a_sample_that_cannot_be_fitted_is_named(cli, tmp_path):
    path = write(tmp_path / "a.csv", "sample,rate,stress\nA,1,2\nA,2,3\nA,4,4\nB,1,2\n")
    assert "a.csv:5: B: a flow curve needs readings at three" in refusal(cli, *FIT, path)
