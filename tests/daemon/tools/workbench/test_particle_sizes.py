import numpy as np
import pytest

from slurryd.models.fits.sizes import Distribution
from tests.daemon.tools.workbench.kit import answer, pasted, refusal, write, write_table

FIT = ("fit", "sizes")
SIZES = np.array([850, 425, 212, 106, 75, 45, 20, 10.0])
TRUTH = Distribution(60, 0.55, 0.8)
PASSING = 100 * TRUTH.passing(SIZES)


@pytest.mark.parametrize(
    ("headings", "sizes", "shares"),
    [
        ("size_um,passing_pct", SIZES, PASSING),
        ("Abertura (mm),% retenido acumulado", SIZES / 1000, 100 - PASSING),
        ("Sieve (µm),Mass retained (g)", [*SIZES, "Pan"], -2.5 * np.diff([100, *PASSING, 0])),
    ],
)
def test_each_kind_of_analysis_pastes_the_same_distribution(cli, tmp_path, headings, sizes, shares):
    found = answer(
        cli, *FIT, write_table(tmp_path / "a.csv", headings, zip(sizes, shares, strict=True))
    )
    assert [found[key] for key in TRUTH._fields] == pytest.approx(TRUTH, rel=1e-5)
    assert TRUTH.passing(found["d80_um"]) == pytest.approx(0.8)
    slurry = pasted(tmp_path, slurry=found["settings_yaml"]).nominal.slurry
    assert (slurry.d50_um, slurry.conditions.polydispersity) == pytest.approx((60, 0.8), rel=1e-5)


def test_a_curve_that_levels_off_has_no_d80(cli, tmp_path):
    rows = [
        (b, *pair)
        for b in (0.2, 0.6)
        for pair in zip(SIZES, 100 * Distribution(60, b, 0.8).passing(SIZES), strict=True)
    ]
    found = answer(cli, *FIT, write_table(tmp_path / "a.csv", "sample,size_um,passing_pct", rows))
    assert [entry["d80_um"] is None for entry in found["samples"].values()] == [True, False]
    assert found["warnings"][0].startswith("0.2: the readings do not span 80 %")


def test_masses_need_the_pan(cli, tmp_path):
    path = write(tmp_path / "a.csv", "size_um,retained_g\n400,5\n200,9\n100,20\n50,12\n")
    assert "need a row for the pan" in refusal(cli, *FIT, path)
