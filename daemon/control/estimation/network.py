"""The pressures, powers and readings that a set of estimates implies.

The equations are worked out for the estimates and for a small change in each of them at once, as
the columns of one array. That gives every slope that the filter needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation.curves import Curves, PipePoint, PumpPoint, with_affinity
from slurryd.daemon.control.estimation.variables import Layout
from slurryd.daemon.settings.plant import BoosterModel, ParallelModel
from slurryd.models.numeric import GRAVITY, SECONDS_PER_HOUR, Array
from slurryd.models.pipe import Segment

_NUDGE = 1e-6
_KPA_PER_M = GRAVITY / 1000
_TYPICAL_FLOW_SHARE = 0.8
"""Of a pump's best flow: where the learned shapes of its curves leave them as they are."""
LEAST_FRICTION_SHARE = 0.1
_HEAD_DERATING = 0.2
"""Viscosity costs a pump about this much head for each unit of power that it adds."""
GAUGE_LAG_S = 25.0
"""A density gauge's averaging, and the slurry's way to it: 10 to 40 s is usual."""
DENSITY_SPAN = 100.0


@dataclass
class Outputs:
    values: Array
    slopes: Array
    """By each variable."""
    rows: dict[str, slice]
    pumps: list[PumpPoint]
    _lists: dict[str, list[float]] = field(default_factory=dict)

    def move(self, change: Array) -> None:
        self.values = self.values + self.slopes @ change
        self._lists.clear()

    def __getitem__(self, name: str) -> list[float]:
        if name not in self._lists:
            self._lists[name] = self.values[self.rows[name]].tolist()
        return self._lists[name]


def _column(values: Sequence[float]) -> Array:
    return np.array(values, dtype=float)[:, None]


def _length_per_area(segments: Sequence[Segment]) -> float:
    """Times the density, this is the inertia in kPa for each m³/h gained in a second."""
    return sum(s.length_m / s.area_m2 for s in segments) / (1000 * SECONDS_PER_HOUR)


