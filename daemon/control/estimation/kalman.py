"""An extended Kalman filter's two steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slurryd.models.numeric import Array


class Correction(NamedTuple):
    change: Array
    gain: Array
    weights: Array
    """The inverse of the innovations' covariance."""
    covariance: Array


def correction(
    covariance: Array, slopes: Array, innovation: Array, noise: Array, held: Sequence[int] = ()
) -> Correction:
    """`noise` is each reading's variance. The variables in `held` are not corrected."""
    cross = covariance @ slopes.T
    spread = slopes @ cross
    spread.flat[:: len(noise) + 1] += noise
    known_cross, known_spread = cross, spread
    if held:
        # The gain is that of a filter that knows them. Merely leaving their corrections out would
        # leave in the opposite corrections of the variables that are tied to them.
        k = np.array(held)
        own = covariance[k][:, k]
        own.flat[:: len(k) + 1] += 1e-9  # two of them may be one and the same
        tied = covariance[:, k] @ np.linalg.solve(own, cross[k])
        known_cross, known_spread = cross - tied, spread - slopes @ tied
    weights = np.asarray(np.linalg.inv(known_spread), dtype=float)
    gain = known_cross @ weights
    # Joseph's form, which holds for any gain.
    reduction = gain @ (cross - gain @ spread / 2).T
    return Correction(gain @ innovation, gain, weights, covariance - reduction - reduction.T)
