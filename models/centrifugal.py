"""A centrifugal pump: head, speed, efficiency and shaft power. Curves take flow in m³/h."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from slurryd.models.head_correction import HeadCorrection, Ratios
from slurryd.models.numeric import (
    SECONDS_PER_HOUR,
    Values,
    at_least,
    at_most,
    every,
    polynomial,
)
from slurryd.models.pipe import column_kpa
from slurryd.models.slurry import Slurry

# A fitted curve, taken far from its data, can give any efficiency at all.
LOWEST_EFFICIENCY = 0.02
HIGHEST_EFFICIENCY = 0.98
# A map falls to zero at low flow and high head, where ρgQH/η would overload any motor.
_LOWEST_MAPPED_PCT = 15.0
_SLOWEST_RATIO = 1e-3


def hydraulic_kw(flow_m3h: Values, head_m: Values, density: float) -> Values:
    """ρgQH."""
    return column_kpa(head_m, density) * flow_m3h / SECONDS_PER_HOUR


class EfficiencyCurve(Protocol):
    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        """The efficiency, as a fraction and before any ratio, for a duty at speed ratio r."""


@dataclass(frozen=True)
class EfficiencyMap:
    """A quadratic in the duty's flow and head, in per cent."""

    c: float = 0.0
    q: float = 0.0
    h: float = 0.0
    qh: float = 0.0
    qq: float = 0.0
    hh: float = 0.0

    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        by_flow = (self.q + self.qq * flow_m3h + self.qh * head_m) * flow_m3h
        mapped = self.c + by_flow + (self.h + self.hh * head_m) * head_m
        return at_least(mapped, _LOWEST_MAPPED_PCT) / 100


@dataclass(frozen=True)
class EfficiencyPolynomial:
    """A polynomial in the water-equivalent flow at the reference speed, in per cent."""

    coefficients: tuple[float, ...]

    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        return polynomial(self.coefficients, flow_m3h / (r * ratios.flow)) / 100


@dataclass(frozen=True)
class PowerPolynomial:
    """Shaft kW as a polynomial in the water-equivalent flow at the reference speed, times r³."""

    coefficients: tuple[float, ...]
    density_kg_m3: float

    def at(self, flow_m3h: Values, head_m: Values, r: Values, ratios: Ratios) -> Values:
        flow = flow_m3h / ratios.flow
        power = at_least(polynomial(self.coefficients, flow / r) * r**3, 1e-9)
        return hydraulic_kw(flow, head_m / ratios.head, self.density_kg_m3) / power


class BestPoint(NamedTuple):
    flow_m3h: float
    head_m: float
    efficiency: float


def runout_m3h(head_curve: tuple[float, float, float]) -> float:
    """The flow at which the curve's head reaches zero, at the reference speed."""
    a, b, c = head_curve
    return float(2 * a / ((b * b - 4 * a * c) ** 0.5 - b))


def best_point(
    head_curve: tuple[float, float, float], curve: EfficiencyCurve, flow_m3h: float | None = None
) -> BestPoint:
    """The peak of efficiency along the curve at the reference speed, or the point at a flow."""
    flows = np.array([flow_m3h]) if flow_m3h else np.linspace(0, runout_m3h(head_curve), 2001)
    heads = polynomial(head_curve, flows)
    efficiencies = curve.at(flows, heads, 1.0, Ratios(1.0, 1.0, 1.0))
    if isinstance(curve, PowerPolynomial):
        # Past its data a power fit falls to zero, which would look like a perfect pump. A real
        # pump's best point comes no later than its greatest hydraulic power.
        efficiencies = efficiencies[: np.argmax(flows * heads) + 1]
    i = int(np.argmax(efficiencies))
    return BestPoint(float(flows[i]), float(heads[i]), float(efficiencies[i]))


