"""How a slurry derates a centrifugal pump's water curve."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

from slurryd.models.numeric import Values, at_least, at_most, clamp, exp, log
from slurryd.models.rheology import LATERITE_RANGES, Linear, outside
from slurryd.models.slurry import Slurry

_LOWEST_RATIO = 0.2


class Ratios(NamedTuple):
    head: Values
    flow: Values
    efficiency: Values


class HeadCorrection(Protocol):
    depends_on_speed: ClassVar[bool]

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios: ...

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Constant:
    head_ratio: float = 1.0
    efficiency_ratio: float = 1.0
    depends_on_speed: ClassVar[bool] = False

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios:
        return Ratios(self.head_ratio, 1.0, self.efficiency_ratio)

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]:
        return ()


_LATERITE = Linear(1.5436605, -0.0290001, 0.0040620, 0.0085463)
_LATERITE_FITTED = {
    "solids_pct": LATERITE_RANGES["solids_pct"],
    "temperature_c": (70, 90),
    "mineral_number": LATERITE_RANGES["mineral_number"],
}


@dataclass(frozen=True)
class Laterite:
    """CH = 1.5436605 − 0.0290001 Cw + 0.0040620 T + 0.0085463 Nm, fitted at 70 to 90 °C."""

    depends_on_speed: ClassVar[bool] = False

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios:
        return Ratios(clamp(_LATERITE.at(slurry.conditions), _LOWEST_RATIO, 1.0), 1.0, 1.0)

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]:
        return outside(slurry.conditions, _LATERITE_FITTED, "laterite head correction")


_IMPELLER_SHEAR_RATE_1_S = 1500.0
_HIGHEST_B = 40.0
_FLOW_DECAY = -0.165 / math.log(10) ** 3.15


def viscous_parameter(
    viscosity_cst: float, flow_m3h: Values, head_m: Values, speed_rpm: Values
) -> Values:
    """HI 9.6.7: B = 16.5·ν^0.5·H^0.0625/(Q^0.375·N^0.25), at the best point on water.

    >>> round(viscous_parameter(120, 110, 77, 2950), 2)
    5.52
    """
    return 16.5 * viscosity_cst**0.5 * head_m**0.0625 / (flow_m3h**0.375 * speed_rpm**0.25)


def viscous_ratios(b: Values, share_of_best_flow: Values) -> Ratios:
    """HI 9.6.7. All ratios are 1 up to B = 1, and B is held at its limit of 40."""
    b = at_most(at_least(b, 1.0), _HIGHEST_B)
    ln_b = log(b)
    flow = exp(_FLOW_DECAY * ln_b**3.15)
    head = 1 - (1 - flow) * (share_of_best_flow / flow) ** 0.75
    return Ratios(at_least(head, _LOWEST_RATIO), flow, exp(-0.0547 * b**0.69 * ln_b))


@dataclass(frozen=True)
class Viscous:
    """HI 9.6.7 with the tangent viscosity at 1500 1/s, after Walker and Goulas."""

    best_flow_m3h: float
    best_head_m: float
    reference_speed_rpm: float
    depends_on_speed: ClassVar[bool] = True

    @cached_property
    def _at_one_cst(self) -> Values:
        return viscous_parameter(1, self.best_flow_m3h, self.best_head_m, self.reference_speed_rpm)

    def parameter(self, slurry: Slurry, speed_ratio: Values) -> Values:
        viscosity = slurry.rheology.tangent_viscosity_pa_s(_IMPELLER_SHEAR_RATE_1_S)
        cst = 1e6 * viscosity / slurry.density_kg_m3
        # The best point follows the affinity laws, which leaves B proportional to 1/√r.
        return self._at_one_cst * (cst / speed_ratio) ** 0.5

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios:
        share = flow_m3h / (self.best_flow_m3h * speed_ratio)
        return viscous_ratios(self.parameter(slurry, speed_ratio), share)

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]:
        if self.parameter(slurry, speed_ratio) > _HIGHEST_B:
            return ("B is above 40, the limit of the viscous head correction",)
        return ()


def cave_ratio(solids_pct: float, specific_gravity: float, d50_um: float) -> float:
    """CH = 1 − 0.000385·(Ss − 1)·Cw·(1 + 4/Ss)·ln(d50/22.7); 1 for finer solids.

    >>> round(cave_ratio(57.37, 2.8, 212), 4)
    0.7843
    """
    weight = (specific_gravity - 1) * solids_pct * (1 + 4 / specific_gravity)
    return clamp(1 - 0.000385 * weight * math.log(d50_um / 22.7), _LOWEST_RATIO, 1.0)


@dataclass(frozen=True)
class Cave:
    """For settling slurries: the same ratio for head and efficiency."""

    depends_on_speed: ClassVar[bool] = False

    def ratios(self, slurry: Slurry, flow_m3h: Values, speed_ratio: Values) -> Ratios:
        if slurry.solids_pct <= 0:
            return Ratios(1.0, 1.0, 1.0)
        if slurry.d50_um is None:
            raise ValueError("the cave head correction needs the slurry's d50_um")
        ratio = cave_ratio(slurry.solids_pct, slurry.solids_density_kg_m3 / 1000, slurry.d50_um)
        return Ratios(ratio, 1.0, ratio)

    def warnings(self, slurry: Slurry, speed_ratio: float) -> tuple[str, ...]:
        if self.ratios(slurry, 0.0, speed_ratio).head <= _LOWEST_RATIO:
            return ("the cave head correction is held at its lowest ratio",)
        return ()
