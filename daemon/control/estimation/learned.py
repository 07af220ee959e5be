"""A line's model with all that the filter has learned, in the form that the optimiser takes."""

import math
from typing import NamedTuple

from slurryd.daemon.control.config import StationConfig
from slurryd.daemon.control.estimation.calibration import Calibration
from slurryd.daemon.control.estimation.fusion import Fusion
from slurryd.daemon.control.estimation.network import LEAST_FRICTION_SHARE
from slurryd.daemon.control.estimation.variables import BOUNDS, VARIABLES
from slurryd.daemon.control.records import Estimate
from slurryd.daemon.settings.stations import ParallelLine
from slurryd.models.line import Duty, Flanges, Line, Multipliers
from slurryd.models.pipe import column_kpa, deposit_flow_m3h

_PRIMING_SPEED = 1.3
"""With no flow, a pump is not driven past this multiple of the usual speed for its least flow."""
_FRICTION_AT_A_START = 0.3
"""How far friction may have moved while a pump stood."""
_EVERY_S, _FLOW_MOVE = 4.0, 0.01
"""The model is worked out this often, or when the flow has moved by this share of the full flow."""


class HeaderPressure(NamedTuple):
    kpa: float = 0.0
    left_out_kpa: float = 0.0
    """The constant that gives its model the learned slope. Each line's model carries it."""


class Learned(NamedTuple):
    line: Line
    back_kpa: float
    duty: Duty | None
    pipe_solids_pct: tuple[float, ...]
    deposit_flow_m3h: float


def _flow_in(fusion: Fusion, pipe: int) -> float:
    flows = fusion.outputs["flow"]
    return sum(flows) if pipe == len(fusion.network.names) else flows[pipe % len(flows)]


def friction_multiplier(fusion: Fusion, pipe: int) -> float:
    """At the pipe's present flow or, with none, at a typical one."""
    modelled = fusion.outputs["modelled_friction"][pipe]
    if _flow_in(fusion, pipe) > 0 and modelled > 1e-6:
        return fusion.outputs["friction"][pipe] / modelled
    return math.exp(fusion.value("friction", pipe))


def straightened(fusion: Fusion, pipe: int, multiplier: float) -> tuple[float, float]:
    """A multiplier and a constant pressure that give a pipe this friction and the learned slope."""
    out, slope = fusion.outputs, math.exp(fusion.value("pipe_slope"))
    typical = out["typical_friction"][pipe]
    modelled = out["modelled_friction"][pipe] if _flow_in(fusion, pipe) > 0 else typical
    sloped = max(typical + slope * (modelled - typical), LEAST_FRICTION_SHARE * modelled, 1e-9)
    steep = slope * multiplier * modelled / sloped
    return steep, (multiplier - steep) * modelled


