"""slurryd beside a swept PI, on sites that are drawn at random."""

from typing import NamedTuple

import numpy as np

from tests.loop import merged
from tests.trial import upsets
from tests.trial.ablations import without
from tests.trial.bench import Bench, Daemon
from tests.trial.cases import FAULTS
from tests.trial.measures import measure
from tests.trial.rivals import PI, EvenShares, Pressure
from tests.trial.scorecard import table
from tests.trial.sites import INSTRUMENTS, site
from tests.trial.sweep import pattern_search
from tests.trial.targets import Result, word_for

TUNING_SITES, REPORTING_SITES = range(1, 13), range(3001, 3025)
SCENARIOS = (*upsets.UPSETS, *upsets.FAILURES)
# A run ends off its demand if its last minute is this far out, and twice as far as the PI's.
_OFF_PCT = 3.0
_LAST_S = 60


class SiteCase(NamedTuple):
    plant: str
    scenario: str
    seed: int

    def __str__(self):
        return f"{self.site} {self.scenario}"

    @property
    def site(self):
        return site(self.seed)

    @property
    def script(self):
        return upsets.scenario(self.scenario)

    def data(self):
        return merged(self.site.truth, {"simulation": {"events": list(self.script.events)}})

    def believed(self):
        return self.site.believed


def cases_at(seed):
    """Failures are scored on a demand of flow, where a wrong meter moves the PI's flow too."""
    drawn = site(seed)
    fitted = INSTRUMENTS[drawn.instruments] if drawn.demand == "flow" else ()
    failures = [name for name in upsets.FAILURES if FAULTS[name]["signal"] in fitted]
    return [SiteCase("sites", name, seed) for name in (*upsets.UPSETS, *failures)]


class Cascade(EvenShares):
    """An averaging level loop sets the total flow, and a flow loop on each line holds its share."""

    reads = ("flow_m3h", "level_m")

    def __init__(self, bench, gains):
        super().__init__(bench, gains)
        self._level = PI(gains["level_kp"], gains["level_ti_s"], gains["filter_s"])
        self._total = bench.case.site.flow_m3h

    def control(self, time_s, running, dt):
        self._total -= self._level.change(self.section.demand.level_m, self.seen("", "level_m"), dt)
        for name in running:
            share, seen = self._total / len(running), self.seen(name, "flow_m3h")
            self.move(name, self.loops[name].change(share, seen, dt), dt)


_RIVALS = {"flow": EvenShares, "level": Cascade, "pressure": Pressure}


def _figures(bench, control):
    record = bench.run(control)
    figures, last = measure(record), record["time_s"] > record["time_s"][-1] - _LAST_S
    if "level_m" in record.trends:
        tank, level = record.section.tank, record["level_m"][last].mean()
        beyond = max(tank.min_level_m - level, level - tank.max_level_m, 0.0)
        ends = 100 * beyond / (tank.max_level_m - tank.min_level_m)
        figures["score"] = figures["roughness_m3h_min"]
    else:
        ends = 100 * abs(np.mean(record["delivered"][last] / record["wanted"][last]) - 1)
        figures["score"] = figures["error_pct"]
    return record, figures | {"ends_pct": float(ends), "ends_shed": not record["permit"][-1]}


def run_rival(case, gains):
    bench = Bench(case)
    return _figures(bench, _RIVALS[case.site.demand](bench, gains))


def run_daemon(case):
    bench = Bench(case)
    return _figures(bench, Daemon(bench))


