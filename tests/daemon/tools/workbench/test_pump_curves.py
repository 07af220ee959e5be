import pytest

from slurryd.models.head_correction import Ratios
from tests.daemon.tools.workbench.kit import (
    DATA,
    answer,
    pasted,
    refusal,
    rows_of,
    write,
    write_table,
)

FIT = ("fit", "pump")
RIG = DATA / "rig-pump-test.csv"
UNCORRECTED = Ratios(1, 1, 1)


def test_sablon_fernandez_curves_at_1400_rpm(cli):
    found = answer(cli, *FIT, RIG)
    assert found["reference_speed_rpm"] == 1400
    assert found["head_m"] == pytest.approx([31.81, -0.037, -0.0001], rel=0.005)
    assert found["power_kw"] == pytest.approx([24.228, 0.1848, -0.0008], rel=0.005)
    at_1000 = found["speeds"][1]["affinity"]["head_m"]
    assert (at_1000["shut_off"], round(at_1000["affinity_shut_off"], 1)) == (13.6, 16.2)
    assert any("at 1000 rpm the head is -19 %" in warning for warning in found["warnings"])


@pytest.mark.parametrize("density", [(), ("--density", 1426)])
def test_the_pasted_pump_gives_the_measurements_back(cli, tmp_path, density):
    pump = pasted(tmp_path, pump=answer(cli, *FIT, RIG, *density)["settings_yaml"]).nominal.pump
    for row in rows_of(RIG.name)[-9:]:
        _, flow, head, power, efficiency = map(float, row.values())
        assert pump.head_m(flow, 1400, UNCORRECTED) == pytest.approx(head, abs=0.05)
        expected = 1426 * 9.80665 * flow * head / 3.6e6 / power if density else efficiency / 100
        assert pump.efficiency(flow, head, 1400, UNCORRECTED) == pytest.approx(expected, abs=0.002)


def test_an_ideal_pump_with_a_slipping_motor_does_not_depart(cli, tmp_path):
    speeds = [(base - q / 10, q) for base in (1000, 1500) for q in (0, 30, 60, 90)]
    rows = [
        (n, q / 3.6, 30 * (n / 1000) ** 2 - 0.002 * q * q, 9000 * (n / 1000) ** 3)
        for n, q in speeds
    ]
    path = write_table(
        tmp_path / "a.csv", "Velocidad (rpm),Caudal (l/s),Altura (m),Potencia (W)", rows
    )
    found = answer(cli, *FIT, path, "--speed", 1000)
    assert found["head_m"] == pytest.approx([30 * 0.9955**2, 0, -0.002], abs=1e-9)
    assert [d["mean_pct"] for d in found["speeds"][1]["affinity"].values()] == pytest.approx(
        [0, 0], abs=1e-9
    )
    assert "taken as measured on water" in found["warnings"][0]


def test_a_head_that_bends_upwards_is_fitted_by_a_line(cli, tmp_path):
    path = write(tmp_path / "a.csv", "Q (m3/h),H (m),eta\n0,30,0\n50,24,55\n100,20,60\n")
    found = answer(cli, *FIT, path, "--speed", 900)
    assert found["head_m"] == pytest.approx([29.6667, -0.1, 0], abs=1e-4)
    assert pasted(tmp_path, pump=found["settings_yaml"]).nominal.pump.reference_speed_rpm == 900


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("flow_m3h,head_m\n0,30\n50,28\n100,20\n", "add efficiency_pct and motor_kw"),
        (
            "flow_m3h,head_m,eta\n0,20,0\n50,25,50\n100,31,60\n",
            "the settings would refuse it: head_m",
        ),
    ],
)
def test_a_test_that_makes_no_whole_pump_says_so(cli, tmp_path, text, warning):
    assert (
        warning
        in answer(cli, *FIT, write(tmp_path / "a.csv", text), "--speed", 900)["warnings"][-1]
    )


def test_the_speed_must_be_known(cli, tmp_path):
    assert "there is one at 800, 1000, 1400" in refusal(cli, *FIT, RIG, "--speed", 1200)
    block = "flow_m3h,head_m\n0,30\n50,28\n100,20\n"
    assert "--speed" in refusal(cli, *FIT, write(tmp_path / "a.csv", block))
    assert "several tests" in refusal(
        cli, *FIT, write(tmp_path / "a.csv", block * 2), "--speed", 900
    )
