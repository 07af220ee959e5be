import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import Choices, read_columns
from slurryd.daemon.files.quantities import CONDITIONS, SAMPLE, SHEAR_RATE, STRESS
from slurryd.daemon.files.rheology_table import read_rheology_table
from tests.daemon.tools.workbench.kit import DATA, rows_of, write

BY_NUMBER = {"shear_rate_1_s": "1", "stress_pa": "2"}
ORDINARY = {
    "clean": "shear_rate_1_s,stress_pa\n58.43,42.99\n139,70.3\n",
    "haake": (
        "C:\\data\\MC1.rwd\nDate / Time: 24.01.2014 / 10:31:07\nTemperature;28,0\n\n"
        ";GP in 1/s;Tau in Pa;Eta in Pas;t in s\n"
        "1|3;58,43;42,99;0,736;300\n1|4;139;70,3;0,506;600\n"
    ),
    "spanish": "Ensayo 7\nVELOCIDAD DE CIZALLA (1/s);Tensión [Pa]\n58,43;42,99\n;\n139;70,3\n",
    "units below": "Shear Rate\tShear Stress\n[s⁻¹]\t[mPa]\n58.43\t42990\n139\t70300\n",
    "units above": "1/s,kPa\nrate,stress\n58.43,0.04299\n139,0.0703\n",
    "capitals": "STRESS_MPA,NOTE,SHEAR_RATE_1/S\n42990,a;b,58.43\n70300,c;d,139\n",
    "symbols": "γ̇ (1/s)|τ (Pa)\n58.43|42.99\n139|70.3\n",
    "quoted commas": 'rate,stress_pa\n"58,43","42,99"\n139,"70,3"\n',
    "aligned": "shear rate (1/s)   shear stress (Pa)\n58,43 42,99\n  139       70,3\n",
    "numpy": "# rate stress_pa\n5.843e+01 4.299e+01\n1.39e+02 7.03e+01\n",
    "excel hint": "sep=;\nrate;stress_pa;\n58.43;42.99;\n# stirred, then rested\n139;70.3;\n",
    "units in cells": "rate,stress_pa\n58.43 1/s,42990 mPa\n139 1/s,70.3Pa\n",
}


def read(tmp_path, text, **choices):
    path = write(tmp_path / "a.csv", text)
    return read_columns(path, (SHEAR_RATE, STRESS), (SAMPLE, *CONDITIONS), Choices(**choices))


def readings(records):
    return [row.values[key] for row in records.rows for key in ("shear_rate_1_s", "stress_pa")]


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_gives_the_clean_files_result(tmp_path, name):
    records = read(tmp_path, ORDINARY[name])
    assert readings(records) == pytest.approx([58.43, 42.99, 139, 70.3])
    assert (records.keys, records.notes) == (("shear_rate_1_s", "stress_pa"), [])
    assert {row.label for row in records.rows} == {""}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n", ":1: no column for shear_rate_1_s or stress_pa; the headings are 'x', 'y'"),
        ("1,2\n3,4\n", "the file has no headings"),
        ("rate,stress,tau\n1,2,3\n", "columns 2 .* and 3 .* could each be stress_pa"),
        ("rate (rpm),stress\n1,2\n", "'rpm' is not a unit of shear_rate_1_s"),
        ("rate,stress (MPa)\n1,2\n", "'MPa' is not a unit of stress_pa"),
        ("rate,stress_pa\n1/s,mPa\n1,2\n", "says pa and the units row mPa"),
        ("rate,stress\n1,2\n3,about 4\n", ":3: stress_pa: 'about 4' is not a number"),
        ("rate,stress\n1,2e6\n", ":2: stress_pa: 2e.06 is outside"),
        ("rate;stress\n1;2\n1.400;4\n", ":3: shear_rate_1_s: the point in '1.400' may mark"),
        ("rate,stress,solids\n1,2,0.43\n", "solids_pct is never above 1"),
        ("rate,stress\n1,2\n2,3\n3,4\n6,9\n1,1\n13,19\n", ":7: this row is the total"),
        ("rate,stress\n", "no rows of readings"),
        ("rate,stress\n" + "1,2\n" * 50_001, "more than the limit of 50,000 rows"),
    ],
    ids=range(13),
)
def test_an_ambiguous_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_a_short_curve_whose_last_reading_happens_to_be_a_sum_is_not_a_total(tmp_path):
    assert len(read(tmp_path, "rate,stress_pa\n10,1\n20,2\n30,3\n60,6\n").rows) == 4


