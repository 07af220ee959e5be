"""Invented readings, laid out as historians save them."""

import random
from datetime import timedelta

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.demo import example
from slurryd.daemon.settings.load import load_settings
from slurryd.daemon.tools.replay.history import Choices, History
from slurryd.drivers.base import Quality
from tests.daemon.files.test_table import workbook
from tests.daemon.tools.replay.histories import START, replayed, save
from tests.daemon.tools.workbench.kit import CONFIG, ROOT, write
from tests.loop import rig, settings_of, thickeners

CASES = ROOT / "tests/cases/history"
DATA = rig()
DATA["pumps"]["sand_pump"]["rpm_per_hz"] = 29
RIG = settings_of(DATA)
OWN_READINGS = ("clean", "water", "level", "speed-unlabelled")


def readings(path, settings=RIG, **choices):
    """Each signal's values, with None for a bad one, and the steps."""
    found = {}
    for tick in History(path, settings, Choices(**choices)):
        found.setdefault("dt", []).append(tick.dt)
        for signal, sample in tick.samples.items():
            good = sample.quality is Quality.GOOD
            found.setdefault(str(signal).removeprefix("loop.B1."), []).append(
                round(sample.value, 4) if good else None
            )
    return found


CLEAN = readings(CASES / "clean.csv")


@pytest.mark.parametrize(
    "name", sorted(p.stem for p in CASES.iterdir() if p.stem not in OWN_READINGS)
)
def test_each_case_holds_the_clean_readings(name):
    assert readings(CASES / f"{name}.csv") == CLEAN


@pytest.mark.parametrize("name", ["clean", "long-wincc", "staggered"])
def test_a_case_gives_its_energy_and_tonnes(name):
    station = replayed(RIG, CASES / f"{name}.csv").stations["loop"]
    assert (station.energy_kwh, station.dry_tonnes) == pytest.approx((8.147, 14.36), rel=1e-3)


def test_the_cases_with_readings_of_their_own():
    assert readings(CASES / "water.csv")["density_kg_m3"] == [996.3] * 20
    assert readings(CASES / "level.csv")["suction_kpa"] == [49.41] * 20
    path = CASES / "speed-unlabelled.csv"
    with pytest.raises(InputError, match=r"'B1_speed' stays near or below 4.*speed_rpm \(Hz\)"):
        readings(path)
    assert readings(path, columns=["B1_speed=loop.B1.speed_rpm (Hz)"]) == CLEAN


def at(seconds, form="%Y-%m-%d %H:%M:%S.%f"):
    return (START + timedelta(seconds=seconds)).strftime(form)


LONG = {
    "PI": ("Tag,Timestamp,Value,Good,UOM", r"\\AF\Site\B1|{tag},{time},{value},{true},"),
    "Ignition": ("path,value,quality,timestamp", "[default]Area/B1/{tag},{value},{da},{time}"),
    "Ignition's tables": (
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
        "b1/{tag},NULL,{value},{da},{ms}",
    ),
    "WinCC 7": ("VarName;Timestamp;RealValue;Quality", "Archive\\B1_{tag};{time};{value};{wincc}"),
    "Influx labels": (
        ",result,table,_time,_value,_field,_measurement,loc,status",
        ",,0,{time},{value},{tag},pumps,B1,{true}",
    ),
}


@pytest.mark.parametrize("name", LONG)
def test_a_row_for_each_tag_newest_first(tmp_path, name):
    headings, form = LONG[name]
    rows = [
        form.format(
            tag=tag, time=at(60 * i), ms=1705708800000 + 60_000 * i, value=first + i,
            true=i != 1, da=192 * (i != 1), wincc=128 * (i != 1),
        )
        for tag, first in (("flow", 60), ("speed", 1100), ("vibration", 2))
        for i in (2, 1, 0)
    ]  # fmt: skip
    assert readings(write(tmp_path / "h.csv", "\n".join([headings, *rows]))) == {
        "dt": [60] * 3,
        "flow_m3h": [60, None, 62],
        "speed_rpm": [1100, None, 1102],
    }


