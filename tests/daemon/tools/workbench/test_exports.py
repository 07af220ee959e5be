"""Invented readings, laid out as instruments save them."""

import json
from functools import reduce

import numpy as np
import pytest
from scipy.stats import norm

from tests.daemon.files.test_table import workbook
from tests.daemon.tools.workbench.kit import ROOT, answer, refusal, write

CASES = ROOT / "tests/cases/workbench"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SETTLED = {
    "mesh-numbers.csv": ("sieve numbers: give --unit size_um=", ["size_um=US mesh"]),
    "rpm-as-rate.csv": ("viscometer's speed", ["shear_rate_1_s=1.703", "stress_pa=0.511"]),
}
CURVE = [(rate, 10 + 2 * rate**0.5) for rate in (1, 4, 16, 36, 64, 144, 256)]
HOLD = [(20, 60), (70, 45), (95, 35), *((100 + 0.01 * i, 30 + 0.01 * i) for i in range(9))]
EDGES = np.geomspace(0.1, 1000, 61)
UNDER = 100 * norm.cdf(np.log(EDGES / 40) / 0.7)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_gives_its_right_values(cli, name):
    case = EXPECTED[name]
    command = [*case["args"], CASES / name]
    if name in SETTLED:
        assert SETTLED[name][0] in refusal(cli, *command)
        command += [f"--unit={unit}" for unit in SETTLED[name][1]]
    found = answer(cli, *command)
    for path, value in case["expect"].items():
        keys = [int(key) if key.isdecimal() else key for key in path.split(".")]
        assert reduce(lambda at, key: at[key], keys, found) == pytest.approx(value, rel=0.02)


def lines(form, readings):
    return "".join(form.format(rate=r, stress=s, viscosity=1e3 * s / r) for r, s in readings)


def interval(number, readings, heading="Shear Stress\tViscosity", unit="[Pa]\t[mPa·s]"):
    cells = "{stress}\t{viscosity}" if "Stress" in heading else "{viscosity}"
    return (
        f"Interval and data points:\t{number}\t{len(readings)}\n"
        f"Interval data:\tPoint No.\tShear Rate\t{heading}\tStatus\n\t\t\t\n\t\t[1/s]\t{unit}\t\n"
        + lines("\t1\t{rate}\t" + cells + "\tDy_auto\n", readings)
    )


def step(name, readings):
    head = f"[step]\n{name}\nTime\tStress\tShear rate\tViscosity\ns\tPa\t1/s\tPa.s\n"
    return head + lines("1.5\t{stress}\t{rate}\t{viscosity}\n", readings) + "\n"


SWEEP = "[step]\nTime sweep - 2\nStorage modulus\tTime\nPa\ts\n" + "210.5\t1\n" * 300 + "\n"
EXPORTS = {
    "RheoCompass": (
        "Project:\tp\n\nTest:\tpulp\n\nResult:\tcurve\n\n"
        f"{interval(1, HOLD)}\n{interval(2, CURVE)}{interval(3, CURVE[::-1])}".replace(".", ","),
        ["interval 2", "interval 3"],
    ),
    "RheoCompass, viscosity only": (
        "".join(f"Test:\t{n}\n\n{interval(1, CURVE, 'Viscosity', '[mPa·s]')}\n" for n in "AB"),
        ["A", "B"],
    ),
    "TRIOS": (
        "Sample name\tpulp\n"
        + "Gap velocity\t6.00000 mm/s\n" * 250
        + step("Peak hold - 1", HOLD)
        + SWEEP
        + step("Flow sweep - 3", CURVE)
        + step("Creep - 4", [(rate, 30 + rate * 1e-5) for rate in range(1, 9)])
        + step("Stress relaxation - 5", [(-0.2, 9), (0.1, 8), (-1e-4, 7)]),
        ["Flow sweep - 3"],
    ),
    "TRIOS for a LIMS": (
        "".join(
            f"[step]\nStep name\t{name}\nNumber of points\t7\nVariables\tStress\tShear rate\n"
            "Units\tPa\t1/s\n" + lines("Data point\t{stress}\t{rate}\n", CURVE)
            for name in ("up", "down")
        ),
        ["up", "down"],
    ),
    "Kinexus": (
        "Action Name;Time (action)(s);Shear stress(Pa);Shear rate(s-¹);Complex shear stress(Pa)\n"
        + lines("Pre Shear;1,000;{stress:.3E};{rate:.3E};\n", HOLD).replace(".", ",")
        + "Oscillation;1,000;;;0,5\n"
        + lines("Table;1,000;{stress:.3E};{rate:.3E};\n", CURVE).replace(".", ","),
        ["Table"],
    ),
}


def assert_curves(found, names):
    assert list(found["samples"]) == names
    for entry in found["samples"].values():
        fitted = [entry[key] for key in ("yield_stress_pa", "consistency_pa_sn", "flow_index")]
        assert fitted == pytest.approx([10, 2, 0.5], rel=1e-4)


