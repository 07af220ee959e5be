"""One line of a plant, studied while the rest of its station keeps to the nominal plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.plant import (
    BoosterModel,
    LineModel,
    ParallelModel,
    SeriesModel,
    StationModel,
)
from slurryd.models.centrifugal import runout_m3h
from slurryd.models.header import Blend, Header, blend
from slurryd.models.line import Duty, Line
from slurryd.models.numeric import Values, bracketed_root, last_root
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.booster import solve_booster
from slurryd.models.optimiser.parallel import solve
from slurryd.models.optimiser.problem import Candidate, Limit
from slurryd.models.optimiser.series import solve_series
from slurryd.models.slurry import Slurry

EFFICIENT_SHARE = 0.9


class Neighbour(NamedTuple):
    slurry: Slurry
    flow_m3h: float


@dataclass(frozen=True)
class Study:
    station: str
    model: LineModel[Any]
    candidate: Candidate
    planned_m3h: float | None
    header: Header = Header()  # noqa: RUF009
    neighbours: tuple[Neighbour, ...] = ()
    interstage_kpa: float = 0.0
    remark: str = ""

    @property
    def line(self) -> Line:
        return self.candidate.line

    def _on(self, line: Line) -> "Study":
        return replace(self, candidate=replace(self.candidate, line=line))

    def at_solids(self, solids_pct: float) -> "Study":
        conditions = self.line.slurry.conditions._replace(solids_pct=solids_pct)
        return self._on(replace(self.line, slurry=self.model.material.at(conditions)))

    def carrying(self, change: Callable[[Slurry], Slurry]) -> "Study":
        """The same plant, with every line's slurry changed."""
        neighbours = tuple(Neighbour(change(n.slurry), n.flow_m3h) for n in self.neighbours)
        changed = self._on(replace(self.line, slurry=change(self.line.slurry)))
        return replace(changed, neighbours=neighbours)

    def blend(self, flow_m3h: Values) -> Blend:
        return blend(
            [self.line.slurry, *(n.slurry for n in self.neighbours)],
            [flow_m3h, *(n.flow_m3h for n in self.neighbours)],
        )

    def back_kpa(self, flow_m3h: Values) -> Values:
        return self.interstage_kpa + self.header.pressure_kpa(self.blend(flow_m3h))

    def system_head_m(self, flow_m3h: Values) -> Values:
        suction, discharge = self.line.flanges(flow_m3h, self.back_kpa(flow_m3h))
        return self.line.metres(discharge - suction)

    def duty(self, flow_m3h: Values) -> Duty:
        return self.line.duty(flow_m3h, self.back_kpa(flow_m3h))

    def runout_m3h(self, speed_rpm: float) -> float:
        return float(runout_m3h(self.line.pump.head_curve) * self.line.pump.speed_ratio(speed_rpm))

    def flow_at(self, speed_rpm: float) -> float:
        """Where the curves cross; zero where the pump cannot move the slurry."""

        def shortfall(flow: Values) -> Values:
            return -self.line.surplus_m(flow, speed_rpm, self.back_kpa(flow))

        if self.line.slurry.settling:  # the curves may cross again, over a bed
            return last_root(shortfall, self.runout_m3h(speed_rpm), 1e-6)
        return float(bracketed_root(shortfall, 0.0, self.runout_m3h(speed_rpm), 1e-6))

    def broken(self, duty: Duty) -> list[Limit]:
        checks = (
            *limits.flow_checks(self.candidate, duty.flow_m3h),
            *limits.duty_checks(self.candidate, duty),
        )
        return limits.past("", checks, limits.BINDS_WITHIN)

    def share_of_best(self, duty: Duty) -> float:
        """The efficiency over the best that the pump could reach on this slurry."""
        best = self.line.pump.best_efficiency(self.candidate.max_flow_m3h)
        return float(duty.efficiency / duty.efficiency_ratio / best)


def _pick(kind: str, name: str | None, names: list[str]) -> str:
    if name is not None and name not in names:
        raise InputError(f"--{kind}: no {kind} {name!r}; there is {', '.join(names)}")
    return name or names[0]


def _parallel(station: ParallelModel, name: str | None) -> Study:
    solution = solve(station.problem())
    flows = {n: float(duty.flow_m3h) for n, duty in solution.best.duties.items()}
    name = _pick("line", name, sorted(station.lines, key=lambda n: n not in flows))
    neighbours = (
        Neighbour(station.lines[n].nominal.slurry, q) for n, q in flows.items() if n != name
    )
    return Study(
        station.name,
        station.lines[name],
        station.candidate(name),
        flows.get(name),
        station.header,
        tuple(neighbours),
        remark=solution.reason,
    )


def _series(station: SeriesModel, name: str | None) -> Study:
    """One pump and its pipe, between the pressures that the plan has at the two ends."""
    plan = solve_series(station.problem())
    name = _pick("line", name, sorted(station.lines, key=lambda n: n not in plan.duties))
    if name not in plan.duties:
        raise InputError(f"--line: the plan does not run {name}, so its pressures are not known")
    pump, duty = station.pump(name), plan.duties[name]
    own = pump.line.flanges(duty.flow_m3h)
    line = replace(
        pump.line,
        suction_level_m=pump.line.suction_level_m + pump.line.metres(duty.suction_kpa - own[0]),
        end_kpa=pump.line.end_kpa + duty.discharge_kpa - own[1],
    )
    highest = runout_m3h(line.pump.head_curve) * line.pump.speed_ratio(line.pump.max_speed_rpm)
    margin = station.settings.deposit_margin
    candidate = Candidate(name, line, 0.0, highest, pump.max_discharge_kpa, deposit_margin=margin)
    remark = "the other pumps are taken to hold the plan's pressures at both ends of this line"
    remark += "" if plan.feasible else ", and the plan does not meet the demand"
    return Study(station.name, station.lines[name], candidate, plan.flow_m3h, remark=remark)


def _booster(station: BoosterModel, name: str | None) -> Study:
    name = _pick("line", name, list(station.lines))
    model, plan = station.lines[name], solve_booster(station.problem(name))
    second = station.displacement_pumps[name]
    highest = second.displacement_m3h_per_rpm * second.max_speed_rpm
    candidate = Candidate(
        name, model.nominal, 0.0, highest, model.settings.max_discharge_kpa or float("inf")
    )
    return Study(
        station.name,
        model,
        candidate,
        plan.flow_m3h,
        interstage_kpa=plan.interstage_kpa,
        remark=plan.reason,
    )


def study_line(plant: dict[str, StationModel], station: str | None, line: str | None) -> Study:
    """The default is the first line that the plan runs, in the first station that has `line`."""
    found = plant[
        _pick("station", station, sorted(plant, key=lambda n: line not in plant[n].lines))
    ]
    if isinstance(found, SeriesModel):
        return _series(found, line)
    return _parallel(found, line) if isinstance(found, ParallelModel) else _booster(found, line)