def test_winccs_own_rows_and_a_tag_that_is_never_valid(tmp_path):
    text = (CASES / "long-wincc.csv").read_text()
    lines = [
        line.replace(";1;4", ";0;4") if "DT301" not in line else line for line in text.splitlines()
    ]
    lines += ['"$RT_OFF$";"17.06.2025 08:20:00";0;2;45825347222,2', '"$RT_COUNT$";102']
    found = readings(write(tmp_path / "h.csv", "\n".join(lines)))
    assert (found["flow_m3h"], found["density_kg_m3"]) == ([None] * 20, CLEAN["density_kg_m3"])


def test_a_map_in_a_file_names_the_columns_the_tags_and_their_units(tmp_path):
    rows = [["when", "id", "x"], *([at(i), tag, 10 + i] for i in range(2) for tag in ("F1", "P1"))]
    path = save(tmp_path / "h.csv", rows)
    text = "# the rig\nid = tag\nx=value\n\nF1=B1.flow (l/s)\nP1=B1.power\nT9=B1.temperature\n"
    known = write(tmp_path / "map.txt", text, "utf-16")
    found = readings(path, column_map=known, columns=["P1=none"])
    assert found == {"dt": [1, 1], "flow_m3h": [36, 39.6]}
    assert f"no column for {known}:7" in History(path, RIG, Choices(column_map=known)).notes[0]
    with pytest.raises(InputError, match=r"map.txt:5: the plant has no signal 'B7.flow"):
        readings(path, column_map=write(known, text.replace("B1.flow", "B7.flow")))


def test_a_value_is_held_for_the_stated_time_and_silence_is_a_gap(tmp_path):
    times = [*range(30), *range(200, 210)]
    rows = [[at(0), "speed", 1100], *([at(60 * i), "flow", 60] for i in times)]
    rows += [[at(60 * i), "power", 20] for i in range(12)]
    path = save(tmp_path / "h.csv", [["time", "tag", "value"], *rows])
    history = History(path, RIG, Choices())
    assert "at most 8 h for speed; 15 min for flow, power" in history.notes[0]
    assert (len(list(history)), history.rows, history.gap_total_s) == (40, 40, 170 * 60)
    assert readings(path)["speed_rpm"] == [1100] * 40
    assert readings(path)["power_kw"] == [20] * 27 + [None] * 13
    assert readings(path, hold_s=300)["speed_rpm"] == [1100] * 6 + [None] * 34


def test_whole_rows_that_come_on_change_keep_their_time_and_their_mean(tmp_path):
    scans = [[at(60 * i + 0.04 * j), 60, 1100] for i in range(20) for j in range(5)]
    assert (
        readings(save(tmp_path / "a.csv", [["time", "flow", "speed"], *scans]))["dt"] == [60] * 20
    )
    chance, time, volume, rows = random.Random(1), 0, 0, []
    for _ in range(2000):
        step, flow = chance.expovariate(1 / 60), chance.uniform(40, 80)
        rows.append([at(time), f"{flow:.2f}"])
        time, volume = time + step, volume + flow * step
    found = readings(save(tmp_path / "b.csv", [["time", "flow"], *rows]))
    assert len(found["dt"]) <= 1.02 * len(rows)
    total = sum(q * dt for q, dt in zip(found["flow_m3h"], found["dt"], strict=True))
    assert total == pytest.approx(volume, rel=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "flow Time;flow ValueY;speed Time;speed ValueY\n{0};60;{0};900\n{1};61;{2};950\n{2};62;;\n",
        "flow;time;speed;time\n60;{0};900;{0}\n61;{1};950;{2}\n62;{2};;\n",
        "flow;;speed;\n{0};60;{0};900\n{1};61;{2};950\n{2};62;;\n",
        "t;flow;t;speed\n0;60;0;900\n60;61;120;950\n120;62;;\n",
    ],
)
def test_a_column_of_times_for_each_tag(tmp_path, text):
    found = readings(write(tmp_path / "h.csv", text.format(at(0), at(60), at(120))))
    assert found == {"dt": [60] * 3, "flow_m3h": [60, 61, 62], "speed_rpm": [900, 900, 950]}


