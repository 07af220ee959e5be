"""Wilson's V50 method: the extra friction of solids that ride low in a horizontal pipe.

As in Wilson's multi-component model, solids finer than 200 µm are part of the carrier, and only
the coarser ones stratify. Taken on all the solids, the method overstates a fine sand's friction.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from slurryd.models.numeric import GRAVITY, Values, at_least, at_most

_COARSE_ABOVE_UM = 200.0
_EXPONENT = 1.7
"""Wilson's M for a narrow grading. M = 1/ln(d85/d50), so it also gives the spread of sizes."""
_SIZES = NormalDist(0.0, 1 / (_EXPONENT * NormalDist().inv_cdf(0.85)))
"""Of ln(d/d50)."""
_SLIDING_FRICTION = 0.44
"""Of the coarse solids when all of them are on the wall. At V50, half of them are."""
_BED_RESTS_BELOW = 0.3
"""Of V50. Slower than this the bed is left behind, and a pipe at rest has no friction."""
_WATER_AT_20_C_M2_S = 1.004e-6


class Settling(NamedTuple):
    """The coarse part of a slurry."""

    coarse_kg_m3: Values
    """The slurry's density less its carrier's: the coarse solids' submerged mass."""
    v50_m_s: Values
    """The velocity at which half of that mass is carried by the wall."""

    def gradient_pa_m(self, velocity_m_s: Values) -> Values:
        """0.22·g·(ρm − ρf)·(V50/V)^1.7, and never more than a sliding bed's."""
        ratio = at_least(velocity_m_s / self.v50_m_s, 1e-12)
        on_wall = at_most(0.5 * ratio**-_EXPONENT, 1.0) * at_most(ratio / _BED_RESTS_BELOW, 1.0)
        return _SLIDING_FRICTION * GRAVITY * self.coarse_kg_m3 * on_wall


NOTHING_SETTLES = Settling(0.0, 1.0)


def v50_m_s(d50_um: float, specific_gravity: float, viscosity_m2_s: float) -> float:
    """3.93·d^0.35·((Ss − 1)/1.65)^0.45·(ν/ν20)^−0.25, with d in mm and Ss against the carrier.

    >>> round(v50_m_s(700, 2.65, 1.004e-6), 2)
    3.47
    """
    weight = ((specific_gravity - 1) / 1.65) ** 0.45
    thickness = (viscosity_m2_s / _WATER_AT_20_C_M2_S) ** -0.25
    return float(3.93 * (d50_um / 1000) ** 0.35 * weight * thickness)


def coarse_part(d50_um: float) -> tuple[float, float]:
    """The share of the solids that stratifies, and its own median size in µm.

    >>> [round(x, 1) for x in coarse_part(200)]
    [0.5, 293.3]
    """
    share = max(_SIZES.cdf(math.log(d50_um / _COARSE_ABOVE_UM)), 1e-12)
    return share, max(d50_um * math.exp(-_SIZES.inv_cdf(share / 2)), _COARSE_ABOVE_UM)
