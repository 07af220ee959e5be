"""The blend of several lines, and the pipe that they share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple, Self

import numpy as np

from slurryd.models.heterogeneous import NOTHING_SETTLES, Settling
from slurryd.models.numeric import Array, Values, at_least, every, exp, where
from slurryd.models.pipe import Segment, friction_kpa, static_kpa
from slurryd.models.rheology import HerschelBulkley
from slurryd.models.slurry import Slurry

# Stands in for a yield stress of zero under the logarithm.
_TRACE_PA = 1e-3
_TRICKLE_M3H = 1e-9


class Blend(NamedTuple):
    flow_m3h: Values
    density_kg_m3: Values
    solids_pct: Values
    rheology: HerschelBulkley

    @property
    def settling(self) -> Settling | None:
        return None


class SettlingBlend(Blend):
    """A blend with solids that settle. It still unpacks as the four numbers of a `Blend`."""

    _settling: Settling

    @classmethod
    def of(cls, mix: Blend, settling: Settling) -> Self:
        settled = cls(*mix)
        settled._settling = settling
        return settled

    @property
    def settling(self) -> Settling:
        return self._settling

    def _replace(self, **changes: Values) -> Self:
        return self.of(Blend(*self)._replace(**changes), self._settling)


def constituents(slurry: Slurry) -> tuple[float, ...]:
    """What one cubic metre brings to a blend. Each adds up by volume."""
    tau0, k, n = slurry.rheology
    mass = slurry.density_kg_m3
    ln_tau0 = math.log(max(tau0, _TRACE_PA))
    coarse, v50 = slurry.settling or NOTHING_SETTLES
    by_mass = (slurry.solids_pct, ln_tau0, math.log(k), n)
    return 1.0, mass, *(mass * each for each in by_mass), coarse, coarse * v50


def _mixed(totals: Iterable[Values]) -> Blend:
    volume, mass, solids, ln_tau0, ln_k, index, coarse, coarse_v50 = totals
    tau0 = exp(ln_tau0 / mass)
    # Rounding must not turn a blend of Newtonian lines into a plastic one.
    tau0 = where(tau0 < 1.001 * _TRACE_PA, 0.0, tau0)
    rheology = HerschelBulkley(tau0, exp(ln_k / mass), index / mass)
    mix = Blend(volume, mass / volume, solids / mass, rheology)
    if every(coarse == 0):
        return mix
    return SettlingBlend.of(mix, Settling(coarse / volume, coarse_v50 / coarse))


def blend(slurries: Sequence[Slurry], flows_m3h: Sequence[Values]) -> Blend:
    """Mix by the mass balance. With no flow at all, the slurries mix in equal parts.

    ln τ0, ln K and n are averaged by mass. For `log_linear` that is exactly the model at the
    blend's own conditions, and it also serves lines whose rheology models differ.
    """
    shares = [at_least(flow, _TRICKLE_M3H) for _, flow in zip(slurries, flows_m3h, strict=True)]
    table = zip(*map(constituents, slurries), strict=True)
    return _mixed([sum(map(mul, shares, row)) for row in table])


def blend_rows(table: Array, flows_m3h: Array) -> Blend:
    """`blend` for each row of flows. `table` has each line's `constituents` as a column."""
    # Not a matrix product, whose sums may round unlike each other and so move n off exactly 1.
    return _mixed(np.vecdot(table[:, None], np.maximum(flows_m3h, _TRICKLE_M3H)))


@dataclass(frozen=True)
class Header:
    """Carries the total flow. Its pressure adds to every line's; with no segments it is zero."""

    segments: tuple[Segment, ...] = ()
    friction_multiplier: float = 1.0

    def parts_kpa(self, mix: Blend) -> tuple[Values, Values]:
        """The static pressure, and the friction before its multiplier."""
        return (
            static_kpa(self.segments, mix.density_kg_m3),
            friction_kpa(
                self.segments, mix.flow_m3h, mix.density_kg_m3, mix.rheology, mix.settling
            ),
        )

    def pressure_kpa(self, mix: Blend) -> Values:
        static, friction = self.parts_kpa(mix)
        return static + self.friction_multiplier * friction
