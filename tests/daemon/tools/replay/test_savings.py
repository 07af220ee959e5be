"""What a replay claims, against the simulated plant that made its history."""

import random
from datetime import timedelta

import pytest

from slurryd.daemon.runtime.demo import example
from slurryd.daemon.tools.replay import tables
from slurryd.daemon.tools.replay.history import Choices, History
from slurryd.daemon.tools.replay.player import play
from tests.daemon.tools.replay.histories import START, keep, replayed, save, simulate
from tests.daemon.tools.replay.test_exports import CASES
from tests.loop import merged, rig, settings_of, thickeners

UNEVEN = {n: {"running": True, "speed_rpm": rpm} for n, rpm in (("A", 950), ("F", 1350))}
WASTEFUL = thickeners(simulation={"stations": {"thickeners": {"lines": UNEVEN}}})
TARIFF = [{"from": "00:00", "per_kwh": 0.1}, {"from": "12:00", "per_kwh": 0.4}]


@pytest.fixture
def replay(tmp_path):
    def run(rows, data):
        summary = replayed(settings_of(data), save(tmp_path / "history.csv", rows))
        return next(iter(summary.stations.values()))

    return run


def held(rows, count, step_s):
    """The last row, again and again."""
    times = (START + timedelta(seconds=i * step_s) for i in range(count))
    return [rows[0], *([str(time), *rows[-1][1:]] for time in times)]


def test_a_saving_the_size_of_the_models_error_is_not_shown(replay):
    rows = list(simulate(WASTEFUL, 12))
    sound = replay(rows, WASTEFUL)
    assert sound.saving_shown
    assert sum(sound.saving_causes_kwh.values()) == pytest.approx(sound.modelled_saving_kwh)
    chance = random.Random(1)
    for row in rows[1:]:
        for i in (i for i, heading in enumerate(rows[0]) if heading.endswith("power_kw")):
            row[i] = f"{float(row[i]) * chance.uniform(0.5, 1.5):.6g}"
    doubtful = replay(rows, WASTEFUL)
    low, high = doubtful.modelled_saving_interval_pct
    assert low < 0 < doubtful.modelled_saving_pct < high
    assert tables.figures(doubtful)[0][:2] == ("Modelled saving", "no saving shown")
    # Noise that is even between 0.5 and 1.5 is 25 % off its mean, and nothing can predict it.
    assert min(doubtful.power_error_pct, doubtful.plain_mean_error_pct) > 20


def test_a_model_that_nothing_checks_shows_no_saving(replay):
    station = replay(keep(list(simulate(WASTEFUL, 6)), "flow_m3h"), WASTEFUL)
    assert station.modelled_saving_pct > 5
    assert (station.modelled_saving_interval_pct, station.saving_shown) == (None, False)