@pytest.mark.parametrize(
    "form",
    [
        *("%a %b %d %H:%M:%S CET %Y", "%Y-%m-%d %H:%M:%S CLST", "%Y-%m-%d %H:%M:%S +0000 UTC"),
        *("%b %d, %Y, %I:%M:%S %p EST", "%Y-%m-%dT%H:%M:%SZ[Etc/UTC]"),
    ],
)
def test_times_with_the_name_of_a_zone(tmp_path, form):
    path = save(tmp_path / "h.csv", [["time", "flow"], [at(600, form), 60], [at(660, form), 61]])
    history = History(path, RIG, Choices())
    assert [history.label(tick.shown_s)[-11:] for tick in history] == ["20 00:10:00", "20 00:11:00"]


def steady(tmp_path, **columns):
    rows = ([at(60 * i), *columns.values()] for i in range(12))
    return save(tmp_path / "h.csv", [["time", *columns], *rows])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"speed": 68}, "'speed' .* Hz or %"),
        ({"speed": 0.68, "flow": 60}, "'speed' .* Hz or %"),
        ({"speed": 1190, "flow": 60, "discharge": 2.8}, "'discharge' .* bar or MPa"),
        ({"flow": 60, "power": 23_000}, "'power' .* in W"),
        ({"solids": 0.42}, "'solids' .* in fraction"),
    ],
)
def test_numbers_that_cannot_be_in_their_unit_are_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=cause):
        readings(steady(tmp_path, **columns))


def test_a_stopped_pump_a_specific_gravity_and_a_speed_in_per_cent_are_read(tmp_path):
    found = readings(steady(tmp_path, speed=1.5, flow=0.2, discharge=3, power=0, density=1.44))
    assert (found["speed_rpm"][0], found["density_kg_m3"][0]) == (1.5, 1440)
    assert readings(steady(tmp_path, speed_pct=50))["speed_rpm"][0] == 870


def test_a_speed_reference_is_read_only_when_asked_for(tmp_path):
    path = steady(tmp_path, speed=1100, **{"Speed setpoint (Hz)": 40})
    assert "speed_ref_rpm" not in readings(path)
    assert readings(path, references=True)["speed_ref_rpm"][0] == 1160


def test_sorting_keeps_a_workbooks_decimal_point(tmp_path):
    rows = [["time", "flow", "power"], [at(60), 61.125, "20,5"], [at(0), 60.125, "20,5"]]
    assert readings(workbook(tmp_path / "h.xlsx", h=rows))["flow_m3h"] == [60.125, 61.125]


@pytest.mark.parametrize(
    ("site", "columns", "expected"),
    [
        ("one-meter", {"flow": 9, "density": 1500}, {"flow_m3h": 9, "density_kg_m3": 1500}),
        ("tailings", {"Flow (l/s)": 10, "solids": 40}, {"flow_m3h": 36, "solids_pct": 40}),
        ("sump", {"Sump level (cm)": 250, "flow": 9}, {"level_m": 2.5, "P1.flow_m3h": 9}),
        ("storage", {"Price (EUR/MWh)": 85, "nivel": 6}, {"tariff_per_kwh": 0.085, "level_m": 6}),
        ("storage", {"Total flow": 9, "solids demand": 7}, {"flow_m3h": 9, "demand_solids_t_h": 7}),
    ],
)
def test_a_stations_own_signals(tmp_path, site, columns, expected):
    found = readings(steady(tmp_path, **columns), load_settings(CONFIG / f"sites/{site}.yaml"))
    assert {key.partition(".")[2]: v[0] for key, v in found.items() if key != "dt"} == expected


def test_a_station_without_a_meter_in_its_settings(tmp_path):
    path = steady(tmp_path, **{"thickeners.flow_m3h": 900, "thickeners.solids_pct": 45})
    found = readings(path, settings_of(thickeners()))
    assert {"thickeners.flow_m3h", "thickeners.A.solids_pct"} <= found.keys()
    assert "thickeners.solids_pct" not in found


@pytest.mark.parametrize("heading", ["Area2/P7/flow", "thickeners/K/flow", "Area2/flow"])
def test_a_path_to_another_pump_is_not_taken(tmp_path, heading):
    found = readings(
        steady(tmp_path, **{heading: 9, "header_kpa": 90}), settings_of(example("moa.yaml"))
    )
    assert list(found) == ["dt", "thickeners.header_kpa"]