@dataclass(frozen=True, kw_only=True)
class Drive:
    """The limits that every kind of pump has. `motor_kw` limits shaft power."""

    min_speed_rpm: float
    max_speed_rpm: float
    motor_kw: float
    motor_efficiency: float = 1.0
    """Of the motor and its drive together, at the rating."""
    rating_kw: float = 1.0
    """The shaft power at full load. It matters only with the two losses below."""
    fixed_loss: float = 0.0
    """The loss with no load, as a fraction of the rating."""
    square_loss: float = 0.0
    """The loss that goes with the square of the load. The rest goes with the load itself."""

    def electrical_kw(self, shaft_kw: Values) -> Values:
        """What a running drive takes from the supply.

        >>> drive = Drive(min_speed_rpm=0, max_speed_rpm=1, motor_kw=100, motor_efficiency=0.8,
        ...               rating_kw=100, fixed_loss=0.03)
        >>> drive.electrical_kw(0), drive.electrical_kw(100)
        (3.0, 125.0)
        """
        load = shaft_kw / self.rating_kw
        extra = (self.fixed_loss - self.square_loss * load) * (1 - load)
        return shaft_kw / self.motor_efficiency + self.rating_kw * extra

    def shaft_kw_from(self, electrical_kw: Values) -> Values:
        """The inverse of `electrical_kw`; 0 for a power below the loss with no load."""
        spare = at_least(electrical_kw / self.rating_kw - self.fixed_loss, 0.0)
        slope = 1 / self.motor_efficiency - self.fixed_loss - self.square_loss
        root = (slope * slope + 4 * self.square_loss * spare) ** 0.5
        return self.rating_kw * 2 * spare / (slope + root)


@dataclass(frozen=True, kw_only=True)
class CentrifugalPump(Drive):
    """H = CH·(a·r² + b·r·Q/CQ + c·(Q/CQ)²), with r the ratio to the reference speed."""

    reference_speed_rpm: float
    head_curve: tuple[float, float, float]
    efficiency_curve: EfficiencyCurve
    correction: HeadCorrection
    best: BestPoint
    npsh_required_m: float | None = None

    def best_efficiency(self, max_flow_m3h: float) -> float:
        """Short of any flow that its line cannot carry, where the curves may be guesswork."""
        if self.best.flow_m3h <= max_flow_m3h:
            return self.best.efficiency
        return best_point(self.head_curve, self.efficiency_curve, max_flow_m3h).efficiency

    def speed_ratio(self, speed_rpm: Values) -> Values:
        return at_least(speed_rpm / self.reference_speed_rpm, _SLOWEST_RATIO)

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_rpm: Values) -> Ratios:
        return self.correction.ratios(slurry, flow_m3h, self.speed_ratio(speed_rpm))

    def head_m(self, flow_m3h: Values, speed_rpm: Values, ratios: Ratios) -> Values:
        a, b, c = self.head_curve
        r, q = speed_rpm / self.reference_speed_rpm, flow_m3h / ratios.flow
        return ratios.head * (a * r * r + (b * r + c * q) * q)

    def _ratio_for(self, water_m3h: Values, water_m: Values) -> Values:
        """The speed ratio at which the water curve passes through a point."""
        a, b, c = self.head_curve
        half = b / (2 * a) * water_m3h
        square = half * half + (water_m - c * water_m3h * water_m3h) / a
        return at_least(at_least(square, 0.0) ** 0.5 - half, _SLOWEST_RATIO)

    def speed_rpm(self, slurry: Slurry, flow_m3h: Values, head_m: Values) -> tuple[Values, Ratios]:
        """The speed that gives a duty, and the ratios there. Near 0 if gravity alone gives it."""
        varies = self.correction.depends_on_speed
        r = at_least(self._ratio_for(flow_m3h, head_m), 0.5) if varies else 1.0
        for _ in range(30):
            ratios = self.correction.ratios(slurry, flow_m3h, r)
            before, r = r, self._ratio_for(flow_m3h / ratios.flow, head_m / ratios.head)
            if not varies or every(abs(r - before) < 1e-5):
                break
        return r * self.reference_speed_rpm, ratios

    def efficiency(
        self, flow_m3h: Values, head_m: Values, speed_rpm: Values, ratios: Ratios
    ) -> Values:
        plain = self.efficiency_curve.at(flow_m3h, head_m, self.speed_ratio(speed_rpm), ratios)
        return at_most(at_least(plain, LOWEST_EFFICIENCY), HIGHEST_EFFICIENCY) * ratios.efficiency