def test_the_model_beats_the_plain_mean_where_the_duty_moves(replay):
    duties = [list(simulate(rig(simulation={"local_flow_pct": p}), 2)) for p in (70, 100, 130)]
    rows = held(duties[0], 18, 600)
    for i, row in enumerate(rows[1:]):
        row[1:] = duties[i // 2 % 3][-1][1:]
    station = replay(rows, rig())
    misfit = station.lines["B1"].misfit["discharge_kpa"]
    assert misfit.learned_error_pct < misfit.plain_mean_error_pct / 3


def test_wear_costs_what_an_overhaul_would_save(replay):
    worn, sound = (
        list(simulate(thickeners(simulation={"efficiency_multiplier": m}), 12)) for m in (0.8, 1)
    )
    station = replay(held(worn, 48, 600), thickeners())
    place = worn[0].index("thickeners.A.power_kw")
    extra_kw = float(worn[-1][place]) - float(sound[-1][place])
    assert station.lines["A"].wear_kwh == pytest.approx(extra_kw * 8, rel=0.15)


def test_a_row_that_averages_a_start_or_a_stop_counts_only_in_the_totals(tmp_path):
    shares = [0, 0, 0.4, 1, 1, 1, 1, 1, 1, 0.7, 0, 0]
    rows = [[i, 66 * share, 1190 * share, 23 * share] for i, share in enumerate(shares)]
    summary = replayed(
        settings_of(rig()),
        save(tmp_path / "h.csv", [["time (h)", "flow", "speed", "power"], *rows]),
    )
    station = summary.stations["loop"]
    assert [(each.rows, each.first_line) for each in summary.skipped] == [(2, 4)]
    assert (summary.rows, summary.cycles, station.compared_h) == (12, 10, 6)
    assert station.energy_kwh == pytest.approx(23 * sum(shares), rel=0.002)


def test_steady_rows_share_a_cycle_and_give_the_same_totals(tmp_path):
    chance, settings = random.Random(2), settings_of(rig())
    rows = [["time (min)", "flow", "speed", "power"]]
    for i in range(240):
        duty = (66, 1190, 23) if i < 150 else (75, 1290, 29)
        rows.append([i, *(f"{value * chance.gauss(1, 0.003):.2f}" for value in duty)])
    path = save(tmp_path / "h.csv", rows)
    quick, slow = (
        play(settings, History(path, settings, Choices()), every_row=each) for each in (False, True)
    )
    assert (slow.summary.cycles, quick.summary.rows) == (240, 240)
    assert quick.summary.cycles < 80
    assert None not in quick.trends.series("loop", "B1", "flow_m3h")
    one, other = (result.summary.stations["loop"] for result in (quick, slow))
    assert one.energy_kwh == pytest.approx(sum(float(row[3]) for row in rows[1:]) / 60, rel=1e-3)
    assert one.dry_tonnes == pytest.approx(other.dry_tonnes, rel=2e-3)


@pytest.mark.parametrize(
    ("times", "price"),
    [
        (["2024-01-20 11:30", "2024-01-20 11:40"], 0.1),
        (["2024-01-20T11:30Z", "2024-01-20T11:40Z"], 0.4),
        (["2024-01-20", "2024-01-21"], 0.25),
        (["11:30", "11:40"], 0.25),
    ],
    ids=["the plant's clock", "UTC", "whole days", "no dates"],
)
def test_each_row_pays_the_tariff_of_its_time(replay, times, price):
    data = rig(energy={"tariff": TARIFF, "time_zone": "Europe/Madrid"})
    station = replay([["time", "flow", "power"], *([time, 66, 23] for time in times)], data)
    assert station.cost == pytest.approx(price * station.energy_kwh)


def test_a_price_column_outranks_the_tariff(replay):
    rows = [["time (h)", "flow", "power", "price (EUR/MWh)"], [0, 66, 20, 50], [1, 66, 20, 150]]
    assert replay(rows, rig()).cost == pytest.approx(20 * 0.05 + 20 * 0.15, rel=0.002)


@pytest.mark.parametrize("site", ["one-meter", "sump", "tailings", "storage"])
def test_each_site_gives_its_energy_and_tonnes(replay, site):
    data = example(f"sites/{site}.yaml")
    rows = list(simulate(merged(data, {"simulation": {"realistic": True}}), 8, own=True))
    station = replay(rows, data)
    powers = [float(cell) for row in keep(rows, "power_kw")[1:] for cell in row[1:]]
    assert not powers or station.energy_kwh == pytest.approx(sum(powers) / 60, rel=0.01)
    assert station.dry_tonnes > 0
    assert station.modelled_saving_interval_pct is not None


def test_a_schedule_gains_by_the_level_and_by_the_tariff_only_where_it_varies(replay):
    data = example("sites/storage.yaml")
    rows = held(
        list(simulate(merged(data, {"simulation": {"realistic": True}}), 8, own=True)), 25, 3600
    )
    timed = replay(rows, data).schedule
    flat = replay(rows, data | {"energy": {"tariff_per_kwh": 0.2}}).schedule
    assert timed.hours == pytest.approx(24)
    assert flat.by_tariff_pct == pytest.approx(0, abs=1e-6)
    assert timed.by_level_pct == pytest.approx(flat.saving_pct, abs=0.5)
    assert timed.by_tariff_pct > 2 and flat.saving_pct > 2
    narrow = merged(data, {"stations": {"thickeners": {"tank": {"area_m2": 20}}}})
    assert "holds less than 1 h" in " ".join(replay(rows, narrow).missing)


def test_water_has_a_plan_and_a_high_tank_lowers_the_plans_power():
    water, level = (
        replayed(settings_of(rig()), CASES / f"{name}.csv").stations["loop"]
        for name in ("water", "level")
    )
    # 22 t of water were pumped.
    assert (water.shortfall_h, water.dry_tonnes) == (0, pytest.approx(0, abs=0.001 * 22))
    assert water.modelled_saving_pct == pytest.approx(0, abs=0.5)
    assert level.advised_power_kw == pytest.approx(15.63, rel=0.05)