class LearnedLine:
    def __init__(self, name: str, fusion: Fusion) -> None:
        self._name = name
        self.calibrations = {key: Calibration(key) for key in BOUNDS}
        self.attach(fusion)

    def attach(self, fusion: Fusion) -> None:
        self._fusion, self._i = fusion, fusion.network.names.index(self._name)
        self._made_for: tuple[object, float] = (None, 0.0)
        self._age_s = 0.0

    def stopped(self) -> None:
        """What a pump met as it ran down says nothing of its next start."""
        friction = self.calibrations["friction"]
        friction.revert()
        self._fusion.assume("friction", self._i, math.log(friction.usual), _FRICTION_AT_A_START)

    def forget(self) -> None:
        """A pump that comes back into service may have been overhauled, and its pipe flushed."""
        fusion, i = self._fusion, self._i
        for key, calibration in self.calibrations.items():
            calibration.restore(Estimate())
            fusion.assume(key, i, 0.0, math.hypot(*VARIABLES[key].prior))
        for key in ("density", "gauge_density", "pipe_density"):
            fusion.assume(key, i, fusion.network.nominal_density[i], VARIABLES[key].prior.own)
        self.attach(fusion)

    def due(self, config: StationConfig, flow_m3h: float, dt: float) -> float:
        """The age of the model if it should be worked out again, and otherwise 0."""
        self._age_s += dt
        state, (old_state, old_flow) = (config.revision, flow_m3h > 0), self._made_for
        moved = abs(flow_m3h - old_flow) > _FLOW_MOVE * config.full_flow_m3h[self._name]
        if state == old_state and not moved and self._age_s < _EVERY_S:
            return 0.0
        age_s, self._age_s, self._made_for = self._age_s, 0.0, (state, flow_m3h)
        return age_s

    def calibrate(self, speed_rpm: float, dt: float, *, measured: bool, powered: bool) -> None:
        """`measured` says that instruments show its flow, and `powered` its power."""
        fusion, i, out = self._fusion, self._i, self._fusion.outputs
        head, efficiency = (math.exp(fusion.value(key, i)) for key in ("head", "efficiency"))
        if measured and min(out["modelled_rise"][i], out["shaft"][i]) > 0:
            head = out["rise"][i] / out["modelled_rise"][i]
            slurry = fusion.network.curves[i].near(out["pump_density"][i])
            plain = Line(fusion.network.pumps[i], (), slurry)
            duty = plain.duty_between(_flow_in(fusion, i), Flanges(0.0, out["rise"][i]), speed_rpm)
            efficiency = duty.shaft_kw / out["shaft"][i]
        if not any(each.output == "shaft" for each in fusion.instruments):
            efficiency = 1.0
        for key, value, seen in (
            ("head", head, measured),
            ("friction", friction_multiplier(fusion, i), measured),
            ("efficiency", efficiency, measured and powered),
        ):
            self.calibrations[key].observe(value, fusion.sigma(key, i), dt, measured=seen)

    def model(self, config: StationConfig, header: HeaderPressure, flow_m3h: float) -> Learned:
        fusion, i, friction = self._fusion, self._i, self.calibrations["friction"].estimate.value
        line, back = self._line(
            config, header, friction if config.settings.learning.enabled else None
        )
        if fusion.network.displacement:
            back = fusion.outputs["interstage"][0]
        return Learned(
            line,
            back,
            line.duty(flow_m3h, back) if flow_m3h else None,
            fusion.network.curves[i].profile(fusion.dynamics.plugs[i].profile()),
            deposit_flow_m3h(line.pipe, line.slurry),
        )

    def priming_rpm(self, config: StationConfig, header: HeaderPressure) -> tuple[float, float]:
        """On the usual friction: the filter's own rises for as long as nothing flows."""
        name, usual = self._name, self.calibrations["friction"].usual
        settings = config.model.lines[name].settings
        least = config.full_flow_m3h[name] / 2
        if isinstance(settings, ParallelLine):
            least = max(settings.min_flow_m3h, 4 * config.no_flow_below_m3h[name])
        if self._fusion.network.kind == "series":
            # Each must be able to drive its own stretch. Its neighbours' pressures follow its own.
            line, back_kpa = config.model.lines[name].nominal, 0.0
        else:
            line, back_kpa = self._line(config, header, usual)
            # A slope that was learned at full flow may be too steep near none.
            steep, constant = straightened(self._fusion, self._i, usual)
            at_rest = self._fusion.outputs["modelled_friction"][self._i]
            back_kpa += max((usual - steep) * at_rest - constant, 0.0)
        breakaway, enough = (float(line.duty(flow, back_kpa).speed_rpm) for flow in (0.0, least))
        return breakaway, _PRIMING_SPEED * enough

    def _line(
        self, config: StationConfig, header: HeaderPressure, friction: float | None
    ) -> tuple[Line, float]:
        """And what its pipe delivers into. With no `friction`, nothing learned is used."""
        fusion, i, network = self._fusion, self._i, self._fusion.network
        nominal, out, curves = (
            config.model.lines[self._name].nominal,
            fusion.outputs,
            network.curves[i],
        )
        solids_pct = nominal.slurry.solids_pct
        if fusion.dynamics.gauged[i]:
            solids_pct = curves.solids_pct(fusion.value("pipe_density", i))
        slurry = curves.material.at(curves.conditions._replace(solids_pct=solids_pct))
        level = nominal.suction_level_m + fusion.value("suction_head", i)
        if network.tank and network.tank.side == "suction" and i < network.flows:
            level += out["level"][0]
        last = network.kind == "parallel" or i == len(network.names) - 1
        end_kpa = out["end"][i % len(out["end"])] * last
        multipliers, back_kpa = Multipliers(), header.kpa - end_kpa * bool(network.header)
        if network.kind == "series":
            back_kpa = (0.0 if last else out["suction"][i + 1]) - out["suction"][i] * (i > 0)
        if friction is not None:
            head, _, efficiency = (each.estimate.value for each in self.calibrations.values())
            steep, constant = straightened(fusion, i, friction)
            if network.kind == "series":
                # The model has one slurry, and a long pipe's is not the pump's.
                head *= out["pump_density"][i] / fusion.value("pipe_density", i)
            multipliers = Multipliers(head, steep, efficiency)
            # The model has one multiplier for both sides of the pump, and only one side is sloped.
            unsloped = 1 - steep / math.exp(fusion.value("friction", i))
            level -= unsloped * out["suction_loss"][i] / column_kpa(1.0, slurry.density_kg_m3)
            end_kpa += constant + header.left_out_kpa
            back_kpa -= header.left_out_kpa
        pump, air_kpa = network.pumps[i], nominal.atmosphere_kpa
        return Line(pump, nominal.pipe, slurry, multipliers, level, air_kpa, end_kpa), back_kpa