def test_whatever_is_assumed_or_left_out_is_noted(tmp_path):
    records = read(tmp_path, "sample,rate,stress\nA,1,2\nA,3,n/a\nTotal,4,2\nSigned by the lab\n")
    assert [row.line for row in records.having(["stress_pa"])] == [2]
    for note, words in zip(
        records.notes, ("line 4", "line 5", "read as Pa", "line 3"), strict=True
    ):
        assert words in note


def test_options_name_columns_and_units(tmp_path):
    text = "D,Schub (kPa),T (K),Cw\n10,2,301.15,0.43\n"
    columns = {"shear_rate_1_s": "d", "stress_pa": "Schub"}
    [row] = read(tmp_path, text, columns=columns, units={"solids_pct": "fraction"}).rows
    assert row.values == pytest.approx(
        {"shear_rate_1_s": 10, "stress_pa": 2000, "temperature_c": 28, "solids_pct": 43}
    )
    assert "solids_pct" not in read(tmp_path, text, columns=BY_NUMBER | {"solids_pct": "none"}).keys


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"stress": "2"}, "'stress' is not one of the quantities"),
        ({"stress_pa": "9"}, "no column '9' for stress_pa"),
        ({"shear_rate_1_s": "1", "stress_pa": "1"}, "column 1 to two quantities"),
    ],
)
def test_a_mistaken_option_is_named(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, ORDINARY["clean"], columns=columns)


def test_replicates_side_by_side(tmp_path):
    records = read(tmp_path, "rate,first,second\n1,2,3\n4,5,6\n", columns={"stress_pa": "2+3"})
    assert readings(records) == [1, 2, 1, 3, 4, 5, 4, 6]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        (
            "7\tA\t1\n100\t16,6\n10\t7,02\n\n8\tB\t1\n100\t14,9\n10\t6,55\n",
            ["7 A 1", "8 B 1"],
        ),
        ("A\nrate;stress\n100;16,6\n10;7,02\n\nB\nrate;stress\n100;14,9\n10;6,55\n", ["A", "B"]),
        ("rate;stress\n100;16,6\n10;7,02\nrate;stress\n100;14,9\n10;6,55\n", ["", "from line 5"]),
    ],
)
def test_blocks_are_kept_apart(tmp_path, text, labels):
    records = read(tmp_path, text, columns=BY_NUMBER)
    assert readings(records) == [100, 16.6, 10, 7.02, 100, 14.9, 10, 6.55]
    assert [row.label for row in records.rows[::2]] == labels


def test_the_laterite_table_equals_a_plain_csv_reading():
    table, rows = (
        read_rheology_table(DATA / "laterite-rheology.csv"),
        rows_of("laterite-rheology.csv"),
    )
    assert set(rows[0]) - set(table) == {"origin", "apparent_viscosity_pa_s"}
    assert table == {key: [float(row[key]) for row in rows] for key in table}


def test_a_rheology_table_may_lack_conditions_but_not_cells(tmp_path):
    text = "% Sólidos;τ0 (Pa);K (mPa·s^n);n\n37;5,08;1700;0,74\n"
    assert read_rheology_table(write(tmp_path / "a.csv", text)) == {
        "solids_pct": [37],
        "yield_stress_pa": [5.08],
        "consistency_pa_sn": [1.7],
        "flow_index": [0.74],
    }
    with pytest.raises(InputError, match=":3: solids_pct has no value"):
        read_rheology_table(write(tmp_path / "a.csv", text + ";9;3700;0,68\n"))
