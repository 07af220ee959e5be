import json

import numpy as np
from pytest import approx
from ruamel.yaml import YAML

from slurryd.daemon.settings.stations import Control
from tests.models.fits.test_step_response import bump_test, noise
from tests.models.optimiser.plants import CONFIG

SITE = CONFIG / "sites/one-meter.yaml"


def written(tmp_path, columns, skip=()):
    """One row every two seconds, so each time is twice that of `bump_test`."""
    rows = [",".join(["time", *(f"thickeners.{name}" for name in columns)])]
    for i, row in enumerate(zip(*columns.values(), strict=True)):
        if i not in skip:
            stamp = f"2027-01-04 10:{i // 30:02}:{2 * i % 60:02}"
            rows.append(",".join([stamp, *(f"{x:.2f}" for x in row)]))
    (tmp_path / "bumps.csv").write_text("\n".join(rows))
    return tmp_path / "bumps.csv"


def test_two_pumps_on_one_meter_are_each_fitted(cli, tmp_path):
    a, from_a = bump_test(4, 1, 0.5, {60: 50, 160: -50})
    b, from_b = bump_test(6, 2, 0.7, {260: 50, 360: -50, 520: 50})
    columns = {
        "A.speed_ref_rpm": a,
        "B.speed_ref_rpm": b,
        "flow_m3h": from_a + from_b + noise(1, 1),
    }
    file = written(tmp_path, columns, skip=[165, *range(490, 540)])
    result = json.loads(cli("tune", SITE, file, "--json").out)
    station = result["stations"]["thickeners"]
    for name, truth in (("A", (0.5, 8, 2, 2)), ("B", (0.7, 12, 4, 2))):
        found = [station["lines"][name][key] for key in ("gain", "lag_s", "dead_time_s", "bumps")]
        assert found == approx(truth, rel=0.25)
    assert list(result["not_fitted"]) == ["thickeners.C"]
    pasted = YAML(typ="safe").load(result["settings_yaml"])["stations"]["thickeners"]["control"]
    assert Control(**pasted).lag_s == station["control"]["lag_s"] == approx(12, rel=0.15)
    assert station["kp"] / station["ki"] == approx(pasted["lag_s"], rel=0.02)
    shown = cli("tune", SITE, file, "--plot", tmp_path / "fit.svg")
    assert "control: {lag_s:" in shown.out and "Bump test" in (tmp_path / "fit.svg").read_text()


def test_the_speed_stands_in_for_a_reference_that_did_not_move(cli, tmp_path):
    speed, flow = bump_test()
    columns = {"A.speed_ref_rpm": np.full(600, 900), "A.speed_rpm": speed, "flow_m3h": flow}
    assert "leaves out the drive's own delay" in cli("tune", SITE, written(tmp_path, columns)).out


def test_a_history_with_no_bump_is_refused_with_the_reason_for_each_line(cli, tmp_path):
    file = written(tmp_path, {"A.speed_rpm": np.full(600, 900), "flow_m3h": 400 + noise(0, 3)})
    result = cli("tune", SITE, file)
    assert result.code == 2 and f"{file}: thickeners.A: its speed never steps" in result.err
    assert "thickeners.B: no column holds" in result.err
