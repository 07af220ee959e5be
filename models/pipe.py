"""Herschel-Bulkley flow in a round pipe, laminar and turbulent. Equations are in SI."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from slurryd.models.heterogeneous import Settling
from slurryd.models.numeric import (
    GRAVITY,
    SECONDS_PER_HOUR,
    Values,
    at_least,
    at_most,
    bracketed_root,
    clamp,
    every,
    exp,
    log,
    polynomial,
)
from slurryd.models.rheology import HerschelBulkley
from slurryd.models.settling import wilson_velocity_m_s
from slurryd.models.slurry import Slurry

STEEL_ROUGHNESS_M = 6e-5
_CREEP_M_S = 1e-12
# The turbulent curve crosses the laminar one twice. V/u is below 2.5 at the spurious lower
# crossing and above 8 at the transition, for every flow index up to 1.5.
_BETWEEN_CROSSINGS = 5.0
# Colebrook's equation as V/u = −_LOG_LAW·ln(ε/3.7D + _SMOOTH/Re), with Re = ρDu/η.
_LOG_LAW = 2 * math.sqrt(8) / math.log(10)
_SMOOTH = 2.51 / math.sqrt(8)
_COLDEST_WATER_PA_S = 1.8e-3
# Solids by volume. A density gauge's offset makes flush water read as much as the first.
_DEPOSITS_FROM, _DEPOSITS_FULLY = 0.006, 0.015


def _profile(n: Values) -> tuple[Values, Values, Values]:
    """s²/(3n + 1) + 2s(1 − s)/(2n + 1) + (1 − s)²/(n + 1) in powers of s = 1 − τ0/τw."""
    plug, mixed, sheared = 1 / (n + 1), 1 / (2 * n + 1), 1 / (3 * n + 1)
    return plug, 2 * (mixed - plug), plug - 2 * mixed + sheared


def laminar_velocity(wall_stress: Values, diameter: float, rheology: HerschelBulkley) -> Values:
    """V = n·(D/2)·(τw/K)^(1/n)·(1 − x)^(1 + 1/n)·[…], with x = τ0/τw. Exact; 0 below τ0."""
    tau0, k, n = rheology
    s = 1 - at_most(tau0 / wall_stress, 1.0)
    return n * diameter / 2 * (wall_stress * s / k) ** (1 / n) * s * polynomial(_profile(n), s)


def laminar_wall_stress(velocity: Values, diameter: float, rheology: HerschelBulkley) -> Values:
    """Invert `laminar_velocity`.

    In y = ln(τw − τ0), ln V rises with a slope between 1/n and 1 + 1/n, and the power-law
    answer lies below the root. That brackets Newton's method, right down to the yield stress.
    """
    tau0, k, n = rheology
    target = log(at_least(velocity, _CREEP_M_S) * 2 / (n * diameter)) + log(k) / n
    y = low = n * (target + log(3 * n + 1))
    high = None
    c0, c1, c2 = _profile(n)
    for _ in range(50):
        excess = exp(y)
        sheared = excess / (tau0 + excess)
        profile = c0 + sheared * (c1 + sheared * c2)
        shortfall = target - y / n - log(sheared * profile)
        if high is None:
            high = low + n * abs(shortfall)
        y = at_most(at_least(y + shortfall / (1 / (n * profile) - 3 * sheared), low), high)
        if every(abs(shortfall) < 1e-5):  # the step just taken squares this error
            return tau0 + exp(y)
    raise ArithmeticError("the laminar wall stress did not converge")


def turbulent_velocity(
    wall_stress: Values,
    diameter: float,
    density: Values,
    rheology: HerschelBulkley,
    roughness: float = 0.0,
) -> Values:
    """Wilson-Thomas for τw above τ0. For a Newtonian fluid that is Colebrook's equation.

    V/u = Colebrook's at the apparent viscosity + 11.6(α − 1) − 2.5 ln α + 2.5 ln(1 − x)
    + 2.5x(1 + x/2). The added terms come from a viscous sublayer that is α times as thick, and
    what it gains covers that much roughness. The drag is never below water's in the same pipe.
    """
    tau0, k, n = rheology
    u = (wall_stress / density) ** 0.5
    x = at_most(tau0 / wall_stress, 1 - 1e-12)
    viscosity = wall_stress / (wall_stress * (1 - x) / k) ** (1 / n)
    rough, smooth = roughness / (3.7 * diameter), _SMOOTH / (density * diameter * u)
    alpha = 2 * (1 + n * x) / (1 + n)
    added = 2.5 * log((1 - x) / alpha) + 11.6 * (alpha - 1) + 2.5 * x * (1 + x / 2)
    covered = 11.6 * at_least(alpha - 1, 0.0) * viscosity / (density * u)
    exposed = at_least(roughness - covered, 0.0) / (3.7 * diameter)
    wilson = added - _LOG_LAW * log(exposed + smooth * viscosity)
    water = -_LOG_LAW * log(rough + smooth * at_most(viscosity, _COLDEST_WATER_PA_S))
    return u * at_most(wilson, water)


def _newtonian_wall_stress(
    velocity: Values, diameter: float, density: Values, viscosity: Values, roughness: float
) -> Values:
    """The greater of Poiseuille's and Colebrook's, by three of Newton's steps on V/u."""
    velocity = at_least(velocity, _CREEP_M_S)
    rough = roughness / (3.7 * diameter)
    smooth = _SMOOTH * viscosity / (density * diameter * velocity)
    ratio = 20.0
    for _ in range(3):
        wall = rough + smooth * ratio
        step = (ratio + _LOG_LAW * log(wall)) / (1 + _LOG_LAW * smooth / wall)
        ratio = at_least(ratio - step, _BETWEEN_CROSSINGS)
    return at_least(density * (velocity / ratio) ** 2, 8 * viscosity * velocity / diameter)


