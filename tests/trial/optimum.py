"""The best that could be done on the true plant, found without the daemon's models or search."""

import numpy as np

_SPLIT_STEPS = 300
_FLOW_STEP_M3H = 25.0
_SLOT_S = 900
_LEVELS = 321


def _line_kw(bench, name, flows, back_kpa):
    """Steady electrical power at each flow; infinite past a limit."""
    station, limits = bench.station, bench.section.lines[name]
    line, drive = station.lines[name], bench.settings.pumps[limits.pump]
    powers = np.full(len(flows), np.inf)
    for i, flow in enumerate(flows.tolist()):
        if limits.min_flow_m3h <= flow <= limits.max_flow_m3h:
            speed = station.steady_rpm(line, flow, back_kpa)
            shaft = line.pump.shaft_kw(flow, speed)
            if drive.min_speed_rpm <= speed <= drive.max_speed_rpm and shaft <= drive.motor_kw:
                powers[i] = line.pump.supply.electrical_kw(shaft)
    return powers


def least_sum(costs):
    """Choose an index into each array, adding up to the last index, for the least total."""
    count = len(costs[0])
    before = np.arange(count)[:, None] - np.arange(count)
    best, choices = costs[0], []
    for cost in costs[1:]:
        totals = np.where(before >= 0, best[before] + cost, np.inf)
        best = totals.min(axis=1)
        choices.append(totals.argmin(axis=1))
    left, picked = count - 1, []
    for choice in reversed(choices):
        picked.insert(0, choice[left])
        left -= choice[left]
    return best[-1], [left, *picked]


def _best_split(bench, names, total):
    """The kW and t/h at the least kWh per dry tonne, by Dinkelbach's method."""
    flows, back = np.linspace(0, total, _SPLIT_STEPS + 1), bench.station.back_kpa(total)
    powers = [_line_kw(bench, name, flows, back) for name in names]
    tonnes = [flows * bench.station.lines[name].in_pump.solids_kg_m3 / 1000 for name in names]
    kw, t_h = 0.0, 1.0
    for _ in range(3):
        least, picked = least_sum([p - kw / t_h * t for p, t in zip(powers, tonnes, strict=True)])
        if not np.isfinite(least):
            return np.nan, np.nan
        kw, t_h = (sum(x[i] for x, i in zip(v, picked, strict=True)) for v in (powers, tonnes))
    return kw, t_h


def against_best_split(bench):
    """The running pumps' kW and t/h now, and at best, for the slurry now in each pipe."""
    station = bench.station
    names = [name for name, line in station.lines.items() if line.turning]
    power = sum(bench.plc.true_values(bench.name, name)["power_kw"] for name in names)
    return power, station.solids_t_h, *_best_split(bench, names, station.flow_m3h)


class Costs:
    """The true plant's least power against flow and level, on its mean slurry."""

    def __init__(self, bench):
        station, tank, demand = bench.station, bench.section.tank, bench.section.demand
        self.tank, self.target_m = tank, demand.level_m
        self.flows = np.arange(demand.min_flow_m3h, demand.max_flow_m3h + 1, _FLOW_STEP_M3H)
        self.levels = np.linspace(tank.min_level_m, tank.max_level_m, 3)
        self.names = list(station.lines)
        level = station.tank.level_m
        for line in station.lines.values():
            line.fill(line.feed.ore.parcel(line.truth, line.truth["solids_pct"], 1.0))
        station.header.fill(line.entering)
        self.splits, powers = {}, []
        for station.tank.level_m in self.levels.tolist():
            powers.append([self._least_kw(bench, total) for total in self.flows.tolist()])
        self.powers = np.array(powers)
        station.tank.level_m = level
        station.fill()

    def _least_kw(self, bench, total):
        flows = np.arange(0, total + 1, _FLOW_STEP_M3H)
        back = bench.station.back_kpa(total)
        costs = [_line_kw(bench, name, flows, back) for name in self.names]
        for cost in costs:
            cost[0] = 0.0
        least, picked = least_sum(costs)
        if bench.station.tank.level_m == self.levels[1]:
            self.splits[total] = {n: flows[i] for n, i in zip(self.names, picked, strict=True) if i}
        return least

    def pumps_for(self, flow_m3h):
        """The best pumps and their flows, at the middle level."""
        return self.splits[self.flows[np.abs(self.flows - flow_m3h).argmin()]]

    def kw(self, levels):
        """A row for each level, and a column for each of `flows`."""
        return np.column_stack([np.interp(levels, self.levels, p) for p in self.powers.T])

    def hindsight_saving(self, draws_m3h, prices, dt):
        """Of the best schedule against holding the level, knowing every draw beforehand.

        The schedule ends where it began, at the level that suits it best. It pays nothing for
        starts, and keeps no margin from the tank's limits.
        """
        each = round(_SLOT_S / dt)
        draws, prices = (v[: len(v) // each * each].reshape(-1, each) for v in (draws_m3h, prices))
        draws, prices = draws.mean(axis=1), prices.mean(axis=1)
        held = np.interp(draws, self.flows, self.kw([self.target_m])[0]) @ prices
        levels = np.linspace(self.tank.min_level_m, self.tank.max_level_m, _LEVELS)
        starts = range(0, _LEVELS - 1, _LEVELS // 8)
        return 1 - min(self._least_cost(levels, draws, prices, i) for i in starts) / held

    def _least_cost(self, levels, draws, prices, start):
        powers, dear = self.kw(levels), 10 * self.powers[np.isfinite(self.powers)].max()
        # A steep price for ending low or passing a limit, where infinity would spoil the slopes.
        per_m = dear * prices.max() * self.tank.area_m2 / self.flows[-1] * 3600 / _SLOT_S
        ahead = per_m * np.maximum(levels[start] - levels, 0)
        for draw, price in zip(draws[::-1], prices[::-1], strict=True):
            then = levels[:, None] + (self.flows - draw) * _SLOT_S / 3600 / self.tank.area_m2
            past = np.abs(then - np.clip(then, levels[0], levels[-1]))
            ahead = (price * powers + np.interp(then, levels, ahead) + per_m * past).min(axis=1)
        return ahead[start]
