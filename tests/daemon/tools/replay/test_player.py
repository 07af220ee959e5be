"""What a replay finds, against the simulated plant that made its history."""

from functools import cache

import pytest

from slurryd.daemon.runtime.demo import example
from tests.daemon.tools.replay.histories import keep, replayed, save, simulate
from tests.loop import CONFIG, WRONG_MODEL, rig, settings_of, thickeners, trains

TRUTH = {**WRONG_MODEL, "local_flow_pct": 100}
PLANT = thickeners(simulation=TRUTH)
ROWS = 30


@cache
def recorded():
    return list(simulate(PLANT, ROWS))


def total(rows, ending):
    """The mean over the rows of the sum of some columns."""
    body = keep(rows, ending)[1:]
    return sum(float(cell) for row in body for cell in row[1:]) / len(body)


@pytest.fixture
def replay(tmp_path):
    def run(rows, data=PLANT):
        summary = replayed(settings_of(data), save(tmp_path / "history.csv", rows))
        return next(iter(summary.stations.values()))

    return run


def test_it_learns_the_truth_and_counts_the_energy(replay):
    station = replay(recorded())
    for name in "ABCE":
        line = station.lines[name]
        assert line.learned["head"].multiplier == pytest.approx(0.85, rel=0.03)
        assert line.learned["friction"].multiplier == pytest.approx(1.25, rel=0.06)
        misfit = line.misfit["speed_rpm"]
        assert misfit.settings_error_pct > 8
        assert misfit.learned_error_pct < 1
    assert not station.lines["F"].learned
    assert station.energy_kwh == pytest.approx(total(recorded(), "power_kw") / 2, rel=0.002)


def follow_the_advice(replay, **top):
    """The replay of a wasteful plant, and what the plant then saves at the advised speeds."""
    uneven = {n: {"running": True, "speed_rpm": rpm} for n, rpm in (("A", 950), ("F", 1350))}
    wasteful = thickeners(simulation={"stations": {"thickeners": {"lines": uneven}}}, **top)
    before = list(simulate(wasteful, 10))
    station = replay(before, wasteful)
    speeds = station.plans[0].speeds_rpm
    lines = {n: {"running": n in speeds, "speed_rpm": speeds.get(n, 0)} for n in "ABCDEF"}
    after = list(
        simulate(thickeners(simulation={"stations": {"thickeners": {"lines": lines}}}, **top), 10)
    )

    def kwh_per_t(rows):
        density, flow = keep(rows, "density_kg_m3")[1:], keep(rows, "flow_m3h")[1:]
        t_h = sum(
            float(q) * 3.55 * (float(rho) - 996) / (3550 - 996)
            for flows, densities in zip(flow, density, strict=True)
            for q, rho in zip(flows[1:], densities[1:], strict=True)
        )
        return total(rows, "power_kw") * len(flow) / t_h

    return station, 100 * (1 - kwh_per_t(after) / kwh_per_t(before))


def test_the_plant_gives_the_modelled_saving_when_it_follows_the_advice(replay):
    # A curve means the same to the simulator and to the cycle at every flow. A map does not.
    curve = {"efficiency_map_pct": None, "efficiency_pct": [0, 0.2731, -0.0003008]}
    station, true_pct = follow_the_advice(replay, pumps={"b1": curve})
    assert true_pct > 5
    low, high = station.modelled_saving_interval_pct
    assert station.saving_shown and low < true_pct < high
    assert station.modelled_saving_pct == pytest.approx(true_pct, abs=1)


def test_the_interval_holds_where_the_advice_leaves_an_efficiency_maps_data(replay):
    station, true_pct = follow_the_advice(replay)
    assert min(station.plans[0].flows_m3h.values()) < 0.5 * PLANT["pumps"]["b1"]["best_flow_m3h"]
    low, high = station.modelled_saving_interval_pct
    assert station.saving_shown and low < true_pct < high


def test_the_tonnes_do_not_follow_a_meter_that_is_not_believed(replay):
    rows, place = [list(row) for row in recorded()], recorded()[0].index("thickeners.A.flow_m3h")
    for row in rows[16:]:
        row[place] = f"{0.4 * float(row[place]):.6g}"
    assert replay(rows).dry_tonnes == pytest.approx(replay(recorded()).dry_tonnes, rel=0.01)


def test_pumping_less_than_the_settings_demand_is_no_saving(replay):
    data = rig(simulation={"local_flow_pct": 70})
    station = replay(list(simulate(data, 12)), data)
    assert station.demand == "recorded_flow"
    assert station.plans[0].flows_m3h["B1"] == pytest.approx(0.7 * 64, rel=0.01)
    assert station.modelled_saving_pct == pytest.approx(0, abs=0.3)