def wall_stress(
    velocity: Values,
    diameter: float,
    density: Values,
    rheology: HerschelBulkley,
    roughness: float = 0.0,
) -> Values:
    """τw in Pa at a mean velocity: continuous, rising, and τ0 at rest.

    >>> slurry = HerschelBulkley(6, 0.02, 1)
    >>> round(8 * wall_stress(2.3, 0.254, 1300, slurry) / (1300 * 2.3**2), 4)
    0.0179
    """
    tau0, k, n = rheology
    if every((tau0 == 0) & (n == 1)):
        return _newtonian_wall_stress(velocity, diameter, density, k, roughness)
    laminar = laminar_wall_stress(velocity, diameter, rheology)
    ceiling = density * (at_least(velocity, 0.0) / _BETWEEN_CROSSINGS) ** 2
    if every(ceiling <= laminar):
        return laminar

    def surplus(ln_stress: Values) -> Values:
        turbulent = turbulent_velocity(exp(ln_stress), diameter, density, rheology, roughness)
        return turbulent / at_least(velocity, _CREEP_M_S) - 1

    return exp(bracketed_root(surplus, log(laminar), log(at_least(ceiling, laminar)), 1e-10))


@dataclass(frozen=True)
class Segment:
    diameter_m: float
    length_m: float
    loss_coefficient: float = 0.0
    rise_m: float = 0.0
    roughness_m: float = STEEL_ROUGHNESS_M
    parallel: int = 1
    suction: bool = False

    @property
    def area_m2(self) -> float:
        """Of all the parallel pipes together."""
        return self.parallel * math.pi * self.diameter_m**2 / 4

    def velocity_m_s(self, flow_m3h: Values) -> Values:
        return flow_m3h / (SECONDS_PER_HOUR * self.area_m2)

    def losses_kpa(
        self,
        flow_m3h: Values,
        density: Values,
        rheology: HerschelBulkley,
        settling: Settling | None = None,
    ) -> tuple[Values, Values]:
        """The wall's 4τw·L/D with the drag of any settling solids, and the fittings' k·ρV²/2."""
        velocity = self.velocity_m_s(flow_m3h)
        carrier = density if settling is None else density - settling.coarse_kg_m3
        stress = wall_stress(velocity, self.diameter_m, carrier, rheology, self.roughness_m)
        wall = 4e-3 * self.length_m / self.diameter_m * stress
        if settling is not None:
            level_m = at_least(self.length_m**2 - self.rise_m**2, 0.0) ** 0.5
            wall = wall + 1e-3 * level_m * settling.gradient_pa_m(velocity)
        return wall, 0.5e-3 * self.loss_coefficient * density * velocity * velocity


def column_kpa(height_m: Values, density: Values) -> Values:
    """ρgh."""
    return density * GRAVITY / 1000 * height_m


def static_kpa(segments: Iterable[Segment], density: Values) -> Values:
    return column_kpa(sum(segment.rise_m for segment in segments), density)


def friction_kpa(
    segments: Iterable[Segment],
    flow_m3h: Values,
    density: Values,
    rheology: HerschelBulkley,
    settling: Settling | None = None,
) -> Values:
    """Both loss terms of a run of pipe: what a friction multiplier scales."""
    total = 0.0 * flow_m3h
    for segment in segments:
        wall, fittings = segment.losses_kpa(flow_m3h, density, rheology, settling)
        total = total + wall + fittings
    return total


def deposit_flow_m3h(segments: Iterable[Segment], slurry: Slurry) -> float:
    """The flow below which a bed comes to rest in one of the pipes; 0 if nothing settles."""
    if slurry.settling is None or slurry.d50_um is None:
        return 0.0
    gravity = slurry.solids_density_kg_m3 / slurry.liquid_density_kg_m3
    flows = (
        s.area_m2 * wilson_velocity_m_s(s.diameter_m, gravity, slurry.d50_um) for s in segments
    )
    present = (slurry.volume_fraction - _DEPOSITS_FROM) / (_DEPOSITS_FULLY - _DEPOSITS_FROM)
    return max(flows, default=0.0) * SECONDS_PER_HOUR * clamp(present, 0.0, 1.0)