@pytest.mark.parametrize("name", EXPORTS)
def test_a_rheometers_export_gives_its_flow_curves(cli, tmp_path, name):
    text, names = EXPORTS[name]
    found = answer(cli, "fit", "flow-curve", write(tmp_path / "a.csv", text, "utf-16"))
    assert_curves(found, names)


def test_each_step_that_is_left_out_is_named(cli, tmp_path):
    path = write(tmp_path / "a.txt", EXPORTS["TRIOS"][0])
    warnings = " ".join(answer(cli, "fit", "flow-curve", path)["warnings"])
    assert all(words in warnings for words in ("Peak hold", "Creep", "relaxation", "line 271"))
    alone = write(tmp_path / "b.txt", step("Peak hold", HOLD[3:]))
    assert "a step at one shear rate" in refusal(cli, "fit", "flow-curve", alone)


def test_a_workbook_with_a_sheet_for_each_step(cli, tmp_path):
    steps = {"Hold - 1": HOLD, "Flow sweep - 2": CURVE, "Flow sweep - 3": CURVE[::-1]}
    sheets = {n: [[n], ["Shear rate", "Stress"], ["1/s", "Pa"], *r] for n, r in steps.items()}
    path = workbook(tmp_path / "a.xlsx", Details=[["Sample name", "pulp"], ["Gap", 1]], **sheets)
    assert_curves(answer(cli, "fit", "flow-curve", path), list(steps)[1:])


def test_an_american_pump_test(cli, tmp_path):
    rows = "".join(f"{q},{100 - q * q / 1e4},{10 + q / 100}\n" for q in range(0, 700, 100))
    path = write(tmp_path / "a.csv", "GPM,TDH (feet),BHP\n" + rows)
    found = answer(cli, "fit", "pump", path, "--speed", 1750)
    assert found["head_m"][0] == pytest.approx(30.48)
    assert found["power_kw"][:2] == pytest.approx([7.457, 0.7457 / 22.712], rel=1e-3)


def test_the_words_of_a_heading_are_not_taken_for_columns(cli, tmp_path):
    path = write(tmp_path / "a.csv", (CASES / "pump-headings.csv").read_text().replace(",", ", "))
    assert answer(cli, "fit", "pump", path, "--speed", 1450)["power_kw"][0] == pytest.approx(8)


def across(values):
    return "\t".join(f"{value:.4f}" for value in values)


def down(sizes, shares):
    return "".join(f"{a:.4f}\t{b:.4f}\n" for a, b in zip(sizes, shares, strict=True))


SHARES, MIDDLES = np.diff(UNDER), np.sqrt(EDGES[1:] * EDGES[:-1])
LASER = {
    "blank last": f"Record Number\tSample Name\t{across(EDGES)}\n1\tA\t{across(SHARES)}\t\n",
    "own d50": f"Sample Name\tDx (50)\t{across(EDGES)}\nA\t40\t{across(SHARES)}\t0\n",
    "cumulative": f"Sample Name\t{across(EDGES)}\nA\t{across(UNDER)}\n",
    "volume in": "Size (µm)\t% Volume In\n" + down(EDGES, [*SHARES, 0]),
    "volume under": "Size (µm)\t% Volume Under\n" + down(EDGES, UNDER),
    "density": "Frequency\nSize Classes (μm)\tVolume Density (%)\n" + down(MIDDLES, 1.2 * SHARES),
}


@pytest.mark.parametrize("name", LASER)
def test_a_laser_sizers_export_gives_its_d50(cli, tmp_path, name):
    found = answer(cli, "fit", "sizes", write(tmp_path / "a.txt", LASER[name]))
    assert found["d50_um"] == pytest.approx(40, rel=0.005)
    assert f"d50_um: {found['d50_um']:.4g}"[:-1] in found["settings_yaml"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LASER["own d50"].replace("A\t40\t", "A\t60\t"), "and the file says 60"),
        (f"Sample Name\t{across(EDGES)}\nA\t{across(SHARES / 2)}\n", "add up to 50 %"),
        ("Sieve,% passing\n4.75,99\n2,80\n0.85,55\n0.425,30\n0.075,5\n", "in millimetres"),
        ("Mesh,% passing\n20,99\n48,80\n100,55\n200,30\n", "'Tyler mesh'"),
        ("Sieve,% passing\nNo. 20,99\nNo. 40,80\nNo. 100,55\n", "'Tyler mesh'"),
        ("size_um,% retained\n400,10\n200,40\n100,70\n50,90\n", "add up to 210 %"),
    ],
    ids=range(6),
)
def test_sizes_that_may_be_misread_are_refused(cli, tmp_path, text, cause):
    assert cause in refusal(cli, "fit", "sizes", write(tmp_path / "a.txt", text))


def test_sieve_numbers_of_a_named_series(cli, tmp_path):
    text = "Tyler mesh,Retained (%)\n#20,10\n#35,40\n#65,30\n#150,15\npan,5\n"
    assert answer(cli, "fit", "sizes", write(tmp_path / "a.csv", text))["d50_um"] == pytest.approx(
        425, rel=0.005
    )
