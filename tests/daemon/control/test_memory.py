import json
import shutil
from pathlib import Path

import pytest

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.control.memory import Memory
from slurryd.daemon.control.solver import InlineSolver
from slurryd.daemon.files import stored
from slurryd.daemon.runtime.storage import locked
from tests.loop import WRONG_MODEL, ClosedLoop, settings_of, thickeners

# Written by release 0.1.0 for config/moa.yaml. Every later release must read it whole.
FORMAT_1 = Path(__file__).with_name("learned-format-1.json")
FORMAT_2 = Path(__file__).with_name("learned-format-2.json")
FORMAT_3 = Path(__file__).with_name("learned-format-3.json")
LONGER = [{"diameter_m": 0.4064, "length_m": 200, "rise_m": 5.95}]


def recalled(data):
    controller = Controller(settings_of(data), InlineSolver())
    return controller, controller.recall(stored.load(FORMAT_1, Memory))


def test_format_1_opens_whole():
    controller, dropped = recalled(thickeners())
    assert not dropped

    def rounded(text):
        return json.loads(text, parse_float=lambda number: round(float(number), 9))

    now = rounded(controller.remember().model_dump_json())["stations"]
    for name, old in rounded(FORMAT_1.read_text())["stations"].items():
        assert {key: now[name][key] for key in old} == old


def test_format_1_estimates_are_used_from_the_first_cycle():
    loop = ClosedLoop(thickeners(simulation=WRONG_MODEL))
    loop.restart(stored.load(FORMAT_1, Memory))
    line = loop.step().lines["A"]
    assert line.head_multiplier == pytest.approx(0.85, abs=0.01) and line.head_uncertainty < 0.03


def test_format_2_opens_whole():
    controller = Controller(settings_of(thickeners()), InlineSolver())
    assert not controller.recall(stored.load(FORMAT_2, Memory))
    old, now = json.loads(FORMAT_2.read_text()), json.loads(controller.remember().model_dump_json())
    stations = {name: station | {"suspects": {}} for name, station in old["stations"].items()}
    assert now == old | {"version": 3, "stations": stations}


def test_format_3_opens_whole():
    controller = Controller(settings_of(thickeners()), InlineSolver())
    assert not controller.recall(stored.load(FORMAT_3, Memory))
    now = json.loads(controller.remember().model_dump_json())
    assert now == json.loads(FORMAT_3.read_text()) and now["stations"]["thickeners"]["suspects"]


def test_one_invalid_estimate_costs_nothing_else(tmp_path):
    data = json.loads(FORMAT_1.read_text())
    data["stations"]["thickeners"]["estimates"]["A"]["head"]["value"] = -1
    path = tmp_path / "learned.json"
    path.write_text(text := json.dumps(data))
    memory, (problem,) = stored.load_sound(path, Memory)
    station = memory.stations["thickeners"]
    assert set(station.estimates["A"]) == {"friction", "efficiency"} and station.counters.cost > 0
    assert "estimates.A.head.value" in problem
    assert (tmp_path / "learned.json.damaged-1").read_text() == text


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (thickeners({"lines": {"B": {"pipe": LONGER}}}), {"B.friction"}),
        (thickeners({"header": LONGER}), {"header.friction"}),
        (thickeners(pumps={"b1": {"motor_efficiency": 0.95}}), {f"{n}.efficiency" for n in "ABCE"}),
        (
            thickeners(pumps={"b1": {"head_m": [31, 0, -0.00003]}}),
            {f"{n}.{k}" for n in "ABCE" for k in ("head", "efficiency")},
        ),
        (thickeners({"demand": {"flow_m3h": 1}}, pumps={"b1": {"max_speed_rpm": 1500}}), set()),
    ],
)
def test_changed_settings_drop_only_what_they_affect(data, expected):
    assert {name.removeprefix("thickeners.") for name in recalled(data)[1]} == expected


def test_with_learning_off_estimates_are_kept_but_not_used():
    loop = ClosedLoop(thickeners(learning={"enabled": False}))
    loop.restart(stored.load(FORMAT_1, Memory))
    loop.step()
    assert loop.outcome.hydraulics["thickeners"]["A"].line.multipliers == (1, 1, 1)
    assert loop.controller.remember().stations["thickeners"].estimates["A"]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[" * 100_000,
        '{"version": 4}',
        '{"version": 1, "stations": {"s": {"counters": {"cost": NaN}}}}',
    ],
    ids=range(4),
)
def test_a_damaged_file_is_named(cli, tmp_path, text):
    (tmp_path / "learned.json").write_text(text)
    result = cli("learned", tmp_path, "--reset")
    assert result.code == 2 and "learned.json" in result.err
    assert (tmp_path / "learned.json").read_text() == text


def test_the_command_shows_and_resets(cli, tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "learned.json")
    assert "0.85" in cli("learned", tmp_path).out
    with locked(tmp_path):
        assert cli("learned", tmp_path, "--reset").code == 1
    assert cli("learned", tmp_path, "--reset", "--line", "Z").code == 2
    assert cli("learned", tmp_path, "--reset", "--station", "thickeners", "--line", "A").code == 0
    station = json.loads(cli("learned", tmp_path, "--json").out)["stations"]["thickeners"]
    assert (
        set(station["estimates"]) == {"", "B", "C", "E"} and station["counters"]["energy_kwh"] > 0
    )


def test_the_command_names_a_suspect(cli, tmp_path):
    shutil.copy(FORMAT_3, tmp_path / "learned.json")
    assert "Suspect: A.flow_m3h: it has jumped down" in cli("learned", tmp_path).out
