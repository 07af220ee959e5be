import re

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.settings.plant import build_plant
from slurryd.daemon.settings.wiring import wiring
from tests.loop import CONFIG, rig, settings_of, thickeners

RIG = (CONFIG / "rig.yaml").read_text()


def errors(tmp_path, text):
    path = tmp_path / "plant.yaml"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        load_settings(path)
    return str(caught.value).replace(f"{path}:", "").splitlines()


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


@pytest.mark.parametrize(("name", "lines"), [("rig", 1), ("moa", 16), ("moa-published", 6)])
def test_the_example_plants_load(name, lines):
    plant = build_plant(load_settings(CONFIG / f"{name}.yaml"))
    assert sum(len(station.lines) for station in plant.values()) == lines


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cycle_s: 0.5", "cycle: 0.5", "cycle: unknown key: did you mean cycle_s?"),
        ("lag_s: 2", "lagg_s: 2", "control.lagg_s: unknown key: did you mean lag_s?"),
        ("word_order: big", "wordorder: big", "did you mean word_order?"),
        ("security: none", "security: none, ulr: x", "did you mean url?"),
        ("flow_index: 0.68", "flow_index: 0.68, yeld_stress: 1", "did you mean yield_stress_pa?"),
        ("rise_m: 2.435", "rise: 2.435", "pipe.2.rise: unknown key: did you mean rise_m?"),
        ("valid: [-2, 200]", "vaild: [-2, 200]", "did you mean valid?"),
        ("mode: auto", "mode: atuo", "did you mean auto?"),
        (
            "driver: modbus",
            "driver: modbs",
            "sources.plc.driver: 'modbs' is not allowed: did you mean modbus?",
        ),
        (
            "model: fixed",
            "model: fixd",
            "rheology.model: 'fixd' is not allowed: did you mean fixed?",
        ),
        ("kind: parallel", "kind: ring", "choose from parallel, series, booster"),
        ("motor_kw: 55", "motor_kw: lots", "expected a number, but found 'lots'"),
        ("motor_kw: 55", "motor_kw: true", "expected a number"),
        ("motor_kw: 55", "motor_kw: .nan", "expected a number"),
        ("motor_kw: 55", "motor_kw: 1e999", "finite"),
        (
            "solids_pct: 41.93",
            "solids_pct: 141.93",
            "must be less than or equal to 85, but is 141.93",
        ),
        ("min_speed_rpm: 700", "min_speed_rpm: 1900", "must be below max_speed_rpm, which is 1740"),
        ("-0.037, -0.0001]", "0.037, 0.0001]", "must start above zero and fall"),
        ("pump: sand_pump", "pump: sandpump", "did you mean sand_pump?"),
        (
            "permit: {source: plc",
            "permit: {source: plc1",
            "there is no source plc1: did you mean plc?",
        ),
        ("suction_kpa:", "sucton_kpa:", "unknown signal: did you mean suction_kpa?"),
        ('"hr:101"', '"hr:20"', "would write over loop.plc_heartbeat"),
        ("scaled: [0, 1740]", "scaled: [0, 1500]", "does not cover"),
        ("solids_pct: 41.93", "solids_pct: 41,93", "41,93 has a decimal comma: write 41.93"),
        ("lag_s: 2", "lag_s: 2,5", "lag_s: 2,5 has a decimal comma"),
        ("[24.228, 0.1848, -0.0008]", "[24,228, 0,1848, -0,0008]", "24,228 has a decimal comma"),
        ("[24.228, 0.1848, -0.0008]", "[24,228]", "24,228 has a decimal comma"),
        ("lag_s: 2", "lag_s: 2, lag_s: 3", "given twice"),
        ("version: 1", "version: 2", "version"),
        ("name: ismmm-rig", 'name: "a\\x1b[2J"', "control characters"),
        ("name: ismmm-rig", "name: !!python/name:os.system x", "is not supported"),
        ("  solids_pct: 41.93", "\tsolids_pct: 41.93", "tab"),
        (
            "model: fixed, yield_stress_pa: 9.96, consistency_pa_sn: 3.7, flow_index: 0.68",
            "table: no.csv",
            "no.csv",
        ),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    (error,) = errors(tmp_path, RIG.replace(old, new, 1))
    assert error.startswith(f"{line_of(RIG, old)}: ")
    assert message in error


def test_all_errors_come_at_once_in_the_files_order(tmp_path):
    text = RIG.replace("cycle_s", "cycl_s").replace("motor_kw: 55", "motor_kw: big")
    text = text.replace("max_flow_m3h: 175", "max_flow_m3h: 5").replace(
        "{source: gateway", "{source: gw", 1
    )
    keys = [
        re.match(r"\d+: (\S+):", error)[1].rpartition(".")[2] for error in errors(tmp_path, text)
    ]
    assert keys == ["cycl_s", "motor_kw", "min_flow_m3h", "source"]


def test_a_mistake_under_an_anchor_is_told_once(tmp_path):
    text = (
        (CONFIG / "moa.yaml").read_text().replace("min_interstage_kpa: 50", "min_interstage_kpa: x")
    )
    assert len(errors(tmp_path, text)) == 1


@pytest.mark.parametrize("tag", ["permit", "heartbeat", "flow_m3h", "speed_rpm", "speed_ref_rpm"])
def test_auto_needs_its_tags_and_advisory_does_not(tmp_path, tag):
    text = re.sub(rf"\n +{tag}: \{{source.*", "", RIG)
    assert f"tags.{tag}: mode: auto needs this tag" in errors(tmp_path, text)[0]
    (tmp_path / "plant.yaml").write_text(text.replace("mode: auto", ""))
    assert load_settings(tmp_path / "plant.yaml").mode == "advisory"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected settings"),
        ("a: 1\n---\nb: 2", "second YAML document"),
        ("a: " + "[" * 50_000, "nested deeper"),
        ("#" * 600_000, "limit"),
        ("a: &a [*a]", "no finished &a"),
        (
            "a0: &a0 [x, x]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(9)),
            "100,000",
        ),
    ],
    ids=range(6),
)
def test_hostile_files_are_refused(tmp_path, text, message):
    assert message in errors(tmp_path, text)[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows_load_alike(tmp_path, encoding):
    text = RIG.replace("ismmm-rig", "bomba-ñ")
    (tmp_path / "plant.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_settings(tmp_path / "plant.yaml") == settings_of(rig(name="bomba-ñ"))


def test_a_pair_needs_no_space_after_its_comma(tmp_path):
    (tmp_path / "plant.yaml").write_text(RIG.replace("[0, 16384]", "[0,16384]"))
    assert load_settings(tmp_path / "plant.yaml") == load_settings(CONFIG / "rig.yaml")


def test_slurry_keys_are_inherited_plant_to_station_to_line():
    settings = settings_of(thickeners({"slurry": {"temperature_c": 50, "solids_pct": 30}}))
    assert settings.slurry_of("thickeners", "B").conditions() == (45, 50, 8, 0.6)


def test_a_simulator_never_fills_in_the_permit_of_a_real_station():
    data = rig(
        {"tags": {"permit": None}}, mode="advisory", sources={"sim": {"driver": "simulator"}}
    )
    assert {tag.source for tag in wiring(settings_of(data)).values()} == {"plc", "gateway"}