def swept_gains(seed):
    """The best for this site's steps; for a level, the smoothest that keeps the band."""
    drawn = site(seed)
    case = SiteCase("sites", "inflow" if drawn.demand == "level" else "steps", seed)
    speed = drawn.truth["pumps"]["A"]["reference_speed_rpm"]
    gains = {"kp": 0.15 * speed * drawn.pumps / drawn.flow_m3h, "ti_s": 5}
    if drawn.demand == "pressure":
        gains = {"kp": 0.15 * speed / drawn.rise_kpa, "ti_s": 3}
    if drawn.demand == "level":
        gains |= {"level_kp": 0.2 * drawn.flow_m3h, "level_ti_s": 1200, "filter_s": 15}
        gains |= {"kp": gains["kp"] / 2}

    def cost(gains):
        figures = run_rival(case, gains)[1]
        return figures["score"] * (1 + figures["past_s"].get("level", 0))

    return pattern_search(gains, cost)


def judge_site(seed, scenarios, switched_off=None):
    gains = swept_gains(seed)
    chosen = [case for case in cases_at(seed) if case.scenario in scenarios]
    with without(switched_off):
        return [Result(case, run_daemon(case)[1], run_rival(case, gains)[1]) for case in chosen]


def ends_off(result):
    return result.ours["ends_pct"] > max(_OFF_PCT, 2 * result.rival["ends_pct"])


def _ratios(results):
    return [result.ratio("score") for result in results]


def targets(results):
    """Each that the results bear on: its name, the figure, the must and the aim."""
    upset = [r for r in results if not r.case.script.failed]
    failed = [r for r in results if r.case.script.failed]
    if upset:
        ratios = _ratios(upset)
        yield "upsets: ratio to the PI, median", np.median(ratios), 1.0, 0.7
        yield "upsets: ratio to the PI, 90th percentile", np.percentile(ratios, 90), 1.2, 1.0
        yield "upsets: ratio to the PI, worst", max(ratios), 1.5, 1.2
        yield "upsets: runs that end off the demand", sum(map(ends_off, upset)), 0, 0
        alarmed = np.mean([bool(r.ours["false_alarms"]) for r in upset])
        yield "upsets: share of runs with a false alarm", alarmed, 1 / 40, 0
    if failed:
        yield "failures: ratio to the PI, worst", max(_ratios(failed)), 1.0, 1.0
    for instruments, must, aim in (("full", 4, 2), ("pressure", None, 2)):
        if late := [r.ours["late_pct"] for r in failed if r.case.site.instruments == instruments]:
            yield f"failures, {instruments} instruments: % after ten minutes", max(late), must, aim
    named = [r for r in failed if r.ours["named_after_s"] is not None and not r.ours["ends_shed"]]
    if named:
        yield "named and not shed: % at the end", max(r.ours["ends_pct"] for r in named), 15, 5


def site_tables(results):
    """The text, and whether a must was missed."""
    groups = {name: [r for r in results if r.case.scenario == name] for name in SCENARIOS}
    for demand in _RIVALS:
        of_kind = (r for r in results if r.case.site.demand == demand)
        groups[f"all upsets, {demand}"] = [r for r in of_kind if not r.case.script.failed]
    heads = ("runs", "median", "90th", "worst", "over 1", "false alarm", "off", "named", "shed")
    rows = [("ratio to the PI", *heads, "worst run")]
    for name, group in ((name, group) for name, group in groups.items() if group):
        ratios = _ratios(group)
        counts = (
            sum(ratio > 1 for ratio in ratios),
            sum(bool(r.ours["false_alarms"]) for r in group),
            sum(map(ends_off, group)),
            sum(r.ours["named_after_s"] is not None for r in group),
            sum(r.ours["ends_shed"] for r in group),
        )
        figures = (f"{np.percentile(ratios, share):.2f}" for share in (50, 90, 100))
        worst = group[np.argmax(ratios)].case
        rows.append((name, str(len(group)), *figures, *map(str, counts), str(worst)))
    judged = [("random sites", "figure", "must", "aim", "")]
    for name, figure, must, aim in targets(results):
        bounds = ("" if bound is None else f"{bound:g}" for bound in (must, aim))
        judged.append((name, f"{figure:.3g}", *bounds, word_for(figure, must, aim)))
    return f"{table(rows)}\n\n{table(judged)}", any(row[-1] == "MISSED" for row in judged)
