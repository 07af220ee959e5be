"""A station's lines as one line whose numbers are columns, so that one call works out them all.

NumPy's cost is in the number of calls, not their size. Arrays have the lines on axis -2.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import ClassVar

import numpy as np

from slurryd.models.centrifugal import EfficiencyCurve
from slurryd.models.head_correction import Constant, HeadCorrection, Ratios
from slurryd.models.header import blend, blend_rows, constituents
from slurryd.models.heterogeneous import NOTHING_SETTLES
from slurryd.models.line import Duty, Line
from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser import limits
from slurryd.models.optimiser.problem import Problem
from slurryd.models.optimiser.stacking import stack
from slurryd.models.pipe import Segment
from slurryd.models.slurry import Slurry, vapour_pressure_kpa

_NO_NPSH_M = -1e9
_NUDGE_M3H = 0.01
NUDGE_KPA = 0.05


@dataclass(frozen=True)
class _Curves:
    """Efficiency curves, each with the lines that have it."""

    lines: dict[EfficiencyCurve, list[int]]

    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        arguments = np.broadcast_arrays(flow_m3h, head_m, r, *ratios)
        result = np.empty(arguments[0].shape)
        for curve, lines in self.lines.items():
            flow, head, ratio, *rest = (argument[..., lines, :] for argument in arguments)
            result[..., lines, :] = curve.at(flow, head, ratio, Ratios(*rest))
        return result


@dataclass(frozen=True)
class _SomeViscous:
    viscous: HeadCorrection
    lines: Values
    others: Constant
    depends_on_speed: ClassVar[bool] = True

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios:
        both = (part.ratios(slurry, flow_m3h, speed_ratio) for part in (self.viscous, self.others))
        return Ratios(*(np.where(self.lines, *pair) for pair in zip(*both, strict=True)))

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]:
        return ()


def _correction(lines: Sequence[Line]) -> HeadCorrection:
    """Every correction but the viscous one is a constant for a given slurry."""
    corrections = [line.pump.correction for line in lines]
    varies = [correction.depends_on_speed for correction in corrections]
    if any(varies):
        filled = [c if c.depends_on_speed else corrections[varies.index(True)] for c in corrections]
        viscous = stack(filled)
        if all(varies):
            return viscous
    head, _, efficiency = stack([line.pump.correction.ratios(line.slurry, 0, 1) for line in lines])
    others = Constant(head, efficiency)
    return _SomeViscous(viscous, np.array(varies)[:, None], others) if any(varies) else others


def _efficiency_curve(lines: Sequence[Line]) -> EfficiencyCurve:
    curves: dict[EfficiencyCurve, list[int]] = {}
    for i, line in enumerate(lines):
        curves.setdefault(line.pump.efficiency_curve, []).append(i)
    return _Curves(curves) if len(curves) > 1 else lines[0].pump.efficiency_curve


def _pipes(lines: Sequence[Line]) -> list[tuple[Segment, ...]]:
    """Each line's pipe, padded to the same number of segments on each side of the pump."""
    rows = [
        row
        for suction in (True, False)
        for row in zip_longest(
            *([s for s in line.pipe if s.suction == suction] for line in lines),
            fillvalue=Segment(diameter_m=10.0, length_m=0.0, suction=suction),
        )
    ]
    return [tuple(row[i] for row in rows) for i in range(len(lines))]


def _alike(lines: Sequence[Line]) -> Iterator[Line]:
    """The same lines, rewritten so that they differ only in their numbers."""
    curve, correction, first = _efficiency_curve(lines), _correction(lines), lines[0].slurry
    settles = any(line.slurry.settling for line in lines)
    for line, pipe in zip(lines, _pipes(lines), strict=True):
        npsh = line.pump.npsh_required_m
        pump = replace(
            line.pump,
            efficiency_curve=curve,
            correction=correction,
            npsh_required_m=_NO_NPSH_M if npsh is None else npsh,
        )
        # The correction has already taken what it needs from the conditions and the size.
        slurry = replace(
            line.slurry,
            conditions=first.conditions,
            d50_um=None,
            warnings=(),
            settling=line.slurry.settling or (NOTHING_SETTLES if settles else None),
        )
        # The stack has the first line's temperature, so this line's vapour pressure goes in here.
        own, shared = (vapour_pressure_kpa(s.temperature_c) for s in (line.slurry, first))
        air = line.atmosphere_kpa - own + shared
        yield replace(line, pump=pump, pipe=pipe, slurry=slurry, atmosphere_kpa=air)


class Bank:
    """The lines of a problem that may run. There must be at least one."""

    def __init__(self, problem: Problem) -> None:
        candidates = tuple(filter(limits.may_run, problem.candidates))
        self.problem = replace(problem, candidates=candidates)
        self.names = [c.name for c in candidates]
        self.slurries = [c.line.slurry for c in candidates]
        self._constituents = np.column_stack([constituents(slurry) for slurry in self.slurries])
        self.line = stack(list(_alike([c.line for c in candidates])))
        self.fixed = np.array([c.fixed_flow_m3h is not None for c in candidates])
        self.must_run = np.array([limits.must_run(c) for c in candidates])
        self.low, high = np.array([limits.flow_range(c) for c in candidates], dtype=float).T
        self.high = np.maximum(high, self.low)
        self.step = (self.high - self.low) / (problem.grid_points - 1)
        self.coupled = bool(problem.header.segments)
        self.nudges_kpa = np.array([0.0, NUDGE_KPA] if self.coupled else [0.0])[:, None, None]
        """For slopes by the header's pressure, from the first to the last."""
        # The limits on flow are in `low` and `high`.
        bare = {"name": "", "line": self.line, "useful_volume_m3": None, "fixed_flow_m3h": None}
        self._limits = stack([replace(c, **bare) for c in candidates])  # type: ignore[arg-type]
        self._contradiction = np.where(high < self.low, 1 - high / self.low, -1.0)[:, None]

    def excess(self, duty: Duty) -> Array:
        """How far each duty is past its worst limit, for flows between `low` and `high`."""
        worst = np.maximum(
            limits.worst(limits.duty_checks(self._limits, duty)), self._contradiction
        )
        return np.where((duty.flow_m3h > 0) & ~self.fixed[:, None], worst, -1.0)

    def header_kpa(self, plans: Array) -> Array:
        """For each row of flows."""
        if not self.coupled:
            return np.zeros(len(plans))
        mix = blend_rows(self._constituents, plans)
        return np.asarray(self.problem.header.pressure_kpa(mix))

    def one_header_kpa(self, flows: Array) -> float:
        """For a single plan, where plain floats are several times quicker."""
        return float(self.problem.header.pressure_kpa(blend(self.slurries, flows.tolist())))

    def header_tangent(self, plans: Array) -> tuple[Array, Array]:
        """For each row of flows, the header's pressure and its slope by each line's flow."""
        if not self.coupled:
            return np.zeros(len(plans)), np.zeros(plans.shape)
        count = len(self.names)
        nudged = plans[:, None] + _NUDGE_M3H * np.eye(count + 1, count, -1)
        kpa = self.header_kpa(nudged.reshape(-1, count)).reshape(-1, count + 1)
        return kpa[:, 0], (kpa[:, 1:] - kpa[:, :1]) / _NUDGE_M3H

    def named(self, flows: Array) -> dict[str, float]:
        return dict(zip(self.names, flows.tolist(), strict=True))