class Network:
    """Pumps that affect each other: a parallel or series station, or one booster train."""

    def __init__(self, config: StationConfig, names: Sequence[str]) -> None:
        model, count = config.model, len(names)
        self.names, self.kind = list(names), model.settings.kind
        lines = [model.lines[name] for name in names]
        self.header = model.header.segments if isinstance(model, ParallelModel) else ()
        self.pipes = [line.nominal.pipe for line in lines] + [self.header] * bool(self.header)
        self.flows = count if self.kind == "parallel" else 1
        self.full_m3h = np.array([config.full_flow_m3h[name] for name in names[: self.flows]])
        self.pumps = [line.nominal.pump for line in lines]
        self.displacement = None
        if isinstance(model, BoosterModel):
            self.displacement = model.displacement_pumps[names[0]]
            self.delivery_kpa = model.settings.lines[names[0]].demand.discharge_kpa
            self._end_kpa = self.nominal_level_m = 0.0
        else:
            self.pumps = [with_affinity(pump) for pump in self.pumps]
            self._end_kpa = model.settings.end_pressure_kpa
            self.nominal_level_m = model.settings.nominal_level_m
        # Rows that far apart are averages, or so old that no gauge is still catching up.
        self._gauge_lag_s = 1.0 if config.cycle_s > 2 * GAUGE_LAG_S else GAUGE_LAG_S
        self.tank = config.tank
        self.band_m = self.tank.max_level_m - self.tank.min_level_m if self.tank else 0.0
        self.curves = [
            Curves(
                x.material, x.nominal.slurry.conditions, x.nominal.pipe, full, with_affinity(pump)
            )
            for x, pump in zip(lines, self.pumps, strict=True)
            for full in [config.full_flow_m3h[x.name]]
        ]
        if self.header:
            first = self.curves[0]
            total = float(self.full_m3h.sum())
            self.curves.append(Curves(first.material, first.conditions, self.header, total))
        densities = [line.nominal.slurry.density_kg_m3 for line in lines]
        self.nominal_density = np.array([*densities, np.mean(densities)][: len(self.pipes)])
        each_line = (
            "head",
            "efficiency",
            "derating",
            "density",
            "gauge_density",
            "gauge_lag",
            "suction_head",
        )
        self.layout = Layout(
            dict.fromkeys(("flow", "metered_flow"), self.flows)
            | dict.fromkeys(each_line, count)
            | dict.fromkeys(("friction", "friction_rate", "pipe_density"), len(self.pipes))
        )
        self._nudges = _NUDGE * np.eye(self.layout.size, self.layout.size + 1, 1)
        self._rise = _column([sum(s.rise_m for s in p if not s.suction) for p in self.pipes])
        self._suction_m = _column(
            [
                x.nominal.suction_level_m - sum(s.rise_m for s in x.nominal.pipe if s.suction)
                for x in lines
            ]
        )
        self._droop = _column([p.best.head_m / p.best.flow_m3h**2 * _KPA_PER_M for p in self.pumps])
        self._best_m3h = _column([p.best.flow_m3h / p.reference_speed_rpm for p in self.pumps])
        self._motor_kw = _column([pump.motor_kw for pump in self.pumps])
        self.pipe_inertia = self.nominal_density * [_length_per_area(p) for p in self.pipes]
        if self.kind == "parallel":
            self.inertia = np.diag(self.pipe_inertia[:count]) + self.pipe_inertia[count:].sum()
        else:
            self.inertia = np.array([[self.pipe_inertia.sum() * (self.kind == "series")]])

    def evaluate(self, x: Array, speeds_rpm: Sequence[float], turning: Sequence[bool]) -> Outputs:
        """`speeds_rpm` has each centrifugal pump's, and then any displacement pump's."""
        count, batch = len(self.names), x[:, None] + self._nudges
        v = {name: batch[part] for name, part in self.layout.at.items()}
        flow = v["flow"] * self.full_m3h[:, None]
        pipe_flow = np.empty_like(v["friction"])
        pipe_flow[:count], pipe_flow[count:] = flow, flow.sum(0)
        flows, densities = pipe_flow[:, 0].tolist(), v["density"][:, 0].tolist()
        pumps = [self.curves[i].pump(flows[i], speeds_rpm[i], densities[i]) for i in range(count)]
        out = self._pipes(v, pipe_flow, flows)
        out |= self._pumps(v, flow, pumps, _column(turning[:count]))
        metered = v["metered_flow"] * self.full_m3h[:, None]
        out |= {
            "flow": flow,
            "metered_flow": metered,
            "station_flow": metered.sum(0, keepdims=True),
            "density": v["gauge_density"],
            "pump_density": v["density"],
            "station_density": v["station_density"],
            "level": self.nominal_level_m + self.band_m * v["level"],
        }
        self._pressures(v, out)
        if self.displacement:
            self._train(v, out, speeds_rpm[-1])
        rows, start = {}, 0
        for name, block in out.items():
            rows[name] = slice(start, start := start + len(block))
        stacked = np.concatenate(list(out.values()))
        return Outputs(stacked[:, 0], (stacked[:, 1:] - stacked[:, :1]) / _NUDGE, rows, pumps)

    def _pipes(self, v: dict[str, Array], flow: Array, flows: list[float]) -> dict[str, Array]:
        density = v["pipe_density"]
        points = zip(self.curves, flows, density[:, 0].tolist(), strict=True)
        p = PipePoint(*np.array([c.pipe(q, rho) for c, q, rho in points]).T[:, :, None])
        more = flow - p.flow_m3h
        thicker = 1 + p.share_by_density * (density - p.density)
        excess = (density - self.nominal_density[:, None]) / DENSITY_SPAN
        multiplier = np.exp(v["friction"] + v["friction_by_density"] * excess)
        modelled, typical = (p.kpa + p.kpa_by_flow * more) * thicker, p.typical_kpa * thicker
        sloped = typical + np.exp(v["pipe_slope"]) * (modelled - typical)
        return {
            "modelled_friction": modelled,
            "typical_friction": typical,
            "friction": multiplier * np.maximum(sloped, LEAST_FRICTION_SHARE * modelled),
            "suction_loss": multiplier * (p.suction_kpa + p.suction_kpa_by_flow * more),
        }

    def _pumps(
        self, v: dict[str, Array], flow: Array, points: list[PumpPoint], turning: Array
    ) -> dict[str, Array]:
        p, density = PumpPoint(*np.array(points).T[:, :, None]), v["density"]
        more, thicker = flow - p.flow_m3h, density - p.density
        excess = (density - self.nominal_density[: len(points), None]) / DENSITY_SPAN
        typical = _TYPICAL_FLOW_SHARE * p.best_flow_m3h
        modelled = p.kpa + p.kpa_by_flow * more + p.kpa_by_density * thicker
        droop = v["pump_droop"] * self._droop * density * (flow * flow - typical * typical)
        modelled_kw = p.kw + p.kw_by_flow * more + p.kw_by_density * thicker
        shape = v["power_slope"] * np.minimum((flow - typical) / p.best_flow_m3h, 1.0)
        power = v["head"] - v["efficiency"] + shape + v["power_by_density"] * excess
        power += v["derating"]
        head = v["head"] + v["head_by_density"] * excess - _HEAD_DERATING * v["derating"]
        shaft = turning * (np.exp(power) * modelled_kw + v["fixed_loss"] * self._motor_kw)
        return {
            "modelled_rise": modelled,
            "rise": np.exp(head) * (modelled - droop),
            "modelled_shaft": modelled_kw,
            "shaft": shaft,
        }

    def _pressures(self, v: dict[str, Array], out: dict[str, Array]) -> None:
        count, weight = len(self.names), _KPA_PER_M * v["pipe_density"]
        side = self.tank.side if self.tank else None
        suction_m = self._suction_m + v["suction_head"]
        if side == "suction":
            suction_m[: self.flows] += out["level"]
        inlet = _KPA_PER_M * v["density"] * suction_m - out["suction_loss"][:count]
        drop = weight * self._rise + out["friction"]
        last = slice(-1, None) if self.header or self.kind != "parallel" else slice(None)
        end = self._end_kpa + weight[last] * out["level"] * (side == "discharge")
        if self.kind == "series":
            gained = np.cumsum(inlet + out["rise"] - drop, axis=0)
            inlet[1:] += gained[:-1]
            surplus = gained[-1:] - end
        else:
            out["header"] = drop[count:] + end if self.header else end
            surplus = inlet + out["rise"] - drop[:count] - out["header"]
        out |= {"suction": inlet, "discharge": inlet + out["rise"], "surplus": surplus, "end": end}

    def _train(self, v: dict[str, Array], out: dict[str, Array], speed_rpm: float) -> None:
        """The displacement pump sets the flow, and what the booster has left is at its inlet."""
        pump = self.displacement
        assert pump is not None
        delivery = self.delivery_kpa * np.exp(v["delivery"])
        rise = np.maximum(delivery - out["surplus"], 0.0)
        rheology = self.curves[0].near(float(v["density"][0, 0])).rheology
        slip = pump.slip_m3h(rise, rheology.apparent_viscosity_pa_s())
        displaced = np.exp(v["displacement"]) * (pump.displacement_m3h_per_rpm * speed_rpm - slip)
        out |= {
            "interstage": out["surplus"],
            "delivery": delivery,
            "displacement_shaft": np.exp(v["displacement_power"])
            * pump.shaft_kw(out["flow"], rise),
            "surplus": displaced - out["flow"],
        }

    def start(self, *, cautious: bool) -> Array:
        """The settings' own values."""
        x, at = np.zeros(self.layout.size), self.layout.at
        x[at["density"]] = x[at["gauge_density"]] = self.nominal_density[: len(self.names)]
        x[at["pipe_density"]] = self.nominal_density
        x[at["station_density"]] = self.nominal_density.mean()
        # A curve that is taken too flat makes the first moves too small, which is the safe side.
        x[at["pipe_slope"]] = math.log(0.8) if cautious else 0.0
        x[at["meter_lag"]], x[at["gauge_lag"]] = math.log(3.0), math.log(self._gauge_lag_s)
        return x