def test_a_demand_column_is_planned_for(replay):
    rows = [[*row, 1200 if i else "demand"] for i, row in enumerate(recorded()[:6])]
    station = replay(rows)
    assert station.demand == "column"
    assert sum(station.plans[0].flows_m3h.values()) == pytest.approx(1200, rel=0.005)


def test_nothing_is_counted_in_a_gap_or_while_every_flow_is_bad(replay):
    rows = [list(row) for row in recorded()[:7] + recorded()[-6:]]
    for row in rows[2:4]:
        row[:] = ["#COM" if "flow" in h else cell for h, cell in zip(rows[0], row, strict=True)]
    station = replay(rows)
    assert station.energy_kwh == pytest.approx(total(recorded(), "power_kw") * 10 / 60, rel=0.01)
    assert station.compared_h <= 10.001 / 60
    assert "Every flow was bad for 0.0333 h" in " ".join(station.missing)


def test_a_pump_that_stops_between_two_minutes_is_no_spike(tmp_path):
    rows = [["time (min)", "flow", "speed"], *([i, 64 * (i < 3), 1400 * (i < 3)] for i in range(6))]
    summary = replayed(settings_of(rig()), save(tmp_path / "h.csv", rows))
    assert summary.stations["loop"].lines["B1"].running_h == pytest.approx(3 / 60)


def test_the_settings_valid_range_holds(tmp_path):
    rows = [["time (min)", "flow"], *([i, 999 if i == 2 else 64] for i in range(6))]
    summary = replayed(settings_of(rig()), save(tmp_path / "h.csv", rows))
    assert summary.columns[0].bad == {"outside -2 to 200": 1}
    assert summary.stations["loop"].plans[0].flows_m3h["B1"] == pytest.approx(64, rel=0.01)


def test_flow_and_speed_alone_give_one_combined_factor(replay):
    station = replay(keep(recorded()[:12], "flow_m3h", "speed_rpm"))
    assert "efficiency" not in station.lines["A"].learned
    assert station.lines["A"].misfit["speed_rpm"].learned_error_pct < 1
    assert station.lines["A"].wear_kwh is None
    assert "combined" in station.lines["A"].learning
    assert "energy is modelled" in " ".join(station.missing)


def test_speeds_alone_give_the_modelled_flow(replay):
    rows = list(simulate(thickeners(), 8))
    station = replay(keep(rows, "speed_rpm"))
    assert sum(station.plans[0].flows_m3h.values()) == pytest.approx(
        total(rows, "flow_m3h"), rel=0.02
    )
    assert station.energy_kwh == pytest.approx(total(rows, "power_kw") * 8 / 60, rel=0.02)


def test_lines_without_columns_are_never_advised(replay):
    station = replay(keep(recorded()[:6], "A.flow_m3h", "E.flow_m3h"))
    assert {line for plan in station.plans for line in plan.flows_m3h} <= {"A", "E"}
    assert "No flow or speed for B, C, D, F" in " ".join(station.missing)


def test_a_stopped_train_and_the_autoclaves_pressure_are_no_saving(replay):
    stopped = {"stations": {"autoclave_feed": {"lines": {"B": {"running": False}}}}}
    data = trains(simulation=stopped)
    rows = list(simulate(data, 6))
    higher = trains({"lines": {"A": {"demand": {"discharge_kpa": 4200}}}})
    same, other = replay(rows, data), replay(rows, higher)
    assert same.plans[0].flows_m3h == {"A": pytest.approx(total(rows, "A.flow_m3h"), rel=0.01)}
    assert other.modelled_saving_kwh == pytest.approx(
        same.modelled_saving_kwh, abs=0.002 * same.energy_kwh
    )


def test_the_slurry_alone_gives_plans_and_says_what_is_missing(tmp_path):
    lines = (CONFIG / "data" / "plant-history.csv").read_text().splitlines()
    (path := tmp_path / "h.csv").write_text("\n".join(lines[:7]))
    summary = replayed(
        settings_of(example("moa.yaml")),
        path,
        columns=["preheated_solids_pct=autoclave_feed.solids_pct"],
    )
    station = summary.stations["thickeners"]
    assert (summary.interval_s, summary.replayed_h) == (86_400, 6 * 24)
    assert (station.energy_kwh, station.modelled_saving_kwh) == (None, None)
    assert "No flow_m3h or speed_rpm" in station.missing[-1]
    assert "solids_min_pct" in station.shortfall
    assert sum(station.plans[0].flows_m3h.values()) == pytest.approx(1600, abs=5)
    assert len(summary.stations["autoclave_feed"].plans[0].flows_m3h) == 10
    assert [column.heading for column in summary.unused_columns] == ["preheated_temperature_c"]
