import sys

import pytest

from tests.daemon.tools.workbench.kit import CONFIG, DATA, refusal, write, write_table

SLURRY = ("slurry", "--solids", 43, "--temperature", 28)


@pytest.mark.parametrize(
    ("command", "label"),
    [
        (("fit", "flow-curve", DATA / "rig-flow-curve.csv"), "Shear stress (Pa)"),
        (("fit", "rheology", DATA / "laterite-rheology.csv"), "Left out"),
        (("fit", "pump", DATA / "rig-pump-test.csv"), "800 rpm by affinity"),
        (("fit", "sizes", "sizes.csv"), "Passing (%)"),
        (("curves", CONFIG / "rig.yaml"), "System at 41.93 % solids"),
        (("size", CONFIG / "cyclone-feed.yaml"), "Deposit, Durand"),
        (SLURRY, "Shear rate (1/s)"),
    ],
)
def test_each_command_draws_a_labelled_figure(cli, tmp_path, monkeypatch, command, label):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "sizes.csv", "size_um,passing_pct\n425,93\n212,80\n106,58\n45,34\n20,20\n")
    assert cli(*command, "--plot", "figure.svg").code == 0
    assert label in (tmp_path / "figure.svg").read_text(encoding="utf-8")


def test_a_samples_name_stays_text(cli, tmp_path):
    names = ["$\\nonsense$", "[bold]=1+1", "\x1b[31m泥"]
    rows = [(name, x, 2 + x) for name in names for x in (1, 2, 4, 8, 16)]
    path = write_table(tmp_path / "a.csv", "sample,rate,stress_pa", rows)
    result = cli("fit", "flow-curve", path, "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "[bold]=1+1" in result.out
    assert "\x1b" not in result.out


def test_a_figure_that_cannot_be_drawn(cli, tmp_path, monkeypatch):
    assert ".png, .svg, .pdf" in refusal(cli, *SLURRY, "--plot", tmp_path / "a.csv")
    assert "No such file" in refusal(cli, *SLURRY, "--plot", tmp_path / "no" / "a.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "slurryd[plot]" in refusal(cli, *SLURRY, "--plot", tmp_path / "a.png")
    assert cli(*SLURRY).code == 0
