"""What the workbench's tests share."""

import csv
import json
from pathlib import Path

import numpy as np

from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.plant import build_plant

ROOT = Path(__file__).parents[4]
CONFIG = ROOT / "config"
DATA = CONFIG / "data"

_SLURRY = "  rheology: {model: fixed, yield_stress_pa: 5, consistency_pa_sn: 1, flow_index: 1}"
_PUMP = """\
  tested_pump:
    {reference_speed_rpm: 1000, head_m: [30, 0, -0.001], efficiency_pct: [60],
     min_speed_rpm: 100, max_speed_rpm: 2000, motor_kw: 90}"""
_PLANT = """\
slurry:
  solids_density_kg_m3: 3550
  solids_pct: 42
  temperature_c: 30
{slurry}
pumps:
{pump}
stations:
  loop:
    demand: {{flow_m3h: 60}}
    lines:
      A:
        pump: tested_pump
        min_flow_m3h: 10
        max_flow_m3h: 150
        pipe: [{{diameter_m: 0.15, length_m: 50}}]
"""


def pasted(folder, slurry=_SLURRY, pump=_PUMP):
    """The line of a plant with this YAML in it, letter for letter."""
    path = write(folder / "pasted.yaml", _PLANT.format(slurry=slurry, pump=pump))
    return build_plant(load_settings(path))["loop"].lines["A"]


def write(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def write_table(path, headings, rows):
    return write(path, "\n".join([headings, *(",".join(map(str, row)) for row in rows)]))


def edited(folder, name, old, new):
    text = (CONFIG / name).read_text(encoding="utf-8")
    assert old in text
    return write(folder / name, text.replace(old, new))


def answer(cli, *arguments):
    result = cli(*arguments, "--json")
    assert result.code == 0, result.err
    return json.loads(result.out)


def refusal(cli, *arguments):
    result = cli(*arguments)
    assert (result.code, result.out) == (2, "")
    return result.err


def rows_of(name):
    with (DATA / name).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def measured_curve(sample):
    rows = [row for row in rows_of("flow-curves.csv") if row["sample"] == sample]
    return np.array([[row["shear_rate_1_s"], row["stress_pa"]] for row in rows], float).T
