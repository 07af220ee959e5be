import numpy as np
import pytest

from slurryd.daemon.files.rheology_table import read_rheology_table
from slurryd.models.fits import site_rheology as site
from slurryd.models.rheology import LATERITE_RANGES, Conditions
from tests.daemon.tools.workbench.kit import DATA, answer, pasted, refusal, write, write_table

FIT = ("fit", "rheology")
TABLE, CURVES = DATA / "laterite-rheology.csv", DATA / "flow-curves.csv"
HEADINGS = "solids_pct,yield_stress_pa,consistency_pa_sn,flow_index"


@pytest.mark.parametrize("model", ["log_linear", "upd"])
@pytest.mark.parametrize("path", [TABLE, CURVES])
def test_the_pasted_model_predicts_what_the_fit_did(cli, tmp_path, path, model):
    saved = tmp_path / "my site: 1.csv"
    found = answer(cli, *FIT, path, "--model", model, "--save-table", saved)
    rheology = pasted(tmp_path, slurry=found["settings_yaml"]).material.rheology
    table = read_rheology_table(saved)
    errors = site.errors(site.predictions(rheology, table), table)
    for key in ("consistency_pct", "flow_index_pct"):
        assert getattr(errors, key) == pytest.approx(found["fit_error"][key], abs=1e-3)
    assert found["leave_one_out_error"]["stress_pct"] > found["fit_error"]["stress_pct"]
    assert "solids_pct is outside 37 to" in rheology.predict(Conditions(55, 50, 8, 0.6)).warnings[0]


def test_leave_one_out_equals_the_hat_matrix_shortcut(cli):
    table = read_rheology_table(TABLE)
    x = np.column_stack([np.ones(37), *(table[name] for name in Conditions._fields)])
    hat, y = x @ np.linalg.pinv(x), np.log(table["yield_stress_pa"])
    expected = 100 * np.mean(abs(np.exp((hat @ y - y) / (1 - np.diag(hat))) - 1))
    assert answer(cli, *FIT, TABLE)["leave_one_out_error"]["yield_stress_pct"] == pytest.approx(
        expected
    )


def test_a_known_model_is_recovered_from_its_flow_curves(cli, tmp_path):
    rows = [
        (
            cw,
            t,
            x,
            np.exp(-3 + 0.15 * cw - 0.02 * t) + np.exp(-2 + 0.08 * cw) * x ** (0.9 - 0.005 * cw),
        )
        for cw in (38, 42, 46)
        for t in (30, 80)
        for x in np.geomspace(1, 300, 7)
    ]
    found = answer(cli, *FIT, write_table(tmp_path / "a.csv", "Cw,T (°C),rate,stress_pa", rows))
    terms = found["regressions"]["ln_yield_stress"]["terms"]
    assert [term["coefficient"] for term in terms.values()] == pytest.approx(
        [-3, 0.15, -0.02], rel=1e-4
    )
    assert found["leave_one_out_error"]["stress_pct"] < 0.01
    assert found["valid"] == {"solids_pct": [38, 46], "temperature_c": [30, 80]}


def test_curves_without_a_yield_stress_fall_back_to_the_published_method(cli):
    assert "published method" in answer(cli, *FIT, CURVES)["warnings"][0]
    assert "MC1-37-28: no yield stress" in refusal(cli, *FIT, CURVES, "--method", "least_squares")


def test_the_linear_model_has_its_tests_and_says_where_it_is_negative(cli, tmp_path):
    found = answer(cli, *FIT, TABLE, "--model", "linear")
    fit = found["regressions"]["yield_stress_pa"]
    assert fit["p"] < 0.001
    assert fit["terms"]["solids_pct"]["t"] > 2 > -2 > fit["terms"]["temperature_c"]["t"]
    assert found["negative_share_pct"] > 0
    assert "the fallback stands in" in found["warnings"][-1]
    ours = pasted(tmp_path, slurry=found["settings_yaml"]).material.rheology
    plain = site.LinearRheology.fit(read_rheology_table(TABLE))
    cold, hot = Conditions(45, 30, 8, 0.6), Conditions(37, 90, 4, 0.6)
    assert ours.predict(cold) == (pytest.approx(plain.predict(cold).rheology, rel=1e-5), ())
    assert min(plain.predict(hot).rheology) < 0 < min(ours.predict(hot).rheology)


def test_the_negative_share_of_a_line_through_the_middle_of_its_range():
    table = {
        "solids_pct": [40, 45, 50],
        "yield_stress_pa": [-2, 3, 8],
        "consistency_pa_sn": [1, 2, 3],
        "flow_index": [1, 1, 1],
    }
    share = site.LinearRheology.fit(table).negative_share(LATERITE_RANGES, points=2)
    assert share == 0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADINGS}\n40,5,1,0.7\n45,9,2,0.6\n", "needs 3 samples, and there are 2"),
        (f"{HEADINGS}\n40,5,1,0.7\n40,9,2,0.6\n", "varies: use slurryd fit flow-curve"),
        (f"{HEADINGS}\n40,5,1,0.7\n42,0,2,0.6\n", ":3: log_linear needs a yield stress above zero"),
        ("solids_pct,yield_stress_pa,flow_index\n40,5,0.7\n", "no column for consistency_pa_sn;"),
    ],
)
def test_tables_that_make_no_model(cli, tmp_path, text, cause):
    assert cause in refusal(cli, *FIT, write(tmp_path / "a.csv", text))


def test_the_measurements_are_never_overwritten(cli, tmp_path):
    path = write(tmp_path / "a.csv", CURVES.read_text())
    assert "would overwrite" in refusal(cli, *FIT, path, "--save-table", path)
    assert path.read_text() == CURVES.read_text()
